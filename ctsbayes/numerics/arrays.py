"""Names for the array types that the whole package uses, and how their memory is reused."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

# A number, or an array that broadcasts against its neighbours. NumPy's own typing cannot follow such mixtures.
Value = Any
Values = Mapping[str, Value]


def keep_freed_memory() -> None:
    """Once it has freed this much, glibc reuses chunk-sized arrays without page faults."""
    np.empty(30_000_000, np.uint8)

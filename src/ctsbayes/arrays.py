"""Names for the array types that the whole package uses."""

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

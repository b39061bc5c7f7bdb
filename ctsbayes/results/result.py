"""Everything that a run found, in a form that can be stored and reported without the study."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ctsbayes.study.grid import Label

Row = dict[str, Any]


class Array(NamedTuple):
    """A variable of the dataset. xarray is slow to load, so only the Python API turns these into its types."""

    dims: tuple[str, ...]
    values: NDArray[Any]
    attrs: Mapping[str, str] = {}


@dataclass(frozen=True, eq=False)
class ResultData:
    """`tables` become CSV files; `details` only feed the report. `about` holds words and lists, as JSON would."""

    coords: Mapping[str, Array]
    arrays: Mapping[str, Array]
    tables: Mapping[str, pd.DataFrame]
    details: Mapping[str, pd.DataFrame]
    about: Mapping[str, Any]

    def _at_point(self, array: Array, point: int) -> NDArray[Any]:
        power = self.arrays["power"]
        place = dict(zip(power.dims[:-2], np.unravel_index(point, power.values.shape[:-2] or 1), strict=False))
        return np.asarray(array.values[tuple(place.get(dim, slice(None)) for dim in array.dims)])

    def parameter_draws(self, name: str, point: int) -> NDArray[Any]:
        return self._at_point(next(a for a in self.arrays.values() if a.attrs.get("parameter") == name), point)


def free_name(name: str, taken: Collection[str], prefix: str) -> str:
    while name in taken:
        name = f"{prefix}_{name}"
    return name


def axis_column(name: str, taken: Collection[str]) -> str:
    return free_name(name, taken, "setting")


def label_values(values: Sequence[Label]) -> list[Label | int]:
    """Whole numbers as integers, so that a table shows 50 and not 50.0."""
    whole = all(not isinstance(v, str) and abs(v) < 2**53 and v == round(v) for v in values)
    return [int(value) for value in values] if whole else list(values)

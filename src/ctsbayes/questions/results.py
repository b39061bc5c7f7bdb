"""Everything that a run found, in a form that can be stored and reported without the study."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ctsbayes.study.grid import Axis, Label

Row = dict[str, Any]


class Array(NamedTuple):
    """A variable of the dataset. xarray is slow to load, so only the Python API turns these into its types."""

    dims: tuple[str, ...]
    values: NDArray[Any]
    attrs: Mapping[str, str] = {}


@dataclass(frozen=True, eq=False)
class Results:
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


@dataclass
class Findings:
    """Rows and warnings, collected point by point."""

    rows: dict[str, list[tuple[Mapping[str, Label], Row]]] = field(default_factory=dict)
    details: dict[str, list[Row]] = field(default_factory=dict)
    warnings: dict[str, list[str]] = field(default_factory=dict)

    def add(self, table: str, labels: Mapping[str, Label], row: Row) -> None:
        self.rows.setdefault(table, []).append((labels, row))

    def detail(self, name: str, point: int, row: Row) -> None:
        self.details.setdefault(name, []).append({"point": point, **row})

    def warn(self, message: str, where: str = "") -> None:
        """A warning that recurs is given once, with the places where it applies."""
        self.warnings.setdefault(message, []).extend([where] if where else [])

    def messages(self) -> list[str]:
        told = []
        for message, places in self.warnings.items():
            more = f"; and {len(places) - 3} more" if len(places) > 3 else ""
            told.append(f"{message} ({'; '.join(places[:3])}{more})" if places else message)
        return told

    def tables(self, axes: Sequence[Axis]) -> dict[str, pd.DataFrame]:
        return {name: _table(rows, axes) for name, rows in self.rows.items()}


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


def _table(rows: Sequence[tuple[Mapping[str, Label], Row]], axes: Sequence[Axis]) -> pd.DataFrame:
    body = pd.DataFrame([row for _, row in rows])
    names = [name for axis in axes for name in axis.names if name in rows[0][0]]
    front: dict[str, list[Label | int]] = {}
    for name in names:
        front[axis_column(name, [*body.columns, *front])] = label_values([labels[name] for labels, _ in rows])
    return pd.concat([pd.DataFrame(front), body], axis=1) if front else body

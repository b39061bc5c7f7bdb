"""Matching the rows of a NONMEM table to data records, and comparing its values with computed ones."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ctsbayes.numerics.arrays import Flags, Floats, Ints

TOLERANCE = 5e-4  # Relative.
_NEAR_ZERO = 0.1  # Of the median size. A smaller value, such as a log near 0, is allowed the error of one this large.
_USUAL_DIGITS, _MOST_DIGITS = 5, 12
_TELLING = 10  # Fewer distinct values than this may be round by chance.


def _whole(values: Floats) -> bool:
    return bool(np.all(np.abs(values - np.round(values)) <= 1e-14 * np.abs(values)))


def _leading_place(values: Floats) -> Floats:
    return np.asarray(10.0 ** np.floor(np.log10(np.where(np.isfinite(values) & (values != 0), np.abs(values), 1))))


def rounding(column: Floats) -> Floats:
    """How far printing may have moved each value, in a format of so many significant digits or so many decimals."""
    printed = np.unique(column[np.isfinite(column) & (np.abs(column) > 1e-290)])
    mantissas = printed / _leading_place(printed)
    digits = next((d for d in range(1, _MOST_DIGITS) if _whole(mantissas * 10.0 ** (d - 1))), _MOST_DIGITS)
    if len(printed) < _TELLING:
        digits, step = max(digits, _USUAL_DIGITS), 0.0
    else:
        step = next((10.0**-d for d in range(_MOST_DIGITS) if _whole(printed * 10.0**d)), 0.0)
    return 0.5 * np.maximum(np.where(column == 0, 0, _leading_place(column) * 10.0 ** (1 - digits)), step)


def _same(printed: Floats, exact: Floats) -> bool:
    """NONMEM may hold data in single precision."""
    return bool(np.all(np.abs(printed - exact) <= rounding(printed) + 2e-7 * np.abs(exact)))


def _by_keys(table: Mapping[str, Floats], items: Mapping[str, Floats], keys: list[str]) -> tuple[Ints, Ints]:
    """The rows whose items belong to just one record and just one row."""

    def unique(columns: Mapping[str, Floats], place: str) -> pd.DataFrame:
        rounded = pd.DataFrame({k: np.char.mod("%.4e", columns[key] + 0.0) for k, key in enumerate(keys)})
        return rounded.drop_duplicates(keep=False).reset_index(names=place)

    pairs = unique(table, "row").merge(unique(items, "record"))
    return pairs["row"].to_numpy(np.int64), pairs["record"].to_numpy(np.int64)


def match_rows(table: Mapping[str, Floats], items: Mapping[str, Floats], observed: Flags) -> tuple[Ints, Ints]:
    """Rows of the table, and the record of each. Both are empty if the table is not of these records.

    A table has a row for each record (repeated for each simulated data set), for each observation, or for some of the
    records. In every case, each data item that it shows must be that of the row's record.
    """
    keys, size = [name for name in table if name in items], len(next(iter(table.values())))
    for records in (np.arange(len(observed)), np.flatnonzero(observed)):
        repeats = bool(keys) and len(records) > 0 and size > 0 and size % len(records) == 0
        if (size == len(records) or repeats) and all(_same(table[k][: len(records)], items[k][records]) for k in keys):
            return np.arange(len(records)), records
    if keys and size < len(observed):
        rows, records = _by_keys(table, items, keys)
        if len(rows) > size / 2 and np.all(np.diff(records) > 0):
            return rows, records
    return np.zeros(0, np.int64), np.zeros(0, np.int64)


@dataclass(frozen=True, eq=False)
class Comparison:
    """A column of a table against the translation, at the records `rows`, which count from 0."""

    column: str
    table: str
    rows: Ints
    theirs: Floats
    ours: Floats
    endpoint: Ints  # Of each row. Endpoints have scales of their own.
    tolerance: float = TOLERANCE
    etas: str | None = None  # The file that the ETAs came from; None if they are 0.
    decisive: bool = True  # False if the table may have been made with other ETAs.

    @property
    def _size(self) -> Floats:
        size = np.abs(self.theirs)
        typical = pd.Series(np.where(size > 0, size, np.nan)).groupby(self.endpoint).transform("median").to_numpy()
        return np.asarray(np.maximum(size, _NEAR_ZERO * np.nan_to_num(typical, nan=1e-9)))

    @property
    def relative(self) -> Floats:
        return (self.ours - self.theirs) / self._size

    @property
    def wrong(self) -> Flags:
        """A computed value that is not a number is wrong too."""
        return ~(np.abs(self.ours - self.theirs) <= self.tolerance * self._size + rounding(self.theirs))

    @property
    def mismatches(self) -> Ints:
        """The places of the wrong values, the worst first."""
        places = np.flatnonzero(self.wrong)
        return places[np.argsort(-np.nan_to_num(np.abs(self.relative[places]), nan=np.inf), kind="stable")]

    @property
    def largest(self) -> float:
        return float(np.nan_to_num(np.abs(self.relative), nan=np.inf, posinf=np.inf).max())

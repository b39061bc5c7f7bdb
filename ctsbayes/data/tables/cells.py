"""Cells as numbers: missing values, units, decimal marks and thousands separators."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ctsbayes.numerics.arrays import Flags, Floats

Texts = NDArray[np.object_]
Numbers = NDArray[np.floating | np.integer]
Cells = Sequence[str] | Numbers  # Numbers are finite, or NaN for missing.

MISSING = frozenset({"", ".", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null"})
# Words in place of a measurement, as patterns for a whole cell in any letter case. ND is 'not detected' or 'not done'.
BELOW_LIMIT = (
    r"[<\u2264].*|(?:b\.?l\.?o?q|bql|bllo?q|lloq|bl?od|bdl|nq|below|undetect\w+|not (?:detect|quantif)\w+)(?:\W.*)?"
)
NOT_MEASURED = (
    r"n[./]?[srce]\.?|miss(?:ing)?|unk(?:nown)?|no (?:sample|result|data|value)|[-\u2014]{1,3}"
    r"|not (?:done|determined|reportable|reported|measured|assessed|available|applicable|collected|evaluable)"
)
ND = r"n[./]?d\.?"
_UNIT_WORD = (
    r"(?:[kmunpdc\u00b5\u03bc]?(?:g|l|m|mol|iu|u|s)|mcg|h|hrs?|hours?|min(?:ute)?s?|d|days?|wks?|weeks?|months?"
    r"|y|yrs?|years?|mmhg|bpm|lbs?|points?|units?|%|1)(?:\^?-?[23\u00b2\u00b3]|\^?-1)?"
)
UNIT = re.compile(rf"{_UNIT_WORD}(?:[ */.\u00b7_]{_UNIT_WORD})*", re.IGNORECASE)
_REPEATED_DIGITS = [int(digit * count) for digit in "789" for count in range(2, 10)]
_CODES = [
    -1,
    *(sign * code for sign in (1, -1) for code in (9, 98, 998, 99.9, 99.99, 999.9, 999.99, *_REPEATED_DIGITS)),
]
_TEXT_MARK = re.compile(r"^'(?=[=+\-@])")  # Keeps a spreadsheet from running a label, as in our own tables.
_FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}
_ASCII = _FULL_WIDTH | dict.fromkeys(map(ord, "\u2212\u2013\u2010\u2011"), ord("-"))


def _number(mark: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} '\u2019]\d{{3}})+(?:[{mark}]\d*)?"
    return re.compile(rf"[+-]?(?:(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?|{grouped})", re.ASCII)


_POINT, _COMMA = _number(".", ","), _number(",", ".")
_AS_POINT, _AS_COMMA = str.maketrans("", "", ", '\u2019"), str.maketrans(",", ".", ". '\u2019")


def plain(text: str) -> str:
    """With ASCII in place of typographic minus signs and full-width characters."""
    return text if text.isascii() else text.translate(_ASCII)


def is_quantity(cell: str) -> bool:
    """Whether it is a number with a unit or a per cent sign, as in '10 mg' or '30%'."""
    match = re.fullmatch(r"([-+\d.,]+) ?(\D.*)", plain(cell))
    return bool(match and is_number(match[1]) and UNIT.fullmatch(match[2]))


def matching(texts: Texts, pattern: str) -> Flags:
    """Which cells are this pattern, in any letter case."""
    codes, distinct = pd.factorize(texts)
    compiled = re.compile(pattern, re.IGNORECASE)
    found: Flags = np.array([bool(compiled.fullmatch(plain(text))) for text in distinct], dtype=bool)[codes]
    return found


def missing_codes(values: Floats) -> list[float]:
    """Values such as -99 or 999 that lie further from the others than those span, or are the only negative ones."""
    coded = np.isin(values, _CODES)
    rest = values[~coded & ~np.isnan(values)]
    if rest.size < 3:
        return []
    low, high = float(rest.min()), float(rest.max())
    codes: list[float] = np.unique(values[coded]).tolist()
    return [code for code in codes if max(low - code, code - high) > high - low > 0 or (code < -9 and low >= 0)]


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def is_number(cell: str) -> bool:
    """Whether it is a number with either decimal mark."""
    text = plain(cell)
    return bool(_POINT.fullmatch(text) or _COMMA.fullmatch(text))


def number_text(number: float) -> str:
    """With every digit, in a form that cannot be taken for thousands."""
    text = repr(number).removesuffix(".0")
    return text + "0" if text[-4:-3] == "." and "e" not in text and text.lstrip("-")[0] != "0" else text


@dataclass(frozen=True)
class Column:
    """`values` is NaN for missing cells and for text. `unclear` marks numbers whose decimal mark is in doubt."""

    cells: Texts | Numbers
    values: Floats
    unclear: Flags
    unit: str | None = None
    written: Texts | None = None  # The cells of a column of text, with 'NA' and the like left in.

    @cached_property
    def texts(self) -> Texts:
        if self.cells.dtype == object:
            return np.asarray(self.cells, object)
        return np.array(["" if cell != cell else number_text(cell) for cell in self.cells.tolist()], object)

    @property
    def filled(self) -> Flags:
        return np.asarray(self.cells != "") if self.cells.dtype == object else ~np.isnan(self.values)

    def select(self, mask: Flags) -> "Column":
        written = None if self.written is None else self.written[mask]
        return Column(self.cells[mask], self.values[mask], self.unclear[mask], self.unit, written)


class _Readings:
    """A column's distinct cells, read once with a decimal point and once with a decimal comma."""

    def __init__(self, cells: Sequence[str]) -> None:
        self.written = np.array(cells, dtype=object)
        self.codes, distinct = pd.factorize(self.written)
        texts = ["" if is_missing(cell) else _TEXT_MARK.sub("", cell) for cell in distinct]
        self.texts = np.array(texts, dtype=object)
        texts = [plain(text) for text in texts]
        self.point = self._read(texts, _POINT, _AS_POINT)
        self.comma = self._read(texts, _COMMA, _AS_COMMA)
        self.needs_point = np.isnan(self.comma) & ~np.isnan(self.point)
        self.needs_comma = np.isnan(self.point) & ~np.isnan(self.comma)
        self.either = (self.point != self.comma) & ~np.isnan(self.point) & ~np.isnan(self.comma)
        self.has_comma = np.array(["," in text for text in texts], dtype=bool)
        self.numeric = 2 * np.sum(~np.isnan(self.point) | self.needs_comma) >= np.sum(self.texts != "")

    @staticmethod
    def _read(texts: Sequence[str], form: re.Pattern[str], marks: dict[int, int | None]) -> Floats:
        values = np.array([float(text.translate(marks)) if form.fullmatch(text) else np.nan for text in texts])
        return np.where(np.isfinite(values), values, np.nan)

    def settle(self, points: bool, commas: bool, unit: str | None) -> Column:
        """The column's own cells show its decimal mark. Failing that, the rest of the table does."""
        with_point, with_comma = self.needs_point[self.codes].sum(), self.needs_comma[self.codes].sum()
        if with_comma > with_point:
            values, unclear = self.comma, self.needs_point | (self.either & ~self.has_comma & (with_point > 0))
        elif with_point:
            values, unclear = self.point, self.needs_comma | (self.either & self.has_comma & (with_comma > 0))
        elif commas:
            values, unclear = self.comma, self.either & (points | ~self.has_comma)
        else:
            values, unclear = self.point, self.either & self.has_comma & (not points)
        values = np.where(unclear, np.nan, values)
        return Column(self.texts[self.codes], values[self.codes], unclear[self.codes], unit, self.written)


def read_columns(cells: Sequence[Cells], units: Sequence[str | None]) -> tuple[list[Column], list[str]]:
    """The columns, and notes on how their numbers were read. Typed numbers show a point as Python writes them."""
    readings = {k: _Readings(own) for k, own in enumerate(cells) if not isinstance(own, np.ndarray)}
    typed = {k: own for k, own in enumerate(cells) if isinstance(own, np.ndarray)}
    points = any(r.numeric and r.needs_point.any() for r in readings.values())
    inexact = (own[(own % 1 > 0) | (np.abs(own) >= np.float64(1e16))].tolist() for own in typed.values())
    points = points or any("." in repr(number) for numbers in inexact for number in numbers)
    commas = any(r.numeric and r.needs_comma.any() for r in readings.values())
    columns = {k: r.settle(points, commas, units[k]) for k, r in readings.items()}
    columns |= {k: Column(own, own.astype(float), np.zeros(own.size, bool), units[k]) for k, own in typed.items()}
    notes = ["Commas in numbers were read as decimal marks."] if commas else []
    for k, reading in readings.items():
        column = columns[k]
        whole = reading.either[reading.codes] & (np.abs(column.values) >= 1000)
        if whole.any():
            notes.append(f"Numbers such as {column.texts[whole][0]} were read as thousands, to agree with the others.")
            break
    return [columns[k] for k in range(len(cells))], notes

"""The one reader of data tables. It notes what it skips or assumes, and refuses what is ambiguous."""

import os
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from ctsbayes.data.tables.binary import frame_grid, sas_grid, workbook_grid
from ctsbayes.data.tables.cells import (
    BELOW_LIMIT,
    ND,
    NOT_MEASURED,
    Column,
    Texts,
    is_missing,
    is_quantity,
    matching,
    missing_codes,
    plain,
    read_columns,
)
from ctsbayes.data.tables.delimited import text_grid
from ctsbayes.data.tables.layout import Grid
from ctsbayes.data.tables.subtotals import without_subtotals
from ctsbayes.errors import Location, StudyError, listed, quoted, suggestion
from ctsbayes.files import decode, encoding_notes, read_bytes
from ctsbayes.limits import TABLE_BYTES
from ctsbayes.numerics.arrays import Flags, Floats, Ints

Data = str | os.PathLike[str] | pd.DataFrame

_QUOTES = "\"'\u2018\u2019\u201c\u201d"
_WITH_UNIT = re.compile(r"([^(\[]+?)\s*(?:\((.*)\)|\[(.*)\])")


def split_unit(name: str) -> tuple[str, str | None]:
    """'Time (h)' as 'Time' and 'h'. An index, as in 'OMEGA(1,1)', is not a unit."""
    match = _WITH_UNIT.fullmatch(plain(name))
    unit = (match[2] or match[3] or "").strip() if match else ""
    return (match[1], unit) if match and unit.strip("0123456789, ") else (name, None)


def folded(name: str) -> str:
    """A name without its letter case, and with underscores for spaces, dots and hyphens."""
    return re.sub(r"[\s._-]+", "_", plain(name).strip().casefold())


def _spelling(label: str) -> str:
    """What is left of a label without the differences that typing and spreadsheets bring in."""
    key = " ".join(plain(label).casefold().split()).strip(_QUOTES).rstrip(".,;:*")
    whole = re.fullmatch(r"(\d+)(?:[.,]0+)?", key)
    return whole[1].lstrip("0") or "0" if whole else key or label


@dataclass(frozen=True, eq=False)
class Table:
    """Named columns that remember where each row was written. Methods return copies."""

    source: str
    notes: tuple[str, ...]
    _columns: Mapping[str, Column] = field(repr=False)
    _lines: Ints = field(repr=False)
    _has_lines: bool = True
    row_names: tuple[str, ...] = ()  # An unnamed first column, of the whole table.

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(self._columns)

    def __len__(self) -> int:
        return len(self._lines)

    def find(self, name: str) -> str | None:
        """The column of this name: exactly, else in any letter case, else without its unit."""
        if name in self._columns:
            return name
        key = folded(name)
        matches = [column for column in self.names if folded(column) == key]
        matches = matches or [column for column in self.names if folded(split_unit(column)[0]) == key]
        if len(matches) > 1:
            raise self.error(
                f"{quoted(name)} could be the column {listed(map(quoted, matches), last='or')}. Write the name "
                "exactly, or rename a column."
            )
        return matches[0] if matches else None

    def column(self, name: str, at: Location | None = None) -> str:
        """As `find`, but a missing column is an error."""
        found = self.find(name)
        if found is None:
            raise StudyError(
                f"{self.source if at else 'the table'} has no column {quoted(name)}. "
                f"{suggestion(name, self.names, 'columns')}",
                at or Location(self.source),
            )
        return found

    def numbers(self, column: str) -> Floats:
        """The values, with NaN for missing ones. Text is an error, and so is infinity."""
        cells = self._columns[self.column(column)]
        wrong = np.isnan(cells.values) & cells.filled
        if wrong.any():
            if cells.unclear[row := wrong.argmax()]:
                why = (
                    "is ambiguous: its mark could separate decimals or thousands. Use one decimal mark throughout, and "
                    "no thousands separator, as in 1234.5."
                )
            elif re.fullmatch(BELOW_LIMIT, plain(cells.texts[row]), re.IGNORECASE):
                why = "is not a number. Write the value that stands for a result below the limit, or NA to omit it."
            elif not is_quantity(cells.texts[row]):
                why = "is not a number. Write a plain number, or NA if it is missing."
            elif plain(cells.texts[row]).endswith("%"):
                why = "is ambiguous. For 30%, write 0.3 if the column is a fraction, or 30 if it is in per cent."
            else:
                why = "is not a plain number. Write the unit in the column's name, as in 'Dose (mg)'."
            self.refuse_cells(column, wrong, why)
        return cells.values.copy()

    def no_result(self, column: str) -> tuple[Flags, list[str]]:
        """The cells that hold words such as 'not done' or 'ND', and a note that they count as missing."""
        cells = self._columns[self.column(column)]
        if cells.written is None or not (absent := matching(cells.texts, f"{NOT_MEASURED}|{ND}")).any():
            return np.zeros(len(self), bool), []
        words = pd.unique(cells.texts[absent])
        note = f"In column {quoted(column)}, read as missing: {listed(map(quoted, words))} ({absent.sum():,} in all)."
        if matching(words, ND).any():
            note += " If ND means 'not detected', leaving those out biases the result: write a number for them."
        return absent, [note]

    def measurements(self, column: str) -> tuple[Floats, list[str]]:
        """As `numbers`, with NaN where there is `no_result`. The user must be shown the notes."""
        absent, notes = self.no_result(column)
        values = np.full(len(self), np.nan)
        values[~absent] = (self.select(~absent) if notes else self).numbers(column)
        return values, notes + self.code_warnings(column)

    def code_warnings(self, column: str) -> list[str]:
        """Of numbers such as -99, which probably stand for a missing value."""
        values = self._columns[self.column(column)].values
        return [
            f"{self.location(int(np.argmax(values == code)))}: {code:.10g} in column {quoted(column)} is far from the "
            f"others, and was used as a number ({np.sum(values == code):,} in all). If it means missing, write NA."
            for code in missing_codes(values)
        ]

    def is_numeric(self, column: str) -> bool:
        """Whether at least half of its values are numbers, so that a slip is reported by `numbers`."""
        cells = self._columns[self.column(column)]
        count = np.sum(~np.isnan(cells.values) | cells.unclear)
        return bool(count and 2 * count >= np.sum(cells.filled))

    def texts(self, column: str) -> Texts:
        """The cells as written, with '' for missing ones."""
        return self._columns[self.column(column)].texts.copy()

    def written(self, column: str) -> Texts:
        """As `texts`, with 'NA' and the like left in."""
        cells = self._columns[self.column(column)]
        return cells.texts.copy() if cells.written is None else np.where(cells.filled, cells.texts, cells.written)

    def labels(self, column: str, known: Collection[str] = ()) -> Texts:
        """As `texts`, for cells that sort the rows into groups. Two that are spelt nearly alike are an error.

        A cell that is spelt nearly like just one of the `known` labels becomes that, even if it is 'NA'.
        """
        codes, distinct = pd.factorize(self.written(column))
        meanings: dict[str, set[str]] = {}
        for label in known:
            meanings.setdefault(_spelling(label), set()).add(label)
        spellings: dict[str, str] = {}
        labels = []
        for code, cell in enumerate(distinct):
            key = _spelling(cell)
            meant = {cell} if cell in known else meanings.get(key, set())
            label = next(iter(meant)) if len(meant) == 1 else "" if is_missing(cell) else cell
            labels.append(label)
            other = spellings.setdefault(key, label) if label else label
            if other != label and not (other in known and label in known):
                raise StudyError(
                    f"column {quoted(column)} has both {quoted(other)} and {quoted(label)}. Spell them alike if they "
                    "are the same, or rename one.",
                    self.location(int(np.argmax(codes == code))),
                )
        return np.array(labels, object)[codes]

    def error(self, problem: str) -> StudyError:
        return StudyError(problem, Location(self.source))

    def refuse_rows(self, wrong: Flags, message: str) -> None:
        """Stop at the first of these rows, if there is one."""
        if wrong.any():
            raise StudyError(message, self.location(int(wrong.argmax())))

    def refuse_cells(self, column: str, wrong: Flags, predicate: str) -> None:
        """As `refuse_rows`, with a message that starts with the cell and its column."""
        if wrong.any():
            cell = self.texts(column)[wrong.argmax()]
            shown = quoted(cell) if cell else "the empty cell"
            self.refuse_rows(wrong, f"{shown} in column {quoted(column)} {predicate}")

    def unit(self, column: str) -> str | None:
        return self._columns[self.column(column)].unit

    def location(self, row: int) -> Location:
        line = int(self._lines[row])
        return Location(self.source, line) if self._has_lines else Location(f"{self.source}, row {line}")

    def select(self, mask: Flags) -> "Table":
        columns = {name: column.select(mask) for name, column in self._columns.items()}
        return replace(self, _columns=columns, _lines=self._lines[mask])


def _grid(source: Path | pd.DataFrame, at: Location | None) -> Grid:
    """A file's first bytes give its format."""
    if isinstance(source, pd.DataFrame):
        return frame_grid(source, "the data frame")
    raw, name = read_bytes(source, TABLE_BYTES, at), str(source)
    if raw.startswith(b"PK\x03\x04"):
        return workbook_grid(raw, name)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise StudyError("this is an old or encrypted Excel file. Save it as plain .xlsx or CSV.", Location(name))
    if raw.startswith(b"HEADER RECORD*******"):
        return sas_grid(raw, "xport", name)
    if source.suffix.lower() == ".sas7bdat":
        return sas_grid(raw, "sas7bdat", name)
    grid = text_grid(decode(raw, name), name)
    grid.notes += encoding_notes(raw)
    return grid


def read_table(source: Data, at: Location | None = None) -> Table:
    """Read delimited text, an Excel workbook, a SAS file or a data frame. `at` is where the file was named."""
    grid = without_subtotals(_grid(source if isinstance(source, pd.DataFrame) else Path(source), at))
    if not grid.lines or not grid.names:
        raise StudyError("the table has no rows of data. Add them below the column names.", Location(grid.source))
    below = [None if is_missing(unit) or unit == "-" else unit for unit in grid.units or [""] * len(grid.names)]
    units = [split_unit(name)[1] or unit for name, unit in zip(grid.names, below, strict=True)]
    columns, notes = read_columns(grid.columns, units)
    named = dict(zip(grid.names, columns, strict=True))
    lines = np.array(grid.lines, dtype=np.int64)
    return Table(grid.source, (*grid.notes, *notes), named, lines, grid.has_lines, tuple(grid.row_names))

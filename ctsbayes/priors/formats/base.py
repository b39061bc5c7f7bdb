"""What the readers share: an opened file, a format's registration, and rows of numbers."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from ctsbayes import limits
from ctsbayes.data.tables.cells import plain
from ctsbayes.data.tables.table import Table, read_table
from ctsbayes.errors import Location, StudyError, quoted
from ctsbayes.files import decode, read_unpacked
from ctsbayes.numerics.arrays import Floats
from ctsbayes.priors.evidence import Evidence

# A matrix and the standard errors from the same run agree far better than this.
SE_TOLERANCE = 0.005

Refusal = Callable[[str], StudyError]  # Makes an error of what is wrong with the evidence, such as "has no draws".

PADDING = ' ,;\t"'  # All that a spreadsheet writes for empty cells.

_BINARY = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"HEADER RECORD*******")
_FORTRAN_EXPONENT = re.compile(r"(?<=\d)[dD]?(?=[+-]\d+$)")


@dataclass(frozen=True, eq=False)
class Source:
    """A file, read at most once in each form. `at` is where the study names it."""

    path: Path
    step: int | None
    at: Location

    @cached_property
    def raw(self) -> bytes:
        return read_unpacked(self.path, limits.EVIDENCE_BYTES, self.at)

    @cached_property
    def text(self) -> str:
        """Empty for a workbook or a SAS file."""
        if self.raw.startswith(_BINARY) or self.path.suffix.lower() == ".sas7bdat":
            return ""
        return decode(self.raw, str(self.path))

    @cached_property
    def table(self) -> Table:
        return read_table(self.path, self.at)

    def lines(self) -> Iterator[tuple[int, str]]:
        """Each line, with its number."""
        self.check_size(self.text.count("\n"), limits.TABLE_FILE_ROWS, "rows")
        self.check_size(max(map(self.text.count, ",;\t")), limits.EVIDENCE_VALUES, "values")
        return enumerate(self.text.split("\n"), 1)

    def check_size(self, count: int, most: int, what: str) -> None:
        limits.check_size(count, most, what, str(self.path))

    def other(self, path: Path) -> "Source":
        return Source(path, self.step, self.at)

    def refusal(self, predicate: str) -> StudyError:
        return StudyError(f"{quoted(self.path.name, 200)} {predicate}", self.at)

    def damaged(self, line: int, why: str) -> StudyError:
        return StudyError(
            f"{why}, so the file is cut short or damaged. Let the run write its final results, and copy the file "
            "again, unedited.",
            Location(str(self.path), line),
        )

    def numbers(self, cells: Sequence[str], count: int, line: int) -> Floats:
        """One row. Fortran writes 1.0E-100 as 1.0-100."""
        if len(cells) != count:
            raise self.damaged(line, f"this row has {len(cells)} values in place of {count}")
        row = []
        for cell in cells:
            try:
                row.append(float(cell))
            except ValueError:
                try:
                    row.append(float(_FORTRAN_EXPONENT.sub("e", plain(cell))))
                except ValueError:
                    raise self.damaged(line, f"{quoted(cell)} is not a number") from None
        return np.array(row)


@dataclass(frozen=True, eq=False)
class Reading:
    """One file's evidence. `chains` is its draws by Markov chain; `fit` is the same in all the files of one fit."""

    evidence: Evidence
    chains: Sequence[Floats] = ()
    own_estimates: bool = False
    fit: str = ""


@dataclass(frozen=True)
class Format:
    name: str
    recognises: Callable[[Source], bool]
    read: Callable[[Source], Reading]
    has_steps: bool = False


def split_row(text: str) -> list[str]:
    """The cells of a row that a spreadsheet may have saved again, with its own separator, quotes and padding.

    The programs write no thousands separators, so a comma inside a cell is a decimal mark.
    """
    separator = next((mark for mark in ";\t," if mark in text), None)
    text = text.replace('"', "").rstrip(PADDING)
    return [cell.strip() for cell in (text if separator == "," else text.replace(",", ".")).split(separator)]


def medians(draws: Floats) -> Floats:
    """Of each column's finite values."""
    finite = (column[np.isfinite(column)] for column in draws.T)
    return np.array([np.median(column) if column.size else np.nan for column in finite])


def is_symmetric(matrix: Floats) -> bool:
    """To within the rounding of a printed matrix."""
    known = np.where(np.isfinite(matrix), matrix, 0.0)
    scale = np.sqrt(np.abs(np.diag(known)))
    return bool(np.all(np.abs(known / 2 - known.T / 2) <= 1e-4 * np.outer(scale, scale)))

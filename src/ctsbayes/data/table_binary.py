"""Tables that are not text: Excel workbooks, SAS files and data frames."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal

import numpy as np
import pandas as pd

from ctsbayes.data.table_cells import is_number
from ctsbayes.data.table_layout import Grid, Row, check_names, check_size, lay_out
from ctsbayes.errors import Location, StudyError, listed, quoted
from ctsbayes.files import decode, tidy

UNPACKED_BYTES = 500_000_000
_SAS_ZERO = 16.0**-65  # What pandas makes of a zero in IBM floating point.


@contextmanager
def _reading(kind: str, source: str) -> Iterator[None]:
    """The libraries raise errors of many types for a damaged file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (StudyError, ImportError):
        raise
    except Exception:
        raise StudyError(f"this cannot be read as {kind}. Save it again, or as CSV.", Location(source)) from None


def _text(value: object, source: str) -> str:
    """A cell as text. A number keeps every digit, in a form that cannot be taken for thousands."""
    if isinstance(value, float | np.floating):
        text = repr(float(value)).removesuffix(".0")
        return text + "0" if text[-4:-3] == "." and "e" not in text and text.lstrip("-")[0] != "0" else text
    if value is None or value is pd.NaT:
        return ""
    return (decode(value, source) if isinstance(value, bytes) else tidy(str(value))).strip()


def frame_grid(frame: pd.DataFrame, source: str) -> Grid:
    check_size(frame.size, source)
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    names = [str(name).strip() for name in frame.columns]
    check_names(names, Location(source))
    columns = ([_text(value, source) for value in column.tolist()] for _, column in frame.items())
    return Grid(source, names, list(columns), list(range(1, len(frame) + 1)))


def sas_grid(raw: bytes, form: Literal["xport", "sas7bdat"], source: str) -> Grid:
    if raw.count(b"HEADER RECORD*******MEMBER") > 1:
        raise StudyError("this SAS file holds several data sets. Export the one you want alone.", Location(source))
    with _reading("a SAS data set (version 5 transport, or sas7bdat)", source):
        frame = pd.read_sas(io.BytesIO(raw), format=form)
    return frame_grid(frame.replace(_SAS_ZERO, 0.0), source)


def _sheet_rows(sheet: Any, formulas: Any, source: str) -> list[Row]:
    """A formula that was never calculated stays as text, so that it is not taken for a missing value."""
    rows, size = [], 0
    sheet.reset_dimensions()
    formulas.reset_dimensions()
    for line, (cells, written) in enumerate(zip(sheet.iter_rows(), formulas.values, strict=False), 1):
        size += max(1, len(cells))
        check_size(size, source)
        values = (w if c.value is None and c.data_type == "n" else c.value for c, w in zip(cells, written, strict=True))
        rows.append(Row(line, [_text(value, source) for value in values]))
    rows = [row for row in rows if any(row.cells)]
    width = max((len(row.cells) for row in rows), default=0)
    check_size(width * len(rows), source)
    return [Row(line, cells + [""] * (width - len(cells))) for line, cells, _ in rows]


def _holds_data(rows: list[Row]) -> bool:
    return sum(any(map(is_number, row.cells)) for row in rows) > 1


def workbook_grid(raw: bytes, source: str) -> Grid:
    """The one visible sheet that holds data."""
    import openpyxl

    with _reading("an Excel workbook (.xlsx)", source):
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > UNPACKED_BYTES:
                limit = f"{UNPACKED_BYTES / 1e6:g} MB"
                raise StudyError(f"the workbook unpacks to over {limit}. Save its data as CSV.", Location(source))
        book, written = (openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=d) for d in (True, False))
        visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        sheets = {sheet.title: _sheet_rows(sheet, written[sheet.title], source) for sheet in visible}
    chosen = [name for name, rows in sheets.items() if _holds_data(rows)] or [name for name in sheets if sheets[name]]
    if len(chosen) > 1:
        raise StudyError(
            f"several sheets hold data: {listed(map(quoted, chosen))}. Save the one you want as a file of its own.",
            Location(source),
        )
    grid = lay_out(sheets[chosen[0]] if chosen else [], source)
    if len(book.sheetnames) > 1:
        grid.notes.append(f"Read sheet {quoted(chosen[0])}. The others are hidden or hold no table of numbers.")
    return grid

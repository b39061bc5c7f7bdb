"""Tables that are not text: Excel workbooks, SAS files and data frames."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal

import numpy as np
import pandas as pd

from ctsbayes import limits
from ctsbayes.data.tables.cells import Cells, is_number, number_text
from ctsbayes.data.tables.layout import Grid, GridRow, check_names, lay_out
from ctsbayes.errors import Location, StudyError, listed, quoted
from ctsbayes.files import decode, tidy

_SHEET_ROWS = 1_048_576  # Excel's own limit.
_PACKING, _SMALL_BYTES = 100, 5_000_000  # Real sheets pack some tenfold. Any ratio is harmless in a small one.
_SAS_RECORD = 80
_SAS_CUT = "this SAS file is cut short or damaged. Copy it again, as a binary file."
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
    if isinstance(value, float | np.floating):
        return number_text(float(value))
    if value is None or value is pd.NaT:
        return ""
    return (decode(value, source) if isinstance(value, bytes) else tidy(str(value))).strip()


def _check_shape(rows: int, columns: int, source: str) -> None:
    limits.check_size(rows, limits.TABLE_FILE_ROWS, "rows", source)
    limits.check_size(columns, limits.TABLE_COLUMNS, "columns", source)
    limits.check_size(rows * columns, limits.TABLE_CELLS, "cells", source)


def _cells(column: pd.Series, source: str) -> Cells:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiu" and not np.isinf(column).any():
        return column.to_numpy(copy=True)
    return [_text(value, source) for value in column.tolist()]


def frame_grid(frame: pd.DataFrame, source: str) -> Grid:
    _check_shape(*frame.shape, source)
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    names = [str(name).strip() for name in frame.columns]
    check_names(names, Location(source))
    columns = [_cells(column, source) for _, column in frame.items()]
    return Grid(source, names, columns, list(range(1, len(frame) + 1)), has_lines=False)


def _transport_rows(data: bytes, width: int, source: str) -> int:
    """Blanks pad the last 80 bytes. pandas takes blank cells there for padding too, and so loses rows."""
    rows = len(data) // width
    if data[rows * width :].strip(b" \0") or len(data) - rows * width >= _SAS_RECORD:
        raise StudyError(_SAS_CUT, Location(source))
    while len(data) - (rows - 1) * width < _SAS_RECORD and not data[(rows - 1) * width :].strip(b" "):
        rows -= 1
    return rows


def sas_grid(raw: bytes, form: Literal["xport", "sas7bdat"], source: str) -> Grid:
    if raw.count(b"HEADER RECORD*******MEMBER") > 1:
        raise StudyError("this SAS file holds several data sets. Export the one you want alone.", Location(source))
    if form == "xport" and len(raw) % _SAS_RECORD:
        raise StudyError(_SAS_CUT, Location(source))
    with _reading("a SAS data set (version 5 transport, or sas7bdat)", source):
        reader: Any = pd.read_sas(io.BytesIO(raw), format=form, iterator=True)
        if form == "xport":
            reader.nobs = _transport_rows(raw[reader.record_start :], reader.record_length, source)
        _check_shape(reader.nobs if form == "xport" else reader.row_count, len(reader.columns), source)
        frame = reader.read()
    return frame_grid(frame.replace(_SAS_ZERO, 0.0), source)


def _check_packing(raw: bytes, source: str) -> None:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        unpacked = sum(entry.file_size for entry in archive.infolist())
    if unpacked > min(limits.TABLE_BYTES, max(_SMALL_BYTES, _PACKING * len(raw))):
        raise StudyError(
            f"the workbook unpacks to {unpacked / 1e6:,.0f} MB. The limit is {limits.TABLE_BYTES / 1e6:g} MB, or "
            f"{_PACKING} times its own size. Save its data as CSV.",
            Location(source),
        )


def _sheet_rows(sheet: Any, formulas: Any, source: str) -> tuple[list[GridRow], int]:
    """The rows that hold anything, and how many cells were visited to find them.

    A formula that was never calculated stays as text, so that it is not taken for a missing value.
    """
    filled: dict[int, dict[int, str]] = {}
    visited = 0
    sheet.reset_dimensions()  # The size that a sheet declares is often wrong.
    formulas.reset_dimensions()
    for line, (cells, written) in enumerate(zip(sheet.iter_rows(), formulas.values, strict=False), 1):
        visited += max(1, len(cells))
        limits.check_size(line, _SHEET_ROWS, "rows in a sheet", source)
        limits.check_size(visited, limits.TABLE_CELLS, "cells, counting empty ones that are formatted", source)
        texts = {}
        for index, own in enumerate(written):
            if own is not None:
                uncalculated = cells[index].value is None and cells[index].data_type == "n"
                texts[index] = _text(own if uncalculated else cells[index].value, source)
        if any(texts.values()):
            filled[line] = texts
    width = max((max(texts) + 1 for texts in filled.values()), default=0)
    _check_shape(len(filled), width, source)
    rows = [GridRow(line, [texts.get(index, "") for index in range(width)]) for line, texts in filled.items()]
    return rows, max(visited, width * len(rows))


def _holds_data(rows: list[GridRow]) -> bool:
    return sum(any(map(is_number, row.cells)) for row in rows) > 1


def workbook_grid(raw: bytes, source: str) -> Grid:
    """The one visible sheet that holds data."""
    import openpyxl

    with _reading("an Excel workbook (.xlsx)", source):
        _check_packing(raw, source)
        book, written = (openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=d) for d in (True, False))
        sheets, total = {}, 0
        for sheet in (sheet for sheet in book.worksheets if sheet.sheet_state == "visible"):
            sheets[sheet.title], cells = _sheet_rows(sheet, written[sheet.title], source)
            limits.check_size(total := total + cells, limits.TABLE_CELLS, "cells", source)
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

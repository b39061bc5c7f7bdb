"""Tables as tidy CSV."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_FORMULA = re.compile(r"\t|\s*[=+\-@]")
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")  # A bare carriage return would start a new row.


def _cell(value: object) -> object:
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if not isinstance(value, str):
        return value
    text = _CONTROL.sub(" ", value)
    # A spreadsheet would run a formula. The apostrophe marks it as text.
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def write_csv(table: pd.DataFrame, path: Path) -> None:
    safe = table.copy(deep=False)
    for column in table:
        if table[column].dtype.kind not in "fiu":
            safe[column] = table[column].map(_cell)
    safe.columns = pd.Index([_cell(str(column)) for column in table])
    safe.to_csv(path, index=False, float_format="%.12g", lineterminator="\n", encoding="utf-8")

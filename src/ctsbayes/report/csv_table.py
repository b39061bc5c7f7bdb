"""Tables as tidy CSV."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

_PLAIN_NUMBER = re.compile(r"[+-]?[0-9]*\.?[0-9]+")


def _cell(value: object) -> object:
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, str) and value.lstrip()[:1] in ("=", "+", "-", "@") and not _PLAIN_NUMBER.fullmatch(value):
        return f"'{value}"  # A spreadsheet would run this as a formula; the apostrophe marks it as text.
    return value


def write_csv(table: pd.DataFrame, path: Path) -> None:
    safe = table.copy(deep=False)
    for column in table:
        if table[column].dtype.kind not in "fiu":
            safe[column] = table[column].map(_cell)
    safe.columns = pd.Index([_cell(str(column)) for column in table])
    safe.to_csv(path, index=False, float_format="%.12g", lineterminator="\n", encoding="utf-8")

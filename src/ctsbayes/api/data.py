"""Data as Python users give it: the path of a file, or a DataFrame."""

import os
from pathlib import Path

import pandas as pd

from ctsbayes.data.table import Table, read_table

Data = str | os.PathLike[str] | pd.DataFrame


def open_table(data: Data) -> Table:
    return read_table(data if isinstance(data, pd.DataFrame) else Path(data))

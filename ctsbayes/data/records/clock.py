"""Cells of dates and clock times as numbers, by NM-TRAN's rules, and the units of time."""

import re
from datetime import date

import numpy as np
import pandas as pd

from ctsbayes.data.tables.cells import Texts, plain
from ctsbayes.numerics.arrays import Floats

DATE_ORDERS = {
    "DATE": ("month", "day", "year"),
    "DAT1": ("day", "month", "year"),
    "DAT2": ("year", "month", "day"),
    "DAT3": ("year", "day", "month"),
}
_CLOCK = re.compile(r"(\d{1,6}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?", re.ASCII)
_MIDNIGHT = re.compile(r"[T ]00:00(:00)?$")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH_NAME = re.compile(rf"(\d\d?)[-/ ]?({'|'.join(_MONTHS)})[a-z]*[-/ ]?(\d+)", re.IGNORECASE | re.ASCII)
_HOURS = {r"s|sec(ond)?s?": 1 / 3600, r"min(ute)?s?": 1 / 60, r"h|hrs?|hours?": 1, r"d|days?": 24, r"wks?|weeks?": 168}
_LAST_OF_THIS_CENTURY = 50
_COMMON_YEAR = 2001  # For dates that have none.


def hours_in(unit: str) -> float:
    """NaN if this is no unit of time."""
    return next((hours for form, hours in _HOURS.items() if re.fullmatch(form, unit.casefold().strip(" ."))), np.nan)


def clock_hours(cells: Texts) -> Floats:
    """hh:mm and hh:mm:ss as hours, and NaN for any other cell."""
    codes, distinct = pd.factorize(cells)
    matches = (_CLOCK.fullmatch(plain(cell)) for cell in distinct)
    hours = [int(m[1]) + int(m[2]) / 60 + float(m[3] or 0) / 3600 if m else np.nan for m in matches]
    return np.array(hours, float)[codes]


def _day(cell: str, order: tuple[str, ...]) -> float:
    if re.fullmatch(r"-?\d{1,6}(\.0+)?", cell, re.ASCII):
        return float(cell)
    cell = _MIDNIGHT.sub("", cell)
    if spelt := _MONTH_NAME.fullmatch(cell):
        cell, order = f"{spelt[1]}/{_MONTHS.index(spelt[2].lower()) + 1}/{spelt[3]}", DATE_ORDERS["DAT1"]
    parts = re.split(r"[-/. ]", cell)
    if len(parts) not in (2, 3) or not all(re.fullmatch(r"\d{1,4}", part, re.ASCII) for part in parts):
        return np.nan
    if len(parts) == 2:
        order = tuple(name for name in order if name != "year")
    elif len(parts[0]) == 4 and order[0] != "year":
        order = DATE_ORDERS["DAT2"]
    named = dict(zip(order, map(int, parts), strict=True))
    year = named.get("year", _COMMON_YEAR)
    if year < 100:
        year += 2000 if year <= _LAST_OF_THIS_CENTURY else 1900
    try:
        return date(year, named["month"], named["day"]).toordinal()
    except ValueError:
        return np.nan


def day_numbers(cells: Texts, item: str) -> Floats:
    """Days, from whole numbers, dates in this item's order, and dates such as 2024-03-31 or 31MAR2024. Else NaN."""
    codes, distinct = pd.factorize(cells)
    return np.array([_day(plain(cell), DATE_ORDERS[item]) for cell in distinct], float)[codes]

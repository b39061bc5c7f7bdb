"""From a table with named columns to NONMEM's data items as numbers."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ctsbayes.data.records.clock import DATE_ORDERS, clock_hours, day_numbers, hours_in
from ctsbayes.data.records.events import ITEMS
from ctsbayes.data.tables.cells import is_number
from ctsbayes.data.tables.table import Table, folded, split_unit
from ctsbayes.errors import StudyError, listed, quoted
from ctsbayes.numerics.arrays import Flags, Floats, Ints
from ctsbayes.numerics.times import elapsed


def item_columns(table: Table) -> dict[str, str]:
    """The column of each data item that the table has under its own name."""
    return {item: column for item in (*ITEMS, *DATE_ORDERS) if (column := table.find(item))}


def _starts(table: Table, column: str, pattern: str) -> Flags:
    return pd.Series(table.texts(column), dtype=object).str.match(pattern).to_numpy(bool)


def _has_records(table: Table) -> bool:
    return any(folded(name) in ("amt", "evid", "mdv") for name in table.names)


def comment_column(table: Table, used: Collection[str] = ()) -> str | None:
    """A column named C that holds only marks. Outside NONMEM data it must be the first, and the mark a C."""
    for column in table.names:
        if column in ("C", "c") and column not in used:
            marks = set(table.texts(column)) - {"", "0"}
            if not any(map(is_number, marks)) if _has_records(table) else column == table.names[0] and marks == {"C"}:
                return column
    return None


def without_comments(table: Table, used: Collection[str] = ()) -> Table:
    """Without the rows that NONMEM's IGNORE=C, # or @ would leave out. `used` are columns that the user has named."""
    first, marked = table.names[0], np.zeros(len(table), bool)
    if column := comment_column(table, used):
        marked = ~np.isin(table.texts(column), ("", "0"))
    elif _has_records(table):
        column, cells = first, table.texts(first)
        if first in ("C", "c") and first not in used and set(cells) <= {"", "0", "1"}:
            advice = "may or may not mark a comment. Write C on the rows to leave out, or rename the column."
            table.refuse_cells(first, cells == "1", advice)
        marked = _starts(table, first, "[Cc#@]")
        if marked.all() or not all(map(is_number, set(cells[~marked]) - {""})):
            return table
    if not marked.any():
        return table
    if marked.all():
        raise table.error(f"the column {quoted(column)} marks every row as a comment. Rename it, or empty its cells.")
    note = f"Rows that are marked as comments in the column {column} were left out: {marked.sum():,}."
    return replace(table.select(~marked), notes=(*table.notes, note))


def refuse_stray_subject(table: Table, column: str) -> None:
    """A subject of one row, amid the rows of another, is a slip."""
    labels = table.texts(column)
    codes = pd.factorize(labels)[0]
    amid = np.zeros(len(table), bool)
    amid[1:-1] = codes[:-2] == codes[2:]
    for row in np.flatnonzero(amid & (np.bincount(codes)[codes] == 1) & (labels != ""))[:1]:
        raise StudyError(
            f"subject {quoted(labels[row])} has only this row, amid those of {quoted(labels[row - 1])}. Correct the "
            f"cell in column {quoted(column)}, or move the row if it is another subject's.",
            table.location(row),
        )


def time_unit(table: Table, column: str) -> str | None:
    """As in 'Time (h)', 'time_min' or 'Hours'."""
    last = folded(split_unit(column)[0]).rpartition("_")[2]
    return table.unit(column) or (last if hours_in(last) > 0 else None)


def unit_ratio(table: Table, column: str, own: str | None, unit: str | None) -> float:
    """What turns a length of time in its `own` unit into the times' `unit`. With none of its own, it has theirs."""
    if not own or own == unit or (unit is None and hours_in(own) == 1):
        return 1.0
    ratio = hours_in(own) / hours_in(unit or "")
    if np.isnan(ratio):
        theirs = f"are in {quoted(unit)}" if unit else "have no unit"
        raise table.error(
            f"the column {quoted(column)} is in {quoted(own)}, but the times {theirs}. Give both a unit of s, min, h, "
            "days or weeks, as in a column named 'TIME (h)'."
        )
    return ratio


def _hours_or_numbers(table: Table, column: str) -> tuple[Floats, bool]:
    """The values, and whether any is written as hh:mm."""
    if table.is_numeric(column) and not _starts(table, column, ".*:").any():
        return table.numbers(column), False
    values = clock_hours(table.texts(column))
    others = np.isnan(values)
    values[others] = table.select(others).numbers(column)
    return values, not others.all()


def _days(table: Table, item: str, column: str, timed: Flags, subject: Ints, warnings: list[str]) -> Floats:
    """Days since the subject's first."""
    cells = table.texts(column)

    def counted(order: str) -> Floats:
        days = pd.Series(day_numbers(cells, order))
        return np.asarray(days - days.groupby(subject).transform("min"), float)

    days = counted(item)
    orders = listed((f"{name} for {'/'.join(order)}" for name, order in DATE_ORDERS.items()), last="or")
    advice = f"is not a day's number or a date as {'/'.join(DATE_ORDERS[item])}. Correct it, or name the column"
    table.refuse_cells(column, timed & np.isnan(days), f"{advice} {orders}.")
    swapped = counted("DAT1")[timed]
    if item == "DATE" and not np.isnan(swapped).any() and (swapped != days[timed]).any():
        if swapped.sum() < days[timed].sum():  # NONMEM's order is the less likely one.
            advice = "could be month/day/year or day/month/year. Write dates as 2024-03-31, or name the column DAT1"
            table.refuse_cells(column, timed & (counted("DAT1") != days), f"{advice} if the day is first.")
        warnings.append(
            f"The dates in {column} were read as month/day/year, as NONMEM reads them. If they are day/month/year, "
            "name the column DAT1."
        )
    return days


def _refuse_running_time(table: Table, column: str, time: Floats, days: Floats, subject: Ints) -> None:
    """A TIME that already counts on from day to day would have the days added twice."""
    steps = pd.DataFrame({"time": time, "day": days}).groupby(subject).diff()
    new_day = (steps["day"] > 0).to_numpy()
    from_zero = (pd.Series(time).groupby(subject).first() == 0).all()
    runs_on = new_day & (steps["time"] > 0).to_numpy()
    counts_on = runs_on & (time >= 24) & (np.abs(steps["time"] - 24 * steps["day"]) < 24).to_numpy()
    if counts_on.any() or (from_zero and np.array_equal(runs_on, new_day)):
        table.refuse_rows(
            counts_on if counts_on.any() else runs_on,
            f"{column} adds its days to the time, but the time seems to count on from day to day already. If it does, "
            f"remove the column {quoted(column)}. If it is the time of day, write it as hh:mm.",
        )


def read_time(
    table: Table, column: str, items: Mapping[str, str], subject: Ints, notes: list[str], warnings: list[str]
) -> tuple[Floats, str | None]:
    """Each row's time, and its unit. With dates or clock times, that is hours since the subject's first record."""
    time, on_clock = _hours_or_numbers(table, column)
    unit = time_unit(table, column)
    dates = [item for item in DATE_ORDERS if item in items and (table.texts(items[item]) != "").any()]
    if not on_clock and folded(split_unit(column)[0]) != "time":  # A date belongs to TIME, not to a time after dose.
        dates = []
    if not dates and not on_clock:
        return time, unit
    if len(dates) > 1:
        raise table.error(f"the columns {listed(items[item] for item in dates)} each give a date. Keep one.")
    for item in dates:
        days = _days(table, item, items[item], ~np.isnan(time), subject, warnings)
        if not on_clock:
            _refuse_running_time(table, items[item], time, days, subject)
            time = time * unit_ratio(table, column, unit, "h")
        time = time + 24 * days
    by_subject = pd.Series(time).groupby(subject)
    if not dates:
        resets = np.isin(table.numbers(items["EVID"]), (3, 4)) if "EVID" in items else np.zeros(len(table), bool)
        advice = "is earlier than the time above it. If it is past midnight, add a column DATE. If not, sort the rows."
        table.refuse_cells(column, (by_subject.diff() < 0).to_numpy() & ~resets, advice)
    sources = listed([*(items[item] for item in dates), column])
    notes.append(f"Times are hours since each subject's first record, from {sources}.")
    return elapsed(time, by_subject.transform("min").to_numpy()), "h"


def _compartments(table: Table, column: str, names: Sequence[str]) -> Floats:
    """Numbers as they are, `names` counted from 1, and any other name after all of those."""
    cells = table.texts(column)
    named = np.isin(cells, [cell for cell in set(cells) if cell and not is_number(cell)])
    numbers = np.zeros(len(table))
    numbers[~named] = np.nan_to_num(table.select(~named).numbers(column))
    known = {name: float(number) for number, name in enumerate(names, 1)}
    others = [cell for cell in pd.unique(cells[named]) if cell not in known]
    known |= {name: max(len(names), numbers.max()) + number for number, name in enumerate(others, 1)}
    numbers[named] = [known[cell] for cell in cells[named]]
    return numbers


def read_items(
    table: Table, columns: Mapping[str, str], unit: str | None, compartments: Sequence[str] = ()
) -> dict[str, Floats]:
    """Those of `ITEMS` that have a column, with II and RATE in the times' `unit`."""
    items = {item: table.numbers(columns[item]) for item in ITEMS if item in columns and item not in ("CMT", "II")}
    if column := columns.get("CMT"):
        items["CMT"] = _compartments(table, column, compartments)
    if column := columns.get("II"):
        interval, on_clock = _hours_or_numbers(table, column)
        items["II"] = interval * unit_ratio(table, column, "h" if on_clock else time_unit(table, column), unit)
    if (column := columns.get("RATE")) and hours_in(per := (table.unit(column) or "").rpartition("/")[2]) > 0:
        items["RATE"] = np.where(items["RATE"] > 0, items["RATE"] / unit_ratio(table, column, per, unit), items["RATE"])
    return items

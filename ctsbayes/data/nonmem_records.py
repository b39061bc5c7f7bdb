"""NONMEM's record format: which rows are doses and which are samples. What is not supported is refused by name."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ctsbayes.data.tables.cells import Texts
from ctsbayes.data.tables.table import Table
from ctsbayes.errors import StudyError, listed, quoted
from ctsbayes.limits import DOSE_RECORDS
from ctsbayes.numerics.arrays import Flags, Floats, Ints

ITEMS = ("AMT", "EVID", "MDV", "CMT", "RATE", "ADDL", "II", "DVID", "YTYPE")
_AS_RATE = "Give infusions a RATE, which is the amount divided by the duration."
_UNSUPPORTED = {
    "SS": "Write out the doses that lead to steady state, with ADDL and II.",
    "DUR": _AS_RATE,
    "TINF": _AS_RATE,
    "ADM": "Give each dose's compartment in CMT, and remove this column.",
    **dict.fromkeys(("DATE", "DAT1", "DAT2", "DAT3"), "Give TIME as the time since the start, and remove this column."),
}
_CENSORING = ("CENS", "BLQ", "BQL")


@dataclass(frozen=True, eq=False)
class Doses:
    """Every dose, with repeats written out."""

    row: Ints
    time: Floats
    amount: Floats
    rate: Floats  # 0 for a bolus.
    compartment: Texts
    notes: tuple[str, ...]


def _item(table: Table, name: str) -> Floats:
    return np.nan_to_num(table.numbers(name)) if table.find(name) else np.zeros(len(table))


def _refuse_item(table: Table, name: str, rows: Flags, hint: str) -> None:
    if table.find(name):
        present = (table.texts(name) != "") & ((_item(table, name) != 0) if table.is_numeric(name) else True)
        table.refuse_rows(rows & present, f"this row uses {name}, which a fit does not support. {hint}")


def row_kinds(table: Table) -> tuple[Flags, Flags]:
    """Which rows are doses, and which may hold a sample."""
    amount, event, missing = (_item(table, name) for name in ("AMT", "EVID", "MDV"))
    resets = "EVID 3 and 4 (resets) are not supported. Number the occasions in a 'period' column, each timed from 0."
    table.refuse_rows(np.isin(event, (3, 4)), resets)
    table.refuse_rows(~np.isin(event, (0, 1, 2)), "EVID must be 0 (a sample), 1 (a dose) or 2 (neither). Correct it.")
    table.refuse_rows(amount < 0, "AMT is negative. Correct it.")
    if table.find("EVID"):
        table.refuse_rows((amount > 0) & (event != 1), "this row has an AMT, but its EVID is not 1. Correct one.")
        if not table.find("AMT"):
            table.refuse_rows(event == 1, "this row is a dose (EVID 1), but there is no column AMT. Add it.")
    return amount > 0, (amount == 0) & (event == 0) & (missing == 0)


def check_samples(table: Table, column: str, kept: Flags) -> None:
    """A column of measurements must hold one kind, uncensored, and none on a row that seems to be a dose."""
    values = table.numbers(column)
    if not table.find("EVID") and not table.find("MDV"):
        both = f"this row has both an AMT and a value of {quoted(column)}. Give the dose and the sample a row each."
        table.refuse_rows((_item(table, "AMT") > 0) & (np.nan_to_num(values) != 0) & (column == table.find("DV")), both)
    kept = kept & ~np.isnan(values)
    for name in _CENSORING:
        _refuse_item(table, name, kept, f"To leave censored samples out, add '{name} == 0' to --where.")
    for kind in filter(None, map(table.find, ("DVID", "YTYPE", "CMT"))):
        numeric = table.is_numeric(kind)
        marks = _item(table, kind) if numeric else table.texts(kind)
        kinds = [f"{value:g}" if numeric else f'"{value}"' for value in np.unique(marks[kept])]
        if len(kinds) > 1:
            raise table.error(
                f"the column {quoted(column)} mixes kinds of measurement: {kind} is {listed(kinds, last='or')}. Choose "
                f"one, as in --where '{kind} == {kinds[0]}', or give each kind a column named like its variable."
            )


def _compartments(table: Table, rows: Ints, names: Sequence[str]) -> tuple[Texts, list[str]]:
    labels = table.texts("CMT")[rows] if table.find("CMT") else np.full(len(rows), "", object)
    known = {name: name for name in names} | dict.fromkeys(("", "0"), names[0])
    known |= {str(number): name for number, name in enumerate(names, 1)}
    keys = [label.rstrip("0").rstrip(".") if "." in label else label for label in labels]
    for row, key in zip(rows, keys, strict=True):
        if key not in known:
            choices = listed((f"{number} ({name})" for number, name in enumerate(names, 1)), last="or")
            raise StudyError(f"CMT is {quoted(key)}, which is no compartment. Write {choices}.", table.location(row))
    notes = [
        f"Doses with CMT {key} go into {known[key]}."
        if key not in ("", "0")
        else f"Doses with no CMT go into {names[0]}, the first compartment written."
        for key in sorted(set(keys))
    ]
    return np.array([known[key] for key in keys], object), notes


def read_doses(table: Table, time: Floats, names: Sequence[str]) -> Doses:
    """`names` are the compartments, in the order that CMT counts them."""
    dosed = row_kinds(table)[0]
    amount, rate, more, interval = (_item(table, name) for name in ("AMT", "RATE", "ADDL", "II"))
    for name, hint in _UNSUPPORTED.items():
        _refuse_item(table, name, dosed | (name == "SS"), hint)
    for wrong, message in (
        (~(time >= 0), "this dose needs a time of 0 or more. Count time from the first dose."),
        (rate < 0, f"a modelled RATE (-1 or -2) is not supported. {_AS_RATE}"),
        ((more < 0) | (more != np.round(more)), "ADDL must be a whole number of further doses. Correct it."),
        ((more > 0) & (interval <= 0), "ADDL needs II, the time between doses. Add it."),
        (np.cumsum(dosed * (more + 1)) > DOSE_RECORDS, f"there are over {DOSE_RECORDS:,} doses. Check ADDL."),
    ):
        table.refuse_rows(dosed & wrong, message)
    written = np.flatnonzero(dosed)
    into, notes = _compartments(table, written, names)
    counts = more[written].astype(np.int64) + 1
    rows = np.repeat(written, counts)
    repeat = np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts)
    times = np.where(repeat > 0, np.round(time[rows] + repeat * interval[rows], 10), time[rows])
    notes = [f"The data hold {len(rows):,} doses.", *notes] if len(rows) > 1 else notes
    return Doses(rows, times, amount[rows], rate[rows], np.repeat(into, counts), tuple(notes))

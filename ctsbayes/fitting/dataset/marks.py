"""The marks on NONMEM records that a fit cannot use, each refused by name."""

import numpy as np

from ctsbayes.data.records.events import Events
from ctsbayes.data.tables.table import Table
from ctsbayes.errors import listed, quoted
from ctsbayes.numerics.arrays import Flags, Floats

KINDS_OF_SAMPLE = ("DVID", "YTYPE", "CMT")
_CENSORING = ("CENS", "BLQ", "BQL", "BLOQ")
_AS_RATE = "Give infusions a RATE, which is the amount divided by the duration"
_OTHER_PROGRAMS = {
    **dict.fromkeys(("DUR", "TINF"), f"{_AS_RATE}, and remove this column."),
    "ADM": "Give each dose's compartment in CMT, and remove this column.",
}


def _item(table: Table, name: str) -> Floats:
    return np.nan_to_num(table.numbers(name)) if table.find(name) else np.zeros(len(table))


def _is_set(table: Table, name: str) -> Flags:
    if table.is_numeric(name):
        return np.asarray(_item(table, name) != 0)
    return np.array([text.casefold() not in ("", "n", "no", "false") for text in table.texts(name)], bool)


def check_resets(table: Table, records: Events) -> None:
    table.refuse_rows(
        records.resets,
        "EVID 3 and 4 (resets) are not supported. Number the occasions in a 'period' column, each timed from 0, and "
        "write EVID 2 for 3 and EVID 1 for 4.",
    )


def check_doses(table: Table, records: Events) -> None:
    unsupported = "which a fit does not support."
    for wrong, message in (
        (
            records.steady_state > 0,
            f"this row uses SS, {unsupported} Write out the doses that lead to steady state, with ADDL and II, and "
            "set SS to 0.",
        ),
        (records.rate < 0, f"a modelled RATE (-1 or -2) is not supported. {_AS_RATE}."),
        (
            ~records.observed & (records.compartment < 0),
            f"a negative CMT switches a compartment off, {unsupported} Remove this row.",
        ),
        (records.dosed & (records.time < 0), "this dose needs a time of 0 or more. Count time from the first dose."),
    ):
        table.refuse_rows(wrong, message)
    for name, advice in _OTHER_PROGRAMS.items():
        if table.find(name):
            table.refuse_rows(records.dosed & _is_set(table, name), f"this row uses {name}, {unsupported} {advice}")


def check_samples(table: Table, column: str, kept: Flags) -> None:
    """A column of measurements must hold one kind, uncensored, and none on a row that seems to be a dose."""
    values = table.numbers(column)
    if not table.find("EVID") and not table.find("MDV"):
        both = f"this row has both an AMT and a value of {quoted(column)}. Give the dose and the sample a row each."
        table.refuse_rows((_item(table, "AMT") > 0) & (np.nan_to_num(values) != 0) & (column == table.find("DV")), both)
    kept = kept & ~np.isnan(values)
    for name in filter(None, map(table.find, _CENSORING)):
        coded = table.is_numeric(name) and (table.texts(name)[kept] != "").all()
        how = f'use --where "{name} == 0"' if coded else f"empty their cells in {quoted(column)}"
        problem = f"this row uses {name}, which a fit does not support. To leave censored samples out, {how}."
        table.refuse_rows(kept & _is_set(table, name), problem)
    for kind in filter(None, map(table.find, KINDS_OF_SAMPLE)):
        numeric = table.is_numeric(kind)
        marks = _item(table, kind) if numeric else table.texts(kind)
        kinds = [f"{value:g}" if numeric else f"'{value}'" for value in np.unique(marks[kept])]
        if len(kinds) > 1:
            example = next(one for one in kinds if one not in ("0", "''"))  # An empty cell meets no condition.
            raise table.error(
                f"the column {quoted(column)} mixes kinds of measurement: {kind} is {listed(kinds, last='or')}. Choose "
                f'one, as in --where "{kind} == {example}", or give each kind a column named like its variable.'
            )

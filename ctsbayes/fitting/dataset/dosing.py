"""Checking a table's doses against the model's compartments."""

from collections.abc import Collection, Sequence

import numpy as np

from ctsbayes.data.records.events import Events, in_order
from ctsbayes.errors import listed
from ctsbayes.fitting.dataset.marks import check_doses
from ctsbayes.fitting.dataset.matching import Matcher
from ctsbayes.fitting.dataset.occasions import shared
from ctsbayes.fitting.likelihood.steps import FitStep, compartments_as_written
from ctsbayes.fitting.linear_ode.compartments import Compartments, Doses, EventTable, events_for
from ctsbayes.language.model.variable import Level
from ctsbayes.numerics.arrays import Flags


def _doses(matcher: Matcher, records: Events, notes: list[str]) -> Doses:
    table, names = matcher.table, compartments_as_written(matcher.model)
    check_doses(table, records)
    if (unknown := records.dosed & (records.compartment > len(names))).any():
        choices = listed((f"{number} ({name})" for number, name in enumerate(names, 1)), last="or")
        if table.find("CMT") and table.texts("CMT")[unknown.argmax()] not in ("", "0"):
            table.refuse_cells("CMT", unknown, f"is no compartment. Write {choices}.")
        table.refuse_cells("EVID", unknown, f"names no compartment. Write EVID 1, with a CMT of {choices}.")
    events = in_order(records)
    doses = events.select(events.amount > 0)
    if len(doses.row) > 1:
        notes.append(f"The data hold {len(doses.row):,} doses.")
    notes += [
        f"Doses with CMT {number} go into {names[number - 1]}."
        if number
        else f"Doses with no CMT go into {names[0]}, the first compartment written."
        for number in np.unique(doses.compartment)
    ]
    into = np.array([names[0], *names], object)[doses.compartment]
    return Doses(doses.row, doses.time, doses.amount, doses.rate, into)


def dose_events(
    matcher: Matcher, steps: Sequence[FitStep], records: Events, kept: Flags, inputs: Collection[str]
) -> EventTable | None:
    """The doses and the `kept` samples as a schedule for the compartments, if the data depend on any."""
    table, period, subject = matcher.table, matcher.units[Level.PERIOD], matcher.units[Level.SUBJECT]
    system = next((step for step in steps if isinstance(step, Compartments)), None)
    if system is None:
        if matcher.dosed.any():
            matcher.warnings.append(
                "No compartment bears on the data, so the dose rows drive nothing. Formulas must hold the dosing."
            )
        return None
    time, notes = records.time, list[str]()
    doses = _doses(matcher, records, notes)
    if len(doses.row):
        if "subject" not in matcher.roles:
            raise matcher.error("doses need a column of subjects. Name it ID, or use --columns subject=COLUMN.")
        if table.find("AMT") in map(matcher.columns.get, inputs):
            raise matcher.error(
                "AMT gives the doses, so the model cannot also read it. Give that input a column of its own."
            )
        order = np.flatnonzero(kept | matcher.dosed)
        order = order[np.argsort(period[order], kind="stable")]
        back = order[1:][(np.diff(period[order]) == 0) & (np.diff(time[order]) < 0)]
        table.refuse_rows(
            np.isin(np.arange(len(table)), back),
            "time runs backwards within a subject. Sort the rows, or number the occasions in a 'period' column.",
        )
        if system.initial:
            matcher.notes.append("Doses add to the initial values.")
    if not system.initial and not system.has_source:
        undosed = kept & ~np.isin(period, period[doses.row[np.isin(doses.compartment, system.names)]])
        if np.array_equal(undosed, kept):
            raise matcher.error(
                f"nothing enters {listed(system.names)}. Add dose rows with an AMT and the right CMT, or an "
                f"initial value such as '{compartments_as_written(matcher.model)[0]}(0) = dose'."
            )
        if undosed.any():
            matcher.warnings.append(f"Samples from subjects or periods that have no dose: {undosed.sum()}.")
    if period.max() > subject.max():
        matcher.notes.append("Each period starts afresh at time 0, with nothing carried over.")
        first, last = np.full(period.max() + 1, np.inf), np.full(period.max() + 1, -np.inf)
        np.fmin.at(first, period, time)
        np.fmax.at(last, period, time)
        if np.any(first[period] > -shared(-last[period], subject)):
            raise matcher.error(
                "time runs on from one period to the next, but each period starts afresh. "
                "Count time from the start of each period, or remove the period column."
            )
    matcher.notes += notes
    return events_for(system, period, time, np.flatnonzero(kept), doses)

"""A table as a fit sees it: what is observed, for which subject, and when."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from ctsbayes.data.records.columns import comment_column, item_columns, without_comments
from ctsbayes.data.tables.table import Table
from ctsbayes.errors import Location, StudyError, listed, quoted
from ctsbayes.fitting.dataset.dosing import dose_events
from ctsbayes.fitting.dataset.marks import KINDS_OF_SAMPLE, check_samples
from ctsbayes.fitting.dataset.matching import Matcher, meeting
from ctsbayes.fitting.dataset.occasions import HOW_OFTEN, first_rows, numbered, once_each, shared
from ctsbayes.fitting.likelihood.steps import FitStep, levels, steps_for, with_scores
from ctsbayes.fitting.linear_ode.compartments import EventTable
from ctsbayes.language.distributions.correlation import Correlation
from ctsbayes.language.model.resample import Resample
from ctsbayes.language.model.statements import Model
from ctsbayes.language.model.time_statements import TIME, State
from ctsbayes.language.model.variable import Level
from ctsbayes.numerics.arrays import Flags, Floats, Ints, Value


@dataclass(frozen=True, eq=False)
class Observations:
    """A random variable's units are subjects, periods of subjects or rows, according to its level."""

    table: Table  # The rows that are fitted.
    statements: tuple[FitStep, ...]  # Those that the data depend on, in order.
    correlations: tuple[Correlation, ...]
    subject: Ints  # Of each row, counted from 0.
    first_rows: Ints  # Of each subject.
    units: Mapping[str, Ints]  # Each random variable's unit on each row.
    inputs: Mapping[str, Floats]  # By row.
    observed: Mapping[str, Floats]  # By unit, with NaN where missing.
    times: Mapping[str, Floats]  # Of the values of each variable that is measured over time.
    events: EventTable | None
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def rows(self, name: str) -> Ints:
        """A row for each of a variable's units."""
        return first_rows(self.units[name])

    def spread(self, name: str, value: Value) -> Value:
        """From a value for each unit, on the last axis, to one for each row."""
        return value[..., self.units[name]]


def _by_unit(matcher: Matcher, name: str, level: Level, kept: Flags, units: Mapping[Level, Ints]) -> Floats:
    """A measured variable's value for each of its units. `units` are those of the `kept` rows."""
    table, column, often = matcher.table, matcher.columns[name], HOW_OFTEN[level]
    why = f"the model draws {quoted(name)} {often}"
    seen = once_each(table, column, table.numbers(column), matcher.units[level], why)[kept]
    firsts, subject = seen[first_rows(units[Level.SUBJECT])], units[Level.SUBJECT]
    if level is Level.TIME and len(seen) > len(firsts) and np.array_equal(seen, firsts[subject], equal_nan=True):
        matcher.warnings.append(
            f"{name} never changes within a subject, yet each row counts as a new measurement of it. If it was "
            "measured once, leave it empty on the other rows."
        )
    values: Floats = seen[first_rows(units[level])]
    missing = int(np.isnan(values).sum())
    gaps = f", and {missing} missing" if missing else ""
    matcher.notes.append(f"{name} is observed {often}, in the column {column}: {len(values) - missing} values{gaps}.")
    return values


def observe(
    model: Model,
    table: Table,
    given: Mapping[str, str],
    parameters: Collection[str],
    settings: Collection[str],
    where: str | None = None,
) -> Observations:
    """Resampled covariates count as inputs, since the data hold their real values."""
    model = Model(tuple(s for s in model.statements if not isinstance(s, Resample)), model.correlations, model.text)
    timed = any(isinstance(s, State) for s in model.statements) or (
        TIME in model.free and TIME not in {*parameters, *settings}
    )
    model, table = with_scores(model), without_comments(table, given.values())
    if where and not timed:
        total, table = len(table), table.select(meeting(table, where))
        if not len(table):
            raise StudyError(f"no row meets the condition {quoted(where)}. Change it.", Location(table.source))
    matcher = Matcher(model, table, given, timed)
    if where and not timed:
        matcher.notes.append(f"The condition {quoted(where)} leaves out {total - len(table):,} rows.")
    measured, columns = matcher.measured(parameters), matcher.columns
    steps = steps_for(model, measured)
    level = levels(model, steps, timed)
    inputs = matcher.inputs(steps, level, parameters, settings)
    values = {name: table.numbers(columns[name]) for name in measured}
    kept = matcher.sampled & matcher.choose(where if timed else None)
    over_time = [name for name in measured if timed and level[name] is Level.TIME]
    if over_time:
        kept &= np.any([~np.isnan(values[name]) for name in over_time], axis=0)
    kept = matcher.complete(kept, inputs)
    times, events = {}, None
    for name in measured:
        if np.isnan(shared(values[name], matcher.units[level[name]])[kept]).all():
            problem = f"no row with a value of {quoted(name)} is left to fit."
            raise matcher.error(f"{problem} Check the inputs, and any condition.")
    if matcher.records:
        time = matcher.records.time
        table.refuse_rows(kept & np.isnan(time), "this sample has no time. Fill it in.")
        for name in over_time:
            check_samples(table, columns[name], kept)
            times[name] = time[kept & ~np.isnan(values[name])]
        events = dose_events(matcher, steps, matcher.records, kept, inputs)

    for column in dict.fromkeys(columns[name] for name in [*measured, *inputs]):
        matcher.warnings += table.select(kept).code_warnings(column)
    units = {name: numbered(unit[kept]) for name, unit in matcher.units.items()}
    notes = matcher.notes
    observed = {name: _by_unit(matcher, name, level[name], kept, units) for name in measured}
    for unit, often in HOW_OFTEN.items():
        if latent := [name for name in level if name not in observed and level[name] == unit]:
            notes.append(f"Not observed, and so estimated {often}: {listed(latent)}.")
    read = {*matcher.roles.values(), *map(columns.get, [*measured, *inputs]), comment_column(table)}
    read |= {*item_columns(table).values(), *map(table.find, KINDS_OF_SAMPLE)} if timed else set()
    if unused := [name for name in table.names if name not in read]:
        notes.append(f"Columns not used: {listed(unused)}.")
    return Observations(
        table=table.select(kept),
        statements=steps,
        correlations=model.correlations,
        subject=units[Level.SUBJECT],
        first_rows=first_rows(units[Level.SUBJECT]),
        units={name: units[unit] for name, unit in level.items()},
        inputs={name: column[kept] for name, column in inputs.items()},
        observed=observed,
        times=times,
        events=events,
        notes=tuple(notes),
        warnings=tuple(matcher.warnings),
    )

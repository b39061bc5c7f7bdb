"""Matching a table's columns to a model: what is observed, for which subject, and when."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ctsbayes.arrays import Flags, Floats, Ints, Value
from ctsbayes.data.dosing_records import ITEMS, check_samples, read_doses, refuse_rows, row_kinds
from ctsbayes.data.roles import find_roles
from ctsbayes.data.table import Table
from ctsbayes.errors import Location, StudyError, listed, quoted, suggestion
from ctsbayes.fitting.compartments import Compartments, Events, events_for
from ctsbayes.fitting.filters import matching
from ctsbayes.fitting.levels import (
    PERIOD,
    Step,
    changing,
    compartments_as_written,
    levels,
    steps_for,
    used_names,
    with_scores,
)
from ctsbayes.language.joint import Correlation
from ctsbayes.language.model import Assignment, Model, Random, Resample
from ctsbayes.language.order import needed_for
from ctsbayes.language.timed import TIME, State

_ROLES = ("subject", "time", "period")
_HOW_OFTEN = {"subject": "once a subject", "period": "once a period", "time": "on each row"}
_ONLY_DRAWN = "Only a variable drawn with '~' can be observed, as in 'y ~ normal(prediction, sigma)'."


@dataclass(frozen=True, eq=False)
class Observations:
    """A random variable's units are subjects, periods of subjects or rows, according to its level."""

    table: Table  # The rows that are fitted.
    statements: tuple[Step, ...]  # Those that the data depend on, in order.
    correlations: tuple[Correlation, ...]
    subject: Ints  # Of each row, counted from 0.
    first_rows: Ints  # Of each subject.
    units: Mapping[str, Ints]  # Each random variable's unit on each row.
    inputs: Mapping[str, Floats]  # By row.
    observed: Mapping[str, Floats]  # By unit, with NaN where missing.
    times: Mapping[str, Floats]  # Of the values of each variable that is measured over time.
    events: Events | None
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def rows(self, name: str) -> Ints:
        """A row for each of a variable's units."""
        return np.unique(self.units[name], return_index=True)[1]

    def spread(self, name: str, value: Value) -> Value:
        """From a value for each unit, on the last axis, to one for each row."""
        return value[..., self.units[name]]


def _match(table: Table, names: Sequence[str], given: Mapping[str, str]) -> dict[str, str]:
    """Each name's column. Where two names fit one column, a stated or exact match wins."""
    for name in given:
        if name not in names and name.casefold() not in _ROLES:
            mend = suggestion(name, [*_ROLES, *names], "names")
            raise StudyError(f"a column is given for {quoted(name)}, which the model does not have. {mend}")
    found = {name: table.column(given[name]) for name in names if name in given}
    found |= {name: name for name in names if name not in found and name in table.names and name not in found.values()}
    taken = set(found.values())
    loose: dict[str, str] = {}
    for name in names:
        column = None if name in found else table.find(name)
        if column and column not in taken and loose.setdefault(column, name) != name:
            raise StudyError(
                f"the column {quoted(column)} could be {quoted(loose[column])} or {quoted(name)}. Say which, as in "
                f"--columns {quoted(f'{name}={column}')}.",
                Location(table.source),
            )
    return found | {name: column for column, name in loose.items()}


def _numbers(table: Table, column: str) -> Floats:
    values = table.numbers(column)
    for row in np.flatnonzero(np.isinf(values))[:1]:
        raise StudyError(f"{quoted(column)} is infinite. Write a number, or NA if it is missing.", table.location(row))
    return values


def _numbered(labels: Value) -> Ints:
    return np.unique(labels, return_inverse=True)[1]


def _units(table: Table, roles: Mapping[str, str]) -> dict[str, Ints]:
    """Each row's unit at each level."""
    found = dict.fromkeys(("subject", "time"), np.arange(len(table)))
    for role in roles.keys() - {"time"}:
        labels = table.texts(roles[role])
        refuse_rows(table, labels == "", f"this row has no {role} in {quoted(roles[role])}. Fill it in.")
        found[role] = _numbered(labels)
    return found | {"period": _numbered(found["subject"] * len(table) + found.get("period", 0))}


def _shared(values: Floats, unit: Ints) -> Floats:
    """On each row, the first value that its unit has."""
    each, present = np.full(unit.max() + 1, np.nan), np.flatnonzero(~np.isnan(values))[::-1]
    each[unit[present]] = values[present]
    return each[unit]


def _once_each(table: Table, column: str, values: Floats, unit: Ints, why: str) -> Floats:
    """On each row, its unit's one value, from whichever of its rows have it."""
    each = _shared(values, unit)
    for row in np.flatnonzero(~np.isnan(values) & (values != each))[:1]:
        raise StudyError(
            f"{quoted(column)} is {values[row]:g} here and {each[row]:g} on another row of this subject, but "
            f"{why}. Correct it, or give each occasion a subject label of its own.",
            table.location(row),
        )
    return each


class _Reader:
    """One reading of a table. Arrays have a value for each of its rows, dose rows included, until the end."""

    def __init__(self, model: Model, table: Table, given: Mapping[str, str], timed: bool) -> None:
        self.model, self.table, self.given, self.timed = model, table, given, timed
        self.notes, self.warnings = list(table.notes), list[str]()
        self.columns: dict[str, str] = {}
        periods = any(getattr(s, "level", "") == "period" for s in model.statements)
        roles = ["subject", *["time"] * timed, *["period"] * (timed or periods)]
        named = {"time" if name == TIME else name: column for name, column in given.items()}
        self.roles = find_roles(table, roles, {role: c for role, c in named.items() if role.casefold() in roles})
        if timed and "time" not in self.roles:
            raise self._error("the model changes with time, but no column is named time. Use --columns time=COLUMN.")
        self.units = _units(table, self.roles)
        self.dosed: Flags
        self.sampled: Flags
        self.dosed, self.sampled = (
            row_kinds(table) if timed else (np.zeros(len(table), bool), np.ones(len(table), bool))
        )
        label = self.roles.get("subject")
        self.notes.append(f"Subjects are named in the column {label}." if label else "Each row is a subject.")
        if periods and "period" not in self.roles:
            self.warnings.append(
                "There is no period column, so 'per period' is once a subject. Use --columns period=COLUMN."
            )

    def _error(self, message: str) -> StudyError:
        return StudyError(message, Location(self.table.source))

    def measured(self, parameters: Collection[str]) -> list[str]:
        """Match the columns, and name the random variables that have values."""
        model, table = self.model, self.table
        names = [name for name in (*model.variables, *model.free) if name not in parameters]
        self.columns = columns = _match(table, names, self.given)
        random = [statement.name for statement in model.statements if isinstance(statement, Random)]
        if self.timed:
            columns |= {
                name: self.roles[role]
                for name, role in ((TIME, "time"), (PERIOD, "period"))
                if role in self.roles and name in model.free
            }
            possible = [name for name in random if name in changing(model) - used_names(model)]
            if (column := table.find("DV")) and column not in columns.values() and not columns.keys() & possible:
                if len(possible) != 1:
                    which = f"It could be {listed(map(quoted, possible), last='or')}." if possible else _ONLY_DRAWN
                    raise self._error(
                        f"the model must have one measurement for {column}. {which} "
                        f"Say which, with --columns NAME={column}."
                    )
                columns[possible[0]] = column
        measured = [name for name in random if name in columns and not np.isnan(_numbers(table, columns[name])).all()]
        computed = [s.name for s in model.statements if isinstance(s, Assignment | State) and s.name in columns]
        if not measured:
            mend = _ONLY_DRAWN if computed else "Rename one, or use --columns variable=column."
            raise self._error(
                f"no column holds values of a random variable of the model ({listed(random)}). The columns are "
                f"{listed(table.names, 8)}. {mend}"
            )
        self.warnings += [
            f"The column {columns[n]} is not used, since the model computes {n}. {_ONLY_DRAWN}" for n in computed
        ]
        return measured

    def inputs(
        self, steps: Sequence[Step], level: Mapping[str, str], parameters: Collection[str], settings: Collection[str]
    ) -> dict[str, Floats]:
        table, columns, found = self.table, self.columns, {}
        used = {name for step in steps for name in step.uses} - set(parameters)
        for name in (n for n in self.model.free if n in used and (n in columns or n not in settings)):
            if name not in columns:
                raise StudyError(
                    f"{quoted(name)} is not a parameter, a setting or a column of the data. Add it, or use --columns "
                    f"{quoted(f'{name}=COLUMN')}. {suggestion(name, [*parameters, *settings, *table.names], 'names')}",
                    self.model.free[name],
                )
            values = _numbers(table, columns[name])
            if self.dosed.any() and columns[name] == table.find("AMT"):
                values[~self.dosed] = np.nan
            if self.timed and name != TIME:  # A covariate may be written once.
                shared = _shared(values, self.units["period"])
                values = shared if np.all(np.isnan(values) | (values == shared)) else values
            found[name] = values
            self.notes.append(
                f"{name} is read from the column {columns[name]}{', in place of the setting' * (name in settings)}."
            )
        for step in steps:
            if isinstance(step, Compartments):
                unit, why = "period", "a fit cannot change the coefficients of the equations within a period"
            elif isinstance(step, Random) and level[step.name] != "time":
                unit, why = level[step.name], f"it decides {quoted(step.name)}, drawn {_HOW_OFTEN[level[step.name]]}"
            else:
                continue
            for name in sorted(found.keys() & {name for line in needed_for(step.names, steps) for name in line.uses}):
                _once_each(table, columns[name], found[name], self.units[unit], why)
        return found

    def choose(self, where: str | None) -> Flags:
        """The rows that meet the condition."""
        chosen = matching(self.table, where) if where else np.ones(len(self.table), bool)
        if where:
            left = np.sum(self.sampled & ~chosen)
            self.notes.append(
                f"The condition {quoted(where)} leaves out {left:,} rows.{' Doses are kept.' * bool(self.dosed.any())}"
            )
        return chosen

    def complete(self, kept: Flags, inputs: Mapping[str, Floats]) -> Flags:
        gaps = {self.columns[name]: kept & np.isnan(values) for name, values in inputs.items()}
        if lacking := [column for column, rows in gaps.items() if rows.any()]:
            lost = np.any(list(gaps.values()), axis=0)
            self.warnings.append(
                f"Rows that lack an input ({listed(lacking)}) are left out: {lost.sum()} of {kept.sum()}."
            )
            return np.asarray(kept & ~lost)
        return kept

    def events(self, steps: Sequence[Step], time: Floats, kept: Flags, inputs: Collection[str]) -> Events | None:
        table, course, subject = self.table, self.units["period"], self.units["subject"]
        system = next((step for step in steps if isinstance(step, Compartments)), None)
        if system is None:
            if self.dosed.any():
                self.warnings.append(
                    "No compartment bears on the data, so the dose rows drive nothing. Formulas must hold the dosing."
                )
            return None
        doses = read_doses(table, time, compartments_as_written(self.model))
        if len(doses.row):
            if "subject" not in self.roles:
                raise self._error("doses need a column of subjects. Name it ID, or use --columns subject=COLUMN.")
            if table.find("AMT") in map(self.columns.get, inputs):
                raise self._error(
                    "AMT gives the doses, so the model cannot also read it. Give that input a column of its own."
                )
            order = np.flatnonzero(kept | self.dosed)
            order = order[np.argsort(course[order], kind="stable")]
            back = order[1:][(np.diff(course[order]) == 0) & (np.diff(time[order]) < 0)]
            refuse_rows(
                table,
                np.isin(np.arange(len(table)), back),
                "time runs backwards within a subject. Sort the rows, or number the occasions in a 'period' column.",
            )
            if system.initial:
                self.notes.append("Doses add to the initial values.")
        if not system.initial and not system.has_source:
            undosed = kept & ~np.isin(course, course[doses.row[np.isin(doses.compartment, system.names)]])
            if np.array_equal(undosed, kept):
                raise self._error(
                    f"nothing enters {listed(system.names)}. Add dose rows with an AMT and the right CMT, or an "
                    f"initial value such as '{compartments_as_written(self.model)[0]}(0) = dose'."
                )
            if undosed.any():
                self.warnings.append(f"Samples from subjects or periods that have no dose: {undosed.sum()}.")
        if course.max() > subject.max():
            self.notes.append("Each period starts afresh at time 0, with nothing carried over.")
            first, last = np.full(course.max() + 1, np.inf), np.full(course.max() + 1, -np.inf)
            np.fmin.at(first, course, time)
            np.fmax.at(last, course, time)
            if np.any(first[course] > -_shared(-last[course], subject)):
                raise self._error(
                    "time runs on from one period to the next, but each period starts afresh. "
                    "Count time from the start of each period, or remove the period column."
                )
        self.notes += doses.notes
        return events_for(system, course, time, np.flatnonzero(kept), doses)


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
    model = with_scores(model)
    if where and not timed:
        total, table = len(table), table.select(matching(table, where))
        if not len(table):
            raise StudyError(f"no row meets the condition {quoted(where)}. Change it.", Location(table.source))
    reader = _Reader(model, table, given, timed)
    if where and not timed:
        reader.notes.append(f"The condition {quoted(where)} leaves out {total - len(table):,} rows.")
    measured, columns = reader.measured(parameters), reader.columns
    steps = steps_for(model, measured)
    level = levels(model, steps, timed)
    inputs = reader.inputs(steps, level, parameters, settings)
    values = {name: table.numbers(columns[name]) for name in measured}
    kept = reader.sampled & reader.choose(where if timed else None)
    over_time = [name for name in measured if timed and level[name] == "time"]
    if over_time:
        kept &= np.any([~np.isnan(values[name]) for name in over_time], axis=0)
    kept = reader.complete(kept, inputs)
    times, events = {}, None
    for name in measured:
        if np.isnan(_shared(values[name], reader.units[level[name]])[kept]).all():
            raise StudyError(
                f"no row with a value of {quoted(name)} is left to fit. Check the inputs, and any condition.",
                Location(table.source),
            )
    if timed:
        time = _numbers(table, reader.roles["time"])
        refuse_rows(table, kept & np.isnan(time), "this sample has no time. Fill it in.")
        for name in over_time:
            check_samples(table, columns[name], kept)
            times[name] = time[kept & ~np.isnan(values[name])]
        events = reader.events(steps, time, kept, inputs)

    units = {name: _numbered(unit[kept]) for name, unit in reader.units.items()}
    subject, first_rows = units["subject"], np.unique(units["subject"], return_index=True)[1]
    observed, notes, warnings = {}, reader.notes, reader.warnings
    for name in measured:
        often = _HOW_OFTEN[level[name]]
        seen = _once_each(
            table, columns[name], values[name], reader.units[level[name]], f"the model draws {quoted(name)} {often}"
        )[kept]
        if (
            level[name] == "time"
            and len(seen) > len(first_rows)
            and np.array_equal(seen, seen[first_rows][subject], equal_nan=True)
        ):
            warnings.append(
                f"{name} never changes within a subject, yet each row counts as a new measurement of it. If it was "
                "measured once, leave it empty on the other rows."
            )
        observed[name] = seen = seen[np.unique(units[level[name]], return_index=True)[1]]
        missing = int(np.isnan(seen).sum())
        notes.append(
            f"{name} is observed {often}, in the column {columns[name]}: {len(seen) - missing} "
            f"values{f', and {missing} missing' * bool(missing)}."
        )
    for unit, often in _HOW_OFTEN.items():
        if latent := [name for name in level if name not in observed and level[name] == unit]:
            notes.append(f"Not observed, and so estimated {often}: {listed(latent)}.")
    read = {*reader.roles.values(), *map(columns.get, [*measured, *inputs]), *map(table.find, ITEMS if timed else ())}
    if unused := [name for name in table.names if name not in read]:
        notes.append(f"Columns not used: {listed(unused)}.")
    return Observations(
        table=table.select(kept),
        statements=steps,
        correlations=model.correlations,
        subject=subject,
        first_rows=first_rows,
        units={name: units[unit] for name, unit in level.items()},
        inputs={name: column[kept] for name, column in inputs.items()},
        observed=observed,
        times=times,
        events=events,
        notes=tuple(notes),
        warnings=tuple(warnings),
    )

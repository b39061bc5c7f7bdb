"""Matching a table's columns to a model: what is observed, and for which subject."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ctsbayes.arrays import Floats, Ints, Value
from ctsbayes.data.roles import find_roles
from ctsbayes.data.table import Table
from ctsbayes.errors import Location, StudyError, listed, quoted, suggestion
from ctsbayes.language.joint import correlated_groups
from ctsbayes.language.model import Assignment, Model, Random, Resample, Statement
from ctsbayes.language.order import needed_for


@dataclass(frozen=True, eq=False)
class Observations:
    """A random variable's units are subjects if it is in `per_subject`, and otherwise rows."""

    table: Table
    statements: tuple[Statement, ...]  # Those that the data depend on, in order.
    subject: Ints  # Of each row, counted from 0.
    first_rows: Ints  # Of each subject.
    per_subject: frozenset[str]
    inputs: Mapping[str, Floats]  # By row.
    observed: Mapping[str, Floats]  # By unit, with NaN where missing.
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def rows(self, name: str) -> Ints:
        """A row for each of a variable's units."""
        return self.first_rows if name in self.per_subject else np.arange(len(self.subject))

    def spread(self, name: str, value: Value) -> Value:
        """From a value for each unit, on the last axis, to one for each row."""
        return value[..., self.subject] if name in self.per_subject else value


def _match(table: Table, names: Sequence[str], given: Mapping[str, str]) -> dict[str, str]:
    """Each name's column. Where two names fit one column, a stated or exact match wins."""
    for name in given:
        if name not in names and name.casefold() != "subject":
            mend = suggestion(name, ["subject", *names], "names")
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


def _subjects(table: Table, column: str | None) -> tuple[Ints, Ints]:
    if column is None:
        return np.arange(len(table)), np.arange(len(table))
    labels = table.texts(column)
    for row in np.flatnonzero(labels == "")[:1]:
        raise StudyError(f"this row has no subject in {quoted(column)}. Fill it in.", table.location(row))
    _, first_rows, subject = np.unique(labels, return_index=True, return_inverse=True)
    return subject, first_rows


def _once_each(table: Table, column: str, subject: Ints, why: str) -> Floats:
    """Each subject's one value, from whichever of its rows have it."""
    values, each = table.numbers(column), np.full(subject.max() + 1, np.nan)
    present = np.flatnonzero(~np.isnan(values))
    each[subject[present[::-1]]] = values[present[::-1]]
    for row in present[values[present] != each[subject[present]]][:1]:
        raise StudyError(
            f"{quoted(column)} is {values[row]:g} here and {each[subject[row]]:g} on another row of this subject, but "
            f"{why}. Correct it, or give each occasion a subject label of its own.",
            table.location(row),
        )
    return each


def _per_subject(model: Model) -> frozenset[str]:
    used = {name for statement in model.statements for name in statement.uses if name in model.variables}
    return frozenset(used.union(*(group for group in correlated_groups(model.correlations) if used & set(group))))


def observe(
    model: Model, table: Table, given: Mapping[str, str], parameters: Collection[str], settings: Collection[str]
) -> Observations:
    """Resampled covariates count as inputs, since the data hold their real values."""
    statements = [statement for statement in model.statements if not isinstance(statement, Resample)]
    model = Model(tuple(statements), model.correlations)
    random = [statement.name for statement in statements if isinstance(statement, Random)]
    columns = _match(table, [*model.variables, *(name for name in model.free if name not in parameters)], given)
    measured = [name for name in random if name in columns and not np.isnan(_numbers(table, columns[name])).all()]
    computed = [s.name for s in statements if isinstance(s, Assignment) and s.name in columns]
    hint = "Only a variable drawn with '~' can be observed, as in 'y ~ normal(prediction, sigma)'."
    if not measured:
        raise StudyError(
            f"no column holds values of a random variable of the model ({listed(random)}). The columns are "
            f"{listed(table.names, 8)}. {hint if computed else 'Rename one, or use --columns variable=column.'}",
            Location(table.source),
        )
    warnings = [f"The column {columns[name]} is not used, since the model computes {name}. {hint}" for name in computed]
    needed = needed_for(measured, statements)
    used = {name for statement in needed for name in statement.uses}
    inputs = [n for n in model.free if n in used and n not in parameters and (n in columns or n not in settings)]
    complete = np.ones(len(table), bool)
    for name in inputs:
        if name not in columns:
            raise StudyError(
                f"{quoted(name)} is not a parameter, a setting or a column of the data. Add it, or use --columns "
                f"{quoted(f'{name}=COLUMN')}. {suggestion(name, [*parameters, *settings, *table.names], 'names')}",
                model.free[name],
            )
        complete &= ~np.isnan(_numbers(table, columns[name]))
    if not complete.all():
        lacking = listed(columns[name] for name in inputs if np.isnan(table.numbers(columns[name])).any())
        warnings.append(f"Rows that lack an input ({lacking}) are left out: {np.sum(~complete)} of {len(table)}.")
        table = table.select(complete)
        if empty := [name for name in measured if np.isnan(table.numbers(columns[name])).all()]:
            raise StudyError(f"no row has both {quoted(empty[0])} and {lacking}. Fill them in.", Location(table.source))

    roles = {role: column for role, column in given.items() if role.casefold() == "subject"}
    label = find_roles(table, ["subject"], roles).get("subject")
    subject, first_rows = _subjects(table, label)
    per_subject = _per_subject(model)
    for statement in needed:
        if isinstance(statement, Random) and statement.name in per_subject:
            behind = {name for line in needed_for(statement.names, needed) for name in line.uses}
            for name in (name for name in inputs if name in behind):
                _once_each(table, columns[name], subject, f"it decides {quoted(statement.name)}, drawn once a subject")

    observed = {}
    notes = [*table.notes, f"Subjects are named in the column {label}." if label else "Each row is a subject."]
    for name in measured:
        values = table.numbers(columns[name])
        if name in per_subject:
            values = _once_each(table, columns[name], subject, f"the model draws {quoted(name)} once a subject")
        elif len(table) > len(first_rows) and np.array_equal(values, values[first_rows][subject], equal_nan=True):
            warnings.append(
                f"{name} never changes within a subject, yet each row counts as a new measurement of it. If it was "
                "measured once, leave it empty on the other rows."
            )
        observed[name], missing = values, int(np.isnan(values).sum())
        notes.append(
            f"{name} is observed {'once a subject' if name in per_subject else 'on each row'}, in the column "
            f"{columns[name]}: {len(values) - missing} values{f', and {missing} missing' * bool(missing)}."
        )
    notes += [
        f"{n} is read from the column {columns[n]}{', in place of the setting' * (n in settings)}." for n in inputs
    ]
    if latent := [s.name for s in needed if isinstance(s, Random) and s.name not in observed]:
        notes.append(f"Not observed, and so estimated for each subject: {listed(latent)}.")
    if unused := [name for name in table.names if name != label and name not in map(columns.get, [*measured, *inputs])]:
        notes.append(f"Columns not used: {listed(unused)}.")
    given_inputs = {name: table.numbers(columns[name]) for name in inputs}
    return Observations(
        table, needed, subject, first_rows, per_subject, given_inputs, observed, tuple(notes), tuple(warnings)
    )

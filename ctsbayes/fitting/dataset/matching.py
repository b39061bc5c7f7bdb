"""Matching a table's columns to a model's measurements and inputs."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from ctsbayes.data.records import columns as read
from ctsbayes.data.records.events import Events, read_records
from ctsbayes.data.tables.roles import find_roles
from ctsbayes.data.tables.table import Table
from ctsbayes.errors import Location, StudyError, choices, listed, quoted, suggestion
from ctsbayes.fitting.dataset.marks import check_resets
from ctsbayes.fitting.dataset.occasions import HOW_OFTEN, once_each, row_units, shared
from ctsbayes.fitting.likelihood.steps import PERIOD, FitStep, compartments_as_written, used_names
from ctsbayes.fitting.linear_ode.compartments import Compartments
from ctsbayes.language.expressions.functions import check_calls, evaluate
from ctsbayes.language.expressions.parser import parse
from ctsbayes.language.expressions.tree import Call, Name, Node, Text, map_children, names_in
from ctsbayes.language.model.levels import changing
from ctsbayes.language.model.order import needed_for
from ctsbayes.language.model.statements import Assignment, Model, Random
from ctsbayes.language.model.time_statements import TIME, State
from ctsbayes.language.model.variable import Level
from ctsbayes.numerics.arrays import Flags, Floats, Value
from ctsbayes.system import command_line

_ROLES = ("subject", "time", "period")
_ONLY_DRAWN = "Only a variable drawn with '~' can be observed, as in 'y ~ normal(prediction, sigma)'."


def _match(table: Table, names: Sequence[str], given: Mapping[str, str]) -> dict[str, str]:
    """Each name's column. Where two names fit one column, a stated or exact match wins."""
    for name in given:
        if name not in names and name.casefold() not in _ROLES:
            hint = suggestion(name, [*_ROLES, *names], "names")
            raise StudyError(f"a column is given for {quoted(name)}, which the model does not have. {hint}")
    found = {name: table.column(given[name]) for name in names if name in given}
    if marks := read.comment_column(table, found.values()):
        names = [name for name in names if name.casefold() != marks.casefold()]
    found |= {name: name for name in names if name not in found and name in table.names and name not in found.values()}
    taken = set(found.values())
    loose: dict[str, str] = {}
    for name in names:
        column = None if name in found else table.find(name)
        if column and column not in taken and loose.setdefault(column, name) != name:
            raise StudyError(
                f"the column {quoted(column)} could be {quoted(loose[column])} or {quoted(name)}. Say which, as in "
                f"{command_line('--columns', f'{name}={column}')}.",
                Location(table.source),
            )
    return found | {name: column for column, name in loose.items()}


def meeting(table: Table, condition: str) -> Flags:
    """Where the condition is known to hold. A column of text can be compared with text in quotes."""
    at, values = Location("--where"), dict[str, Value]()

    def without_text(node: Node) -> Node:
        match node:
            case Call("==" | "!=" as test, (Name(name), Text(text))):
                cells, key = table.texts(table.column(name, at)), f"({len(values)})"
                values[key] = np.where(cells == "", np.nan, (cells == text) == (test == "=="))
                return Name(key)
        return map_children(node, without_text)

    tree = without_text(parse(condition, at).tree)
    check_calls(tree, at)
    values |= {name: table.numbers(table.column(name, at)) for name in names_in(tree) if name not in values}
    return np.broadcast_to(np.nan_to_num(evaluate(tree, values)) != 0, len(table)).copy()


class Matcher:
    """One reading of a table. Arrays have a value for each of its rows, dose rows included, until the end."""

    def __init__(self, model: Model, table: Table, given: Mapping[str, str], timed: bool) -> None:
        self.model, self.table, self.given, self.timed = model, table, given, timed
        self.notes, self.warnings = list(table.notes), list[str]()
        self.columns: dict[str, str] = {}
        periods = any(isinstance(s, Random) and s.level is Level.PERIOD for s in model.statements)
        roles = [role for role, needed in (("subject", True), ("time", timed), ("period", timed or periods)) if needed]
        named = {"time" if name == TIME else name: column for name, column in given.items()}
        self.roles = find_roles(table, roles, {role: c for role, c in named.items() if role.casefold() in roles})
        if timed and "time" not in self.roles:
            raise self.error("the model changes with time, but no column is named time. Use --columns time=COLUMN.")
        self.units = row_units(table, self.roles)
        self.records = self._records() if timed else None
        self.dosed, self.sampled = self._row_kinds()
        label = self.roles.get("subject")
        self.notes.append(f"Subjects are named in the column {label}." if label else "Each row is a subject.")
        if periods and "period" not in self.roles:
            self.warnings.append(
                "There is no period column, so 'per period' is once a subject. Use --columns period=COLUMN."
            )

    def _records(self) -> Events:
        table, period, columns = self.table, self.units[Level.PERIOD], read.item_columns(self.table)
        if "subject" in self.roles:
            read.refuse_stray_subject(table, self.roles["subject"])
        time, unit = read.read_time(table, self.roles["time"], columns, period, self.notes, self.warnings)
        items = read.read_items(table, columns, unit, compartments_as_written(self.model))
        records = read_records(period, time, items, table.location)
        check_resets(table, records)
        if "AMT" not in items:
            table.refuse_rows(records.dosed, "this row is a dose (EVID 1), but there is no column AMT. Add it.")
        elif (empty := records.dosed & np.isnan(items["AMT"])).any():
            place = table.location(int(empty.argmax()))
            self.warnings.append(f"{place}: this dose has no AMT, and gives nothing ({empty.sum():,} in all).")
        return records

    def _row_kinds(self) -> tuple[Flags, Flags]:
        """Which rows are doses, and which may hold a sample. Without time, only EVID and MDV say so."""
        if self.records:
            return self.records.amount > 0, self.records.observed
        table, zeros = self.table, np.zeros(len(self.table))
        items = {item: table.numbers(item) for item in ("EVID", "MDV") if table.find(item)}
        sampled = read_records(self.units[Level.SUBJECT], zeros, items, table.location).observed
        if not sampled.all():
            self.notes.append(f"Rows that hold no sample, by {listed(items)}, were left out: {np.sum(~sampled):,}.")
        return zeros > 0, sampled

    def error(self, message: str) -> StudyError:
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
            possible = [name for name in random if name in changing(model.statements) - used_names(model)]
            if (column := table.find("DV")) and column not in columns.values() and not columns.keys() & possible:
                if len(possible) != 1:
                    which = f"It could be {listed(map(quoted, possible), last='or')}." if possible else _ONLY_DRAWN
                    raise self.error(
                        f"the model must have one measurement for {column}. {which} "
                        f"Say which, with --columns NAME={column}."
                    )
                columns[possible[0]] = column
        measured = [name for name in random if name in columns and not np.isnan(table.numbers(columns[name])).all()]
        computed = [s.name for s in model.statements if isinstance(s, Assignment | State) and s.name in columns]
        if not measured:
            hint = _ONLY_DRAWN if computed else "Rename one, or use --columns variable=column."
            raise self.error(
                f"no column holds values of a random variable of the model ({listed(random)}). The columns are "
                f"{choices(table.names)}. {hint}"
            )
        self.warnings += [
            f"The column {columns[n]} is not used, since the model computes {n}. {_ONLY_DRAWN}" for n in computed
        ]
        return measured

    def inputs(
        self,
        steps: Sequence[FitStep],
        level: Mapping[str, Level],
        parameters: Collection[str],
        settings: Collection[str],
    ) -> dict[str, Floats]:
        table, columns, found = self.table, self.columns, {}
        used = {name for step in steps for name in step.uses} - set(parameters)
        for name in (n for n in self.model.free if n in used and (n in columns or n not in settings)):
            if name not in columns:
                raise StudyError(
                    f"{quoted(name)} is not a parameter, a setting or a column of the data. Add it, or use --columns "
                    f"{name}=COLUMN. {suggestion(name, [*parameters, *settings, *table.names], 'names')}",
                    self.model.free[name],
                )
            is_time = self.records is not None and columns[name] == self.roles["time"]
            values = self.records.time if self.records and is_time else table.numbers(columns[name])
            if self.dosed.any() and columns[name] == table.find("AMT"):
                values[~self.dosed] = np.nan
            if self.timed and name != TIME:  # A covariate may be written once.
                once = shared(values, self.units[Level.PERIOD])
                values = once if np.all(np.isnan(values) | (values == once)) else values
            found[name] = values
            instead = ", in place of the setting" if name in settings else ""
            self.notes.append(f"{name} is read from the column {columns[name]}{instead}.")
        for step in steps:
            if isinstance(step, Compartments):
                unit, why = Level.PERIOD, "a fit cannot change the coefficients of the equations within a period"
            elif isinstance(step, Random) and level[step.name] is not Level.TIME:
                unit, why = level[step.name], f"it decides {quoted(step.name)}, drawn {HOW_OFTEN[level[step.name]]}"
            else:
                continue
            for name in sorted(found.keys() & {name for line in needed_for(step.names, steps) for name in line.uses}):
                once_each(table, columns[name], found[name], self.units[unit], why)
        return found

    def choose(self, where: str | None) -> Flags:
        """The rows that meet the condition."""
        chosen = meeting(self.table, where) if where else np.ones(len(self.table), bool)
        if where:
            left, doses = np.sum(self.sampled & ~chosen), " Doses are kept." if self.dosed.any() else ""
            self.notes.append(f"The condition {quoted(where)} leaves out {left:,} rows.{doses}")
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

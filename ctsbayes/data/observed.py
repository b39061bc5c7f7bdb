"""A table of observations as trials, for the same analyses that virtual trials get."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from ctsbayes.data.tables.cells import is_number, is_quantity
from ctsbayes.data.tables.roles import USUAL_NAMES, find_roles
from ctsbayes.data.tables.table import Table
from ctsbayes.data.trials import Trials
from ctsbayes.errors import StudyError, listed, quoted
from ctsbayes.limits import PADDED_VALUES
from ctsbayes.numerics.arrays import Flags, Floats, Ints, Values

_SPARSEST_SCHEDULE = 4  # Times are shared visits if they number at most this many times the longest record.
_YES = frozenset({"yes", "y", "true"})
_NO = frozenset({"no", "n", "false", "placebo", "control", "none"})
_CENSORED = frozenset({"censored", "alive"})


def _groups(*keys: Ints) -> Ints:
    """A number for each distinct combination, in order of first appearance."""
    codes = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        codes = pd.factorize(codes * (key.max() + 1) + key)[0].astype(np.int64)
    return codes


def _firsts(groups: Ints) -> Ints:
    """The first row of each group."""
    return np.unique(groups, return_index=True)[1]


def _counter(groups: Ints) -> Ints:
    """0, 1, 2 and so on within each group."""
    return pd.Series(groups).groupby(groups).cumcount().to_numpy().astype(np.int64)


def _collapse(values: Floats, present: Flags) -> Floats:
    """Length 1 on each axis along which the rows that exist agree. A missing value agrees only with another."""
    for axis in (3, 2, 1, 0):
        first = np.take_along_axis(values, present.argmax(axis=axis, keepdims=True), axis)
        if np.all(~present | (values == first) | (np.isnan(values) & np.isnan(first))):
            values, present = first, np.any(present, axis=axis, keepdims=True)
    return values


class RealData:
    """Rows placed by trial, arm, subject, period and visit. `given` maps roles and study names to columns."""

    def __init__(self, table: Table, given: Mapping[str, str]) -> None:
        if not len(table):
            raise table.error("no rows are left to analyse. Check the data.")
        self.table = table
        self._given = {name: table.column(column) for name, column in given.items()}
        timed = {"time": given["t"], **given} if "t" in given else given
        self.roles = find_roles(table, ("trial", "subject", "arm", "period", "time"), timed)
        self._notes = list(table.notes)
        self._trial, trials = self._labels(self.roles.get("trial"))
        self.trial_ids = trials if len(trials) > 1 else ()
        ids = self._labels(self.roles["subject"])[0] if "subject" in self.roles else np.arange(len(table))
        self._subject = _groups(self._trial, ids)
        self._period = self._periods()
        self._arm, self.arms = self._arms()

    @property
    def notes(self) -> tuple[str, ...]:
        """What was skipped or assumed so far. `trials` adds to it."""
        return tuple(dict.fromkeys(self._notes))

    def note(self, text: str) -> None:
        self._notes.append(text)

    def variables(self, wanted: Iterable[str]) -> dict[str, str]:
        """The column behind each name that an expression may use. A wanted name without one is left out."""
        found = {name: name for name in self.table.names}
        found |= {name: self.roles[role] for name, role in (("t", "time"), ("period", "period")) if role in self.roles}
        given = {name.casefold(): column for name, column in self._given.items()}
        for name in wanted:
            column = self._given.get(name) or found.get(name) or given.get(name.casefold()) or self.table.find(name)
            if column is None and name in USUAL_NAMES:
                column = find_roles(self.table, [name], {}).get(name)
            if column is not None:
                found[name] = column
        return found | self._given

    def trials(self, names: Iterable[str], settings: Values, flags: Mapping[str, int] | None = None) -> Trials:
        """The trials, with those of `names` that are columns. Cells that have no row are not `kept`.

        `flags` names the columns that tell events from censored times, with the value that marks an event in each.
        """
        wanted = list(names)
        variables = self.variables(wanted)
        wanted += [name for name in ("t", "period") if name in variables and self._all_numbers(variables[name])]
        slot, arm = self._slots()
        index = (self._trial, slot, self._period, self._visits())
        shape = tuple(int(axis.max()) + 1 for axis in index)
        if np.prod(shape, dtype=float) > PADDED_VALUES:
            raise self.table.error(
                f"trials, subjects, periods and visits come to {' x '.join(map(str, shape))} values, over the limit "
                f"of {PADDED_VALUES:,}. Check the subject and period columns, or split the file."
            )
        present = np.zeros(shape, np.bool_)
        present[index] = True
        columns = {}
        for name in dict.fromkeys(wanted):
            if name in variables:
                values = np.full(shape, np.nan)
                values[index] = found = self._values(variables[name], (flags or {}).get(name))
                if missing := np.isnan(found).sum():
                    self.note(f"Column {quoted(variables[name])} has no value in {missing:,} of {len(found):,} rows.")
                columns[name] = _collapse(values, present)
        return Trials(shape[0], self.arms, arm, columns, settings, None if present.all() else present)

    def _all_numbers(self, column: str) -> bool:
        return self.table.is_numeric(column) and all(map(is_number, set(self.table.texts(column)) - {""}))

    def _require(self, column: str) -> None:
        problem = f"column {quoted(column)} has no value here, so the row cannot be placed."
        self.table.refuse_rows(self.table.texts(column) == "", f"{problem} Fill it in, or remove it.")

    def _labels(self, column: str | None) -> tuple[Ints, tuple[str, ...]]:
        """Each row's label as an index, and the labels in order of first appearance."""
        if column is None:
            return np.zeros(len(self.table), np.int64), ("all",)
        self._require(column)
        codes, labels = pd.factorize(self.table.labels(column))
        return codes.astype(np.int64), tuple(labels)

    def _periods(self) -> Ints:
        column = self.roles.get("period")
        if column is None or "subject" not in self.roles:
            return np.zeros(len(self.table), np.int64)
        codes, labels = self._labels(column)
        keys = self.table.numbers(column) if self.table.is_numeric(column) else np.array(labels)[codes]
        return np.asarray(np.unique(keys, return_inverse=True)[1], np.int64)

    def _strays(self, arm: Ints, groups: Ints) -> Ints:
        """The rows whose arm differs from that of their group's first row."""
        return np.flatnonzero(arm != arm[_firsts(groups)][groups])

    def _arms(self) -> tuple[Ints, tuple[str, ...]]:
        """In a crossover, where treatment changes between periods only, the arms are the sequences."""
        column = self.roles.get("arm")
        arm, arms = self._labels(column)
        crossed = self._strays(arm, self._subject).size
        if crossed and "arm" not in self._given and not self._strays(arm, _groups(self._subject, self._period)).size:
            self.note(f"Column {quoted(column)} changes between periods, so this was read as a crossover.")
            column = find_roles(self.table, ["sequence"], self._given).get("sequence")
            arm, arms = self._labels(column)
        strays = self._strays(arm, self._subject)
        if strays.size:
            row = int(strays[0])
            first = _firsts(self._subject)[self._subject[row]]
            raise StudyError(
                f"subject {quoted(self.table.texts(self.roles['subject'])[row])} is in two arms, "
                f"{quoted(arms[arm[first]])} and {quoted(arms[arm[row]])}. Give different subjects different ids. For "
                "a crossover, add a period column.",
                self.table.location(row),
            )
        counts = np.bincount(arm[_firsts(self._subject)])
        each = listed(f"{quoted(name, 25)} ({count:,})" for name, count in zip(arms, counts, strict=True))
        source = f"The arms come from column {quoted(column)}. Their subjects: {each}."
        self.note(source if column else "All rows are in one arm.")
        return arm, arms

    def _slots(self) -> tuple[Ints, Ints]:
        """Each row's place on the subject axis, and each place's arm. An arm has room for its largest trial."""
        first = _firsts(self._subject)
        arm = self._arm[first]
        place = _counter(_groups(self._trial[first], arm))
        sizes = np.zeros(len(self.arms), np.int64)
        np.maximum.at(sizes, arm, place + 1)
        return ((np.cumsum(sizes) - sizes)[arm] + place)[self._subject], np.repeat(np.arange(sizes.size), sizes)

    def _visits(self) -> Ints:
        record = _groups(self._subject, self._period)
        visit = _counter(record)
        if not visit.any():
            return visit
        column = self.roles.get("time")
        if column is None:
            self.note("There is no time column, so a subject's repeated rows were read as visits, in order.")
            return visit
        self._require(column)
        times, moment = np.unique(self.table.numbers(column), return_inverse=True)
        repeats = np.flatnonzero(_counter(_groups(record, moment)))
        if repeats.size:
            row = int(repeats[0])
            raise StudyError(
                f"subject {quoted(self.table.texts(self.roles['subject'])[row])} has a second row at time "
                f"{times[moment[row]]:g}. Keep one row for each time, or name the column that tells them apart with "
                "--columns period=NAME.",
                self.table.location(row),
            )
        if times.size <= _SPARSEST_SCHEDULE * (visit.max() + 1):
            return moment
        self.note("Subjects share no schedule of times, so each one's visits were numbered in time order.")
        order = np.argsort(moment, kind="stable")
        visit[order] = _counter(record[order])
        return visit

    def _event_coding(self, column: str, levels: list[str], event: int) -> dict[str, int]:
        """The alphabet cannot say which of two words is the event."""
        others = set(levels) - _CENSORED
        if len(others) != 1 or others <= _YES | _NO:
            hint = f"does not say whether the time is censored. Write {event} for an event and {1 - event} otherwise."
            self.table.refuse_cells(column, self.table.texts(column) != "", hint)
        return {level: event if level in others else 1 - event for level in levels}

    def _values(self, column: str, event: int | None = None) -> Floats:
        """Numbers, or 0 and 1 for two words: 'no' or 'placebo' is 0, and otherwise the first in the alphabet."""
        if self.table.is_numeric(column):
            return self.table.numbers(column)
        codes, spelled = pd.factorize(self.table.texts(column))
        words = {text.casefold(): text for text in spelled if text}
        levels = sorted(words, key=lambda word: ((word in _YES) - (word in _NO), word))
        amounts = any(is_number(level) or is_quantity(level) for level in levels[:2])
        if len(levels) == 2 and not amounts and not (set(levels) <= _YES or set(levels) <= _NO):
            coding = {levels[0]: 0, levels[1]: 1}
            if event is not None and (set(levels) & _CENSORED or not set(levels) & (_YES | _NO)):
                coding = self._event_coding(column, levels, event)
        elif levels and set(levels) <= _YES | _NO:
            coding = {level: int(level in _YES) for level in levels}
        else:
            return self.table.numbers(column)
        meaning = " and ".join(f"{quoted(words[level])} as {value}" for level, value in coding.items())
        self.note(f"Column {quoted(column)} was read with {meaning}.")
        return np.array([coding.get(text.casefold(), np.nan) for text in spelled], np.float64)[codes]

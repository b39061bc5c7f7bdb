"""Solving a time course from one sample to the next, with only the doses that bear on that stretch."""

from dataclasses import replace
from functools import reduce

import numpy as np

from ctsbayes.dynamics.dosing import Regimen, Uniform
from ctsbayes.dynamics.time_course import Resume, TimeCourse
from ctsbayes.language.expressions.functions import evaluate
from ctsbayes.language.expressions.tree import Name, names_in
from ctsbayes.language.model.dose_statements import LatestDose
from ctsbayes.language.model.time_statements import TIME
from ctsbayes.numerics.arrays import Value, Values
from ctsbayes.numerics.times import is_later


class _Window:
    """The doses of a regimen from the `first` that some subject still feels, as a regimen of their own."""

    def __init__(self, whole: Regimen, course: TimeCourse, values: Values, uniform: Uniform) -> None:
        self.whole, self.uniform, self.first, self.end = whole, uniform, 0, 0
        self.earliest = whole.times(values).min(axis=(0, 1, 2))
        self.is_read = any(isinstance(s, LatestDose) and s.compartment == whole.compartment for s in course.stepwise)
        at_doses = {TIME, *(step.name for step in (*course.at_doses, *course.stepwise))}
        self.delays = ("lag", "duration", "rate", *(["bioavailability"] if "rate" in whole.args else []))
        self.is_timed = at_doses.isdisjoint(names_in(*(whole.args[k] for k in self.delays if k in whole.args)))

    def _name(self, key: str) -> str:
        return f"({key} in a window of {self.whole.key})"

    @property
    def regimen(self) -> Regimen:
        args = self.whole.args | {key: Name(self._name(key)) for key in ("amount", "start", "count")}
        return replace(self.whole, args={k: tree for k, tree in args.items() if k != "steady_state" or not self.first})

    def reach(self, time: float, values: Values) -> Values:
        """Take in the doses up to this time, and return the values that `regimen` needs."""
        whole, self.end = self.whole, int(np.searchsorted(self.earliest, time, side="right"))
        amount = np.array(evaluate(whole.args["amount"], values), ndmin=4, copy=None)
        if amount.shape[-1] > 1:
            amount = amount[..., self.first : self.end] if self.end > self.first else amount[..., :1]
        count = np.clip(whole.value("count", values), self.first, max(self.end, self.first)) - self.first
        start = whole.value("start", values) + whole.value("every", values) * self.first
        return {self._name("amount"): amount, self._name("start"): start, self._name("count"): count}

    def numbers(self, key: str, count: int) -> Value:
        return self.uniform(key, self.earliest.size)[..., self.first : self.first + count]

    def forget(self, time: float, values: Values) -> None:
        """Drop the doses that every subject has had in full, but not a latest one that the model reads."""
        if not self.is_timed or self.end <= self.first:
            return
        regimen = self.regimen
        if "bioavailability" not in self.delays:
            regimen = replace(regimen, args={k: tree for k, tree in regimen.args.items() if k != "bioavailability"})
        entered = reduce(np.maximum, (events[0] for events in regimen.events(values, self.numbers)))
        over = is_later(time, entered)
        if self.is_read:
            times, amounts = regimen.given(values, self.numbers)
            taken = (amounts > 0) & is_later(time, times)
            over = over & (np.cumsum(taken, axis=-1) < taken.sum(axis=-1, keepdims=True))
        self.first += int(np.logical_and.accumulate(over.all(axis=(0, 1, 2))).sum())


class Stretches:
    def __init__(self, course: TimeCourse, uniform: Uniform) -> None:
        self._course, self._uniform = course, uniform
        self._windows: dict[str, _Window] = {}
        self._reached: Resume | None = None

    def advance(self, values: Values) -> Values:
        """The course's variables at the one time in `values`, which is no earlier than the last."""
        course, time = self._course, float(np.ravel(values[TIME])[0])
        if self._reached is None:
            found = course.run(values, self._uniform)
            self._windows = {r.key: _Window(r, course, values, self._uniform) for r in course.regimens}
        else:
            values = dict(values)
            for window in self._windows.values():
                values |= window.reach(time, values)
            part = replace(course, regimens=tuple(window.regimen for window in self._windows.values()))
            found = part.run(values, lambda key, count: self._windows[key].numbers(key, count), self._reached)
            for window in self._windows.values():
                window.forget(time, values)
        self._reached = Resume(time, found) if time >= 0 else None
        return found

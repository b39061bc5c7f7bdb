"""The events that a regimen gives each subject."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ctsbayes import limits
from ctsbayes.dynamics.batch import side_by_side
from ctsbayes.errors import Location, StudyError, quoted
from ctsbayes.language.distributions.base import NOT_NEGATIVE, PROBABILITY
from ctsbayes.language.distributions.spec import require
from ctsbayes.language.expressions.functions import evaluate
from ctsbayes.language.expressions.tree import Node, Number, names_in
from ctsbayes.numerics.arrays import Floats, Value, Values
from ctsbayes.numerics.times import TIME_TOLERANCE, is_later

# Times and sizes, with a last axis for the events, and whether they change an infusion's rate.
Events = tuple[Value, Value, bool]
Uniform = Callable[[str, int], Value]  # From a key and a number of doses, each subject's random numbers for them.
_UNSTATED = {"duration": 0.0, "rate": 0.0, "lag": 0.0, "bioavailability": 1.0, "steady_state": 0.0}
_MOST_INTERVALS = 400  # Of the longest, in a cycle that several steady states share.


def deliveries(times: Value, amounts: Value, durations: Value) -> Iterator[Events]:
    """A dose with no duration is a bolus."""
    infused = np.asarray(durations > 0)
    if not infused.all():
        yield times, amounts * ~infused, False
    if infused.any():
        rates = amounts * infused / np.where(infused, durations, 1.0)
        yield from ((times, rates, True), (times + durations, -rates, True))


def doses_back(span: Value, interval: Value, at: Location | None) -> int:
    """How many doses of a steady state fall within this long."""
    count = np.ceil(np.max(span / interval, initial=0.0))
    if not count <= limits.DOSES:
        raise StudyError(
            f"over {limits.DOSES:,} doses of this steady state fall within its start, lag and duration. Check those, "
            "and the time between doses.",
            at,
        )
    return int(count)


def snapped(times: Value, interval: Value) -> Floats:
    """With a time that is 0 but for rounding made 0, so that a dose falls in just one cycle."""
    return np.where(np.abs(times) < TIME_TOLERANCE * interval, 0.0, times)


@dataclass(frozen=True, eq=False)
class Regimen:
    """An argument's value may have a last axis that runs over the doses. A steady state's past is as the first dose."""

    compartment: str
    args: dict[str, Node]
    at: Location
    key: str  # Of the random numbers that decide which doses are missed.

    @property
    def uses(self) -> tuple[str, ...]:
        return names_in(*self.args.values())

    @property
    def can_be_missed(self) -> bool:
        return self.args["missed"] != Number(0.0)

    @property
    def is_steady(self) -> bool:
        return "steady_state" in self.args

    def value(self, key: str, values: Values) -> Floats:
        if key not in self.args:
            return np.full((1, 1, 1, 1), _UNSTATED[key])
        value = np.array(evaluate(self.args[key], values), np.float64, ndmin=4)
        domain = PROBABILITY if key == "missed" else NOT_NEGATIVE
        require(f"the dose's {key}", value, domain, self.compartment, self.at, names_in(self.args[key]))
        if not np.isfinite(value).all():
            raise StudyError(f"the {key} of a dose into {quoted(self.compartment)} is not finite. Check it.", self.at)
        return value

    def _count(self, values: Values) -> Floats:
        count = self.value("count", values)
        if np.any(np.abs(count - np.round(count)) > 1e-9) or count.max() > limits.DOSES:
            raise StudyError(
                f"count is {count.max():g}. It must be a whole number of at most {limits.DOSES:,}.", self.at
            )
        return np.round(count)

    def planned(self, settings: Values) -> int:
        """Roughly how many doses there are, to judge the work."""
        count = self.args["count"]
        known = all(name in settings for name in names_in(count))
        return int(np.clip(np.nan_to_num(np.max(evaluate(count, settings))), 0, limits.DOSES)) if known else 10

    def times(self, values: Values) -> Floats:
        """When each dose is due, for the subject that has most of them."""
        return self.value("start", values) + self.value("every", values) * np.arange(self._count(values).max())

    def _in_time(self, values: Values, times: Floats) -> Value:
        if "until" not in self.args:
            return True
        until = evaluate(self.args["until"], values)
        if np.isnan(until).any() or (self.is_steady and np.any(until < 0)):
            problem = f"until must be a time{' of 0 or more' if self.is_steady else ''}, and is {np.min(until):g}."
            raise StudyError(f"{problem} For a subject who never stops, make it inf.", self.at)
        return is_later(until, times)

    def _prescribed(self, values: Values, times: Floats) -> Value:
        return (np.arange(times.shape[-1]) < self._count(values)) & self._in_time(values, times)

    def given(self, values: Values, uniform: Uniform) -> tuple[Floats, Floats]:
        """The times and amounts from `start` on, before any lag or bioavailability. A dose that is not taken is 0."""
        times = self.times(values)
        amounts = self.value("amount", values) * self._prescribed(values, times)
        if self.can_be_missed:
            amounts = amounts * (uniform(self.key, times.shape[-1]) >= self.value("missed", values))
        return times, amounts

    def past(self, values: Values, span: Value) -> tuple[Floats, Floats]:
        """The same for a steady state's doses before `start`, back to at least `span` before time 0."""
        start, every = self.value("start", values), self.value("every", values)
        times = snapped(start + every * np.arange(-doses_back(start + span, every, self.at), 0), every)
        amount = self.value("amount", values)[..., :1] * self.value("steady_state", values)
        return times, amount * self._in_time(values, times) * np.ones(times.shape[-1])

    def _duration(self, values: Values) -> Floats:
        if "rate" not in self.args:
            return self.value("duration", values)
        rate, amount = self.value("rate", values), self.value("amount", values) * self.value("bioavailability", values)
        return np.where(rate > 0, amount / np.where(rate > 0, rate, 1.0), 0.0)

    def end(self, values: Values) -> Value:
        """When the last dose has been given."""
        times = self.times(values)
        ends = np.where(self._prescribed(values, times), times + self._duration(values), 0.0)
        first = self.value("start", values) + self._duration(values)[..., :1]
        return np.maximum(ends.max(axis=-1, keepdims=True, initial=0.0), first)

    def events(self, values: Values, uniform: Uniform) -> Iterator[Events]:
        """Of the doses from `start` on."""
        times, amounts = self.given(values, uniform)
        if times.shape[-1]:
            arrivals, entering = times + self.value("lag", values), amounts * self.value("bioavailability", values)
            yield from deliveries(arrivals, entering, self._duration(values))

    def past_events(self, values: Values, cycle: Value) -> Iterator[Events]:
        """Of a steady state's earlier doses that arrive or still run in the `cycle` before time 0, or later."""
        lag, share = self.value("lag", values)[..., :1], self.value("bioavailability", values)[..., :1]
        duration = self._duration(values)[..., :1]
        times, amounts = self.past(values, cycle + lag + duration)
        yield from deliveries(snapped(times + lag, self.value("every", values)), amounts * share, duration)


def shared_cycle(regimens: Sequence[Regimen], values: Values) -> Floats:
    """The shortest time after which all these steady states repeat."""
    intervals = [regimen.value("every", values) for regimen in regimens]
    for regimen, interval in zip(regimens, intervals, strict=True):
        if not interval.all():
            raise StudyError("a steady state needs a time between doses, and every is 0. Correct it.", regimen.at)
    if len(intervals) == 1:
        return intervals[0]
    longest = reduce(np.maximum, intervals)
    ratios, cycle = longest / side_by_side(intervals), np.zeros_like(longest)
    for count in range(1, _MOST_INTERVALS + 1):
        whole = (np.abs(count * ratios - np.round(count * ratios)) < TIME_TOLERANCE).all(axis=-1, keepdims=True)
        cycle = np.where(whole & (cycle == 0), count * longest, cycle)
        if cycle.all():
            return cycle
    raise StudyError(
        f"these steady states do not repeat together within {_MOST_INTERVALS} intervals. Give them values of every "
        "with a common multiple, such as 8 and 12.",
        regimens[0].at,
    )

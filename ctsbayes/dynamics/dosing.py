"""The events that a regimen gives each subject."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ctsbayes import limits
from ctsbayes.errors import Location, StudyError, quoted
from ctsbayes.language.distributions.base import NOT_NEGATIVE, PROBABILITY
from ctsbayes.language.distributions.spec import require
from ctsbayes.language.expressions.functions import evaluate
from ctsbayes.language.expressions.tree import Node, Number, names_in
from ctsbayes.numerics.arrays import Value, Values
from ctsbayes.numerics.times import is_later

# Times and sizes, with a last axis for the events, and whether they change an infusion's rate.
Events = tuple[Value, Value, bool]


@dataclass(frozen=True, eq=False)
class Regimen:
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

    def _values(self, values: Values) -> dict[str, Value]:
        for key in sorted(self.args.keys() & {"steady_state", "adjust"}):
            raise StudyError(f"doses(...) cannot use {key} here. Remove it.", self.at)
        args = {"duration": Number(0.0), "lag": Number(0.0), "bioavailability": Number(1.0)} | self.args
        found = {key: np.array(evaluate(tree, values), ndmin=4) for key, tree in args.items() if key != "until"}
        for key, value in found.items():
            domain, uses = PROBABILITY if key == "missed" else NOT_NEGATIVE, names_in(args[key])
            require(f"the dose's {key}", value, domain, self.compartment, self.at, uses)
            if not np.isfinite(value).all():
                raise StudyError(
                    f"the {key} of a dose into {quoted(self.compartment)} is not finite. Check it.", self.at
                )
        count = found["count"]
        if np.any(np.abs(count - np.round(count)) > 1e-9) or count.max() > limits.DOSES:
            raise StudyError(
                f"count is {count.max():g}. It must be a whole number of at most {limits.DOSES:,}.", self.at
            )
        if "until" in args:
            times = found["start"] + found["every"] * np.arange(round(count.max()))
            before = is_later(evaluate(args["until"], values), times)
            found["count"] = np.minimum(count, before.sum(axis=-1, keepdims=True))
        return found

    def planned(self, settings: Values) -> int:
        """Roughly how many doses there are, to judge the work."""
        count = self.args["count"]
        known = all(name in settings for name in names_in(count))
        return int(np.clip(np.nan_to_num(np.max(evaluate(count, settings))), 0, limits.DOSES)) if known else 10

    def end(self, values: Values) -> Value:
        """When the last dose has been given."""
        v = self._values(values)
        return v["start"] + v["every"] * np.maximum(v["count"] - 1, 0) + v["duration"]

    def events(self, values: Values, uniform: Callable[[str, int], Value]) -> Iterator[Events]:
        v = self._values(values)
        index = np.arange(round(np.max(evaluate(self.args["count"], values))))
        times = v["start"] + v["lag"] + v["every"] * index
        amounts = v["amount"] * v["bioavailability"] * (index < np.round(v["count"]))
        if self.can_be_missed:
            amounts = amounts * (uniform(self.key, index.size) >= v["missed"])
        infused = v["duration"] > 0
        if not infused.all():
            yield times, amounts * ~infused, False
        if infused.any():
            rates = amounts * infused / np.where(infused, v["duration"], 1.0)
            yield from ((times, rates, True), (times + v["duration"], -rates, True))

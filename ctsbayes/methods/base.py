"""What every method of analysis offers."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

from ctsbayes.data.events import EventTime, recruited
from ctsbayes.data.trials import Trials
from ctsbayes.errors import quoted, suggestion
from ctsbayes.language.expressions.functions import checked
from ctsbayes.language.expressions.tree import Formula, Name, Node
from ctsbayes.numerics.arrays import Value
from ctsbayes.study.items import Item
from ctsbayes.study.options import Keys, Options

ROUNDING = 1e-13  # A difference or an SD below this share of a mean is rounding error, and no evidence.
ENDPOINT_KEY: Keys = {"endpoint": "the model variable that is analysed."}
TWO_ARMS_KEY: Keys = {"arms": "the two arms [a, b] whose difference a - b is estimated."}


@dataclass(frozen=True)
class Scope:
    """What an analysis may name. It notes the variables that are named, so that only those are simulated."""

    arms: Sequence[str]
    variables: Collection[str]
    settings: Collection[str]
    real: bool = False  # The variables are the columns of a user's data.
    used: dict[str, None] = field(default_factory=dict)

    def variable(self, item: Item) -> Formula:
        """A key that names one variable."""
        if (name := item.text()) not in self.variables:
            hint = suggestion(name, self.variables, "variables")
            raise item.error(f"the {item.key} {quoted(name)} is not a variable of the trial's data. {hint}")
        self.used[name] = None
        return Formula(Name(name), name, item.at)

    def expression(self, item: Item) -> Formula:
        """A key that holds an expression of variables and settings."""
        if isinstance(item.value, str) and item.value in self.variables:
            return self.variable(item)
        formula = checked(item.formula, [*self.variables, *self.settings], "variables and settings")
        self.used.update(dict.fromkeys(name for name in formula.names if name in self.variables))
        return formula

    def some_arms(self, item: Item) -> tuple[str, ...]:
        names = tuple(member.text() for member in item.items())
        for name in names:
            if name not in self.arms:
                raise item.error(f"{quoted(name)} is not an arm. {suggestion(name, self.arms, 'arms')}")
        if len(set(names)) < max(len(names), 2):
            raise item.error("arms must list different arms, and at least two, as in [active, placebo].")
        return names

    def two_arms(self, item: Item) -> tuple[str, ...]:
        if len(names := self.some_arms(item)) != 2:
            raise item.error("this method compares two arms, as in [active, placebo]. Use an analysis for each pair.")
        return names


class ArmMoments(NamedTuple):
    """An arm's size, and the true mean and variance of its endpoint."""

    n: Value
    mean: Value
    variance: Value
    predictor: float = 0.0  # The arm's value of the formula's predictor, if it has one.


class PowerFormula(ABC):
    """Power from each arm's moments. A method that has a formula inherits this as well."""

    arms: tuple[str, ...]
    least_n: ClassVar[int] = 1
    why_no_formula = ""  # An option that the formula does not cover.
    predictor: Formula | None = None  # An expression that the design fixes in each arm, such as the dose.

    @property
    @abstractmethod
    def measure(self) -> Node:
        """The expression whose moments the formula needs."""

    @abstractmethod
    def power(self, arms: Sequence[ArmMoments], unit: Value) -> Value:
        """Power at each draw. Moments may have been rescaled to fit a double: multiply a margin by `unit`."""


# One value for each trial, by name. `failed` marks a fit that gave no answer, which counts as no success.
Outputs = dict[str, Value]
TEST_OUTPUTS = ("estimate", "se", "lower", "upper", "p", "significant")


class Method(ABC):
    """One entry of `analyses`, at one set of settings. It is used from several threads, so it keeps no state."""

    keys: ClassVar[Keys]
    outputs: tuple[str, ...] = TEST_OUTPUTS  # What `analyse` returns, besides `failed`.
    open_outputs = False  # True for a user's function, whose outputs are known only once it has run.
    averaged: tuple[str, ...] = ()  # Outputs whose mean over trials is a column of the summary.
    expected: tuple[str, ...] = ()  # Likewise, with the column named expected_OUTPUT.
    warnings: tuple[str, ...] = ()  # Warnings about how the method was asked for.
    kept: tuple[str, ...] = ()  # Outputs that the report draws, so a sample of them is stored.
    labels: Mapping[str, Sequence[str]] = {}  # For an output that is an index, the words that it stands for.
    takes_looks = False  # If true, it has a `hypothesis`, and reads it only as it analyses.
    event_time: EventTime | None = None  # An endpoint that the design must censor.
    flags: Mapping[str, int] = {}  # Columns that tell events from censored times, each with its value for an event.
    failure = "too few subjects with data, or no variation among them"  # Why a fit may fail.

    def __init__(self, options: Options, scope: Scope) -> None:
        self.item = options.item

    @property
    @abstractmethod
    def claim(self) -> str:
        """What counts as success, as a clause. Any further line is detail, which the headline leaves out."""

    @abstractmethod
    def analyse(self, data: Trials) -> Outputs:
        """Every trial's outputs. A trial succeeds where `significant` is true, unless the study says otherwise."""

    def analyse_at(self, data: Trials, fraction: float) -> Outputs:
        """At an interim look, with `n`, the number of subjects so far in all arms."""
        early, subjects = data.first_recruited(fraction)
        return self.analyse(early) | {"n": subjects if data.date is None else recruited(early, data.date)}

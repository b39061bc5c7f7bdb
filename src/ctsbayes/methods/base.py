"""What every method of analysis offers."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from ctsbayes.arrays import Value
from ctsbayes.errors import quoted, suggestion
from ctsbayes.language.tree import Node
from ctsbayes.study.items import Item, Keys
from ctsbayes.study.options import Options

ENDPOINT_KEY: Keys = {"endpoint": "the model variable that is analysed."}
TWO_ARMS_KEY: Keys = {"arms": "the two arms [a, b] whose difference a - b is estimated."}


@dataclass(frozen=True)
class Scope:
    """What an analysis may name."""

    arms: Sequence[str]
    variables: Collection[str]

    def variable(self, item: Item) -> str:
        if (name := item.text()) not in self.variables:
            mend = suggestion(name, self.variables, "variables")
            raise item.error(f"the {item.key} {quoted(name)} is not a variable of the trial's data. {mend}")
        return name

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


class PowerFormula(ABC):
    """Power from each arm's moments. A method that has a formula inherits this as well."""

    arms: tuple[str, ...]
    least_n: ClassVar[int] = 1

    @property
    @abstractmethod
    def measure(self) -> Node:
        """The expression whose moments the formula needs."""

    @abstractmethod
    def power(self, arms: Sequence[ArmMoments], unit: Value) -> Value:
        """Power at each draw. Moments may have been rescaled to fit a double: multiply a margin by `unit`."""


class Method(ABC):
    """One entry of `analyses`, at one set of settings."""

    keys: ClassVar[Keys]

    def __init__(self, options: Options, scope: Scope) -> None:
        self.item = options.item

    @property
    @abstractmethod
    def claim(self) -> str:
        """What counts as success, as a clause."""

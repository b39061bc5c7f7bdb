"""What every distribution offers. Each is a frozen record of arguments, which may be arrays.

Probabilities come in either tail (`upper=True` for P(X > x)), so that far tails keep their precision.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy import special

from ctsbayes.numerics.arrays import Flags, Value


class Domain(NamedTuple):
    """The values that an argument may take."""

    words: str
    lower: float = -np.inf
    upper: float = np.inf
    open_below: bool = False

    def excludes(self, value: Value) -> Value:
        """Where the value is out of bounds. NaN is not: it is traced to its source if it reaches a result."""
        return ((value <= self.lower) if self.open_below else (value < self.lower)) | (value > self.upper)


REAL = Domain("a number")
NOT_NEGATIVE = Domain("zero or more", 0.0)
POSITIVE = Domain("above zero", 0.0, open_below=True)
PROBABILITY = Domain("between 0 and 1", 0.0, 1.0)


@dataclass(frozen=True)
class Distribution(ABC):
    domains: ClassVar[dict[str, Domain]] = {}  # Of the arguments, in order.
    support: ClassVar[Domain] = REAL  # If it is open below, neither end is a possible value.
    discrete: ClassVar[bool] = False
    pymc: ClassVar[tuple[str, ...]] = ()  # For a fit: PyMC's name for the family, and then for each argument.

    @abstractmethod
    def tail(self, x: Value, upper: bool = False) -> Value:
        """P(X <= x), or P(X > x)."""

    @abstractmethod
    def quantile(self, p: Value, upper: bool = False) -> Value:
        """The inverse of `tail`."""

    def from_score(self, z: Value) -> Value:
        """The value whose normal score is z."""
        p = np.maximum(special.ndtr(-np.abs(z)), 1e-300)
        return self.quantile_by_tail(p, z > 0)

    def quantile_by_tail(self, p: Value, upper: Value) -> Value:
        """`quantile`, with a choice of tail for each element."""
        shape = np.broadcast_shapes(np.shape(p), np.shape(upper), self.array_shape)
        found = np.empty(shape)
        for side in (False, True):
            if (chosen := np.broadcast_to(upper == side, shape)).any():
                found[chosen] = self.select(chosen).quantile(selected(p, chosen), side)
        return found

    @property
    def array_shape(self) -> tuple[int, ...]:
        """That to which its arguments broadcast."""
        return np.broadcast_shapes(*(_shape(getattr(self, field.name)) for field in fields(self)))

    def select(self, chosen: Flags) -> Self:
        """The distribution at the chosen elements, in one row."""
        return replace(self, **{field.name: selected(getattr(self, field.name), chosen) for field in fields(self)})

    def bounds(self) -> tuple[Value, Value]:
        """The ends of the support, which a family may take from its arguments."""
        return self.support.lower, self.support.upper

    def moments(self) -> tuple[Value, Value] | None:
        """Mean and variance, where plain arithmetic on the arguments gives them."""
        return None


def _shape(argument: Value) -> tuple[int, ...]:
    if isinstance(argument, tuple):
        return np.broadcast_shapes(*map(_shape, argument))
    return argument.array_shape if isinstance(argument, Distribution) else np.shape(argument)


def selected(argument: Value, chosen: Flags) -> Value:
    """The chosen elements of an array, a distribution or a tuple of them. One number stays as it is."""
    if isinstance(argument, tuple):
        return tuple(selected(part, chosen) for part in argument)
    if isinstance(argument, Distribution):
        return argument.select(chosen)
    return np.broadcast_to(argument, chosen.shape)[chosen] if np.ndim(argument) else argument


def step(x: Value, at: Value, upper: bool) -> Value:
    """The tail of a distribution that is all at one value."""
    return ((x < at) if upper else (x >= at)) * 1.0

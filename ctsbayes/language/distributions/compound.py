"""Distributions that are made of others, and the single value that may be a part of one."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ctsbayes.language.distributions.base import Distribution, step
from ctsbayes.numerics.arrays import Value


def smallest_where(holds: Callable[[Value], Value], low: Value, high: Value) -> Value:
    """The smallest double in [low, high] at which a rising condition holds, by bisection on bit patterns.

    It lands exactly on a jump, which ordinary bisection only approaches.
    """
    sign = np.int64(np.iinfo(np.int64).max)

    def flip(bits: Value) -> Value:
        return bits ^ ((bits >> 63) & sign)

    below, above = (flip(np.array(end, np.float64).view(np.int64)) for end in np.broadcast_arrays(low, high))
    for _ in range(64):
        middle = (below >> 1) + (above >> 1) + (below & above & 1)
        met = holds(np.asarray(flip(middle)).view(np.float64))
        below, above = np.where(met, below, np.minimum(middle + 1, above)), np.where(met, middle, above)
    return np.where(np.isnan(low + 0 * np.sign(high)), np.nan, np.asarray(flip(above)).view(np.float64) + 0.0)


@dataclass(frozen=True)
class PointMass(Distribution):
    value: Value
    discrete = True

    def tail(self, x: Value, upper: bool = False) -> Value:
        return step(x, self.value, upper)

    def quantile(self, p: Value, upper: bool = False) -> Value:
        return self.value + np.zeros_like(p)

    def bounds(self) -> tuple[Value, Value]:
        return self.value, self.value


@dataclass(frozen=True)
class Mixture(Distribution):
    weights: tuple[Value, ...]
    parts: tuple[Distribution, ...]

    def tail(self, x: Value, upper: bool = False) -> Value:
        return sum(weight * part.tail(x, upper) for weight, part in zip(self.weights, self.parts, strict=True))

    def quantile(self, p: Value, upper: bool = False) -> Value:
        ends = np.broadcast_arrays(*(part.quantile(p, upper) for part in self.parts), *self.weights)[: len(self.parts)]
        found = smallest_where(
            lambda x: (self.tail(x, True) <= p) if upper else (self.tail(x) >= p), np.min(ends, 0), np.max(ends, 0)
        )
        return found + 0 * sum(self.weights)


@dataclass(frozen=True)
class Truncated(Distribution):
    """A distribution given that lower <= X <= upper."""

    inner: Distribution
    lower: Value
    upper: Value

    def _outside(self, upper: bool) -> tuple[Value, Value]:
        """The inner tail probability just below the range, and at its top."""
        return self.inner.tail(np.nextafter(self.lower, -np.inf), upper), self.inner.tail(self.upper, upper)

    def mass(self) -> Value:
        (left, right), (far_left, far_right) = self._outside(False), self._outside(True)
        return np.where(left > 0.5, far_left - far_right, right - left)

    def tail(self, x: Value, upper: bool = False) -> Value:
        x = np.clip(x, np.nextafter(self.lower, -np.inf), self.upper)
        (left, right), (far_left, far_right) = self._outside(False), self._outside(True)
        below, above = self.inner.tail(x), self.inner.tail(x, True)
        if upper:
            return np.where(right > 0.5, above - far_right, right - below) / self.mass()
        return np.where(left > 0.5, far_left - above, below - left) / self.mass()

    def quantile(self, p: Value, upper: bool = False) -> Value:
        mass = self.mass()
        below = self._outside(False)[0] + mass * (1 - p if upper else p)
        above = self._outside(True)[1] + mass * (p if upper else 1 - p)
        value = np.where(below > 0.5, self.inner.quantile(above, True), self.inner.quantile(below))
        return np.clip(value, self.lower, self.upper)

"""Distributions that are made of others, and the single value that may be a part of one."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ctsbayes.language.distributions.base import Distribution, step
from ctsbayes.numerics.arrays import Floats, Value

_ROUNDS, _CLOSE = 24, 1e-13  # Of false position: the most steps, and the gap in normal scores at which it stops.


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


def _by_false_position(distribution: Distribution, p: Floats, upper: bool, low: Floats, high: Floats) -> Floats:
    """Quantiles in a few steps (Anderson and Björck's), or NaN where the tail jumps or is flat. Arrays are one row."""
    score = special.ndtri(p)

    def gap(part: Distribution, x: Floats, rows: Value) -> Value:
        rising = special.ndtri(np.clip(part.tail(x, upper), 1e-305, 1 - 1e-16)) - score[rows]
        return -rising if upper else rising

    found, rows, part = np.full(p.shape, np.nan), np.arange(p.size), distribution
    old, new, at_old, at_new = low, high, gap(part, low, rows), gap(part, high, rows)
    going = (at_old < 0) & (at_new > 0)
    for _ in range(_ROUNDS):
        if not going.any():
            break
        if going.mean() < 0.6:
            part = part.select(going)
            rows, old, new, at_old, at_new, going = (a[going] for a in (rows, old, new, at_old, at_new, going))
        x = new - (new - old) * at_new / (at_new - at_old)
        at_x = gap(part, x, rows)
        met = going & (np.abs(at_x) <= _CLOSE)
        found[rows[met]], going = x[met], going & ~met
        crossed, shrink = (at_x > 0) != (at_new > 0), 1 - at_x / at_new
        old, at_old = (
            np.where(crossed, new, old),
            np.where(crossed, at_new, at_old * np.where(shrink > 0.1, shrink, 0.5)),
        )
        new, at_new = x, at_x
    sloping = gap(distribution, found - 1e-8 * (high - low), slice(None)) < -2 * _CLOSE
    return np.where(sloping, found, np.nan)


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

    @np.errstate(all="ignore")
    def quantile(self, p: Value, upper: bool = False) -> Value:
        every = np.ones(np.broadcast_shapes(np.shape(p), self.array_shape), bool)
        flat, levels = self.select(every), np.broadcast_to(p, every.shape).ravel()
        ends = [part.quantile(levels, upper) for part in flat.parts]
        low, high = np.min(ends, 0), np.max(ends, 0)
        found = _by_false_position(flat, levels, upper, low, high)
        if (left := np.isnan(found)).any():
            rest, own = flat.select(left), levels[left]
            found[left] = smallest_where(
                lambda x: (rest.tail(x, True) <= own) if upper else (rest.tail(x) >= own), low[left], high[left]
            )
        return found.reshape(every.shape) + 0 * sum(self.weights)


@dataclass(frozen=True)
class Truncated(Distribution):
    """A distribution given that lower <= X <= upper."""

    inner: Distribution
    lower: Value
    upper: Value

    @cached_property
    def _below(self) -> tuple[Value, Value]:
        """The inner lower tail just below the range, and at its top."""
        return self.inner.tail(np.nextafter(self.lower, -np.inf)), self.inner.tail(self.upper)

    @cached_property
    def _above(self) -> tuple[Value, Value]:
        """Likewise, the upper tail."""
        return self.inner.tail(np.nextafter(self.lower, -np.inf), True), self.inner.tail(self.upper, True)

    def mass(self) -> Value:
        (left, right), (far_left, far_right) = self._below, self._above
        return np.where(left > 0.5, far_left - far_right, right - left)

    def tail(self, x: Value, upper: bool = False) -> Value:
        x = np.clip(x, np.nextafter(self.lower, -np.inf), self.upper)
        (left, right), (far_left, far_right) = self._below, self._above
        far = (right if upper else left) > 0.5
        below = 0.0 if np.all(far) else self.inner.tail(x)
        above = self.inner.tail(x, True) if np.any(far) else 0.0
        if upper:
            return np.where(far, above - far_right, right - below) / self.mass()
        return np.where(far, far_left - above, below - left) / self.mass()

    def quantile(self, p: Value, upper: bool = False) -> Value:
        return self.quantile_by_tail(p, upper)

    def quantile_by_tail(self, p: Value, upper: Value) -> Value:
        mass = self.mass()
        below = self._below[0] + mass * np.where(upper, 1 - p, p)
        above = self._above[1] + mass * np.where(upper, p, 1 - p)
        level = np.where(mass <= 0, 0.5, np.where(below > 0.5, above, below))  # A mixture's part may be cut away.
        return np.clip(self.inner.quantile_by_tail(level, below > 0.5), self.lower, self.upper)


def as_mixture(distribution: Distribution) -> Mixture | None:
    """A mixture itself, or a truncated mixture as a mixture of truncated parts, which needs no search to draw from."""
    if isinstance(distribution, Mixture):
        return distribution
    if not isinstance(distribution, Truncated) or (inner := as_mixture(distribution.inner)) is None:
        return None
    parts = tuple(Truncated(part, distribution.lower, distribution.upper) for part in inner.parts)
    kept = [np.where(w > 0, w * part.mass(), w) for w, part in zip(inner.weights, parts, strict=True)]
    return Mixture(tuple(weight / sum(kept) for weight in kept), parts)

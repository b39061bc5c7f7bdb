"""Exact derivatives of expressions, by carrying a slope beside each value. Nesting gives mixed second derivatives.

In a slope, zero times anything is zero, even infinity. That is the right limit at a dose of 0, where a curve such as
1 / (1 + (ED50 / dose)^hill) passes through infinity on its way to a flat 0.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from ctsbayes.language.expressions.fold import Arithmetic, Backend, fold
from ctsbayes.language.expressions.functions import ALL, FLAT
from ctsbayes.numerics.arrays import Value

_STEP = 2e-4  # Relative, for a function that is known only by its values.


@dataclass(frozen=True, eq=False)
class Dual(Arithmetic[Value]):
    """`value` and `slope` are arrays, or duals of a lower `order`."""

    order: int
    value: Value
    slope: Value
    __array_ufunc__ = None  # Makes NumPy leave arithmetic with a dual to the dual's operators.

    def _apply(self, function: str, *args: Value) -> Value:
        return apply(function, *args)


def plain(x: Value) -> Value:
    return plain(x.value) if isinstance(x, Dual) else x


def split(x: Value, order: int) -> tuple[Value, Value]:
    """The value and slope at one order. The slope is None where there is none."""
    return (x.value, x.slope) if isinstance(x, Dual) and x.order == order else (x, None)


def _order(args: Sequence[Value]) -> int:
    return max([arg.order if isinstance(arg, Dual) else 0 for arg in args], default=0)


def _sum(terms: Sequence[Value]) -> Value:
    return reduce(partial(apply, "+"), terms)


def _times(a: Value, b: Value) -> Value:
    """A product in which zero wins."""
    if not (order := _order([a, b])):
        product = a * b
        return np.where((a == 0) | (b == 0), 0.0, product) if np.count_nonzero(np.isnan(product)) else product
    (x, dx), (y, dy) = split(a, order), split(b, order)
    return Dual(order, _times(x, y), _sum([_times(u, du) for u, du in ((y, dx), (x, dy)) if du is not None]))


def apply(function: str, *args: Value) -> Value:
    """A function of the language, on arrays or duals."""
    record = ALL[function]
    if not (order := _order(args)) or record.derivatives == FLAT:
        return record.apply(*map(plain, args))
    if record.arity is None and len(args) > 2:
        return reduce(partial(apply, function), args)
    values, slopes = zip(*(split(arg, order) for arg in args), strict=True)
    result = apply(function, *values)
    names = dict(zip("abc", values, strict=False), f=result)
    pairs = zip(record.partials, slopes, strict=True)
    return Dual(order, result, _sum([_times(fold(tree, _SLOPES, names), s) for tree, s in pairs if s is not None]))


DUALS = Backend[Value](np.float64, apply)
_SLOPES = Backend[Value](float, lambda function, *args: _times(*args) if function == "*" else apply(function, *args))


def by_differences(function: Callable[..., Value], *args: Value) -> Value:
    """A function that is known only by its values, such as a solver, differentiated by central differences.

    The last three axes are one subject's own, so a step is the same along them.
    """
    if not (order := _order(args)):
        return function(*args)
    values, slopes = zip(*(split(arg, order) for arg in args), strict=True)
    speed: Value = 1e-100
    for value, slope in zip(values, slopes, strict=True):
        if slope is not None:
            size = np.abs(plain(value))
            relative = np.array(np.abs(plain(slope)) / np.where(size > 0, size, 1.0), ndmin=3)
            speed = np.maximum(speed, relative.max(axis=(-3, -2, -1), keepdims=True))
    step = _STEP / np.where(speed > 1e-100, speed, 1.0)
    above, below = (
        by_differences(
            function, *(v if s is None else v + sign * step * s for v, s in zip(values, slopes, strict=True))
        )
        for sign in (1.0, -1.0)
    )
    return Dual(order, by_differences(function, *values), (above - below) / (2 * step))

"""Exact derivatives of expressions, by carrying a slope beside each value. Nesting gives mixed second derivatives.

In a slope, zero times anything is zero, even infinity. That is the right limit at a dose of 0, where a curve such as
1 / (1 + (ED50 / dose)^hill) passes through infinity on its way to a flat 0.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from ctsbayes.language.expressions.functions import ALL
from ctsbayes.language.expressions.tree import Call, Name, Node, Number
from ctsbayes.numerics.arrays import Value

_STEP = 2e-4  # Relative, for a function that is known only by its values.


@dataclass(frozen=True, eq=False)
class Dual:
    """`value` and `slope` are arrays, or duals of a lower `order`."""

    order: int
    value: Any
    slope: Any
    __array_ufunc__ = None  # Makes NumPy leave arithmetic with a dual to the operators below.

    def __add__(self, other: Any) -> Any:
        return apply("+", self, other)

    def __sub__(self, other: Any) -> Any:
        return apply("-", self, other)

    def __rsub__(self, other: Any) -> Any:
        return apply("-", other, self)

    def __mul__(self, other: Any) -> Any:
        return apply("*", self, other)

    def __truediv__(self, other: Any) -> Any:
        return apply("/", self, other)

    def __rtruediv__(self, other: Any) -> Any:
        return apply("/", other, self)

    def __pow__(self, other: Any) -> Any:
        return apply("^", self, other)

    def __abs__(self) -> Any:
        return apply("abs", self)

    __radd__, __rmul__ = __add__, __mul__


def plain(x: Any) -> Value:
    return plain(x.value) if isinstance(x, Dual) else x


def split(x: Any, order: int) -> tuple[Any, Any]:
    """The value and slope at one order. The slope is None where there is none."""
    return (x.value, x.slope) if isinstance(x, Dual) and x.order == order else (x, None)


def _order(args: Sequence[Any]) -> int:
    return max((arg.order for arg in args if isinstance(arg, Dual)), default=0)


def _sum(terms: Sequence[Any]) -> Any:
    return reduce(lambda a, b: apply("+", a, b), terms)


def _times(a: Any, b: Any) -> Any:
    """A product in which zero wins."""
    if not (order := _order([a, b])):
        product = a * b
        return np.where((a == 0) | (b == 0), 0.0, product) if np.isnan(product).any() else product
    (x, dx), (y, dy) = split(a, order), split(b, order)
    return Dual(order, _times(x, y), _sum([_times(u, du) for u, du in ((y, dx), (x, dy)) if du is not None]))


def _inverse(x: Any) -> Any:
    return apply("/", 1.0, x)


# For each function, its derivative in argument k, from its result and arguments.
_PARTIALS: dict[str, Callable[..., Any]] = {
    "+": lambda k, f, a, b: 1.0,
    "-": lambda k, f, a, b: -1.0 if k else 1.0,
    "*": lambda k, f, a, b: a if k else b,
    "/": lambda k, f, a, b: _times(-1.0 * f, _inverse(b)) if k else _inverse(b),
    "^": lambda k, f, a, b: _times(f, apply("log", a)) if k else _times(b, apply("^", a, b - 1.0)),
    "neg": lambda k, f, a: -1.0,
    "exp": lambda k, f, a: f,
    "log": lambda k, f, a: _inverse(a),
    "log10": lambda k, f, a: _inverse(a * np.log(10)),
    "sqrt": lambda k, f, a: _inverse(2.0 * f),
    "abs": lambda k, f, a: np.sign(plain(a)),
    "logit": lambda k, f, a: _inverse(a * (1.0 - a)),
    "expit": lambda k, f, a: f * (1.0 - f),
    "Phi": lambda k, f, a: apply("exp", -0.5 * a * a) / np.sqrt(2 * np.pi),
    "where": lambda k, f, c, a, b: 1.0 * ((plain(c) != 0) == (k == 1)) * (k > 0),
}


def _chosen(k: int, f: Any, *args: Any) -> Value:
    """1 where argument k is the first to attain a minimum or maximum."""
    return 1.0 * reduce(np.logical_and, [plain(arg) != plain(f) for arg in args[:k]], plain(args[k]) == plain(f))


def apply(function: str, *args: Any) -> Any:
    """A function of the language, on arrays or duals."""
    partial = _chosen if function in ("min", "max") else _PARTIALS.get(function)
    if not (order := _order(args)) or partial is None:  # Comparisons are flat.
        return ALL[function].apply(*map(plain, args))
    values, slopes = zip(*(split(arg, order) for arg in args), strict=True)
    result = apply(function, *values)
    terms = [_times(partial(k, result, *values), slope) for k, slope in enumerate(slopes) if slope is not None]
    return Dual(order, result, _sum(terms))


def differentiate(tree: Node, values: Mapping[str, Any]) -> Any:
    if isinstance(tree, Name):
        return values[tree.name]
    if isinstance(tree, Number):
        return np.float64(tree.value)
    assert isinstance(tree, Call)
    return apply(tree.function, *(differentiate(arg, values) for arg in tree.args))


def by_differences(function: Callable[..., Value], *args: Any) -> Any:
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

"""A subject's variable as a function of independent normal scores, in a shape that shows its structure.

Sums are collected in `Linear`, and products of positive quantities in `Exp`. So a normal variable is a `Linear` of
scores, a lognormal one is an `Exp` of that, and both stay so under the operations that preserve them. Coefficients
are arrays over draws, and each has only the axes that it depends on.
"""

from collections.abc import Callable, Iterable, Set
from dataclasses import dataclass, field
from functools import cached_property, reduce

import numpy as np

from ctsbayes.language.distributions.spec import DistributionSpec
from ctsbayes.language.expressions.fold import Arithmetic, Backend
from ctsbayes.language.expressions.functions import ALL
from ctsbayes.language.expressions.tree import Node
from ctsbayes.numerics.arrays import Value


class Form(Arithmetic["Form"]):
    """Forms compare by identity."""

    @property
    def parts(self) -> Iterable["Form"]:
        return ()

    @cached_property
    def scores(self) -> frozenset["Form"]:
        return frozenset().union(*(part.scores for part in self.parts))

    def _apply(self, function: str, *args: "Form | float") -> "Form":
        return apply(function, *args)


@dataclass(frozen=True, eq=False)
class Score(Form):
    """An independent standard normal variable."""

    name: str

    @cached_property
    def scores(self) -> frozenset[Form]:
        return frozenset([self])


@dataclass(frozen=True, eq=False)
class Linear(Form):
    """offset + the sum of coefficient * term. With no terms it is the same for every subject."""

    offset: Value
    terms: dict[Form, Value] = field(default_factory=dict)

    @property
    def parts(self) -> Iterable[Form]:
        return self.terms


@dataclass(frozen=True, eq=False)
class Exp(Form):
    exponent: Linear

    @property
    def parts(self) -> Iterable[Form]:
        return (self.exponent,)


@dataclass(frozen=True, eq=False)
class Applied(Form):
    function: str
    args: tuple[Form, ...]

    @property
    def parts(self) -> Iterable[Form]:
        return self.args


@dataclass(frozen=True, eq=False)
class Drawn(Form):
    """A variable that is neither normal nor lognormal: its distribution's quantile at a normal score."""

    distribution: DistributionSpec
    args: dict[Node, Form]
    score: Form

    @property
    def parts(self) -> Iterable[Form]:
        return (*self.args.values(), self.score)


@dataclass(frozen=True, eq=False)
class Opaque(Form):
    """A function of other forms about which nothing more is known. `label` tells such functions apart."""

    label: str
    function: Callable[..., Value]
    args: tuple[Form, ...]
    smooth: bool

    @property
    def parts(self) -> Iterable[Form]:
        return self.args


def constant_value(form: Form) -> Value | None:
    return form.offset if isinstance(form, Linear) and not form.terms else None


def is_exactly(value: Value, number: float) -> bool:
    equal = value == number
    return bool(equal.all() if isinstance(equal, np.ndarray) else equal)


def as_linear(form: Form) -> Linear:
    return form if isinstance(form, Linear) else Linear(0.0, {form: 1.0})


def linear(offset: Value, terms: dict[Form, Value]) -> Form:
    """A sum, with terms that have cancelled left out."""
    return _sum(offset, {term: weight for term, weight in terms.items() if not is_exactly(weight, 0.0)})


def _sum(offset: Value, terms: dict[Form, Value]) -> Form:
    if len(terms) == 1 and is_exactly(offset, 0.0):
        ((term, weight),) = terms.items()
        if is_exactly(weight, 1.0):
            return term
    return Linear(offset, terms)


def exponential(exponent: Form) -> Form:
    inner = as_linear(exponent)
    return Exp(inner) if inner.terms else Linear(np.exp(inner.offset))


def logarithm(form: Form) -> Form | None:
    """log(form), where the form is plainly not negative."""
    if isinstance(form, Exp):
        return form.exponent
    value = constant_value(form)
    return Linear(np.log(value)) if value is not None and np.all(value >= 0) else None


def pooled(form: Form, private: Set[Form], name: str) -> Form:
    """The same variable, with one score for the sum of those that it merely adds up, of the `private` ones."""
    if isinstance(form, Exp):
        return exponential(pooled(form.exponent, private, name))
    terms = as_linear(form).terms
    plain = private - frozenset().union(*(term.scores for term in terms if not isinstance(term, Score)))
    if len(weights := [weight for term, weight in terms.items() if term in plain]) < 2:
        return form
    rest = {term: weight for term, weight in terms.items() if term not in plain}
    return Linear(as_linear(form).offset, rest | {Score(f"(pooled in {name})"): reduce(np.hypot, weights)})


def _add(a: Form, b: Form, sign: float) -> Form:
    left, right = as_linear(a), as_linear(b)
    terms = dict(left.terms)
    for term, weight in right.terms.items():
        terms[term] = terms.get(term, 0.0) + sign * weight
        if is_exactly(terms[term], 0.0):
            del terms[term]
    return _sum(left.offset + sign * right.offset, terms)


def _scale(form: Form, factor: Value) -> Form:
    if isinstance(form, Exp) and np.all(factor >= 0):
        if is_exactly(factor, 0.0) or is_exactly(factor, np.inf):
            return Linear(factor)
        return Exp(Linear(form.exponent.offset + np.log(factor), form.exponent.terms))
    inner = as_linear(form)
    if np.any(np.isinf(factor)):  # An infinite factor does not distribute over a sum.
        return Applied("*", (form, Linear(factor)))
    terms = {term: weight * factor for term, weight in inner.terms.items()}
    return (linear if np.any(factor == 0) else _sum)(inner.offset * factor, terms)


def _power(base: Form, exponent: Form) -> Form | None:
    fixed, log_base = constant_value(base), logarithm(base)
    if fixed is not None and isinstance(exponent, Exp) and (is_exactly(fixed, 0.0) or is_exactly(fixed, np.inf)):
        return base
    if log_base is None:
        return None
    if np.any(np.isinf(as_linear(log_base).offset)) and not isinstance(exponent, Exp):
        return None  # 0^0 is 1, but 0 * log(0) is not 0.
    return exponential(log_base * exponent)


def _simplified(function: str, a: Form, b: Form) -> Form | None:
    """A binary operation whose result keeps a recognised shape."""
    left, right = constant_value(a), constant_value(b)
    if function in ("+", "-"):
        return _add(a, b, 1.0 if function == "+" else -1.0)
    if function == "^":
        return _power(a, b)
    if function not in ("*", "/"):
        return None
    if right is not None:
        return _scale(a, right if function == "*" else np.divide(1.0, right))
    if function == "/" and isinstance(b, Exp):
        return a * exponential(0.0 - b.exponent)
    if function == "*" and left is not None:
        return _scale(b, left)
    if function == "*" and isinstance(a, Exp) and isinstance(b, Exp):
        return exponential(a.exponent + b.exponent)
    return None


def _where(condition: Form, a: Form, b: Form) -> Form:
    fixed = constant_value(condition)
    if fixed is not None and (np.all(np.abs(fixed) > 0) or is_exactly(fixed, 0.0)):
        return b if is_exactly(fixed, 0.0) else a
    threshold = isinstance(condition, Applied) and condition.function in ("<", "<=", ">", ">=")
    if threshold and all(value is not None and np.all(np.isfinite(value)) for value in map(constant_value, (a, b))):
        return b + (a - b) * condition
    return Applied("where", (condition, a, b))


def apply(function: str, *operands: Form | float) -> Form:
    """A function of the language, applied to forms."""
    args = tuple(arg if isinstance(arg, Form) else Linear(np.float64(arg)) for arg in operands)
    values = [constant_value(arg) for arg in args]
    first = args[0]
    if all(value is not None for value in values):
        return Linear(ALL[function].apply(*values))
    if len(args) == 2 and (simple := _simplified(function, first, args[1])) is not None:
        return simple
    if function == "neg":
        return _scale(first, -1.0)
    if function == "exp":
        return exponential(first)
    if isinstance(first, Exp) and function in ("log", "log10"):
        return first.exponent if function == "log" else first.exponent / np.log(10)
    if isinstance(first, Exp) and function in ("sqrt", "abs"):
        return first**0.5 if function == "sqrt" else first
    return _where(*args) if function == "where" else Applied(function, args)


FORMS = Backend[Form](lambda number: Linear(np.float64(number)), apply)

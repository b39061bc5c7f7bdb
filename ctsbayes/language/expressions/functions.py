"""The operators and functions of expressions, and their evaluation on arrays.

Arithmetic follows IEEE limits. True and false are 1 and 0, and a comparison with NaN is NaN, so that a NaN cannot
hide inside a condition.
"""

from collections.abc import Callable, Collection
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from scipy import special

from ctsbayes.errors import Location, StudyError, quoted, suggestion
from ctsbayes.language.expressions.hints import CONSTANT_HINTS, call_hint
from ctsbayes.language.expressions.tree import Call, Formula, Name, Node, Number, Text, Vector, names_in, walk
from ctsbayes.numerics.arrays import Value, Values


class Function(NamedTuple):
    apply: Callable[..., Value]
    arity: int | None  # None: two or more.
    smooth: bool = True


def has_nan(value: Value) -> bool:
    """Whether any element is NaN, in one pass and with no temporary array."""
    return bool(np.size(value)) and bool(np.isnan(np.min(value)))


def _unknown_where(result: Value, *inputs: Value) -> Value:
    for value in inputs:
        if has_nan(value):
            result = np.where(np.isnan(value), np.nan, result)
    return result


def _compare(test: np.ufunc, a: Value, b: Value) -> Value:
    return _unknown_where(test(a, b) * 1.0, a, b)


def _not(a: Value) -> Value:
    return _compare(np.equal, a, 0.0)


def _and(a: Value, b: Value) -> Value:
    return np.where((a == 0) | (b == 0), 0.0, _unknown_where(1.0, a, b))


def _where(condition: Value, a: Value, b: Value) -> Value:
    return _unknown_where(np.where(condition != 0, a, b), condition)


def _expit(x: Value) -> Value:
    return 1.0 / (1.0 + np.exp(-x))  # Several times faster than SciPy's, which is not vectorised.


OPERATORS = {
    "+": Function(np.add, 2),
    "-": Function(np.subtract, 2),
    "*": Function(np.multiply, 2),
    "/": Function(np.divide, 2),
    "^": Function(np.power, 2),
    "neg": Function(np.negative, 1),
    "<": Function(partial(_compare, np.less), 2, smooth=False),
    "<=": Function(partial(_compare, np.less_equal), 2, smooth=False),
    ">": Function(partial(_compare, np.greater), 2, smooth=False),
    ">=": Function(partial(_compare, np.greater_equal), 2, smooth=False),
    "==": Function(partial(_compare, np.equal), 2, smooth=False),
    "!=": Function(partial(_compare, np.not_equal), 2, smooth=False),
    "not": Function(_not, 1, smooth=False),
    "and": Function(_and, 2, smooth=False),
    "or": Function(lambda a, b: _not(_and(_not(a), _not(b))), 2, smooth=False),
}
FUNCTIONS = {
    "exp": Function(np.exp, 1),
    "log": Function(np.log, 1),
    "log10": Function(np.log10, 1),
    "sqrt": Function(np.sqrt, 1),
    "abs": Function(np.abs, 1, smooth=False),
    "min": Function(lambda *values: reduce(np.minimum, values), None, smooth=False),
    "max": Function(lambda *values: reduce(np.maximum, values), None, smooth=False),
    "logit": Function(special.logit, 1),
    "expit": Function(_expit, 1),
    "Phi": Function(special.ndtr, 1),
    "where": Function(_where, 3, smooth=False),
}
ALL = OPERATORS | FUNCTIONS


def check_calls(tree: Node, at: Location, distributions: Collection[str] = ()) -> None:
    """Refuse anything but plain arithmetic. `distributions` only sharpens the message."""
    for node in walk(tree):
        if isinstance(node, Text | Vector):
            what = f"the text {quoted(node.value)}" if isinstance(node, Text) else "a list"
            raise StudyError(f"{what} stands where a number is needed. Write a number or an expression.", at)
        if not isinstance(node, Call):
            continue
        name = node.function
        if name in distributions and name not in ALL:
            raise StudyError(
                f"the distribution {name}(...) cannot be part of an expression. Give it a line and a name of its "
                "own (with '~' in a model), and use that name.",
                at,
            )
        if name not in ALL:
            hint = call_hint(name, FUNCTIONS, "functions")
            raise StudyError(f"{quoted(name)} is not a function. {hint}", at)
        arity = ALL[name].arity
        if node.keywords or (len(node.args) < 2 if arity is None else len(node.args) != arity):
            count = "two or more arguments" if arity is None else f"{arity} argument{'s' * (arity > 1)}"
            raise StudyError(f"{name}(...) takes {count}, by position.", at)


def check_names(tree: Node, at: Location, known: Collection[str], kind: str = "names") -> None:
    for name in names_in(tree):
        if name not in known:
            hint = CONSTANT_HINTS.get(name) or suggestion(name, known, kind)
            raise StudyError(f"{quoted(name)} is not defined. {hint}", at)


def checked(formula: Formula, known: Collection[str], kind: str = "names") -> Formula:
    """The formula itself, if it is plain arithmetic on known names."""
    check_calls(formula.tree, formula.at)
    check_names(formula.tree, formula.at, known, kind)
    return formula


def _evaluate(node: Node, values: Values) -> Value:
    if isinstance(node, Name):
        return values[node.name]
    if isinstance(node, Number):
        return np.float64(node.value)
    assert isinstance(node, Call), "check_calls lets nothing else through"
    return ALL[node.function].apply(*[_evaluate(arg, values) for arg in node.args])


def evaluate(tree: Node, values: Values) -> Value:
    """The value of a checked tree, broadcast over the arrays in `values`."""
    with np.errstate(all="ignore"):
        return _evaluate(tree, values)

"""The operators and functions of expressions, one record each, and their evaluation on arrays.

Arithmetic follows IEEE limits. True and false are 1 and 0, and a comparison with NaN is NaN, so that a NaN cannot
hide inside a condition.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property, partial, reduce

import numpy as np
from scipy import special

from ctsbayes.errors import Location, StudyError, quoted, suggestion
from ctsbayes.language.expressions.fold import Backend, fold
from ctsbayes.language.expressions.hints import CONSTANT_HINTS, call_hint
from ctsbayes.language.expressions.parser import parse
from ctsbayes.language.expressions.tree import Call, Formula, Node, Text, Vector, names_in, walk
from ctsbayes.numerics.arrays import Value, Values

FLAT = ()  # The derivatives of a step function, which are zero wherever they exist.
UNDER_HALF = 0.49999999999999994  # Adding 0.5 itself would carry this number up to 1.


@dataclass(frozen=True)
class Function:
    """`source` and `derivatives` call the arguments a, b and c. A function of any number takes them pair by pair."""

    apply: Callable[..., Value]
    arity: int | None  # None: two or more.
    source: str  # For one value in compiled code, which can call what `numerics.codegen` imports.
    derivatives: tuple[str, ...]  # In each argument, as expressions that may use the result f. A 0 wins any product.
    smooth: bool = True

    @cached_property
    def partials(self) -> tuple[Node, ...]:
        return tuple(parse(text, Location("a derivative")).tree for text in self.derivatives)

    def code(self, *args: str) -> str:
        if self.arity is None and len(args) > 2:
            return reduce(self.code, args)
        return self.source.format_map(dict(zip("abc", args, strict=False)))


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


def _round(x: Value) -> Value:
    """To the nearest whole number, and halves away from zero."""
    return np.trunc(x + np.copysign(UNDER_HALF, x))


def _comparison(sign: str, test: np.ufunc) -> Function:
    source = _UNLESS_NAN % f"1.0 if {{a}} {sign} {{b}} else 0.0"
    return Function(partial(_compare, test), 2, source, FLAT, smooth=False)


_UNLESS_NAN = "(np.nan if {a} != {a} or {b} != {b} else %s)"
_AND = "(0.0 if {a} == 0.0 or {b} == 0.0 else %s)" % (_UNLESS_NAN % "1.0")
_OR = "(1.0 if abs({a}) > 0.0 or abs({b}) > 0.0 else %s)" % (_UNLESS_NAN % "0.0")
_WHERE = "(np.nan if {a} != {a} else {b} if {a} != 0.0 else {c})"
OPERATORS = {
    "+": Function(np.add, 2, "({a} + {b})", ("1", "1")),
    "-": Function(np.subtract, 2, "({a} - {b})", ("1", "-1")),
    "*": Function(np.multiply, 2, "({a} * {b})", ("b", "a")),
    "/": Function(np.divide, 2, "({a} / {b})", ("1 / b", "-f * (1 / b)")),
    "^": Function(np.power, 2, "np.power({a}, {b})", ("b * a^(b - 1)", "f * log(a)")),
    "neg": Function(np.negative, 1, "(-{a})", ("-1",)),
    "<": _comparison("<", np.less),
    "<=": _comparison("<=", np.less_equal),
    ">": _comparison(">", np.greater),
    ">=": _comparison(">=", np.greater_equal),
    "==": _comparison("==", np.equal),
    "!=": _comparison("!=", np.not_equal),
    "not": Function(_not, 1, "(np.nan if {a} != {a} else 1.0 if {a} == 0.0 else 0.0)", FLAT, smooth=False),
    "and": Function(_and, 2, _AND, FLAT, smooth=False),
    "or": Function(lambda a, b: _not(_and(_not(a), _not(b))), 2, _OR, FLAT, smooth=False),
}
FUNCTIONS = {
    "exp": Function(np.exp, 1, "(np.inf if {a} > 700.0 else 0.0 if {a} < -700.0 else fast_exp({a}))", ("f",)),
    "log": Function(np.log, 1, "np.log({a})", ("1 / a",)),
    "log10": Function(np.log10, 1, "np.log10({a})", ("1 / (a * log(10))",)),
    "sqrt": Function(np.sqrt, 1, "np.sqrt({a})", ("1 / (2 * f)",)),
    "abs": Function(np.abs, 1, "np.abs({a})", ("(a > 0) - (a < 0)",), smooth=False),
    "min": Function(lambda *x: reduce(np.minimum, x), None, "np.minimum({a}, {b})", ("a <= b", "a > b"), smooth=False),
    "max": Function(lambda *x: reduce(np.maximum, x), None, "np.maximum({a}, {b})", ("a >= b", "a < b"), smooth=False),
    "sin": Function(np.sin, 1, "np.sin({a})", ("cos(a)",)),
    "cos": Function(np.cos, 1, "np.cos({a})", ("-sin(a)",)),
    "tan": Function(np.tan, 1, "np.tan({a})", ("1 + f * f",)),
    "asin": Function(np.arcsin, 1, "np.arcsin({a})", ("1 / sqrt(1 - a * a)",)),
    "acos": Function(np.arccos, 1, "np.arccos({a})", ("-1 / sqrt(1 - a * a)",)),
    "atan": Function(np.arctan, 1, "np.arctan({a})", ("1 / (1 + a * a)",)),
    "floor": Function(np.floor, 1, "np.floor({a})", FLAT, smooth=False),
    "ceil": Function(np.ceil, 1, "np.ceil({a})", FLAT, smooth=False),
    "round": Function(_round, 1, f"np.trunc({{a}} + np.copysign({UNDER_HALF}, {{a}}))", FLAT, smooth=False),
    "logit": Function(special.logit, 1, "np.log({a} / (1.0 - {a}))", ("1 / (a * (1 - a))",)),
    "expit": Function(_expit, 1, "(1.0 / (1.0 + fast_exp(-{a})))", ("f * (1 - f)",)),
    "Phi": Function(special.ndtr, 1, "normal_cdf({a})", ("exp(-0.5 * a * a) / sqrt(2 * pi)",)),
    "where": Function(_where, 3, _WHERE, ("0", "a != 0", "a == 0"), smooth=False),
}
ALL = OPERATORS | FUNCTIONS
ARRAYS = Backend[Value](np.float64, lambda function, *args: ALL[function].apply(*args))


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
            count = "1 argument" if arity == 1 else f"{arity or 'two or more'} arguments"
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


@np.errstate(all="ignore")
def evaluate(tree: Node, values: Values) -> Value:
    """The value of a checked tree, broadcast over the arrays in `values`."""
    return fold(tree, ARRAYS, values)

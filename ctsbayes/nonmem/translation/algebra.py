"""Building trees without noise such as `1 * x`, and the Fortran functions in the terms of the model language."""

import math
from collections.abc import Callable, Mapping

from ctsbayes.language.expressions.functions import ALL, evaluate
from ctsbayes.language.expressions.tree import Call, Name, Node, Number, call, walk

ZERO, ONE = Number(0.0), Number(1.0)
_OPPOSITE = {"<": ">=", ">=": "<", ">": "<=", "<=": ">", "==": "!=", "!=": "=="}
COMPARISONS = frozenset(_OPPOSITE)
_LOGICAL = COMPARISONS | {"and", "or", "not"}
_SMALL, _LARGEST_EXPONENT = 2.8e-103, 100.0  # The bounds of NONMEM's protected functions.


def _whole_part(x: Node) -> Node:
    return call("where", call("<", x, 0), call("ceil", x), call("floor", x))


def _not_zero(x: Node) -> Node:
    return call("where", call("<", call("abs", x), _SMALL), _SMALL, x)


_PLAIN = ("exp", "log", "log10", "sqrt", "abs", "min", "max", "sin", "cos", "tan", "asin", "acos", "atan")
RENAMED = {before + name.upper(): name for name in _PLAIN for before in ("", "D")}
RENAMED |= {"PHI": "Phi", "DMIN1": "min", "DMAX1": "max", "ALOG": "log", "ALOG10": "log10"}
REWRITTEN: dict[tuple[str, int], Callable[..., Node]] = {
    ("INT", 1): _whole_part,
    ("DINT", 1): _whole_part,
    ("MOD", 2): lambda a, b: call("-", a, call("*", b, _whole_part(call("/", a, b)))),
    ("PEXP", 1): lambda x: call("exp", call("min", x, _LARGEST_EXPONENT)),
    ("PLOG", 1): lambda x: call("log", call("max", x, _SMALL)),
    ("PLOG10", 1): lambda x: call("log10", call("max", x, _SMALL)),
    ("PSQRT", 1): lambda x: call("sqrt", call("max", x, 0)),
    ("PDZ", 1): lambda x: call("/", 1, _not_zero(x)),
    ("PZR", 1): _not_zero,
    ("PNP", 1): lambda x: call("max", x, _SMALL),
    ("PHE", 1): lambda x: call("min", x, _LARGEST_EXPONENT),
    ("PNG", 1): lambda x: call("max", x, 0),
}

PROTECTED = {"log": "PLOG", "log10": "PLOG10", "sqrt": "PSQRT"}  # What $ABBREVIATED PROTECT puts in their place.


def size(tree: Node) -> int:
    return sum(1 for _ in walk(tree))


def _assuming(tree: Node, condition: Node, holds: bool) -> Node:
    """A branch, without the tests whose answer is known there."""
    if not (isinstance(tree, Call) and tree.function == "where" and isinstance(condition, Call)):
        return tree
    test, yes, no = tree.args
    if test == condition:
        return _assuming(yes if holds else no, condition, holds)
    if test == Call(_OPPOSITE.get(condition.function, ""), condition.args):
        return _assuming(no if holds else yes, condition, holds)
    return tree


def _where(condition: Node, yes: Node, no: Node) -> Node:
    if isinstance(condition, Number):
        return yes if condition.value else no
    yes, no = _assuming(yes, condition, True), _assuming(no, condition, False)
    if yes == no:
        return yes
    if isinstance(condition, Call) and condition.function in _LOGICAL:
        if (yes, no) == (ONE, ZERO):
            return condition
        if condition.function in ("<", "<=", ">", ">=") and condition.args in ((yes, no), (no, yes)):
            takes_smaller = condition.function.startswith("<") == (condition.args[0] == yes)
            return call("min" if takes_smaller else "max", no, yes)
    return call("where", condition, yes, no)


def build(function: str, *args: Node) -> Node:
    """A call, or something simpler with the same value. Arithmetic on numbers stays as it was written."""
    if function in _LOGICAL and all(isinstance(arg, Number) for arg in args):
        return Number(float(evaluate(Call(function, args), {})))
    match function, args:
        case "where", (condition, yes, no):
            return _where(condition, yes, no)
        case ("and" | "or", (Number(value), other) | (other, Number(value))):
            return other if bool(value) == (function == "and") else Number(float(bool(value)))
        case ("*", (Number(0.0), _) | (_, Number(0.0))) | ("/", (Number(0.0), _)):
            return ZERO
        case ("*", (Number(1.0), other)) | ("+", (Number(0.0), other)):
            return other
        case ("*" | "/" | "^", (other, Number(1.0))) | ("+" | "-", (other, Number(0.0))):
            return other
        case "^", (_, Number(0.0)):
            return ONE
        case "-", (Number(0.0), other):
            return build("neg", other)
        case "neg", (Number(value),):
            return Number(0.0 - value)
    return Call(function, args)


def rewrite(tree: Node, replacements: Mapping[Node, Node]) -> Node:
    """The tree with some parts replaced, and whatever that settles worked out."""
    if tree in replacements:
        return replacements[tree]
    if not isinstance(tree, Call):
        return tree
    args = tuple(rewrite(arg, replacements) for arg in tree.args)
    if args == tree.args:
        return tree
    if tree.function in ALL and all(isinstance(arg, Number) for arg in args):
        value = float(evaluate(Call(tree.function, args), {}))
        if math.isfinite(value) and float(f"{value:.8g}") == value:
            return Number(value)
    return build(tree.function, *args)


def with_values(values: Mapping[str, float]) -> dict[Node, Node]:
    return {Name(name): Number(value) for name, value in values.items()}

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import refusal

from ctsbayes.errors import Location
from ctsbayes.language.expressions.functions import checked, evaluate
from ctsbayes.language.expressions.parser import parse


def value(text, **names):
    return float(evaluate(checked(parse(text, Location("test")), names).tree, names))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-2^2", -4), ("2^3^2", 512), ("2**-1", 0.5), ("2^-1*4", 2), ("8/4/2", 1), ("1 - 2 - 3", -4), ("-(-2)^2", -4),
        ("1 < 2 <= 2", 1), ("3 > 2 > 2", 0), ("not 1 > 2 and 0 or 1", 1), ("not 0 and 0", 0), ("1e-3", 0.001),
        ("1 / (1 + (5 / 0)^2)", 0), ("where(1, 2, log(-1))", 2), ("max(1, 5, 3)", 5), ("Phi(0) # note", 0.5),
        ("logit(expit(0.3))", 0.3), ("pi", math.pi), ("30%", 0.3), ("2 × −3", -6), ("0 and log(-1)", 0),
    ],
)  # fmt: skip
def test_arithmetic(text, expected):
    assert value(text) == pytest.approx(expected)


def test_any_word_can_be_a_name():
    assert value("lambda + beta * exp + σ", **{"lambda": 1.0, "beta": 2.0, "exp": 3.0, "σ": 4.0}) == 11


@pytest.mark.parametrize("text", ["log(-1) > 0", "where(log(-1) > 0, 1, 2)", "not sqrt(-1)", "max(0, 0 / 0)"])
def test_a_condition_cannot_hide_a_nan(text):
    assert math.isnan(value(text))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("__import__('os').getpid()", "cannot be used"), ("open('x')", "not a function"), ("ln(2)", "'log'"),
        ("1 +", "ends too soon"), ("2 x", "operator"), ("0,5", "point"), ("(" * 500 + "1", "deep"),
        ("+".join("1" * 500), "deep"), ("exp(1, 2)", "1 argument"), ("[1]", "a list"),
    ],
)  # fmt: skip
def test_refusals(text, words):
    assert words in refusal(lambda: value(text))


def _combine(parts):
    def join(a, sign, b):
        with np.errstate(all="ignore"):
            return f"({a[0]} {sign} {b[0]})", {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}[sign](
                a[1], b[1]
            )

    return st.builds(join, parts, st.sampled_from("+-*/"), parts)


@given(st.recursive(st.floats(-1e3, 1e3).map(lambda x: (f"({x!r})", x)), _combine, max_leaves=12))
def test_agrees_with_ieee_arithmetic(case):
    assert value(case[0]) == pytest.approx(case[1], nan_ok=True)

import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ctsbayes.errors import Location, StudyError
from ctsbayes.language.expressions.functions import OPERATORS
from ctsbayes.language.expressions.parser import parse
from ctsbayes.language.expressions.tree import Call, Name, Number, Text, Vector, call
from ctsbayes.language.model.statements import read_model
from ctsbayes.language.printer import draw_text, equation_text, number_text, rate_text, text_of

AT = Location("test")
NAMES = st.sampled_from(["a", "CL", "floor", "e1", "per", "ω"])
NUMBERS = st.floats(allow_nan=False).map(Number)
SIGNS = st.sampled_from([sign for sign, function in OPERATORS.items() if function.arity == 2])


def arithmetic(inner):
    return st.one_of(
        st.builds(call, SIGNS, inner, inner),
        st.builds(call, st.just("neg"), inner.filter(lambda node: not isinstance(node, Number))),
        st.builds(call, st.just("max"), inner, inner),
    )


def anything(inner):
    several = st.lists(inner, max_size=3).map(tuple)
    keywords = st.dictionaries(NAMES, inner, max_size=2).map(lambda found: tuple(found.items()))
    calls = st.builds(Call, NAMES, several, keywords)
    return arithmetic(inner) | st.builds(call, st.just("not"), inner) | several.map(Vector) | calls


ARITHMETIC = st.recursive(NUMBERS | NAMES.map(Name), arithmetic, max_leaves=25)
TREES = st.recursive(NUMBERS | NAMES.map(Name) | st.text("a,#( '", max_size=4).map(Text), anything, max_leaves=25)
QUICK = settings(max_examples=200, derandomize=True, deadline=None)


@QUICK
@given(TREES)
def test_printed_text_reads_as_the_same_tree(tree):
    assert parse(text_of(tree), AT).tree == tree


@QUICK
@given(ARITHMETIC)
def test_no_bracket_can_be_left_out(tree):
    text, opened = text_of(tree), []
    for found in re.finditer(r"[()]", text):
        if found[0] == "(":
            opened.append(found.start())
        elif not text[: (start := opened.pop())].endswith("max"):
            try:
                without = parse(text[:start] + text[start + 1 : found.start()] + text[found.end() :], AT).tree
            except StudyError:
                continue
            assert without != tree


@QUICK
@given(st.lists(ARITHMETIC, min_size=2, max_size=6), st.text(max_size=10))
def test_a_long_statement_continues_over_lines(trees, comment):
    tree = call("min", *trees)
    assert read_model([(equation_text("y", tree, comment), AT)]).variables["y"].tree == tree


@pytest.mark.parametrize(
    ("value", "text"),
    [(2.0, "2"), (0.1, "0.1"), (1e-5, "1e-5"), (-2.5e22, "-2.5e22"), (0.1 + 0.2, "0.30000000000000004")],
)
def test_numbers_have_the_fewest_exact_digits(value, text):
    assert number_text(value) == text


def test_statements_read_as_they_are_typed():
    assert rate_text("A", parse("(-(k))*A", AT).tree, "elimination") == "d/dt(A) = -k * A  # elimination"
    assert equation_text(call("A", 0), Name("base")) == "A(0) = base"
    assert draw_text(["e"], call("normal", 0, 1), per="time") == "e ~ normal(0, 1) per time"

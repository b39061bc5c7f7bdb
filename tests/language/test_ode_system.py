import numpy as np
import pytest

from ctsbayes.errors import Location
from ctsbayes.language.expressions.functions import evaluate
from ctsbayes.language.expressions.parser import parse
from ctsbayes.language.model.ode_system import System, linear_coefficients
from ctsbayes.language.model.statements import Assignment
from ctsbayes.language.model.time_statements import State

AT = Location("test")


def system(rate, output="conc"):
    rate, other, conc, output = (parse(text, AT).tree for text in (rate, "k * A", "A / V", output))
    return System((State("A", rate, AT), State("B", other, AT)), (Assignment("conc", conc, AT),), output)


@pytest.mark.parametrize(
    "rate",
    ["0", "k", "-k * conc + B * exp(V)", "(3 - A) / V - 2 * (B + k)", "where(k > V, conc, 1 - B)", "-(A + A) * k^2"],
)
def test_linear_coefficients_give_back_the_equations(rate):
    equations, inputs = system(rate), {"k": np.array([0.3, 5.0]), "V": 2.0}
    values = inputs | {"A": 1.7, "B": -0.4, "conc": 1.7 / 2}
    trees = [*(state.rate for state in equations.states), equations.output]
    assert equations.linear and equations.linear_output
    for tree, row in zip(trees, linear_coefficients(equations), strict=True):
        total = sum(evaluate(coefficient, inputs) * [1.7, -0.4, 1][place] for place, coefficient in row.items())
        np.testing.assert_allclose(total, evaluate(tree, values))


@pytest.mark.parametrize(
    "text",
    ["A * B", "0 * A * A", "k / A", "conc / (1 + conc)", "exp(A)", "t", "A * (t > 1)", "where(A, 1, 0)", "max(A, 0)"],
)
def test_a_rate_or_an_output_that_is_not_linear(text):
    assert [row is None for row in linear_coefficients(system(text))] == [True, False, False]
    assert not system(text).linear and system(text).linear_output
    assert system("-A", text).linear and not system("-A", text).linear_output

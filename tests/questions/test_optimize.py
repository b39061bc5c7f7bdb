import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from support import refusal, two_arms

import ctsbayes
from ctsbayes.errors import Location
from ctsbayes.language.expressions.duals import DUALS, Dual
from ctsbayes.language.expressions.fold import fold
from ctsbayes.language.expressions.functions import evaluate
from ctsbayes.language.expressions.parser import parse
from ctsbayes.questions.optimal_design.search import whole_subjects

EMAX = "y ~ normal(E0 + Emax / (1 + ED50 / dose), 1.5)"


def best(model, parameters, doses, settings=None, n=40, **keys):
    arms = {f"arm{k}": {"n": n, "dose": dose} for k, dose in enumerate(doses)}
    asked = {"criterion": "D", "endpoint": "y", "estimate": list(parameters), **keys}
    study = ctsbayes.Study(settings=settings, parameters=parameters, model=model, design={"arms": arms}, optimize=asked)
    return study.run().tables


@pytest.mark.parametrize(
    "text",
    [
        "x^y / (1 + x^y)",
        "log(x) * sqrt(y) - log10(x * y)",
        "expit(x * y) + logit(x / 9)",
        "Phi(x - y) * exp(-x)",
        "abs(x - 9) * max(x * y, 0.1) + where(x > 0, y / x, 0)",
    ],
)
@given(x=st.floats(0.5, 4), y=st.floats(0.5, 4))
def test_first_and_mixed_derivatives_match_differences(text, x, y):
    tree, h = parse(text, Location("test")).tree, 1e-4
    found = fold(tree, DUALS, {"x": Dual(1, x, 1.0), "y": Dual(2, y, 1.0)})
    (a, b), (c, d) = ([evaluate(tree, {"x": x + i, "y": y + j}) for j in (h, -h)] for i in (h, -h))
    assert found.value.slope == pytest.approx((a + b - c - d) / (4 * h), rel=1e-5, abs=1e-6)
    assert found.slope.slope == pytest.approx((a - b - c + d) / (4 * h * h), rel=1e-4, abs=1e-5)


def test_the_d_optimal_emax_design_and_the_efficiency_of_another():
    tables = best(
        EMAX,
        {"E0": 1, "Emax": 2, "ED50": 25},
        [0, "a", "b"],
        {"a": 90, "b": 50},
        vary={"a": [0.1, 100], "b": [0.1, 100]},
        allocation=True,
    )
    assert tables["optimal_design"]["value"].tolist() == pytest.approx([25 * 100 / 150, 100], rel=1e-3)
    assert tables["allocation"]["n"].tolist() == [40, 40, 40]

    def gradient(doses):
        return np.array([[1, d / (25 + d), -2 * d / (25 + d) ** 2] for d in doses])

    own, optimum = gradient([0, 50, 90]), gradient([0, 50 / 3, 100])
    assert tables["efficiency"]["efficiency"][0] == pytest.approx(
        abs(np.linalg.det(own) / np.linalg.det(optimum)) ** (2 / 3), rel=1e-4
    )
    assert tables["precision"]["se"].to_numpy() == pytest.approx(
        1.5 * np.sqrt(np.diag(np.linalg.inv(40 * optimum.T @ optimum))), rel=1e-3
    )


def test_the_classical_logistic_and_poisson_designs():
    vary = {"a": [-5, 5], "b": [-5, 5]}
    logistic = best("y ~ bernoulli(expit(p + q * dose))", {"p": 0, "q": 1}, "ab", {"a": 0, "b": 1}, vary=vary)
    assert logistic["optimal_design"]["value"].tolist() == pytest.approx([-1.5434, 1.5434], abs=1e-3)
    poisson = best("y ~ poisson(exp(p + q * dose))", {"p": 0, "q": 1}, "ab", {"a": 0, "b": 1}, vary=vary)
    assert poisson["optimal_design"]["value"].tolist() == pytest.approx([3, 5], abs=1e-3)


def test_ed_maximises_the_mean_log_determinant_over_the_prior():
    ed50 = np.exp(np.log(25) + stats.norm.ppf((np.arange(4000) + 0.5) / 4000))
    exact = optimize.minimize_scalar(lambda d: -np.mean(np.log(d * (100 - d) / (ed50 + d) ** 2)), bounds=(1, 99)).x
    tables = best(
        EMAX,
        {"E0": 1, "Emax": 2, "ED50": "lognormal(log(25), 1)"},
        [0, "a", 100],
        {"a": 50},
        vary={"a": [0.1, 99]},
        criterion="ED",
    )
    assert tables["optimal_design"]["value"][0] == pytest.approx(exact, rel=0.01)


def test_a_variance_parameter_and_an_expression_of_it():
    tables = best("y ~ lognormal(m, s)", {"m": 1, "v": 0.25, "s": "sqrt(v)"}, [0], estimate=["m", "v"])
    assert tables["precision"]["se"].tolist() == pytest.approx([0.5 / np.sqrt(40), 0.25 * np.sqrt(2 / 40)])


def test_assurance_finds_neymans_allocation():
    study = two_arms(
        "y ~ normal(0.8 * treated, 1 + 2 * treated)",
        parameters={},
        sections={"optimize": {"criterion": "assurance", "allocation": True}},
    )
    assert study.run().tables["allocation"]["n"].tolist() == pytest.approx([150, 50], abs=2)


def test_a_singular_design_names_what_it_cannot_estimate():
    message = refusal(lambda: best(EMAX, {"E0": 1, "Emax": 2, "ED50": 25}, [0, 50]))
    assert "'Emax' and 'ED50'" in message
    assert "E0" not in message


@given(st.lists(st.floats(0.01, 1), min_size=1, max_size=6), st.integers(6, 500))
def test_rounding_keeps_the_total(weights, total):
    shares = np.array(weights) / sum(weights)
    sizes = whole_subjects(shares, total)
    assert sizes.sum() == total
    assert np.abs(sizes - shares * total).max() <= len(weights)

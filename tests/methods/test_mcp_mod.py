"""MCP-Mod against SciPy, and its power formula against simulation."""

import numpy as np
import pytest
from scipy import optimize, stats
from support import analyse_arrays, refusal, row

import ctsbayes
from ctsbayes.methods.dose_response.mcp_shapes import curve
from ctsbayes.methods.max_t import max_t_tail

DOSES = np.array([0, 0.05, 0.2, 0.6, 1])
CANDIDATES = ["linear", "emax(0.2)", "sigmoid_emax(0.4, 3)", "exponential(0.279)", "quadratic(-0.854)"]
TREND = {"method": "mcp_mod", "endpoint": "y", "predictor": "dose", "candidates": CANDIDATES}


def study(model, method, design=None, **analysis):
    arms = {f"arm{i}": {"n": 12 + 3 * i, "dose": float(dose)} for i, dose in enumerate([*DOSES, 0])}
    return ctsbayes.Study(
        model=model,
        design={"arms": arms, **(design or {})},
        analyses={"trend": TREND | analysis},
        compute={"method": method} | ({"replicates": 20_000} if method == "simulation" else {}),
    )


@pytest.mark.parametrize("two_sided", [False, True])
def test_tail_matches_scipy(two_sided):
    correlation = np.full((4, 4), 0.5) + 0.5 * np.eye(4)
    law = stats.multivariate_t(shape=correlation, df=12)
    for t in (0.5, 1.5, 2.7):
        lower = np.full(4, -t if two_sided else -np.inf)
        expected = 1 - law.cdf(np.full(4, t), lower_limit=lower, maxpts=200_000, random_state=0)
        assert max_t_tail(t, correlation, 12, two_sided) == pytest.approx(expected, abs=1.5e-4)
    stacked = max_t_tail([t, t], np.array([correlation] * 2), np.array([12, 12]), two_sided)
    assert stacked == pytest.approx(expected, abs=1e-3)


def test_singular_correlations_reduce_to_one_test():
    t = np.array([-1, 0, 0.3, 2, 6])
    assert max_t_tail(t, np.ones((3, 3)), 9, False) == pytest.approx(stats.t.sf(t, 9), rel=1e-6)
    opposite = np.array([[1.0, -1], [-1, 1]])
    assert max_t_tail(t[1:], opposite, 9, False) == pytest.approx(2 * stats.t.sf(t[1:], 9), rel=1e-6)


@pytest.mark.parametrize(
    ("name", "function", "truth"),
    [
        ("linear", lambda x, a, b: a + b * x, (1, 0.7)),
        ("emax", lambda x, a, b, c: a + b * x / (c + x), (1, 1.2, 0.4)),
        ("exponential", lambda x, a, b, c: a + b * np.expm1(x / c), (1, 0.1, 0.7)),
        ("quadratic", lambda x, a, b, c: a + b * x + c * x * x, (1, 2, -0.85)),
    ],
)
def test_fit_matches_least_squares(name, function, truth):
    x = np.repeat(2 * DOSES, [8, 5, 9, 7, 11])
    y = function(x, *truth) + np.random.default_rng(1).normal(0, 0.03, x.size)
    candidates = ["linear", "emax(0.4)", "exponential(0.7)", "quadratic(-0.425)"]
    found = analyse_arrays(TREND | {"candidates": candidates, "target_effect": 0.5}, dose=x, y=y)
    best, covariance = optimize.curve_fit(function, x, y, truth)
    assert found[f"chose_{name}"][0]
    assert curve(found, x)[0] == pytest.approx(function(x, *best), abs=1e-4)

    def summaries(p):
        dose = optimize.brentq(lambda d: function(d, *p) - p[0] - 0.5, 0, 1.4)
        return np.array([function(2, *p) - p[0], np.log(dose)])

    gradient = optimize.approx_fprime(best, summaries, 1e-6)
    se, log_se = np.sqrt(np.diag(gradient @ covariance @ gradient.T))
    assert [found["estimate"][0], np.log(found["target_dose"][0])] == pytest.approx(summaries(best), abs=1e-4)
    assert found["se"][0] == pytest.approx(se, rel=1e-3)
    width = np.log(found["target_dose_upper"] / found["target_dose"])[0]
    assert width == pytest.approx(log_se * stats.t.isf(0.025, x.size - len(best)), rel=1e-3)


def test_two_doses_give_the_t_test():
    y = np.random.default_rng(2).normal(size=15)
    found = analyse_arrays(TREND, dose=np.repeat([0, 1], [6, 9]), y=y)
    assert found["p"][0] == pytest.approx(stats.ttest_ind(y[:6], y[6:]).pvalue, rel=1e-5)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("y ~ normal(0.6 * dose / (0.2 + dose), 1)", {"sides": 1}),
        ("y ~ normal(-0.7 * dose, 0.5 + dose)", {"direction": "lower"}),
        ("y ~ normal(-0.4 * dose, 1)", {"direction": "either"}),
    ],
)
def test_formula_matches_simulation(model, options):
    formula, simulated = (row(study(model, m, **options))["assurance"] for m in ("approximation", "simulation"))
    assert simulated == pytest.approx(formula, abs=4 * np.sqrt(formula * (1 - formula) / 20_000))


def test_type_one_error():
    null = "y ~ normal(3, 1)"
    assert row(study(null, "approximation", sides=1))["assurance"] == pytest.approx(0.05, abs=3e-4)
    simulated = row(study(null, "simulation", {"dropout": 0.4}, sides=1))["assurance"]
    assert simulated == pytest.approx(0.05, abs=4 * np.sqrt(0.05 * 0.95 / 20_000))


@pytest.mark.parametrize("method", ["approximation", "simulation"])
def test_an_exposure_is_refused(method):
    model = "CL ~ lognormal(median=1, cv=0.3)\nAUC = dose / CL\ny ~ normal(AUC, 1)"
    assert "dose_response" in refusal(lambda: study(model, method, predictor="AUC").run())


@pytest.mark.parametrize("candidate", ["emax", "emax(0)", "emx(1)", "linear(2)", "flat", "3", "emax(dose)"])
def test_bad_candidates_are_refused(candidate):
    refusal(lambda: study("y ~ normal(dose, 1)", "auto", candidates=[candidate]).run())

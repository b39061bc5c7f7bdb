"""Dose-response fits, against SciPy's global search and textbook formulas."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats
from support import analyse_arrays, refusal

from ctsbayes.methods.dose_response.shapes import MODELS, curve

DOSES = np.repeat([0.0, 5, 20, 50, 100], 30)
ALL = list(MODELS)


def fit(x, y, models, **keys):
    analysis = {"method": "dose_response", "endpoint": "y", "predictor": "x", "models": models, **keys}
    return analyse_arrays(analysis, x=x, y=y)


def one(x, y, models, **keys):
    return {name: value[0] for name, value in fit(x, y, models, **keys).items()}


def sigmoid(x, e0, emax, ed50, hill=1.0):
    return e0 + emax * x**hill / (ed50**hill + x**hill)


def made(seed, family="normal", exposure=False, emax=1.5, trials=()):
    random, shape = np.random.default_rng(seed), (*trials, DOSES.size)
    x = DOSES * random.lognormal(0, 0.5, shape) if exposure else DOSES
    eta = sigmoid(x, -0.5, emax, 20, 1.5)
    return x, eta + random.normal(size=shape) if family == "normal" else 1.0 * (
        random.random(shape) < special.expit(eta)
    )


def derivative(function, at):
    """By the complex step, which loses nothing to rounding."""
    return np.array([function(at + 1e-20j * unit).imag * 1e20 for unit in np.eye(at.size)]).T


def deviance(y, eta, family):
    return ((y - eta) ** 2 if family == "normal" else 2 * (np.logaddexp(0, eta) - y * eta)).sum(axis=-1)


@pytest.mark.parametrize("family", ["normal", "logistic"])
@pytest.mark.parametrize("model", ["emax", "sigmoid_emax"])
@pytest.mark.parametrize("exposure", [False, True])
@pytest.mark.parametrize("emax", [0, 1.5])
def test_no_global_search_finds_a_better_fit(family, model, exposure, emax):
    x, y = made(1, family, exposure, emax)
    found = one(x, y, [model], family=family)
    box = [(-5, 5), (-20, 20), np.log([0.001 * x.max(), 1.5 * x.max()]), np.log([0.5, 10])][: MODELS.index(model) + 1]

    def loss(p):
        p = p[..., None]
        return deviance(y, sigmoid(x, p[0], p[1], *np.exp(p[2:])), family)

    search = optimize.differential_evolution(loss, box, seed=0, tol=1e-5, vectorized=True, updating="deferred")
    assert found["rss"] <= search.fun + 1e-7
    assert found["rss"] == pytest.approx(deviance(y, curve(found, x), family))
    assert 0.001 - 1e-12 <= found["ed50"] / x.max() <= 1.5 + 1e-12
    null = deviance(y, y.mean() if family == "normal" else special.logit(y.mean()), family)
    statistic = y.size * np.log(null / found["rss"]) if family == "normal" else null - found["rss"]
    assert found["p"] == pytest.approx(stats.chi2.sf(statistic, len(box) - 1))


@pytest.mark.parametrize("family", ["normal", "logistic"])
@pytest.mark.parametrize("model", ["emax", "sigmoid_emax"])
def test_intervals_follow_the_delta_method(family, model):
    x, y = made(2, family, exposure=True, emax=3)
    found = one(x, y, [model], family=family, target_effect=1)
    best = np.array([found[name] for name in ("e0", "emax", "ed50", "hill")][: MODELS.index(model) + 1])
    jacobian = derivative(lambda p: sigmoid(x, *p), best)
    rate, df = special.expit(sigmoid(x, *best)), y.size - best.size
    weight, critical = (
        (df / found["rss"], stats.t.isf(0.025, df))
        if family == "normal"
        else (rate * (1 - rate), stats.norm.isf(0.025))
    )
    covariance = np.linalg.inv(jacobian.T * weight @ jacobian)

    def interval(function):
        gradient = derivative(function, best)
        return function(best) + np.array([-1, 0, 1]) * critical * np.sqrt(gradient @ covariance @ gradient)

    effect = interval(lambda p: sigmoid(x.max(), *p) - p[0])
    dose = np.exp(interval(lambda p: np.log(p[2]) - np.log(p[1] - 1) / np.prod(p[3:])))
    assert [found[name] for name in ("lower", "estimate", "upper")] == pytest.approx(effect)
    assert [found[f"target_dose{end}"] for end in ("_lower", "", "_upper")] == pytest.approx(dose)


def test_the_linear_model_is_least_squares():
    x, y = made(3)
    found, line = one(x - 10, y, ["linear"], target_effect=0.5), stats.linregress(x - 10, y)
    assert [found[name] for name in ("e0", "slope", "estimate", "se", "target_dose")] == pytest.approx(
        [line.intercept, line.slope, 90 * line.slope, 90 * line.stderr, 0.5 / line.slope]
    )
    assert np.isnan([found["emax"], found["ed50"], found["hill"]]).all()


@pytest.mark.parametrize("select", ["aic", "lrt"])
def test_selection(select):
    x, y = made(4, emax=0.6, trials=[400])
    alone = [fit(x, y, [model], target_effect=0.3) for model in MODELS[1:]]
    misfit = x.size * np.log([y.var(axis=1) * x.size, *(found["rss"] for found in alone)]).T
    steps = -np.diff(misfit) > stats.chi2.isf(0.05, 1)
    expected = (misfit + 2 * np.arange(4)).argmin(axis=1) if select == "aic" else (steps * [1, 2, 3]).max(axis=1)
    found = fit(x, y, ALL, select=select, target_effect=0.3)
    assert np.array_equal(found["model"], expected)
    assert np.array_equal(found["chose_emax"], expected == 2)
    doses = np.choose(np.maximum(expected - 1, 0), [single["target_dose"] for single in alone])
    assert found["target_dose"] == pytest.approx(doses)
    assert set(found["p"][expected == 0]) == {1}
    assert deviance(y, curve(found, x), "normal") == pytest.approx(found["rss"])


@pytest.mark.parametrize("family", ["normal", "logistic"])
@pytest.mark.parametrize("model", MODELS[1:])
def test_type_one_error(family, model):
    """ed50 and hill mean nothing under the null, so a degree of freedom for each is conservative."""
    found = fit(*made(5, family, emax=0, trials=[4000]), [model], family=family, direction="either")
    rate, allowance = found["significant"].mean(), 4 * np.sqrt(0.05 * 0.95 / 4000)
    assert (0.05 - allowance if model == "linear" else 0) < rate < 0.05 + allowance
    assert not found["failed"].any()


def test_direction_and_sides():
    x, y = made(6)
    assert not one(x, -y, ["emax"])["significant"]
    rise, fall = one(x, y, ["emax"], target_effect=1), one(x, -y, ["emax"], direction="lower", target_effect=-1)
    assert fall["significant"]
    assert fall["target_dose"] == pytest.approx(rise["target_dose"])
    assert one(x, y, ["emax"], sides=1)["p"] / rise["p"] == pytest.approx(0.5)
    assert one(x, y, ["emax"], target_effect=50)["target_dose"] == np.inf


def test_exact_data_and_bounds():
    y = sigmoid(DOSES, 1, 2, 30, 2.5)
    free, held = one(DOSES, y, ALL), one(DOSES, y, ["sigmoid_emax"], bounds={"hill": [0.5, 2]})
    assert [free[name] for name in ("e0", "emax", "ed50", "hill", "on_bound")] == pytest.approx([1, 2, 30, 2.5, 0])
    assert (held["hill"], held["on_bound"], held["failed"]) == (2, True, False)
    assert one(DOSES, 1 + DOSES / 7, ALL)["chose_linear"]


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from(["normal", "logistic"]), st.booleans(), st.floats(-9, 9))
def test_missing_rows_order_and_units_change_nothing(seed, family, exposure, power):
    x, y = made(seed, family, exposure, trials=[3])
    random = np.random.default_rng(seed)
    seen = random.random(y.shape) < 0.8
    batch = fit(x, np.where(seen, y, np.nan), ALL, family=family)
    rows = random.permutation(np.flatnonzero(seen[1]))
    alone = one(np.broadcast_to(x, y.shape)[1, rows] * 10**power, y[1, rows], ALL, family=family)
    for name in ("model", "rss", "p", "estimate"):
        assert batch[name][1] == pytest.approx(alone[name], rel=1e-4)


@pytest.mark.parametrize(
    ("x", "y", "family"),
    [
        (DOSES, 1.0 * (DOSES > 10), "logistic"),
        (DOSES, 0 * DOSES, "logistic"),
        (DOSES, 0 * DOSES + 0.1, "normal"),
        (DOSES, DOSES * np.nan, "normal"),
        (1.0 * (DOSES > 10), made(7)[1], "normal"),
        ([0, 1, 2], [0, 2, 3], "normal"),
    ],
)
def test_data_that_identify_no_curve_fail(x, y, family):
    found = one(x, y, ["flat", "emax"], family=family)
    assert found["failed"]
    assert not (found["significant"] or found["chose_flat"])
    assert np.isnan([found["estimate"], found["p"]]).all()


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"models": ["flat"]}, "needs a curve"),
        ({"models": ["emax", "emax"]}, "twice"),
        ({"select": "aic"}, "no effect"),
        ({"bounds": {"hill": [1, 2]}}, "no effect"),
        ({"bounds": {"ed50": [0, 2]}}, "two positive numbers"),
        ({"target_effect": 0}, "placebo"),
        ({"target_effect": 1, "direction": "lower"}, "write -1"),
        ({"margin": 1}, "not a key"),
        ({"predictor": "x - 1"}, "0 or more"),
        ({"family": "logistic"}, "0 or 1"),
    ],
)
def test_refusals(keys, words):
    assert words in refusal(lambda: fit(*made(8), **{"models": ["emax"], **keys}))

import warnings

import numpy as np
import pytest
from scipy import stats
from statsmodels.regression.linear_model import OLS
from statsmodels.regression.mixed_linear_model import MixedLM
from support import refusal, row

import ctsbayes
from ctsbayes.methods.mixed.lmm_fit import dummies, fit_mixed
from ctsbayes.methods.two_sample.equivalence import equivalence_power
from ctsbayes.proportionality.steady_state import percentile_interval, time_to_steady_state

SUBJECT, PERIOD = np.repeat(np.arange(12), 4), np.tile(np.arange(4), 12)
DOSE = np.log([10, 30, 100, 300])[(SUBJECT + PERIOD) % 4]
X = np.column_stack([np.ones(48), DOSE, dummies(PERIOD)])


def exposures(seed, between=0.4, slopes=0.0):
    rng = np.random.default_rng(seed)
    return (
        2
        + (1 + rng.normal(0, slopes, 12)[SUBJECT]) * DOSE
        + rng.normal(0, between, 12)[SUBJECT]
        + rng.normal(0, 0.15, 48)
    )


@pytest.mark.parametrize("random", ["intercept", "slope"])
def test_unbalanced_reml_matches_statsmodels(random):
    y, seen = exposures(1, slopes=0.15), np.arange(48) % 7 != 3
    with warnings.catch_warnings(action="ignore"):
        theirs = MixedLM(y[seen], X[seen], SUBJECT[seen], X[seen, : 1 + (random == "slope")]).fit(
            method="powell", xtol=1e-10, ftol=1e-14
        )
    ours = fit_mixed(y[None], X[None], SUBJECT, random, DOSE[None], seen[None])
    assert ours.beta[0] == pytest.approx(theirs.fe_params, abs=1e-5)
    assert ours.random_covariance[0] == pytest.approx(np.asarray(theirs.cov_re), rel=2e-3)


def test_balanced_degrees_of_freedom_are_those_of_the_anova():
    y, group = exposures(2), SUBJECT < 6
    fit = fit_mixed(y[None], np.column_stack([X, group])[None], SUBJECT)
    fixed = OLS(y, np.column_stack([X, dummies(SUBJECT)])).fit()
    assert np.ravel(fit.contrast(np.eye(6)[1])) == pytest.approx([fixed.params[1], fixed.bse[1], 32], rel=1e-3)
    assert fit.contrast(np.eye(6)[5])[2] == pytest.approx(10, rel=0.01)
    periods = fixed.f_test(np.eye(16)[2:5])
    assert np.ravel(fit.f_test(np.eye(6)[2:5])) == pytest.approx([periods.fvalue, 3, 32, periods.pvalue], rel=1e-2)


def test_a_singular_fit_is_least_squares_and_has_not_failed():
    y = exposures(3, between=0)
    y -= (y - DOSE).reshape(12, 4).mean(axis=1)[SUBJECT]
    fit, plain = fit_mixed(y[None], X[None], SUBJECT), OLS(y, X).fit()
    assert (fit.singular[0], fit.failed[0]) == (True, False)
    assert np.ravel(fit.contrast(np.eye(5)[1])) == pytest.approx([plain.params[1], plain.bse[1], 43], rel=1e-4)


def test_an_aliased_contrast_is_not_estimated():
    fit = fit_mixed(exposures(4)[None], np.column_stack([X, DOSE])[None], SUBJECT)
    assert np.isnan(fit.contrast(np.eye(6)[1])[0][0])
    assert fit.contrast([0, 1, 0, 0, 0, 1])[0][0] == pytest.approx(1, abs=0.1)


def crossover(model, analysis, sequences, n=6, **design):
    arms = {f"s{k}": {"n": n, "x": list(doses)} for k, doses in enumerate(sequences)}
    return ctsbayes.Study(
        model="u ~ normal(0, 0.5)\n" + model,
        design={"arms": arms, **design},
        analyses={"a": {"endpoint": "y", **analysis}},
    )


def test_crossover_bioequivalence_has_its_exact_power():
    analysis = {
        "method": "mixed_model",
        "fixed": ["arm", "period"],
        "contrast": {"x": [2, 1]},
        "log": True,
        "limits": [0.8, 1.25],
        "truth": 0.95,
    }
    found = row(crossover("y ~ lognormal(u + log(0.95) * (x == 2) + 0.1 * period, 0.2)", analysis, [(1, 2), (2, 1)], 8))
    se = 0.2 * np.sqrt(2 / 16)
    exact = equivalence_power(np.log(0.95 / 0.8) / se, np.log(1.25 / 0.95) / se, stats.t.isf(0.05, 14), 14)
    assert found["assurance"] == pytest.approx(exact, abs=4 * found["assurance_se"])
    assert found["coverage"] == pytest.approx(0.9, abs=4 * found["coverage_se"])


def test_accumulation_averages_over_an_interaction():
    analysis = {"method": "mixed_model", "fixed": ["x * t"], "contrast": {"t": [14, 1]}, "truth": 0.3}
    found = row(
        crossover("y ~ normal(u + 0.2 * x * (t == 14), 0.2)", analysis, [(1, 2), (2, 1)], times=[1, 14], dropout=0.1)
    )
    assert found["bias"] == pytest.approx(0, abs=4 * found["bias_se"])
    assert found["coverage"] == pytest.approx(0.95, abs=4 * found["coverage_se"])


@pytest.mark.parametrize("random", ["intercept", "slope"])
def test_the_power_model_keeps_its_level_at_the_limit(random):
    model = (
        "b ~ normal(0, 0.05)\ny ~ lognormal(u + (1 + log(1.25) / log(8)"
        + " + b" * (random == "slope")
        + ") * log(x), 0.08)"
    )
    study = crossover(
        model, {"method": "power_model", "predictor": "x", "random": random}, [(1, 3, 8), (3, 8, 1), (8, 1, 3)]
    )
    found = row(study.replace(compute={"replicates": 4000}))
    assert found["assurance"] == pytest.approx(0.05, abs=4 * found["assurance_se"])
    assert found["failed"] == 0


def test_a_random_effect_needs_repeated_subjects():
    assert "several doses" in refusal(
        crossover(
            "y ~ lognormal(u, 1)", {"method": "power_model", "predictor": "x", "random": "slope"}, [(1,), (2,)]
        ).run
    )


def test_steady_state_recovers_its_truth():
    rng, who, day = np.random.default_rng(0), np.repeat(np.arange(80), 8), np.tile([1, 2, 3, 4, 6, 8, 11, 14], 80)
    t90, plateau = rng.lognormal(np.log(5), 0.3, 80), rng.lognormal(3, 0.4, 80)
    fit = time_to_steady_state(who, day, plateau[who] * (1 - 10 ** (-day / t90[who])) * rng.lognormal(0, 0.05, 640))
    errors = np.log(fit.t90 / t90)
    assert fit.converged
    assert errors.mean() == pytest.approx(0, abs=4 * stats.sem(errors))
    assert errors.std() < 0.12


def test_percentile_intervals_match_scipy():
    values = np.random.default_rng(1).normal(size=60)
    for level in (0.5, 0.9):
        assert percentile_interval(values, level)[1:] == pytest.approx(
            tuple(stats.quantile_test(values, p=level).confidence_interval())
        )

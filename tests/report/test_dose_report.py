"""The chance of finding the dose, against closed forms, and the report's account of it and of optimal designs."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ctsbayes
from ctsbayes.methods.dose_response.shapes import curve
from ctsbayes.questions.operating_characteristics.dose_finding import estimated_doses

DOSES = (0, 5, 20)
DESIGN = {"arms": {f"d{dose}": {"n": 40, "dose": dose} for dose in DOSES}}


def run(folder, model, parameters=None, **options):
    analysis = {"method": "dose_response", "endpoint": "y", "predictor": "dose", "models": ["linear"]}
    study = ctsbayes.Study(
        parameters=parameters or {"b": 0.1},
        model=model,
        design=DESIGN,
        analyses={"fit": analysis | {"target_effect": 1} | options},
        compute={"seed": 1, **({"draws": 256, "replicates": 8} if parameters else {"replicates": 2000})},
    )
    study.run().save(folder)
    return pd.read_csv(folder / "dose_finding.csv").set_index("target_effect"), (folder / "report.html").read_text(
        "utf-8"
    )


def test_chances_match_the_normal_law_of_a_slope(tmp_path):
    table, page = run(tmp_path, "y ~ normal(3 + b * dose, 4)")
    slope = stats.norm(0.1, 4 / np.sqrt(120 * np.var(DOSES)))
    np.testing.assert_allclose(table["true_dose"], table.index / 0.1, rtol=1e-6)
    for column, low, high in (("p_correct", 0.05, 0.2), ("p_effect_within", 0.1 / 1.3, 0.1 / 0.7)):
        assert (abs(table[column] - (slope.cdf(high) - slope.cdf(low))) < 4 * table[f"{column}_se"]).all()
    assert "Finding the dose" in page


def test_each_trial_is_judged_against_its_own_draw(tmp_path):
    table, _ = run(tmp_path, "y ~ normal(-b * dose, 0.001)", {"b": "lognormal(0, 1)"}, target_effect=-1)
    assert (table[["p_correct", "p_effect_within"]] == 1).all(axis=None)


def test_true_dose_is_in_log_odds_and_the_predictors_units(tmp_path):
    model = "CL ~ lognormal(1, 0.3)\nu ~ normal(0, 0.2)\nc = dose / CL\ny ~ bernoulli(expit(u - 1 + 1.6 * c / (2 + c)))"
    table, _ = run(tmp_path, model, predictor="c", family="logistic", models=["emax"])
    assert table.loc[1, "true_dose"] == pytest.approx(2 / 0.6)
    assert (table.loc[2, "true_dose"], table.loc[2, "p_correct"]) == (np.inf, 0)


@pytest.mark.parametrize(
    ("model", "predictor", "why"),
    [
        ("c ~ normal(dose, 1)\ny ~ normal(b * dose, 1)", "c", "does not compute"),
        ("c = dose\ny ~ normal(b * c + (dose > 0), 1)", "c", "the arms differ"),
        ("z ~ normal(b * dose, 1)\ny = z > 1", "dose", "is a comparison"),
        ("y ~ normal(b * dose, 1)", "log(1 + dose)", "is an expression"),
    ],
)
def test_without_a_true_curve_the_report_says_why(tmp_path, model, predictor, why):
    table, page = run(tmp_path, model, predictor=predictor)
    assert table["p_correct"].isna().all()
    assert table["p_reached"].notna().all()
    assert why in page


def test_estimated_doses_invert_the_fitted_curves():
    sample = {"model": [1, 2, 3, 0, 3, np.nan], "emax": [0, 3, 2, 0, 0.9, 0]}
    sample = {
        k: np.broadcast_to(v, 6) * 1.0 for k, v in (sample | {"e0": 0, "ed50": 4, "hill": 2, "slope": 0.5}).items()
    }
    doses = estimated_doses(sample, np.array([1.0]))[:, 0]
    np.testing.assert_allclose(np.diag(curve(sample, doses[:3])), 1)
    np.testing.assert_array_equal(doses[3:], [np.inf, np.inf, np.nan])


@pytest.mark.parametrize(
    ("vary", "said"),
    [
        ({"vary": {"top": [1, 20]}}, ["top = 20 (on a bound)", "efficiency of 50%"]),
        ({}, ["Nothing was varied", "b 0.02 (20%)"]),
    ],
)
def test_a_study_that_only_optimises_has_a_headline(tmp_path, vary, said):
    result = ctsbayes.Study(
        settings={"top": 10},
        parameters={"a": 1, "b": 0.1},
        model="y ~ normal(a + b * dose, 1)",
        design={"arms": {"placebo": {"n": 50, "dose": 0}, "active": {"n": 50, "dose": "top"}}},
        optimize={"criterion": "D", "endpoint": "y", "estimate": ["a", "b"], **vary},
    ).run()
    result.save(tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert all(words in page for words in said)

"""Bands over time against closed forms, and dose finding with MCP-Mod's shapes."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import analyse_arrays

import ctsbayes
from ctsbayes.methods.dose_response.mcp_shapes import curve
from ctsbayes.questions.operating_characteristics.dose_finding import estimated_doses
from ctsbayes.runner import run

Z = stats.norm.ppf([0.05, 0.5, 0.95])[:, None]
BOLUS = "V ~ lognormal(mu, 0.3)\nd/dt(central) = -0.1 * central\nconc = central / V\n"
SUMMARY = "y ~ normal(auc(conc^2, 0, 24), 1)"
TREND = {"method": "mcp_mod", "endpoint": "y", "predictor": "dose"}


@pytest.fixture
def bands(monkeypatch, tmp_path):
    """Run two like arms, and return the first one's rows by curve, and the report."""
    seen, assemble = [], run.assemble
    monkeypatch.setattr(run, "assemble", lambda *args: seen.append(args[-1]) or assemble(*args))

    def find(model, arm, **analysis):
        ctsbayes.Study(
            parameters={"mu": "normal(1, 0.1)"},
            model=model,
            design={"arms": {"a": {"n": 4, **arm}, "b": {"n": 4, **arm}}},
            analyses={"test": {"method": "t_test", "endpoint": "y", "arms": ["a", "b"], **analysis}},
            compute={"method": "simulation", "draws": 128, "replicates": 8, "seed": 1},
        ).run().save(tmp_path)
        rows = {
            row["curve"]: row
            for row in seen[-1].details.get("bands", pd.DataFrame()).to_dict("records")
            if row["arm"] == "a"
        }
        return rows, (tmp_path / "report.html").read_text("utf-8")

    return find


def test_variability_and_uncertainty_match_their_lognormal_laws(bands):
    rows, page = bands(BOLUS + SUMMARY, {"central": "doses(100)"})
    (row,) = rows.values()
    median = 100 * np.exp(-1 - 0.1 * np.array(row["time"]))
    assert row["time"][-1] == pytest.approx(24)
    np.testing.assert_allclose(row["variability"], median * np.exp(0.3 * Z), rtol=1e-3)
    one_stratum = 1 / row["draws"] / stats.norm.pdf(Z[0, 0])
    np.testing.assert_allclose(row["uncertainty"], median * np.exp(0.1 * Z), rtol=0.1 * one_stratum)
    assert "Curves over time" in page


def test_every_peak_and_trough_of_84_doses_is_drawn(bands):
    rows, _ = bands(BOLUS + "y ~ normal(at(conc, 2016), 1)", {"central": "doses(100, every=24, count=84)"})
    day, median = np.array(rows["conc"]["time"]) // 24, np.array(rows["conc"]["variability"][1])
    peaks = 100 / np.e * np.cumsum(np.exp(-2.4 * np.arange(84)))
    np.testing.assert_allclose([median[day == k].max() for k in range(84)], peaks, rtol=1e-3)
    np.testing.assert_allclose([median[day == k].min() for k in range(84)], peaks * np.exp(-2.4), rtol=1e-3)


def test_a_crossover_shows_its_first_period(bands):
    arm = {"central": ["doses(100)", "doses(500)"], "options": {"washout": 5}}
    rows, page = bands(BOLUS + SUMMARY, arm, where="period == 1")
    assert rows["conc"]["variability"][1][0] == pytest.approx(100 / np.e, rel=1e-3)
    assert "period 1 of the crossover" in page


def test_a_trend_in_a_noisy_line_is_shown_without_its_noise(bands):
    rows, _ = bands("x ~ normal(mu * t, 5)\ny = observed(x, 4)", {"times": [0, 4]})
    row = rows["x without noise"]
    np.testing.assert_allclose(row["variability"], [row["time"]] * 3, rtol=1e-4)


def test_a_failure_is_told_and_the_run_goes_on(bands):
    rows, page = bands(BOLUS + SUMMARY + "\nd/dt(wild) = 1 + wild^2", {"central": "doses(100)"})
    assert not rows
    assert "bands over time could not be drawn" in page


def test_doses_invert_exponential_and_quadratic_fits():
    sample = dict.fromkeys(("emax", "ed50", "hill"), np.full(4, np.nan)) | {"model": np.array([4, 4, 5, 5])}
    sample |= {"e0": np.zeros(4), "e1": np.array([2, -2, 0, 0]), "delta": np.full(4, 3.0)}
    sample |= {"slope": np.array([0, 0, 3, 1]), "curvature": np.array([0, 0, -2, -2])}
    doses = estimated_doses(sample, np.array([1.0]))[:, 0]
    np.testing.assert_allclose(doses, [3 * np.log(1.5), np.inf, 0.5, np.inf])
    np.testing.assert_allclose(np.diag(curve(sample, doses[::2])[::2]), 1)


@pytest.mark.parametrize(
    ("mean", "shape"), [("3 * dose - 2 * dose^2", "quadratic(-0.6)"), ("exp(dose) - 1", "exponential(1)")]
)
def test_mcp_mod_finds_the_dose_when_there_is_little_noise(tmp_path, mean, shape):
    ctsbayes.Study(
        model=f"y ~ normal({mean}, 0.001)",
        design={"arms": {f"d{k}": {"n": 5, "dose": k / 3} for k in range(4)}},
        analyses={"trend": TREND | {"candidates": [shape], "target_effect": 0.5}},
        compute={"method": "simulation", "replicates": 50},
    ).run().save(tmp_path)
    table = np.genfromtxt(tmp_path / "dose_finding.csv", delimiter=",", names=True)
    assert (table["p_correct"] == 1).all()
    assert "Finding the dose" in (tmp_path / "report.html").read_text("utf-8")


def test_mcp_mod_gives_no_estimate_without_its_lowest_or_highest_dose():
    dose = np.repeat([0.0, 1, 2, 3, 4], 3)
    y = np.where(dose == np.array([[0], [4], [2]]), np.nan, dose + np.tile([-0.1, 0, 0.1], 5))
    trend = TREND | {"candidates": ["linear"]}
    found = analyse_arrays(trend, y=y, dose=dose)
    np.testing.assert_allclose(found["estimate"], [np.nan, np.nan, 4])
    assert found["significant"].all()
    assert np.isnan(analyse_arrays(trend, y=y[0], dose=dose)["estimate"]).all()


def test_the_table_holds_the_bands_of_the_report(bands, tmp_path):
    rows, _ = bands(BOLUS + SUMMARY, {"central": "doses(100)"})
    table = pd.read_csv(tmp_path / "bands.csv").query("arm == 'a' and curve == 'conc'")
    for band in ("variability", "uncertainty"):
        found = table.loc[table["band"] == band, ["time", "q05", "q50", "q95"]].T
        np.testing.assert_allclose(found, [rows["conc"]["time"], *rows["conc"][band]])


@pytest.mark.parametrize("lag", ["5", "exp(mu) + 2.5 + t / 100"])
def test_the_grid_brackets_doses_that_the_model_delays(bands, lag):
    arm = {"central": "doses(100, every=12, steady_state=true, start=12)"}
    rows, _ = bands(f"{BOLUS}lag(central) = {lag}\n{SUMMARY}", arm)
    time, median = np.array(rows["conc"]["time"]), np.array(rows["conc"]["variability"][1])
    first = 5 if lag == "5" else np.e + 2.5 + 0.12
    np.testing.assert_allclose(time[1:][np.diff(median) > 0], [first, first + 12], rtol=1e-5)
    assert median.max() == pytest.approx(100 / np.e / -np.expm1(-1.2), rel=1e-3)

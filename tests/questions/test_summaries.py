import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import assert_same_results, refusal

import ctsbayes

MODEL = "a ~ normal(0, 0.3)\nb ~ normal(0, 0.4)\nx = exp(mu + a + b)\nhigh = x > 12"  # The SD of log(x) is 0.5.
PRIOR = stats.norm(0, 0.2)
BOLUS = "k ~ lognormal(log(0.1) + mu, 0.3)\nd/dt(A) = -k * A"


def study(summaries, model=MODEL, mu="normal(0, 0.2)", arm=None, **sections):
    design = {"arms": {"all": {"n": 3, **(arm or {})}}}
    return ctsbayes.Study(parameters={"mu": mu}, model=model, design=design, summaries=summaries, **sections)


def table(*args, **keywords):
    return study(*args, **keywords).run().tables["summaries"].set_index("summary")


def assert_near(row, column, expected):
    """An error from eight scrambles is itself rough: a t with 7 degrees of freedom passes 6 once in 1,800."""
    assert row[column] == pytest.approx(expected, abs=6 * row[f"{column}_se"] + 1e-9 * abs(expected))


def test_every_statistic_matches_the_lognormal_law():
    laws = {
        "mean(x > 1.2)": lambda law: law.sf(1.2),
        "mean(high)": lambda law: law.sf(12),  # Three subjects in ten million, at the estimates.
        "mean(x)": lambda law: law.mean(),
        "sd(x)": lambda law: law.std(),
        "median(x)": lambda law: law.median(),
        "geomean(x)": lambda law: law.median(),
        "quantile(x, 0.001)": lambda law: law.ppf(0.001),
    }
    found = table({text: text for text in laws})
    grid = PRIOR.ppf((np.arange(200_000) + 0.5) / 200_000)
    for text, of in laws.items():
        row, over_prior = found.loc[text], of(stats.lognorm(0.5, scale=np.exp(grid)))
        assert_near(row, "estimate", of(stats.lognorm(0.5)))
        assert_near(row, "mean", over_prior.mean())
        assert_near(row, "sd", over_prior.std())
        for column, level in {"q05": 0.05, "q50": 0.5, "q95": 0.95}.items():
            assert_near(row, column, np.quantile(over_prior, level))
        assert row["estimate_se"] < 0.1 * row["estimate"]


def test_a_very_skewed_mean_is_right_and_has_no_spread_without_uncertainty():
    row = table({"m": "mean(y)"}, "y ~ lognormal(0, 3)\nz = mu").loc["m"]
    assert row["mean"] == pytest.approx(np.exp(4.5), rel=1e-3)
    assert row["sd"] == 0
    assert row["q05"] == row["q95"] == row["estimate"]


def test_standard_errors_match_the_scatter_between_seeds():
    one = study({"p": "mean(x + abs(a) > 1.5)"}, compute={"draws": 64})
    rows = pd.concat([one.run(seed=seed).tables["summaries"] for seed in range(24)])
    for column in ("estimate", "mean", "q50", "q95"):
        ratio = rows[column].var() / np.mean(rows[f"{column}_se"] ** 2)
        assert stats.f.ppf(1e-4, 23, 168) < ratio < stats.f.isf(1e-4, 23, 168)


def test_a_curve_is_summarised_in_the_line_itself():
    found = table({"p": "mean(at(A, 12) > 20)"}, BOLUS, arm={"A": "doses(100)"}, compute={"draws": 256})
    gap = np.log(np.log(5) / 12 / 0.1)
    assert_near(found.loc["p"], "estimate", stats.norm.cdf(gap / 0.3))
    assert_near(found.loc["p"], "mean", stats.norm.cdf(gap / np.hypot(0.3, 0.2)))


def test_resampled_covariates_and_counts(tmp_path):
    (tmp_path / "patients.csv").write_text("WT\n" + "\n".join(map(str, range(50, 87))), "utf-8")
    model = f"WT ~ resample('{(tmp_path / 'patients.csv').as_posix()}')\nk ~ poisson(3.2)\nr ~ bernoulli(1e-6)"
    found = table({"light": "mean(WT < 60)", "k": "median(k)", "r": "mean(r)"}, model, mu=0)
    assert_near(found.loc["light"], "mean", 10 / 37)
    assert found.loc["k", "mean"] == 3
    assert_near(found.loc["r"], "mean", 1e-6)


def test_a_model_that_fails_only_for_absurd_subjects_is_summarised():
    assert_near(table({"m": "median(sqrt(w))"}, "w ~ normal(64, 10)", mu=0).loc["m"], "mean", 8)


def test_a_sweep_gives_each_point_its_own_answer_and_is_stored(tmp_path):
    sections = {"settings": {"n": 5, "cut": 1}, "sweep": {"n": [5, 10], "cut": [1, 2]}, "compute": {"draws": 64}}
    swept = study({"p": "mean(x > cut)"}, arm={"n": "n"}, **sections)
    result = swept.run()
    rows = result.tables["summaries"].to_dict("records")
    assert sorted((row["n"], row["cut"]) for row in rows) == [(5, 1), (5, 2), (10, 1), (10, 2)]
    for row in rows:
        assert_near(row, "estimate", stats.lognorm(0.5).sf(row["cut"]))
    assert "mean(x > cut)" in result.headline
    assert "90% range" in result.save(tmp_path).read_text("utf-8")
    assert_same_results(result, ctsbayes.load_result(tmp_path / "results.nc"))
    assert_same_results(result, swept.run(workers=1))


def test_a_mean_that_does_not_exist_is_called_rough():
    assert "'m' is rough" in " ".join(study({"m": "mean(1 / a^3)"}, mu=0).run().warnings)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("k > 1", "not a summary"), ("maen(k)", "'mean'"), ("quantile(k)", "level"), ("quantile(k, 95)", "write 0.95"),
        ("mean(kk)", "'k'"), ("mean(A)", "changes with time"), ("geomean(k - 1)", "negative"), ("mean(log(-k))", "NaN"),
        ("mean(at(B, 1))", "'B'"), ("mean(observed(A, 1))", "times"), ("mean(mean(k))", "not a function"),
        ("mean(at(last_dose(k), 1))", "needs a compartment"),
    ],
)  # fmt: skip
def test_a_faulty_summary_is_refused(line, words):
    assert words in refusal(study({"s": line}, BOLUS, mu=0).run)

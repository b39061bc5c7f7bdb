"""The dose-proportionality analysis, against SciPy, a published table and known truths."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import ROOT, command, refusal

import ctsbayes
from ctsbayes.api.proportionality import dose_proportionality
from ctsbayes.proportionality.hodges_lehmann import paired_shift, unpaired_shift
from ctsbayes.proportionality.power_model import max_dose_ratio

DOSES = np.array([10.0, 20.0, 40.0])


def parallel(slope=1.0, sd=0.1):
    rng, dose = np.random.default_rng(1), np.repeat(DOSES, 8)
    auc, thalf = dose**slope * rng.lognormal(0, sd, 24), rng.lognormal(1, 0.2, 24)
    return pd.DataFrame({"subject": range(24), "dose": dose, "auc": auc, "thalf": thalf})


def crossover(days=(1,), slope=1.0):
    rng = np.random.default_rng(2)
    rows = [(s, s % 3, p, DOSES[(s + p) % 3], d) for s in range(18) for p in range(3) for d in days]
    data = pd.DataFrame(rows, columns=["subject", "sequence", "period", "dose", "day"])
    noise = rng.normal(0, 0.3, 18)[data.subject] + 0.1 * data.period + rng.normal(0, 0.1, len(data))
    return data.assign(cmax=data.dose**slope * np.exp(noise))


def near(row, truth, name="ratio"):
    """Within about four standard errors, on the log scale of a 95% interval."""
    return abs(np.log(row[name] / truth)) < np.log(row["upper"] / row["lower"])


def test_parallel_groups_match_scipy():
    data = parallel()
    tables = dose_proportionality(data).tables
    line, (row,) = stats.linregress(np.log(data.dose), np.log(data.auc)), tables["power_model"].to_dict("records")
    assert (row["estimate"], row["se"], row["df"]) == pytest.approx((line.slope, line.stderr, 22))
    assert row["upper"] == pytest.approx(line.slope + stats.t.ppf(0.95, 22) * line.stderr)
    assert tables["dose_ratios"].ratio[0] == pytest.approx(2**line.slope)
    for name, y in (("discrete_model", data.auc / data.dose), ("dose_day_tests", data.thalf)):
        assert tables[name].p[0] == pytest.approx(stats.f_oneway(*np.log(y.to_numpy()).reshape(3, 8)).pvalue)
    assert tables["time_means"].geometric_mean.iloc[-1] == pytest.approx(stats.gmean(data.thalf))


def test_largest_ratio_is_the_chapters():
    assert max_dose_ratio(0.8306, 0.9350, (0.8, 1.25)) == pytest.approx(3.7324, abs=0.002)
    assert max_dose_ratio(1.0803, 1.1385, (0.8, 1.25)) == pytest.approx(5.0073, abs=0.003)


@pytest.mark.parametrize(
    ("slope", "sd", "conclusion", "covers"),
    [(1.08, 0.01, "proportional", False), (1.5, 0.1, "not proportional", False), (1, 1, "inconclusive", True)],
)
def test_the_verdict_is_apart_from_covering_one(slope, sd, conclusion, covers):
    row = dose_proportionality(parallel(slope, sd)).tables["power_model"].iloc[0]
    assert (row.conclusion, row.covers_one) == (conclusion, covers)


def test_random_and_fixed_subjects_agree_on_complete_data():
    random, fixed = (
        dose_proportionality(crossover(), random=kind).tables["power_model"].iloc[0] for kind in (None, "fixed")
    )
    assert (random.estimate, random.se, random.df) == pytest.approx((fixed.estimate, fixed.se, 33), rel=1e-3)


def test_a_period_that_follows_dose_is_dropped_with_a_warning():
    data = crossover()
    result = dose_proportionality(data.assign(period=data.dose))
    assert "confounded" in result.warnings[0]


def test_shift_intervals_invert_the_exact_tests():
    x, y = np.random.default_rng(3).normal(size=(2, 11))
    for (_, lower, upper), p in (
        (paired_shift(x), lambda shift: stats.wilcoxon(x - shift).pvalue),
        (unpaired_shift(x, y[:7]), lambda shift: stats.mannwhitneyu(x - shift, y[:7], method="exact").pvalue),
    ):
        assert max(p(lower - 1e-9), p(upper + 1e-9)) <= 0.05 < min(p(lower + 1e-9), p(upper - 1e-9))


def test_accumulation_and_day_effects_recover_the_truth():
    data = crossover(days=(1, 14))
    late, rng = data.day == 14, np.random.default_rng(4)
    data["auc_tau"] = data.cmax * np.where(late, data.dose / 5, 1)
    data["half_life"] = rng.lognormal(2, 0.05, len(data)) * np.where(late & (data.dose == 40), 2, 1)
    data["cmax"] *= np.where(late, 1.8, 1)
    tables = dose_proportionality(data).tables
    assert list(tables["power_model"].day) == [1, 14, 1, 14]
    assert list(tables["accumulation"].query("metric == 'auc_tau'").dose) == list(DOSES)
    for row in tables["accumulation"].to_dict("records"):
        assert near(row, 1.8 if row["metric"] == "cmax" else row["dose"] / 5)
    p = tables["dose_day_tests"].set_index("within").p
    assert max(p[""], p["day 14"], p["dose 40"]) < 1e-6 < min(p["day 1"], p["dose 10"])


def test_concentrations_give_slope_accumulation_and_steady_state(tmp_path):
    rng, rate, rows = np.random.default_rng(5), 0.03, []
    for subject in range(18):
        dose, scale = DOSES[subject % 3], rng.lognormal(0, 0.1)
        for day in (1, 2, 3, 4, 6, 9, 14):
            for time in (0, 1, 2, 4, 8, 12) if day in (1, 14) else (0,):
                since = time + 12 * np.arange(2 * day - 1)
                conc = dose * scale * np.sum(np.exp(-rate * since) - np.exp(-2 * since))
                rows.append((subject, dose, day, time, conc * rng.lognormal(0, 0.02)))
    result = dose_proportionality(
        pd.DataFrame(rows, columns=["id", "dose", "day", "time", "conc"]), intervals=[(0, 12)]
    )
    power = result.tables["power_model"].query("metric == 'cmax'")
    assert list(power.day) == [1, 14]
    assert (abs(power.estimate - 1) < 4 * power.se).all()
    assert set(result.tables["accumulation"].metric) == {"cmax", "auc_0_12"}
    assert list(result.tables["steady_state"].average) == pytest.approx([np.log(10) / rate / 24] * 3, rel=0.1)
    assert "Median profiles" in result.save(tmp_path).read_text("utf-8")


def boluses():
    rng = np.random.default_rng(6)
    rows = [
        (subject, DOSES[subject % 3], time, DOSES[subject % 3] * scale * np.exp(-0.5 * time))
        for subject, scale in enumerate(rng.lognormal(0, 0.1, 9))
        for time in (1, 2, 4, 8)
    ]
    return pd.DataFrame(rows, columns=["id", "dose", "time", "conc"]).assign(route="IV BOLUS")


def test_the_route_comes_from_the_data_and_a_mixture_is_warned_of():
    data = boluses()
    result = dose_proportionality(data)
    assert list(result.tables["nca"].auc_inf) == pytest.approx(list(data.conc[data.time == 1] * np.exp(0.5) / 0.5))
    assert "pooled" not in repr(result)
    assert "pooled" in repr(dose_proportionality(data.assign(route=data.route.where(data.dose < 40, "ORAL"))))
    assert "pooled" in repr(dose_proportionality(parallel().assign(treatment=["fed", "fasted"] * 12)))
    assert "pooled" not in repr(dose_proportionality(parallel().assign(treatment=np.repeat(list("ABC"), 8))))


def test_an_nca_table_gives_what_its_concentrations_do():
    direct, staged = (dose_proportionality(data) for data in (boluses(), ctsbayes.nca(boluses()).table))
    pd.testing.assert_frame_equal(direct.tables["power_model"], staged.tables["power_model"])


def test_many_days_share_a_sentence():
    assert "cmax: not proportional on each of 4 days" in repr(dose_proportionality(crossover((1, 2, 3, 4), slope=1.5)))


@pytest.mark.parametrize(
    ("example", "data", "metric", "published"),  # Slopes from Eisenblaetter et al., Tables 3, 6 and 9.
    [
        ("parallel", "x001", "cmax", 1.00),
        ("crossover", "x002", "auc_0_2h", 0.8828),
        ("repeated", "x003", "auc_inf", np.log2(2.86)),
    ],
)
def test_examples_come_with_data_near_the_published_slopes(tmp_path, example, data, metric, published):
    ctsbayes.new(f"proportionality-{example}", tmp_path)
    fits = dose_proportionality(tmp_path / f"data/synthetic-{data}.csv", metrics=[metric]).tables["power_model"]
    assert abs(fits.estimate[0] - published) < 4 * fits.se[0]


def test_what_is_left_out_is_said():
    data = parallel().assign(weight=70.0, tmax=1.0, score=np.arange(1.0, 25))
    data.loc[0, "dose"], data.loc[1, "auc"], data.loc[2, "auc"] = 0, 0, np.nan
    result = dose_proportionality(data)
    assert dict(result.tables["power_model"][["metric", "n"]].to_numpy()) == {"auc": 21, "score": 23}
    assert all(word in " ".join(result.notes) for word in ("placebo", "zero", "missing", "weight", "tmax", "score"))


def test_bad_input_is_refused():
    data = parallel()
    assert "two doses" in refusal(lambda: dose_proportionality(data.assign(dose=5)))
    assert "--columns dose" in refusal(lambda: dose_proportionality(data.drop(columns="dose")))
    assert "logarithm" in refusal(lambda: dose_proportionality(data.assign(auc=-data.auc)))
    assert "0.8 1.25" in refusal(lambda: dose_proportionality(data, limits=(80, 125)))
    assert "'slope'" in refusal(lambda: dose_proportionality(data, random="slop"))
    assert "second row" in refusal(lambda: dose_proportionality(pd.concat([crossover()] * 2)))


def test_the_command_writes_its_files(tmp_path):
    parallel().to_csv(tmp_path / "study.csv", index=False)
    done = command("dose-proportionality", "study.csv", "--out", "out", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert {"power_model.csv", "report.html"} <= {path.name for path in (tmp_path / "out").iterdir()}


@pytest.mark.parametrize(("first_day", "warned"), [(1, True), (5, False)])
def test_a_wrong_first_day_shows_as_a_misfit(first_day, warned):
    found = ctsbayes.dose_proportionality(ROOT / "analyses/data/synthetic-x003.csv", first_day=first_day)
    assert any("does not follow the troughs" in warning for warning in found.warnings) == warned

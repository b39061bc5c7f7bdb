import os

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import STUDY, command, refusal, row, two_arms

import ctsbayes
from ctsbayes.power.simulation import run as simulation
from ctsbayes.trial.titration import find_dose

Z, TAU = stats.norm.isf(0.025), np.sqrt(2 / 100)


def simulated(replicates=8, draws=4096, **more):
    return {"compute": {"method": "simulation", "draws": draws, "replicates": replicates}, **more}


def one_arm(model, trials=200, n=500, **inputs):
    return ctsbayes.Study(model=model, design={"arms": {"a": {"n": n, **inputs}}}).simulate(trials)


@pytest.mark.parametrize(
    "prior", ["normal(0.45, 0.1)", "normal(0.3, 0.5)", "mixture(0.3, normal(0.15, 0.03), 0.7, normal(0.5, 0.05))"]
)
def test_summaries_describe_true_power_and_not_its_noise(prior):
    exact = row(two_arms(parameters={"delta": prior}, method="t_test"))
    found = row(two_arms(parameters={"delta": prior}, sections=simulated(16), method="t_test"))
    for column in ("assurance", "power_sd", "power_at_estimates"):
        assert found[column] == pytest.approx(exact[column], abs=4 * found[f"{column}_se"])
    for column in ("power_q05", "power_q50", "power_q95", "p_powered"):
        assert found[column] == pytest.approx(
            exact[column], abs=4 * found[f"{column}_se"] + 0.015
        )  # The smoothing's bias.


def test_too_few_replicates_leave_the_range_empty():
    result = two_arms(sections=simulated(1, 512)).run()
    assert result.summary[["power_sd", "power_q05"]].isna().all(axis=None)
    assert "replicates" in result.warnings[0]


def test_results_do_not_depend_on_workers_or_chunks(monkeypatch):
    study = two_arms(sections=simulated(4, 512), keep=["estimate"])
    first = study.run(workers=1).dataset
    monkeypatch.setattr(simulation, "CHUNK_VALUES", 7777)
    second = study.run(workers=3).dataset
    assert first["power"].equals(second["power"])
    assert first["kept_estimate"].equals(second["kept_estimate"])
    assert np.corrcoef(first["kept_estimate"][0, :, 0], first["delta"])[0, 1] > 0.7


def test_a_success_rule_sees_outputs_and_the_truth():
    found = row(
        two_arms(sections=simulated(), success="abs(primary.estimate - delta) < 0.1", truth="delta", method="t_test")
    )
    for column, exact in {"assurance": 2 * stats.norm.cdf(0.1 / TAU) - 1, "bias": 0, "coverage": 0.95}.items():
        assert found[column] == pytest.approx(exact, abs=4 * found[f"{column}_se"])


def test_a_users_name_wins_over_an_output_with_a_warning():
    result = two_arms(parameters={"delta": 1, "p": 0.5}, success="p < 0.05").run()
    assert result.summary["assurance"][0] == 0
    assert "primary.p" in result.warnings[0]


@pytest.mark.parametrize("method", ["simulation", "approximation"])
def test_dropout_shrinks_the_arms(method):
    design = {"dropout": 0.5, "arms": {"active": {"n": 400, "treated": 1}, "control": {"n": 400, "treated": 0}}}
    found = row(two_arms(parameters={"delta": 0.2}, sections={"design": design, "compute": {"method": method}}))
    assert found["assurance"] == pytest.approx(stats.norm.cdf(2 - Z), abs=4 * found["assurance_se"] + 1e-9)


def test_where_and_informative_dropout_select_subjects():
    model = "x ~ normal(0, 1)\ny ~ normal(x * treated, 1)"
    design = {"dropout": "x < 0", "arms": {"active": {"n": 50, "treated": 1}, "control": {"n": 50, "treated": 0}}}
    for study in (
        two_arms(model, parameters={}, where="x > 0"),
        two_arms(model, parameters={}, sections={"design": design}),
    ):
        found = row(study)
        assert found["estimate_mean"] == pytest.approx(np.sqrt(2 / np.pi), abs=4 * found["estimate_mean_se"])


def test_failures_count_as_no_success_and_are_shown():
    result = two_arms("x ~ uniform(0, 1)\ny ~ normal(100 * treated, 1)", 3, {}, where="x < 0.5").run()
    found = result.summary.iloc[0]
    assert found["failed"] == pytest.approx(0.75, abs=4 * found["failed_se"])
    assert found["assurance"] == pytest.approx(1 - found["failed"])
    assert "failed" in result.warnings[0]
    assert "every simulated trial" in refusal(two_arms(where="y > 99").run)


def test_approximation_refuses_what_needs_simulation():
    assert "'success'" in refusal(two_arms(sections={"compute": {"method": "approximation"}}, success="p < 0.1").run)


@pytest.mark.parametrize(
    ("law", "exact"),
    [("poisson(3)", stats.poisson(3)), ("poisson(900)", stats.poisson(900)), ("negative_binomial(4, 0.5)", stats.nbinom(2, 1 / 3)),
     ("mixture(0.5, 0, 0.5, 1)", stats.bernoulli(0.5)), ("weibull(2, 3)", stats.weibull_min(2, scale=3))],
)  # fmt: skip
def test_subjects_follow_their_distribution(law, exact):
    y = one_arm(f"y ~ {law}", 40)["y"]
    for cut in exact.ppf([0.1, 0.4, 0.9]):
        assert np.mean(y <= cut) == pytest.approx(exact.cdf(cut), abs=4 * np.sqrt(0.25 / y.size))


@given(st.floats(-25, 25), st.floats(0.3, 5), st.floats(0.01, 0.99), st.sampled_from([1, -1]))
def test_titration_inverts_a_hill_curve_at_any_scale(log_ed50, hill, share, sign):
    ed50 = np.exp(log_ed50 + np.array([0.0, 1.0]))
    with np.errstate(all="ignore"):
        dose, met = find_dose(lambda d: sign / (1 + (ed50 / d) ** hill), sign * share, np.inf)
    assert np.all(met)
    assert dose == pytest.approx(ed50 * (share / (1 - share)) ** (1 / hill), rel=1e-7)


def test_titration_keeps_each_subject_and_respects_the_cap():
    model = "CL ~ lognormal(0, 0.5)\nconc ~ lognormal(log(dose / CL), 0.2)\nE = conc / (1 + conc)"
    table = one_arm(model, 2, dose="titrate(E, 0.75, max=4)")
    capped = table["dose"] == 4
    assert 0 < capped.mean() < 1
    assert table["E"][~capped].to_numpy() == pytest.approx(0.75, rel=1e-7)
    assert (table["E"][capped] < 0.75).all()
    for target in (1, 1.2, -1):
        assert "unreachable" in refusal(lambda target=target: one_arm(model, 1, dose=f"titrate(E, {target})"))


def test_titration_and_resampling_can_be_approximated(tmp_path):
    (tmp_path / "p.csv").write_text("id;wt\n1;50,5\n2;60\n3;90\n")
    model = f'WT ~ resample("{tmp_path / "p.csv"}")\nCL ~ lognormal(log(WT / 70), 0.3)\nconc = dose / CL\ny ~ normal(0.1 * dose + conc, 8)'
    design = {"arms": {"active": {"n": 60, "dose": "titrate(conc, 4, max=4)"}, "control": {"n": 60, "dose": 0}}}
    formula, trials = (
        row(two_arms(model, parameters={}, sections={"design": design, "compute": {"method": how}}, method="t_test"))
        for how in ("approximation", "simulation")
    )
    assert formula["assurance"] == pytest.approx(trials["assurance"], abs=4 * trials["assurance_se"])


def test_questions_see_through_simulation_noise():
    parameters = {"a": "normal(0.2, 0.12)", "b": "normal(0.1, 0.06)", "idle": "normal(0, 1)"}
    pilot = {
        "candidates": {"pilot": {"arms": {"x": {"n": 50, "treated": 1}}, "observe": "y"}},
        "decision": {"gain": 1, "cost": 0.5},
    }
    asked = {"sensitivity": {"sobol": True}, "next_study": pilot}
    model = "y ~ normal((a + b) * treated, 1)\nother = idle"
    exact, noisy = (
        two_arms(model, 100, parameters, s, method="t_test").run().tables for s in (asked, simulated(**asked))
    )
    for table, column in [
        ("sensitivity", "first_order"),
        ("sensitivity", "total"),
        ("next_study", "variance_explained"),
        ("next_study", "evpi"),
    ]:
        error = np.hypot(exact[table][f"{column}_se"], noisy[table][f"{column}_se"])
        assert (np.abs(exact[table][column] - noisy[table][column]) <= 4.5 * error + 1e-9).all()


def test_sample_size_and_factorial_by_simulation():
    asked = {
        "settings": {"n": 50, "s": 0.2},
        "sample_size": {"vary": "n", "range": [10, 400], "target": "assurance >= 0.6"},
    }
    asked["sensitivity"] = {"factorial": {"factors": {"s": [0.05, 0.3]}}}
    study = two_arms(
        n="n", parameters={"delta": "normal(0.3, s)"}, sections=simulated(8, 1024, **asked), success="significant"
    )
    tables = study.run().tables
    found = tables["sample_size"].iloc[0]
    tau = np.sqrt(2 / found["value"])
    assert stats.norm.cdf((0.3 - Z * tau) / np.hypot(tau, 0.2)) == pytest.approx(0.6, abs=4 * found["assurance_se"])
    assert found["ceiling"] == pytest.approx(stats.norm.cdf(1.5), abs=4 * np.sqrt(2 * 0.07 / 1024))
    assert tables["sensitivity"]["first_order"][0] > 0.95


def own_test(data, alpha=0.05):
    active, control = (data.loc[data["arm"] == arm, "y"] for arm in ("active", "control"))
    return {"significant": stats.ttest_ind(active, control, alternative="greater").pvalue < alpha}


def own_subjects(values, n, rng):
    return {"y": rng.normal(values["delta"] * values["treated"], 1, n)}


def test_a_users_analysis_gives_the_same_trials_as_the_built_in_one():
    own = {
        "analyses": {
            "own": {"method": own_test, "alpha": 0.025},
            "t": {"method": "t_test", "endpoint": "y", "arms": ["active", "control"]},
        }
    }
    power = two_arms(n=30, sections=simulated(2, 64, **own)).run().power
    assert (power.sel(analysis="own") == power.sel(analysis="t")).all()


def test_a_users_simulator():
    found = row(two_arms(parameters={"delta": 0.3}, sections={"model": own_subjects, "compute": {"replicates": 3000}}))
    assert found["assurance"] == pytest.approx(stats.norm.cdf(0.3 / TAU - Z), abs=4 * found["assurance_se"])


def test_entry_points_reach_the_command(tmp_path):
    (info := tmp_path / "mine-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: mine\nVersion: 1\n")
    (info / "entry_points.txt").write_text(
        "[ctsbayes.methods]\nsign = mine:sign\n[ctsbayes.simulators]\nflat = mine:flat\n"
    )
    (tmp_path / "mine.py").write_text(
        "def sign(data):\n    return {'significant': data.y.mean() > 0}\ndef flat(values, n, rng):\n    return {'y': values['k']}\n"
    )
    (tmp_path / "s.yaml").write_text(
        "model: flat\ndesign: {arms: {a: {n: 2, k: 1}}}\nanalyses: {a: {method: sign}}\ncompute: {replicates: 5}"
    )
    done = command("run", "s.yaml", cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(tmp_path)})
    assert done.returncode == 0, done.stderr
    assert pd.read_csv(tmp_path / "s-results/summary.csv")["assurance"][0] == 1


def test_simulate_then_analyse_from_the_command(tmp_path):
    (tmp_path / "s.yaml").write_text(STUDY.replace("z_test", "t_test"))
    assert command("simulate", "s.yaml", "--trials", 3, "--out", "o", cwd=tmp_path).returncode == 0
    assert command("analyse", "s.yaml", "o/trials.csv", "--out", "o", cwd=tmp_path).returncode == 0
    trials = pd.read_csv(tmp_path / "o/trials.csv")
    assert list(trials.columns[:5]) == ["trial", "arm", "subject", "treated", "y"]
    expected = [
        stats.ttest_ind(t.y[t.arm == "active"], t.y[t.arm == "control"]).pvalue for _, t in trials.groupby("trial")
    ]
    assert pd.read_csv(tmp_path / "o/analysis.csv")["p"].tolist() == pytest.approx(expected)

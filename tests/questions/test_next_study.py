import numpy as np
import pytest
from scipy import special, stats
from support import refusal, two_arms

Z, TAU = stats.norm.isf(0.025), np.sqrt(2 / 100)
NODES, WEIGHTS = stats.norm.ppf((np.arange(4000) + 0.5) / 4000), np.full(4000, 1 / 4000)
BIAS = 0.005  # A regression learnt from finite draws explains a little less than the true one.


def learn(candidates, decision=None, draws=16384, **study):
    asked = {"candidates": candidates} | ({"decision": decision} if decision else {})
    result = two_arms(sections={"next_study": asked}, **study).run(draws=draws)
    return result.tables["next_study"].set_index("candidate"), result.summary.iloc[0]


def pilot(n, treated=1, observe="y"):
    return {"arms": {"only": {"n": n, "treated": treated}}, "observe": observe, "cost": 1}


def test_conjugate_normal_updating():
    table, _ = learn({"pilot": pilot(30), "useless": pilot(30, 0)}, {"gain": 100, "cost": 45})
    left = 1 / (1 / 0.04 + 30)
    after = stats.norm.cdf((0.3 + np.sqrt(0.04 - left) * NODES - Z * TAU) / np.sqrt(TAU**2 + left))
    power = stats.norm.cdf((0.3 + 0.2 * NODES) / TAU - Z)
    now = 100 * power.mean() - 45
    exact = {"variance_explained": after.var() / power.var(), "evsi": np.maximum(100 * after - 45, 0).mean() - now}
    exact["evpi"] = np.maximum(100 * power - 45, 0).mean() - now
    for column, value in exact.items():
        assert table.loc["pilot", column] == pytest.approx(value, abs=4 * table.loc["pilot", f"{column}_se"] + BIAS)
    assert table.loc["pilot", "p_go"] == pytest.approx(np.mean(after > 0.45), abs=4 * np.sqrt(0.25 / 16384))
    assert table.loc["useless", ["variance_explained", "evsi", "net_value"]].tolist() == pytest.approx(
        [0, 0, -1], abs=0.002
    )


def test_a_study_of_the_sd_under_a_conjugate_prior():
    table, summary = learn(
        {"pilot": pilot(10, 0)}, model="y ~ normal(0.4 * treated, s)", parameters={"s": "estimated_sd(1, df=6)"}
    )
    rng = np.random.default_rng(0)
    seen = 6 / rng.chisquare(6, 4000) * rng.chisquare(10, 4000)
    after = special.ndtr(
        0.4 / np.sqrt((6 + seen[:, None]) / stats.chi2.ppf(special.ndtr(NODES[::20]), 16)) / TAU - Z
    ).mean(1)
    exact, se = (
        after.var() / summary["power_sd"] ** 2,
        stats.sem((after - after.mean()) ** 2) / summary["power_sd"] ** 2,
    )
    found = table.loc["pilot"]
    assert found["variance_explained"] == pytest.approx(exact, abs=4 * np.hypot(se, found["variance_explained_se"]))
    assert np.isnan(found["evsi"])


def test_seeing_everything_explains_everything_even_through_many_summaries():
    model = "u ~ lognormal(a, 0.1)\nv ~ lognormal(b, 0.1)\nw ~ normal(c, 0.1)\ny ~ normal(treated * exp(a - b) * c, 3)"
    table, _ = learn({"big": pilot(300, observe=list("uvwy"))}, draws=4096, model=model,
                     parameters={"a": "normal(0, 0.4)", "b": "normal(0, 0.4)", "c": "normal(1, 0.4)"})  # fmt: skip
    assert table.loc["big", "variance_explained"] > 0.98


def test_a_parameter_cannot_be_observed():
    assert "'delta' is not one" in refusal(lambda: learn({"a": pilot(5, observe="delta")}))

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from support import refusal, row, two_arms

import ctsbayes

ORAL = "d/dt(gut) = -ka * gut; d/dt(A) = ka * gut - k * A"
IV = "d/dt(A) = -0.1 * A"


def table(model, times=None, n=1, parameters=None, design=None, compute=None, **inputs):
    arms = {"arms": {"a": {"n": n, **inputs}}, **({"times": times} if times else {}), **(design or {})}
    return ctsbayes.Study(
        parameters=parameters, model=model.replace(";", "\n"), design=arms, compute=compute
    ).simulate()


def bateman(ka, k, t):
    gap = (ka - k) * np.asarray(t, float)
    return (
        ka
        * t
        * np.exp(-min(ka, k) * np.asarray(t))
        * np.where(gap == 0, 1, -np.expm1(-np.abs(gap)) / np.maximum(np.abs(gap), 1e-300))
    )


@given(st.floats(0.01, 50), st.sampled_from([1, 1 + 1e-9, 0.5, 1e-3]))
def test_a_linear_system_is_exact_even_at_equal_rates(ka, ratio):
    times = np.array([0.01, 0.5, 3])
    found = table(ORAL, list(times), parameters={"ka": ka, "k": ka * ratio}, gut="doses(1)")
    assert found["A"].to_numpy() == pytest.approx(bateman(ka, ka * ratio, times), rel=1e-10)


@pytest.mark.parametrize("hidden", ["", " + 0 * A^2"])  # The second hides the linearity, and so takes adaptive steps.
def test_summaries_of_the_true_curve(hidden):
    model = (
        ORAL
        + hidden
        + "; area = auc(A, 1, 30); top = peak(A, 0, 400); low = trough(A, 1, 9); late = at(A, 7); squared = auc(gut^2, 0, 50)"
    )
    found = table(model, parameters={"ka": 1.5, "k": 0.2}, gut="doses(100)").iloc[0]
    expected = [
        integrate.quad(lambda t: bateman(1.5, 0.2, t), 1, 30)[0],
        bateman(1.5, 0.2, np.log(7.5) / 1.3),
        bateman(1.5, 0.2, 9),
        bateman(1.5, 0.2, 7),
        100 / 3,
    ]
    assert found[["area", "top", "low", "late", "squared"]].to_numpy(float) / 100 == pytest.approx(expected, rel=1e-5)


def test_regimens_add_up_and_a_sample_comes_before_its_dose():
    times = np.array([0, 0.3, 1, 2.5, 9])
    regimen = "doses(10, every=0.1, count=4) + doses(6, start=1, duration=2, lag=0.5, bioavailability=0.5)"
    boluses = sum(10 * np.exp(-0.1 * (times - t)) * (times > t + 1e-9) for t in (0, 0.1, 0.2, 0.3))
    infusion = 15 * (np.exp(-0.1 * np.maximum(times - 3.5, 0)) - np.exp(-0.1 * np.maximum(times - 1.5, 0)))
    assert table(IV, list(times), A=regimen)["A"].to_numpy() == pytest.approx(boluses + infusion, rel=1e-10)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_stiff_nonlinear_system_matches_scipy_in_any_unit(unit):
    model = "d/dt(a) = -0.04 * a + 1e4 * b * c / u; d/dt(b) = 0.04 * a - (1e4 * b * c + 3e7 * b^2) / u; d/dt(c) = 3e7 * b^2 / u; a(0) = u"
    times = [0.4, 40, 4e4]

    def robertson(t, y):
        return [-0.04 * y[0] + 1e4 * y[1] * y[2], 0.04 * y[0] - 1e4 * y[1] * y[2] - 3e7 * y[1] ** 2, 3e7 * y[1] ** 2]

    exact = integrate.solve_ivp(robertson, (0, 4e4), [1, 0, 0], "Radau", times, rtol=1e-9, atol=1e-14).y.T
    assert table(model, times, parameters={"u": unit})[list("abc")].to_numpy() / unit == pytest.approx(exact, rel=1e-4)


def test_the_tolerance_is_settable():
    errors = [
        abs(table("d/dt(A) = -A^2; A(0) = 1", [50], compute={"tolerance": tol})["A"][0] * 51 - 1)
        for tol in (1e-3, 1e-11)
    ]
    assert errors[1] < 1e-9 < errors[0] < 1e-2


def test_a_short_pulse_in_time_is_not_stepped_over():
    assert table("since = t - 500; d/dt(A) = where(0 < since < 0.01, 100, 0)", [1000])["A"][0] == pytest.approx(1)


def test_a_failed_solution_is_reported():
    assert "could not be solved beyond t = 1" in refusal(lambda: table("d/dt(A) = A^2; A(0) = 1", [2]))


def test_missed_doses_and_amounts_that_depend_on_the_subject():
    found = table(
        "WT ~ uniform(50, 90); d/dt(A) = 0; total = at(A, 99) / WT",
        n=4000,
        A="doses(WT, every=1, count=10, missed=0.2)",
    )["total"]
    assert found.mean() == pytest.approx(8, abs=4 * np.sqrt(1.6 / 4000))
    assert found.var() == pytest.approx(1.6, rel=4 * np.sqrt(2.1 / 4000))


def test_periods_start_afresh_unless_there_is_a_washout():
    fresh, carried = (
        table(IV, [0, 10], design=design, A=["doses(100)", "doses(50)"])["A"] for design in ({}, {"washout": 5})
    )
    assert fresh.tolist() == pytest.approx([0, 100 / np.e, 0, 50 / np.e])
    assert carried.tolist()[2:] == pytest.approx([100 * np.exp(-1.5), 50 / np.e + 100 * np.exp(-2.5)])


def test_how_often_each_variable_is_drawn():
    model = "s ~ normal(0, 1); p ~ normal(0, 1) per period; e ~ normal(0, 1) per time; q ~ normal(x + t, 1) per subject; z = q - x - t; m ~ normal(x, 1)"
    found = table(model, [1, 2, 3], x=[1, 2]).round(9)
    assert found[list("spezm")].nunique().tolist() == [1, 2, 6, 1, 2]


def test_a_kept_quantile_can_drive_an_equation():
    found = table("r ~ normal(t, 1) per subject; d/dt(A) = r", [0, 2])
    assert found["A"][1] == pytest.approx(2 + 2 * found["r"][0])


def test_dropout_and_the_limit_of_quantification_hide_samples_and_what_uses_them():
    model = "y ~ normal(10 - t, 0); early = observed(y, 1); late = observed(y, 8) + 1"
    for design in ({"dropout": {"time": "observed_first - 4"}}, {"lloq": {"y": 4}}):
        found = table(model + "; observed_first = early", [1, 5, 8], design=design)
        assert (found["y"].isna().tolist(), found["early"][0], np.isnan(found["late"][0])) == (
            [False, False, True],
            9,
            True,
        )


def test_titration_to_a_trough():
    model = "V ~ lognormal(0, 0.4); d/dt(A) = -2 * A / (V + A); level = at(A, 24) / V"
    assert table(model, n=20, A="doses(amount, every=12, count=2)", amount="titrate(level, 3)")[
        "level"
    ].to_numpy() == pytest.approx(3, rel=1e-7)


def test_arms_may_have_their_own_times():
    arms = {"a": {"n": 1, "times": [1, 3]}, "b": {"n": 1}}
    found = ctsbayes.Study(model="y = 2 * t", design={"times": [2, 3], "arms": arms}).simulate()
    assert found[["time", "y"]].to_numpy().tolist() == [[1, 2], [3, 6], [2, 4], [3, 6]]


def _study(method, **sections):
    model = "k ~ lognormal(log(0.1) - delta * treated, 0.3)\nd/dt(A) = -k * A\nc ~ normal(A, 5)\ny = observed(c, 12) - observed(c, 1) + auc(A, 0, 12) / 100"
    arms = {name: {"n": 40, "treated": treated, "A": "doses(100)"} for name, treated in (("active", 1), ("control", 0))}
    design = {"times": [1, 12], "arms": arms}
    return two_arms(
        model, sections={"design": design, "compute": {"method": method, "draws": 1024}, **sections}, method="t_test"
    )


def test_approximation_simulation_and_the_questions_agree_on_a_time_course():
    pilot = {"times": [2, 10], "arms": {"x": {"n": 30, "treated": 1, "A": "doses(100)"}}, "observe": "c"}
    result, trials = _study("approximation", next_study={"candidates": {"p": pilot}}).run(), row(_study("simulation"))
    assert result.summary["assurance"][0] == pytest.approx(trials["assurance"], abs=4 * trials["assurance_se"] + 0.005)
    assert 0.7 < result.tables["next_study"]["variance_explained"][0] < 1


def test_the_best_sampling_times_of_an_exponential_decay():
    study = ctsbayes.Study(
        settings={"a": 3, "b": 1}, parameters={"k": 0.2, "V": 2}, model="d/dt(A) = -k * A\ny ~ normal(A / V, 1)",
        design={"times": ["a", "b"], "arms": {"x": {"n": 10, "A": "doses(100)"}}},
        optimize={"vary": {"a": [0.5, 24], "b": [0.5, 24]}, "criterion": "D", "endpoint": "y", "estimate": ["k", "V"]},
    )  # fmt: skip
    assert study.run().tables["optimal_design"]["value"].tolist() == pytest.approx([0.5, 5.5], rel=2e-3)


def test_variance_components_have_their_closed_form_errors():
    study = ctsbayes.Study(
        parameters={"m": 1, "w": 0.5, "e": 2}, model="u ~ normal(m, sqrt(w))\ny ~ normal(u, sqrt(e)) per time",
        design={"times": [1, 2, 3, 4], "arms": {"x": {"n": 30}}}, optimize={"criterion": "D", "endpoint": "y", "estimate": list("mwe")},
    )  # fmt: skip
    variances = [1 / 30, 2 / 30 * (1 + 0.5**2 / 3), 2 * 4 / 90]
    assert study.run().tables["precision"]["se"].to_numpy() == pytest.approx(np.sqrt(variances))


def test_a_test_needs_one_row_a_subject():
    study = two_arms("y ~ normal(0.1 * treated * t, 1)", parameters={})
    design = {"times": [0, 3], "arms": {"active": {"n": 100, "treated": 1}, "control": {"n": 100, "treated": 0}}}
    assert "no 'times'" in refusal(study.run)
    assert "several rows" in refusal(study.replace(design=design).run)
    found = row(
        two_arms("y ~ normal(0.1 * treated * t, 1)", parameters={}, sections={"design": design}, where="t == 3")
    )
    assert found["assurance"] == pytest.approx(
        stats.norm.cdf(0.3 / np.sqrt(0.02) - 1.96), abs=4 * found["assurance_se"]
    )


@pytest.mark.parametrize(
    ("model", "inputs", "words"),
    [
        (IV + "; y ~ normal(A, 1); d/dt(B) = y", {}, "'per subject'"),
        (IV + "; y ~ normal(A, 1) per time; z = auc(y, 0, 1)", {}, "no continuous curve"),
        (IV + "; y ~ normal(A, 1); z = observed(y, 2)", {}, "no sample is taken at 2"),
        (IV + "; B(0) = 1", {}, "no d/dt(B)"),
        ("dA/dt = 1", {}, "d/dt(A)"),
        (IV, {"a": "doses(1)"}, "'A'"),
        (IV, {"A": 100}, "doses(amount"),
        (IV, {"A": "doses(1, every=12)"}, "count="),
        (IV, {"A": "doses(1, every=1, count=1e9)"}, "at most"),
        (IV, {"A": "doses(-1)"}, "zero or more"),
        (IV + "; z = auc(A, 5, 1)", {}, "earlier one first"),
        (IV + "; k = log(-1); d/dt(B) = k", {}, "'k' is not a number"),
        ("y = a + b", {"a": [1, 2], "b": [1, 2, 3]}, "each period"),
    ],
)
def test_mistakes(model, inputs, words):
    assert words in refusal(lambda: table(model, [1], **inputs))


@pytest.mark.parametrize("hidden", ["", " + 0 * A^2"])
def test_a_brief_early_peak_is_found_in_a_long_window(hidden):
    model = ORAL + hidden + "; top = peak(A + 0.05 * t, 0, 672); low = trough(10 - A, 0, 2000)"
    found = table(model, parameters={"ka": 3, "k": 1}, gut="doses(100)").iloc[0]
    t = np.linspace(0, 2, 20_001)
    curve = 100 * bateman(3, 1, t)
    assert [found["top"], found["low"]] == pytest.approx([max(curve + 0.05 * t), 10 - curve.max()], rel=1e-5)

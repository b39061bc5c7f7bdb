"""Exact zeros stay zero, amounts stay positive, and other states stay free, in each of the solver's routes."""

import numpy as np
import pytest
from scipy import integrate, stats
from support import refusal

import ctsbayes

HILL = """
conc = central / 2
d/dt(depot) = -0.12 * depot
d/dt(central) = 0.12 * depot - 0.56 * conc - 10 * conc / (1 + conc) + 0.03 * periph
d/dt(periph) = 0.16 * conc - 0.03 * periph
d/dt(cells) = k * 5.38 - k * (1 + 1.5 * conc^0.1 / (10^0.1 + conc^0.1)) * cells
cells(0) = 5.38
last = at(cells, 84); area = auc(cells, 0, 84); top = peak(cells, 0, 84); low = trough(cells, 0, 84)
drug = peak(conc + 0 * cells, 0, 84)
"""
EXPLICIT_AND_STIFF = [0.05, 500]


def table(model, times=None, n=1, parameters=None, design=None, **inputs):
    arms = {"arms": {"a": {"n": n, **inputs}}, **({"times": times} if times else {}), **(design or {})}
    return ctsbayes.Study(parameters=parameters, model=model.replace(";", "\n"), design=arms).simulate()


@pytest.mark.parametrize("k", EXPLICIT_AND_STIFF)
def test_an_undosed_subject_has_exactly_no_drug(k):
    found = table(HILL, [1, 84], parameters={"k": k})
    assert not found[["depot", "central", "periph", "drug"]].to_numpy().any()
    assert found[["cells", "last", "top", "low"]].to_numpy() == pytest.approx(5.38, rel=1e-5)
    assert found["area"].to_numpy() == pytest.approx(5.38 * 84, rel=1e-5)


@pytest.mark.parametrize("k", EXPLICIT_AND_STIFF)
def test_a_late_first_dose_and_a_long_decay_match_scipy(k):
    def rates(t, y):
        conc = max(y[1], 0) / 2
        hill = conc**0.1 / (10**0.1 + conc**0.1)
        central = 0.12 * y[0] - 0.56 * conc - 10 * conc / (1 + conc) + 0.03 * y[2]
        return [-0.12 * y[0], central, 0.16 * conc - 0.03 * y[2], k * 5.38 - k * (1 + 1.5 * hill) * y[3]]

    times = np.array([10, 300, 2000])
    start = [150, 1e-30, 1e-40, 5.38]
    exact = integrate.solve_ivp(rates, (0, 2000), start, "LSODA", times, rtol=1e-9, atol=1e-60, first_step=1e-30).y
    found = table(HILL, [20, *(times + 20)], parameters={"k": k}, depot="doses(150, start=20)")
    assert found["central"][0] == 0
    assert (found["central"][1:] > 0).all()
    assert found["cells"][1:].to_numpy() == pytest.approx(exact[3], rel=1e-3)


@pytest.mark.parametrize("summary", ["at(E, 6)", "peak(E, 0, 6)", "auc(sqrt(A8), 0, 6)"])
def test_the_end_of_a_transit_chain_can_be_under_a_root(summary):
    chain = "".join(f"d/dt(A{i}) = A{i - 1} - A{i};" for i in range(1, 9))
    found = table(f"d/dt(A0) = -A0; {chain} d/dt(E) = sqrt(A8); y = {summary}", A0="doses(1)")
    assert found["y"][0] == pytest.approx(integrate.quad(lambda t: stats.poisson.pmf(8, t) ** 0.5, 0, 6)[0], rel=1e-5)


@pytest.mark.parametrize(("rate", "area"), [("-sqrt(A)", 4), ("where(A > 0, -1, 0)", 16 / 3)])
def test_a_compartment_can_empty_in_a_finite_time(rate, area):
    found = table(f"d/dt(A) = {rate}; d/dt(E) = sqrt(A); low = trough(A, 0, 50)", [50], A="doses(4)").iloc[0]
    assert 0 <= found["A"] < 1e-9
    assert 0 <= found["low"] < 1e-9
    assert found["E"] == pytest.approx(area, rel=1e-4)


@pytest.mark.parametrize("fast", ["", "; d/dt(F) = 1e5 * (x - F)"])  # The second is stiff.
def test_states_that_cross_zero_stay_free(fast):
    model = "d/dt(x) = v; d/dt(v) = -x + 0 * x^2; x(0) = 1; d/dt(fall) = -1e-30 * x^2; low = trough(x, 0, 20)"
    times = np.array([0.1, 2, 4, 20])
    found = table(model + fast, list(times))
    assert found["x"].to_numpy() == pytest.approx(np.cos(times), abs=2e-5)
    assert found["v"].to_numpy() == pytest.approx(-np.sin(times), abs=2e-5)
    assert found["fall"].to_numpy() * 1e30 == pytest.approx(-times / 2 - np.sin(2 * times) / 4, rel=1e-3)
    assert found["low"][0] == pytest.approx(-1, abs=2e-5)


@pytest.mark.parametrize("hidden", ["", " + 0 * A^2"])
def test_overlapping_infusions_leave_no_rate_behind(hidden):
    regimen = "doses(1e5, duration=1) + doses(0.3, duration=3)"
    found = table(f"d/dt(A) = -A{hidden}; d/dt(E) = A^0.1 * (t > 3){hidden}; late = at(A, 200)", [200], A=regimen)
    left = 1e5 * (np.exp(-2) - np.exp(-3)) + 0.1 * (1 - np.exp(-3))
    assert found["E"][0] == pytest.approx(10 * left**0.1, rel=1e-3)
    assert found["late"][0] >= 0
    assert hidden or found["late"][0] == pytest.approx(left * np.exp(-197), rel=1e-9, abs=0)


def test_a_long_washout_leaves_every_subject_a_positive_amount():
    model = "k ~ lognormal(0, 1); d/dt(gut) = -3 * k * gut; d/dt(A) = 3 * k * gut - k * A / (1 + A); root = sqrt(A)"
    found = table(model, [0, 1, 90], n=200, design={"washout": 40}, gut=["doses(2)", "0", "doses(2, duration=1)"])
    assert (found[["gut", "A", "root"]] >= 0).all(axis=None)


def test_a_missing_input_spoils_only_its_own_subject():
    model = "u ~ normal(0, 1); d/dt(A) = -A; A(0) = sqrt(u); y = where(u > 0, at(A, 1), -1)"
    found = table(model, n=50)
    sound = found["u"] > 0
    assert found["y"][sound].to_numpy() == pytest.approx(np.sqrt(found["u"][sound].to_numpy()) / np.e)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (
            "d/dt(A) = -k; A(0) = 2; root = sqrt(A); d/dt(B) = root",
            ["line 3", "t = 1:", "'root' is not a", "A = -", "k = 2"],
        ),
        ("d/dt(A) = -k; d/dt(B) = A^0.5", ["line 2", "d/dt(B) is not a number", "A = -"]),
        ("d/dt(A) = 1; conc = A / (k - 2); d/dt(B) = conc", ["line 2", "t = 0:", "'conc' is not a number", "k = 2"]),
        ("d/dt(B) = -B; d/dt(A) = A^k; A(0) = 1", ["line 2", "t = 1:", "d/dt(A)", "without bound"]),
        ("d/dt(B) = -B; d/dt(A) = 500 * k * A; A(0) = 1", ["line 2", "d/dt(A)", "without bound"]),
    ],
)
def test_a_real_failure_names_its_line_and_values(model, words):
    message = refusal(lambda: table(model, [3], parameters={"k": 2}))
    assert all(word in message for word in words), message

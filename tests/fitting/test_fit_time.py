"""Fitting time courses: curves against closed forms, gradients, dosing records, and recovery of a known truth."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg
from support import refusal

import ctsbayes
from ctsbayes.data.tables.table import read_table
from ctsbayes.errors import Location
from ctsbayes.fitting.dataset.observations import observe
from ctsbayes.fitting.linear_ode.expm import slopes, solve
from ctsbayes.fitting.predictive import replicate
from ctsbayes.language.model.statements import read_model

pytestmark = pytest.mark.slow
ORAL = "d/dt(depot) = -ka * depot\nd/dt(central) = ka * depot - k * central\ny ~ normal(central, 0)"
ONE = "d/dt(A) = -k * A\ny ~ normal(A, 0)"
TIMES = np.array([0.1, 0.5, 1.7, 4, 12, 30.3, 100])


def simulated(text, rows, where=None, **draws):
    model = read_model([(text, Location("model"))])
    data = observe(model, read_table(pd.DataFrame(rows)), {}, list(draws), [], where)
    return replicate(data, [], draws, 1, np.random.default_rng(0))["y"][0]


def records(times=TIMES, **dose):
    return [{"ID": 1, "TIME": 0, "AMT": 10, "DV": 0, **dose}, *({"ID": 1, "TIME": t, "DV": 1} for t in times)]


@pytest.mark.parametrize("ka", [1.3, 0.2, 5000])
def test_repeated_oral_doses_match_the_closed_form(ka):
    t = np.maximum(TIMES[:, None] - [0, 8, 16], 0)
    one = ka * t * np.exp(-ka * t) if ka == 0.2 else ka / (ka - 0.2) * (np.exp(-0.2 * t) - np.exp(-ka * t))
    assert simulated(ORAL, records(ADDL=2, II=8), ka=ka, k=0.2) == pytest.approx(10 * one.sum(1), rel=1e-8)


@pytest.mark.parametrize("cmt", [2, "central"])
def test_an_infusion_matches_the_closed_form(cmt):
    exact = 4 / 0.2 * -np.expm1(-0.2 * np.minimum(TIMES, 2.5)) * np.exp(-0.2 * np.maximum(TIMES - 2.5, 0))
    assert simulated(ORAL, records(RATE=4, CMT=cmt), ka=1, k=0.2) == pytest.approx(exact, abs=1e-11)


def test_turnover_from_a_plain_table_matches_the_closed_form():
    model = "loss = k * R\nd/dt(R) = where(k > 0, 3 - loss, 0)\nR(0) = start\ny ~ normal(R + t, 0)"
    rows = {"subject": 1, "time": TIMES[::-1], "y": 1, "start": [2, *[None] * 6]}
    assert simulated(model, rows, k=0.5)[::-1] == pytest.approx(6 - 4 * np.exp(-0.5 * TIMES) + TIMES)


def test_rows_at_one_time_keep_their_order_and_a_filter_keeps_doses():
    rows = {"ID": 1, "TIME": [0, 0, 0, 0], "AMT": [0, 5, 0, 0], "DV": [1, 0, 1, 9], "DVID": ["pk", None, "pk", "pd"]}
    assert list(simulated(ONE, rows, 'dvid == "pk"', k=1)) == [0, 5]
    assert "--where" in refusal(lambda: simulated(ONE, rows, k=1))


def test_each_variable_is_drawn_at_its_level():
    rows = {"id": np.repeat([1, 2], 4), "period": [1, 1, 2, 2] * 2, "time": [0, 1] * 4, "y": range(8)}
    for level, count in (("subject", 2), ("period", 4), ("time", 8)):
        found = simulated(f"u ~ normal(t, 1) per {level}\ny ~ normal(u - t, 0)", rows)
        assert len(np.unique(found.round(9))) == count


def test_the_solver_and_its_gradient_match_scipy():
    rng = np.random.default_rng(3)
    m, jumps, weights = rng.normal(size=(1, 2, 2)) - np.eye(2), rng.normal(size=(4, 2)), rng.normal(size=(4, 2))
    gaps, starts = np.array([0, 0.37, 2, 3.1]), np.array([0, 4])

    def total(m, jumps):
        x, found = np.zeros(2), 0
        for gap, jump, weight in zip(gaps, jumps, weights, strict=True):
            x = linalg.expm(m[0] * gap) @ x + jump
            found += weight @ x
        return found

    states = solve(m, jumps, gaps, starts, (0, 0))
    assert np.sum(states * weights) == pytest.approx(total(m, jumps), rel=1e-11)
    of_m, of_jumps = slopes(m, states, gaps, starts, weights, (0, 0))
    dm, dj = 1e-6 * rng.normal(size=m.shape), 1e-6 * rng.normal(size=jumps.shape)
    change = (total(m + dm, jumps + dj) - total(m - dm, jumps - dj)) / 2
    assert np.sum(of_m * dm) + np.sum(of_jumps * dj) == pytest.approx(change, rel=1e-6)


@pytest.mark.parametrize(
    ("model", "rows", "words"),
    [
        (ONE, records(SS=1, II=12), "SS"),
        (ONE, records(EVID=4), "resets"),
        (ONE, records(RATE=-2), "modelled RATE"),
        (ONE, records(ADDL=2), "II"),
        (ONE, records(CMT=3), "no compartment"),
        (ONE, records(DV=4), "both"),
        (ONE, records([3, 1]), "backwards"),
        (ONE, records()[1:], "nothing enters"),
        (ONE + "\nz ~ normal(A, 1)", records(), "--columns"),
        ("d/dt(A) = -k * A / (1 + A)\ny ~ normal(A, 1)", records(), "not linear"),
        ("d/dt(A) = -k * A\ny ~ normal(A / auc(A, 0, 1), 1)", records(), "auc("),
        ("d/dt(A) = -k * w * A\ny ~ normal(A, 1)", [{**r, "w": r["TIME"]} for r in records()], "within a period"),
    ],
)
def test_what_cannot_be_fitted_is_refused(model, rows, words):
    assert words in refusal(lambda: simulated(model, rows, k=1))


def test_a_population_truth_is_recovered(tmp_path):
    rng, rows, times = np.random.default_rng(4), [], np.array([0.5, 1.5, 4, 12, 24])
    truth = {"typical": 0.15, "omega": 0.3, "ka": 1.2, "V": 8.0, "sigma": 0.2}
    for subject, k in enumerate(0.15 * rng.lognormal(0, 0.3, 40)):
        curve = 100 / 8 * 1.2 / (1.2 - k) * (np.exp(-k * times) - np.exp(-1.2 * times))
        rows += [
            (subject, 0, 100, 0),
            *((subject, t, 0, c * rng.lognormal(0, 0.2)) for t, c in zip(times, curve, strict=True)),
        ]
    study = ctsbayes.Study(
        parameters=dict.fromkeys(("typical", "omega", "sigma"), "lognormal(-1.5, 1)")
        | {"ka": "lognormal(0, 0.5)", "V": "lognormal(2, 0.5)"},
        model="k ~ lognormal(log(typical), omega)\n"
        + ORAL.replace("normal(central, 0)", "lognormal(log(central / V), sigma)"),
    )
    fit = study.fit(pd.DataFrame(rows, columns=["ID", "TIME", "AMT", "DV"]), draws=600, tune=400, chains=2)
    for row in fit.parameters.to_dict("records"):
        assert abs(row["mean"] - truth[row["parameter"]]) < 4 * row["sd"] < 0.7 * truth[row["parameter"]], row
    assert "bins of time" in fit.save(tmp_path).read_text("utf-8")

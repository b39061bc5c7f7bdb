"""Fitting: closed forms, recovery of a known truth, and refusals."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from support import refusal

import ctsbayes
from ctsbayes.fitting.run import convergence_failures

pytestmark = pytest.mark.slow


def assert_mean(fit, name, mean):
    row = fit.parameters.set_index("parameter").loc[name]
    assert abs(row["mean"] - mean) < 4.5 * row["sd"] / np.sqrt(row["ess_bulk"]), name


def test_conjugate_posteriors_match_their_closed_forms(tmp_path):
    rng = np.random.default_rng(1)
    logs, events, high = rng.normal(1.2, 0.4, 30), rng.poisson(3, 30), rng.random(30) < 0.3
    marker = rng.normal(20.0 * high, 1)  # It reveals the unobserved class, so the share has a beta posterior.
    study = ctsbayes.Study(
        parameters={
            "mu, s": "normal_inverse_gamma(mean=1, sd=0.3, n_mean=4, n_sd=6)",
            "rate": "gamma(2, 1)",
            "share": "beta(2, 3)",
            "spare": "uniform(0, 1)",
        },
        model="CL ~ lognormal(mu, s)\nevents ~ poisson(rate)\nhigh ~ bernoulli(share)\nmarker ~ normal(20 * high, 1)",
    )
    fit = study.fit(pd.DataFrame({"cl": np.exp(logs), "events": [np.nan, *events[1:]], "marker": marker}))
    squares = 5 * 0.09 + 30 * logs.var() + 4 * 30 / 34 * (logs.mean() - 1) ** 2
    assert_mean(fit, "mu", (4 + logs.sum()) / 34)
    assert_mean(fit, "s", stats.invgamma(35 / 2, scale=squares / 2).expect(np.sqrt))
    assert_mean(fit, "rate", (2 + events[1:].sum()) / 30)
    assert_mean(fit, "share", (2 + high.sum()) / 35)
    assert float(fit.posterior["spare"].mean()) == pytest.approx(0.5)
    assert fit.converged
    assert list(fit) == ["mu, s, rate, share, spare"]
    study.replace(parameters=fit)

    assert "from_file(" in fit.save(tmp_path).read_text("utf-8")
    stored = xr.load_dataset(tmp_path / "posterior.nc", group="posterior", engine="h5netcdf")
    assert stored.attrs["format_version"] == 1
    xr.testing.assert_equal(stored, fit.posterior)


def test_a_hierarchical_truth_is_recovered():
    rng = np.random.default_rng(2)
    truth = {"e0": 1.0, "top": 3.0, "ed50": 20.0, "hill": 1.5, "omega": 0.7, "rho": 0.6, "sigma": 0.5, "typical": 4.2}
    scores = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 200)
    weight = np.where(rng.random(200) < 0.1, np.nan, np.exp(4.2 + 0.2 * scores[:, 1]))
    subject, dose = np.repeat(np.arange(200), 4), np.tile([0.0, 10, 30, 100], 200)
    y = 1 + 0.7 * scores[subject, 0] + 3 * dose**1.5 / (dose**1.5 + 20**1.5) + rng.normal(0, 0.5, 800)
    y[rng.random(800) < 0.05] = np.nan
    study = ctsbayes.Study(
        parameters={
            "e0": "normal(0, 100)",
            "top": "mixture(0.5, normal(2, 2), 0.5, normal(0, 10))",
            "ed50": "lognormal(3, 1)",
            "hill": "uniform(0.5, 4)",
            "omega": "truncated(normal(0, 2), lower=0)",
            "rho": "uniform(-1, 1)",
            "sigma": "estimated_sd(0.6, 4)",
            "typical": "normal(4, 1)",
        },
        model="base ~ normal(e0, omega)\nweight ~ lognormal(typical, 0.2)\ncor(base, weight) = rho\n"
        "y ~ normal(base + top / (1 + (ed50 / dose)^hill), sigma)",
    )
    fit = study.fit(pd.DataFrame({"ID": subject, "Dose": dose, "weight": weight[subject], "y": y}))
    for row in fit.parameters.to_dict("records"):
        assert abs(row["mean"] - truth[row["parameter"]]) < 4 * row["sd"] < 0.5 * truth[row["parameter"]], row
    assert fit.parameters["r_hat"].max() < 1.05


@pytest.mark.parametrize(
    ("model", "data", "words"),
    [
        ("y ~ lognormal(mu, 1)", {"y": [1, -2]}, "row 2"),
        ("y ~ poisson(exp(mu))", {"y": [1, 2.5]}, "2.5"),
        ("y ~ normal(mu, 1)", {"z": [1, 2]}, "no column"),
        ("y ~ normal(mu * dose, 1)", {"y": [1, 2]}, "'dose'"),
        ("y ~ normal(0, 1)", {"y": [1, 2]}, "nothing to fit"),
        ("k ~ poisson(3)\ny ~ normal(mu * k, 1)", {"y": [1, 2]}, "'k' cannot be fitted"),
        ("w ~ normal(mu, 1)\ny ~ normal(w, 1)", {"id": [1, 1], "w": [1, 2], "y": [1, 2]}, "once a subject"),
    ],
)
def test_what_cannot_be_fitted_is_refused(model, data, words):
    study = ctsbayes.Study(parameters={"mu": "normal(0, 1)"}, model=model)
    assert words in refusal(lambda: study.fit(pd.DataFrame(data)))


def test_a_sweep_is_refused():
    study = ctsbayes.Study(settings={"s": 1}, parameters={"mu": "normal(0, 1)"}, model="y ~ normal(mu, s)")
    assert "sweep" in refusal(lambda: study.sweep(s=[1, 2]).fit(pd.DataFrame({"y": [1, 2]})))


@pytest.mark.parametrize(("r_hat", "size", "divergences"), [(1.05, 900, 0), (1.0, 90, 0), (1.0, 900, 3)])
def test_each_failure_to_converge_is_announced(r_hat, size, divergences):
    table = pd.DataFrame([{"parameter": "a", "r_hat": r_hat, "ess_bulk": 900, "ess_tail": size}])
    assert "NOT CONVERGED" in convergence_failures(table, divergences, 2000)[0]

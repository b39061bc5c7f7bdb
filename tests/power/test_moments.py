"""The approximator's moments, against closed forms and against plain sampling that is written out here."""

import numpy as np
import pytest
from scipy import integrate, special, stats
from support import refusal, row, two_arms

from ctsbayes.language.expressions.tree import Name
from ctsbayes.power.approximation.endpoint_moments import endpoint_moments
from ctsbayes.power.approximation.run import EACH_DRAW, ONE_TRUTH, moment_finder
from ctsbayes.power.plan import make_plans

N = 400_000


def moments(model, tolerance=ONE_TRUTH):
    (plan,) = make_plans(two_arms(model.replace(";", "\n"), parameters={})._spec.points)
    finder = moment_finder(plan, tolerance)
    found = endpoint_moments(plan.arm_models["active"], Name("y"), {}, finder)
    return float(found.mean), float(found.variance), finder.integrals


def _emax(r, z):
    c, e = np.exp(1 + 0.5 * z[0]), np.exp(0.8 * z[1])
    return np.exp(2 + 0.3 * z[2]) * c / (e + c)


def _hill(r, z):
    c, e, g = np.exp(1 + 0.5 * z[0]), np.exp(0.8 * z[1]), np.exp(1 + 0.3 * z[2])
    return c**g / (e**g + c**g)


PK = "c ~ lognormal(1, 0.5); e ~ lognormal(0, 0.8); "
SAMPLED = {
    PK + "m ~ lognormal(2, 0.3); y = m * c / (e + c)": _emax,
    PK + "g ~ lognormal(1, 0.3); y = c^g / (e^g + c^g)": _hill,
    PK + "cor(c, e) = -0.7; y = c / (e + c)": lambda r, z: special.expit(1 + 0.5 * z[0] - 0.8 * (-0.7 * z[0] + 0.51**0.5 * z[1])),
    PK + "y ~ normal(c - e, 0.3 * c)": lambda r, z: np.exp(1 + 0.5 * z[0]) * (1 + 0.3 * z[2]) - np.exp(0.8 * z[1]),
    PK + "y ~ poisson(c)": lambda r, z: r.poisson(np.exp(1 + 0.5 * z[0])),
    PK + "y ~ negative_binomial(c, 0.5)": lambda r, z: r.poisson(np.exp(1 + 0.5 * z[0]) * r.gamma(2, 0.5, N)),
    PK + "k ~ poisson(c); y = log(1 + k)": lambda r, z: np.log1p(r.poisson(np.exp(1 + 0.5 * z[0]))),
    PK + "y ~ bernoulli(expit(c - 3))": lambda r, z: r.random(N) < special.expit(np.exp(1 + 0.5 * z[0]) - 3),
    PK + "y ~ weibull(2, c)": lambda r, z: np.exp(1 + 0.5 * z[0]) * r.weibull(2, N),
    PK + "y ~ student_t(9, c, 2)": lambda r, z: np.exp(1 + 0.5 * z[0]) + 2 * r.standard_t(9, N),
    PK + "y ~ lognormal(median=1 + c, cv=0.3)": lambda r, z: (1 + np.exp(1 + 0.5 * z[0])) * np.exp(np.log(1.09) ** 0.5 * z[1]),
    PK + "y = min(c, 3) - 2 * e / (-1 - e)": lambda r, z: np.minimum(np.exp(1 + 0.5 * z[0]), 3) + 2 * special.expit(0.8 * z[1]),
    PK + "w ~ normal(c, 1); y = where(w > 3, 5, 1)": lambda r, z: 1 + 4 * (np.exp(1 + 0.5 * z[0]) + z[1] > 3),
    "b ~ normal(5, 1); y = b * b - 2 * b": lambda r, z: (5 + z[0]) * (3 + z[0]),
    "a ~ normal(0, 1); b ~ normal(a, 1); y = a * b + b": lambda r, z: (z[0] + 1) * (z[0] + z[1]),
    "a ~ normal(0, 1); y = 1 < a < 1.2": lambda r, z: (z[0] > 1) & (z[0] < 1.2),
    "s ~ bernoulli(0.3); y ~ normal(2 * s, 1 + s)": lambda r, z: (s := r.random(N) < 0.3) * 2 + (1 + s) * z[0],
    "m ~ mixture(0.2, 0, 0.8, gamma(2, 1)); y = sqrt(m)": lambda r, z: (r.random(N) > 0.2) * r.gamma(2, 1, N) ** 0.5,
    "a ~ uniform(0, 1); b ~ exponential(1); cor(a, b) = 1; y = a * b": lambda r, z: -(u := r.random(N)) * np.log1p(-u),
    "".join(f"x{i} ~ lognormal(0, 0.4); " for i in range(7)) + "y = log(x0 + x1 + x2 + x3 + x4 + x5 + x6)":
        lambda r, z: np.log(np.exp(0.4 * z).sum(0)),
}  # fmt: skip


@pytest.mark.parametrize("model", SAMPLED)
def test_moments_match_sampling(model):
    rng = np.random.default_rng(1)
    y = np.asarray(SAMPLED[model](rng, rng.standard_normal((7, N))), float)
    mean, variance, _ = moments(model)
    assert mean == pytest.approx(y.mean(), abs=4.5 * stats.sem(y))
    assert variance == pytest.approx(y.var(), abs=4.5 * stats.sem((y - y.mean()) ** 2))


def test_lognormal_algebra_needs_no_integral():
    mean, variance, integrals = moments(PK + "y ~ normal(3 * c^2 / e, 2)")
    exact = stats.lognorm(np.sqrt(1 + 0.64), scale=3 * np.exp(2))
    assert (mean, variance, integrals) == pytest.approx((exact.mean(), exact.var() + 4, 0))


@pytest.mark.parametrize("steepness", [1, 10, 1000])
def test_a_steep_curve_is_integrated_well(steepness):
    exact = integrate.quad(
        lambda z: special.expit(steepness * (z - 0.3)) * stats.norm.pdf(z), -9, 9, points=[0.3], limit=200
    )[0]
    assert moments(f"x ~ normal(-0.3, 1); y = expit({steepness} * x)", EACH_DRAW)[0] == pytest.approx(exact, abs=3e-4)


def test_a_hill_curve_whose_powers_overflow_is_still_a_step():
    mean, *_ = moments("c ~ lognormal(5, 1); e ~ lognormal(4, 1); g ~ lognormal(7, 0.1); y = c^g / (e^g + c^g)")
    assert mean == pytest.approx(stats.norm.cdf(1 / np.sqrt(2)), abs=1e-3)


@pytest.mark.parametrize("location", [-5000, 0, 5000])
def test_power_does_not_depend_on_a_scale_beyond_doubles(location):
    mean, variance = stats.lognorm(1).stats()
    expected = stats.norm.cdf(0.5 * mean / np.sqrt(variance * (1 + 1.5**2) / 100) - stats.norm.isf(0.025))
    study = two_arms(f"x ~ lognormal({location}, 1)\ny = x * (1 + 0.5 * treated)", parameters={})
    assert row(study.replace(compute={"method": "approximation"}))["assurance"] == pytest.approx(expected)


def test_an_overflowing_variance_gives_the_limit_of_power():
    study = two_arms("x ~ lognormal(0, 60)\ny ~ normal(x * treated, 1)", parameters={})
    assert row(study)["assurance"] == pytest.approx(0.025)


def test_a_nan_that_no_trial_would_meet_is_no_error():
    assert moments("w ~ normal(70, 9); y = log(w)")[0] == pytest.approx(np.log(70) - 0.5 * (9 / 70) ** 2, abs=1e-3)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        ("w ~ normal(1, 1); v = log(w); y = v + 1", "line 2: 'v' is not a number"),
        ("w ~ normal(1, 1); y ~ normal(0, w)", "line 2: the SD"),
        ("w ~ normal(0.5, 0.3); y ~ bernoulli(w)", "between 0 and 1"),
        ("a ~ normal(0, 1); b ~ normal(0, 1); y ~ normal(0, 1); cor(a, b) = 0.9; cor(a, y) = 0.9", "positive definite"),
    ],
)
def test_faults_between_subjects_name_their_line(model, words):
    assert words in refusal(lambda: moments(model))


def test_an_integral_that_does_not_settle_is_reported():
    model = "a ~ normal(0, 1)\nb ~ normal(0, 1)\nc ~ normal(0, 1)\ny = a * b * c > 1.5 - delta * treated"
    result = two_arms(model, n=20000, parameters={"delta": "normal(0.15, 0.01)"}).run(draws=64)
    assert "did not settle" in " ".join(result.warnings)

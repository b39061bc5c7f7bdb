"""The information matrix against SciPy's densities and the closed forms of linear models."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import refusal

import ctsbayes


def study(model, parameters, doses=(0, 1), more=None, **keys):
    arms = {f"arm{k}": {"n": 50, "dose": dose} for k, dose in enumerate(doses)}
    asked = {"criterion": "D", "endpoint": "y", "estimate": list(parameters), **keys}
    sections = {"design": {"arms": arms}, "optimize": asked} | (more or {})
    return ctsbayes.Study(parameters=parameters, model=model, **sections)


def errors(*args, **keys):
    return study(*args, **keys).run().tables["precision"]["se"].to_numpy()


def from_information(matrix):
    return np.sqrt(np.diag(np.linalg.inv(matrix)))


def by_scores(distribution, theta):
    """The mean outer product of the slopes of the log density."""
    own = distribution(*theta)
    if isinstance(own.dist, stats.rv_discrete):
        x = np.arange(own.isf(1e-12) + 1)
        weights, density = own.pmf(x), "logpmf"
    else:
        z = np.linspace(-6, 6, 1201)
        x, weights, density = own.ppf(special.ndtr(z)), 0.01 * stats.norm.pdf(z), "logpdf"
    steps = 1e-5 * np.eye(len(theta))
    logs = [[getattr(distribution(*(theta + sign * h)), density)(x) for sign in (1, -1)] for h in steps]
    slopes = np.array([(above - below) / 2e-5 for above, below in logs])
    return slopes * weights @ slopes.T


def counts(m, k):
    return stats.nbinom(1 / k, 1 / (1 + k * m))


FAMILIES = {
    "negative_binomial(m, k)": counts,
    "negative_binomial(90 * m, k / 9)": lambda m, k: counts(90 * m, k / 9),
    "gamma(k, k / m)": lambda m, k: stats.gamma(k, scale=m / k),
    "weibull(k, m)": lambda m, k: stats.weibull_min(k, scale=m),
    "beta(3 * m, k)": lambda m, k: stats.beta(3 * m, k),
    "student_t(4, m - 0.8, k)": lambda m, k: stats.t(4, m - 0.8, k),
    "student_t(k, m, 1)": lambda m, k: stats.t(k, m, 1),
    "inverse_gamma(k, m)": lambda m, k: stats.invgamma(k, scale=m),
    "lognormal(mean=m, cv=k)": lambda m, k: stats.lognorm(np.sqrt(np.log1p(k * k)), scale=m / np.sqrt(1 + k * k)),
    "truncated(normal(m, k), lower=0)": lambda m, k: stats.truncnorm(-m / k, np.inf, m, k),
}


@pytest.mark.parametrize("text", FAMILIES)
def test_each_distribution_gives_its_own_information(text):
    theta = np.array([0.8, 0.6, 2.0])
    exact = sum(50 * by_scores(lambda a, b, k, d=d: FAMILIES[text](a * b**d, k), theta) for d in (0, 1))
    found = errors(f"m = a * b^dose\ny ~ {text}", dict(zip("abk", theta.tolist(), strict=True)))
    assert found == pytest.approx(from_information(exact), rel=2e-3)


def test_counts_with_extra_zeros():
    x, (p, m) = np.arange(40), (0.3, 2.5)
    poisson = stats.poisson.pmf(x, m)
    slopes = np.array([(x == 0) - poisson, (1 - p) * poisson * (x / m - 1)])
    exact = 100 * slopes / (p * (x == 0) + (1 - p) * poisson) @ slopes.T
    found = errors("y ~ mixture(p, 0, 1 - p, poisson(m))", {"p": p, "m": m})
    assert found == pytest.approx(from_information(exact), rel=1e-4)


def test_a_small_random_effect_changes_little_and_is_warned_of():
    model, parameters = (
        "u ~ normal(0, {})\ny ~ negative_binomial(a * exp(u + b * dose), k)",
        {"a": 0.8, "b": -1, "k": 2},
    )
    result = study(model.format(0.01), parameters).run()
    exact = sum(
        50 * by_scores(lambda a, b, k, d=d: counts(a * np.exp(b * d), k), np.array([0.8, -1, 2])) for d in (0, 1)
    )
    assert result.tables["precision"]["se"].to_numpy() == pytest.approx(from_information(exact), rel=2e-3)
    assert "does not measure" in result.warnings[0]


@pytest.mark.parametrize(
    ("covariate", "variance"),
    [
        ("x ~ normal(3, 10)", 100),
        ("x ~ bernoulli(0.05)", 0.05 * 0.95),
        ("x ~ poisson(2)", 2),
        ("x ~ uniform(20, 80)", 300),
        ("x ~ mixture(0.5, normal(0, 1), 0.5, normal(4, 1))", 5),
        ("x ~ resample('PATH')", np.var([1, 2, 4, 8, 30])),
    ],
)
def test_a_measured_covariate_is_no_noise(tmp_path, covariate, variance):
    pd.DataFrame({"x": [1, 2, 4, 8, 30]}).to_csv(path := tmp_path / "x.csv", index=False)
    model = covariate.replace("PATH", path.as_posix()) + "\ny ~ normal(a + d * dose + b * x, 4)"
    found = errors(model, {"a": 0, "d": 3, "b": 0.9}, observe=["x"])
    assert found[1:] == pytest.approx([0.8, 0.4 / np.sqrt(variance)], rel=3e-3)


@pytest.mark.parametrize(
    "model",
    [
        "u ~ normal(0, 3)\nx ~ normal(u, 4)\ny ~ normal(a + d * dose + u, 4)",
        "x ~ normal(0, 5)\nu ~ normal(0, 3)\ncor(x, u) = 0.6\ny ~ normal(a + d * dose + u, 4)",
    ],
)
def test_a_measurement_of_a_latent_variable_removes_part_of_it(model):
    left = 25 - 9**2 / 25
    assert errors(model, {"a": 0, "d": 3}, observe=["x"])[1] == pytest.approx(np.sqrt(left * 2 / 50))


def test_counts_are_averaged_over_a_covariate():
    theta, (nodes, weights) = np.array([0.3, -0.5, 0.7, 1.5]), np.polynomial.hermite_e.hermegauss(12)
    exact = sum(
        50 * w / weights.sum() * by_scores(lambda a, d, b, k, x=x, t=t: counts(np.exp(a + d * t + b * x), k), theta)
        for x, w in zip(nodes, weights, strict=True)
        for t in (0, 1)
    )
    model = "x ~ normal(0, 1)\ny ~ negative_binomial(exp(a + d * dose + b * x), k)"
    found = errors(model, dict(zip("adbk", theta.tolist(), strict=True)), observe=["x"])
    assert found == pytest.approx(from_information(exact), rel=2e-3)


def test_a_search_over_the_prior_with_a_gamma_endpoint():
    parameters = {"a": 1, "b": 2, "c": "lognormal(log(25), 0.5)", "k": "lognormal(1, 0.3)"}
    keys = {"doses": (0, "x", 100), "more": {"settings": {"x": 50}}, "vary": {"x": [1, 99]}, "criterion": "ED"}
    mean = "a + b * dose / (c + dose)"
    gamma = study(f"y ~ gamma(k, k / exp({mean}))", parameters, **keys).run().tables["optimal_design"]
    normal = study(f"y ~ normal({mean}, k)", parameters, **keys).run().tables["optimal_design"]
    assert gamma["value"].item() == pytest.approx(normal["value"].item(), rel=2e-3)


def test_a_covariate_that_is_adjusted_for_and_not_listed_is_warned_of():
    model = "x ~ normal(0, 1)\nidle ~ normal(0, 1)\nz = 2 * x\ny ~ normal(a + d * dose + z, 1)"
    analysis = {"method": "regression", "endpoint": "y", "arms": ["arm1", "arm0"], "covariates": ["z", "idle"]}
    keys = {"more": {"analyses": {"primary": analysis}, "compute": {"replicates": 100}}}
    assert "'observe: [x]'" in study(model, {"a": 0, "d": 1}, **keys).run().warnings[0]
    assert not study(model, {"a": 0, "d": 1}, observe=["x"], **keys).run().warnings
    assert "computed from 'x'" in refusal(study(model, {"a": 0, "d": 1}, observe=["z"]).run)

import numpy as np
import pytest
from support import two_arms

from ctsbayes.power.plan import make_plans
from ctsbayes.power.units_of_spread import spread_warnings
from ctsbayes.priors.evidence import Evidence

NONMEM = "v, w, c, s", ["OMEGA(1,1)", "OMEGA(2,2)", "OMEGA(2,1)", "SIGMA(1,1)"]
SCORES = "z ~ normal(0, 1)\nu ~ normal(0, 1)\n"


def warned(model, parameters):
    study = two_arms(SCORES + model.replace("; ", "\n"), parameters=parameters)
    return " ".join(spread_warnings(make_plans(study._spec.points)[0]))


@pytest.fixture
def nonmem(tmp_path):
    names, columns = NONMEM
    draws = np.random.default_rng(0).uniform(0.9, 1.1, (10, 4)) * [0.2, 0.3, 0.05, 0.1]
    np.savetxt(tmp_path / "draws.tsv", draws, delimiter="\t", header="\t".join(columns), comments="")
    return {names: f"from_file('{(tmp_path / 'draws.tsv').as_posix()}', {columns})"}


@pytest.fixture
def monolix():
    names = ("omega_CL", "a", "b", "omega2_V")
    covariance = np.eye(4) * 1e-4
    return Evidence("Monolix estimates", names, np.full(4, 0.3), covariance=covariance, positive=frozenset(names))


@pytest.mark.parametrize(
    "model",
    [
        "y ~ normal(0, v)",
        "spread = v; same = spread; y ~ lognormal(0, same)",
        "y ~ lognormal(median=1, cv=v)",
        "y = 3 * exp(z * v)",
        "eta = v * z; y = treated + eta",
        "f = exp(sqrt(w) * u); y = f * (1 + z * v)",
        "f = exp(sqrt(w) * u); y ~ normal(f, f * v)",
        "y ~ normal(0, sqrt(v^2 + s))",
        "y ~ truncated(normal(0, v), lower=0)",
        "y, x ~ multivariate_normal([0, 0], sd=[v, sqrt(w)], cor=[[1, 0], [0, 1]])",
    ],
)
def test_a_variance_used_as_an_sd(nonmem, model):
    message = warned(model, nonmem)
    assert "'v' is the fit's OMEGA(1,1), which is a variance" in message
    assert message.count("Write") == 1


@pytest.mark.parametrize(
    "model",
    [
        "y ~ normal(-v / 2, sqrt(v))",
        "y ~ normal(0, v^(1 / 2))",
        "y ~ lognormal(median=1, cv=sqrt(exp(v) - 1))",
        "f = exp(z * sqrt(v)); y ~ normal(f, sqrt(s * f^2 + w))",
        "y, x ~ multivariate_normal([0, 0], cov=[[v, c], [c, w]])",
        "y = c / sqrt(v) * z + sqrt(w - c^2 / v) * u",
        "part = v * z + c * u; y = part / sqrt(v)",
        "y = z * v / (v + 0.1)",
        "y ~ normal(0, v / sqrt(v + s))",
        "y ~ normal(v, 1)",
    ],
)
def test_right_use_of_a_variance_is_left_alone(nonmem, model):
    assert warned(model, nonmem) == ""


def test_a_parameter_is_followed_and_a_runs_names_are_known(nonmem):
    assert "sqrt(v)" in warned("y ~ normal(0, copy)", nonmem | {"copy": "v"})
    assert "sqrt(PD_OMEGA_2_2)" in warned("y ~ normal(0, PD_OMEGA_2_2)", {"PD_OMEGA_2_2": 0.1})
    assert warned("y ~ normal(0, 2 * SIGMA_1_1)", {"SIGMA_1_1": 1}) == ""


@pytest.mark.parametrize(
    ("model", "words"),
    [
        ("y ~ normal(0, sqrt(omega_CL))", "'omega_CL' is an SD"),
        ("y, x ~ multivariate_normal([0, 0], cov=[[omega_CL, 0], [0, omega2_V]])", "'omega_CL' is an SD"),
        ("y = z * sqrt(a^2 + b * treated)", "'b' is an SD"),
        ("y = z * omega2_V", "'omega2_V' is a variance"),
        ("f = exp(z * omega_CL); y ~ normal(f, sqrt(a^2 + (b * f)^2))", ""),
        ("f = exp(z * omega_CL); y ~ normal(f, sqrt((a + b * f)^2))", ""),
        ("y = (a + b * treated) * z", ""),
    ],
)
def test_monolix_gives_sds(monolix, model, words):
    message = warned(model, {", ".join(monolix.names): monolix})
    assert words in message
    assert message.count("Write") == bool(words)

import hashlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import refusal, two_arms

from ctsbayes.priors.elicited import fit_quantiles
from ctsbayes.priors.evidence import Evidence

N = 32768


def run(parameters, draws=N):
    return two_arms("y ~ normal(treated, 1)", parameters=parameters).run(draws=draws)


def wishart_fit(omega, df):
    """Estimates of a covariance matrix, with the sampling covariance that `df` subjects would give them."""
    pairs = [(i, j) for i in range(len(omega)) for j in range(i + 1)]
    names = [f"w{i}{j}" for i, j in pairs]
    covariance = (
        np.array([[omega[i, k] * omega[j, m] + omega[i, m] * omega[j, k] for k, m in pairs] for i, j in pairs]) / df
    )
    positive = frozenset(f"w{i}{i}" for i in range(len(omega)))
    links = {f"w{i}{j}": (f"w{i}{i}", f"w{j}{j}") for i, j in pairs if i != j}
    return Evidence(
        "a fit",
        tuple(names),
        np.array([omega[p] for p in pairs]),
        None,
        covariance,
        positive=positive,
        covariances=links,
    )


@pytest.mark.parametrize("df", [10, 100])
def test_a_block_stays_positive_definite_and_keeps_its_moments(df):
    fit = wishart_fit(np.array([[0.09, 0.05, -0.02], [0.05, 0.04, 0.0], [-0.02, 0.0, 0.3]]), df)
    dataset = run({", ".join(fit.names): fit}).dataset
    drawn = np.array([dataset[name] for name in fit.names])
    matrices = drawn[np.array([[0, 1, 3], [1, 2, 4], [3, 4, 5]])].T
    sd = np.sqrt(np.diag(fit.covariance))
    assert np.linalg.eigvalsh(matrices).min() > 0
    assert np.abs((drawn.mean(1) - fit.estimates) / sd).max() < 4 / np.sqrt(N)
    assert drawn.std(1) == pytest.approx(sd, rel=4 * np.sqrt(2 / N))
    assert np.corrcoef(drawn) == pytest.approx(fit.covariance / np.outer(sd, sd), abs=0.05)


def test_a_table_keeps_whole_rows_and_is_accounted_for(tmp_path):
    path = tmp_path / "draws.csv"
    path.write_text("CL,V\n" + "".join(f"{k + 0.5},{2 * k + 1}\n" for k in range(1, 65)))
    result = run({"a, b": f'from_file("{path}", ["cl", "V"])'}, 1024)
    assert (result.dataset["b"] == 2 * result.dataset["a"]).all()
    assert float(result.dataset["a"].mean()) == 33
    assert "only 64" in " ".join(result.warnings)
    assert hashlib.sha256(path.read_bytes()).hexdigest() in result.save(tmp_path / "out").read_text("utf-8")
    assert "CL and V" in refusal(lambda: run({"a": f'from_file("{path}", ["KA"])'}))
    assert "one line" in refusal(lambda: run({"a": f'from_file("{path}", ["CL"])', "b": f'from_file("{path}", ["V"])'}))
    path.write_text("CL,V\n" + "7,1\n" * 9)
    assert float(run({"a, b": f'from_file("{path}", ["cl", "V"])'}, 64).dataset["a"].max()) == 7


EXACT = {
    "normal": lambda a, b: stats.norm(a, b),
    "student_t": lambda a, b: stats.t(3, a, b),
    "lognormal": lambda a, b: stats.lognorm(b, scale=np.exp(a)),
    "gamma": lambda a, b: stats.gamma(a, scale=1 / b),
    "inverse_gamma": lambda a, b: stats.invgamma(a, scale=b),
    "weibull": lambda a, b: stats.weibull_min(a, scale=b),
    "beta": lambda a, b: stats.beta(a, b),
}


@given(st.sampled_from(list(EXACT)), st.floats(0.7, 30), st.floats(0.7, 3))
def test_exact_quantiles_give_back_their_distribution(family, a, b):
    levels = (0.1, 0.5, 0.8)
    assert fit_quantiles(family, levels, tuple(EXACT[family](a, b).ppf(levels)))[-2:] == pytest.approx((a, b), rel=1e-4)


def test_a_poor_fit_is_flagged_and_fed_back(tmp_path):
    result = run({"a": "elicited(normal, quantiles=[0.25, 0.5, 0.75], values=[1, 1.1, 3])"}, 64)
    assert "badly" in " ".join(result.warnings)
    assert "Elicited priors" in result.save(tmp_path).read_text("utf-8")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("normal, [25, 75], [1, 2]", "0.25"),
        ("normal, [0.2, 0.7], [2, 1]", "order"),
        ("beta, [0.2, 0.7], [20, 40]", "between 0 and 1"),
        ("norm, [0.2, 0.7], [1, 2]", "'normal'"),
    ],
)
def test_impossible_quantiles(arguments, words):
    assert words in refusal(lambda: run({"a": f"elicited({arguments})"}))

import numpy as np
import pytest
from scipy import stats
from support import refusal, two_arms

from ctsbayes.errors import Location
from ctsbayes.language.distributions.spec import bind, read_distribution
from ctsbayes.language.expressions.parser import parse

AT = Location("test")
S = np.sqrt(np.log(1.16))
LAWS = {
    "normal(sd=2, mean=1)": stats.norm(1, 2),
    "lognormal(1, 0.5)": stats.lognorm(0.5, scale=np.e),
    "lognormal(median=3, cv=0.4)": stats.lognorm(S, scale=3),
    "lognormal(mean=3, cv=0.4)": stats.lognorm(S, scale=3 / np.sqrt(1.16)),
    "student_t(5, 1, 2)": stats.t(5, 1, 2),
    "uniform(1, 4)": stats.uniform(1, 3),
    "beta(2, 5)": stats.beta(2, 5),
    "gamma(3, 2)": stats.gamma(3, scale=0.5),
    "inverse_gamma(6, 2)": stats.invgamma(6, scale=2),
    "bernoulli(0.3)": stats.bernoulli(0.3),
    "poisson(4)": stats.poisson(4),
    "negative_binomial(4, 0.5)": stats.nbinom(2, 1 / 3),
    "negative_binomial(4, 0)": stats.poisson(4),
    "exponential(2)": stats.expon(scale=0.5),
    "weibull(1.5, 3)": stats.weibull_min(1.5, scale=3),
    "truncated(normal(0, 1), lower=-1, upper=2)": stats.truncnorm(-1, 2),
    "truncated(normal(0, 1), lower=12)": stats.truncnorm(12, np.inf),
    "truncated(truncated(normal(0, 1), lower=-1), upper=2)": stats.truncnorm(-1, 2),
}
P = np.array([1e-6, 0.01, 0.26, 0.51, 0.9, 1 - 1e-6])


def distribution(text):
    return bind(read_distribution(parse(text, AT).tree, AT), {}, "x", AT)


def draws(parameters, count=16384):
    result = two_arms("y ~ normal(treated, 1)", parameters=parameters).run(draws=count)
    return result.dataset, result.tables["parameters"].set_index("parameter")


@pytest.mark.parametrize("text", LAWS)
def test_matches_scipy(text):
    ours, theirs = distribution(text), LAWS[text]
    assert ours.quantile(P) == pytest.approx(theirs.ppf(P), rel=1e-7)
    assert ours.quantile(P, upper=True) == pytest.approx(theirs.isf(P), rel=1e-7)
    assert ours.tail(theirs.ppf(P)) == pytest.approx(theirs.cdf(theirs.ppf(P)), rel=1e-6)
    if ours.moments() is not None:
        assert ours.moments() == pytest.approx((theirs.mean(), theirs.var()))


def test_a_mixture_lands_exactly_on_its_point_mass():
    mixture = distribution("mixture(0.3, 0, 0.7, normal(1, 1))")
    below = 0.7 * stats.norm.cdf(-1)
    assert list(mixture.quantile(np.array([below + 1e-9, below + 0.299]))) == [0, 0]
    assert mixture.quantile(0.9) == pytest.approx(1 + stats.norm.ppf(0.6 / 0.7))


def test_a_truncated_count_keeps_its_bound():
    assert distribution("truncated(poisson(2), lower=1)").quantile(0.01) == 1


def test_normal_inverse_gamma_has_the_textbook_margins():
    dataset, table = draws({"mu, s": "normal_inverse_gamma(1, 2, n_mean=5, n_sd=8)", "k": "estimated_sd(3, n=inf)"})
    assert stats.kstest(dataset["mu"], stats.t(7, 1, 2 / np.sqrt(5)).cdf).pvalue > 1e-4
    assert stats.kstest(7 * 4 / dataset["s"] ** 2, stats.chi2(7).cdf).pvalue > 1e-4
    assert table["estimate"].tolist() == [1, 2, 3]
    assert table.loc["k", "sd"] == 0


def test_multivariate_normal_keeps_its_covariance():
    dataset, _ = draws({"b, a": "multivariate_normal(mean=[1, 2], cov=[[4, -1.2], [-1.2, 1]])"})
    assert np.cov(dataset["b"], dataset["a"]) == pytest.approx(
        np.array([[4, -1.2], [-1.2, 1]]), abs=4 * 4 * np.sqrt(2 / 16384)
    )


def test_estimates_follow_expressions_in_any_order():
    _, table = draws({"c": "exp(b)", "b": "normal(a, 1)", "a": "gamma(3, 2)"}, 64)
    assert table.loc["c", "estimate"] == pytest.approx(np.exp(stats.gamma(3, scale=0.5).median()))


def test_the_order_of_lines_does_not_change_the_draws():
    first, second = (
        draws(dict(order([("a", "normal(0, 1)"), ("b", "beta(2, 3)")])), 64)[0] for order in (list, reversed)
    )
    assert first["a"].equals(second["a"])


@pytest.mark.parametrize(
    ("prior", "words"),
    [
        ("mixture(0.5, 0, 0.4, 1)", "sum"), ("beta(0, 1)", "above zero"), ("uniform(2, 1)", "upper minus lower"),
        ("lognormal(mean=1, sd=2)", "cv="), ("truncated(uniform(0, 1), lower=2)", "no probability"),
        ("estimated_sd(1, n=1)", "above 1"), ("2 * normal(0, 1)", "of its own"), ("nromal(0, 1)", "'normal'"),
        ("normal_inverse_gamma(0, 1, 2, 2)", "2 values"), ("bernoulli(30)", "write 0.3"),
    ],
)  # fmt: skip
def test_impossible_priors_are_refused(prior, words):
    assert words in refusal(lambda: draws({"x": prior}, 64))

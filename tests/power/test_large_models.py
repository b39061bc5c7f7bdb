"""Models that are long, widely correlated or deeply mixed: the right moments, from little work."""

import numpy as np
import pytest
from scipy import integrate, stats

import ctsbayes
from ctsbayes.language.distributions import compound, families
from ctsbayes.language.distributions.compound import Mixture, PointMass, Truncated
from ctsbayes.language.distributions.correlation import Correlation, linked_groups, loadings
from ctsbayes.language.distributions.families import Gamma, LogNormal, Normal, Uniform
from ctsbayes.language.expressions.tree import Name
from ctsbayes.power.approximation import endpoint_moments
from ctsbayes.power.approximation.run import ONE_TRUTH, moment_finder
from ctsbayes.power.plan import make_plans
from ctsbayes.trial.arm.arm_model import ArmModel

CUT = "truncated(mixture(0.9, lognormal(d, 0.3), 0.1, lognormal(d - 1.5, 0.3)), lower=0.3)"
NESTED = f"truncated(mixture(0.5, {CUT}, 0.3, gamma(2, 1), 0.2, 9), upper=2)"


def study(lines, n=50):
    return ctsbayes.Study(
        parameters={"d": 0.2},
        model="\n".join(lines),
        design={"arms": {"a": {"n": n}, "b": {"n": 2}}},
        analyses={"t": {"method": "t_test", "endpoint": "y", "arms": ["a", "b"]}},
    )


def plan_of(lines):
    return make_plans(study(lines)._spec.points)[0]


def moments(lines):
    plan = plan_of(lines)
    finder = moment_finder(plan, ONE_TRUTH)
    found = endpoint_moments.endpoint_moments(plan.arm_models["a"], Name("y"), plan.estimates, finder)
    return [float(found.mean), float(found.variance)]


def calls(monkeypatch, owner, name):
    made, real = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args: made.append(args) or real(*args))
    return made


def exact(nested):
    high, low = (stats.lognorm(0.3, scale=np.exp(meanlog)) for meanlog in (0.2, -1.3))

    def density(x):
        cut = (x > 0.3) * (0.9 * high.pdf(x) + 0.1 * low.pdf(x)) / (0.9 * high.sf(0.3) + 0.1 * low.sf(0.3))
        return 0.5 * cut + 0.3 * stats.gamma(2).pdf(x) if nested else cut

    mass, first, second = (
        integrate.quad(lambda x, k=k: x**k * density(x), 0, 2 if nested else 30, points=[0.3, 1])[0] for k in range(3)
    )
    return [first / mass, second / mass - (first / mass) ** 2]


@pytest.mark.parametrize("written", [CUT, NESTED], ids=["cut", "nested"])
def test_a_truncated_mixture_needs_no_search(written, monkeypatch):
    searches, (mean, variance) = calls(monkeypatch, Mixture, "quantile"), exact(written == NESTED)
    assert moments([f"y ~ {written}"]) == pytest.approx([mean, variance], rel=1e-5)
    drawn = study([f"y ~ {written}"], n=20_000).simulate()["y"]
    assert drawn.mean() == pytest.approx(mean, abs=4 * np.sqrt(variance / drawn.size))
    assert not searches


def test_more_mixtures_than_subgroups_need_no_search(monkeypatch):
    searches = calls(monkeypatch, Mixture, "quantile")
    lines = [*(f"u{i} ~ {CUT}" for i in range(7)), "y = " + " + ".join(f"u{i}" for i in range(7))]
    assert moments(lines) == pytest.approx(7 * np.array(exact(False)), rel=1e-5)
    assert not searches


def test_a_truncated_count_is_summed():
    mean = 3 / -np.expm1(-3)
    assert moments(["y ~ truncated(poisson(3), lower=0.5)"]) == pytest.approx([mean, mean * (4 - mean)], rel=1e-10)


@pytest.mark.parametrize("upper", [False, True])
def test_a_smooth_mixture_is_inverted_in_few_steps(upper, monkeypatch):
    p = np.r_[1e-200, 1e-12, (np.arange(2000) + 0.5) / 2000]
    inner = Mixture((0.9, 0.1), (LogNormal(np.linspace(0, 1, p.size), 0.3), Gamma(2.0, 9.0)))
    mixture = Mixture((0.5, 0.5), (inner, Normal(2.0, 1.0)))
    tails = calls(monkeypatch, families.Gamma, "tail")
    x = mixture.quantile(p, upper)
    assert sum(np.size(args[1]) for args in tails) < 32 * p.size  # Bisection takes 64 at each of the two levels.
    with np.errstate(divide="ignore"):
        assert mixture.tail(x, upper) == pytest.approx(p, rel=1e-10, abs=0)


def test_a_mixture_with_jumps_and_gaps_has_exact_quantiles():
    mixture = Mixture((0.25, 0.25, 0.5), (PointMass(0.1), Uniform(1.0, 2.0), Uniform(5.0, 6.0)))
    assert mixture.quantile(np.array([0.2, 0.25])).tolist() == [0.1, 0.1]
    assert mixture.quantile(np.array([0.375, 0.5, 0.75])) == pytest.approx([1.5, 2, 5.5], rel=1e-12)
    assert compound.as_mixture(Truncated(mixture, 1.5, 9.0)).weights == pytest.approx([0, 0.2, 0.8])


def test_a_long_chain_is_walked_a_few_times(monkeypatch):
    walks = calls(monkeypatch, ArmModel, "needed_for")
    lines = ["v0 ~ normal(d, 0.1)", *(f"v{i} ~ normal(v{i - 1}, 0.1)" for i in range(1, 480)), "y = v479"]
    assert moments(lines) == pytest.approx([0.2, 4.8])
    assert len(walks) < 40


@pytest.mark.parametrize(
    ("link", "simulated"),
    [
        ("~ lognormal(log({0}), 0.1)", False),
        ("= 2 * {0} + d", False),
        ("= {0} * (1 - {0} / 9)", True),
        ("~ gamma(9, 9 / {0})", True),
    ],
)
def test_only_a_deeply_nonlinear_chain_is_simulated(link, simulated):
    lines = ["v0 ~ lognormal(d, 0.1)", *(f"v{i} {link.format(f'v{i - 1}')}" for i in range(1, 60)), "y = v59"]
    assert bool(plan_of(lines).simulated) == simulated


def test_a_chain_pools_only_the_noise_that_nothing_else_shares():
    chain = ["v0 ~ normal(0, 1)", *(f"v{i} ~ normal(0.99 * v{i - 1}, 1)" for i in range(1, 100))]
    lines = [*chain, "u ~ normal(0, 1)", "cor(u, v0) = 0.5", "w = v99 - v40", "y = w + u"]
    weights = 0.99 ** (99 - np.arange(100)) - 0.99 ** (40 - np.arange(100)) * (np.arange(100) <= 40)
    assert moments(lines) == pytest.approx([0, weights @ weights + 1 + weights[0]])
    plan = plan_of([*chain, "y = v99"])
    assert len(endpoint_moments._Translator(plan.arm_models["a"], {}, {}).endpoint(Name("y")).scores) < 20


@pytest.mark.parametrize(
    ("lines", "simulated"),
    [
        (["y ~ mixture(0.5, normal(u, 1), 0.5, 3)"], False),
        (["y ~ mixture(expit(u), normal(0, 1), 1 - expit(u), 3)"], True),
        (["y ~ truncated(mixture(0.5, normal(u, 1), 0.5, 3), lower=0)"], True),
        ([f"y ~ {CUT}", "cor(u, y) = 0.5"], True),
    ],
)
def test_a_mixture_that_cannot_be_summed_is_simulated(lines, simulated):
    assert bool(plan_of(["u ~ normal(0, 1)", *lines]).simulated) == simulated


def test_correlated_variables_are_factorised_once(monkeypatch):
    factorised = calls(monkeypatch, endpoint_moments, "loadings")
    lines = [*(f"v{i} ~ normal(d, 1)" for i in range(60)), *(f"cor(v{i - 1}, v{i}) = 0.3" for i in range(1, 60))]
    assert moments([*lines, "y = " + " + ".join(f"v{i}" for i in range(60))]) == pytest.approx([12, 60 + 0.6 * 59])
    assert len(factorised) == 1


def test_the_factor_is_choleskys_and_stays_sparse():
    names, rho = [f"v{i}" for i in range(40)], np.array([-0.3, 0.2])
    links = [*((i, i + 1) for i in range(39)), (30, 3)]
    factor = loadings(names, [Correlation(names[i], names[j], Name("rho"), None) for i, j in links], {"rho": rho})
    matrix = np.stack([np.eye(40)] * 2)
    for i, j in links:
        matrix[:, i, j] = matrix[:, j, i] = rho
    found = np.array([[factor[row].get(column, 0 * rho) for column in names] for row in names])
    assert np.moveaxis(found, -1, 0) == pytest.approx(np.linalg.cholesky(matrix), abs=1e-12)
    assert sum(map(len, factor.values())) < 3 * 40


def test_linked_groups_join_through_later_links():
    assert linked_groups(["ab", "xy", "cd", "e", "bc"]) == [set("xy"), set("e"), set("abcd")]

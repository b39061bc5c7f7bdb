"""The numbers credited to RBesT come from version 1.8-2: oc2S, pos2S and postmix."""

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats
from support import analyse_arrays, refusal, row, two_arms

from ctsbayes.methods.bayesian.posterior import Components, beta_gap_above, update_beta, update_normal

GO = {"probability": 0.975}
VAGUE = {"a": "normal(0, 100)", "b": "normal(0, 100)"}
ROBUST_NORMAL = {"a": "normal(0, 100)", "b": "mixture(0.8, normal(0, 0.3), 0.2, normal(0, 2))"}
UNIFORM = {"a": "beta(1, 1)", "b": "beta(1, 1)"}
ROBUST_BETA = {"a": "beta(1, 1)", "b": "mixture(0.8, beta(12, 28), 0.2, beta(1, 1))"}


def analyse(a, b, **keys):
    a, b = np.atleast_2d(a, b)
    analysis = {"method": "bayesian", "endpoint": "y", "arms": ["a", "b"], "go": GO, **keys}
    return analyse_arrays(analysis, ["a"] * a.shape[1] + ["b"] * b.shape[1], y=np.hstack([a, b]))


def responders(counts, n):
    return np.arange(n) < np.reshape(counts, (-1, 1))


def test_mixture_updates_agree_with_rbest():
    beta = update_beta(Components(*np.array([[0.8, 0.2], [12, 1], [28, 1]])), np.array([12.0]), np.array([25.0]))
    assert np.ravel(beta) == pytest.approx([0.808400037326454, 0.191599962673546, 24, 13, 41, 14])
    normal = update_normal(Components(*np.array([[0.8, 0.2], [0, 0], [0.09, 4]])), np.array([0.9]), np.array([4 / 30]))
    expected = [0.7558264264675, 0.2441735735325, 0.362686567164, 0.870967741935, 0.231800222786**2, 0.359210604054**2]
    assert np.ravel(normal) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("prior", "n", "power", "assurance"),
    [
        (UNIFORM, 50, [0.0248881652281387, 0.545510831139914, 0.0284445401683796, 0.545510831139913], 0.5341522270454),
        (ROBUST_BETA, 25, [0.0122777620432528, 0.577588654452357, 0.110599575287685, 0.614159278818635], 0.53426237286),
    ],
)
def test_binary_designs_agree_with_rbest(prior, n, power, assurance):
    a, b = np.indices((51, n + 1)).reshape(2, -1)
    go = analyse(responders(a, 50), responders(b, n), prior=prior)["go"]
    draws = [(0.3, 0.3), (0.5, 0.3), (0.5, 0.5), (0.7, 0.5)]
    assert [go @ (stats.binom.pmf(a, 50, p) * stats.binom.pmf(b, n, q)) for p, q in draws] == pytest.approx(power)
    assert go @ (stats.betabinom.pmf(a, 50, 10, 10) * stats.betabinom.pmf(b, n, 12, 28)) == pytest.approx(assurance)


DUAL = [{"probability": 0.95}, {"margin": 0.8, "probability": 0.5}]


@pytest.mark.parametrize(
    ("prior", "go", "n", "design_sd", "expected"),
    [
        (VAGUE, GO, 60, 0.2, [0.024990993, 0.781866860, 0.024991343, 0.781849854, 0.668906393]),
        (VAGUE, DUAL, 60, 0.2, [0.014222219, 0.708018635, 0.014224394, 0.708014506, 0.620690758]),
        (ROBUST_NORMAL, GO, 30, 0.3, [0.011760066, 0.822336512, 0.136906039, 0.748465620, 0.674423038]),
    ],
)
def test_normal_designs_agree_with_rbest(prior, go, n, design_sd, expected):
    """Four powers and the assurance, by integrating over the boundary of a go. RBesT interpolates that boundary."""
    control = np.linspace(-3, 4, 141)
    low, high = np.full(141, -10.0), np.full(141, 10.0)
    for _ in range(30):
        middle = (low + high) / 2
        goes = analyse(np.outer(middle, np.ones(60)), np.outer(control, np.ones(n)), prior=prior, go=go, sd=2)["go"]
        low, high = np.where(goes, (low, middle), (middle, high))
    found = [
        0.05 * stats.norm.sf(high, a, np.sqrt(4 / 60 + s**2)) @ stats.norm.pdf(control, b, np.sqrt(4 / n + r**2))
        for a, s, b, r in [(0, 0, 0, 0), (1, 0, 0, 0), (1, 0, 1, 0), (2, 0, 1, 0), (1, 0.5, 0, design_sd)]
    ]
    assert found == pytest.approx(expected, abs=1e-4)
    if prior is VAGUE and go is GO:  # The closed form shows that the gap is RBesT's.
        exact = stats.norm.cdf(np.sqrt(7.5) - stats.norm.ppf(0.975) * np.sqrt(1 + 4 / 60 / 100**2))
        assert [found[1], found[3]] == pytest.approx([exact, exact], abs=1e-7)


def gap_above(a, b, c, d, gap):
    """By adaptive quadrature over the second rate's quantiles."""
    ends = special.betainc(c, d, np.clip([-gap, 1 - gap], 0, 1))
    inside = integrate.quad(
        lambda u: special.betaincc(a, b, np.clip(special.betaincinv(c, d, u) + gap, 0, 1)),
        *ends,
        epsabs=1e-10,
        limit=500,
    )
    return ends[0] + inside[0]


@pytest.mark.parametrize(
    "case",
    [
        (0.5, 20.5, 0.5, 10.5, 0),
        (0.05, 30, 0.05, 5, 0),
        (20.5, 0.5, 0.5, 20.5, 0.95),
        (5000, 5000, 0.3, 50, 0.49),
        (1.5, 2.5, 3000, 7000, -0.1),
        (3100, 6900, 3000, 7000, 0.005),
    ],
)
def test_hard_differences_of_betas(case):
    with np.errstate(all="ignore"):
        assert beta_gap_above(*np.array(case, float)[:, None])[0][0] == pytest.approx(gap_above(*case), abs=1e-8)


def test_binary_summaries():
    found = analyse(responders(7, 12), responders(0, 9), prior={"a": "beta(1, 1)", "b": "beta(0.5, 0.5)"}, alpha=0.1)
    a, b = stats.beta(8, 6), stats.beta(0.5, 9.5)
    assert (found["estimate"][0], found["se"][0]) == pytest.approx((a.mean() - b.mean(), np.hypot(a.std(), b.std())))
    assert [gap_above(8, 6, 0.5, 9.5, found[end][0]) for end in ("lower", "upper")] == pytest.approx([0.95, 0.05])


def test_a_mixture_prior_on_the_difference_with_a_pooled_sd():
    a, b = np.random.default_rng(1).normal([[0.8], [0]], 1, (2, 15))
    found = analyse(a, b, difference_prior="mixture(0.6, normal(0, 0.1), 0.4, normal(1, 0.5))")
    likelihood = stats.norm(a.mean() - b.mean(), np.sqrt((a.var(ddof=1) + b.var(ddof=1)) / 15)).pdf
    x = np.linspace(-3, 4, 70001)
    density = likelihood(x) * (0.6 * stats.norm.pdf(x, 0, 0.1) + 0.4 * stats.norm.pdf(x, 1, 0.5))
    density /= density.sum()
    below, mean = np.cumsum(density) - density / 2, density @ x
    limits = [optimize.brentq(lambda v, p=p: np.interp(v, x, below) - p, -3, 4) for p in (0.025, 0.975)]
    expected = [mean, np.sqrt(density @ (x - mean) ** 2), *limits, 1 - np.interp(0, x, below)]
    names = ("estimate", "se", "lower", "upper", "posterior_go_1")
    assert [found[name][0] for name in names] == pytest.approx(expected, abs=1e-6)


def test_a_point_mass_on_the_margin_counts_for_neither_side():
    found = analyse([2.0], [0.0], difference_prior="mixture(0.5, 0, 0.5, normal(3, 1))", sd=1, stop=GO)
    spike, slab = stats.norm.pdf(2, 0, np.sqrt(2)), stats.norm.pdf(2, 3, np.sqrt(3))
    assert found["posterior_go_1"] + found["posterior_stop_1"] == pytest.approx([slab / (spike + slab)])
    assert found["lower"][0] == 0


@pytest.mark.parametrize(("direction", "sign"), [("higher", 1), ("lower", -1)])
def test_the_summary_shares_out_the_decisions(direction, sign):
    rules = {"go": {"probability": 0.95}, "stop": {"margin": sign * 0.3, "probability": 0.8}, "direction": direction}
    keys = {"method": "bayesian", "difference_prior": "normal(0, 1000)", "sd": 1, **rules}
    found = row(two_arms(n=50, parameters={"delta": sign * 0.25}, **keys))
    estimate = stats.norm(0.25, 0.2)
    go, stop = estimate.sf(0.2 * stats.norm.ppf(0.95)), estimate.cdf(0.3 - 0.2 * stats.norm.ppf(0.8))
    for name, chance in {"p_go": go, "p_consider": 1 - go - stop, "p_stop": stop}.items():
        assert found[name] == pytest.approx(chance, abs=4 * np.sqrt(chance * (1 - chance) / found["replicates"]))
    assert found["assurance"] == pytest.approx(found["p_go"])


def test_a_stop_overrules_a_go_and_a_tie_is_no_go():
    found = analyse([1.0], [0.0], prior=VAGUE, sd=0.1, stop={"margin": 2, "probability": 0.9})
    assert found["posterior_go_1"][0] > 0.975
    assert [found[name][0] for name in ("go", "consider", "stop")] == [False, False, True]
    like = responders(range(31), 30)
    assert analyse(like, like, prior=UNIFORM, go={"probability": 0.5})["consider"].all()


@pytest.mark.parametrize("prior", [UNIFORM, ROBUST_NORMAL])
def test_missing_values_are_left_out_and_an_empty_arm_fails(prior):
    found = analyse([[1, 0, 1, np.nan], [np.nan] * 4], [[0, 0, 1]] * 2, prior=prior)
    assert found["lower"][0] == pytest.approx(analyse([1, 0, 1], [0, 0, 1], prior=prior)["lower"][0])
    assert [found[name][1] for name in ("failed", "go", "consider", "stop")] == [True, False, False, False]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({}, "one kind of analysis prior"),
        ({"prior": VAGUE, "difference_prior": "normal(0, 1)"}, "one kind of analysis prior"),
        ({"prior": "beta(1, 1)"}, "each of the two arms"),
        ({"prior": {"a": "beta(1, 1)"}}, "each of the two arms"),
        ({"prior": {**VAGUE, "a": "beta(1, 1)"}}, "one family"),
        ({"prior": {**UNIFORM, "a": "beta(0.001, 1)"}}, "between 0.05"),
        ({"difference_prior": "beta(1, 1)"}, "one family"),
        ({"difference_prior": "gamma(1, 1)"}, "not a conjugate"),
        ({"difference_prior": "normal(0, inf)"}, "finite"),
        ({"difference_prior": "normal(0, -1)"}, "zero or more"),
        ({"difference_prior": "mixture(0.5, 0, 0.6, normal(0, 1))"}, "sum of the mixture weights"),
        ({"prior": UNIFORM}, "0 or 1"),
        ({"prior": UNIFORM, "sd": 1}, "no 'sd'"),
        ({"prior": UNIFORM, "go": {"margin": 10, "probability": 0.9}}, "write 0.1"),
        ({"prior": VAGUE, "go": {"probability": 90}}, "write 0.9"),
        ({"prior": VAGUE, "go": {"margin": 1}}, "needs 'probability'"),
        ({"prior": VAGUE, "go": 0.9}, "a criterion such as"),
        ({"prior": VAGUE, "go": []}, "a criterion such as"),
        ({"prior": VAGUE, "direction": "either"}, "higher and lower"),
    ],
)
def test_refusals(keys, words):
    assert words in refusal(lambda: analyse([0.5, 1], [0, 2], **keys))


def test_the_prior_cannot_see_the_truth():
    study = two_arms(method="bayesian", difference_prior="normal(delta, 1)", go=GO)
    assert "never sees the true parameters" in refusal(study.run)

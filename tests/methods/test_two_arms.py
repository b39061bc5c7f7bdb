import numpy as np
import pytest
from scipy import integrate, stats
from statsmodels.stats.proportion import test_proportions_2indep as proportions_2indep
from statsmodels.stats.weightstats import CompareMeans, ttost_ind
from support import analyse_arrays, refusal, row, two_arms

from ctsbayes.methods.two_sample.equivalence import equivalence_power

RNG = np.random.default_rng(5)
A, B = RNG.lognormal(0.3, 0.5, 14), RNG.lognormal(0, 0.3, 9)


def outputs(a, b, **analysis):
    found = analyse_arrays(
        {"endpoint": "y", "arms": ["a", "b"], **analysis}, ["b"] * len(b) + ["a"] * len(a), y=[*b, *a]
    )
    return {name: value[0] for name, value in found.items()}


@pytest.mark.parametrize("pooled", [True, False])
def test_t_test_matches_scipy_with_a_missing_value(pooled):
    found, test = (
        outputs([*A, np.nan], B, method="t_test", equal_variance=pooled),
        stats.ttest_ind(A, B, equal_var=pooled),
    )
    assert [found[k] for k in ("p", "lower", "upper")] == pytest.approx([test.pvalue, *test.confidence_interval()])


def test_z_test_with_a_margin_matches_statsmodels():
    expected = CompareMeans.from_data(A, B).ztest_ind("smaller", "unequal", 0.9)[1]
    assert outputs(A, B, method="z_test", sides=1, direction="lower", margin=0.9)["p"] == pytest.approx(expected)


def test_proportions_matches_statsmodels():
    expected = proportions_2indep(12, 30, 5, 25, method="score", correction=False).pvalue
    assert outputs([1] * 12 + [0] * 18, [1] * 5 + [0] * 20, method="proportions")["p"] == pytest.approx(expected)


def test_equivalence_of_ratios_matches_statsmodels():
    found = outputs(A, B, method="equivalence", log=True, limits=[0.8, 2])
    assert found["p"] == pytest.approx(ttost_ind(np.log(A), np.log(B), np.log(0.8), np.log(2))[0])
    assert found["estimate"] == pytest.approx(stats.gmean(A) / stats.gmean(B))


@pytest.mark.parametrize(
    ("low", "high", "df"), [(3, 4, 2), (2, 2.5, 10), (1, 9, 38), (30, 3, 5000), (-1, 9, 7), (40, 40, 3)]
)
def test_exact_equivalence_power_matches_adaptive_quadrature(low, high, df):
    c, s = stats.t.isf(0.05, df), stats.chi(df, scale=df**-0.5)
    top = min((low + high) / (2 * c), s.isf(1e-14))
    exact = integrate.quad(
        lambda v: (stats.norm.cdf(high - c * v) - stats.norm.cdf(c * v - low)) * s.pdf(v), s.ppf(1e-14), top
    )[0]
    assert equivalence_power(low, high, c, df) == pytest.approx(exact, abs=1e-7)


@pytest.mark.parametrize(
    ("model", "analysis", "alpha"),
    [
        ("y ~ normal(0, 1)", {"method": "t_test"}, 0.025),
        ("y ~ normal(0, 1 + treated)", {"method": "t_test", "equal_variance": False, "direction": "either"}, 0.05),
        ("y ~ normal(treated, 1)", {"method": "z_test", "margin": 1, "sides": 1, "direction": "lower"}, 0.05),
        ("y ~ bernoulli(0.3)", {"method": "proportions"}, 0.025),
        ("y ~ bernoulli(0.5 - 0.1 * treated)", {"method": "proportions", "margin": -0.1}, 0.025),
        ("y ~ normal(treated, 1)", {"method": "equivalence", "limits": [-1, 1]}, 0.05),
    ],
)
def test_type_one_error(model, analysis, alpha):
    found = row(two_arms(model, (400, 310), {}, {"compute": {"method": "simulation", "replicates": 20000}}, **analysis))
    assert found["assurance"] == pytest.approx(alpha, abs=4 * found["assurance_se"])


def test_limits_in_percent_are_refused():
    assert "[0.8, 1.25]" in refusal(lambda: outputs(A, B, method="equivalence", log=True, limits=[80, 125]))


@pytest.mark.parametrize(("word", "meant"), [("greater", "higher"), ("less", "lower")])
def test_a_direction_from_r_is_met_with_its_meaning(word, meant):
    assert f"Did you mean '{meant}'?" in refusal(lambda: two_arms(direction=word).check())

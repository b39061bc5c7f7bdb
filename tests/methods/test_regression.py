"""Regression and anova against statsmodels and SciPy, and under the null."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats
from support import analyse_arrays, refusal

FAMILIES = ["normal", "logistic", "poisson"]
LINKS = {"logistic": sm.families.Binomial(), "poisson": sm.families.Poisson()}


def respond(rng, family, eta):
    if family == "normal":
        return rng.normal(eta)
    return 1.0 * (rng.binomial(1, special.expit(eta)) if family == "logistic" else rng.poisson(np.exp(eta)))


def sample(family, shape=150, slope=0.5):
    rng = np.random.default_rng(1)
    x, w = rng.normal(size=shape), rng.normal(size=shape)
    w += 0.5 * x
    return {"x": x, "w": w, "y": respond(rng, family, -0.3 + slope * x + 0.4 * w)}


def regress(family, columns, arm=None, **keys):
    keys = keys if "arms" in keys else {"predictor": "x", **keys}
    return analyse_arrays({"method": "regression", "endpoint": "y", "family": family, **keys}, arm, **columns)


def anova(family, y, arm, **keys):
    return analyse_arrays({"method": "anova", "endpoint": "y", "family": family, **keys}, arm, y=y)


def reference(family, y, *columns, offset=0.0):
    design = np.column_stack([np.ones(len(y)), *columns])
    if family == "normal":
        return sm.OLS(y - offset, design).fit()
    return sm.GLM(y, design, LINKS[family], offset=offset + 0 * y).fit(tol=1e-13)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("covariates", [[], ["w", "w^2"]])
@pytest.mark.parametrize("margin", [0, 0.4])
def test_each_trial_with_missing_rows_matches_statsmodels(family, covariates, margin):
    data = sample(family, (3, 120))
    data["y"][0, :9] = data["x"][1, 50:70] = np.nan
    wald, lrt = (regress(family, data, covariates=covariates, margin=margin, test=test) for test in ("wald", "lrt"))
    for trial in range(3):
        x, w, y = (data[name][trial, ~np.isnan(data["x"] + data["y"])[trial]] for name in "xwy")
        others = [w, w**2][: len(covariates)]
        full, null = reference(family, y, *others, x), reference(family, y, *others, offset=margin * x)
        shifted = reference(family, y, *others, x, offset=margin * x)
        found = [wald[name][trial] for name in ("estimate", "se", "lower", "upper", "p")]
        assert found == pytest.approx([full.params[-1], full.bse[-1], *full.conf_int()[-1], shifted.pvalues[-1]], 1e-6)
        p = shifted.compare_f_test(null)[1] if family == "normal" else stats.chi2.sf(2 * (full.llf - null.llf), 1)
        assert lrt["p"][trial] == pytest.approx(p, 1e-6)


@pytest.mark.parametrize("family", FAMILIES)
def test_arms_are_compared_or_restrict_a_predictor(family):
    data, arm = sample(family), np.tile(["a", "b", "c"], 50)
    x, w, y = (data[name][arm != "b"] for name in "xwy")
    found = regress(family, data, arm, arms=["c", "a"], covariates=["w"])
    assert found["estimate"] == pytest.approx(reference(family, y, w, arm[arm != "b"] == "c").params[-1])
    found = regress(family, data, arm, arms=["c", "a"], predictor="x")
    assert found["estimate"] == pytest.approx(reference(family, y, x).params[-1])
    found = regress(family, data, arm, arms=["b"], predictor="x")
    assert found["estimate"] == pytest.approx(reference(family, data["y"][1::3], data["x"][1::3]).params[-1])


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("covariates", [[], ["w"]])
@pytest.mark.parametrize(("scale", "shift"), [(1e-200, 0), (1e200, 0), (1, 1e8)])
def test_the_predictors_units_do_not_matter(family, covariates, scale, shift):
    data = sample(family)
    plain = regress(family, data, covariates=covariates)
    moved = regress(family, data | {"x": data["x"] * scale + shift}, covariates=covariates)
    assert [moved["estimate"][0] * scale, moved["p"][0]] == pytest.approx([plain["estimate"][0], plain["p"][0]], 1e-5)


@pytest.mark.parametrize("family", FAMILIES)
def test_redundant_covariates_are_dropped(family):
    data = sample(family)
    plain = regress(family, data, covariates=["w"], test="lrt")
    padded = regress(family, data, covariates=["0.1", "w", "3 * w + 1", "x - w"], test="lrt")
    assert all(padded[name] == pytest.approx(plain[name]) for name in ("estimate", "se", "p"))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("change", [{"x": np.full(150, 0.1)}, {"y": np.full(150, np.nan)}])
def test_a_constant_predictor_or_no_data_fails(family, change):
    found = regress(family, sample(family) | change, test="lrt")
    assert [found[name][0] for name in ("failed", "significant", "separated", "not_converged")] == [1, 0, 0, 0]


def separable(family, y, *columns):
    """By linear programming: is there a direction in which no row's likelihood falls, and some row's rises?"""
    design = np.column_stack([np.ones(len(y)), *columns])
    gain = design * np.where(y > 0, 1, -1)[:, None]
    level = {"A_eq": design[y > 0], "b_eq": 0 * y[y > 0]} if family == "poisson" else {}
    return optimize.linprog(-gain.sum(axis=0), -gain, 0 * y, bounds=(-1, 1), **level).fun < -1e-7


@pytest.mark.parametrize("family", ["logistic", "poisson"])
@pytest.mark.parametrize("covariates", [[], ["w"]])
def test_separation_agrees_with_a_linear_programme(family, covariates):
    rng = np.random.default_rng(2)
    x, w = rng.integers(0, 3, (2, 200, 10)).astype(float)
    w[:100] = rng.normal(size=(100, 10))
    y = respond(rng, family, -2.2 + x)
    found = regress(family, {"x": x, "w": w, "y": y}, covariates=covariates, test="lrt")
    expected = [separable(family, y[i], x[i], *[w[i]] * len(covariates)) for i in range(200)]
    assert 0 < sum(expected) < 200
    assert list(found["separated"]) == list(found["failed"]) == expected
    assert not found["significant"][expected].any()


def test_a_very_skewed_predictor_reaches_the_maximum():
    rng = np.random.default_rng(3)
    x = rng.lognormal(0, 3, (2000, 40))
    y = respond(rng, "logistic", -2 + 0.5 * np.log(x))
    line, general = (regress("logistic", {"x": x, "y": y}, covariates=covariates) for covariates in ([], ["1"]))
    assert not line["not_converged"].any()
    np.testing.assert_allclose(line["estimate"], general["estimate"], rtol=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("test", ["wald", "lrt"])
@pytest.mark.parametrize("covariates", [[], ["w"]])
def test_type_one_error_of_regression(family, test, covariates):
    rng, trials, margin = np.random.default_rng(4), 4000, 0.2 * len(covariates)
    x, w = rng.normal(size=(2, trials, 300))
    data = {"x": x, "w": w, "y": respond(rng, family, margin * (x + w))}
    for keys, rate in [({}, 0.025), ({"direction": "either"}, 0.05), ({"direction": "lower", "sides": 1}, 0.05)]:
        found = regress(family, data, test=test, covariates=covariates, margin=margin, **keys)["significant"].mean()
        assert found == pytest.approx(rate, abs=4 * np.sqrt(rate * (1 - rate) / trials))


@pytest.mark.parametrize("family", FAMILIES)
def test_anova_matches_scipy_and_skips_an_empty_arm(family):
    y, arm = sample(family)["y"], np.tile(list("abcde"), 30)
    y[arm == "d"] = y[:7] = np.nan
    groups = [y[(arm == name) & ~np.isnan(y)] for name in "abc"]
    totals, sizes = np.array([[group.sum(), group.size] for group in groups]).T
    if family == "normal":
        expected = stats.f_oneway(*groups)
    elif family == "logistic":
        expected = stats.chi2_contingency([totals, sizes - totals], correction=False)
    else:
        expected = stats.power_divergence(totals, sizes * totals.sum() / sizes.sum(), lambda_=0)
    found = anova(family, y, arm, arms=list("abcd"))
    assert [found[name][0] for name in ("statistic", "p", "df")] == pytest.approx([*expected[:2], 2])


@pytest.mark.parametrize("family", FAMILIES)
def test_type_one_error_of_anova(family):
    y = respond(np.random.default_rng(5), family, np.zeros((8000, 300)))
    found = anova(family, y, np.repeat(list("abcd"), [60, 70, 80, 90]))["significant"].mean()
    assert found == pytest.approx(0.05, abs=4 * np.sqrt(0.05 * 0.95 / 8000))


@pytest.mark.parametrize("family", FAMILIES)
def test_anova_with_nothing_to_compare(family):
    found = anova(family, [[0, 0, 0, 0], [0, 1, np.nan, np.nan]], list("aabb"))
    assert list(found["failed"]) == [family == "normal", True]
    assert not found["significant"].any()


def test_refusals():
    data, arm = sample("normal"), np.tile(["a", "b"], 75)
    assert "0 or 1" in refusal(lambda: regress("logistic", data))
    assert "a count" in refusal(lambda: anova("poisson", data["y"], arm))
    assert "'predictor'" in refusal(lambda: analyse_arrays({"method": "regression", "endpoint": "y"}, **data))
    assert "only one" in refusal(lambda: anova("normal", data["y"], None))
    assert "not a key" in refusal(lambda: anova("normal", data["y"], arm, direction="higher"))

import numpy as np
import pytest
from scipy import special, stats
from support import refusal, row, two_arms

from ctsbayes.language.distributions.ordered import OrderedLogistic

CUTPOINTS = (-1.0, 0.2, 0.9, 2.5)
TEXT = f"cutpoints={list(CUTPOINTS)}"


def chances(eta):
    return np.diff(special.expit(np.array([-np.inf, *CUTPOINTS, np.inf]) - eta))


def twin(eta):
    return stats.rv_discrete(values=(range(5), chances(eta)))


def test_tails_and_quantiles_match_scipy():
    ours, p, x = OrderedLogistic(0.4, CUTPOINTS), np.linspace(0.001, 0.999, 41), np.arange(-1, 6, 0.5)
    assert ours.tail(x) == pytest.approx(twin(0.4).cdf(x))
    assert ours.tail(x, upper=True) == pytest.approx(twin(0.4).sf(x))
    assert ours.quantile(p).tolist() == twin(0.4).ppf(p).tolist() == ours.quantile(1 - p, upper=True).tolist()


@pytest.mark.parametrize("method", ["approximation", "simulation"])
def test_power_follows_from_the_categories_moments(method):
    model = f"y ~ ordered_logistic(0.4 * treated, {TEXT})"
    found = row(two_arms(model, 200, {}, {"compute": {"method": method}}))
    z = (twin(0.4).mean() - twin(0).mean()) / np.sqrt((twin(0.4).var() + twin(0).var()) / 200)
    expected = stats.norm.sf(1.959964 - z)  # Significance in the wrong direction is no success.
    assert found["assurance"] == pytest.approx(expected, abs=4 * found["assurance_se"] + 1e-5)


def test_it_is_a_prior_too():
    study = two_arms(parameters={"delta": f"ordered_logistic(0.4, {TEXT})"})
    assert np.bincount(study.draw(4096)["delta"].astype(int)) / 4096 == pytest.approx(chances(0.4), abs=2 / 256)


@pytest.mark.parametrize(
    ("cutpoints", "words"), [("[1, 0]", "cutpoint 1 to cutpoint 2"), ("1", "list"), ("[]", "list")]
)
def test_impossible_cutpoints_are_refused(cutpoints, words):
    assert words in refusal(lambda: two_arms(f"y ~ ordered_logistic(treated, {cutpoints})").run())


def test_a_formula_integrates_over_a_random_effect():
    found = row(two_arms(f"e ~ normal(0, 1)\ny ~ ordered_logistic(0.4 * treated + e, {TEXT})", 200, {}))
    nodes, weights = special.roots_hermitenorm(60)
    active, control = (
        stats.rv_discrete(values=(range(5), np.average([chances(eta + e) for e in nodes], 0, weights)))
        for eta in (0.4, 0)
    )
    z = (active.mean() - control.mean()) / np.sqrt((active.var() + control.var()) / 200)
    assert found["assurance"] == pytest.approx(stats.norm.sf(1.959964 - z), abs=1e-4)

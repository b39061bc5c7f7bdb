"""The distribution of true power, from binomial noise on the closed-form power of a z-test."""

import numpy as np
import pytest
from scipy import special

from ctsbayes.power.result import Powers
from ctsbayes.priors.qmc import sobol_points
from ctsbayes.questions.assurance.summary import BINS, SPREAD_COLUMNS, describe_spread, power_shares
from ctsbayes.questions.assurance.true_power import sd_bound, varies

score = special.ndtri


def power(delta):
    return special.ndtr(5 * delta - 1.96)


EFFECTS = {
    "normal": lambda u: 0.45 + 0.15 * score(u),
    "vague": lambda u: 0.3 + 2 * score(u),
    "skewed": lambda u: 0.3 * np.exp(0.7 * score(u)),
    "two values": lambda u: 0.579 * (u > 0.45),
    "three values": lambda u: 0.3 * (u > 0.3) + 0.28 * (u > 0.6),
    "two modes": lambda u: np.where(u < 0.3, 0.15, 0.55) + 0.03 * score(u),
    "piled at alpha": lambda u: np.maximum(0, 0.2 + 0.3 * score(u)),
    "piled at a ceiling": lambda u: np.minimum(0.58, 0.5 + 0.2 * score(u)),
    "few rows": lambda u: 0.45 + 0.15 * score((np.floor(30 * u) + 0.5) / 30),
}


def simulated(effect, seed, replicates=16):
    delta = effect(sobol_points(1, 2048, seed, "test")[0])
    return Powers(np.random.default_rng(seed).binomial(replicates, power(delta)) / replicates, replicates), delta


@pytest.mark.parametrize("known", [True, False], ids=["with draws", "counts alone"])
@pytest.mark.parametrize("name", EFFECTS)
def test_errors_are_covered_by_standard_errors(name, known):
    true = power(EFFECTS[name]((np.arange(200_000) + 0.5) / 200_000))
    exact = [true.std(), *np.quantile(true, [0.05, 0.5, 0.95]), np.mean(true >= 0.8)]
    scores, errors = [], []
    for seed in range(4):
        powers, delta = simulated(EFFECTS[name], seed)
        row = describe_spread(powers, 0.8, {"delta": delta} if known else {})
        scores += [(row[c] - x) / (row[f"{c}_se"] + 1e-4) for c, x in zip(SPREAD_COLUMNS, exact, strict=True)]
        errors.append(row["p_powered_se"])
    assert np.mean(errors) < (0.03 if known else 0.15)  # Large errors would cover anything.
    assert np.abs(scores).max() < 4.5
    assert np.sqrt(np.mean(np.square(scores))) < 1 + 4 / np.sqrt(2 * len(scores))


def test_the_histogram_of_two_values_has_two_bars():
    powers, delta = simulated(EFFECTS["two values"], 0)
    assert power_shares(powers, {"delta": delta}) == pytest.approx(np.histogram(power(delta), BINS)[0] / 2048)


def test_a_value_on_the_target_leaves_p_powered_in_doubt():
    on_target = (1.96 + score(0.8)) / 5
    errors = []
    for seed in range(8):
        powers, delta = simulated(lambda u: on_target * (u > 0.5), seed)
        errors.append(describe_spread(powers, 0.8, {"delta": delta})["p_powered_se"])
    assert np.mean(errors) > 0.1


def test_regression_sees_a_spread_that_the_variance_does_not():
    powers, delta = simulated(lambda u: 0.42 + 0.01 * score(u), 0)
    assert varies(powers, {"delta": delta})
    assert not varies(powers, {})
    assert power(delta).std() < sd_bound(powers) < 0.06


def test_an_idle_parameter_is_not_seen_to_matter():
    idle = np.random.default_rng(99).normal(size=2048)
    assert sum(varies(simulated(lambda u: 0.42 + 0 * u, seed)[0], {"idle": idle}) for seed in range(100)) <= 2

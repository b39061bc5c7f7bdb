"""Interim looks, against the boundaries and operating characteristics of rpact 4.4.0."""

import numpy as np
import pytest
from scipy import stats
from support import refusal, row, two_arms

from ctsbayes.methods.sequential.boundaries import efficacy_bounds

THIRDS = (1 / 3, 2 / 3, 1.0)


@pytest.mark.parametrize(
    ("spending", "looks", "bounds"),
    [
        ("obrien_fleming", THIRDS, [3.710303, 2.511427, 1.993047]),
        ("pocock", THIRDS, [2.279428, 2.294911, 2.295940]),
        ("obrien_fleming", (0.5, 0.75, 1.0), [2.962588, 2.359018, 2.014084]),
        ("pocock", (0.5, 0.75, 1.0), [2.156999, 2.312423, 2.326932]),
        ("pocock", (1.0,), [1.959964]),
    ],
)
def test_boundaries(spending, looks, bounds):
    assert efficacy_bounds(0.025, looks, spending) == pytest.approx(bounds, abs=5e-6)


def test_a_very_early_look_costs_nothing():
    assert efficacy_bounds(0.025, (0.01, 0.02, 1.0), "obrien_fleming")[-1] == pytest.approx(1.959964, abs=1e-5)


def looked(delta, n=120, trials=20_000, **keys):
    return row(two_arms(parameters={"delta": delta}, n=n, sections={"compute": {"replicates": trials}}, **keys))


@pytest.mark.parametrize("sign", [1, -1])
def test_stopping_chances(sign):
    n = 1200  # Large, since rpact takes the SD as known.
    keys = {"looks": ["1/3", "2/3", 1], "direction": "higher" if sign > 0 else "lower"}
    found = looked(sign * 0.4 / np.sqrt(10), n, 8000, **keys)
    for look, chance in enumerate([0.027338, 0.480351, 0.360895], 1):
        assert found[f"stop_efficacy_{look}"] == pytest.approx(chance, abs=4 * np.sqrt(chance * (1 - chance) / 8000))
    assert found["expected_n"] == pytest.approx(1971.98, abs=4 * found["expected_n_se"])


def test_a_small_t_test_keeps_its_level_in_both_directions():
    found = looked(0, 20, 40_000, method="t_test", looks=[0.5, 1], spending="pocock", direction="either")
    assert found["assurance"] == pytest.approx(0.05, abs=4 * np.sqrt(0.05 * 0.95 / 40_000) + 0.001)


@pytest.mark.parametrize("rule", ["0.5", ["z < 0.5"], "estimate / se < 0.5"])
def test_futility(rule):
    found = looked(0.1, 200, 10_000, looks=[0.5, 1], futility=rule)
    chance = stats.nct.cdf(0.5, 198, 0.1 * np.sqrt(50))
    assert found["stop_futility_1"] == pytest.approx(chance, abs=4 * np.sqrt(0.25 / 10_000))
    assert found["expected_n"] == pytest.approx(400 - 200 * (found["stop_futility_1"] + found["stop_efficacy_1"]))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"looks": [0.7, 0.4, 1]}, "out of order"),
        ({"looks": [50, 100]}, "fractions"),
        ({"looks": [0.5]}, "the last is 1"),
        ({"spending": "pocock"}, "needs interim looks"),
        ({"looks": [0.5, 1], "futility": [0, 0]}, "2 rules for 1"),
        ({"looks": [0.5, 1], "futility": "delta < 0"}, "delta"),
        ({"looks": [0.5, 1], "sections": {"compute": {"method": "approximation"}}}, "'looks' needs simulation"),
    ],
)
def test_impossible_looks(keys, words):
    assert words in refusal(lambda: two_arms(**keys).run())

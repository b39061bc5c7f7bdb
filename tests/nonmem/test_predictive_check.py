import numpy as np
import pytest
from scipy import stats

from ctsbayes.nonmem.predictive_check import Samples, predictive_check

TIMES = np.repeat([1.0, 2, 4, 8], 400)


def view(observed, simulated, **options):
    return predictive_check(Samples("Y", observed, simulated, {"Time": TIMES}, **options)).views[0]


def test_the_band_of_the_median_is_its_sampling_interval():
    simulated = np.random.default_rng(1).normal(TIMES, 1, (2000, len(TIMES)))
    median = view(TIMES + 1, simulated).percentiles[1]
    se = np.sqrt(np.pi / 2 / 400)
    se_of_end = se * np.sqrt(0.05 * 0.95 / 2000) / stats.norm.pdf(stats.norm.isf(0.05))
    assert median.high == pytest.approx(np.unique(TIMES) + stats.norm.isf(0.05) * se, abs=4 * se_of_end)
    assert not median.inside.any()


@pytest.mark.parametrize("scale", [lambda x: x, lambda x: np.log(x / 100)], ids=["natural", "log"])
def test_correction_takes_out_the_dose(scale):
    pred = np.tile([10.0, 20, 80, 20], 400) / TIMES
    found = view(scale(1.5 * pred), scale(np.tile(pred, (5, 1))), pred=scale(pred))
    for percentile in found.percentiles:
        assert percentile.observed == pytest.approx(scale(30 / np.unique(TIMES)))
        assert percentile.low == pytest.approx(scale(20 / np.unique(TIMES)))


def test_samples_below_the_limit_are_counted_whatever_their_recorded_value():
    censored = np.tile([True, False, False, False], 400)
    simulated = np.tile([0.2, 0.7, 3, 3], (5, 400))
    found = view(np.where(censored, 99, 3.0), simulated, lloq=1, censored=censored)
    assert (found.shares[0].observed.tolist(), found.shares[0].low.tolist()) == ([0.25] * 4, [0.5] * 4)
    assert found.percentiles[0].observed.tolist() == found.percentiles[0].low.tolist() == [1] * 4


def test_categories_are_compared_as_shares():
    ordered = view(np.tile([0.0, 1, 1, 2], 400), np.tile([0.0, 0, 0, 2], (5, 400)), categorical=True)
    found = [(share.label, share.observed[0], share.high[0]) for share in ordered.shares]
    assert found == [("Y = 0", 0.25, 0.75), ("Y = 1", 0.5, 0), ("Y = 2", 0.25, 0.25)]
    binary = view(np.tile([0.0, 1], 800), np.zeros((5, 1600)), categorical=True)
    assert [share.label for share in binary.shares] == ["Y = 1"]

import numpy as np
import pytest
from scipy import special, stats

from ctsbayes.numerics.jit import fast_exp, fast_log, normal_cdfs
from ctsbayes.trial.sampling.counter_rng import KeyedNoise


def test_elementary_functions_match_numpy():
    x = np.linspace(-700, 700, 20001)
    exp, log = np.vectorize(fast_exp), np.vectorize(fast_log)
    np.testing.assert_allclose(exp(x), np.exp(x), rtol=2e-14)
    np.testing.assert_allclose(log(np.exp(x)), x, rtol=1e-14, atol=1e-15)
    z = np.r_[np.linspace(-36, 9, 5001), -np.inf, np.inf, np.nan]
    np.testing.assert_allclose(normal_cdfs(z), special.ndtr(z), rtol=1e-11)


def test_keyed_noise_is_normal_and_independent():
    z = KeyedNoise(0, ("test",), np.arange(2000)).normal("a", (500,))
    other = KeyedNoise(0, ("test",), np.arange(2000)).normal("b", (500,))
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-4
    assert np.mean(np.abs(z) > 3.5) == pytest.approx(2 * stats.norm.sf(3.5), abs=4 * np.sqrt(4.7e-4 / z.size))
    for a, b in [(z[1:], z[:-1]), (z[:, 1:], z[:, :-1]), (z, other), (z[:, 1:] ** 2, z[:, :-1] ** 2)]:
        assert abs(np.corrcoef(a.ravel(), b.ravel())[0, 1]) < 4 / np.sqrt(a.size)


def test_keyed_noise_does_not_depend_on_chunks_or_arm_size():
    whole = KeyedNoise(3, ("test",), np.arange(10)).normal("a", (37,))
    np.testing.assert_array_equal(KeyedNoise(3, ("test",), np.arange(7, 10)).normal("a", (5,)), whole[7:, :5])

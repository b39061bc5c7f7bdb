"""Draws of a block of variances and covariances, against the moments that they are meant to have."""

import numpy as np

from ctsbayes.priors.from_covariance import Link, constrain


def test_a_strongly_correlated_block_keeps_the_moments_of_a_wishart():
    omega, subjects, draws = np.array([[1, 0.5, 0.8], [0.5, 1, 0.75], [0.8, 0.75, 1]]), 60, 100_000
    pairs = list(zip(*np.tril_indices(3), strict=True))
    mean = np.array([omega[pair] for pair in pairs])
    covariance = np.array([[omega[i, k] * omega[j, m] + omega[i, m] * omega[j, k] for k, m in pairs] for i, j in pairs])
    sd = np.sqrt(np.diag(covariance) / subjects)
    links = {1: Link(0, 1, (0, 2)), 3: Link(0, 2, (0, 5)), 4: Link(1, 2, (2, 5))}
    made, miss = constrain(mean, covariance / subjects, [i == j for i, j in pairs], links)
    drawn = np.array(made.natural(list(np.random.default_rng(0).normal(size=(6, draws)))))
    allowed = 0.01 + 4 / np.sqrt(draws)  # The tuning's own error, and four standard errors.
    assert miss < 0.01
    np.testing.assert_allclose((drawn.mean(axis=1) - mean) / sd, 0, atol=allowed)
    np.testing.assert_allclose(np.cov(drawn) / np.outer(sd, sd), covariance / subjects / np.outer(sd, sd), atol=allowed)

"""Hodges-Lehmann estimates with distribution-free 95% intervals. Ties make the intervals conservative."""

import math

import numpy as np

from ctsbayes.numerics.arrays import Floats

_Z = 1.959963984540054
_MOST_EXACT = 50


def _with_interval(values: Floats, counts: Floats | None, variance: float) -> Floats:
    """The median, and the order statistics that the null distribution `counts`, or else its normal limit, picks."""
    values = np.sort(values, axis=None)
    if counts is None:
        outside = math.floor(len(values) / 2 + 0.5 - _Z * math.sqrt(variance))
    else:
        outside = int(np.sum(np.cumsum(counts) <= 0.025 * counts.sum()))
    reach = (values[outside - 1], values[-outside]) if outside > 0 else (np.nan, np.nan)
    return np.array([np.median(values), *reach])


def paired_shift(differences: Floats) -> Floats:
    """From the Walsh averages and the signed-rank distribution."""
    n, counts = len(differences), None
    if n <= _MOST_EXACT:
        counts = np.ones(1)
        for rank in range(1, n + 1):
            counts = np.pad(counts, (0, rank)) + np.pad(counts, (rank, 0))
    walsh = np.add.outer(differences, differences)[np.triu_indices(n)] / 2
    return _with_interval(walsh, counts, n * (n + 1) * (2 * n + 1) / 24)


def unpaired_shift(high: Floats, low: Floats) -> Floats:
    """From all differences and the rank-sum distribution, whose counts are a Gaussian binomial's coefficients."""
    m, n, counts = len(high), len(low), None
    if max(m, n) <= _MOST_EXACT:
        exact = np.array([1] + [0] * (m * n), dtype=object)
        for step in range(1, m + 1):
            exact[n + step :] = exact[n + step :] - exact[: -(n + step)]
            for start in range(step):
                exact[start::step] = np.cumsum(exact[start::step])
        counts = exact.astype(float)
    return _with_interval(np.subtract.outer(high, low), counts, m * n * (m + n + 1) / 12)

"""Poisson and negative binomial values from uniform numbers, by compiled search along their probabilities."""

import math

import numpy as np

from ctsbayes.language.distributions.families import Count, NegativeBinomial, Poisson
from ctsbayes.numerics.arrays import Floats, Value
from ctsbayes.numerics.jit import kernel

_LARGEST_MEAN = 500.0  # Beyond this the chance of 0 underflows, and the general search takes over.


@kernel
def _search(uniform: Floats, mean: Floats, dispersion: Floats) -> Floats:
    out = np.empty(uniform.size)
    for i in range(uniform.size):
        odds = dispersion[i] * mean[i]
        chance = math.exp(-math.log1p(odds) / dispersion[i] if odds > 0 else -mean[i])
        count, left = 0.0, uniform[i] - chance
        while left > 0 and chance > 0:
            chance *= (mean[i] + count * odds) / ((count + 1) * (1 + odds))
            count, left = count + 1, left - chance
        out[i] = count
    return out


def count_quantile(distribution: Count, uniform: Value) -> Value:
    mean, variance = distribution.moments()
    small = np.all(mean <= _LARGEST_MEAN) and np.all(variance <= 1e7)
    if not (small and isinstance(distribution, Poisson | NegativeBinomial)):
        return distribution.quantile(uniform)
    dispersion = distribution.dispersion if isinstance(distribution, NegativeBinomial) else 0.0
    shape = np.broadcast_shapes(np.shape(uniform), np.shape(variance))
    flat = [np.broadcast_to(value, shape).flatten() for value in (np.minimum(uniform, 1 - 1e-12), mean, dispersion)]
    return _search(*flat).reshape(shape)

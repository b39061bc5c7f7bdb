"""Distributions of true power that could have given the counts of successes, whatever their shape.

Each is a mixture of bumps, fitted to a Bayesian bootstrap of the counts. The bumps are normal on the probit scale, and
run from single values to broad hills. Every width that fits the counts is used, so the fits differ wherever the counts
leave the shape open, and their spread covers what one smoother would hide as bias.
"""

from functools import cache

import numpy as np
from scipy import special

from ctsbayes.numerics.arrays import Floats

LEAST_REPLICATES = 4  # With fewer, the counts cannot tell one shape from another.
_MOST_CELLS = 48
_PROBITS = np.r_[-9:-3:0.5, -3:3:0.025, 3:9.1:0.5]
_POWERS = special.ndtr(_PROBITS)
_WIDTHS = (0.0, 0.05, 0.1, 0.18, 0.3, 0.5, 0.8)


@cache
def _bumps(width: float) -> Floats:
    """Each bump's chances on the grid, shaped (power, bump)."""
    if not width:
        return np.eye(_PROBITS.size)
    edges = np.r_[-np.inf, (_PROBITS[1:] + _PROBITS[:-1]) / 2, np.inf]
    return np.asarray(np.diff(special.ndtr((edges[:, None] - _PROBITS[::2]) / width), axis=0))


def _fit(chances: Floats, observed: Floats, expected: Floats) -> tuple[Floats, float]:
    """The weights of the bumps that minimise chi-squared, and its value. A heavy last equation makes them sum to 1."""
    from scipy.optimize import nnls

    scale, count = 1 / np.sqrt(np.r_[expected, 1e-4]), chances.shape[1]
    equations = np.vstack([chances, np.ones(count)]) * scale[:, None]
    weights, misfit = nnls(equations, np.r_[observed, 1.0] * scale, maxiter=50 * count)
    return weights / weights.sum(), misfit**2


def deconvolved(shares: Floats, replicates: int, versions: int, rng: np.random.Generator) -> Floats:
    """Shaped (version, draw). A version holds evenly spaced quantiles, in rising order."""
    tops = np.arange(replicates + 1)
    if replicates > _MOST_CELLS:  # Cells that are equally wide in units of binomial noise.
        tops = np.unique(np.round(replicates * np.sin(np.linspace(0, np.pi / 2, _MOST_CELLS)) ** 2)).astype(int)
    cells = np.diff(special.bdtr(tops[:, None], replicates, _POWERS), axis=0, prepend=0.0)
    counts = np.bincount(np.searchsorted(tops, np.round(shares * replicates)), minlength=tops.size)
    observed, floor = counts / shares.size, 0.5 / shares.size
    expected = cells @ _fit(cells, observed, observed + floor)[0] + floor
    chances = [cells @ _bumps(width) for width in _WIDTHS]
    misfits = np.array([shares.size * _fit(own, observed, expected)[1] for own in chances])
    # Narrow bumps always fit a little better, by following noise, so the evidence is tempered.
    odds = np.cumsum(special.softmax(-misfits / 4 + np.arange(len(_WIDTHS)) / 4))
    levels = (np.arange(shares.size) + 0.5) / shares.size
    found = np.empty((versions, shares.size))
    for version, chosen in zip(found, np.searchsorted(odds, (np.arange(versions) + 0.5) / versions), strict=True):
        resampled = rng.gamma(counts + 0.25 / counts.size)
        weights = _bumps(_WIDTHS[chosen]) @ _fit(chances[chosen], resampled / resampled.sum(), expected)[0]
        version[:] = _POWERS[np.minimum(np.searchsorted(np.cumsum(weights), levels), _POWERS.size - 1)]
    return found

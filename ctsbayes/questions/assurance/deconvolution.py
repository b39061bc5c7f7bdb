"""The distribution of true power, from noisy counts of successes at each draw.

On the probit scale, power is modelled as a normal distribution that is bent by a smooth, penalised tilt (after
Efron's g-modelling), and fitted to the binomial counts. A free-form fit would be far noisier.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ctsbayes.numerics.arrays import Floats

LEAST_REPLICATES = 4  # With fewer, the counts cannot tell one shape from another.
_MANY_REPLICATES = 400  # With more, the noise is so small that shrinking towards the mean removes it.
_GRID = np.linspace(-4.5, 4.5, 361)
_BUMPS = np.exp(-0.5 * ((_GRID[:, None] - np.linspace(-2.4, 2.4, 9)) / 0.5) ** 2)
_PENALTY = 1.0


@dataclass(frozen=True)
class Mixing:
    """Values of power in rising order, with their chances."""

    power: Floats
    chance: Floats
    fit: Floats | None = None

    def quantiles(self, levels: list[float]) -> Floats:
        midpoints = np.cumsum(self.chance) - self.chance / 2
        return np.asarray(np.interp(levels, midpoints, self.power))

    def at_least(self, target: float) -> float:
        return float(self.chance[self.power >= target].sum())


def _weights(tilt: Floats) -> Floats:
    return np.asarray(special.softmax(_BUMPS @ tilt - _GRID**2 / 2))


def _loss(fit: Floats, successes: Floats, failures: Floats, counts: Floats) -> tuple[float, Floats]:
    """Minus the penalised log-likelihood, and its gradient. `fit` holds the centre, the log spread, and the tilt."""
    spread, tilt = np.exp(fit[1]), fit[2:]
    z, weights = fit[0] + spread * _GRID, _weights(tilt)
    up, down, density = special.log_ndtr(z), special.log_ndtr(-z), -0.5 * z**2 - 0.9189385332046727
    joint = successes[:, None] * up + failures[:, None] * down + np.log(weights)
    top = joint.max(axis=1, keepdims=True)
    share = np.exp(joint - top)
    total = share.sum(axis=1, keepdims=True)
    share *= counts[:, None] / total
    slope = successes @ share * np.exp(density - up) - failures @ share * np.exp(density - down)
    by_tilt = (share.sum(axis=0) - counts.sum() * weights) @ _BUMPS - _PENALTY * tilt
    value = counts @ (top + np.log(total)).ravel() - _PENALTY * tilt @ tilt / 2
    return -value / counts.sum(), -np.r_[slope.sum(), spread * slope @ _GRID, by_tilt] / counts.sum()


def true_power(shares: Floats, replicates: int, start: Floats | None = None) -> Mixing:
    """`shares` are of `replicates` trials each, or exact if that is 0. `start` is an earlier fit to begin from."""
    even = np.full(shares.size, 1 / shares.size)
    if not replicates or np.ptp(shares) == 0:
        return Mixing(np.sort(shares), even)
    mean = shares.mean()
    signal = max(shares.var() - np.mean(shares * (1 - shares)) / (replicates - 1), 0.0)
    if replicates > _MANY_REPLICATES:
        return Mixing(mean + np.sqrt(signal / shares.var()) * (np.sort(shares) - mean), even)
    from scipy.optimize import minimize

    successes, counts = np.unique(np.round(shares * replicates), return_counts=True)
    if start is None:
        related = np.clip(np.sin(np.pi / 2 * signal / (mean * (1 - mean))), 1e-3, 0.99)
        centre, spread = special.ndtri(mean) / np.sqrt(1 - related), np.sqrt(related / (1 - related))
        start = np.r_[centre, np.log(spread), np.zeros(_BUMPS.shape[1])]
    bounds = [(-100, 100), (-7, 4)] + [(-30, 30)] * _BUMPS.shape[1]
    data = (successes, replicates - successes, counts)
    options = {"ftol": 1e-10, "gtol": 1e-6, "maxcor": 30}
    fit = minimize(_loss, start, data, "L-BFGS-B", jac=True, bounds=bounds, options=options).x
    return Mixing(special.ndtr(fit[0] + np.exp(fit[1]) * _GRID), _weights(fit[2:]), fit)

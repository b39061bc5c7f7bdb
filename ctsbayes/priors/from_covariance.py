"""Draws from estimates and their covariance, with variances kept positive and their blocks positive definite.

A multivariate normal is placed on a free scale: the logs of variances, and the inverse tanh of partial correlations.
Its mean and covariance are then tuned until the draws have the fit's own means, SDs and correlations.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ctsbayes.numerics.arrays import Floats, Value
from ctsbayes.priors.qmc import sobol_points

_TUNING_DRAWS, _TUNING_ROUNDS = 16_384, 30
_NEWTON_ROUNDS, _STEP = 12, 1e-4
_CLOSE = 0.01  # An error of tuning that is not worth a second start.


@dataclass(frozen=True)
class Link:
    """An element that ties two variables, numbered `first` < `second`. A covariance also has their `variances`."""

    first: int
    second: int
    variances: tuple[int, int] | None


def _root(covariance: Floats) -> Floats:
    """The symmetric square root of a correlation-like matrix, which may be singular."""
    sizes, axes = np.linalg.eigh(covariance)
    roots = np.sqrt(np.maximum(sizes, 1e-12))
    return np.asarray(axes * roots @ axes.T)


@dataclass(frozen=True)
class Constrained:
    centre: Floats
    spread: Floats
    mixing: Floats  # From independent scores to correlated ones.
    positive: Sequence[bool]
    links: Mapping[int, Link]

    def natural(self, scores: Sequence[Value]) -> list[Value]:
        """A value for each element, from as many independent normal scores."""
        free = [
            c + s * np.tensordot(row, scores, 1)
            for c, s, row in zip(self.centre, self.spread, self.mixing, strict=True)
        ]
        values = [np.exp(x) if positive else x for x, positive in zip(free, self.positive, strict=True)]
        factor: dict[int, dict[int, Value]] = {}  # The Cholesky factor of the correlations, below its diagonal.
        for index, link in sorted(self.links.items(), key=lambda pair: (pair[1].second, pair[1].first)):
            above, row = factor.setdefault(link.first, {}), factor.setdefault(link.second, {})
            left, diagonal = (np.sqrt(np.maximum(1 - sum(v**2 for v in r.values()), 0)) for r in (row, above))
            row[link.first] = np.tanh(free[index]) * left
            rho = row[link.first] * diagonal + sum(row[k] * above[k] for k in above if k in row)
            values[index] = rho * (
                np.sqrt(values[link.variances[0]] * values[link.variances[1]]) if link.variances else 1
            )
        return values


def _linearised(made: Constrained, mean: Floats, covariance: Floats) -> Constrained | None:
    """The links' centres and spreads, and all correlations, by the delta method. None where a block is singular."""
    size, tied = mean.size, np.isin(np.arange(mean.size), list(made.links))
    steps = np.where(made.spread > 0, made.spread, 1.0) * _STEP
    point = np.where(made.positive, made.centre + made.spread**2 / 2, made.centre)
    probe = replace(made, spread=steps, mixing=np.eye(size))
    for _ in range(_NEWTON_ROUNDS):
        values = np.array(replace(probe, centre=point).natural(list(np.eye(size, size + 1))))
        slopes = (values[:, :-1] - values[:, -1:]) / steps
        if not (np.diag(slopes) > 0).all():
            return None
        inverse = np.linalg.inv(slopes)
        point = point + tied * np.clip(inverse @ (mean - values[:, -1]), -0.5, 0.5)
    free = inverse @ covariance @ inverse.T
    sd = np.sqrt(np.maximum(np.diag(free), 0))
    unit = np.where(sd > 0, sd, 1.0)
    centre, spread = np.where(tied, point, made.centre), np.where(tied, sd, made.spread)
    return replace(made, centre=centre, spread=spread, mixing=_root(free / np.outer(unit, unit) + np.diag(sd == 0)))


def constrain(
    mean: Floats, covariance: Floats, positive: Sequence[bool], links: Mapping[int, Link]
) -> tuple[Constrained, float]:
    """The distribution, and the largest miss in a mean or SD, in SDs. A fixed element keeps its value."""
    sd = np.sqrt(np.diag(covariance))
    unit = np.where(sd > 0, sd, 1.0)
    wanted = covariance / np.outer(unit, unit) + np.diag(sd == 0)
    centre, spread, reach = mean.copy(), sd.copy(), np.ones(mean.size)
    for k in np.flatnonzero(positive).tolist():
        spread[k] = np.sqrt(np.log1p((sd[k] / mean[k]) ** 2))
        centre[k] = np.log(mean[k]) - spread[k] ** 2 / 2
    for k, link in links.items():
        reach[k] = np.sqrt(mean[link.variances[0]] * mean[link.variances[1]]) if link.variances else 1.0
        centre[k], spread[k] = np.arctanh(np.clip(mean[k] / reach[k], -0.999, 0.999)), sd[k] / reach[k]
    made = Constrained(centre, spread, _root(wanted), positive, links)
    if not links and not any(positive):
        return made, 0.0
    error, miss, tuned = _tuned(made, mean, sd, wanted, reach)
    if error > _CLOSE and links and (start := _linearised(made, mean, covariance)):
        _, miss, tuned = min((error, miss, tuned), _tuned(start, mean, sd, wanted, reach), key=lambda tried: tried[0])
    return tuned, miss


def _tuned(
    made: Constrained, mean: Floats, sd: Floats, wanted: Floats, reach: Floats
) -> tuple[float, float, Constrained]:
    """The best from this start: its error, which counts the `wanted` correlations too, its miss, and itself."""
    unit = np.where(sd > 0, sd, 1.0)
    scores = special.ndtri(sobol_points(mean.size, _TUNING_DRAWS, 0, "tuning"))
    tied, latent = np.isin(np.arange(mean.size), list(made.links)), made.mixing @ made.mixing.T
    best = (np.inf, np.inf, made)
    for _ in range(_TUNING_ROUNDS):
        drawn = np.array(made.natural(list(scores)))
        gap = (mean - drawn.mean(axis=1)) / unit
        ratio = np.where(sd > 0, sd / np.maximum(drawn.std(axis=1), 1e-300), 1.0)
        standard = (drawn - drawn.mean(axis=1, keepdims=True)) * (ratio * (sd > 0) / unit)[:, None]
        off = (wanted - standard @ standard.T / _TUNING_DRAWS) * (1 - np.eye(mean.size))
        miss = float(np.max(np.maximum(np.abs(gap), np.abs(1 / ratio - 1)) * (tied & (sd > 0))))
        best = min(best, (miss + 0.2 * np.abs(off).max(), miss, made), key=lambda tried: tried[0])
        root = _root(latent + 0.6 * off)
        root /= np.linalg.norm(root, axis=1, keepdims=True)
        latent, slope = root @ root.T, reach * np.maximum(1 - np.tanh(made.centre) ** 2, 0.1)
        centre = made.centre + tied * np.clip(0.8 * gap * unit / slope, -0.5, 0.5)
        spread = made.spread * np.where(tied, np.clip(ratio, 0.6, 1.5), 1.0)
        made = replace(made, centre=centre, spread=spread, mixing=root)
    return best

"""The expected power given some data, by regression (Strong, Oakley, Brennan and Breeze 2015).

Every prediction comes from a fit that never saw that draw, so data that say nothing explain nothing.
"""

from itertools import combinations

import numpy as np
from scipy import special

from ctsbayes.numerics.arrays import Flags, Floats, Ints

FOLDS = 4
_MOST_DIRECTIONS = 8


def normal_scores(values: Floats) -> Floats:
    """Each value's rank as a normal quantile, so that no tail is too long. Ties share a score."""
    _, inverse, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray(special.ndtri((np.cumsum(counts) - counts / 2)[inverse] / values.size))


def _bends(x: Floats, knots: Floats) -> Floats:
    """The curved part of a natural cubic spline, which is straight beyond its outer knots."""
    cubes = np.maximum(x[:, None] - knots, 0) ** 3
    ramps = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
    return np.asarray(ramps[:, :-1] - ramps[:, -1:])


def _basis(features: Floats) -> Floats:
    """A spline in each feature, and the product of each pair."""
    count = features.shape[1]
    knots = np.linspace(-2.2, 2.2, 10 if count == 1 else 6)
    bends = [_bends(column, knots) for column in features.T]
    pairs = [features[:, j] * features[:, k] for j, k in combinations(range(count), 2)]
    return np.column_stack([features, *bends, *pairs])


def _ridge(basis: Floats, target: Floats) -> tuple[Floats, float]:
    """Coefficients for centred data, with the penalty that generalised cross-validation prefers."""
    sizes, axes = np.linalg.eigh(basis.T @ basis)
    sizes, along, rows = np.maximum(sizes, 0), axes.T @ (basis.T @ target), len(target)

    def score(penalty: float) -> float:
        explained = np.sum(along**2 * (sizes + 2 * penalty) / (sizes + penalty) ** 2)
        return float((target @ target - explained) / max(rows - 1.4 * np.sum(sizes / (sizes + penalty)), 1) ** 2)

    penalty = min(rows * 10.0 ** np.arange(-7, 4.1, 0.5), key=score)
    return axes @ (along / (sizes + penalty)), penalty


def _logit_index(basis: Floats, power: Floats, train: Flags) -> Floats:
    """A penalised fit on the logit scale, where power's flat ends do not distort the index."""
    basis = (basis - basis.mean(axis=0)) / np.maximum(basis.std(axis=0), 1e-9)
    x, y = np.column_stack([np.ones(len(basis)), basis])[train], power[train]
    mean = np.clip(y.mean(), 1e-9, 1 - 1e-9)
    slopes, penalty = _ridge(x[:, 1:] - x[:, 1:].mean(axis=0), y - mean)
    weight = mean * (1 - mean)
    shrink = np.r_[0.0, np.full(slopes.size, penalty * weight)]
    beta = np.r_[special.logit(mean), np.zeros(slopes.size)]

    def loss(beta: Floats) -> float:
        index = x @ beta
        return float(np.sum(np.logaddexp(0, index) - y * index) + shrink @ beta**2 / 2)

    current = loss(beta)
    for _ in range(8):
        fitted = special.expit(x @ beta)
        scaled = x * np.sqrt(fitted * (1 - fitted) + 1e-6 * weight)[:, None]
        step = np.linalg.solve(scaled.T @ scaled + np.diag(shrink), x.T @ (y - fitted) - shrink * beta)
        while (tried := loss(beta + step)) > current and np.abs(step).max() > 1e-9:
            step /= 2
        beta, gain, current = beta + step, current - tried, tried
        if gain < 1e-4 * len(y) * y.var() / weight:
            break
    return np.asarray(basis @ beta[1:])


def _directions(features: Floats, guides: Floats, train: Flags) -> Floats:
    """The few combinations of many features that say most about the guides: power and the parameters."""
    if features.shape[1] <= _MOST_DIRECTIONS:
        return features
    x = features[train]
    slopes = np.linalg.solve(x.T @ x + 1e-4 * len(x) * np.eye(x.shape[1]), x.T @ guides[train])
    predicted = features @ slopes
    if predicted.shape[1] > _MOST_DIRECTIONS:  # Keep power's own direction, and the best-known others.
        _, _, axes = np.linalg.svd(predicted[train, 1:], full_matrices=False)
        predicted = np.column_stack([predicted[:, 0], predicted[:, 1:] @ axes[: _MOST_DIRECTIONS - 1].T])
    return np.column_stack([normal_scores(column) for column in predicted.T])


def expected_power(features: Floats, power: Floats, folds: Ints, parameters: Floats | None = None) -> Floats:
    """E[power | features] for each row, from the other folds. Features and parameters are normal scores."""
    if not features.size:
        return np.full(power.size, power.mean())
    guides = np.column_stack([normal_scores(power)] + ([] if parameters is None else [parameters]))
    predicted = np.empty(power.size)
    for fold in np.unique(folds):
        train = folds != fold
        index = _logit_index(_basis(_directions(features, guides, train)), power, train)
        # The logit is only a guess at the link, so a spline in the index has the last word.
        guess = special.expit(index + special.logit(np.clip(power[train].mean(), 1e-9, 1 - 1e-9)))
        link = np.column_stack([guess, _basis(normal_scores(index)[:, None])])
        link = (link - link[train].mean(axis=0)) / np.maximum(link.std(axis=0), 1e-9)
        slopes, _ = _ridge(link[train], power[train] - power[train].mean())
        predicted[~train] = np.clip(power[train].mean() + link[~train] @ slopes, 0, 1)
    return predicted

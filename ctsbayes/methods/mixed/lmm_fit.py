"""Linear mixed models by REML, batched over trials, with Satterthwaite's degrees of freedom."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ctsbayes.methods.mixed.reml import RemlCriterion
from ctsbayes.numerics.arrays import Flags, Floats, Ints, Value

_EFFECTS = {"none": 0, "intercept": 1, "slope": 2}
_EXACT = 1e-13  # A fit that leaves less than this share of the sum of squares leaves only rounding error.


def dummies(codes: Value) -> Floats:
    """A column for each level but the first."""
    return np.asarray(np.asarray(codes)[..., None] == np.unique(codes)[1:], np.float64)


def aliased_columns(gram: Floats) -> Flags:
    """In each trial, the columns that earlier ones already span."""
    left, size = gram.copy(), gram.shape[-1]
    aliased = np.zeros(gram.shape[:2], bool)
    for j in range(size):
        aliased[:, j] = left[:, j, j] <= 1e-10 * gram[:, j, j]
        column = left[:, j:, j] / np.sqrt(np.where(aliased[:, j], np.inf, left[:, j, j]))[:, None]
        left[:, j:, j:] -= column[:, :, None] * column[:, None, :]
    return aliased


@dataclass(frozen=True)
class MixedFit:
    """Each array has a first axis for trials. An aliased coefficient is 0."""

    beta: Floats
    covariance: Floats
    residual_sd: Floats
    random_covariance: Floats
    singular: Flags
    failed: Flags
    residual_df: Floats
    spread: Floats  # (trial, k, p, p): how `covariance` moves with one SE of each independent variance parameter.
    projection: Floats  # Leaves a contrast as it is if it can be estimated.

    def _df(self, weights: Floats, variance: Floats) -> Floats:
        moves = np.einsum("ti,tkij,tj->tk", weights, self.spread, weights) / variance[:, None]
        return np.asarray(2 / (np.sum(moves**2, axis=1) + 2 / self.residual_df))

    def contrast(self, weights: Value) -> tuple[Floats, Floats, Floats]:
        """The estimate, its standard error and its degrees of freedom; NaN where it cannot be estimated."""
        c = np.broadcast_to(np.asarray(weights, float), self.beta.shape)
        miss = np.abs(np.einsum("ti,tij->tj", c, self.projection) - c).max(axis=1)
        sound = np.where((miss <= 1e-6 * np.abs(c).max(axis=1)) & ~self.failed, 1.0, np.nan)
        variance = np.einsum("ti,tij,tj->t", c, self.covariance, c) * sound
        with np.errstate(all="ignore"):
            return np.sum(c * self.beta, axis=1) * sound, np.sqrt(variance), self._df(c, variance)

    def f_test(self, matrix: Value) -> tuple[Floats, Floats, Floats, Floats]:
        """F, both its degrees of freedom, and p, for the hypothesis that every row's contrast is 0.

        The denominator's come from independent one-row tests (Fai and Cornelius 1996).
        """
        rows = np.atleast_2d(np.asarray(matrix, float))
        sizes, axes = np.linalg.eigh(np.nan_to_num(rows @ self.covariance @ rows.T))
        used = sizes > 1e-9 * sizes[:, -1:]
        parts = np.array([self.contrast(axes[:, :, k] @ rows) for k in range(len(rows))]).transpose(1, 2, 0)
        with np.errstate(all="ignore"):
            count, df = used.sum(axis=1), parts[2]
            statistic = np.where(used, (parts[0] / parts[1]) ** 2, 0).sum(axis=1) / count
            expected = np.where(used, df / (df - 2), 0).sum(axis=1)
            least = np.where(used, df, np.inf).min(axis=1)
            denominator = np.where(np.any(used & (df <= 2), axis=1), least, 2 * expected / (expected - count))
            return statistic, count * 1.0, denominator, special.fdtrc(count, denominator, statistic)


def _random_columns(weight: Floats, effects: int, slope: Floats | None) -> tuple[Floats, Floats]:
    """Z, whose slope is standardised so that one start suits any units, and the matrix that undoes that."""
    centre, scale = (0.0, 1.0) if slope is None else (float(slope.mean()), float(slope.std()) or 1.0)
    standardised = weight * (0.0 if slope is None else slope - centre) / scale
    z = np.stack(np.broadcast_arrays(weight, standardised), axis=2)
    return z[:, :, :effects], np.array([[1, -centre / scale], [0, 1 / scale]])[:effects, :effects]


def _likelihood(y: Floats, x: Floats, z: Floats, gram: Floats, subject: Ints, rows: Floats) -> RemlCriterion:
    """`y`, `x` and `z` are 0 where unseen, `gram` is X' X, and `rows` counts those that each trial has."""
    count = max(len(y), len(x))

    def for_each_trial(array: Value) -> Value:
        return np.broadcast_to(array, (count, *array.shape[1:]))

    aliased = for_each_trial(np.pad(aliased_columns(gram), ((0, 0), (0, 1)))).copy()
    data = np.concatenate([for_each_trial(x), for_each_trial(y)[:, :, None]], axis=2)
    order = np.argsort(subject, kind="stable")
    starts = np.flatnonzero(np.diff(np.asarray(subject)[order], prepend=np.min(subject) - 1))
    zx, zz = (np.add.reduceat((z[..., None] * right[:, :, None, :])[:, order], starts, axis=1) for right in (data, z))
    df = rows - np.sum(~aliased[:, :-1], axis=1)
    return RemlCriterion(data.mT @ data, for_each_trial(zz).copy(), np.ascontiguousarray(zx), df, aliased)


def fit_mixed(
    y: Floats,
    x: Floats,
    subject: Ints,
    random: str = "intercept",
    slope: Floats | None = None,
    seen: Flags | None = None,
) -> MixedFit:
    """`y` is (trial, row), and `x` is (trial or 1, row, column). `random` is none, intercept or slope."""
    weight = np.ones((1, y.shape[1])) if seen is None else seen.astype(np.float64)
    x, rows = x * weight[:, :, None], weight.sum(axis=1)
    gram, has_intercept = x.mT @ x, np.all(x[:, :, 0] == weight)
    level = (y * weight).sum(axis=1) / np.maximum(rows, 1) * has_intercept  # Taken off, so that no digits are lost.
    z, to_own_units = _random_columns(weight, _EFFECTS[random], slope)
    likelihood = _likelihood((y - level[:, None]) * weight, x, z, gram, subject, rows)
    with np.errstate(all="ignore"):
        theta, hessian, converged = likelihood.optimum()
        best = likelihood.solution(theta)
        best.beta[:, 0] += level
        sd, factor = np.sqrt(best.variance), np.zeros((len(theta), *to_own_units.shape))
        factor[:, *np.tril_indices(len(to_own_units))] = theta
        root = to_own_units @ factor * sd[:, None, None]
        has_noise = best.variance * likelihood.df > _EXACT * likelihood.total[:, -1, -1]
        return MixedFit(
            beta=best.beta,
            covariance=best.covariance,
            residual_sd=sd,
            random_covariance=root @ root.mT,
            singular=np.any(np.abs(np.einsum("tii->ti", factor)) < 1e-3, axis=1),
            failed=~(converged & has_noise & (likelihood.df > 0)),
            residual_df=likelihood.df,
            spread=likelihood.spread(theta, hessian),
            projection=likelihood.solution(0 * theta).unscaled @ gram,
        )

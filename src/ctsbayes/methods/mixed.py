"""Linear mixed models by REML, batched over trials, with Satterthwaite's degrees of freedom.

A subject's random effects have covariance sigma^2 L L'. The fixed effects and sigma are profiled out, and the
elements of L are found by Newton's method. L is free of bounds, so a singular fit is an ordinary optimum.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from scipy import special

from ctsbayes.arrays import Flags, Floats, Ints, Value
from ctsbayes.compiled import kernel

_STARTS = {0: [[]], 1: [[1.0]], 2: [[1.0, 0.0, 1.0], [3.0, 0.3, 0.2]]}


def dummies(codes: Value) -> Floats:
    """A column for each level but the first."""
    return np.asarray(np.asarray(codes)[..., None] == np.unique(codes)[1:], np.float64)


@kernel
def _factorise(theta: Any, trials: Any, total: Any, zz: Any, zx: Any, df: Any, aliased: Any) -> Any:
    """The REML deviance, and the Cholesky factor of [X y]' V^-1 [X y] without its aliased columns."""
    size, q = total.shape[1], zx.shape[2]
    deviance, factors = np.zeros(trials.size), np.zeros((trials.size, size, size))
    u, v = np.zeros(size), np.zeros(size)
    for k in range(trials.size):
        t, m, determinant = trials[k], factors[k], 1.0
        for i in range(size):
            for j in range(i + 1):
                m[i, j] = total[t, i, j]
        for s in range(zx.shape[1] * (q > 0)):
            if q == 1:
                inner = 1 + theta[k, 0] ** 2 * zz[t, s, 0, 0]
                for i in range(size):
                    weighted = zx[t, s, 0, i] * (theta[k, 0] ** 2 / inner)
                    for j in range(i + 1):
                        m[i, j] -= weighted * zx[t, s, 0, j]
            else:  # I + L' Z'Z L, factorised by hand.
                a, b, c = theta[k, 0], theta[k, 1], theta[k, 2]
                first = math.sqrt(1 + a * a * zz[t, s, 0, 0] + 2 * a * b * zz[t, s, 0, 1] + b * b * zz[t, s, 1, 1])
                cross = c * (a * zz[t, s, 0, 1] + b * zz[t, s, 1, 1]) / first
                second = math.sqrt(1 + c * c * zz[t, s, 1, 1] - cross * cross)
                inner = (first * second) ** 2
                for i in range(size):
                    u[i] = (a * zx[t, s, 0, i] + b * zx[t, s, 1, i]) / first
                    v[i] = (c * zx[t, s, 1, i] - cross * u[i]) / second
                    for j in range(i + 1):
                        m[i, j] -= u[i] * u[j] + v[i] * v[j]
            determinant *= inner
            if determinant > 1e150:
                deviance[k], determinant = deviance[k] + math.log(determinant), 1.0
        for j in range(size):
            for i in range(j, size):
                for h in range(j):
                    m[i, j] -= m[i, h] * m[j, h]
            pivot = math.sqrt(m[j, j]) if m[j, j] > 0 else math.nan
            for i in range(j, size):
                m[i, j] = 1.0 * (i == j) if aliased[t, j] else m[i, j] / pivot
            deviance[k] += 2 * math.log(m[j, j]) * (df[t] if j == size - 1 else 1.0)
        deviance[k] += math.log(determinant)
    return deviance, factors


def aliased_columns(gram: Floats) -> Flags:
    """In each trial, the columns that earlier ones already span."""
    left, size = gram.copy(), gram.shape[-1]
    aliased = np.zeros(gram.shape[:2], bool)
    for j in range(size):
        aliased[:, j] = left[:, j, j] <= 1e-10 * gram[:, j, j]
        column = left[:, j:, j] / np.sqrt(np.where(aliased[:, j], np.inf, left[:, j, j]))[:, None]
        left[:, j:, j:] -= column[:, :, None] * column[:, None, :]
    return aliased


def _derivatives(function: Callable[[Floats], Floats], theta: Floats, value: Floats) -> tuple[Floats, Floats]:
    count = theta.shape[1]
    h = 2e-4 * np.maximum(np.abs(theta), 0.5)
    steps = [h * (np.arange(count) == k) for k in range(count)]
    up, down = (np.column_stack([function(theta + sign * step) for step in steps]) for sign in (1, -1))
    bend = up + down - 2 * value[:, None]
    hessian = (bend / h**2)[:, :, None] * np.eye(count)
    for j, k in combinations(range(count), 2):
        both = function(theta + steps[j] + steps[k]) + function(theta - steps[j] - steps[k]) - 2 * value
        hessian[:, j, k] = hessian[:, k, j] = (both - bend[:, j] - bend[:, k]) / (2 * h[:, j] * h[:, k])
    return np.nan_to_num((up - down) / (2 * h)), np.nan_to_num(hessian)


def _minimise(deviance: Callable[[Ints, Floats], Floats], start: Floats) -> tuple[Floats, Floats, Floats, Flags]:
    """Newton's method on every trial at once. Returns the optimum, its deviance and Hessian, and which converged."""
    theta, going = start.copy(), np.arange(len(start))
    value, hessians = deviance(going, theta), np.zeros((*theta.shape, theta.shape[1]))
    for _ in range(80 * bool(theta.shape[1])):
        gradient, hessians[going] = _derivatives(partial(deviance, going), theta[going], value[going])
        sizes, axes = np.linalg.eigh(hessians[going])
        along, reach = (
            np.einsum("tjk,tj->tk", axes, gradient),
            0.7 * np.maximum(np.abs(theta[going]).max(axis=1), 1)[:, None],
        )
        moves = np.where(
            sizes < -1e-3 / reach**2, np.copysign(reach / 2, along), along / np.maximum(sizes, 1e-6 / reach**2)
        )
        step = -np.einsum("tjk,tk->tj", axes, np.clip(moves, -reach, reach))
        unfinished = (np.sum(along * moves, axis=1) > 1e-9) | (sizes[:, 0] < -1e-3 / reach[:, 0] ** 2)
        going, step = going[unfinished], step[unfinished]
        trying = np.arange(going.size)
        for _ in range(14):
            rows = going[trying]
            tried = deviance(rows, theta[rows] + step[trying])
            better = tried < value[rows]
            theta[rows[better]], value[rows[better]] = theta[rows[better]] + step[trying[better]], tried[better]
            trying = trying[~better]
            step[trying] /= 3
        if not (going := np.delete(going, trying)).size:  # Where no step helps, rounding has the last word.
            break
    return theta, value, hessians, ~np.isin(np.arange(len(theta)), going) | (theta.shape[1] == 0)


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
            denominator = np.where(
                np.any(used & (df <= 2), axis=1),
                np.where(used, df, np.inf).min(axis=1),
                2 * expected / (expected - count),
            )
            return statistic, count * 1.0, denominator, special.fdtrc(count, denominator, statistic)


def _solution(factors: Floats, aliased: Flags, df: Floats) -> tuple[Floats, Floats, Floats]:
    """The coefficients, the inverse of X' V^-1 X, and sigma^2."""
    p = factors.shape[1] - 1
    inverse = np.zeros((len(factors), p, p))
    for i in range(p):
        row = (np.arange(p) == i) - np.einsum("tk,tkj->tj", factors[:, i, :i], inverse[:, :i])
        inverse[:, i] = row * (~aliased[:, i] / factors[:, i, i])[:, None]
    return (
        np.einsum("tk,tkj->tj", factors[:, p, :p], inverse),
        inverse.swapaxes(1, 2) @ inverse,
        factors[:, p, p] ** 2 / df,
    )


def fit_mixed(
    y: Floats,
    x: Floats,
    subject: Ints,
    random: str = "intercept",
    slope: Floats | None = None,
    seen: Flags | None = None,
) -> MixedFit:
    """`y` is (trial, row), and `x` is (trial or 1, row, column). `random` is none, intercept or slope."""
    weight = np.ones((1, y.shape[1])) if seen is None else seen * 1.0
    count, q = max(len(y), len(x), len(weight)), {"none": 0, "intercept": 1, "slope": 2}[random]
    x = x * weight[:, :, None]
    gram = x.swapaxes(1, 2) @ x
    aliased = np.broadcast_to(np.pad(aliased_columns(gram), ((0, 0), (0, 1))), (count, x.shape[2] + 1)).copy()
    df = np.asarray(weight.sum(axis=1) - np.sum(~aliased[:, :-1], axis=1), np.float64)
    shift = (
        (y * weight).sum(axis=1, keepdims=True)
        / np.maximum(weight.sum(axis=1, keepdims=True), 1)
        * np.all(x[:, :, 0] == weight)
    )
    data = np.concatenate(
        [
            np.broadcast_to(x, (count, *x.shape[1:])),
            np.broadcast_to((y - shift) * weight, (count, y.shape[1]))[:, :, None],
        ],
        axis=2,
    )
    centre, scale = (float(slope.mean()), float(slope.std()) or 1.0) if slope is not None else (0.0, 1.0)
    z = np.stack(np.broadcast_arrays(weight, weight * (0.0 if slope is None else slope - centre) / scale), axis=2)[
        :, :, :q
    ]
    order = np.argsort(subject, kind="stable")
    starts = np.flatnonzero(np.diff(np.asarray(subject)[order], prepend=np.min(subject) - 1))
    zx, zz = (np.add.reduceat((z[..., None] * right[:, :, None, :])[:, order], starts, axis=1) for right in (data, z))
    sums = (
        data.swapaxes(1, 2) @ data,
        np.broadcast_to(zz, (count, *zz.shape[1:])).copy(),
        np.ascontiguousarray(zx),
        df,
        aliased,
    )
    every = np.arange(count)

    def deviance(trials: Ints, theta: Floats) -> Floats:
        return np.asarray(_factorise(np.ascontiguousarray(theta), trials, *sums)[0])

    def solution(theta: Floats) -> tuple[Floats, Floats, Floats]:
        return _solution(_factorise(np.ascontiguousarray(theta), every, *sums)[1], aliased, df)

    with np.errstate(all="ignore"):
        guesses: Any = _STARTS[q]
        tries = [_minimise(deviance, np.tile(start, (count, 1))) for start in guesses]
        best = np.argmin([np.nan_to_num(value, nan=np.inf) for _, value, _, _ in tries], axis=0)
        chosen: list[Any] = [np.array([one[k] for one in tries])[best, every] for k in range(4)]
        theta, value, hessian, converged = chosen
        beta, unscaled, variance = solution(theta)
        sizes, axes = np.linalg.eigh(hessian)
        spread = np.zeros((count, theta.shape[1], *unscaled.shape[1:]))
        for k in range(theta.shape[1]):
            h = 1e-4 * np.maximum(np.abs(theta).max(axis=1), 0.5)
            (_, above, high), (_, below, low) = (
                solution(theta + sign * h[:, None] * axes[:, :, k]) for sign in (1, -1)
            )
            error = np.where(sizes[:, k] * h**2 > 1e-12, np.sqrt(2 / sizes[:, k]), 0.0) / (2 * h)
            spread[:, k] = (above * high[:, None, None] - below * low[:, None, None]) * error[:, None, None]
        beta[:, 0] += shift[:, 0]
        root = np.zeros((count, q, q))
        root[:, *np.tril_indices(q)] = theta
        singular = np.any(np.abs(np.einsum("tii->ti", root)) < 1e-3, axis=1)
        root = np.array([[1, -centre / scale], [0, 1 / scale]])[:q, :q] @ root * np.sqrt(variance)[:, None, None]
        plain = _solution(_factorise(0 * theta, every, *sums)[1], aliased, df)[1] @ gram
    failed = ~(converged & np.isfinite(value) & (df > 0))
    return MixedFit(
        beta,
        unscaled * variance[:, None, None],
        np.sqrt(variance),
        root @ root.swapaxes(1, 2),
        singular,
        failed,
        df,
        spread,
        plain,
    )

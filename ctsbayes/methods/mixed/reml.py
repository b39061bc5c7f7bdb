"""The restricted likelihood of a linear mixed model, and its optimum, for a batch of trials.

A subject's random effects have covariance sigma^2 L L'. The fixed effects and sigma are profiled out, and `theta`, the
elements of L, is found by Newton's method. L is free of bounds, so a singular fit is an ordinary optimum.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ctsbayes.numerics.arrays import Flags, Floats, Ints
from ctsbayes.numerics.jit import kernel

# By the number of random effects.
_STARTS: dict[int, list[list[float]]] = {0: [[]], 1: [[1.0]], 2: [[1.0, 0.0, 1.0], [3.0, 0.3, 0.2]]}


@kernel
def _factorise(
    theta: Floats, trials: Ints, total: Floats, zz: Floats, zx: Floats, df: Floats, aliased: Flags
) -> tuple[Floats, Floats]:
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
    for _ in range(80 if theta.shape[1] else 0):
        gradient, hessians[going] = _derivatives(partial(deviance, going), theta[going], value[going])
        sizes, axes = np.linalg.eigh(hessians[going])
        along = np.einsum("tjk,tj->tk", axes, gradient)
        reach = 0.7 * np.maximum(np.abs(theta[going]).max(axis=1), 1)[:, None]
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


class Solution(NamedTuple):
    beta: Floats
    unscaled: Floats  # The inverse of X' V^-1 X.
    variance: Floats  # sigma^2.

    @property
    def covariance(self) -> Floats:
        return self.unscaled * self.variance[:, None, None]


class RemlCriterion(NamedTuple):
    """The sums that it depends on, where Z holds the columns of the random effects. The first axis is the trial."""

    total: Floats  # [X y]' [X y]
    zz: Floats  # Z' Z, for each subject.
    zx: Floats  # Z' [X y], for each subject.
    df: Floats
    aliased: Flags  # For each column of [X y].

    def deviance(self, trials: Ints, theta: Floats) -> Floats:
        return np.asarray(_factorise(np.ascontiguousarray(theta), trials, *self)[0])

    def solution(self, theta: Floats) -> Solution:
        factors = _factorise(np.ascontiguousarray(theta), np.arange(len(theta)), *self)[1]
        p = factors.shape[1] - 1
        inverse = np.zeros((len(factors), p, p))
        for i in range(p):
            row = (np.arange(p) == i) - np.einsum("tk,tkj->tj", factors[:, i, :i], inverse[:, :i])
            inverse[:, i] = row * (~self.aliased[:, i] / factors[:, i, i])[:, None]
        beta = np.einsum("tk,tkj->tj", factors[:, p, :p], inverse)
        return Solution(beta, inverse.mT @ inverse, factors[:, p, p] ** 2 / self.df)

    def optimum(self) -> tuple[Floats, Floats, Flags]:
        """The best `theta` from any start, the deviance's Hessian there, and which trials reached it."""
        count = len(self.total)
        tries = [_minimise(self.deviance, np.tile(start, (count, 1))) for start in _STARTS[self.zz.shape[2]]]
        thetas, values, hessians, converged = map(np.array, zip(*tries, strict=True))
        best = np.argmin(np.nan_to_num(values, nan=np.inf), axis=0), np.arange(count)
        return thetas[best], hessians[best], converged[best] & np.isfinite(values[best])

    def spread(self, theta: Floats, hessian: Floats) -> Floats:
        """How the coefficients' covariance moves with one SE of `theta` along each axis of the Hessian."""
        sizes, axes = np.linalg.eigh(hessian)
        p, h = self.total.shape[1] - 1, 1e-4 * np.abs(theta).max(axis=1, initial=0.5)
        spread = np.zeros((*theta.shape, p, p))
        for k in range(theta.shape[1]):
            above, below = (self.solution(theta + sign * h[:, None] * axes[:, :, k]).covariance for sign in (1, -1))
            error = np.where(sizes[:, k] * h**2 > 1e-12, np.sqrt(2 / sizes[:, k]), 0.0) / (2 * h)
            spread[:, k] = (above - below) * error[:, None, None]
        return spread

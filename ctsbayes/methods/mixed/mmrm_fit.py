"""REML for repeated measurements with an unstructured covariance, batched over trials.

Each visit has its own regression on the same columns x: 1, the arm, and the covariates. Subjects who were seen at the
same visits share a pattern, and a pattern's sums of products of [x y] are all that the likelihood needs. The elements
of the covariance are found by Newton's method, from a start that is already the optimum if dropout is monotone.
"""

import math
from typing import NamedTuple

import numpy as np

from ctsbayes.numerics.arrays import Flags, Floats, Ints, Value
from ctsbayes.numerics.jit import kernel

_ARM = 1  # Its place in x.
_PIVOT = 1e-11  # A column with less than this share of its sum of squares unexplained is a copy of earlier ones.
_DECREMENT = 1e-10  # The fit ends when Newton's step would lower the deviance by about this.
_MOST_STEPS = 100
_BLOCK_VALUES = 2**21


@kernel
def _number_patterns(codes: Ints, distinct: Ints, slots: Ints) -> int:
    """Lists each trial's distinct codes, and each subject's place in that list. Returns the longest list's length."""
    most = 1
    for t in range(codes.shape[0]):
        count = 0
        for s in range(codes.shape[1]):
            slot = 0
            while slot < count and distinct[t, slot] != codes[t, s]:
                slot += 1
            if slot == count:
                distinct[t, slot] = codes[t, s]
                count += 1
            slots[t, s] = slot
        if count > most:
            most = count
    return most


@kernel
def _add_products(z: Floats, slots: Ints, sums: Floats) -> None:
    for t in range(z.shape[0]):
        for s in range(z.shape[1]):
            slot = slots[t, s]
            for i in range(z.shape[2]):
                value = z[t, s, i]
                for j in range(z.shape[2]):
                    sums[t, slot, i, j] += value * z[t, s, j]


@kernel
def _sweep_in_place(m: Floats, swept: Flags, floor: Floats, log_determinant: Floats) -> None:
    size = m.shape[1]
    for t in range(m.shape[0]):
        for k in range(size):
            pivot = m[t, k, k]
            if not (swept[t, k] and pivot > floor[t, k]):
                swept[t, k] = False
                continue
            log_determinant[t] += math.log(pivot)
            m[t, k, k] = 1.0
            for j in range(size):
                m[t, k, j] /= pivot
            for i in range(size):
                if i != k:
                    factor, m[t, i, k] = m[t, i, k], 0.0
                    for j in range(size):
                        m[t, i, j] -= factor * m[t, k, j]


def _diagonal(matrices: Floats) -> Value:
    return np.einsum("...ii->...i", matrices)


def _sweep(matrices: Floats, wanted: Value) -> tuple[Floats, Flags, Floats]:
    """Goodnight's sweep on the wanted columns, skipping those with no positive pivot. It leaves their inverse, the
    other columns' regressions on them, and the residual products. Also: which were swept, and their log-determinant."""
    m, size = np.array(matrices, order="C"), matrices.shape[-1]
    swept, logs = np.array(np.broadcast_to(wanted, m.shape[:-1]), order="C"), np.zeros(m.shape[:-2])
    floor = np.ascontiguousarray(_PIVOT * np.abs(_diagonal(m))).reshape(-1, size)
    _sweep_in_place(m.reshape(-1, size, size), swept.reshape(-1, size), floor, logs.reshape(-1))
    return m, swept, logs


def _inverse(matrices: Floats, wanted: Flags) -> tuple[Floats, Floats]:
    """The inverse of a submatrix, padded with zeros, and its log-determinant: NaN unless it is positive definite."""
    m, swept, logs = _sweep(matrices, wanted)
    return m * (swept[..., None] & swept[..., None, :]), np.where((swept == wanted).all(axis=-1), logs, np.nan)


class _Patterns(NamedTuple):
    """The first axis is the trial."""

    sums: Floats  # (pattern, [x y], [x y])
    seen: Flags  # (pattern, visit)
    free: Flags  # (visit, x): the coefficients that can be estimated.

    def some(self, trials: Ints | slice) -> "_Patterns":
        return _Patterns(self.sums[trials], self.seen[trials], self.free[trials])


def _pattern_sums(y: Floats, seen: Flags, x: Floats) -> tuple[Floats, Flags]:
    """Columns are measured from one of their own values, so that no digits are lost and a constant is exactly 0."""
    q, bits = x.shape[2], 1 << np.arange(y.shape[2])
    codes = seen @ bits
    z = np.empty((*codes.shape, q + bits.size))
    z[..., :q] = x - np.take_along_axis(x, (codes > 0).argmax(axis=1)[:, None, None], 1) * (np.arange(q) > _ARM)
    z[..., q:] = (y - np.take_along_axis(y, seen.argmax(axis=1)[:, None], 1)) * seen
    distinct, slots = np.zeros_like(codes), np.zeros_like(codes)
    count = _number_patterns(codes, distinct, slots)
    sums = np.zeros((len(z), count, z.shape[2], z.shape[2]))
    _add_products(z, slots, sums)
    return sums, distinct[:, :count, None] & bits > 0


def _totals(sums: Floats, members: Flags) -> Value:
    """For each visit, the sums over the patterns that are its members."""
    flat = members.mT.astype(float) @ sums.reshape(*sums.shape[:2], -1)
    return flat.reshape(*flat.shape[:2], *sums.shape[2:])


def _prepare(sums: Floats, seen: Flags) -> tuple[_Patterns, Floats]:
    """The patterns, without any visit that x explains in full (such as the baseline), and a starting covariance.

    The start regresses each visit on x and the earlier visits, in the subjects who have them all. The likelihood of
    monotone data is a product of those regressions. Where such subjects are too few, the start is diagonal.
    """
    visits = np.arange(seen.shape[2])
    q = sums.shape[2] - visits.size
    own, columns = q + visits, np.arange(sums.shape[2])

    def regress(members: Flags, wanted: Value) -> tuple[Floats, Flags, Floats]:
        totals = _totals(sums, members)
        m, swept, _ = _sweep(totals, wanted)
        squares, df = m[:, visits, own, own], totals[..., 0, 0] - swept[..., :q].sum(axis=2)
        varies = (squares > _PIVOT * totals[:, visits, own, own]) & (df > 0)
        return m, swept, np.where(varies, squares / df, np.nan)

    _, swept, alone = regress(seen, columns < q)
    used = ~np.isnan(alone)
    seen, free = seen & used[:, None], swept[..., :q] & used[..., None]
    complete = np.logical_and.accumulate(seen | ~used[:, None], axis=2) & seen
    m, swept, residual = regress(complete, (columns < own[:, None]) & np.insert(used, [0] * q, True, axis=1)[:, None])
    start = np.zeros((len(sums), visits.size, visits.size))
    for v in range(visits.size):
        slopes = m[:, v, q : q + v, q + v] * swept[:, v, q : q + v]
        start[:, v, :v] = start[:, :v, v] = np.einsum("tij,tj->ti", start[:, :v, :v], slopes)
        start[:, v, v] = np.where(used[:, v], residual[:, v], 1.0) + np.einsum("ti,ti->t", start[:, v, :v], slopes)
    diagonal = np.where(used, alone, 1.0)[..., None] * np.eye(visits.size)
    return _Patterns(sums, seen, free), np.where(np.isnan(start).any(axis=(1, 2), keepdims=True), diagonal, start)


def _kronecker_sums(left: Floats, right: Floats) -> Floats:
    """The sum over patterns of kron(left, right), from (trial, pattern, ..., v, v) and (trial, pattern, r, q)."""
    (count, patterns, r, q), v = right.shape, left.shape[-1]
    flat = left.reshape(count, patterns, -1).mT @ right.reshape(count, patterns, -1)
    return flat.reshape(-1, v, v, r, q).swapaxes(2, 3).reshape(count, *left.shape[2:-2], v * r, v * q)


class _Point(NamedTuple):
    """A fit at one covariance."""

    deviance: Floats  # NaN if the covariance is not positive definite.
    step: Floats
    converged: Flags
    answer: Floats  # The estimate, its standard error, and its degrees of freedom.


def _evaluate(data: _Patterns, covariance: Floats, visit: int) -> _Point:
    """With W a pattern's inverse covariance, C that of the coefficients, and E_j the derivative of the covariance by
    its j-th element, the deviance has the Hessian 2 y'P E_j P E_k P y - tr(P E_j P E_k), where P = W - W X C X' W."""
    (count, patterns, v), q = data.seen.shape, data.free.shape[2]
    n, xx, yx, yy = data.sums[..., 0, 0], data.sums[..., :q, :q], data.sums[..., q:, :q], data.sums[..., q:, q:]
    used = data.free[..., 0]
    w, logs = _inverse(np.broadcast_to(covariance[:, None], yy.shape), data.seen)
    c, log_precision = _inverse(_kronecker_sums(w, xx), data.free.reshape(count, -1))
    beta = (c @ (w @ yx).sum(axis=1).reshape(count, -1, 1)).reshape(count, 1, v, q)
    rx = yx - beta @ xx
    rr = yy - beta @ yx.mT - rx @ beta.mT
    deviance = (n * logs).sum(axis=1) + log_precision + np.einsum("tpij,tpij->t", w, rr)
    deviance += 0 * _inverse(covariance, used)[1]

    i, j = np.tril_indices(v)
    half = np.where(i == j, 0.5, 1.0)  # E_j is half * (e_i e_j' + e_j e_i').
    unit: Floats = np.zeros((i.size, v, v))
    unit[np.arange(i.size), i, j] = unit[np.arange(i.size), j, i] = 1.0
    unit = unit.reshape(i.size, -1)
    by_visits = c.reshape(count, v, q, v, q).transpose(0, 2, 4, 1, 3).reshape(count, q * q, -1)
    fitted = (xx.reshape(count, patterns, -1) @ by_visits).reshape(w.shape)  # The sums of X C X'.
    nw, outer = n[..., None, None] * w, w @ (rr + fitted) @ w
    gradient = 2 * half * (nw - outer).sum(axis=1)[:, i, j]

    def traces(left: Floats) -> Value:
        """The sums over patterns of tr(left E_j W E_k)."""
        return unit @ _kronecker_sums(left, w) @ unit.T

    pairs = w[:, :, i, :, None] * (w[:, :, j, None, :] * half[:, None, None])
    xwx = _kronecker_sums(pairs, xx)
    xwx = xwx + xwx.mT  # X' W E_j W X
    xwr = unit @ _kronecker_sums(w, w @ rx)  # X' W E_j W r
    product = c[:, None] @ xwx
    shared = product.reshape(count, i.size, -1) @ product.mT.reshape(count, i.size, -1).mT
    hessian = traces(2 * outer - nw) - shared - 2 * xwr @ c @ xwr.mT

    wanted = used[:, i] & used[:, j]
    inverse, curved = _inverse(hessian, wanted)
    if (flat := np.isnan(curved)).any():  # Far from the optimum, Fisher's scoring still leads downhill.
        expected, singular = _inverse((traces(nw - 2 * w @ fitted @ w) + shared)[flat], wanted[flat])
        inverse[flat] = expected + 0 * singular[:, None, None]
    step = -np.einsum("tjk,tk->tj", inverse, gradient)
    converged = ~flat & (-np.einsum("tj,tj->t", step, gradient) < _DECREMENT)

    place = visit * q + _ARM
    variance, slope = c[:, place, place], np.einsum("tjk,tk->tj", product[:, :, place], c[:, place])
    df = variance**2 / np.einsum("tj,tjk,tk->t", slope, inverse, slope)
    answer = np.stack([beta[:, 0, visit, _ARM], np.sqrt(variance), df], axis=1)
    return _Point(deviance, (step @ unit).reshape(count, v, v), converged, answer)


def _optimise(data: _Patterns, covariance: Floats, visit: int) -> Floats:
    """Newton's method. A step that does not lower the deviance is halved."""
    answers, best = np.full((len(covariance), 3), np.nan), np.full(len(covariance), np.inf)
    step, going = np.zeros_like(covariance), np.flatnonzero(data.free[:, visit, _ARM])
    for _ in range(_MOST_STEPS):
        if not going.size:
            break
        point = _evaluate(data.some(going), covariance[going] + step[going], visit)
        better = point.deviance < best[going] + 1e-6
        done, moved = better & point.converged, going[better]
        answers[going[done]] = point.answer[done]
        covariance[moved] += step[moved]
        step[going] /= 2
        best[moved], step[moved] = point.deviance[better], point.step[better]
        going = going[~done & np.isfinite(best[going] + step[going].sum(axis=(1, 2)))]
    return answers


def fit_mmrm(y: Floats, seen: Flags, x: Floats, visit: int) -> Floats:
    """The arm's coefficient at a visit, its standard error and Satterthwaite's df: three rows, NaN for a failed fit.

    `y` and `seen` are (trial, subject, visit), and `x` is (trial, subject, column).
    """
    data, start = _prepare(*_pattern_sums(y, seen, x))
    _, patterns, v = data.seen.shape
    size = max(1, _BLOCK_VALUES // (v**4 * (patterns + x.shape[2] ** 2)))
    blocks = [slice(first, first + size) for first in range(0, len(y), size)]
    return np.concatenate([_optimise(data.some(block), start[block], visit) for block in blocks]).T

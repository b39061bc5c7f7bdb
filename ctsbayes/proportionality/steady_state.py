"""Time to steady state, from troughs: plateau_i * (1 - 10^(-day / t90_i)), with lognormal subjects and errors.

The nonlinear mixed model is fitted by EM, with each subject's posterior taken as normal about its mode.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ctsbayes.numerics.arrays import Floats, Value

_ROUNDS = 2000


@dataclass(frozen=True)
class SteadyState:
    subjects: Value
    t90: Floats  # The day on which each subject is predicted to reach 90% of their own plateau.
    plateau: Floats
    fitted: Floats  # For each row.
    average: tuple[float, float, float]  # The median of t90, with a distribution-free 95% interval.
    individual: tuple[float, float, float]  # Its 90th percentile, likewise.
    converged: bool


def percentile_interval(values: Floats, level: float) -> tuple[float, float, float]:
    """A percentile, between the order statistics that bound it with 95% confidence. NaN where none does."""
    ordered, n = np.sort(values), values.size
    below = special.bdtr(np.arange(n), n, level)  # The chance that the percentile lies below each order statistic.
    low, high = ordered[below <= 0.025], ordered[below >= 0.975]
    lower, upper = low[-1] if low.size else np.nan, high[0] if high.size else np.nan
    return float(np.quantile(values, level)), float(lower), float(upper)


def _curve(logs: Floats, day: Floats) -> tuple[Floats, Floats]:
    """The log trough, and its slopes in the log plateau and log t90."""
    x = np.clip(np.log(10) * day * np.exp(-logs[:, 1]), 1e-12, 500)
    return logs[:, 0] + np.log(-np.expm1(-x)), np.column_stack([np.ones_like(x), -x / np.expm1(x)])


def time_to_steady_state(subject: Value, day: Value, trough: Value) -> SteadyState:
    """`day` counts from the first dose. Rows at day 0, or with no positive trough, say nothing and are not fitted."""
    subjects, index = np.unique(np.asarray(subject), return_inverse=True)
    days, troughs = np.asarray(day, float), np.asarray(trough, float)
    used = (days > 0) & (troughs > 0)
    if used.sum() < 4:
        blank = np.full(subjects.size, np.nan)
        return SteadyState(subjects, blank, blank, days * np.nan, (np.nan,) * 3, (np.nan,) * 3, False)
    who, when, y = index[used], days[used], np.log(troughs[used])
    mean, variances, noise = np.array([np.quantile(y, 0.75), np.log(np.median(when))]), np.array([0.3, 0.3]), 0.05
    logs, converged = np.tile(mean, (subjects.size, 1)), False
    for _ in range(_ROUNDS):
        fitted, slopes = _curve(logs[who], when)
        information, score = np.zeros((subjects.size, 2, 2)), np.zeros((subjects.size, 2))
        np.add.at(information, who, slopes[:, :, None] * slopes[:, None, :] / noise)
        np.add.at(score, who, slopes * (y - fitted)[:, None] / noise)
        posterior = np.linalg.inv(information + np.diag(1 / variances))
        # The population mean by generalised least squares, which does not stall as a variance nears 0.
        weights = posterior @ information / variances[:, None]
        pull = score + np.einsum("sij,sj->si", information, logs - mean)
        pulled = np.einsum("sij,sj->i", posterior, pull) / variances
        move = np.clip(np.linalg.lstsq(weights.sum(axis=0), pulled)[0], -0.3, 0.3)
        mean = mean + move
        logs = logs + np.clip(np.einsum("sij,sj->si", posterior, score - (logs - mean) / variances), -0.5, 0.5)
        updated = np.maximum(np.mean((logs - mean) ** 2 + np.einsum("sii->si", posterior), axis=0), 1e-6)
        doubt = np.einsum("ri,rij,rj->r", slopes, posterior[who], slopes)
        noise = max(np.mean((y - _curve(logs[who], when)[0]) ** 2 + doubt), 1e-8)
        converged = bool(max(np.abs(move).max(), np.abs(np.sqrt(updated) - np.sqrt(variances)).max()) < 2e-5)
        variances = updated
        if converged or mean[1] > np.log(20 * when.max()):  # Troughs that never bend give no plateau.
            break
    plateau, t90 = np.exp(logs.T)
    fitted = plateau[index] * (1 - 10 ** (-np.maximum(days, 0) / t90[index]))
    average, individual = percentile_interval(t90, 0.5), percentile_interval(t90, 0.9)
    return SteadyState(subjects, t90, plateau, fitted, average, individual, converged)

"""The log-rank statistic and Cox's hazard ratio for two groups, for many trials in one compiled call."""

import numpy as np

from ctsbayes.data.events import TIE
from ctsbayes.numerics.arrays import Flags, Floats, Ints, Value
from ctsbayes.numerics.jit import kernel, summing_kernel


@summing_kernel
def _score(first: Floats, second: Floats, observed: float, log_ratio: float) -> tuple[float, float]:
    """The partial likelihood's slope and information, from each group's number at risk at each event."""
    ratio, expected, information = np.exp(log_ratio), 0.0, 0.0
    for k in range(first.size):
        share = ratio * first[k] / (ratio * first[k] + second[k])
        expected += share
        information += share * (1 - share)
    return observed - expected, information


@kernel
def _tie(time: Floats, seen: Flags, order: Ints, tolerance: float) -> None:
    """Give each run of nearly equal times the first one's value, as `timefix` does in R's survival package.

    R measures a gap against 1 and against the mean time. The median is used here, and 1 only beside times that are not
    tiny, so that neither one huge time nor a large unit ties all the others.
    """
    ranked = np.empty(time.shape[1], np.int64)
    for trial in range(time.shape[0]):
        count = 0
        for row in order[trial]:
            ranked[count] = row
            count += seen[trial, row]
        median = time[trial, ranked[count // 2]] if count else 0.0
        scale = max(median, 1.0) if median > 1e-3 else median
        last, first = -np.inf, 0.0
        for row in ranked[:count]:
            own = time[trial, row]
            if own - last > tolerance * max(last, scale):
                first = own
            last, time[trial, row] = own, first
        for rank in range(1, time.shape[1]):  # A row that is not seen must not break a run.
            if not seen[trial, order[trial, rank]]:
                time[trial, order[trial, rank]] = time[trial, order[trial, rank - 1]]


@kernel
def _fit(time: Floats, event: Flags, seen: Flags, order: Ints, in_first: Floats, null: float, out: Floats) -> None:
    size = time.shape[1]
    first, second = np.empty(size), np.empty(size)
    for trial in range(time.shape[0]):
        at_risk, at_risk_first, tied, tied_first = 0.0, 0.0, 0, 0.0
        events, observed, excess, variance, fewest, most = 0, 0.0, 0.0, 0.0, 0.0, 0.0
        for rank in range(size - 1, -1, -1):
            row = order[trial, rank]
            present, happened = seen[trial, row], seen[trial, row] & event[trial, row]
            at_risk += present
            at_risk_first += present * in_first[row]
            tied += happened
            tied_first += happened * in_first[row]
            if tied == 0 or (rank > 0 and time[trial, order[trial, rank - 1]] == time[trial, row]):
                continue
            share = at_risk_first / at_risk
            excess += tied_first - tied * share
            variance += tied * share * (1 - share) * (at_risk - tied) / max(at_risk - 1, 1.0)
            for k in range(tied):  # Efron: those who tie leave the risk set by equal parts.
                first[events] = at_risk_first - k / tied * tied_first
                second[events] = at_risk - at_risk_first - k / tied * (tied - tied_first)
                events += 1
            fewest += tied * (at_risk_first == at_risk)
            most += tied * (at_risk_first > 0)
            observed += tied_first
            tied, tied_first = 0, 0.0
        estimate, information, finite = excess / variance, variance, fewest < observed < most
        if finite:
            estimate = min(max(estimate, -2.0), 2.0) if variance > 0 else 0.0
            for iteration in range(100):
                slope, information = _score(first[:events], second[:events], observed, estimate)
                reach = 1.0 / (1.0 + 0.1 * iteration)
                estimate += min(max(slope / information, -reach), reach)
                if abs(slope) < 1e-9 * information:
                    break
        if null != 0.0:
            excess, variance = _score(first[:events], second[:events], observed, null)
        out[0, trial], out[1, trial] = estimate, 1 / np.sqrt(information)
        out[2, trial], out[3, trial] = excess / np.sqrt(variance), not finite


def two_group_fit(time: Floats, event: Flags, seen: Value, in_first: Flags, null: float) -> Floats:
    """For each trial: the log hazard ratio, its SE, the score statistic at `null`, and whether the groups separate.

    Where they do, the likelihood has no maximum, and the estimate is Peto's: (observed - expected) / variance.
    """
    time, event, seen = (np.array(array, order="C") for array in np.broadcast_arrays(time, event, seen))
    out, order = np.empty((4, len(time))), np.argsort(time, axis=1)
    _tie(time, seen, order, TIE)
    _fit(time, event, seen, order, in_first * 1.0, null, out)
    return out

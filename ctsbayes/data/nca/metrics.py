"""Non-compartmental analysis of many concentration profiles at once. Time 0 is the dose."""

import numpy as np

from ctsbayes.numerics.arrays import Flags, Floats, Ints, Value
from ctsbayes.numerics.jit import kernel
from ctsbayes.numerics.times import TIME_TOLERANCE

METRICS = (
    "cmax", "tmax", "auc_last", "auc_inf", "lambda_z", "lambda_z_points", "half_life", "tlag", "mrt", "ctrough",
    "cpredose", "c0", "tlast", "clast", "aumc_last", "adjusted_r2", "extrapolated",
)  # fmt: skip
(
    _CMAX, _TMAX, _AUC_LAST, _AUC_INF, _LAMBDA_Z, _POINTS, _HALF_LIFE, _TLAG, _MRT, _CTROUGH,
    _CPREDOSE, _C0, _TLAST, _CLAST, _AUMC_LAST, _ADJUSTED_R2, _EXTRAPOLATED, _INTERVALS,
) = range(len(METRICS) + 1)  # fmt: skip
_R2_TIE = 1e-4


@kernel
def _curve(time: Floats, conc: Floats, bolus: bool, start: float, t: Floats, c: Floats, out: Floats) -> tuple[int, int]:
    """Fill `t` and `c` with the curve from time 0. Returns its length, and the index of its first real sample."""
    size, first, measurable = 1, 1, False
    t[0], c[0] = 0.0, start
    for row in range(time.size):
        if np.isnan(conc[row]):
            continue
        value = max(conc[row], 0.0)
        out[_CTROUGH] = value
        if time[row] <= 0:
            out[_CPREDOSE], c[0], first = value, value, int(time[row] < 0)
        elif value > 0 or not (measurable or bolus):
            t[size], c[size] = time[row], value
            size, measurable = size + 1, measurable or value > 0
    if bolus and size > 1 and (first == 1 or c[0] < c[1]):
        falls = size > 2 and c[2] < c[1]
        c[0], first = (c[1] * (c[1] / c[2]) ** (t[1] / (t[2] - t[1])) if falls else c[1]), 1
    return size, first


@kernel
def _trapezoid(t1: float, c1: float, t2: float, c2: float, log_down: bool) -> tuple[float, float]:
    """The areas under C and under t * C."""
    width = t2 - t1
    if log_down and 0 < c2 < c1 * (1 - 1e-6):
        rate = np.log(c1 / c2) / width
        return (c1 - c2) / rate, (t1 * c1 - t2 * c2) / rate + (c1 - c2) / rate**2
    return width * (c1 + c2) / 2, width * (t1 * c1 + t2 * c2) / 2


@kernel
def _terminal_slope(t: Floats, c: Floats, out: Floats) -> None:
    """Of the falling log-linear fits to the last three or more points, the longest within 1e-4 of the best."""
    best = -np.inf
    mean_t = mean_y = stt = sty = syy = 0.0
    for count in range(1, t.size + 1):
        time, y = t[-count], np.log(c[-count])
        dt, dy = time - mean_t, y - mean_y
        mean_t, mean_y = mean_t + dt / count, mean_y + dy / count
        stt, sty, syy = stt + dt * (time - mean_t), sty + dt * (y - mean_y), syy + dy * (y - mean_y)
        if count >= 3 and sty < -1e-12 * np.sqrt(stt):
            adjusted = 1 - (1 - sty * sty / (stt * syy)) * (count - 1) / (count - 2)
            best = max(best, adjusted)
            if adjusted > best - _R2_TIE:
                out[_LAMBDA_Z], out[_POINTS], out[_ADJUSTED_R2] = -sty / stt, count, adjusted


@kernel
def _partial_area(t: Floats, c: Floats, start: float, end: float, log_down: bool, lambda_z: float) -> float:
    """Interpolated by the trapezoids' own rule, and extrapolated along the terminal slope."""
    area = 0.0
    for i in range(t.size - 1):
        low, high, width = max(start, t[i]), min(end, t[i + 1]), t[i + 1] - t[i]
        if low < high:
            u, v = (low - t[i]) / width, (high - t[i]) / width
            if log_down and 0 < c[i + 1] < c[i]:
                left, right = c[i] * (c[i + 1] / c[i]) ** u, c[i] * (c[i + 1] / c[i]) ** v
            else:
                left, right = c[i] + (c[i + 1] - c[i]) * u, c[i] + (c[i + 1] - c[i]) * v
            area += _trapezoid(low, left, high, right, log_down)[0]
    if end > t[-1] * (1 + TIME_TOLERANCE) and c[-1] > 0:
        area += c[-1] * (np.exp(-lambda_z * max(start - t[-1], 0.0)) - np.exp(-lambda_z * (end - t[-1]))) / lambda_z
    return area


@kernel
def _profile(
    time: Floats,
    conc: Floats,
    bolus: bool,
    start: float,
    input_end: float,
    log_down: bool,
    intervals: Floats,
    t: Floats,
    c: Floats,
    out: Floats,
) -> None:
    size, first = _curve(time, conc, bolus, start, t, c, out)
    if size == 1:
        return
    peak = first + np.argmax(c[first:size])
    out[_CMAX], out[_C0] = c[peak], c[0]
    if c[peak] == 0:
        out[_AUC_LAST], out[_INTERVALS:] = 0.0, 0.0
        return
    while size > 1 and c[size - 1] == 0:
        size -= 1
    onset: Value = np.argmax(c[:size] > 0)
    out[_TMAX], out[_TLAG], out[_TLAST], out[_CLAST] = t[peak], t[max(onset - 1, 0)], t[size - 1], c[size - 1]
    auc = aumc = 0.0
    for i in range(size - 1):
        area, moment = _trapezoid(t[i], c[i], t[i + 1], c[i + 1], log_down)
        auc, aumc = auc + area, aumc + moment
    tail = peak if bolus and input_end == 0 else peak + 1
    while tail < size and (c[tail] == 0 or t[tail] < input_end * (1 + TIME_TOLERANCE)):
        tail += 1
    _terminal_slope(t[tail:size], c[tail:size], out)
    rate = out[_LAMBDA_Z]
    beyond = c[size - 1] / rate
    out[_AUC_LAST], out[_AUMC_LAST], out[_AUC_INF], out[_HALF_LIFE] = auc, aumc, auc + beyond, np.log(2.0) / rate
    out[_EXTRAPOLATED] = beyond / (auc + beyond)
    out[_MRT] = (aumc + beyond * (t[size - 1] + 1 / rate)) / (auc + beyond)
    for k in range(len(intervals)):
        out[_INTERVALS + k] = _partial_area(t[:size], c[:size], intervals[k, 0], intervals[k, 1], log_down, rate)


@kernel
def _profiles(
    time: Floats,
    conc: Floats,
    edges: Ints,
    bolus: Flags,
    start: Floats,
    input_end: Floats,
    log_down: bool,
    intervals: Floats,
) -> Floats:
    out = np.full((edges.size - 1, _INTERVALS + intervals.shape[1]), np.nan)
    t, c = np.empty((2, np.diff(edges).max() + 1))
    for i in range(edges.size - 1):
        rows = slice(edges[i], edges[i + 1])
        _profile(time[rows], conc[rows], bolus[i], start[i], input_end[i], log_down, intervals[i], t, c, out[i])
    return out


def profile_metrics(
    time: Floats,
    conc: Floats,
    edges: Ints,
    bolus: Flags,
    intervals: Floats,
    log_down: bool = True,
    start: Floats | float = 0.0,
    input_end: Floats | float = 0.0,
) -> Floats:
    """A row for each profile: `METRICS`, then the area over each interval. What cannot be estimated is NaN.

    Profile i is the rows from `edges[i]` up to `edges[i + 1]`, in rising order of time. A concentration of NaN is
    missing, and one of 0 or less is below the limit. `intervals` broadcasts to (profile, interval, 2). A curve with no
    pre-dose sample begins at `start`, and no sample up to `input_end` is part of the terminal phase.
    """
    spans = np.broadcast_to(intervals, (len(edges) - 1, *intervals.shape[-2:]))
    time, conc, spans = (np.array(values, dtype=float, order="C") for values in (time, conc, spans))
    starts, ends = (np.full(len(edges) - 1, values, dtype=float) for values in (start, input_end))
    sudden = np.array(bolus, dtype=bool)
    return np.asarray(_profiles(time, conc, edges.astype(np.int64), sudden, starts, ends, log_down, spans))

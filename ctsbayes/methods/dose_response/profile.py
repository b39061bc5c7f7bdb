"""One trial as a table of points, and the best intercept and gain of a dose-response shape through them.

Every model is intercept + gain * shape(x). The shape of an Emax model is expit(z), with z = (log x - centre) / width,
centre = log ed50 and width = 1 / hill; in these terms the likelihood's ridges are nearly straight.

Adjacent subjects with the same predictor are pooled into one point, so a trial of fixed doses costs a few points. The
loss is half the deviance, which for a normal endpoint is half the residual sum of squares. The predictor is measured
against its greatest value. A `trial` is (points in use, logistic, subjects, squares within points, log of the least
predictor, loss of the flat model).
"""

import numpy as np

from ctsbayes.numerics.arrays import Flags, Floats
from ctsbayes.numerics.jit import fast_exp, fast_log, inlined, kernel, summing_kernel

# The rows of the table of points. The last four are the Jacobian's columns: 1, shape, d shape / dz, and z times it.
X, LOG_X, COUNT, MEAN, WEIGHT, RESIDUAL, Z, BEND, ONE, SHAPE, RISE, RISE_Z = range(12)

Trial = tuple[int, bool, float, float, float, float]
FAR = 200.0  # A curve with |z| beyond this at every point cannot be scaled in double precision.


@kernel
def pool_subjects(x: Floats, y: Floats, seen: Flags, points: Floats) -> tuple[int, float, float, float]:
    """Fills in the points. Returns their number, the subjects, a baseline taken off `y`, and the squares within."""
    size, n, baseline, within, row = 0, 0.0, 0.0, 0.0, 0
    while row < x.size:
        if not seen[row]:
            row += 1
            continue
        level, first, count, total, squares = x[row], y[row], 0.0, 0.0, 0.0
        while row < x.size and (x[row] == level or not seen[row]):
            if seen[row]:
                count += 1.0
                total += y[row] - first
                squares += (y[row] - first) ** 2
            row += 1
        baseline = first if size == 0 else baseline
        points[X, size], points[COUNT, size], points[MEAN, size] = level, count, first - baseline + total / count
        within += squares - total * total / count
        n += count
        size += 1
    return size, n, baseline, within


@inlined
def predictor_span(points: Floats, size: int) -> tuple[float, float, int]:
    """The least and greatest predictor, and how many different values it has, up to 4."""
    low, top, inner_low, inner_top = np.inf, -np.inf, np.inf, -np.inf
    for j in range(size):
        low, top = min(low, points[X, j]), max(top, points[X, j])
    for j in range(size):
        if low < points[X, j] < top:
            inner_low, inner_top = min(inner_low, points[X, j]), max(inner_top, points[X, j])
    return low, top, 1 + (low < top) + (inner_low <= inner_top) + (inner_low < inner_top)


@inlined
def is_separated(points: Floats, size: int) -> bool:
    """Whether a threshold divides responders from the rest, so that no monotone curve has a finite estimate."""
    yes_low, yes_top, no_low, no_top = np.inf, -np.inf, np.inf, -np.inf
    for j in range(size):
        if points[MEAN, j] > 0:
            yes_low, yes_top = min(yes_low, points[X, j]), max(yes_top, points[X, j])
        if points[MEAN, j] < 1:
            no_low, no_top = min(no_low, points[X, j]), max(no_top, points[X, j])
    return no_top <= yes_low or yes_top <= no_low


@summing_kernel
def best_line(points: Floats, trial: Trial, intercept: float, gain: float, tolerance: float) -> tuple[float, ...]:
    """The loss, intercept and gain of the best line in the current shape. Leaves its weights and residuals."""
    size, logistic, _, within, _, _ = trial
    last, step_intercept, step_gain = np.inf, 0.0, 0.0
    for iteration in range(200):
        loss = 0.5 * within
        if logistic:
            for j in range(size):
                eta, count, mean = intercept + gain * points[SHAPE, j], points[COUNT, j], points[MEAN, j]
                odds = fast_exp(-min(abs(eta), FAR))
                likelier = 1 / (1 + odds)
                rarer = odds * likelier
                loss += count * (fast_log(1 + odds) + eta * (1 - mean if eta > 0 else -mean))
                points[WEIGHT, j] = count * likelier * rarer
                points[RESIDUAL, j] = count * (mean - 1 + rarer if eta > 0 else mean - rarer)
        else:
            for j in range(size):
                miss = points[MEAN, j] - intercept - gain * points[SHAPE, j]
                loss += 0.5 * points[COUNT, j] * miss * miss
                points[WEIGHT, j], points[RESIDUAL, j] = points[COUNT, j], points[COUNT, j] * miss
            if iteration:
                return loss, intercept, gain
        if not loss <= last + 1e-12 * last:
            step_intercept, step_gain = step_intercept / 2, step_gain / 2
            intercept, gain = intercept - step_intercept, gain - step_gain
            continue
        v, vf, vff, r, rf = 0.0, 0.0, 0.0, 0.0, 0.0
        for j in range(size):
            f = points[SHAPE, j]
            v, vf, vff = v + points[WEIGHT, j], vf + points[WEIGHT, j] * f, vff + points[WEIGHT, j] * f * f
            r, rf = r + points[RESIDUAL, j], rf + points[RESIDUAL, j] * f
        step_gain = (rf - r * vf / v) / (vff * (1 + 1e-14) - vf * vf / v + 1e-300)
        step_intercept = (r - step_gain * vf) / v
        if logistic:
            expected = 0.5 * (r * step_intercept + rf * step_gain)
            if expected < tolerance:
                return loss - expected, intercept + step_intercept, gain + step_gain
            damping = min(1.0, (5 + abs(gain)) / (abs(step_intercept) + abs(step_gain)))
            step_intercept, step_gain = damping * step_intercept, damping * step_gain
        last, intercept, gain = loss, intercept + step_intercept, gain + step_gain
    return np.inf, 0.0, 0.0


@inlined
def expit_and_rest(z: float) -> tuple[float, float]:
    """expit(z) and 1 - expit(z), each to full relative precision."""
    odds = fast_exp(min(-z, 300.0) if z < 300.0 else -300.0)
    share = 1 / (1 + odds)
    return (share if z > -300.0 else 0.0), odds * share


@kernel
def fill_shape(points: Floats, trial: Trial, centre: float, width: float) -> tuple[float, float]:
    """Fills in an Emax shape, scaled to run from 0 to 1 over the data. Returns expit(z) at its foot, and its range."""
    size, _, _, _, log_low, _ = trial
    hill = 1 / width
    foot, foot_rest = expit_and_rest((log_low - centre) * hill)
    head, head_rest = expit_and_rest(-centre * hill)
    saturated = foot > 0.5  # Differences of expit(z) would then cancel, and those of its complement do not.
    reach = foot_rest - head_rest if saturated else head - foot
    scale = 1 / reach
    for j in range(size):
        z = (points[LOG_X, j] - centre) * hill
        share, rest = expit_and_rest(z)
        points[SHAPE, j] = (foot_rest - rest if saturated else share - foot) * scale
        points[RISE, j], points[BEND, j], points[Z, j] = share * rest * scale, rest - share, z
    return foot, reach

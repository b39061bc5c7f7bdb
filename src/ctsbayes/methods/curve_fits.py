"""Compiled maximum-likelihood fits of dose-response curves, for normal and binary endpoints.

Every model is intercept + gain * shape(x). The intercept and gain are profiled out. The shape of an Emax model is
expit(z), with z = (log x - centre) / width, centre = log ed50 and width = 1 / hill; in these terms the likelihood's
ridges are nearly straight. A grid finds the basins, and Newton's method within the bounds descends the best of them.

Adjacent subjects with the same predictor are pooled into one point, so a trial of fixed doses costs a few points. The
loss is half the deviance, which for a normal endpoint is half the residual sum of squares. The predictor is measured
against its greatest value. A `trial` is (points in use, logistic, subjects, squares within points, log of the least
predictor, loss of the flat model), and a `box` is the least and greatest centre, then the least and greatest width.
"""

from collections.abc import Collection
from typing import Any

import numpy as np

from ctsbayes.arrays import Floats
from ctsbayes.compiled import fast_exp, fast_log, inlined, kernel, summing_kernel
from ctsbayes.data.trials import Rows
from ctsbayes.methods.curve_shapes import LINEAR, RELATIVE_ED50, SIGMOID_EMAX, Range

# What is found for each model. Variances are for a dispersion of 1, and the target's is that of its logarithm.
FIELDS = ("deviance", "e0", "gain", "ed50", "hill", "on_bound", "effect", "variance", "target", "target_variance")
_DEVIANCE, _E0, _GAIN, _ED50, _HILL, _ON_BOUND, _EFFECT, _VARIANCE, _TARGET, _TARGET_VARIANCE = range(10)
# The rows of the table of points. The last four are the Jacobian's columns: 1, shape, d shape / dz, and z times it.
_X, _LOG_X, _COUNT, _MEAN, _WEIGHT, _RESIDUAL, _Z, _BEND, _ONE, _SHAPE, _RISE, _RISE_Z = range(12)

_MOST_CENTRES, _MOST_WIDTHS = 400, 24
_STARTS = 5  # The most basins that are descended.
_CONTENDER = 1.0  # A basin is skipped if its grid point is this much log-likelihood behind the best fit.
_TOLERANCE = 1e-10  # In log-likelihood.
_FAR = 200.0  # A curve with |z| beyond this at every point cannot be scaled in double precision.


@kernel
def _pool(x: Any, y: Any, seen: Any, points: Any) -> Any:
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
        points[_X, size], points[_COUNT, size], points[_MEAN, size] = level, count, first - baseline + total / count
        within += squares - total * total / count
        n += count
        size += 1
    return size, n, baseline, within


@inlined
def _span(points: Any, size: int) -> Any:
    """The least and greatest predictor, and how many different values it has, up to 4."""
    low, top, inner_low, inner_top = np.inf, -np.inf, np.inf, -np.inf
    for j in range(size):
        low, top = min(low, points[_X, j]), max(top, points[_X, j])
    for j in range(size):
        if low < points[_X, j] < top:
            inner_low, inner_top = min(inner_low, points[_X, j]), max(inner_top, points[_X, j])
    return low, top, 1 + (low < top) + (inner_low <= inner_top) + (inner_low < inner_top)


@inlined
def _separated(points: Any, size: int) -> Any:
    """Whether a threshold divides responders from the rest, so that no monotone curve has a finite estimate."""
    yes_low, yes_top, no_low, no_top = np.inf, -np.inf, np.inf, -np.inf
    for j in range(size):
        if points[_MEAN, j] > 0:
            yes_low, yes_top = min(yes_low, points[_X, j]), max(yes_top, points[_X, j])
        if points[_MEAN, j] < 1:
            no_low, no_top = min(no_low, points[_X, j]), max(no_top, points[_X, j])
    return no_top <= yes_low or yes_top <= no_low


@summing_kernel
def _line(points: Any, trial: Any, intercept: float, gain: float, tolerance: float) -> Any:
    """The loss, intercept and gain of the best line in the current shape. Leaves its weights and residuals."""
    size, logistic, _, within, _, _ = trial
    last, step_intercept, step_gain = np.inf, 0.0, 0.0
    for iteration in range(200):
        loss = 0.5 * within
        if logistic:
            for j in range(size):
                eta, count, mean = intercept + gain * points[_SHAPE, j], points[_COUNT, j], points[_MEAN, j]
                odds = fast_exp(-min(abs(eta), _FAR))
                likelier = 1 / (1 + odds)
                rarer = odds * likelier
                loss += count * (fast_log(1 + odds) + eta * (1 - mean if eta > 0 else -mean))
                points[_WEIGHT, j] = count * likelier * rarer
                points[_RESIDUAL, j] = count * (mean - 1 + rarer if eta > 0 else mean - rarer)
        else:
            for j in range(size):
                miss = points[_MEAN, j] - intercept - gain * points[_SHAPE, j]
                loss += 0.5 * points[_COUNT, j] * miss * miss
                points[_WEIGHT, j], points[_RESIDUAL, j] = points[_COUNT, j], points[_COUNT, j] * miss
            if iteration:
                return loss, intercept, gain
        if not loss <= last + 1e-12 * last:
            step_intercept, step_gain = step_intercept / 2, step_gain / 2
            intercept, gain = intercept - step_intercept, gain - step_gain
            continue
        v, vf, vff, r, rf = 0.0, 0.0, 0.0, 0.0, 0.0
        for j in range(size):
            f = points[_SHAPE, j]
            v, vf, vff = v + points[_WEIGHT, j], vf + points[_WEIGHT, j] * f, vff + points[_WEIGHT, j] * f * f
            r, rf = r + points[_RESIDUAL, j], rf + points[_RESIDUAL, j] * f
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
def _logistic(z: float) -> Any:
    """expit(z) and 1 - expit(z), each to full relative precision."""
    odds = fast_exp(min(-z, 300.0) if z < 300.0 else -300.0)
    share = 1 / (1 + odds)
    return (share if z > -300.0 else 0.0), odds * share


@kernel
def _shape(points: Any, trial: Any, centre: float, width: float) -> Any:
    """Fills in an Emax shape, scaled to run from 0 to 1 over the data. Returns expit(z) at its foot, and its range."""
    size, _, _, _, log_low, _ = trial
    hill = 1 / width
    foot, foot_rest = _logistic((log_low - centre) * hill)
    head, head_rest = _logistic(-centre * hill)
    saturated = foot > 0.5  # Differences of expit(z) would then cancel, and those of its complement do not.
    reach = foot_rest - head_rest if saturated else head - foot
    scale = 1 / reach
    for j in range(size):
        z = (points[_LOG_X, j] - centre) * hill
        share, rest = _logistic(z)
        points[_SHAPE, j] = (foot_rest - rest if saturated else share - foot) * scale
        points[_RISE, j], points[_BEND, j], points[_Z, j] = share * rest * scale, rest - share, z
    return foot, reach


@inlined
def _too_far(trial: Any, centre: float, width: float) -> Any:
    return max(centre, trial[4] - centre) > _FAR * width


@summing_kernel
def _slopes(points: Any, size: int, gain: float) -> Any:
    """The gradient and Hessian of the profiled loss, with both centre and width measured in units of the width."""
    v, mean_f, mean_c, mean_w = 0.0, 0.0, 0.0, 0.0
    for j in range(size):
        weight = points[_WEIGHT, j]
        v, mean_f = v + weight, mean_f + weight * points[_SHAPE, j]
        mean_c, mean_w = mean_c + weight * points[_RISE, j], mean_w + weight * points[_RISE, j] * points[_Z, j]
    mean_f, mean_c, mean_w = mean_f / v, mean_c / v, mean_w / v
    ff, fc, fw, cc, cw, ww, rc, rw, rcc, rcw, rww = 1e-300, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    for j in range(size):
        weight, z, rise = points[_WEIGHT, j], points[_Z, j], points[_RISE, j]
        f, c, w = points[_SHAPE, j] - mean_f, rise - mean_c, rise * z - mean_w
        ff, fc, fw = ff + weight * f * f, fc + weight * f * c, fw + weight * f * w
        cc, cw, ww = cc + weight * c * c, cw + weight * c * w, ww + weight * w * w
        pull, bend = points[_RESIDUAL, j] * rise, points[_BEND, j]
        rc, rw = rc + pull, rw + pull * z
        rcc, rcw, rww = rcc + pull * bend, rcw + pull * (bend * z + 1), rww + pull * z * (bend * z + 2)
    fc, fw = rc - gain * fc, rw - gain * fw
    return (
        gain * rc,
        gain * rw,
        gain * (gain * cc - rcc) - fc * fc / ff,
        gain * (gain * cw - rcw) - fc * fw / ff,
        gain * (gain * ww - rww) - fw * fw / ff,
    )


@inlined
def _blocked(value: float, move: float, low: float, high: float) -> Any:
    return low == high or (value <= low and move < 0) or (value >= high and move > 0)


@inlined
def _newton_step(slopes: Any, centre: float, width: float, box: Any) -> Any:
    """A step downhill that no bound blocks. Negative curvature is taken as positive."""
    gc, gw, cc, cw, ww = slopes
    hold_centre, hold_width = _blocked(centre, -gc, box[0], box[1]), _blocked(width, -gw, box[2], box[3])
    if not (hold_centre or hold_width):
        determinant = cc * ww - cw * cw
        if determinant <= 0 or cc < 0:  # The root of the matrix's square has its eigenvalues without their signs.
            determinant = abs(determinant) + 1e-12 * (cc * cc + ww * ww) + 1e-280
            a, b, d = cc * cc + cw * cw, cw * (cc + ww), ww * ww + cw * cw
            norm = np.sqrt(a + d + 2 * determinant)
            cc, cw, ww = (a + determinant) / norm, b / norm, (d + determinant) / norm
        dc, dw = (cw * gw - ww * gc) / determinant, (cw * gc - cc * gw) / determinant
        hold_centre, hold_width = _blocked(centre, dc, box[0], box[1]), _blocked(width, dw, box[2], box[3])
        if not (hold_centre or hold_width):
            return dc, dw
    return (0.0 if hold_centre else -gc / (abs(cc) + 1e-100)), (0.0 if hold_width else -gw / (abs(ww) + 1e-100))


@inlined
def _moved(value: float, move: float, low: float, high: float) -> Any:
    value += move
    return low if value < low + 1e-12 else high if value > high - 1e-12 else value


@inlined
def _dispersion(trial: Any, loss: float) -> Any:
    return 1.0 if trial[1] else (2 * loss + 1e-10 * trial[5]) / trial[2]


@kernel
def _descend(points: Any, trial: Any, box: Any, centre: float, width: float) -> Any:
    """The loss, centre, width, intercept and gain at the bottom of a basin, and whether it was reached."""
    best, intercept, gain = np.inf, 0.0, 0.0
    dc, dw, length, expected = 0.0, 0.0, 0.0, 0.0
    for _ in range(500):
        c, w = _moved(centre, length * dc, box[0], box[1]), _moved(width, length * dw, box[2], box[3])
        loss, new_intercept, new_gain = np.inf, 0.0, 0.0
        if not _too_far(trial, c, w):
            _shape(points, trial, c, w)
            loss, new_intercept, new_gain = _line(points, trial, intercept, gain, 1e-13)
        if loss < best + 1e-14 * best:
            best, centre, width, intercept, gain = loss, c, w, new_intercept, new_gain
            slopes = _slopes(points, trial[0], gain)
            dc, dw = _newton_step(slopes, centre, width, box)
            expected = -(slopes[0] * dc + slopes[1] * dw)
            length = min(1.0, 3 / abs(dc), 0.6 / abs(dw))
            dc, dw = dc * width, dw * width
            done = not length * expected > _TOLERANCE * _dispersion(trial, best)
            if dc != 0:
                length = min(length, ((box[1] if dc > 0 else box[0]) - centre) / dc)
            if dw != 0:
                length = min(length, ((box[3] if dw > 0 else box[2]) - width) / dw)
        else:
            length /= 3
            done = not length * expected > _TOLERANCE * _dispersion(trial, best)
        if done:
            return best, centre, width, intercept, gain, True
    return best, centre, width, intercept, gain, False


@kernel
def _least_squares_row(points: Any, trial: Any, centres: Any, count: int, width: float, sums: Any) -> None:
    """The loss at every centre, into sums[0]. The shape is (u - u_low) / (u + k), with u = x^hill and k = ed50^hill."""
    size, _, n, _, log_low, null = trial
    hill, total = 1 / width, 0.0
    foot = fast_exp(max(log_low * hill, -600.0))
    for j in range(size):
        points[_Z, j] = fast_exp(max(points[_LOG_X, j] * hill, -600.0))
    first, second, cross, knee = sums[0], sums[1], sums[2], sums[3]
    for i in range(count):
        first[i], second[i], cross[i], knee[i] = 0.0, 0.0, 0.0, fast_exp(max(centres[i] * hill, -500.0))
    for j in range(size):
        u, weight, response = points[_Z, j], points[_COUNT, j], points[_COUNT, j] * points[_MEAN, j]
        total += response
        if u > foot:
            for i in range(count):
                f = (u - foot) / (u + knee[i])
                first[i] += weight * f
                second[i] += weight * f * f
                cross[i] += response * f
    for i in range(count):
        mean = first[i] / n
        first[i] = null - 0.5 * (cross[i] - total * mean) ** 2 / (second[i] - first[i] * mean)


@kernel
def _grid(points: Any, trial: Any, box: Any, grid: Any, sums: Any) -> Any:
    """Fills in the loss on a grid with a border of inf. Returns its size and its steps in centre and log width."""
    columns = int(min(np.ceil((box[1] - box[0]) * max(0.7 / box[2], 2.5)), _MOST_CENTRES - 1)) + 1
    rows = int(min(np.ceil(np.log(box[3] / box[2]) / 0.45), _MOST_WIDTHS - 1)) + 1
    across, down = (box[1] - box[0]) / max(columns - 1, 1), np.log(box[3] / box[2]) / max(rows - 1, 1)
    centres = sums[4]
    for i in range(columns):
        centres[i] = box[0] + i * across
        grid[0, i + 1], grid[rows + 1, i + 1] = np.inf, np.inf
    for k in range(rows):
        width = box[2] * np.exp(k * down)
        if trial[1]:
            intercept, gain = 0.0, 0.0
            for i in range(columns):
                if not _too_far(trial, centres[i], width):
                    _shape(points, trial, centres[i], width)
                    if abs(gain) > 20:  # Too extreme a start for the next shape.
                        intercept, gain = 0.0, 0.0
                    sums[0, i], intercept, gain = _line(points, trial, intercept, gain, 1e-3)
        else:
            _least_squares_row(points, trial, centres, columns, width, sums)
        grid[k + 1, 0], grid[k + 1, columns + 1] = np.inf, np.inf
        for i in range(columns):
            grid[k + 1, i + 1] = np.inf if _too_far(trial, centres[i], width) else sums[0, i]
    return rows, columns, across, down


@kernel
def _find_starts(grid: Any, layout: Any, box: Any, starts: Any) -> None:
    """The loss, centre and width of the grid's lowest local minima, best first.

    Basins are narrowest on the steepest row, where they can fall between grid points, so all of its minima count.
    """
    rows, columns, across, down = layout
    for place in range(_STARTS):
        starts[place, 0] = np.inf
    for k in range(1, rows + 1):
        for i in range(1, columns + 1):
            loss = grid[k, i]
            lowest = (loss < grid[k, i - 1]) & (loss <= grid[k, i + 1]) & (loss < starts[_STARTS - 1, 0])
            if lowest and ((loss < grid[k - 1, i] and loss <= grid[k + 1, i]) or k == 1):
                place = _STARTS - 1
                while place and loss < starts[place - 1, 0]:
                    for field in range(3):
                        starts[place, field] = starts[place - 1, field]
                    place -= 1
                starts[place, 0], starts[place, 1] = loss, box[0] + (i - 1) * across
                starts[place, 2] = box[2] * np.exp((k - 1) * down)


@inlined
def _promising(trial: Any, start: float, best: float) -> Any:
    """Whether a grid point could descend below the best loss. No curve beats one that meets every point."""
    dispersion = _dispersion(trial, best)
    improvable = best == np.inf or best - trial[3] / 2 > _TOLERANCE * dispersion
    return improvable and start < best + _CONTENDER * dispersion + 0.02 * abs(trial[5] - best)


@summing_kernel
def _variances(points: Any, size: int, parameters: int, contrasts: Any) -> Any:
    """c' (J' W J)^-1 c for two contrasts c, by Gram-Schmidt, which copes with a nearly singular Jacobian J."""
    for j in range(size):
        points[_ONE, j], points[_RISE_Z, j] = 1.0, points[_RISE, j] * points[_Z, j]
    first, second = 0.0, 0.0
    for a in range(parameters):
        norm = 1e-300
        for j in range(size):
            norm += points[_WEIGHT, j] * points[_ONE + a, j] ** 2
        first, second = first + contrasts[0, a] ** 2 / norm, second + contrasts[1, a] ** 2 / norm
        for b in range(a + 1, parameters):
            overlap = 0.0
            for j in range(size):
                overlap += points[_WEIGHT, j] * points[_ONE + a, j] * points[_ONE + b, j]
            overlap /= norm
            for j in range(size):
                points[_ONE + b, j] -= overlap * points[_ONE + a, j]
            contrasts[0, b] -= overlap * contrasts[0, a]
            contrasts[1, b] -= overlap * contrasts[1, a]
    return first, second


@inlined
def _contrast(contrast: Any, z: float, reach: float) -> Any:
    """The gradient of the effect over placebo at z, in terms of the Jacobian's columns. Returns its slope in z."""
    share, rest = _logistic(z)
    rise = share * rest / reach
    contrast[0], contrast[1], contrast[2], contrast[3] = 0.0, share / reach, rise, rise * z
    return rise


@kernel
def _describe(
    points: Any, trial: Any, box: Any, best: Any, model: int, target: float, contrasts: Any, out: Any
) -> None:
    """The fields of an Emax fit, with ed50 and the target dose as fractions of the greatest predictor."""
    loss, centre, width, intercept, gain, converged = best
    if not (converged and loss < np.inf):
        out[_DEVIANCE] = -np.inf
        return
    foot, reach = _shape(points, trial, centre, width)
    loss, intercept, gain = _line(points, trial, intercept, gain, 1e-13)
    emax = gain / reach
    reached = 0 < target / emax < 1
    z = np.log(target / (emax - target)) if reached else 0.0
    _contrast(contrasts[0], -centre / width, reach)
    steepness = _contrast(contrasts[1], z, reach) * gain / width
    out[_DEVIANCE], out[_E0], out[_GAIN], out[_EFFECT] = 2 * loss, intercept - emax * foot, emax, gain * contrasts[0, 1]
    out[_ED50], out[_HILL] = np.exp(centre), 1 / width
    out[_ON_BOUND] = (
        centre <= box[0] or centre >= box[1] or (model == SIGMOID_EMAX and (width <= box[2] or width >= box[3]))
    )
    out[_VARIANCE], variance = _variances(points, trial[0], model + 1, contrasts)
    out[_TARGET] = np.exp(centre + z * width) if reached else np.inf
    out[_TARGET_VARIANCE] = variance / steepness**2 if reached else np.nan


@kernel
def _fit_linear(points: Any, trial: Any, low: float, top: float, target: float, contrasts: Any, out: Any) -> None:
    for j in range(trial[0]):
        points[_SHAPE, j] = (points[_X, j] - low) / (top - low)
    loss, intercept, gain = _line(points, trial, 0.0, 0.0, 1e-13)
    slope = gain / (top - low)
    contrasts[0, 0], contrasts[0, 1] = 0.0, 1 / (top - low)
    variance, _ = _variances(points, trial[0], np.int64(2), contrasts)
    out[_DEVIANCE] = 2 * loss if loss < np.inf else -np.inf
    out[_E0], out[_GAIN], out[_ON_BOUND] = intercept - slope * low, slope, 0.0
    out[_EFFECT], out[_VARIANCE] = slope * top, variance * top * top
    out[_TARGET] = target / slope if target * slope > 0 else np.inf
    out[_TARGET_VARIANCE] = variance / slope**2 if target * slope > 0 else np.nan


@inlined
def _fit_flat(points: Any, size: int, n: float, within: float, logistic: bool, out: Any) -> None:
    mean = 0.0
    for j in range(size):
        mean += points[_COUNT, j] * points[_MEAN, j] / n
    deviance = within
    for j in range(size):
        deviance += points[_COUNT, j] * (points[_MEAN, j] - mean) ** 2
    if logistic:
        deviance, mean = -2 * n * (mean * np.log(mean) + (1 - mean) * np.log(1 - mean)), np.log(mean / (1 - mean))
    out[_DEVIANCE], out[_E0], out[_ON_BOUND], out[_EFFECT], out[_VARIANCE] = deviance, mean, 0.0, 0.0, 0.0


@kernel
def _fit_trials(data: Any, logistic: bool, wanted: Any, bounds: Any, target: float, space: Any, results: Any) -> None:
    (x, y, seen, points), (grid, sums, starts, contrasts), (fits, sizes, tops) = data, space, results
    ed50_low, ed50_high, hill_low, hill_high, relative = bounds
    for t in range(len(fits)):
        size, n, baseline, within = _pool(x[t % len(x)], y[t % len(y)], seen[t % len(seen)], points)
        low, top, levels = _span(points, size)
        sizes[t], tops[t] = n, top if size else np.nan
        if logistic:
            for j in range(size):
                points[_MEAN, j] += baseline
            baseline, within = 0.0, 0.0
        if levels < 2 or (logistic and _separated(points, size)):
            continue
        _fit_flat(points, size, n, within, logistic, fits[t, 0])
        if not fits[t, 0, _DEVIANCE] > 0:
            continue
        for j in range(size):  # A predictor of 0 goes where every curve is at its foot.
            points[_LOG_X, j] = fast_log(points[_X, j] / top) if points[_X, j] > 1e-300 * top else -1e9
        log_low = fast_log(low / top) if low > 1e-300 * top else -1e9
        trial = (size, logistic, n, within, log_low, fits[t, 0, _DEVIANCE] / 2)
        for model in range(1, min(levels, int(n) - (not logistic))):
            out = fits[t, model]
            if wanted[model] and model == LINEAR:
                _fit_linear(points, trial, low, top, target, contrasts, out)
            elif wanted[model]:
                unit = 1.0 if relative else top
                narrow, wide = (1 / hill_high, 1 / hill_low) if model == SIGMOID_EMAX else (1.0, 1.0)
                box = (np.log(ed50_low / unit), np.log(ed50_high / unit), narrow, wide)
                _find_starts(grid, _grid(points, trial, box, grid, sums), box, starts)
                best = (np.inf, 0.0, 1.0, 0.0, 0.0, np.bool_(False))  # A bare False would compile its users twice.
                for place in range(_STARTS):
                    if _promising(trial, starts[place, 0], best[0]):
                        found = _descend(points, trial, box, starts[place, 1], starts[place, 2])
                        best = found if found[0] < best[0] else best
                _describe(points, trial, box, best, model, target, contrasts, out)
                out[_ED50] *= top
                out[_TARGET] *= top
        for model in range(4):
            fits[t, model, _E0] += baseline


def fit_curves(
    rows: Rows, logistic: bool, models: Collection[int], ed50: Range | None, hill: Range, target: float
) -> tuple[dict[str, Floats], Floats, Floats]:
    """`FIELDS` shaped (trial, model), and each trial's size and greatest predictor. `rows` holds y and then x.

    The flat model is always fitted. The deviance is NaN where the data cannot identify a model, and -inf where its fit
    did not converge. With no range for `ed50`, it is `RELATIVE_ED50` times the trial's greatest predictor.
    """
    y, x = (np.require(values, float, ["C", "W"]) for values in rows.values)
    seen = np.ones((1, y.shape[1]), bool) if rows.seen is None else np.require(rows.seen, bool, ["C", "W"])
    space = (
        np.zeros((_MOST_WIDTHS + 2, _MOST_CENTRES + 2)),
        np.zeros((5, _MOST_CENTRES)),
        np.zeros((_STARTS, 3)),
        np.zeros((2, 4)),
    )
    fits, sizes, tops = np.full((rows.count, 4, len(FIELDS)), np.nan), np.empty(rows.count), np.empty(rows.count)
    wanted, bounds = np.array([model in models for model in range(4)]), (*(ed50 or RELATIVE_ED50), *hill, ed50 is None)
    data = (x, y, seen, np.zeros((_RISE_Z + 1, y.shape[1])))
    _fit_trials(data, logistic, wanted, bounds, target, space, (fits, sizes, tops))
    return dict(zip(FIELDS, np.moveaxis(fits, 2, 0), strict=True)), sizes, tops

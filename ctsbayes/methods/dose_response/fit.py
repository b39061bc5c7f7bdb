"""Compiled maximum-likelihood fits of dose-response curves, for normal and binary endpoints.

The terms are those of `profile` and `emax_search`.
"""

from collections.abc import Collection

import numpy as np

from ctsbayes.data.trials import Rows
from ctsbayes.methods.dose_response.emax_search import Box, Curve, best_curve, search_space
from ctsbayes.methods.dose_response.profile import (
    COUNT,
    LOG_X,
    MEAN,
    ONE,
    RISE,
    RISE_Z,
    SHAPE,
    WEIGHT,
    Trial,
    X,
    Z,
    best_line,
    expit_and_rest,
    fill_shape,
    is_separated,
    pool_subjects,
    predictor_span,
)
from ctsbayes.methods.dose_response.shapes import LINEAR, RELATIVE_ED50, SIGMOID_EMAX, Range
from ctsbayes.numerics.arrays import Flags, Floats, Value
from ctsbayes.numerics.jit import fast_log, inlined, kernel, summing_kernel

# What is found for each model. Variances are for a dispersion of 1, and the target's is that of its logarithm.
FIELDS = ("deviance", "e0", "gain", "ed50", "hill", "on_bound", "effect", "variance", "target", "target_variance")
_DEVIANCE, _E0, _GAIN, _ED50, _HILL, _ON_BOUND, _EFFECT, _VARIANCE, _TARGET, _TARGET_VARIANCE = range(10)


@summing_kernel
def _variances(points: Floats, size: int, parameters: int, contrasts: Floats) -> tuple[float, float]:
    """c' (J' W J)^-1 c for two contrasts c, by Gram-Schmidt, which copes with a nearly singular Jacobian J."""
    for j in range(size):
        points[ONE, j], points[RISE_Z, j] = 1.0, points[RISE, j] * points[Z, j]
    first, second = 0.0, 0.0
    for a in range(parameters):
        norm = 1e-300
        for j in range(size):
            norm += points[WEIGHT, j] * points[ONE + a, j] ** 2
        first, second = first + contrasts[0, a] ** 2 / norm, second + contrasts[1, a] ** 2 / norm
        for b in range(a + 1, parameters):
            overlap = 0.0
            for j in range(size):
                overlap += points[WEIGHT, j] * points[ONE + a, j] * points[ONE + b, j]
            overlap /= norm
            for j in range(size):
                points[ONE + b, j] -= overlap * points[ONE + a, j]
            contrasts[0, b] -= overlap * contrasts[0, a]
            contrasts[1, b] -= overlap * contrasts[1, a]
    return first, second


@inlined
def _contrast(contrast: Floats, z: float, reach: float) -> float:
    """The gradient of the effect over placebo at z, in terms of the Jacobian's columns. Returns its slope in z."""
    share, rest = expit_and_rest(z)
    rise: float = share * rest / reach
    contrast[0], contrast[1], contrast[2], contrast[3] = 0.0, share / reach, rise, rise * z
    return rise


@kernel
def _describe(
    points: Floats, trial: Trial, box: Box, best: Curve, model: int, target: float, contrasts: Floats, out: Floats
) -> None:
    """The fields of an Emax fit, with ed50 and the target dose as fractions of the greatest predictor."""
    loss, centre, width, intercept, gain, converged = best
    if not (converged and loss < np.inf):
        out[_DEVIANCE] = -np.inf
        return
    foot, reach = fill_shape(points, trial, centre, width)
    loss, intercept, gain = best_line(points, trial, intercept, gain, 1e-13)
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
def _fit_linear(
    points: Floats, trial: Trial, low: float, top: float, target: float, contrasts: Floats, out: Floats
) -> None:
    for j in range(trial[0]):
        points[SHAPE, j] = (points[X, j] - low) / (top - low)
    loss, intercept, gain = best_line(points, trial, 0.0, 0.0, 1e-13)
    slope = gain / (top - low)
    contrasts[0, 0], contrasts[0, 1] = 0.0, 1 / (top - low)
    variance, _ = _variances(points, trial[0], np.int64(2), contrasts)
    out[_DEVIANCE] = 2 * loss if loss < np.inf else -np.inf
    out[_E0], out[_GAIN], out[_ON_BOUND] = intercept - slope * low, slope, 0.0
    out[_EFFECT], out[_VARIANCE] = slope * top, variance * top * top
    out[_TARGET] = target / slope if target * slope > 0 else np.inf
    out[_TARGET_VARIANCE] = variance / slope**2 if target * slope > 0 else np.nan


@inlined
def _fit_flat(points: Floats, size: int, n: float, within: float, logistic: bool, out: Floats) -> None:
    mean = 0.0
    for j in range(size):
        mean += points[COUNT, j] * points[MEAN, j] / n
    deviance = within
    for j in range(size):
        deviance += points[COUNT, j] * (points[MEAN, j] - mean) ** 2
    if logistic:
        deviance, mean = -2 * n * (mean * np.log(mean) + (1 - mean) * np.log(1 - mean)), np.log(mean / (1 - mean))
    out[_DEVIANCE], out[_E0], out[_ON_BOUND], out[_EFFECT], out[_VARIANCE] = deviance, mean, 0.0, 0.0, 0.0


@kernel
def _fit_trials(
    data: Value, logistic: bool, wanted: Flags, bounds: Value, target: float, space: Value, results: Value
) -> None:
    (x, y, seen, points), (searching, contrasts), (fits, sizes, tops) = data, space, results
    ed50_low, ed50_high, hill_low, hill_high, relative = bounds
    for t in range(len(fits)):
        size, n, baseline, within = pool_subjects(x[t % len(x)], y[t % len(y)], seen[t % len(seen)], points)
        low, top, levels = predictor_span(points, size)
        sizes[t], tops[t] = n, top if size else np.nan
        if logistic:
            for j in range(size):
                points[MEAN, j] += baseline
            baseline, within = 0.0, 0.0
        if levels < 2 or (logistic and is_separated(points, size)):
            continue
        _fit_flat(points, size, n, within, logistic, fits[t, 0])
        if not fits[t, 0, _DEVIANCE] > 0:
            continue
        for j in range(size):  # A predictor of 0 goes where every curve is at its foot.
            points[LOG_X, j] = fast_log(points[X, j] / top) if points[X, j] > 1e-300 * top else -1e9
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
                best = best_curve(points, trial, box, searching)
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
    seen = np.require(rows.present, bool, ["C", "W"])
    space = (search_space(), np.zeros((2, 4)))
    fits, sizes, tops = np.full((rows.count, 4, len(FIELDS)), np.nan), np.empty(rows.count), np.empty(rows.count)
    wanted, bounds = np.array([model in models for model in range(4)]), (*(ed50 or RELATIVE_ED50), *hill, ed50 is None)
    data = (x, y, seen, np.zeros((RISE_Z + 1, y.shape[1])))
    _fit_trials(data, logistic, wanted, bounds, target, space, (fits, sizes, tops))
    return dict(zip(FIELDS, np.moveaxis(fits, 2, 0), strict=True)), sizes, tops

"""The search for an Emax curve's centre and width: a grid finds the basins, and Newton's method descends the best.

The terms are those of `profile`.
"""

import numpy as np

from ctsbayes.methods.dose_response.profile import (
    BEND,
    COUNT,
    FAR,
    LOG_X,
    MEAN,
    RESIDUAL,
    RISE,
    SHAPE,
    WEIGHT,
    Trial,
    Z,
    best_line,
    fill_shape,
)
from ctsbayes.numerics.arrays import Floats
from ctsbayes.numerics.jit import fast_exp, inlined, kernel, summing_kernel

Box = tuple[float, float, float, float]  # The least and greatest centre, then the least and greatest width.
Curve = tuple[float, float, float, float, float, bool | np.bool_]
_MOST_CENTRES, _MOST_WIDTHS = 400, 24
_STARTS = 5  # The most basins that are descended.
_CONTENDER = 1.0  # A basin is skipped if its grid point is this much log-likelihood behind the best fit.
_TOLERANCE = 1e-10  # In log-likelihood.


@inlined
def _too_far(trial: Trial, centre: float, width: float) -> bool:
    return max(centre, trial[4] - centre) > FAR * width


@summing_kernel
def _slopes(points: Floats, size: int, gain: float) -> tuple[float, ...]:
    """The gradient and Hessian of the profiled loss, with both centre and width measured in units of the width."""
    v, mean_f, mean_c, mean_w = 0.0, 0.0, 0.0, 0.0
    for j in range(size):
        weight = points[WEIGHT, j]
        v, mean_f = v + weight, mean_f + weight * points[SHAPE, j]
        mean_c, mean_w = mean_c + weight * points[RISE, j], mean_w + weight * points[RISE, j] * points[Z, j]
    mean_f, mean_c, mean_w = mean_f / v, mean_c / v, mean_w / v
    ff, fc, fw, cc, cw, ww, rc, rw, rcc, rcw, rww = 1e-300, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    for j in range(size):
        weight, z, rise = points[WEIGHT, j], points[Z, j], points[RISE, j]
        f, c, w = points[SHAPE, j] - mean_f, rise - mean_c, rise * z - mean_w
        ff, fc, fw = ff + weight * f * f, fc + weight * f * c, fw + weight * f * w
        cc, cw, ww = cc + weight * c * c, cw + weight * c * w, ww + weight * w * w
        pull, bend = points[RESIDUAL, j] * rise, points[BEND, j]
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
def _blocked(value: float, move: float, low: float, high: float) -> bool:
    return low == high or (value <= low and move < 0) or (value >= high and move > 0)


@inlined
def _newton_step(slopes: tuple[float, ...], centre: float, width: float, box: Box) -> tuple[float, float]:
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
def _moved(value: float, move: float, low: float, high: float) -> float:
    value += move
    return low if value < low + 1e-12 else high if value > high - 1e-12 else value


@inlined
def _dispersion(trial: Trial, loss: float) -> float:
    return 1.0 if trial[1] else (2 * loss + 1e-10 * trial[5]) / trial[2]


@kernel
def _descend(points: Floats, trial: Trial, box: Box, centre: float, width: float) -> Curve:
    """The loss, centre, width, intercept and gain at the bottom of a basin, and whether it was reached."""
    best, intercept, gain = np.inf, 0.0, 0.0
    dc, dw, length, expected = 0.0, 0.0, 0.0, 0.0
    for _ in range(500):
        c, w = _moved(centre, length * dc, box[0], box[1]), _moved(width, length * dw, box[2], box[3])
        loss, new_intercept, new_gain = np.inf, 0.0, 0.0
        if not _too_far(trial, c, w):
            fill_shape(points, trial, c, w)
            loss, new_intercept, new_gain = best_line(points, trial, intercept, gain, 1e-13)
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
def _least_squares_row(points: Floats, trial: Trial, centres: Floats, count: int, width: float, sums: Floats) -> None:
    """The loss at every centre, into sums[0]. The shape is (u - u_low) / (u + k), with u = x^hill and k = ed50^hill."""
    size, _, n, _, log_low, null = trial
    hill, total = 1 / width, 0.0
    foot = fast_exp(max(log_low * hill, -600.0))
    for j in range(size):
        points[Z, j] = fast_exp(max(points[LOG_X, j] * hill, -600.0))
    first, second, cross, knee = sums[0], sums[1], sums[2], sums[3]
    for i in range(count):
        first[i], second[i], cross[i], knee[i] = 0.0, 0.0, 0.0, fast_exp(max(centres[i] * hill, -500.0))
    for j in range(size):
        u, weight, response = points[Z, j], points[COUNT, j], points[COUNT, j] * points[MEAN, j]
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
def _grid(points: Floats, trial: Trial, box: Box, grid: Floats, sums: Floats) -> tuple[int, int, float, float]:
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
                    fill_shape(points, trial, centres[i], width)
                    if abs(gain) > 20:  # Too extreme a start for the next shape.
                        intercept, gain = 0.0, 0.0
                    sums[0, i], intercept, gain = best_line(points, trial, intercept, gain, 1e-3)
        else:
            _least_squares_row(points, trial, centres, columns, width, sums)
        grid[k + 1, 0], grid[k + 1, columns + 1] = np.inf, np.inf
        for i in range(columns):
            grid[k + 1, i + 1] = np.inf if _too_far(trial, centres[i], width) else sums[0, i]
    return rows, columns, across, down


@kernel
def _find_starts(grid: Floats, layout: tuple[int, int, float, float], box: Box, starts: Floats) -> None:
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
def _promising(trial: Trial, start: float, best: float) -> bool:
    """Whether a grid point could descend below the best loss. No curve beats one that meets every point."""
    dispersion: float = _dispersion(trial, best)
    improvable = best == np.inf or best - trial[3] / 2 > _TOLERANCE * dispersion
    return improvable and start < best + _CONTENDER * dispersion + 0.02 * abs(trial[5] - best)


@inlined
def best_curve(points: Floats, trial: Trial, box: Box, space: tuple[Floats, ...]) -> Curve:
    """As `_descend`, for the deepest basin in the box."""
    grid, sums, starts = space
    _find_starts(grid, _grid(points, trial, box, grid, sums), box, starts)
    best: Curve = (np.inf, 0.0, 1.0, 0.0, 0.0, np.bool_(False))  # A bare False would compile its users twice.
    for place in range(_STARTS):
        if _promising(trial, starts[place, 0], best[0]):
            found = _descend(points, trial, box, starts[place, 1], starts[place, 2])
            best = found if found[0] < best[0] else best
    return best


def search_space() -> tuple[Floats, Floats, Floats]:
    """The arrays that `best_curve` works in."""
    return np.zeros((_MOST_WIDTHS + 2, _MOST_CENTRES + 2)), np.zeros((5, _MOST_CENTRES)), np.zeros((_STARTS, 3))

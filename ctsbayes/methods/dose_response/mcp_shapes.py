"""The shapes of MCP-Mod, and least-squares fits of the two families that `fit` lacks.

Fits take each trial's group sizes `n` and means `y`, shaped (trial, dose), at doses `u` that are fractions of the
greatest. They return the fields of `fit`, with a deviance that leaves out the squares within groups.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import special

from ctsbayes.methods.dose_response import shapes as curve_shapes
from ctsbayes.methods.dose_response.shapes import EMAX, LINEAR, SIGMOID_EMAX, Range
from ctsbayes.numerics.arrays import Floats, Value

FAMILIES = (*curve_shapes.MODELS, "exponential", "quadratic")
EXPONENTIAL, QUADRATIC = 4, 5
GUESSES = {LINEAR: (), EMAX: ("ed50",), SIGMOID_EMAX: ("ed50", "hill"), EXPONENTIAL: ("delta",), QUADRATIC: ("delta",)}
RELATIVE_DELTA: Range = (0.1, 2.0)  # As in R's DoseFinding, in units of the greatest dose.


def _growth(u: Value, delta: Value) -> Floats:
    """exp(u / delta) - 1, scaled to be 1 at u = 1 so that it cannot overflow."""
    return np.asarray(np.exp(np.minimum(u - 1, 700 * delta) / delta) * np.expm1(-u / delta) / np.expm1(-1 / delta))


def shape(family: int, guesses: Sequence[float], doses: Floats) -> Floats:
    """A candidate's means, up to their level and a positive scale."""
    if family == LINEAR:
        return doses
    if family == QUADRATIC:
        return doses + guesses[0] * doses**2
    if family == EXPONENTIAL:
        return _growth(doses / doses.max(), guesses[0] / doses.max())
    with np.errstate(divide="ignore"):
        return np.asarray(special.expit((1.0 if family == EMAX else guesses[1]) * np.log(doses / guesses[0])))


def curve(outputs: Mapping[str, Value], x: Value) -> Floats:
    """As `curve_shapes.curve`, for all the families."""
    model, e0, e1, delta, slope, curvature = (
        np.asarray(outputs[name], float)[(..., *[None] * np.ndim(x))]
        for name in ("model", "e0", "e1", "delta", "slope", "curvature")
    )
    own = [e0 + e1 * np.expm1(x / delta), e0 + x * (slope + curvature * x)]
    return np.asarray(np.select([model == EXPONENTIAL, model == QUADRATIC], own, curve_shapes.curve(outputs, x)))


def _dot(a: Floats, b: Floats) -> Floats:
    return np.asarray(np.einsum("...i,...i->...", a, b)[..., None])


def _centred(values: Floats, n: Floats) -> Floats:
    return np.asarray(values - _dot(n, values) / n.sum(axis=1, keepdims=True))


class _TwoColumns:
    """Weighted regression on an intercept and two columns, by Gram-Schmidt. Results are shaped (trial, 1)."""

    def __init__(self, n: Floats, first: Floats, second: Floats) -> None:
        self.first, second = _centred(first, n), _centred(second, n)
        self.first_squares = _dot(n, self.first**2)
        self.overlap = _dot(n * self.first, second) / self.first_squares
        self.rest = second - self.overlap * self.first
        self.rest_squares = _dot(n, self.rest**2)

    def variance(self, a: Value, b: Value) -> Floats:
        """Of a times the first coefficient plus b times the second, for a dispersion of 1."""
        return np.asarray(a**2 / self.first_squares + (b - a * self.overlap) ** 2 / self.rest_squares)


def _fields(n: Floats, y: Floats, effects: Floats, **fields: Floats) -> dict[str, Floats]:
    fields |= {"e0": _dot(n, y - effects) / n.sum(axis=1, keepdims=True)}
    fields |= {"deviance": _dot(n, _centred(y - effects, n) ** 2)}
    return {name: value[:, 0] for name, value in fields.items()}


def fit_quadratic(u: Floats, top: Floats, n: Floats, y: Floats, target: float) -> dict[str, Floats]:
    """The target dose is the least positive root."""
    columns = _TwoColumns(n, u, u**2)
    bend = _dot(n * columns.rest, y) / columns.rest_squares
    slope = _dot(n * columns.first, y) / columns.first_squares - bend * columns.overlap
    steepness = np.sqrt(slope**2 + 4 * bend * target)
    root = 2 * target / (slope + np.sign(target) * steepness)
    return _fields(
        n, y, slope * u + bend * u**2,
        slope=slope / top, curvature=bend / top**2, effect=slope + bend, variance=columns.variance(1.0, 1.0),
        target=np.where(root > 0, root * top, np.inf),
        target_variance=np.where(root > 0, columns.variance(1.0, root) / steepness**2, np.nan),
    )  # fmt: skip


def fit_exponential(
    u: Floats, top: Floats, n: Floats, y: Floats, target: float, bounds: Range | None
) -> dict[str, Floats]:
    """The intercept and gain are profiled out. A grid in log delta finds the basin, and halving steps descend it."""
    low, high = (np.log(end / (top if bounds else np.ones_like(top))) for end in bounds or RELATIVE_DELTA)

    def line(log_delta: Floats) -> tuple[Floats, Floats]:
        """The gain, and the sum of squares that it explains."""
        column = _centred(_growth(u, np.exp(log_delta)), n)
        product = _dot(n * column, y)
        gain = product / _dot(n, column**2)
        return gain, gain * product

    best, most = low, line(low)[1]

    def consider(trial: Floats) -> None:
        nonlocal best, most
        explained = line(trial)[1]
        best, most = np.where(explained > most, trial, best), np.fmax(explained, most)

    grid = np.linspace(low, high, 2 + int(4 * np.max(high - low)))
    for point in grid[1:]:
        consider(point)
    for halvings in range(1, 15):
        step = (grid[1] - grid[0]) / 2**halvings
        for point in (np.maximum(best - step, low), np.minimum(best + step, high)):
            consider(point)
    delta, gain = np.exp(best), line(best)[0]

    def gradient(at: Floats) -> tuple[Floats, Floats]:
        """The shape, and a multiple of its derivative in delta, less a multiple of the shape."""
        value = _growth(at, delta)
        return value, at * (value + 1 / np.expm1(1 / delta))

    columns, e1 = _TwoColumns(n, *gradient(u)), gain / np.expm1(1 / delta)
    reached = target * gain > 0
    dose = np.where(reached, 1 + delta * np.log(np.exp(-1 / delta) - np.expm1(-1 / delta) * target / gain), np.nan)
    return _fields(
        n, y, gain * _growth(u, delta),
        e1=e1, delta=delta * top, on_bound=1.0 * ((best == low) | (best == high)),
        effect=gain, variance=columns.variance(*gradient(np.ones(1))),
        target=np.where(reached, dose * top, np.inf),
        target_variance=columns.variance(*gradient(dose)) / (dose * (target + e1) / delta) ** 2,
    )  # fmt: skip

"""Finding each subject's dose that brings a variable to its target."""

from collections.abc import Callable

import numpy as np

from ctsbayes.numerics.arrays import Value

_NONE, _LARGEST = 1e-300, 1e300  # A dose of exactly 0 may give 0 / 0.
_ACCURACY = 1e-10
_NOTHING = 1e-30  # With no dose, a response below this share of a unit dose's meets a target of 0.


def find_dose(response: Callable[[Value], Value], target: Value, cap: Value) -> tuple[Value, Value]:
    """The doses, and where the target is met. An unmet target gives the cap, or 0 if dosing only leads away from it.

    The dose is bracketed by growing steps, and then found by the Illinois form of false position.
    """
    top = np.minimum(cap, _LARGEST)
    first = np.minimum(1.0, top)
    at_none, at_first = response(np.float64(_NONE)) - target, response(first) - target
    scale = np.where(target == 0, np.minimum(np.abs(at_first), np.abs(at_none)), np.abs(target))
    guess = first * at_none / (at_none - at_first)  # Exact when the response is linear in dose, as it often is.
    if np.all((guess >= 0) & (guess <= top)) and np.all(np.abs(response(guess) - target) <= _ACCURACY * scale):
        return guess, True
    side = np.sign(at_none)
    low, high, at_low, at_high = _bracket(lambda dose: side * (response(dose) - target), first, side * at_first, top)
    bracketed = (at_low > 0) & (at_high <= 0)
    dose, gap, moved_high = high, at_high, np.zeros(np.shape(high), bool)
    for step in range(200):
        going = bracketed & (np.abs(gap) > _ACCURACY * scale) & (high - low > 1e-15 * high)
        if not np.any(going):
            break
        trial = low + (high - low) * at_low / (at_low - at_high)
        sound = (trial > low) & (trial < high) & (high < 16 * low) & (step % 5 != 4)
        dose = np.where(going, np.where(sound, trial, np.sqrt(low) * np.sqrt(high)), dose)
        gap = side * (response(dose) - target)
        over = gap <= 0
        stuck = np.where((over == moved_high) & (step > 0), 0.5, 1.0)
        low, at_low = np.where(over, low, dose), np.where(over, at_low * stuck, gap)
        high, at_high = np.where(over, dose, high), np.where(over, gap, at_high * stuck)
        moved_high = over
    met_already = np.abs(at_none) <= np.where(target == 0, _NOTHING * np.abs(at_first), _ACCURACY * scale)
    useless = met_already | (~bracketed & (gap > np.abs(at_none)))
    # Far out, a saturating curve equals its limit in floating point. That is not reaching it.
    crossed = bracketed & (np.abs(gap) <= 1e-7 * scale) & (side * (response(dose / 2) - target) > 1e-9 * scale)
    unknown = np.isnan(at_none + at_first)
    return np.where(useless, 0.0, np.where(unknown, np.nan, dose)), met_already | crossed | unknown


def find_dose_within_capacity(response: Callable[[Value], Value], target: Value, cap: Value) -> tuple[Value, Value]:
    """As `find_dose`, for a response that is NaN at doses too large to have a steady state. Those overshoot."""
    beyond = np.sign(target - response(np.float64(_NONE))) * np.inf

    def extended(dose: Value) -> Value:
        found = response(dose)
        return np.where(np.isnan(found), beyond, found)

    dose, met = find_dose(extended, target, cap)
    return np.where(met | (dose == 0), dose, np.minimum(cap, _LARGEST)), met


def _bracket(gap_at: Callable[[Value], Value], dose: Value, gap: Value, top: Value) -> tuple[Value, ...]:
    """Doses on either side of the target, where the gap is positive below and not above."""
    dose, gap = np.broadcast_arrays(dose + 0 * top, gap)
    low, high, at_low, at_high = dose, dose, gap, gap
    for step in range(60):
        up, down = (at_high > 0) & (high < top), (at_low <= 0) & (low > _NONE)
        if not np.any(up | down):
            break
        factor = 4.0 if step < 16 else 1e10
        dose = np.where(up, np.minimum(high * factor, top), np.where(down, np.maximum(low / factor, _NONE), high))
        gap = gap_at(dose)
        low, high = np.where(up, high, np.where(down, dose, low)), np.where(up, dose, np.where(down, low, high))
        at_low, at_high = (
            np.where(up, at_high, np.where(down, gap, at_low)),
            np.where(up, gap, np.where(down, at_low, at_high)),
        )
    return low, high, at_low, at_high

"""Finding when each subject's occasions begin. Arrays are shaped (trial, subject, period, occasion)."""

from functools import reduce

import numpy as np

from ctsbayes.dynamics.batch import side_by_side
from ctsbayes.dynamics.switches import switch_times
from ctsbayes.errors import StudyError
from ctsbayes.language.expressions.functions import evaluate
from ctsbayes.language.model.time_statements import TIME
from ctsbayes.numerics.arrays import Floats, Value, Values
from ctsbayes.numerics.times import TIME_TOLERANCE
from ctsbayes.trial.arm.steps import OCCASION_NUMBERS, OCCASION_STARTS, Occasions

_PROBES = (0.013, 0.137, 0.382, 0.731, 0.987)  # Shares of an occasion, at which it must have one value.


def _occasion(step: Occasions, values: Values, times: Floats) -> Floats:
    known = {name: values[name] for name in step.system.inputs} | {TIME: times}
    for line in step.system.lines:
        known[line.name] = evaluate(line.tree, known)
    found: Floats = evaluate(step.system.output, known) + np.zeros_like(times)
    if np.isnan(found).any():
        raise StudyError("'occasion' is not a number (NaN) at some time. Correct it.", step.at)
    return found


def _just_after(times: Value) -> Value:
    return times + 4 * TIME_TOLERANCE * np.maximum(np.abs(times), 1e-3)


def _pieces(step: Occasions, values: Values) -> tuple[Floats, Floats]:
    """Rising times, and the value of `occasion` from each on. A turning point is a piece, for t <= 24 to hold at 24."""
    reached = [evaluate(tree, values) for tree in step.span]
    first, last = (side_by_side([reduce(extreme, reached, 0.0)]) for extreme in (np.minimum, np.maximum))
    turns = np.minimum(switch_times(step.system, values, last, first)[..., 0, :], last)
    edges = np.sort(side_by_side([first, turns, last]))
    starts = np.minimum(np.sort(side_by_side([edges, _just_after(edges)])), last)
    found, lengths = _occasion(step, values, starts), np.diff(starts, append=starts[..., -1:])
    is_open = starts + lengths > _just_after(_just_after(starts))
    for share in _PROBES:
        if np.any(is_open & (_occasion(step, values, starts + share * lengths) != found)):
            raise StudyError(
                "the times at which 'occasion' changes cannot be read from its form. Build it from comparisons of t "
                "with fixed times, as in where(t < 24, 1, 2), or from floor(t / 168).",
                step.at,
            )
    return np.broadcast_to(starts, found.shape), found


def find_occasions(step: Occasions, values: Values) -> Values:
    """The times of change in each period, padded with inf, and the number of each occasion, counted over periods."""
    starts, found = _pieces(step, values)
    shape = (*found.shape[:2], np.size(values[step.period]), found.shape[3])
    starts, found = np.broadcast_to(starts, shape), np.broadcast_to(found, shape)
    changes = np.diff(found) != 0
    counts = changes.sum(axis=-1, keepdims=True)
    times = np.sort(np.where(changes, starts[..., 1:], np.inf))[..., : counts.max()]
    advance = counts[:, :, :-1] + (found[:, :, 1:, :1] != found[:, :, :-1, -1:])
    firsts = np.concatenate([np.zeros_like(counts[:, :, :1]), np.cumsum(advance, axis=2)], axis=2)
    return {OCCASION_STARTS: times, OCCASION_NUMBERS: firsts + np.minimum(np.arange(counts.max() + 1), counts)}

"""Power for each of a set of truths, in chunks and on every core."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ctsbayes.arrays import Floats, Value, Values
from ctsbayes.power.approximation import EACH_DRAW, ONE_TRUTH, approximate, moment_finder
from ctsbayes.power.plan import Plan
from ctsbayes.power.workers import Workers

_CHUNK = 4096


@dataclass(frozen=True)
class Powers:
    """One analysis's power at each draw."""

    power: Floats
    integration_error: float = 0.0  # The mean absolute change in power from the second-best rules to the best.


def some_draws(truths: Values, rows: slice | Value) -> dict[str, Value]:
    return {name: value[..., rows] if np.ndim(value) else value for name, value in truths.items()}


def _approximate_chunk(plan: Plan, task: tuple[Values, int, bool]) -> dict[str, Powers]:
    truths, size, first = task
    care, values = ONE_TRUTH if size == 1 and first else EACH_DRAW, {**plan.settings, **truths}
    finder = moment_finder(plan, care)
    best = approximate(plan, plan.analyses, values, finder)
    rough = best
    if first and finder.integrals:
        rough = approximate(plan, plan.analyses, values, moment_finder(plan, care, second_best=True))
    return {
        name: Powers(np.broadcast_to(np.clip(power, 0, 1), size), float(np.mean(np.abs(power - rough[name]))))
        for name, power in best.items()
    }


def power_at(plan: Plan, truths: Values, count: int, workers: Workers) -> dict[str, Powers]:
    """Every analysis's power at `count` truths. The integration error is estimated on the first chunk."""
    tasks = [
        (some_draws(truths, slice(start, start + _CHUNK)), min(_CHUNK, count - start), start == 0)
        for start in range(0, count, _CHUNK)
    ]
    chunks = list(workers.map(partial(_approximate_chunk, plan), tasks))
    return {
        name: Powers(np.concatenate([chunk[name].power for chunk in chunks]), first.integration_error)
        for name, first in chunks[0].items()
    }

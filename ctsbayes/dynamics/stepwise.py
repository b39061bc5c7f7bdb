"""The course of a value that jumps at known times, such as the time of the latest dose."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ctsbayes.dynamics.batch import side_by_side
from ctsbayes.language.model.dose_statements import DOSE_TIME
from ctsbayes.numerics.arrays import Floats, Value
from ctsbayes.numerics.times import is_later, same_time


class Jumps(NamedTuple):
    """Rising times along the last axis, padded with inf. `levels` has the value before the first, and after each."""

    times: Floats
    levels: Floats
    before_samples: bool  # Whether a sample at the time of a jump has the new value.

    @np.errstate(invalid="ignore")
    def at(self, times: Value, after: bool = False) -> Floats:
        """The value that a sample finds at these times, or that holds just `after` them."""
        found = self.levels[..., :1]
        for k in range(self.times.shape[-1]):
            jump = self.times[..., k, None]
            passed = ~is_later(jump, times) if after or self.before_samples else is_later(times, jump)
            found = np.where(passed, self.levels[..., k + 1, None], found)
        return found

    @property
    def event_times(self) -> Floats:
        """The solver takes a sample before the events at its time."""
        early = np.where(self.times > 0, self.times * (1 - 1e-11), self.times - 1e-300)
        return early if self.before_samples else self.times


@np.errstate(invalid="ignore")
def latest_dose(kind: str, doses: Sequence[tuple[Floats, Floats]]) -> Jumps:
    """`dose_time` or `last_dose`, from the times and amounts of regimens. Doses at one time count as one."""
    times, amounts = np.broadcast_arrays(*(side_by_side([dose[k] for dose in doses]) for k in range(2)))
    times = np.where(amounts > 0, times, np.inf)
    order = np.argsort(times, kind="stable")
    times, amounts = np.take_along_axis(times, order, -1), np.take_along_axis(amounts, order, -1)
    for k in range(1, times.shape[-1]):
        amounts[..., k] += amounts[..., k - 1] * same_time(times[..., k], times[..., k - 1])
    return Jumps(times, side_by_side([0.0, times if kind == DOSE_TIME else amounts]), before_samples=False)

"""The one result type for power, however it was computed."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ctsbayes.numerics.arrays import Floats, Value, Values


@dataclass(frozen=True)
class Powers:
    """One analysis's power at each draw. If simulated, that is the share of `replicates` trials that succeeded."""

    power: Floats
    replicates: int = 0  # 0 for a formula, which has no simulation noise.
    integration_error: float = 0.0  # The mean absolute change in power from the second-best rules to the best.
    means: Mapping[str, float] = field(default_factory=dict)  # Further columns of the summary.
    kept: Mapping[str, Floats] = field(default_factory=dict)  # Outputs, shaped (draw, replicate).
    sample: Mapping[str, Floats] = field(default_factory=dict)  # Outputs of the first trials, for the report.

    @property
    def noise(self) -> Floats:
        """An unbiased estimate of each draw's variance from simulation. One replicate cannot give it."""
        if self.replicates < 2:
            return np.full(self.power.size, np.nan if self.replicates else 0.0)
        return self.power * (1 - self.power) / (self.replicates - 1)


def some_draws(draws: Values, rows: slice | Value) -> dict[str, Value]:
    return {name: value[..., rows] if np.ndim(value) else value for name, value in draws.items()}

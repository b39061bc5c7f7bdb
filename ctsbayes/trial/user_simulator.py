"""Calling a user's own simulator: `function(values, n, rng)` gives one arm of one trial, as a dict of arrays."""

from collections.abc import Sequence

import numpy as np

from ctsbayes.errors import StudyError
from ctsbayes.numerics.arrays import Floats, Values
from ctsbayes.plugins import failure
from ctsbayes.trial.arm.steps import UserSimulator


def _call(step: UserSimulator, values: Values, n: int, rng: np.random.Generator) -> dict[str, Floats]:
    try:
        found = step.function(values, n, rng)
        return {str(name): np.broadcast_to(np.asarray(found[name], float), n) for name in step.names or found}
    except Exception as error:
        raise StudyError(
            f"the simulator stopped with {failure(error)}. It must take (values, n, rng), and return a dict with n "
            "numbers for each variable, the same variables each time.",
            step.at,
        ) from error


def variables_of(step: UserSimulator, values: Values, n: int) -> tuple[str, ...]:
    return tuple(_call(step, {name: float(values[name]) for name in step.uses}, n, np.random.default_rng(0)))


def run_simulator(
    step: UserSimulator, values: Values, n: int, rngs: Sequence[np.random.Generator]
) -> dict[str, Floats]:
    columns = {name: np.broadcast_to(values[name], (len(rngs), 1, 1, 1)).ravel().tolist() for name in step.uses}
    trials = [_call(step, {name: column[k] for name, column in columns.items()}, n, rng) for k, rng in enumerate(rngs)]
    return {name: np.array([trial[name] for trial in trials])[:, :, None, None] for name in step.names}

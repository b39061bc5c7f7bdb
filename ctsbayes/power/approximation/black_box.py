"""A step with no usable structure, such as a titration, as a function that can be integrated numerically."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import special

from ctsbayes.language.model.statements import Random
from ctsbayes.numerics.arrays import Floats, Value
from ctsbayes.trial.arm.arm_model import ArmModel
from ctsbayes.trial.arm.steps import ResampledCovariates, Step, Titration
from ctsbayes.trial.subjects import Subjects


class _GivenNoise:
    """The integrator's own scores, in place of random numbers. Each node is a trial of one subject."""

    def __init__(self, scores: Mapping[str, Value]) -> None:
        self.scores = scores

    def normal(self, name: str, shape: tuple[int, ...]) -> Floats:
        return np.asarray(self.scores[name])

    def uniform(self, name: str, shape: tuple[int, ...]) -> Floats:
        return np.asarray(np.clip(special.ndtr(self.scores[name]), 1e-300, 1 - 1e-16))

    def generators(self) -> list[np.random.Generator]:
        raise AssertionError("a user's simulator is never approximated")


def arguments_of(arm_model: ArmModel, step: Step) -> tuple[list[str], list[str]]:
    """The names that a step reads, and those whose normal scores it needs."""
    drawn = [inner.name for inner in step.path if isinstance(inner, Random)] if isinstance(step, Titration) else []
    scores = list(dict.fromkeys(other for own in drawn for other in arm_model.groups.get(own, [own])))
    correlating = [used for pair in arm_model.correlations for used in pair.uses if drawn]
    return list(dict.fromkeys([*step.uses, *correlating])), scores + [min(step.names)] * isinstance(
        step, ResampledCovariates
    )


def run_step(
    arm_model: ArmModel, step: Step, name: str, inputs: Sequence[str], scores: Sequence[str], *args: Value
) -> Value:
    """`args` holds a value for each of `inputs` and then of `scores`. Their last three axes are a subject's."""
    arrays = [np.array(arg, ndmin=3) for arg in args]
    front = np.broadcast_shapes(*(array.shape[:-3] for array in arrays))
    flat = [
        a[None] if a.ndim == 3 else np.broadcast_to(a, (*front, *a.shape[-3:])).reshape(-1, *a.shape[-3:])
        for a in arrays
    ]
    noise = _GivenNoise(dict(zip(scores, flat[len(inputs) :], strict=True)))
    subjects = Subjects(arm_model, {}, 1, noise, by_quantile=True)
    subjects.values.update(zip(inputs, flat, strict=False))
    found = np.array(subjects.run(step)[name], ndmin=4)
    return np.broadcast_to(found, (math.prod(front), *found.shape[1:])).reshape(*front, *found.shape[1:])


def run_step_once(
    arm_model: ArmModel, step: Step, name: str, inputs: Sequence[str], scores: Sequence[str], *args: Value
) -> Value:
    """As `run_step`, for arguments that have one value a subject, and no axes for that."""
    return run_step(arm_model, step, name, inputs, scores, *(np.asarray(arg)[..., None, None, None] for arg in args))[
        ..., 0, 0, 0
    ]

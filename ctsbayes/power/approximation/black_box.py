"""A step with no usable structure, such as a titration, as a function that can be integrated numerically."""

import math
from collections.abc import Iterable, Mapping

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


def scores_of(arm_model: ArmModel, steps: Iterable[Step]) -> list[str]:
    """The variables whose normal scores these steps draw on: their own, and all that are correlated with them."""
    drawn = (step.name for step in steps if isinstance(step, Random))
    return list(dict.fromkeys(other for own in drawn for other in arm_model.groups.get(own, [own])))


class BlackBox:
    """`inputs` are the names that the step reads, and `scores` those whose normal scores it needs."""

    def __init__(self, arm_model: ArmModel, step: Step) -> None:
        self.arm_model, self.step = arm_model, step
        self.scores = scores_of(arm_model, step.path) if isinstance(step, Titration) else []
        correlating = [used for pair in arm_model.correlations for used in pair.uses if self.scores]
        self.inputs = list(dict.fromkeys([*step.uses, *correlating]))
        if isinstance(step, ResampledCovariates):
            self.scores.append(min(step.names))

    def __call__(self, name: str, *args: Value) -> Value:
        """`args` holds a value for each input and then each score. Their last three axes are a subject's."""
        arrays = [np.array(arg, ndmin=3) for arg in args]
        front = np.broadcast_shapes(*(array.shape[:-3] for array in arrays))
        flat = [
            a[None] if a.ndim == 3 else np.broadcast_to(a, (*front, *a.shape[-3:])).reshape(-1, *a.shape[-3:])
            for a in arrays
        ]
        noise = _GivenNoise(dict(zip(self.scores, flat[len(self.inputs) :], strict=True)))
        subjects = Subjects(self.arm_model, {}, 1, noise, by_quantile=True)
        subjects.values.update(zip(self.inputs, flat, strict=False))
        found = np.array(subjects.run([self.step])[name], ndmin=4)
        return np.broadcast_to(found, (math.prod(front), *found.shape[1:])).reshape(*front, *found.shape[1:])

    def once(self, name: str, *args: Value) -> Value:
        """For arguments that have one value a subject, and no axes for that."""
        return self(name, *(np.asarray(arg)[..., None, None, None] for arg in args))[..., 0, 0, 0]

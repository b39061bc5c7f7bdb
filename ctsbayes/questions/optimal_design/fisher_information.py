"""The first-order information matrix of one subject, in its reduced form.

The model is linearised at zero random effects, which makes a subject's observations normal with mean f and covariance
V = J J', where J holds their slopes in each standard score. A binary or count variable enters through its own mean
and variance, which gives the usual information of a generalised linear model. A parameter that moves f contributes
f' V^-1 f', and any other contributes tr(V^-1 V' V^-1 V') / 2.

Arrays have the axes (parameter, score, design, draw, subject, period, time).
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ctsbayes.dynamics.time_course import TOLERANCE
from ctsbayes.errors import StudyError, quoted
from ctsbayes.language.distributions.correlation import loadings
from ctsbayes.language.distributions.families import LogNormal, Normal
from ctsbayes.language.distributions.spec import assemble, bind, value_at_score
from ctsbayes.language.expressions.duals import DUALS, Dual, apply, by_differences, plain, split
from ctsbayes.language.expressions.fold import fold
from ctsbayes.language.model.interpret import Interpreter
from ctsbayes.language.model.statements import Random
from ctsbayes.numerics.arrays import Floats, Value, Values
from ctsbayes.power.approximation.black_box import BlackBox, scores_of
from ctsbayes.priors.hyperpriors import Computed
from ctsbayes.priors.joint import Priors
from ctsbayes.trial.arm.arm_model import DROPOUT, ArmModel
from ctsbayes.trial.arm.steps import ResampledCovariates, Step, TimeAxis, UserSimulator
from ctsbayes.trial.subjects import outside_values

_SOLVER_TOLERANCE = 1e-12  # Differences of solutions need far more digits than the solutions do.
_PARAMETERS, _SCORES = 1, 2  # The orders of the two kinds of slope.


def with_slopes(priors: Priors, values: Values, estimated: Sequence[str]) -> dict[str, Value]:
    """The settings and parameters, with a direction for each estimated one. Expressions of those follow them."""
    directions = np.eye(len(estimated)).reshape(len(estimated), -1, 1, 1, 1, 1, 1, 1)
    duals = dict(values)
    duals |= {name: Dual(_PARAMETERS, values[name], d) for name, d in zip(estimated, directions, strict=True)}
    for prior in priors.lines:
        if isinstance(prior, Computed) and prior.names[0] not in estimated:
            duals[prior.names[0]] = fold(prior.formula.tree, DUALS, duals)
    return duals


class _Linearised(Interpreter[Step]):
    backend = DUALS

    def __init__(self, arm_model: ArmModel, values: Values, endpoint: str) -> None:
        self.arm_model, self.values = arm_model, outside_values(arm_model, values) | {TOLERANCE: _SOLVER_TOLERANCE}
        self.steps = [step for step in arm_model.needed_for([endpoint]) if step.names != (TOLERANCE,)]
        self.wanted = {endpoint, *(name for step in self.steps for name in step.uses)}
        for step in self.steps:
            if isinstance(step, ResampledCovariates | UserSimulator) or (
                isinstance(step, Random) and step.distribution.family == "mixture"
            ):
                raise StudyError(
                    f"{quoted(step.names[0])} has no derivative, so there is no information matrix. Describe it by a "
                    "smooth distribution, or use 'criterion: assurance'.",
                    step.at,
                )
        shapes = {name: (1, *arm_model.noise_shape(name)) for name in scores_of(arm_model, self.steps)}
        sizes = [int(np.prod(shape)) for shape in shapes.values()]
        self.count = max(sum(sizes), 1)
        blocks = np.split(np.eye(self.count), np.cumsum(sizes), axis=1)
        self.scores = {
            name: Dual(_SCORES, np.zeros(shape), block.reshape(-1, 1, 1, *shape))
            for (name, shape), block in zip(shapes.items(), blocks, strict=False)
        }

    def _score(self, name: str) -> Value:
        if (group := self.arm_model.groups.get(name)) is None:
            return self.scores[name]
        pairs = self.arm_model.correlations
        uses = list(dict.fromkeys(used for pair in pairs for used in pair.uses))

        def weight(other: str, *args: Value) -> Value:
            return loadings(group, pairs, dict(zip(uses, args, strict=True)))[name].get(other, 0.0)

        args = [self.values[used] for used in uses]
        return sum(self.scores[other] * by_differences(partial(weight, other), *args) for other in group)

    def draw(self, step: Random) -> Value:
        bind(step.distribution, {name: plain(self.values[name]) for name in step.uses}, step.name, step.at)
        args = {tree: self.evaluate(tree) for tree in step.distribution.trees}
        distribution, score = assemble(step.distribution, args.__getitem__), self._score(step.name)
        if isinstance(distribution, Normal):
            return distribution.mean + distribution.sd * score
        if isinstance(distribution, LogNormal):
            return apply("exp", distribution.meanlog + distribution.sdlog * score)
        if (moments := distribution.moments()) is not None:
            return moments[0] + apply("sqrt", moments[1]) * score
        return by_differences(partial(value_at_score, step.distribution, list(args)), *args.values(), score)

    def solve(self, step: Step) -> Values:
        if isinstance(step, TimeAxis):
            return {step.name: step.run(self.values)}
        box = BlackBox(self.arm_model, step)
        args = [*(self.values[name] for name in box.inputs), *(self.scores[name] for name in box.scores)]
        return {name: by_differences(partial(box, name), *args) for name in self.wanted.intersection(step.names)}


def _completing(arm_model: ArmModel, values: Values) -> Value:
    """The chance that the typical subject gives data."""
    if DROPOUT not in arm_model.variables:
        return 1.0
    model = _Linearised(arm_model, {name: plain(value) for name, value in values.items()}, DROPOUT)
    return 1 - np.array(plain(model.run(model.steps)[DROPOUT]), ndmin=5)[..., 0, 0, 0, None, None]


def subject_information(arm_model: ArmModel, values: Values, endpoint: str, count: int) -> tuple[Floats, Floats]:
    """What the mean and the variance each say of `count` parameters, shaped (design, draw, parameter, parameter)."""
    with np.errstate(all="ignore"):
        model = _Linearised(arm_model, values, endpoint)
        mean, noise = split(model.run(model.steps)[endpoint], _SCORES)
        parts = [0.0 if part is None else part for dual in (mean, noise) for part in split(dual, _PARAMETERS)]
        *batch, _, periods, times = np.broadcast_shapes((1, 1, 1, 1, 1), *(np.shape(part)[-5:] for part in parts))

        def shaped(part: Value, *front: int) -> Floats:
            spread = np.broadcast_to(part, (*front, *batch, 1, periods, times)).reshape(*front, *batch, -1)
            return np.moveaxis(spread, (0, 1), (2, 4))  # To (design, draw, parameter, observation, score).

        gradient = shaped(parts[1], count, 1)[..., 0]
        loading, change = shaped(parts[2], 1, model.count), shaped(parts[3], count, model.count)
        covariance = (loading @ loading.swapaxes(-1, -2))[:, :, 0]
        # An observation with no variance and no slope, as before any dose, says nothing. It must not stop the rest.
        empty = (np.einsum("...ii->...i", covariance) == 0) & ~np.any(gradient, axis=2)
        covariance = covariance + empty[..., None] * np.eye(periods * times)
        sound = np.isfinite(covariance).all(axis=(-1, -2)) & np.isfinite(gradient).all(axis=(-1, -2))
        scale = np.sqrt(np.einsum("...ii->...i", covariance))
        correlation = np.nan_to_num(covariance / scale[..., None] / scale[..., None, :])
        sizes, axes = np.linalg.eigh(correlation)
        regular = np.where(sound & (sizes[..., 0] > 1e-13), 1.0, np.nan)
        whiten = axes / np.sqrt(regular[..., None] * sizes)[..., None, :] / scale[..., None]
        slopes = gradient @ whiten
        half = whiten[:, :, None].swapaxes(-1, -2) @ change @ loading.swapaxes(-1, -2) @ whiten[:, :, None]
        spreads = (half + half.swapaxes(-1, -2)).reshape(*batch, count, -1)
        share = _completing(arm_model, values)
        return share * slopes @ slopes.swapaxes(-1, -2), share * spreads @ spreads.swapaxes(-1, -2) / 2

"""What makes one design better than another: the determinant of its information, or its assurance."""

from collections.abc import Sequence

import numpy as np

from ctsbayes.errors import Location, StudyError, listed, quoted
from ctsbayes.execution.workers import Workers
from ctsbayes.language.expressions.functions import evaluate
from ctsbayes.numerics.arrays import Floats, Value, Values
from ctsbayes.power.engine import power_at
from ctsbayes.power.plan import Plan
from ctsbayes.power.result import some_draws
from ctsbayes.questions.optimal_design.fisher_information import subject_information, with_slopes
from ctsbayes.questions.optimal_design.search import whole_subjects

_BATCH = 8192  # Designs times draws, at a time.
_RIDGE = 1e-11  # Keeps the search away from the rounding noise of a nearly singular matrix.
_ASSURANCE_DRAWS = 1024


class Information:
    """The information matrices of designs that differ in some settings, and perhaps in their allocation."""

    def __init__(self, plan: Plan, varied: Sequence[str], endpoint: str, estimated: Sequence[str]) -> None:
        self.plan, self.varied, self.endpoint, self.estimated = plan, varied, endpoint, estimated

    def _settings(self, designs: Floats) -> dict[str, Value]:
        changes = {name: column.reshape(-1, 1, 1, 1, 1) for name, column in zip(self.varied, designs.T, strict=True)}
        return self.plan.point.scenario.settings.values({**self.plan.point.fixed, **changes})

    def sizes(self, designs: Floats, shares: Floats | None) -> Floats:
        """Shaped (design, arm), and not rounded."""
        settings = self._settings(designs)
        trees = [arm_model.arm.n.formula.tree for arm_model in self.plan.arm_models.values()]
        columns = [np.ravel(evaluate(tree, settings)) for tree in trees]
        sizes = np.column_stack([np.broadcast_to(column, len(designs)) for column in columns])
        return sizes if shares is None else shares * sizes.sum(axis=1, keepdims=True)

    def matrices(self, designs: Floats, sizes: Floats, draws: Values) -> Floats:
        """Shaped (design, draw, parameter, parameter)."""
        drawn = {name: np.reshape(value, (-1, 1, 1, 1)) for name, value in draws.items()}
        step, found = max(1, _BATCH // max(map(len, drawn.values()))), []
        for start in range(0, len(designs), step):
            settings = self._settings(designs[start : start + step])
            values = with_slopes(self.plan.priors, settings | drawn, self.estimated)
            of_mean: Value = 0.0
            of_variance: Value = 0.0
            for arm_model, n in zip(self.plan.arm_models.values(), sizes[start : start + step].T, strict=True):
                mean, variance = subject_information(arm_model, values, self.endpoint, len(self.estimated))
                of_mean = of_mean + n[:, None, None, None] * mean
                of_variance = of_variance + n[:, None, None, None] * variance
            still = np.einsum("...ii->...i", of_mean) == 0
            found.append(of_mean + of_variance * (still[..., None] & still[..., None, :]))
        return np.concatenate(found)

    def check_estimable(self, matrices: Floats, at: Location) -> None:
        """Refuse unless one of these matrices, shaped (design, parameter, parameter), can be inverted."""
        if not len(matrices := matrices[np.isfinite(matrices).all(axis=(1, 2))]):
            raise StudyError(
                f"the information about {quoted(self.endpoint)} is not finite. Give the endpoint residual error, as in "
                "'y ~ normal(..., sd)', and check that the model is a number at every dose and time.",
                at,
            )
        sizes, axes = np.linalg.eigh(standardised(matrices)[0])
        best = int(np.argmax(np.sum(sizes > 1e-10, axis=1)))
        involved = np.linalg.norm(axes[best][:, sizes[best] <= 1e-10], axis=1) > 1e-4
        if involved.any():
            names = listed(quoted(name) for name, flag in zip(self.estimated, involved, strict=True) if flag)
            raise StudyError(
                f"the design cannot estimate {names}: its information matrix is singular. Add a different dose or "
                "sampling time, or take a parameter out of 'estimate'.",
                at,
            )


def standardised(matrices: Floats) -> tuple[Floats, Floats]:
    """Matrices with a unit diagonal, and the scales that were taken out."""
    scale = np.sqrt(np.einsum("...ii->...i", matrices))
    unit = np.where(scale > 0, scale, 1.0)
    return matrices / unit[..., None] / unit[..., None, :], scale


def standard_errors(matrix: Floats) -> Floats:
    unit, scale = standardised(matrix)
    with np.errstate(all="ignore"):
        return np.asarray(np.sqrt(np.diag(np.linalg.inv(unit + 1e-14 * np.eye(len(unit))))) / scale)


def log_determinant(matrices: Floats, interest: Sequence[int]) -> Floats:
    """For each design, the mean over draws of the log-determinant of the information on `interest`, per parameter."""
    with np.errstate(all="ignore"):
        unit, scale = standardised(matrices)
        unit = unit + _RIDGE * np.eye(unit.shape[-1])
        others = [k for k in range(unit.shape[-1]) if k not in interest]
        whole, nuisance = np.linalg.slogdet(unit)[1], np.linalg.slogdet(unit[..., others, :][..., others])[1]
        of_interest = whole - nuisance + 2 * np.log(scale[..., interest]).sum(axis=-1)
        return np.asarray(of_interest.mean(axis=1) / len(interest))


class Assurance:
    """One analysis's assurance for each design. All designs share their random numbers."""

    def __init__(self, plan: Plan, varied: Sequence[str], analysis: str, workers: Workers) -> None:
        self.plan, self.varied, self.analysis, self.workers = plan, varied, analysis, workers
        self.information = Information(plan, varied, "", ())
        self.fault: StudyError | None = None

    def plan_of(self, design: Floats, shares: Floats | None) -> Plan:
        sizes = self.information.sizes(design[None], None if shares is None else shares[None])[0]
        rounded = np.maximum(whole_subjects(sizes / sizes.sum(), round(sizes.sum())), 1)
        point = self.plan.point.with_settings(dict(zip(self.varied, design, strict=True)))
        return Plan(point, self.plan.coordinates, sizes=dict(zip(self.plan.sizes, rounded.tolist(), strict=True)))

    def __call__(self, designs: Floats, shares: Floats | None) -> Floats:
        found = np.full(len(designs), np.nan)
        for index, design in enumerate(designs):
            try:
                plan = self.plan_of(design, None if shares is None else shares[index])
                count = min(plan.n_draws, _ASSURANCE_DRAWS)
                replicates = min(plan.replicates, 4 * _ASSURANCE_DRAWS // count)
                draws = some_draws(plan.draw(), slice(count))
                powers = power_at(plan, draws, count, self.workers, replicates, "search")
            except StudyError as fault:  # Such as an arm too small for its test. That design is simply not the best.
                self.fault = fault
                continue
            found[index] = powers[self.analysis].power.mean()
        return found

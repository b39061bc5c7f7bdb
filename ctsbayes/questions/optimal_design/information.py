"""The information matrix of a whole design, and the standard errors that follow from it."""

from collections.abc import Sequence

import numpy as np

from ctsbayes.errors import Location, StudyError, listed, quoted
from ctsbayes.language.expressions.functions import evaluate
from ctsbayes.numerics.arrays import Floats, Value, Values
from ctsbayes.power.plan import Plan
from ctsbayes.questions.optimal_design.fisher_information import subject_information, with_slopes

_BATCH = 8192  # Designs times draws, at a time.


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

"""Which block's value moves power: Sobol indices, by the estimators of Saltelli et al. (2010) in SALib."""

from collections.abc import Sequence

import numpy as np

from ctsbayes.execution.workers import Workers
from ctsbayes.numerics.arrays import Floats
from ctsbayes.power.engine import power_at
from ctsbayes.power.plan import Plan
from ctsbayes.priors.qmc import jackknife, uniforms
from ctsbayes.questions.assurance.conditional_mean import FOLDS, expected_power, normal_scores
from ctsbayes.questions.assurance.summary import varies
from ctsbayes.questions.base import STEADY, PowerAtPoint, Question
from ctsbayes.questions.sensitivity.question import SENSITIVITY
from ctsbayes.results.findings import Findings, ResultTable
from ctsbayes.study.options import Options

CURVES = ResultTable("sobol_curves", "analysis parameter share x power", exported=False)


def _variances(outputs: Floats) -> tuple[Floats, float]:
    """First-order and total variances, shaped (2, block), and the whole variance."""
    from SALib.analyze.sobol import first_order, total_order

    centre, scale = outputs[:2].mean(), float(outputs[:2].std())
    if scale == 0:
        return np.zeros((2, len(outputs) - 2)), 0.0
    a, b, *mixed = (outputs - centre) / scale
    shares = [[np.ravel(estimator(a, ab, b))[0] for ab in mixed] for estimator in (first_order, total_order)]
    return scale**2 * np.array(shares), scale**2


def sobol_indices(first: Floats, second: Floats) -> Floats:
    """Indices from two independent estimates of the output at A, at B, and at A with each block from B.

    Every variance is quadratic in the output, so that of half their difference is exactly what noise adds.
    """
    (parts, whole), (noisy_parts, noise) = _variances((first + second) / 2), _variances((first - second) / 2)
    return (parts - noisy_parts) / max(whole - noise, STEADY**2)


def explained_share(power: Floats, predicted: Floats, noise: Floats) -> float:
    """Var E[power | data] / Var power, from out-of-fold predictions."""
    variance = power.var()
    return float((variance - np.mean((power - predicted) ** 2)) / max(variance - noise.mean(), STEADY**2))


class Sobol(Question):
    stage = "Sobol indices"

    def __init__(self, plan: Plan, index: int, options: Options) -> None:
        super().__init__(plan, index)
        if plan.uncertain and plan.n_draws < 64:
            raise options.error("Sobol indices need at least 64 draws. Raise compute.draws.", "sobol")
        self.need_replicates(options, "sobol")

    @property
    def blocks(self) -> list[tuple[str, ...]]:
        return [block for block in self.plan.priors.blocks if set(block) & set(self.plan.uncertain)]

    @property
    def cost(self) -> float:
        return 2 + len(self.blocks) if len(self.blocks) > 1 else 0.1

    def _outputs(self, workers: Workers, half: int) -> dict[str, Floats]:
        """Each analysis's power at A, at B, and at each mixture of them."""
        plan, names = self.plan, self.plan.priors.coordinates
        both = uniforms([f"{name} {side}" for name in names for side in "AB"], plan.n_draws, plan.compute.seed, "sobol")
        found = []
        for from_b in [(), names, *self.blocks]:
            points = {name: both[f"{name} {'B' if name in from_b else 'A'}"] for name in names}
            draws = plan.priors.draw(plan.settings, points)
            found.append(power_at(plan, draws, plan.n_draws, workers, -(-plan.replicates // 2), f"sobol {half}"))
        return {name: np.array([powers[name].power for powers in found]) for name in found[0]}

    def _row(self, findings: Findings, analysis: str, factor: str, values: Sequence[float], estimator: str) -> None:
        row = {"analysis": analysis, "method": "sobol", "response": "power", "factor": factor}
        columns = dict(zip(("first_order", "first_order_se", "total", "total_se"), values, strict=True))
        findings.add(SENSITIVITY, {**row, **columns, "estimator": estimator})

    def _single_parameters(self, at_point: PowerAtPoint, name: str, findings: Findings) -> None:
        """Each parameter's own first-order share, and its curve for the report."""
        power, noise = at_point.powers[name].power, at_point.powers[name].noise
        folds = np.arange(power.size) % FOLDS
        for block in self.blocks:
            for parameter in (member for member in block if member in self.plan.uncertain):
                values = at_point.draws[parameter]
                curve = expected_power(normal_scores(values)[:, None], power, folds)
                share, se = jackknife(explained_share, power, curve, noise)
                if len(block) > 1:
                    self._row(findings, name, parameter, [np.clip(share, 0, 1), se, np.nan, np.nan], "regression")
                if self.index == 0:
                    order = np.argsort(values, kind="stable")
                    bins = [part for part in np.array_split(order, min(40, 1 + power.size // 50)) if part.size]
                    points = {"x": [np.median(values[b]) for b in bins], "power": [curve[b].mean() for b in bins]}
                    findings.add(CURVES, {"analysis": name, "parameter": parameter, "share": share, **points})

    def answer(self, at_point: PowerAtPoint, workers: Workers, findings: Findings) -> None:
        blocks = self.blocks
        varying = [name for name, powers in at_point.powers.items() if varies(powers)]
        outputs = self._outputs(workers, 0) if varying and len(blocks) > 1 else {}
        again = self._outputs(workers, 1) if outputs and self.plan.simulated else outputs
        for name in at_point.powers:
            if name not in varying:
                for factor in ["+".join(block) for block in blocks] or [""]:
                    self._row(findings, name, factor, [np.nan] * 4, "saltelli")
                continue
            indices, errors = np.ones((2, 1)), np.zeros((2, 1))  # A lone block explains everything.
            if outputs:
                indices, errors = jackknife(sobol_indices, outputs[name], again[name])
            for block, (first, total), error in zip(blocks, np.clip(indices, 0, 1).T, errors.T, strict=True):
                self._row(findings, name, "+".join(block), [first, error[0], total, error[1]], "saltelli")
            self._single_parameters(at_point, name, findings)

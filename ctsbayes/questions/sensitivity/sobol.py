"""Which block's value moves power: Sobol indices, by the estimators of Saltelli et al. (2010) in SALib."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from ctsbayes.execution.workers import Workers
from ctsbayes.numerics.arrays import Floats, Values
from ctsbayes.power.engine import power_at
from ctsbayes.power.plan import Plan
from ctsbayes.power.result import Powers
from ctsbayes.priors.qmc import SCRAMBLES, jackknife, uniforms
from ctsbayes.questions.assurance.conditional_mean import FOLDS, expected_power, normal_scores
from ctsbayes.questions.assurance.true_power import MOST_DRAWS, error_about, is_faint, true_power, varies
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


def _smoothed_indices(power: Floats, replicates: int, draws: Sequence[Values]) -> tuple[Floats, Floats] | None:
    """Indices and their errors from a regression of power on the parameters, if that misses little.

    `power` has a row for each set of `draws`.
    """
    sets, count = power.shape
    used = min(count, max(MOST_DRAWS // sets // SCRAMBLES * SCRAMBLES, SCRAMBLES))
    stacked = {name: np.concatenate([np.broadcast_to(own[name], count)[:used] for own in draws]) for name in draws[0]}
    smoothed = true_power(Powers(power[:, :used].ravel(), replicates), stacked)
    if smoothed.best is None or smoothed.best.size < sets * used:
        return None
    best = smoothed.best.reshape(sets, used)
    indices, errors = jackknife(sobol_indices, best, best)
    versions = smoothed.versions.reshape(-1, sets, used)
    return indices, np.hypot(errors, error_about(indices, lambda each: sobol_indices(each, each), versions))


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

    def _draws(self) -> Iterator[Values]:
        """At A, at B, and at each mixture of them."""
        plan, names = self.plan, self.plan.priors.coordinates
        both = uniforms([f"{name} {side}" for name in names for side in "AB"], plan.n_draws, plan.compute.seed, "sobol")
        for from_b in [(), names, *self.blocks]:
            points = {name: both[f"{name} {'B' if name in from_b else 'A'}"] for name in names}
            yield plan.priors.draw(plan.settings, points)

    @property
    def _half(self) -> int:
        return -(-self.plan.replicates // 2)

    def _outputs(self, workers: Workers, half: int) -> dict[str, Floats]:
        """Each analysis's power at each set of draws."""
        plan = self.plan
        found = [power_at(plan, own, plan.n_draws, workers, self._half, f"sobol {half}") for own in self._draws()]
        return {name: np.array([powers[name].power for powers in found]) for name in found[0]}

    def _row(self, findings: Findings, analysis: str, factor: str, values: Sequence[float], estimator: str) -> None:
        row = {"analysis": analysis, "method": "sobol", "response": "power", "factor": factor}
        columns = dict(zip(("first_order", "first_order_se", "total", "total_se"), values, strict=True))
        findings.add(SENSITIVITY, {**row, **columns, "estimator": estimator})

    def _single_parameters(self, at_point: PowerAtPoint, name: str, findings: Findings) -> None:
        """Each parameter's own first-order share, and its curve for the report."""
        power, noise = at_point.powers[name].power, at_point.powers[name].noise
        versions = None
        if is_faint(powers := at_point.powers[name]):
            smoothed = true_power(powers, at_point.draws)
            if smoothed.best is not None:
                power, noise, versions = smoothed.best, np.zeros(smoothed.best.size), smoothed.versions
        folds = np.arange(power.size) % FOLDS
        for block in self.blocks:
            for parameter in (member for member in block if member in self.plan.uncertain):
                values = at_point.draws[parameter][: power.size]
                curve = expected_power(normal_scores(values)[:, None], power, folds)
                share, se = jackknife(explained_share, power, curve, noise)
                if len(block) > 1:
                    if versions is not None:
                        explained = partial(explained_share, predicted=curve, noise=noise)
                        se = np.hypot(se, error_about(share, explained, versions))
                    self._row(findings, name, parameter, [np.clip(share, 0, 1), se, np.nan, np.nan], "regression")
                if self.index == 0:
                    order = np.argsort(values, kind="stable")
                    bins = [part for part in np.array_split(order, min(40, 1 + power.size // 50)) if part.size]
                    points = {"x": [np.median(values[b]) for b in bins], "power": [curve[b].mean() for b in bins]}
                    findings.add(CURVES, {"analysis": name, "parameter": parameter, "share": share, **points})

    def answer(self, at_point: PowerAtPoint, workers: Workers, findings: Findings) -> None:
        blocks = self.blocks
        varying = [name for name, powers in at_point.powers.items() if varies(powers, at_point.draws)]
        outputs = self._outputs(workers, 0) if varying and len(blocks) > 1 else {}
        again = self._outputs(workers, 1) if outputs and self.plan.simulated else outputs
        for name in at_point.powers:
            if name not in varying:
                for factor in ["+".join(block) for block in blocks] or [""]:
                    self._row(findings, name, factor, [np.nan] * 4, "saltelli")
                continue
            indices, errors = np.ones((2, 1)), np.zeros((2, 1))  # A lone block explains everything.
            estimator = "saltelli"
            if outputs:
                indices, errors = jackknife(sobol_indices, outputs[name], again[name])
            if outputs and is_faint(at_point.powers[name]):
                both = (outputs[name] + again[name]) / 2
                if smoothed := _smoothed_indices(both, 2 * self._half, list(self._draws())):
                    (indices, errors), estimator = smoothed, "smoothed"
            for block, (first, total), error in zip(blocks, np.clip(indices, 0, 1).T, errors.T, strict=True):
                self._row(findings, name, "+".join(block), [first, error[0], total, error[1]], estimator)
            self._single_parameters(at_point, name, findings)

"""An approximation is trusted only as far as simulation confirms it, so a few draws are also simulated."""

from collections.abc import Iterator, Sequence

import numpy as np

from ctsbayes.errors import StudyError, quoted
from ctsbayes.execution.workers import Workers
from ctsbayes.power.plan import Plan
from ctsbayes.power.result import some_draws
from ctsbayes.power.simulation.run import CHUNK_VALUES, Job, simulate
from ctsbayes.questions.base import PowerAtPoint, Question, is_landmark
from ctsbayes.results.findings import Findings, ResultTable
from ctsbayes.study.options import Options

SPOT_CHECK = ResultTable("spot_check", "analysis approximated simulated simulated_se trials")
_BUDGET = 3_000_000  # Rows of data for each analysis that is checked.
_LEAST_TRIALS, _MOST_TRIALS = 200, 4000
_LEVELS = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
_TOLERATED = 0.03  # In power, beyond three standard errors.


class SpotCheck(Question):
    @classmethod
    def pose(cls, plans: Sequence[Plan], index: int, options: Options | None) -> Iterator[Question]:
        if plans[index].approximated and is_landmark(index, plans):
            yield cls(plans[index], index)

    @property
    def size(self) -> float:
        return len(self.plan.approximated[:4]) * _BUDGET / CHUNK_VALUES

    def answer(self, at_point: PowerAtPoint, workers: Workers, findings: Findings) -> None:
        plan = self.plan
        for analysis in plan.approximated[:4]:
            power = at_point.powers[analysis.name].power
            # Typical draws of those in the range where power is sensitive, and not its extremes.
            order = np.argsort(power, kind="stable")
            ranks = np.clip(np.searchsorted(power[order], _LEVELS), 0.02 * power.size, 0.98 * (power.size - 1))
            chosen = order[np.unique(ranks.astype(int))]
            trials = min(_MOST_TRIALS, _BUDGET // (chosen.size * plan.trial.weight))
            if trials < _LEAST_TRIALS:
                continue
            job = Job(plan, [analysis], chosen.size, trials, "spot check", plain=True)
            try:
                simulated = simulate(job, some_draws(at_point.draws, chosen), workers)[0][analysis.name].power
            except StudyError as fault:
                name = quoted(analysis.name)
                findings.warn(f"The formula for {name} could not be checked by simulation: {fault}")
                continue
            middle = (simulated + power[chosen]) / 2
            errors, gaps = np.sqrt(middle * (1 - middle) / trials), np.abs(simulated - power[chosen])
            for approximated, found, error in zip(power[chosen], simulated, errors, strict=True):
                row = {"analysis": analysis.name, "approximated": approximated, "simulated": found}
                findings.add(SPOT_CHECK, row | {"simulated_se": error, "trials": trials})
            if np.any(gaps > _TOLERATED + 3 * errors):
                findings.warn(
                    f"The formula and simulation disagree on the power of {quoted(analysis.name)}. The arms may be "
                    "too small, or the endpoint too skewed, for the formula. Use 'compute: {method: simulation}'.",
                    " at ".join(filter(None, [f"by up to {100 * gaps.max():.0f} points", str(plan.point)])),
                )

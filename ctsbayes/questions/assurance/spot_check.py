"""What the check of each power formula found."""

import numpy as np

from ctsbayes.execution.workers import Workers
from ctsbayes.power.formula_check import check_warnings
from ctsbayes.questions.base import PowerAtPoint, Question
from ctsbayes.results.findings import Findings, ResultTable

SPOT_CHECK = ResultTable("spot_check", "analysis approximated simulated simulated_se trials replaced_by")


class SpotCheck(Question):
    def answer(self, at_point: PowerAtPoint, workers: Workers, findings: Findings) -> None:
        plan = self.plan
        for name, check in plan.checks.items():
            if check.exact is None:
                continue
            for approximated, exact in zip(check.approximated, check.exact, strict=True):
                middle = (approximated + exact) / 2
                error = np.sqrt(middle * (1 - middle) / check.trials) if check.trials else 0.0
                row = {"analysis": name, "approximated": approximated, "simulated": exact, "simulated_se": error}
                findings.add(SPOT_CHECK, row | {"trials": check.trials, "replaced_by": str(plan.routes.get(name, ""))})
        for message, figure in check_warnings(plan, plan.checks):
            findings.warn(message, " at ".join(filter(None, [figure, str(plan.point)])))

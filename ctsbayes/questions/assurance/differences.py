"""How much assurance changes from the first scenario of an axis to each of the others."""

from collections.abc import Sequence

import numpy as np

from ctsbayes.power.plan import Plan
from ctsbayes.power.result import Powers
from ctsbayes.priors.qmc import SCRAMBLES, standard_error
from ctsbayes.questions.assurance.summary import mean_power
from ctsbayes.questions.base import PowerAtPoint
from ctsbayes.results.findings import Findings
from ctsbayes.results.result import Row
from ctsbayes.study.grid import GridAxis


def _difference(own: Powers, reference: Powers, same_seed: bool) -> Row:
    """Points share random numbers scramble by scramble, so the scrambles' own differences give the error."""
    (first, first_error), (second, second_error) = mean_power(own), mean_power(reference)
    paired = same_seed and min(own.power.size, reference.power.size) >= SCRAMBLES
    if paired:
        gaps = [own.power[k::SCRAMBLES].mean() - reference.power[k::SCRAMBLES].mean() for k in range(SCRAMBLES)]
        error = standard_error(np.array(gaps))
    else:
        error = float(np.hypot(first_error, second_error))
    return {"difference": first - second, "difference_se": error, "paired": paired}


def record_differences(
    axes: Sequence[GridAxis], plans: Sequence[Plan], at_point: Sequence[PowerAtPoint], findings: Findings
) -> None:
    index_of = {tuple(plan.point.labels.values()): index for index, plan in enumerate(plans)}
    for axis in (axis for axis in axes if not axis.swept):
        name, first = axis.names[0], axis.rows[0][0]
        for plan, found in zip(plans, at_point, strict=True):
            if plan.point.labels[name] == first:
                continue
            other = index_of[tuple({**plan.point.labels, name: first}.values())]
            same_seed = plan.compute.seed == plans[other].compute.seed
            for analysis, powers in found.powers.items():
                if (reference := at_point[other].powers.get(analysis)) is not None:
                    row = {"analysis": analysis, "axis": name, "reference": first}
                    findings.add("differences", plan.point.labels, row | _difference(powers, reference, same_seed))

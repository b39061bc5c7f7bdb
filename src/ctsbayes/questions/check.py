"""Try a study on a few draws, to find its faults and its cost without running it."""

import time
from typing import Any

from ctsbayes.power.engine import power_at, some_draws
from ctsbayes.power.plan import make_plans
from ctsbayes.power.workers import Workers
from ctsbayes.questions.describe import describe, unused
from ctsbayes.questions.run import plans_to_run, questions_of
from ctsbayes.study.spec import Spec

_TRIED_DRAWS = 1024
_TRIED_POINTS = 12
_START_SECONDS, _START_BYTES = 3.0, 250e6  # Loading libraries and drawing the report.


def check_study(spec: Spec, workers: Workers) -> dict[str, Any]:
    """The description of `describe`, with warnings and the predicted seconds and bytes of a run."""
    plans = make_plans(spec.points)
    if any(plan.analyses for plan in plans):
        plans = plans_to_run(spec)
    work = len(plans) + sum(question.cost for question in questions_of(plans))
    tried = plans[:: -(-len(plans) // _TRIED_POINTS)]
    seconds = 0.0
    for plan in tried:
        with plan.point.named_in_errors():
            count, truths = min(plan.draws, _TRIED_DRAWS), plan.truths()
            if plan.analyses:
                power_at(plan, plan.estimates, 1, workers)
                start = time.perf_counter()
                power_at(plan, some_draws(truths, slice(count)), count, workers)
                seconds += (time.perf_counter() - start) * plan.draws / count / workers.count
    stored = sum(plan.draws * len(plan.analyses) for plan in plans)
    cost = {"seconds": _START_SECONDS + seconds * work / len(tried), "bytes": _START_BYTES + 24 * stored}
    return describe(spec, plans) | cost | {"warnings": list(unused(spec, plans))}

"""Try a study on a few draws, to find its faults and its cost without running it."""

import time
from typing import Any

import numpy as np

from ctsbayes.power.engine import approximated_power
from ctsbayes.power.plan import Plan, make_plans
from ctsbayes.power.powers import some_draws
from ctsbayes.power.simulation import CHUNK_VALUES, Job, simulate
from ctsbayes.power.workers import Workers, available_cores
from ctsbayes.questions.describe import cautions, describe
from ctsbayes.questions.run import plans_to_run, questions_of
from ctsbayes.study.spec import Spec

_TRIED_DRAWS = 1024
_TRIED_POINTS = 12
_START_SECONDS, _START_BYTES = 3.0, 250e6  # Loading libraries and drawing the report.


def _seconds(plan: Plan, workers: Workers) -> float:
    """The time of the main answer, scaled up from a small piece of it. The first call of each kind warms it up."""
    truths, seconds = plan.truths(), 0.0
    if plan.approximated:
        count = min(plan.draws, _TRIED_DRAWS)
        approximated_power(plan, plan.estimates, 1, workers)
        start = time.perf_counter()
        approximated_power(plan, some_draws(truths, slice(count)), count, workers)
        seconds += (time.perf_counter() - start) * plan.draws / count
    if plan.simulated:
        trials = min(plan.draws * plan.replicates, max(1, CHUNK_VALUES // plan.trial.weight))
        simulate(Job(plan, plan.simulated, 1, 1), some_draws(truths, slice(1)), workers)
        start = time.perf_counter()
        simulate(Job(plan, plan.simulated, trials, 1), some_draws(truths, np.arange(trials) % plan.draws), workers)
        seconds += (
            (time.perf_counter() - start) * plan.draws * plan.replicates / trials * (1.25 if plan.uncertain else 1)
        )
    return seconds / min(workers.count, available_cores())


def check_study(spec: Spec, workers: Workers) -> dict[str, Any]:
    """The description of `describe`, with warnings and the predicted seconds and bytes of a run."""
    plans = make_plans(spec.points)
    if any(plan.analyses for plan in plans):
        plans = plans_to_run(spec)
    work = len(plans) + sum(question.cost for question in questions_of(plans))
    tried, seconds = plans[:: -(-len(plans) // _TRIED_POINTS)], 0.0
    for plan in tried:
        with plan.point.named_in_errors():
            seconds += _seconds(plan, workers)
    stored = sum(plan.draws * len(plan.analyses) for plan in plans)
    cost = {"seconds": _START_SECONDS + seconds * work / len(tried), "bytes": _START_BYTES + 24 * stored}
    return describe(spec, plans) | cost | {"warnings": cautions(spec, plans)}

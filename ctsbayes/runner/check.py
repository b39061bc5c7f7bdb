"""Try a study on a few draws, to find its faults and its cost without running it."""

import time
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ctsbayes.execution.workers import Workers, available_cores
from ctsbayes.power.engine import approximated_power
from ctsbayes.power.plan import Plan, make_plans
from ctsbayes.power.result import some_draws
from ctsbayes.power.simulation.run import CHUNK_VALUES, Job, simulate, trials_per_chunk
from ctsbayes.questions.registry import questions_of
from ctsbayes.results.info import CheckInfo
from ctsbayes.runner.describe import describe
from ctsbayes.runner.run import plans_to_run
from ctsbayes.runner.warnings import study_warnings
from ctsbayes.study.spec import Spec

_TRIED_DRAWS = 1024
_ENOUGH_SECONDS = 0.1
_TRIED_POINTS = 12
_START_SECONDS, _START_BYTES = 3.5, 270e6  # Loading libraries and drawing the report.
_BYTES_PER_ROW, _BYTES_PER_STORED = 100, 32
_TYPICAL_VARIANCE = 0.15  # Of one trial's success, given its truth.


def _timed(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def _seconds_for(work: Callable[[int], object], most: int) -> float:
    """The processor time of work on `most` items. Pieces grow only until the cost of one more item is plain."""
    count = fewest = min(most, max(2, most // 64))
    seconds = overhead = _timed(partial(work, count))
    while count < most and seconds - overhead < max(_ENOUGH_SECONDS, overhead / 2):
        count = min(most, count * (4 if overhead * most / fewest > _ENOUGH_SECONDS else most))
        seconds = _timed(partial(work, count))
    return seconds if count == most else overhead + (seconds - overhead) * (most - fewest) / (count - fewest)


def _power_seconds(plan: Plan) -> float:
    """The processor time of the main answer, scaled up from a small piece. The first call of each kind warms it up."""
    draws, seconds = plan.draw(), 0.0
    with Workers(1) as alone:

        def approximate_some(count: int) -> None:
            approximated_power(plan, some_draws(draws, slice(count)), count, alone)

        def simulate_some(count: int) -> None:
            simulate(Job(plan, plan.simulated, count, 1), some_draws(draws, np.arange(count) % plan.n_draws), alone)

        if plan.approximated:
            most = min(plan.n_draws, _TRIED_DRAWS)
            approximated_power(plan, plan.estimates, 1, alone)
            seconds += _seconds_for(approximate_some, most) * plan.n_draws / most
        if plan.simulated:
            most = min(plan.n_draws * plan.replicates, trials_per_chunk(plan.trial))
            simulate_some(1)
            trials = plan.n_draws * plan.replicates + plan.budget.trials_at_estimates
            seconds += _seconds_for(simulate_some, most) * trials / most
    return seconds


def _summary_seconds(plan: Plan) -> float:
    """What one core then does with each point's power."""
    fits = 0.1 * len(plan.simulated) if plan.uncertain else 0.0
    return 0.01 + fits + 3e-7 * plan.n_draws * (len(plan.analyses) + len(plan.uncertain))


def _growth(plan: Plan) -> float:
    """The likely work of `compute.precision`, in runs of the planned size."""
    if plan.compute.precision is None:
        return 1.0
    if not plan.simulated:
        return max(1.0, 2 * (0.3 / plan.compute.precision) ** (4 / 3) / plan.n_draws) if plan.uncertain else 1.0
    wanted = _TYPICAL_VARIANCE / plan.compute.precision**2 / (plan.n_draws * plan.replicates)
    return 1.0 + 2 * wanted if wanted > 1 else 1.0


def _bytes(plans: Sequence[Plan], cores: int) -> float:
    stored = sum(p.n_draws * (len(p.analyses) + p.replicates * sum(len(a.keep) for a in p.simulated)) for p in plans)
    stored += max(plan.n_draws * (3 + len(plan.uncertain)) for plan in plans)
    rows = max(max(plan.trial.values_per_trial, CHUNK_VALUES) if plan.simulated else 0 for plan in plans)
    return _START_BYTES + _BYTES_PER_STORED * stored + _BYTES_PER_ROW * rows * cores


def check_study(spec: Spec, workers: Workers) -> CheckInfo:
    """The description of `describe`, with warnings and the predicted seconds and bytes of a run."""
    plans, cores = make_plans(spec.points), min(workers.count, available_cores())
    if any(plan.analyses for plan in plans):
        plans = plans_to_run(spec)
    questions, step = questions_of(plans), -(-len(plans) // _TRIED_POINTS)
    power = {}
    for index in range(step // 2, len(plans), step):
        with plans[index].point.named_in_errors():
            power[index] = _power_seconds(plans[index]) / (1 + 0.8 * (cores - 1))
    each = np.interp(np.arange(len(plans)), list(power), list(power.values())) * [_growth(plan) for plan in plans]
    seconds = _START_SECONDS + each.sum() + sum(map(_summary_seconds, plans))
    seconds += sum(q.cost * each[q.index] + q.own_seconds for q in questions)
    memory = _bytes(plans, cores) + max((question.own_bytes * cores for question in questions), default=0)
    return CheckInfo(describe(spec, plans, study_warnings(spec, plans, questions)), float(seconds), memory)

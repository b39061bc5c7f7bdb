"""How large a run may be, and how much more to draw until assurance has the standard error in `compute.precision`."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from ctsbayes import limits
from ctsbayes.errors import StudyError
from ctsbayes.power.plan import Plan
from ctsbayes.power.simulation.run import Job, check_size
from ctsbayes.questions.base import PowerAtPoint

_MOST_GROWTH = {"approximation": 4, "simulation": 64}  # In one round. Sobol points gain faster than 1 / sqrt(n).


def _shortfalls(plans: Sequence[Plan], at_points: Sequence[PowerAtPoint]) -> list[tuple[float, str]]:
    """For each assurance that misses its target: its SE over the target, and how it was computed."""
    return [
        (row["assurance_se"] / plan.compute.precision, row["computed_by"])
        for plan, found in zip(plans, at_points, strict=True)
        for row in found.rows.values()
        if plan.compute.precision and row["assurance_se"] >= plan.compute.precision
    ]


def check_sizes(plans: Sequence[Plan]) -> None:
    """Refuse a run that would pass the limits on what is simulated and stored."""
    stored = max(plan.n_draws for plan in plans) * sum(len(plan.analyses) for plan in plans)
    if stored > limits.STORED_VALUES:
        raise StudyError(
            f"points, analyses and draws multiply to {stored:,} values, and the limit is {limits.STORED_VALUES:,}. "
            "Lower compute.draws, or shorten the sweep.",
            plans[0].compute.at,
        )
    for plan in plans:
        if plan.simulated:
            check_size(Job(plan, plan.simulated, plan.n_draws, plan.replicates))


def grown(plans: Sequence[Plan], factor: int) -> list[Plan]:
    """All points grow together, so that they go on sharing their draws."""
    return [
        Plan(replace(p.point, growth=p.point.growth * factor), p.coordinates).rerouted(p.routes, p.checks)
        for p in plans
    ]


def more_precise(plans: Sequence[Plan], at_points: Sequence[PowerAtPoint]) -> list[Plan] | None:
    """The plans of the next round, or None if the target is met or nothing larger is within the limits."""
    wanted = [min(1.1 * ratio**2, _MOST_GROWTH[how]) for ratio, how in _shortfalls(plans, at_points)]
    for exponent in range(math.ceil(math.log2(max(wanted, default=1))), 0, -1):
        larger = grown(plans, 2**exponent)
        with suppress(StudyError):
            check_sizes(larger)
            work = [[(p.n_draws, p.replicates if p.simulated else 0) for p in group] for group in (plans, larger)]
            return larger if work[0] != work[1] else None
    return None


def is_met(plans: Sequence[Plan], at_points: Sequence[PowerAtPoint]) -> bool:
    return not _shortfalls(plans, at_points)

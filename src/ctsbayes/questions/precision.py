"""`compute.precision`: how much more to draw, until the standard error of assurance is below a target."""

import math
from collections.abc import Sequence
from dataclasses import replace

from ctsbayes import limits
from ctsbayes.power.plan import Plan
from ctsbayes.questions.base import Assured

_MOST_GROWTH = {"approximation": 4, "simulation": 64}  # In one round. Sobol points gain faster than 1 / sqrt(n).


def _shortfalls(plans: Sequence[Plan], assured: Sequence[Assured]) -> list[tuple[float, str]]:
    """For each assurance that misses its target: its SE over the target, and how it was computed."""
    return [
        (row["assurance_se"] / plan.compute.precision, row["computed_by"])
        for plan, found in zip(plans, assured, strict=True)
        for row in found.rows.values()
        if plan.compute.precision and row["assurance_se"] >= plan.compute.precision
    ]


def _fits(plans: Sequence[Plan]) -> bool:
    trials = [(p.draws * p.replicates, sum(len(a.keep) for a in p.simulated)) for p in plans if p.simulated]
    return max(p.draws for p in plans) * sum(len(p.analyses) for p in plans) <= limits.STORED_VALUES and all(
        count <= limits.TRIALS and count * kept <= limits.KEPT_VALUES for count, kept in trials
    )


def grown(plans: Sequence[Plan], factor: int) -> list[Plan]:
    """All points grow together, so that they go on sharing their draws."""
    return [Plan(replace(p.point, growth=p.point.growth * factor), p.coordinates) for p in plans]


def more_precise(plans: Sequence[Plan], assured: Sequence[Assured]) -> list[Plan] | None:
    """The plans of the next round, or None if the target is met or nothing larger is within the limits."""
    wanted = [min(1.1 * ratio**2, _MOST_GROWTH[how]) for ratio, how in _shortfalls(plans, assured)]
    for exponent in range(math.ceil(math.log2(max(wanted, default=1))), 0, -1):
        larger = grown(plans, 2**exponent)
        if _fits(larger):
            work = [[(p.draws, p.replicates * bool(p.simulated)) for p in group] for group in (plans, larger)]
            return larger if work[0] != work[1] else None
    return None


def is_met(plans: Sequence[Plan], assured: Sequence[Assured]) -> bool:
    return not _shortfalls(plans, assured)

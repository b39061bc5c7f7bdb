"""Draws of the parameters at the points of a study."""

from collections.abc import Sequence

from ctsbayes.numerics.arrays import Values
from ctsbayes.power.plan import Plan


def draws_at(plans: Sequence[Plan]) -> list[Values]:
    """Most sweeps leave the priors alone, so points with the same priors share one copy of their draws."""
    shared: dict[object, Values] = {}
    found = []
    for plan in plans:
        settings = [float(plan.settings[n]) for prior in plan.priors.lines for n in prior.uses if n in plan.settings]
        key = (plan.point.scenario, *settings, plan.n_draws, plan.compute.seed)
        if key not in shared:
            with plan.point.named_in_errors():
                shared[key] = plan.draw()
        found.append(shared[key])
    return found

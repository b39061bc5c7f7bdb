"""Draws of the parameters at the points of a study."""

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from ctsbayes.errors import StudyError, quoted
from ctsbayes.numerics.arrays import Value, Values
from ctsbayes.power.plan import Plan, make_plans
from ctsbayes.power.result import DRAW, SOBOL
from ctsbayes.priors.qmc import uniforms
from ctsbayes.study.spec import Spec


def _priors_key(plan: Plan) -> Hashable:
    """Most sweeps leave the priors alone. Points with equal keys have the same draws."""
    used = (name for prior in plan.priors.lines for name in prior.uses if name in plan.settings)
    return plan.point.scenario, plan.compute.seed, plan.n_draws, *(float(plan.settings[name]) for name in used)


def draws_at(plans: Sequence[Plan]) -> list[Values]:
    """Each point's draws. Those that repeat share one copy."""
    shared: dict[Hashable, Values] = {}
    for plan in plans:
        if (key := _priors_key(plan)) not in shared:
            with plan.point.named_in_errors():
                shared[key] = plan.draw()
    return [shared[_priors_key(plan)] for plan in plans]


def _drawn(plan: Plan, count: int) -> dict[str, Value]:
    with plan.point.named_in_errors():
        return plan.priors.draw(plan.settings, uniforms(plan.coordinates, count, plan.compute.seed))


def draw_dataset(spec: Spec, count: int | None) -> xr.Dataset:
    """The draws that a run would make, if they are the same at every point."""
    plans = make_plans(spec.points)
    count = count or plans[0].budget.planned_draws
    if DRAW in plans[0].priors.names:
        raise spec.error("parameters", f"'{DRAW}' names the dimension of the draws. Rename the parameter.")
    first, *others = {_priors_key(plan): plan for plan in plans}.values()
    draws = _drawn(first, count)
    for plan in others:
        own = _drawn(plan, count)
        if differ := [name for name in draws | own if not np.array_equal(draws.get(name, ()), own.get(name, ()))]:
            axis, label = next((k, v) for k, v in first.point.labels.items() if plan.point.labels[k] != v)
            raise StudyError(
                f"the draws of {quoted(differ[0])} differ between {first.point} and {plan.point}. Pick one, as in "
                f"study.set({axis}={label!r}).draw()."
            )
    variables = {name: (DRAW, np.broadcast_to(values, count).copy()) for name, values in draws.items()}
    return xr.Dataset(variables, {DRAW: np.arange(count)}, SOBOL)

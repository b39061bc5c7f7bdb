"""Warnings about one point of a study: above all, features of the design that an analysis does not feel."""

from collections.abc import Iterator

from ctsbayes.errors import quoted
from ctsbayes.methods.base import Composite
from ctsbayes.methods.multiplicity.procedures import Multiplicity
from ctsbayes.power.analysis import Analysis
from ctsbayes.power.plan import Plan


def _unfelt(plan: Plan, analysis: Analysis) -> Iterator[str]:
    trial, name, variables = plan.trial, quoted(analysis.name), analysis.variables
    if analysis.method.event_time is not None or isinstance(analysis.method, Composite):
        return
    used = {n for arm_model in plan.arm_models.values() for step in arm_model.needed_for(variables) for n in step.names}
    times = [endpoint.time.text for endpoint in trial.follow_up.endpoints] if trial.follow_up else []
    if uncensored := [time for time in times if time in used]:
        yield f"{name} sees {quoted(uncensored[0])} uncensored: only log_rank allows for censoring."
    elif trial.escapes_dropout(variables):
        yield (
            f"Dropout at a time has no effect on {name}, which uses no sample over time and so sees every subject. "
            "To lose those who leave, analyse a sample, as with observed(y, time)."
        )
    if trial.follow_up and trial.follow_up.ends_early and trial.is_sampled(variables):
        yield f"{name} sees every sample of each recruited subject, even those due after 'duration' or 'events'."


def _about_success(plan: Plan, analysis: Analysis) -> Iterator[str]:
    named = analysis.success.names if analysis.success else ()
    for name in named:
        if name in analysis.method.outputs and name in (*plan.settings, *plan.priors.names):
            yield (
                f"In the success rule of {quoted(analysis.name)}, {quoted(name)} means your own setting or "
                f"parameter. For the output of that name, write {analysis.name}.{name}."
            )
    family = analysis.method.parts if isinstance(analysis.method, Multiplicity) else ()
    for part in plan.analyses:
        if part.success and part is not analysis and (part.name in family or f"{part.name}.significant" in named):
            yield (
                f"{quoted(analysis.name)} uses the significance of {quoted(part.name)}, and not its 'success'. "
                "To require that too, write its condition in a rule."
            )


def plan_warnings(plan: Plan) -> Iterator[str]:
    for prior in plan.priors.lines:
        yield from prior.warnings(plan.settings | plan.estimates)
    for analysis in plan.analyses:
        yield from analysis.method.warnings
        yield from _unfelt(plan, analysis)
        yield from _about_success(plan, analysis)
    if analysed := [name for analysis in plan.analyses for name in analysis.variables]:
        for name in plan.trial.idle_limits(analysed):
            yield f"The lloq of {quoted(name)} has no effect on power, because no analysis uses its samples."

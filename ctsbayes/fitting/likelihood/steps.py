"""The steps that the data depend on, and how often each of their variables is drawn."""

import re
from collections.abc import Sequence
from dataclasses import replace

from ctsbayes.errors import Location, StudyError, quoted
from ctsbayes.fitting.linear_ode.compartments import Compartments, compartments
from ctsbayes.language.distributions.correlation import correlated_groups
from ctsbayes.language.expressions.tree import Number, names_in
from ctsbayes.language.model.dose_statements import LatestDose
from ctsbayes.language.model.levels import RepeatedMeasures, Varies, changing, following, resolve_levels, split_scores
from ctsbayes.language.model.ode_system import system_for
from ctsbayes.language.model.order import in_order, needed_for
from ctsbayes.language.model.statements import Assignment, DoseProperty, Model, Random, Statement
from ctsbayes.language.model.time_statements import TIME, ExposureMetric, State
from ctsbayes.language.model.variable import Level

FitStep = Statement | Compartments
PERIOD = "period"


def used_names(model: Model) -> set[str]:
    """Those that other lines use, other than through their samples."""
    trees = [tree for s in model.statements if isinstance(s, State) for tree in (s.rate, s.initial)]
    lines = [step for step in model.statements if not isinstance(step, ExposureMetric)]
    return {*names_in(*trees), *(name for step in lines for name in step.uses)}


def compartments_as_written(model: Model) -> list[str]:
    text = re.sub("#.*", "", model.text)
    written = {name: place for place, name in enumerate(re.findall(r"d\s*/\s*dt\s*\(\s*(\w+)", text))}
    return sorted((s.name for s in model.statements if isinstance(s, State)), key=lambda name: written.get(name, 0))


def with_scores(model: Model) -> Model:
    """A Gaussian variable that keeps its quantile while its arguments change becomes a score and an assignment."""
    in_time, by_period = changing(model.statements), following(model.statements, [PERIOD], Level.PERIOD)
    moving = {Level.PERIOD: in_time, Level.SUBJECT: in_time | by_period}
    steps, pairs = split_scores(model.statements, model.correlations, moving, "the score of {}")
    return Model(tuple(steps), pairs, model.text)


def levels(model: Model, needed: Sequence[FitStep], timed: bool) -> dict[str, Level]:
    """How often each random variable is drawn. Without time, one that no line uses is measured on each row."""
    used = used_names(model)
    if timed:
        sources = {PERIOD: Varies.PERIOD} | dict.fromkeys([TIME, *compartments_as_written(model)], Varies.TIME)
        schedule = RepeatedMeasures(sources, used, fitted=True)
    else:
        shared = used.union(*(group for group in correlated_groups(model.correlations) if used & set(group)))
        schedule = RepeatedMeasures({}, used, timed=False, on_each_row=model.variables.keys() - shared, fitted=True)
    return resolve_levels(needed, model.correlations, schedule)[1]


def _unsupported(form: str, mend: str, at: Location) -> StudyError:
    problem = f"the data depend on {form}, which a fit does not support."
    return StudyError(f"{problem} {mend}, or fit it elsewhere and read the result with from_file.", at)


def _solved(model: Model, wanted: Sequence[str]) -> Compartments:
    moving = changing(model.statements)
    curves = [s for s in model.statements if isinstance(s, State | Assignment) and s.name in moving]
    system = system_for(Number(0), curves, wanted)
    for state in system.states:
        alone = tuple(s if s is state else replace(s, rate=Number(0)) for s in system.states)
        if not replace(system, states=alone).linear:
            raise StudyError(
                f"d/dt({state.name}) is not linear in the compartments, or its coefficients change with time. A fit "
                "solves only linear equations. Simplify it, or fit it elsewhere and read the result with from_file.",
                state.at,
            )
    made = compartments(system)
    for step in model.statements:
        if isinstance(step, DoseProperty) and step.compartment in made.names:
            raise _unsupported(f"{step.kind}({step.compartment})", "Put its effect in the data's doses", step.at)
        if isinstance(step, LatestDose) and step.name in made.uses:
            raise _unsupported(f"{step.kind}({step.compartment})", "Read it from a column of the data", step.at)
    for name in sorted(moving.intersection(made.uses)):
        problem = f"{quoted(name)} changes with time, so a fit cannot use it in a rate or an initial value."
        raise StudyError(f"{problem} Use a value that is fixed for the subject or the period.", made.at)
    return made


def steps_for(model: Model, measured: Sequence[str]) -> tuple[FitStep, ...]:
    """What the measured variables depend on, in order, with one step for all the compartments."""
    needed: tuple[FitStep, ...] = needed_for(measured, model.statements)
    if wanted := [step.name for step in needed if isinstance(step, State)]:
        steps: list[FitStep] = [step for step in model.statements if not isinstance(step, State)]
        steps.append(_solved(model, wanted))
        needed = needed_for(measured, steps if any(isinstance(s, ExposureMetric) for s in needed) else in_order(steps))
    for step in needed:
        if isinstance(step, LatestDose):
            raise _unsupported(f"{step.kind}({step.compartment})", "Read it from a column of the data", step.at)
        if isinstance(step, Random) and step.level is Level.OCCASION:
            raise _unsupported("'per occasion'", "Use 'per period' if nothing carries over", step.at)
        if isinstance(step, ExposureMetric):
            raise StudyError(
                f"the data depend on {step.kind}(...), which a fit cannot compute. Fit the samples over time, or write "
                "this quantity as a formula.",
                step.at,
            )
    return needed

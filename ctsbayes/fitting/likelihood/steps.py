"""What changes with time in a model, how often each variable is drawn, and the steps that the data depend on."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace

from ctsbayes.errors import StudyError, quoted
from ctsbayes.fitting.linear_ode.compartments import Compartments, compartments
from ctsbayes.language.distributions.correlation import correlated_groups
from ctsbayes.language.expressions.tree import Number, Vector, names_in
from ctsbayes.language.model.levels import split_scores
from ctsbayes.language.model.ode_system import system_for
from ctsbayes.language.model.order import in_order, needed_for
from ctsbayes.language.model.statements import Assignment, Model, Random, Statement
from ctsbayes.language.model.time_statements import TIME, ExposureMetric, State

FitStep = Statement | Compartments
PERIOD = "period"
LEVELS = ("subject", "period", "time")  # From the coarsest. "time" is each row.


def _following(model: Model, sources: Collection[str], level: str) -> set[str]:
    names = set(sources)
    for step in model.statements:
        if not isinstance(step, ExposureMetric) and (
            names.intersection(step.uses) or getattr(step, "level", "") == level
        ):
            names.update(step.names)
    return names


def changing(model: Model) -> set[str]:
    return _following(model, [TIME, *(s.name for s in model.statements if isinstance(s, State))], "time")


def used_names(model: Model) -> set[str]:
    """Those that other lines use, other than through their samples."""
    trees = [tree for s in model.statements if isinstance(s, State) for tree in (s.rate, s.initial)]
    return {
        *names_in(Vector(tuple(trees))),
        *(n for s in model.statements if not isinstance(s, ExposureMetric) for n in s.uses),
    }


def compartments_as_written(model: Model) -> list[str]:
    text = re.sub("#.*", "", model.text)
    written = {name: place for place, name in enumerate(re.findall(r"d\s*/\s*dt\s*\(\s*(\w+)", text))}
    return sorted((s.name for s in model.statements if isinstance(s, State)), key=lambda name: written.get(name, 0))


def with_scores(model: Model) -> Model:
    """A Gaussian variable that keeps its quantile while its arguments change becomes a score and an assignment."""
    moving = {"period": changing(model), "subject": changing(model) | _following(model, [PERIOD], "period")}
    random = [step for step in model.statements if isinstance(step, Random)]
    scores = {s.name: f"the score of {s.name}" for s in random if moving.get(s.level or "", set()).intersection(s.uses)}
    steps, pairs = split_scores(model.statements, model.correlations, scores)
    return Model(tuple(steps), pairs, model.text)


def levels(model: Model, needed: Sequence[FitStep], timed: bool) -> dict[str, str]:
    """How often each random variable is drawn. Without time, one that no line uses is measured on each row."""
    used, in_time, by_period = used_names(model), changing(model) if timed else set(), _following(model, [], "period")
    by_period |= _following(model, [PERIOD], "period") if timed else set()
    shared = used.union(*(group for group in correlated_groups(model.correlations) if used & set(group)))
    found = {}
    for step in (step for step in needed if isinstance(step, Random)):
        least = (
            "time" if in_time.intersection(step.uses) else "period" if by_period.intersection(step.uses) else "subject"
        )
        if least != "subject" and step.level is None and step.name in used:
            raise StudyError(
                f"the distribution of {quoted(step.name)} changes by {least}, and other lines use it. End the line "
                "with 'per subject' (the subject keeps its quantile), 'per period' or 'per time'.",
                step.at,
            )
        found[step.name] = step.level or (least if timed or step.name in shared else "time")
        if LEVELS.index(found[step.name]) < LEVELS.index(least):
            problem = f"a fit can keep the quantile of {quoted(step.name)} only if it is normal or lognormal."
            raise StudyError(f"{problem} Draw a fixed variable, and compute this one from it.", step.at)
    for pair in model.correlations:
        if {pair.first, pair.second} <= found.keys() and found[pair.first] != found[pair.second]:
            problem = f"{pair.first} and {pair.second} are not drawn equally often, so they cannot be correlated."
            raise StudyError(f"{problem} End both lines alike, as with 'per subject'.", pair.at)
    return found


def _solved(model: Model, wanted: Sequence[str]) -> Compartments:
    moving = changing(model)
    curves = [s for s in model.statements if isinstance(s, State | Assignment) and s.name in moving]
    system = system_for(Number(0), curves, wanted)
    for state in system.states:
        if not replace(
            system, states=tuple(s if s is state else replace(s, rate=Number(0)) for s in system.states)
        ).linear:
            raise StudyError(
                f"d/dt({state.name}) is not linear in the compartments, or its coefficients change with time. A fit "
                "solves only linear equations. Simplify it, or fit it elsewhere and read the result with from_file.",
                state.at,
            )
    made = compartments(system)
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
        if isinstance(step, ExposureMetric):
            raise StudyError(
                f"the data depend on {step.kind}(...), which a fit cannot compute. Fit the samples over time, or write "
                "this quantity as a formula.",
                step.at,
            )
    return needed

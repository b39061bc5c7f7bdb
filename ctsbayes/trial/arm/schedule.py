"""Periods and time in one arm: what varies by each, how often a variable is drawn, and the steps that solve curves."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Flag

from ctsbayes.dynamics.dosing import Regimen
from ctsbayes.dynamics.time_course import TimeCourse
from ctsbayes.errors import StudyError, quoted
from ctsbayes.language.distributions.correlation import Correlation
from ctsbayes.language.expressions.tree import Name, Node, Number, names_in
from ctsbayes.language.model.levels import split_scores
from ctsbayes.language.model.ode_system import system_for
from ctsbayes.language.model.statements import Assignment, Random
from ctsbayes.language.model.time_statements import OF_CURVE, OF_SAMPLES, TIME, ExposureMetric, State
from ctsbayes.trial.arm.steps import Step, TimeAxis, Titration


class Varies(Flag):
    NEVER = 0
    PERIOD = 1
    TIME = 2


_LEVELS = {"subject": Varies.NEVER, "period": Varies.PERIOD, "time": Varies.PERIOD | Varies.TIME}


@dataclass(frozen=True)
class Schedule:
    periods: int
    times: tuple[Node, ...]
    regimens: tuple[Regimen, ...]
    washout: Node | None


def _changing(steps: Sequence[Step | State]) -> set[str]:
    """The names that change with time, noisy or not."""
    names = {
        step.name for step in steps if isinstance(step, State) or (isinstance(step, TimeAxis) and step.name == TIME)
    }
    for step in steps:
        if isinstance(step, Assignment | Random) and (
            names.intersection(step.uses) or getattr(step, "level", "") == "time"
        ):
            names.add(step.name)
    return names


def as_curves(
    steps: Sequence[Step | State], pairs: Sequence[Correlation]
) -> tuple[list[Step | State], tuple[Correlation, ...]]:
    """Rewrite a normal or lognormal variable that keeps its quantile while its arguments change with time.

    It becomes a fixed score and an assignment, which a differential equation can use at any time.
    """
    changing = _changing(steps)
    kept = [s.name for s in steps if isinstance(s, Random) and s.name in changing and s.level in ("subject", "period")]
    return split_scores(steps, pairs, {name: f"(score of {name})" for name in kept})


def _unclear(step: Random, how: str) -> StudyError:
    return StudyError(
        f"the distribution of {quoted(step.name)} changes by {how}, and other lines use it. Is it the same subject's "
        "value, or a new draw? End the line with 'per subject' (the subject keeps its quantile), 'per period' or "
        "'per time'.",
        step.at,
    )


def with_courses(steps: Sequence[Step | State], schedule: Schedule) -> list[Step]:
    """Replace the states and the summaries of curves by steps that solve for them. `steps` are in order."""
    changing = _changing(steps)
    curves = [step for step in steps if isinstance(step, State | Assignment) and step.name in changing]
    noisy = {step.name: step for step in steps if isinstance(step, Random) and step.name in changing}

    def course(
        names: tuple[str, ...], kind: str, output: Node, times: tuple[Node, ...], source: State | ExposureMetric
    ) -> TimeCourse:
        system = system_for(output, curves, names)
        regimens = [
            r for r in schedule.regimens if schedule.washout or r.compartment in (s.name for s in system.states)
        ]
        for name in noisy.keys() & system.inputs:
            if isinstance(source, State) and noisy[name].level is None:
                raise _unclear(noisy[name], "time")
            raise StudyError(
                f"{quoted(name)} is drawn at each sampling time, so it has no continuous curve. Use observed({name}, "
                "time) or nca(...) for its samples, or use the noise-free variable behind it.",
                source.at,
            )
        fixed = [(s.initial, s.at) for s in system.states] + [
            (tree, r.at) for r in regimens for tree in r.args.values()
        ]
        for tree, at in fixed + [(tree, source.at) for tree in times if kind != "states"]:
            if moving := changing.intersection(names_in(tree)):
                problem = (
                    f"{quoted(min(moving))} changes with time, so it cannot set a dose, a time or an initial value."
                )
                raise StudyError(f"{problem} Use a value that is fixed for the subject.", at)
        carried = (schedule.washout, schedule.times, schedule.periods) if schedule.washout else ()
        made = TimeCourse(names, kind, system, times, tuple(regimens), source.at, *carried)
        return replace(made, names=tuple(state.name for state in system.states)) if kind == "states" else made

    states = [step for step in steps if isinstance(step, State)]
    made: list[Step] = (
        [course(tuple(s.name for s in states), "states", Number(0), (Name(TIME),), states[0])] if states else []
    )
    for step in steps:
        if isinstance(step, ExposureMetric) and step.kind in OF_CURVE:
            made.append(course(step.names, step.kind, step.tree, step.times, step))
        elif not isinstance(step, State):
            made.append(step)
    return made


def variation(steps: Sequence[Step], periods: int, used: set[str]) -> tuple[dict[str, Varies], dict[str, Varies]]:
    """How each variable varies within a subject, and how each random one's own numbers do.

    `used` holds the names that other statements use, other than through their samples.
    """
    varies: dict[str, Varies] = {}
    drawn: dict[str, Varies] = {}
    possible = _LEVELS["time"] if periods > 1 else Varies.TIME
    for step in steps:
        own = Varies.NEVER
        for name in step.uses:
            own |= varies.get(name, Varies.NEVER)
        if isinstance(step, TimeAxis):
            own = Varies.TIME if step.name == TIME else Varies.PERIOD
        elif isinstance(step, Random):
            if step.level is None and own & possible and step.name in used:
                raise _unclear(step, "time" if Varies.TIME in own else "period")
            drawn[step.name] = _LEVELS[step.level] if step.level else _LEVELS["time"] if Varies.TIME in own else own
            own |= drawn[step.name]
        elif isinstance(step, TimeCourse):
            own |= Varies.PERIOD if step.washout or any(r.can_be_missed for r in step.regimens) else Varies.NEVER
        elif (isinstance(step, ExposureMetric) and step.kind in OF_SAMPLES) or (
            isinstance(step, Titration) and Varies.TIME in own
        ):
            own &= Varies.PERIOD
        varies |= dict.fromkeys(step.names, own & possible)
    return varies, {name: level & possible for name, level in drawn.items()}


def check_levels(
    steps: Sequence[Step], pairs: Sequence[Correlation], varies: Mapping[str, Varies], drawn: Mapping[str, Varies]
) -> None:
    for pair in pairs:
        if drawn[pair.first] != drawn[pair.second]:
            problem = f"{pair.first} and {pair.second} are not drawn equally often, so they cannot be correlated."
            raise StudyError(f"{problem} End both lines alike, as with 'per subject'.", pair.at)
    for step in steps:
        if isinstance(step, Titration) and Varies.TIME in varies[step.variable]:
            problem = f"{quoted(step.variable)} changes with time, so no one dose holds it at a target."
            raise StudyError(f"{problem} Titrate a summary of it, such as at(...), auc(...) or trough(...).", step.at)
        if isinstance(step, ExposureMetric) and Varies.TIME not in varies.get(step.uses[0], Varies.NEVER):
            problem = f"{step.kind}(...) reads samples over time, and {quoted(step.uses[0])} has one value throughout."
            raise StudyError(f"{problem} Use it as it is, or end its line with 'per time'.", step.at)

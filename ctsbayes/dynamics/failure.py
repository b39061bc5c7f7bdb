"""Why the solver stopped: the line, and the values, that it could not get past."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ctsbayes.errors import Location, StudyError, quoted
from ctsbayes.language.expressions.functions import evaluate
from ctsbayes.language.expressions.tree import Node, names_in
from ctsbayes.language.model.ode_system import System
from ctsbayes.language.model.time_statements import TIME
from ctsbayes.numerics.arrays import Floats, Values

_MOST_SHOWN = 8
_AHEAD = (0.0, 1e-15, 1e-14, 1e-13, 1e-12, 1e-10, 1e-8)  # Shares of the time, around the solver's shortest step.
_NEVER_DROPPED = "No subject is ever dropped, so bound the priors or the variability"


class Stop(NamedTuple):
    """The last point that a subject's solution reached."""

    time: float
    inputs: Floats
    states: Floats
    rates: Floats


class _Line(NamedTuple):
    label: str
    tree: Node
    at: Location


def _values(system: System, stop: Stop, ahead: float) -> Values:
    states = stop.states + ahead * stop.rates if ahead else stop.states
    values = {TIME: np.float64(stop.time + ahead), **dict(zip(system.inputs, stop.inputs, strict=True))}
    values |= {state.name: value for state, value in zip(system.states, states, strict=True)}
    for line in system.lines:
        values[line.name] = evaluate(line.tree, values)
    return values


def _source(system: System, line: _Line, values: Values) -> _Line:
    """Follow a value that is not finite back to the line whose own inputs are."""
    lines = {own.name: _Line(quoted(own.name), own.tree, own.at) for own in system.lines}
    while sources := [name for name in names_in(line.tree) if name in lines and not np.isfinite(values[name])]:
        line = lines[sources[0]]
    return line


def _shown(names: Iterable[str], values: Values) -> str:
    return ", ".join([f"{name} = {values[name]:.3g}" for name in names if name[0] != "("][:_MOST_SHOWN])


def _error(system: System, stop: Stop, line: _Line, values: Values, fault: str, mend: str) -> StudyError:
    used = names_in(line.tree)
    own, others = _shown(used, values), _shown((name for name in system.inputs if name not in used), values)
    return StudyError(
        f"the differential equations could not be solved beyond t = {stop.time:.4g}: {line.label} {fault}"
        f"{' when ' + own if own else ''}{', for a subject with ' + others if others else ''}. {mend}",
        line.at,
    )


@np.errstate(all="ignore")
def explain(system: System, stop: Stop, horizon: float, area_at: Location | None) -> StudyError:
    """`area_at` is the place of the auc(...), if the output was being integrated too."""
    lines = [_Line(f"d/dt({state.name})", state.rate, state.at) for state in system.states]
    if area_at is not None:
        lines.append(_Line("the curve in auc(...)", system.output, area_at))
    for share in _AHEAD:
        values = _values(system, stop, share * (abs(stop.time) if abs(stop.time) > 1e-9 * horizon else horizon))
        for line in (line for line in lines if not np.isfinite(evaluate(line.tree, values))):
            source = _source(system, line, values)
            if np.isnan(evaluate(source.tree, values)):
                fault, causes = "is not a number (NaN)", "0 / 0, or a log, root or power of a negative value"
            else:
                fault, causes = "is infinite", "a division by 0, the log of 0, or growth without bound"
            mend = f"Look for {causes}. {_NEVER_DROPPED}, or guard the line with max(...)."
            return _error(system, stop, source, values, fault, mend)
    speeds = np.nan_to_num(np.abs(stop.rates / stop.states), posinf=0.0)
    fastest = lines[int(np.argmax(speeds)) if speeds.size else 0]
    mend = f"Look for growth without bound, or a condition that keeps switching. {_NEVER_DROPPED}, or smooth the rate."
    return _error(system, stop, fastest, _values(system, stop, 0.0), "changes too fast to follow", mend)

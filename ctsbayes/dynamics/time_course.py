"""A time course as a step of a subject: its equations as compiled code, and their solution for every subject."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial, reduce
from typing import NamedTuple

import numpy as np

from ctsbayes.dynamics.constants import AUC, HELD, LANES, MODES, PEAK, PUSHED, TROUGH
from ctsbayes.dynamics.dosing import Regimen
from ctsbayes.dynamics.failure import Stop, explain
from ctsbayes.errors import Location, StudyError
from ctsbayes.language.expressions.fold import Backend, fold
from ctsbayes.language.expressions.functions import ALL, evaluate
from ctsbayes.language.expressions.tree import Node, Number, names_in
from ctsbayes.language.model.ode_system import System
from ctsbayes.language.model.time_statements import TIME
from ctsbayes.numerics.arrays import Floats, Ints, Value, Values
from ctsbayes.numerics.codegen import load_generated

TOLERANCE = "(tolerance)"


def _source(system: System, lanes: int) -> str:
    """The model for `lanes` subjects at once. Every name is our own.

    `p` has a hold for each state and for the area (see `amounts`), then the infusion rates, and then the inputs.
    """
    n = len(system.states)

    def entry(array: str, row: int) -> str:
        return f"{array}[{row * lanes} + i]"

    names = {TIME: "t[i]"} | {state.name: f"y{k}" for k, state in enumerate(system.states)}
    names |= {name: entry("p", 2 * n + 1 + k) for k, name in enumerate(system.inputs)}
    lines: list[str] = []
    for k in range(n):
        lines.append(f"under{k} = ({entry('y', k)} < 0.0) & ({entry('p', k)} == {HELD})")
        lines.append(f"y{k} = 0.0 if under{k} else {entry('y', k)}")

    def assign(function: str, *args: str) -> str:
        lines.append(f"v{len(lines)} = {ALL[function].code(*args)}")
        return f"v{len(lines) - 1}"

    backend = Backend(lambda number: f"({number!r})".replace("inf", "np.inf"), assign)
    emit = partial(fold, backend=backend, values=names, known={})
    for line in system.lines:
        names[line.name] = emit(line.tree)
    for k, state in enumerate(system.states):
        lines.append(f"rate{k} = {emit(state.rate)} + {entry('p', n + 1 + k)}")
    lines.append(f"{entry('out', n)} = {emit(system.output)}")
    for k in range(n):
        lines.append(f"{entry('out', k)} = rate{k}")
        lines.append(f"{entry('p', k)} = min({entry('p', k)}, {PUSHED} if under{k} & (rate{k} < 0.0) else {HELD})")
    body = "".join(f"        {line}\n" for line in lines)
    return f"\n\n@model_kernel\ndef model(t, y, p, out):\n    for i in range({lanes}):\n{body}"


@lru_cache(maxsize=256)
def _address(system: System, lanes: int) -> int:
    return int(load_generated(_source(system, lanes)).model.address)


def _rows(value: Value, shape: tuple[int, ...], shared: bool = False) -> Floats:
    """One row for each trial, subject and period; or with `shared`, a single row if they are all alike."""
    array = np.array(value, np.float64, ndmin=4)
    shape = (1, 1, 1) if shared and array.shape[:3] == (1, 1, 1) else shape
    return np.broadcast_to(array, (*shape, array.shape[3])).reshape(math.prod(shape), array.shape[3]).copy()


def side_by_side(parts: Sequence[Value]) -> Floats:
    """Arrays joined along their last axis, and broadcast along the others."""
    arrays = [np.array(part, np.float64, ndmin=4) for part in parts] or [np.zeros((1, 1, 1, 0))]
    shape = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
    return np.concatenate([np.broadcast_to(array, (*shape, array.shape[-1])) for array in arrays], axis=-1)


class _Batch(NamedTuple):
    """The solver's arrays. `events` and `times` may have one row, which all subjects share."""

    inputs: Floats
    start: Floats
    events: Floats
    times: Floats

    def take(self, rows: Ints) -> "_Batch":
        events = self.events.take(rows, 1) if self.events.shape[1] > 1 else self.events
        return _Batch(
            self.inputs[rows], self.start[rows], events, self.times[rows] if len(self.times) > 1 else self.times
        )


@dataclass(frozen=True, eq=False)
class TimeCourse:
    """The states at the sampling times, or one summary of a curve.

    With a `washout`, each period starts from where the last one ended, that long after its last dose or sample.
    """

    names: tuple[str, ...]
    kind: str
    system: System
    times: tuple[Node, ...]
    regimens: tuple[Regimen, ...]
    at: Location
    washout: Node | None = None
    sampling: tuple[Node, ...] = ()
    periods: int = 1

    @cached_property
    def uses(self) -> tuple[str, ...]:
        trees = (*self.times, *(s.initial for s in self.system.states), *self.sampling, self.washout or Number(0))
        dosing = [name for regimen in self.regimens for name in regimen.uses]
        return tuple(dict.fromkeys([*self.system.inputs, *names_in(*trees), *dosing, TOLERANCE]))

    def _events(self, values: Values, uniform: Callable[[str, int], Value]) -> list[Floats]:
        """Times, sizes and targets, in order of time."""
        states = [state.name for state in self.system.states]
        found: list[tuple[Value, Value, Value]] = [
            (np.nan_to_num(evaluate(tree, values)), 0.0, len(states)) for tree in self.system.switches
        ]
        for regimen in (regimen for regimen in self.regimens if regimen.compartment in states):
            for times, sizes, infusing in regimen.events(values, uniform):
                target = states.index(regimen.compartment) + (len(states) if infusing else 0)
                found.append((times, sizes, np.full(times.shape[-1], target)))
        times, sizes, targets = (side_by_side([event[k] for event in found]) for k in range(3))
        order = np.argsort(times, kind="stable")
        return [np.take_along_axis(part, order, -1) for part in np.broadcast_arrays(times, sizes, targets)]

    def _solve(
        self, kind: str, tolerance: float, inputs: Floats, start: Floats, times: Floats, *events: Floats
    ) -> Floats:
        shape = np.broadcast_shapes(*(part.shape[:3] for part in (inputs, start, times, *events)))
        out = np.zeros((math.prod(shape), *((times.shape[3], start.shape[3]) if kind == "states" else (1, 1))))
        by_row, first = _rows(inputs, shape), _rows(start, shape)
        sound = np.isfinite(first).all(axis=1) & ~np.isnan(by_row).any(axis=1)
        table, asked = np.array([_rows(part, shape, shared=True) for part in events]), _rows(times, shape, shared=True)
        batch = _Batch(by_row, first, table, asked)
        if sound.all():
            self._fill(out, MODES.index(kind), tolerance, batch)
        else:  # A NaN from upstream is passed on, to be traced to its own line.
            found = out[sound]
            self._fill(found, MODES.index(kind), tolerance, batch.take(np.flatnonzero(sound)))
            out[sound], out[~sound] = found, np.nan
        return out.reshape(*shape, *out.shape[1:])

    def _fill(self, out: Floats, mode: int, tolerance: float, batch: _Batch) -> None:
        adaptive, rows = None if self.system.linear else True, np.arange(len(out))
        adaptive_area = adaptive or (mode == AUC and not self.system.linear_output) or None
        paths = adaptive, adaptive_area, {PEAK: 1.0, TROUGH: -1.0}.get(mode)
        if adaptive and mode <= AUC:
            from ctsbayes.dynamics.simd import solve_simd

            rows = np.flatnonzero(solve_simd(_address(self.system, LANES), mode, tolerance, *batch, out))
        if not rows.size:
            return
        from ctsbayes.dynamics.solver import solve

        left, found, stopped = batch.take(rows), out[rows], np.zeros((2, len(self.system.states)))
        row, when = solve(_address(self.system, 1), mode, *paths, tolerance, *left, found, stopped)
        if row >= 0:
            stop = Stop(when, left.inputs[row], *stopped)
            raise explain(self.system, stop, left.times.max(), self.at if mode == AUC else None)
        out[rows] = found

    def run(self, values: Values, uniform: Callable[[str, int], Value]) -> Values:
        """`uniform(key, count)` gives each subject's random numbers for `count` doses."""
        times = side_by_side([evaluate(tree, values) for tree in self.times])
        if not np.isfinite(times).all() or np.any(np.diff(times) < 0) or (len(self.times) > 1 and times.min() < 0):
            raise StudyError(f"{self.kind}(...) needs finite times, from 0 on, with the earlier one first.", self.at)
        inputs = side_by_side([values[name] for name in self.system.inputs])
        start = side_by_side([evaluate(state.initial, values) for state in self.system.states])
        tolerance, events = float(np.min(values[TOLERANCE])), self._events(values, uniform)
        if self.washout is None:
            solved = self._solve(self.kind, tolerance, inputs, start, times, *events)
        else:
            if np.any(times < 0):
                raise StudyError(
                    "with a washout, a time before 0 would fall in the last period. Use time 0, which is just before "
                    "the dose.",
                    self.at,
                )
            ends = [evaluate(tree, values) for tree in self.sampling] + [r.end(values) for r in self.regimens]
            end = side_by_side([reduce(np.maximum, ends, 0.0) + evaluate(self.washout, values)])
            by_period, start = [], start[:, :, :1]
            for period in range(self.periods):
                own, asked, until, *doses = (
                    part[:, :, min(period, part.shape[2] - 1), None] for part in (inputs, times, end, *events)
                )
                by_period.append(self._solve(self.kind, tolerance, own, start, asked, *doses))
                start = self._solve("states", tolerance, own, start, until, *doses)[..., 0, :]
            solved = np.concatenate(np.broadcast_arrays(*by_period), axis=2)
        return dict(zip(self.names, np.moveaxis(solved, -1, 0), strict=True))

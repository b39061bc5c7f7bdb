"""Linear differential equations as a matrix, and a data set's doses and samples as the events that drive it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ctsbayes.data.nonmem_records import Doses
from ctsbayes.errors import Location
from ctsbayes.language.expressions.functions import evaluate
from ctsbayes.language.expressions.tree import Call, Name, Node, Number, Vector, call, names_in
from ctsbayes.language.model.ode_system import System
from ctsbayes.numerics.arrays import Floats, Ints, Value, Values

_Form = dict[int, Node]  # The coefficient of each compartment. The place after the last holds the constant term.
_ZERO = Number(0.0)


@dataclass(frozen=True, eq=False)
class Compartments:
    """One statement that gives all the amounts. Its trees use only what is fixed during a course."""

    names: tuple[str, ...]
    rates: Mapping[tuple[int, int], Node]
    initial: Mapping[int, Node]
    at: Location

    @cached_property
    def uses(self) -> tuple[str, ...]:
        return names_in(Vector((*self.rates.values(), *self.initial.values())))

    @property
    def has_source(self) -> bool:
        return any(column == len(self.names) for _, column in self.rates)


def _form(node: Node, known: Mapping[str, _Form], constant: int) -> _Form:
    if isinstance(node, Name) and node.name in known:
        return known[node.name]
    if not isinstance(node, Call) or not known.keys() & names_in(node):
        return {} if node == _ZERO else {constant: node}
    function, args = node.function, node.args
    forms = [_form(arg, known, constant) for arg in args]
    if function in ("*", "/"):
        moving = 0 if known.keys() & names_in(args[0]) else 1
        return {k: call(function, *args[:moving], tree, *args[moving + 1 :]) for k, tree in forms[moving].items()}
    fixed, forms = (args[:1], forms[1:]) if function == "where" else ((), forms)
    places = sorted(set[int]().union(*forms))
    return {k: call(function, *fixed, *(form.get(k, _ZERO) for form in forms)) for k in places}


def compartments(system: System) -> Compartments:
    """The coefficients of a linear system, read from its expressions."""
    states, size = system.states, len(system.states)
    known: dict[str, _Form] = {state.name: {index: Number(1.0)} for index, state in enumerate(states)}
    for line in system.lines:
        known[line.name] = _form(line.tree, known, size)
    rates = {(i, j): tree for i, state in enumerate(states) for j, tree in _form(state.rate, known, size).items()}
    initial = {index: state.initial for index, state in enumerate(states) if state.initial != _ZERO}
    return Compartments(tuple(state.name for state in states), rates, initial, states[0].at)


@dataclass(frozen=True, eq=False)
class EventTable:
    """Each course's start, doses and samples, in order. A course is one period of one subject.

    The state has extra entries that only jump: a 1 for constant terms, and the rate of infusion into each compartment.
    """

    matrices: Floats  # For each course, holding just the links from those rates.
    jumps: Floats
    gaps: Floats  # The time since the event before.
    starts: Ints  # Of each course, and one past the last.
    of_rows: Ints
    first_rows: Ints  # Of each course.

    def amounts(self, rates: Mapping[tuple[int, int], Value], initial: Mapping[int, Value]) -> Floats:
        """The state on each row, from numbers for each course."""
        from ctsbayes.fitting.linear_ode.expm import solve

        matrices, jumps = self.matrices.copy(), self.jumps.copy()
        for (row, column), rate in rates.items():
            matrices[:, row, column] = rate
        for index, amount in initial.items():
            jumps[self.starts[:-1], index] += amount
        return np.asarray(solve(matrices, jumps, self.gaps, self.starts, (0,) * jumps.shape[1])[self.of_rows])

    def simulate(self, system: Compartments, values: Values, count: int) -> dict[str, Floats]:
        """The amounts as (data set, row), from values that broadcast to that shape."""

        def each(tree: Node) -> Value:
            return np.broadcast_to(evaluate(tree, values), (count, len(self.of_rows)))[:, self.first_rows]

        rates = {place: each(tree) for place, tree in system.rates.items()}
        initial = {index: each(tree) for index, tree in system.initial.items()}
        solved = [
            self.amounts({k: v[one] for k, v in rates.items()}, {k: v[one] for k, v in initial.items()})
            for one in range(count)
        ]
        return dict(zip(system.names, np.moveaxis(np.array(solved), -1, 0), strict=False))


def events_for(system: Compartments, course: Ints, time: Floats, sampled: Ints, doses: Doses) -> EventTable:
    """`course` and `time` are for every row of the table. Events at the same time keep the order of their rows."""
    labels, first_rows = np.unique(course[sampled], return_index=True)
    kept = np.isin(course[doses.row], labels) & np.isin(doses.compartment, system.names)
    infused = sorted(set(doses.compartment[kept & (doses.rate > 0)]))
    offset = len(system.names) + system.has_source
    # Course, time, rank among ties, entry of the state, and jump. Samples come first, so that they can be found again.
    found = [(course[row], max(time[row], 0.0), row if time[row] >= 0 else -1, 0, 0.0) for row in sampled]
    found += [(label, 0.0, -2, offset - 1, float(system.has_source)) for label in labels]
    for k in np.flatnonzero(kept):
        label, start, rate, name = course[doses.row[k]], doses.time[k], doses.rate[k], doses.compartment[k]
        rank = doses.row[k] if start == time[doses.row[k]] else len(time)
        if rate > 0:
            entry = offset + infused.index(name)
            found += [(label, start, rank, entry, rate), (label, start + doses.amount[k] / rate, rank, entry, -rate)]
        else:
            found.append((label, start, rank, system.names.index(name), doses.amount[k]))
    who, when, ranks, entries, sizes = map(np.array, zip(*found, strict=True))
    order, size = np.lexsort((ranks, when, who)), offset + len(infused)
    starts = np.r_[np.searchsorted(who[order], labels), len(order)]
    gaps, jumps = np.diff(when[order], prepend=0.0), np.zeros((len(order), size))
    gaps[starts[:-1]] = 0.0
    jumps[np.arange(len(order)), entries[order]] = sizes[order]
    matrices = np.zeros((len(labels), size, size))
    for index, name in enumerate(infused):
        matrices[:, system.names.index(name), offset + index] = 1.0
    return EventTable(matrices, jumps, gaps, starts, np.argsort(order)[: len(sampled)], first_rows)

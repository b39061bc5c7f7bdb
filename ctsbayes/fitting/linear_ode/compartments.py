"""Linear differential equations as a matrix, and a data set's doses and samples as the events that drive it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ctsbayes.data.tables.cells import Texts
from ctsbayes.errors import Location
from ctsbayes.language.expressions.functions import evaluate
from ctsbayes.language.expressions.tree import Node, Number, names_in
from ctsbayes.language.model.ode_system import System, linear_coefficients
from ctsbayes.numerics.arrays import Floats, Ints, Value, Values


@dataclass(frozen=True, eq=False)
class Doses:
    """Every dose, with repeats written out."""

    row: Ints
    time: Floats
    amount: Floats
    rate: Floats  # 0 for a bolus.
    compartment: Texts


@dataclass(frozen=True, eq=False)
class Compartments:
    """One statement that gives all the amounts. Its trees use only what is fixed during an occasion."""

    names: tuple[str, ...]
    rates: Mapping[tuple[int, int], Node]
    initial: Mapping[int, Node]
    at: Location

    @cached_property
    def uses(self) -> tuple[str, ...]:
        return names_in(*self.rates.values(), *self.initial.values())

    @property
    def has_source(self) -> bool:
        return any(column == len(self.names) for _, column in self.rates)


def compartments(system: System) -> Compartments:
    """The coefficients of a linear system, read from its expressions."""
    states, rows = system.states, linear_coefficients(system)[:-1]
    assert None not in rows
    rates = {(i, j): tree for i, row in enumerate(rows) if row for j, tree in row.items()}
    initial = {index: state.initial for index, state in enumerate(states) if state.initial != Number(0.0)}
    return Compartments(tuple(state.name for state in states), rates, initial, states[0].at)


@dataclass(frozen=True, eq=False)
class EventTable:
    """Each occasion's start, doses and samples, in order. An occasion is one period of one subject.

    The state has extra entries that only jump: a 1 for constant terms, and the rate of infusion into each compartment.
    """

    matrices: Floats  # For each occasion, holding just the links from those rates.
    jumps: Floats
    gaps: Floats  # The time since the event before.
    starts: Ints  # Of each occasion, and one past the last.
    of_rows: Ints
    first_rows: Ints  # Of each occasion.

    def simulate(self, system: Compartments, values: Values, count: int) -> dict[str, Floats]:
        """The amounts as (data set, row), from values that broadcast to that shape."""
        from ctsbayes.fitting.linear_ode.expm import solve

        def each(tree: Node) -> Value:
            return np.broadcast_to(evaluate(tree, values), (count, len(self.of_rows)))[:, self.first_rows]

        rates = {place: each(tree) for place, tree in system.rates.items()}
        initial = {index: each(tree) for index, tree in system.initial.items()}
        solved = []
        for one in range(count):
            matrices, jumps = self.matrices.copy(), self.jumps.copy()
            for (row, column), rate in rates.items():
                matrices[:, row, column] = rate[one]
            for index, amount in initial.items():
                jumps[self.starts[:-1], index] += amount[one]
            solved.append(solve(matrices, jumps, self.gaps, self.starts, (0,) * jumps.shape[1])[self.of_rows])
        return dict(zip(system.names, np.moveaxis(np.array(solved), -1, 0), strict=False))


def _end_exactly(changes: Floats) -> None:
    """Make the last of some overlapping infusions end at a rate of exactly 0, whatever their sum has rounded to."""
    rate, running = 0.0, 0
    for event in np.flatnonzero(changes):
        running += 1 if changes[event] > 0 else -1
        if not running:
            changes[event] = -rate
        rate += changes[event]


def events_for(system: Compartments, occasion: Ints, time: Floats, sampled: Ints, doses: Doses) -> EventTable:
    """`occasion` and `time` are for every row of the table. Events at the same time keep the order of their rows."""
    labels, first_rows = np.unique(occasion[sampled], return_index=True)
    kept = np.isin(occasion[doses.row], labels) & np.isin(doses.compartment, system.names)
    infused = sorted(set(doses.compartment[kept & (doses.rate > 0)]))
    offset = len(system.names) + system.has_source
    # Occasion, time, rank among ties, entry of the state, and jump. Samples come first, to be found again.
    found = [(occasion[row], max(time[row], 0.0), row if time[row] >= 0 else -1, 0, 0.0) for row in sampled]
    found += [(label, 0.0, -2, offset - 1, float(system.has_source)) for label in labels]
    for k in np.flatnonzero(kept):
        label, start, rate, name = occasion[doses.row[k]], doses.time[k], doses.rate[k], doses.compartment[k]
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
        _end_exactly(jumps[:, offset + index])
    return EventTable(matrices, jumps, gaps, starts, np.argsort(order)[: len(sampled)], first_rows)

"""The compartments as a differentiable PyTensor operation."""

from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_undefined
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch import numba_funcify

from ctsbayes.fitting.likelihood.tensors import express, is_unknown, take, tensor
from ctsbayes.fitting.linear_ode.compartments import Compartments, EventTable
from ctsbayes.fitting.linear_ode.expm import slopes, solve
from ctsbayes.numerics.arrays import Floats, Value, Values
from ctsbayes.numerics.jit import Kernel


class _Kernel(Op):  # type: ignore[misc]
    """A subclass's `function()` calls a kernel. Kernels get copies, so that each is compiled for one memory layout."""

    __props__ = ("size",)

    def __init__(self, size: int) -> None:
        self.size = size

    def make_node(self, *inputs: Value) -> Value:
        return Apply(self, inputs, [kind() for kind in self.otypes])

    def perform(self, node: Value, inputs: list[Floats], output_storage: list[list[Floats]]) -> None:
        found = self.function()(*inputs)
        for cell, value in zip(output_storage, found if isinstance(found, tuple) else [found], strict=True):
            cell[0] = value


class _Solve(_Kernel):
    otypes = (pt.dmatrix,)

    def function(self) -> Kernel:
        shape = (0,) * self.size
        return lambda m, jumps, gaps, starts: solve(m.copy(), jumps.copy(), gaps.copy(), starts.copy(), shape)

    def L_op(self, inputs: Any, outputs: Any, output_grads: Any) -> Any:
        found: Any = _Slopes(self.size)(inputs[0], outputs[0], *inputs[2:], output_grads[0])
        return [*found, *(grad_undefined(self, index, inputs[index]) for index in (2, 3))]


class _Slopes(_Kernel):
    otypes = (pt.dtensor3, pt.dmatrix)

    def function(self) -> Kernel:
        shape = (0,) * self.size
        return lambda m, x, gaps, starts, w: slopes(m.copy(), x.copy(), gaps.copy(), starts.copy(), w.copy(), shape)


numba_funcify.register(_Kernel)(lambda op, **_: numba.njit(op.function()))


def amounts(system: Compartments, events: EventTable, values: Values) -> dict[str, Value]:
    """Each compartment's amount on each row. It is a NumPy array if no unknown bears on the system."""
    if not any(is_unknown(values[name]) for name in system.uses):
        return {name: amount[0] for name, amount in events.simulate(system, values, 1).items()}
    matrices, jumps, rows = tensor(events.matrices), tensor(events.jumps), events.first_rows
    for (row, column), tree in system.rates.items():
        matrices = pt.set_subtensor(matrices[:, row, column], tensor(take(express(tree, values), rows)))
    for index, tree in system.initial.items():
        jumps = pt.inc_subtensor(jumps[events.starts[:-1], index], tensor(take(express(tree, values), rows)))
    starts = pt.constant(events.starts.astype(np.int64))
    states: Any = _Solve(events.jumps.shape[1])(matrices, jumps, tensor(events.gaps), starts)
    return {name: states[:, index][events.of_rows] for index, name in enumerate(system.names)}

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
from ctsbayes.numerics.arrays import Value, Values


class _Kernel(Op):  # type: ignore[misc]
    """Kernels get copies, so that each is compiled for one memory layout."""

    __props__ = ("size",)

    def __init__(self, size: int) -> None:
        self.size = size

    def function(self) -> Any:
        raise NotImplementedError


class _Solve(_Kernel):
    def make_node(self, *inputs: Any) -> Any:
        return Apply(self, inputs, [pt.dmatrix()])

    def function(self) -> Any:
        shape = (0,) * self.size
        return lambda m, jumps, gaps, starts: solve(m.copy(), jumps.copy(), gaps.copy(), starts.copy(), shape)

    def perform(self, node: Any, inputs: Any, output_storage: Any) -> None:
        output_storage[0][0] = self.function()(*inputs)

    def L_op(self, inputs: Any, outputs: Any, output_grads: Any) -> Any:
        found: Any = _Slopes(self.size)(inputs[0], outputs[0], *inputs[2:], output_grads[0])
        return [*found, *(grad_undefined(self, index, inputs[index]) for index in (2, 3))]


class _Slopes(_Kernel):
    def make_node(self, *inputs: Any) -> Any:
        return Apply(self, inputs, [pt.dtensor3(), pt.dmatrix()])

    def function(self) -> Any:
        shape = (0,) * self.size
        return lambda m, x, gaps, starts, w: slopes(m.copy(), x.copy(), gaps.copy(), starts.copy(), w.copy(), shape)

    def perform(self, node: Any, inputs: Any, output_storage: Any) -> None:
        output_storage[0][0], output_storage[1][0] = self.function()(*inputs)


def _compiled(op: _Kernel, **_: Any) -> Any:
    return numba.njit(op.function())


numba_funcify.register(_Kernel)(_compiled)


def amounts(system: Compartments, events: EventTable, values: Values) -> dict[str, Value]:
    """Each compartment's amount on each row. It is a NumPy array if no unknown bears on the system."""
    rates = {place: take(express(tree, values), events.first_rows) for place, tree in system.rates.items()}
    initial = {index: take(express(tree, values), events.first_rows) for index, tree in system.initial.items()}
    if not any(map(is_unknown, [*rates.values(), *initial.values()])):
        return dict(zip(system.names, events.amounts(rates, initial).T, strict=False))
    matrices, jumps = tensor(events.matrices), tensor(events.jumps)
    for (row, column), rate in rates.items():
        matrices = pt.set_subtensor(matrices[:, row, column], tensor(rate))
    for index, amount in initial.items():
        jumps = pt.inc_subtensor(jumps[events.starts[:-1], index], tensor(amount))
    starts = pt.constant(events.starts.astype(np.int64))
    states: Any = _Solve(events.jumps.shape[1])(matrices, jumps, tensor(events.gaps), starts)
    return {name: states[:, index][events.of_rows] for index, name in enumerate(system.names)}

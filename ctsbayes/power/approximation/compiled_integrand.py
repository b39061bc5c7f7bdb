"""An integrand as one compiled loop, for jobs large enough to repay the compiler."""

from collections.abc import Callable

import numpy as np

from ctsbayes.language.expressions.functions import ALL
from ctsbayes.numerics.arrays import Floats, Ints
from ctsbayes.numerics.codegen import load_generated
from ctsbayes.power.approximation.integrand import Integrand
from ctsbayes.power.approximation.quadrature_rules import QuadratureRule

# The inner loop runs over a block of draws, so it vectorises whatever the rule. Sums are taken about the value at
# the centre, which keeps a small variance from cancelling.
_KERNEL = """

@inlined
def value({arguments}):
{steps}
    return v{result}


@kernel
def moments(scores, weights, constants, out):
    for start in range(0, out.shape[1], 128):
        mean, square = out[0, start : start + 128], out[1, start : start + 128]
        centre = np.empty(mean.size)
{columns}
        for i in range(mean.size):
            centre[i] = value({at_centre})
        for node in range(weights.size):
            weight = weights[node]
{scores}
            for i in range(mean.size):
                deviation = value({at_node}) - centre[i]
                mean[i] += weight * deviation
                square[i] += weight * deviation * deviation
        for i in range(mean.size):
            square[i] = max(square[i] - mean[i] * mean[i], 0.0)
            mean[i] += centre[i]
"""


def _source(integrand: Integrand) -> str | None:
    steps = []
    for step in integrand.steps:
        args = [f"v{arg}" for arg in step.args]
        if step.name == "bounded exp":
            steps.append(f"    v{step.slot} = fast_exp({args[0]})")
        elif step.name in ALL:
            steps.append(f"    v{step.slot} = {ALL[step.name].code(*args)}")
        else:
            return None
    dimensions, constants = range(len(integrand.dimensions)), range(len(integrand.constants))
    by_draw = [f"c{k}[i]" for k in constants]
    return _KERNEL.format(
        arguments=", ".join(f"v{slot}" for slot in [*integrand.dimensions, *integrand.constants]),
        steps="\n".join(steps),
        result=integrand.result,
        columns="\n".join(f"        c{k} = constants[{k}, start : start + 128]" for k in constants),
        scores="\n".join(f"            z{k} = scores[{k}, node]" for k in dimensions),
        at_centre=", ".join(["0.0" for _ in dimensions] + by_draw),
        at_node=", ".join([f"z{k}" for k in dimensions] + by_draw),
    )


def fuse(integrand: Integrand) -> Callable[[QuadratureRule, Ints], Floats] | None:
    """A function from a rule and rows to their means and variances, or None if a step has no compiled form."""
    if (source := _source(integrand)) is None:
        return None
    moments = load_generated(source).moments
    flat = [np.broadcast_to(value, integrand.shape).ravel() for value in integrand.constants.values()]
    constants = np.reshape(flat, (len(flat), integrand.size))

    def apply(rule: QuadratureRule, rows: Ints) -> Floats:
        scores = np.array([np.broadcast_to(z[..., 0], rule.shape).ravel() for z in rule.scores])
        out = np.zeros((2, rows.size))
        moments(scores, rule.weights, constants.take(rows, axis=1), out)
        return out

    return apply

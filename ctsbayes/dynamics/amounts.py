"""How both of the solver's paths keep rounding and trial steps from taking an amount below zero.

A state that is not negative at the start of a step is *held*: the model reads it as 0 wherever a stage undershoots. If
its rate there is negative, the equations do cross zero. The model then marks it *pushed*, and the step is taken again
with that state *free*. So nothing is assumed about which states are amounts.
"""

from typing import Any

from ctsbayes.dynamics.constants import FREE, HELD
from ctsbayes.numerics.jit import fast_exp, inlined


@inlined
def hold_for_step(state: float, hold: float, again: bool) -> float:
    """`again` says that the last try pushed some state."""
    return HELD if (state >= 0) & ((hold == HELD) | (not again)) else FREE


@inlined
def lifted(old: float, new: float, slope: float) -> Any:
    """For a held state whose step ended below zero: first-order decay, within the error that was just accepted.

    `slope` is the step's length times the rate at its start. One step leaves some, so a logarithm stays finite.
    """
    return min(-new, old * fast_exp(min(max(slope / old, -30.0), 0.0))) if old > 0 else -new


@inlined
def infusion(rate: float, running: float, change: float) -> tuple[float, float]:
    """The rate and the number of infusions, once one starts or ends. Counting leaves no trace of rounding behind."""
    running += (change > 0) - (change < 0)
    return (max(rate + change, 0.0) if running else 0.0), running

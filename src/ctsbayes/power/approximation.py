"""Power from a formula, with the endpoint's moments integrated over subjects."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ctsbayes.arrays import Value, Values
from ctsbayes.errors import StudyError, quoted
from ctsbayes.language.functions import evaluate, has_nan
from ctsbayes.language.model import Assignment
from ctsbayes.language.tree import Name, Node
from ctsbayes.methods.base import ArmMoments, PowerFormula
from ctsbayes.power.analysis import Analysis
from ctsbayes.power.endpoint import endpoint_moments
from ctsbayes.power.moments import MomentFinder
from ctsbayes.power.plan import Plan
from ctsbayes.power.quadrature import Effort
from ctsbayes.power.scaled import Moments, aligned
from ctsbayes.trial.program import DROPOUT
from ctsbayes.trial.subjects import outside_values


class Care(NamedTuple):
    """How hard to integrate: the shift in a test statistic at which refinement stops, and the largest rule."""

    statistic: float
    most_nodes: int
    compiled: bool = False


# The shift is that between the last two rules, so the rule that is kept is usually far closer.
ONE_TRUTH = Care(1e-5, 40_000)
EACH_DRAW = Care(0.01, 2_100)
MANY_CELLS = Care(0.1, 600, compiled=True)


def moment_finder(plan: Plan, care: Care, second_best: bool = False) -> MomentFinder:
    # A mean that is off by e SDs moves the statistic by about e * sqrt(n). Rounding lets nearby sizes share integrals.
    root_n = 4.0 ** np.ceil(np.log(max(plan.sizes.values())) / np.log(16))
    return MomentFinder(Effort(care.statistic / root_n, care.most_nodes, care.compiled), second_best)


def _completers(plan: Plan, arm: str, formula: PowerFormula, values: Values, finder: MomentFinder) -> Value:
    """The expected number of subjects who give data."""
    program, n = plan.programs[arm], plan.sizes[arm]
    if DROPOUT not in program.variables:
        return n
    return np.maximum(n * (1 - endpoint_moments(program, Name(DROPOUT), values, finder).mean), formula.least_n)


def _predictor(plan: Plan, arm: str, formula: PowerFormula, values: Values) -> float:
    """The value that all the arm's subjects share at every draw."""
    if (predictor := formula.predictor) is None:
        return 0.0
    program = plan.programs[arm]
    known = dict(outside_values(program, values))
    for step in program.needed_for(predictor.names):
        if not isinstance(step, Assignment) or any(name not in known for name in step.uses):
            break
        known[step.name] = evaluate(step.tree, known)
    else:
        found = np.unique(evaluate(predictor.tree, known))
        if found.size == 1 and np.isfinite(found[0]):
            return float(found[0])
    raise StudyError(
        f"the predictor {quoted(predictor.text)} must be one finite number that the design fixes for the arm "
        f"{quoted(arm)}. Use the arm's dose, or the method dose_response for an exposure.",
        predictor.at,
    )


def approximate(plan: Plan, analyses: Sequence[Analysis], values: Values, finder: MomentFinder) -> dict[str, Value]:
    """Each analysis's power, broadcast over the arrays in `values`, which holds the settings and parameters."""
    known: dict[tuple[str, Node], Moments] = {}
    powers = {}
    for analysis in analyses:
        formula = analysis.method
        assert isinstance(formula, PowerFormula)
        for arm in formula.arms:
            if (arm, formula.measure) not in known:
                known[arm, formula.measure] = endpoint_moments(plan.programs[arm], formula.measure, values, finder)
        with np.errstate(all="ignore"):
            moments = aligned([known[arm, formula.measure] for arm in formula.arms])
            arms = [
                ArmMoments(
                    _completers(plan, a, formula, values, finder),
                    m.mean,
                    m.variance,
                    _predictor(plan, a, formula, values),
                )
                for a, m in zip(formula.arms, moments, strict=True)
            ]
            power = formula.power(arms, np.exp(np.minimum(-moments[0].shift, 340.0)))
        if has_nan(power):
            problem = f"the power of {quoted(analysis.name)} cannot be computed at some draws. Narrow the priors."
            raise analysis.method.item.error(problem)
        powers[analysis.name] = power
    return powers

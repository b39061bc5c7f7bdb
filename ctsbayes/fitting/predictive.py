"""Data sets simulated from the posterior, to compare with the real one."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ctsbayes.fitting.dataset.observations import Observations
from ctsbayes.fitting.linear_ode.compartments import Compartments
from ctsbayes.language.distributions.correlation import Correlation, combine, correlated_groups, loadings
from ctsbayes.language.distributions.spec import assemble
from ctsbayes.language.expressions.functions import evaluate
from ctsbayes.language.expressions.tree import Node
from ctsbayes.language.model.statements import Assignment, Random
from ctsbayes.numerics.arrays import Floats, Value, Values


def _argument(values: Values, rows: Value, tree: Node) -> Value:
    value = evaluate(tree, values)
    return value[..., rows] if np.shape(value)[-1:] not in ((), (1,)) else value


def replicate(
    data: Observations, correlations: Sequence[Correlation], draws: Values, count: int, rng: np.random.Generator
) -> dict[str, Floats]:
    """New subjects with the real inputs, at `count` truths shaped (count, 1). Gives (count, value) where observed."""
    values, found = {**draws, **data.inputs}, {}
    random = [statement.name for statement in data.statements if isinstance(statement, Random)]
    scores = {name: rng.standard_normal((count, len(data.rows(name)))) for name in random}
    for group in correlated_groups(correlations):
        scores |= {name: combine(row, scores) for name, row in loadings(group, correlations, draws).items()}
    for statement in data.statements:
        if isinstance(statement, Assignment):
            values[statement.name] = evaluate(statement.tree, values)
        elif isinstance(statement, Compartments) and data.events:
            values |= data.events.simulate(statement, values, count)
        elif isinstance(statement, Random):
            name = statement.name
            with np.errstate(all="ignore"):
                drawn = assemble(statement.distribution, partial(_argument, values, data.rows(name))).from_score(
                    scores[name]
                )
            values[name] = data.spread(name, drawn)
            if name in data.observed:
                found[name] = drawn[:, ~np.isnan(data.observed[name])]
    return found

"""Data sets simulated from the posterior, to compare with the real one."""

from collections.abc import Sequence

import numpy as np

from ctsbayes.fitting.dataset.observations import Observations
from ctsbayes.fitting.likelihood.steps import FitStep
from ctsbayes.fitting.linear_ode.compartments import Compartments
from ctsbayes.language.distributions.correlation import Correlation, combine, correlated_groups, loadings
from ctsbayes.language.distributions.spec import assemble
from ctsbayes.language.expressions.tree import Node
from ctsbayes.language.model.interpret import Interpreter
from ctsbayes.language.model.statements import Random
from ctsbayes.numerics.arrays import Floats, Value, Values


class _Replicates(Interpreter[FitStep]):
    def __init__(self, data: Observations, draws: Values, scores: Values, count: int) -> None:
        self.data, self.values, self.scores, self.count = data, {**draws, **data.inputs}, scores, count

    def draw(self, statement: Random) -> Value:
        def argument(tree: Node) -> Value:
            value = self.evaluate(tree)
            return value[..., rows] if np.shape(value)[-1:] not in ((), (1,)) else value

        name, rows = statement.name, self.data.rows(statement.name)
        return self.data.spread(name, assemble(statement.distribution, argument).from_score(self.scores[name]))

    def solve(self, step: FitStep) -> Values:
        assert isinstance(step, Compartments) and self.data.events, "the likelihood refuses any other step"
        return self.data.events.simulate(step, self.values, self.count)


def replicate(
    data: Observations, correlations: Sequence[Correlation], draws: Values, count: int, rng: np.random.Generator
) -> dict[str, Floats]:
    """New subjects with the real inputs, at `count` draws shaped (count, 1). Gives (count, value) where observed."""
    random = [statement.name for statement in data.statements if isinstance(statement, Random)]
    scores = {name: rng.standard_normal((count, len(data.rows(name)))) for name in random}
    for group in correlated_groups(correlations):
        scores |= {name: combine(row, scores) for name, row in loadings(group, correlations, draws).items()}
    values = _Replicates(data, draws, scores, count).run(data.statements)
    seen = {name: data.rows(name)[~np.isnan(data.observed[name])] for name in random if name in data.observed}
    return {name: values[name][:, rows] for name, rows in seen.items()}

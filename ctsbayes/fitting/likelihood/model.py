"""A model's statements as a log likelihood.

Every name has a value for each row of the data. Unobserved continuous variables become coordinates for the sampler.
Unobserved choices (a Bernoulli, or a mixture's component) are summed out, subject by subject.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ctsbayes.errors import StudyError, listed, quoted
from ctsbayes.fitting.dataset.observations import Observations
from ctsbayes.fitting.likelihood import densities
from ctsbayes.fitting.likelihood.densities import GAUSSIAN, Density, standard_normal
from ctsbayes.fitting.likelihood.steps import FitStep
from ctsbayes.fitting.likelihood.tensors import TENSORS, is_unknown, take, tensor
from ctsbayes.fitting.linear_ode.compartments import Compartments
from ctsbayes.fitting.linear_ode.op import amounts
from ctsbayes.language.distributions.correlation import Correlation, correlated_groups
from ctsbayes.language.model.interpret import Interpreter
from ctsbayes.language.model.statements import Random
from ctsbayes.numerics.arrays import Floats, Ints, Value, Values

_MOST_COMBINATIONS = 16


class Likelihood:
    """Adds a model's unobserved variables to the open PyMC model."""

    def __init__(self, data: Observations, correlations: Sequence[Correlation]) -> None:
        self.data = data
        self.trees = {frozenset((pair.first, pair.second)): pair.tree for pair in correlations}
        self.groups = {name: group for group in correlated_groups(correlations) for name in group}
        self.used = {name for statement in data.statements for name in statement.uses}
        self.coordinates: dict[str, Value] = {}
        self.conditions: list[Value] = []

    def total(self, values: Values) -> Value:
        """The log density of the data and the unobserved variables, given the settings and parameters."""
        choices = [s for s in self.data.statements if isinstance(s, Random) and self._options(s)]
        if math.prod(map(self._options, choices)) > _MOST_COMBINATIONS:
            raise StudyError(
                f"{listed(quoted(s.name) for s in choices)} are not fully observed, and have more than "
                f"{_MOST_COMBINATIONS} combinations to sum over. Observe some of them, or simplify the model.",
                choices[-1].at,
            )
        passes = []
        for chosen in product(*(range(self._options(s)) for s in choices)):
            passes.append(_Pass(self, values, {s.name: k for s, k in zip(choices, chosen, strict=True)}))
            passes[-1].run(self.data.statements)
        if len(passes) == 1:
            return sum(term.sum() for term, _ in passes[0].terms) + sum(self.conditions)
        zeros = pt.zeros(len(self.data.first_rows))
        by_subject = [sum(pt.inc_subtensor(zeros[who], term) for term, who in one.terms) for one in passes]
        return densities.log_sum(by_subject).sum() + sum(self.conditions)

    def seen(self, name: str) -> Floats:
        return self.data.observed.get(name, np.full(len(self.data.rows(name)), np.nan))

    def _options(self, statement: Random) -> int:
        """How many alternatives are summed over for this variable, or 0."""
        name, spec = statement.name, statement.distribution
        if name not in self.used or not np.isnan(self.seen(name)).any():
            return 0
        return {"bernoulli": 2, "mixture": len(spec.parts)}.get(spec.family, 0)

    def latent(self, name: str, count: int) -> Value:
        if name not in self.coordinates:
            self.coordinates[name] = pm.Flat(f"latent_{len(self.coordinates)}", shape=count)
        return self.coordinates[name]


class _Pass(Interpreter[FitStep]):
    """One walk through the statements, at one combination of the unobserved choices."""

    backend = TENSORS

    def __init__(self, likelihood: Likelihood, values: Values, choices: Mapping[str, int]) -> None:
        self.likelihood, self.data, self.choices = likelihood, likelihood.data, choices
        self.values = {**values, **self.data.inputs}
        self.terms: list[tuple[Value, Ints]] = []  # Log densities, and the subject of each.
        self.factor: dict[str, list[Value]] = {}  # Cholesky rows of the correlated variables.
        self.scores: dict[str, Value] = {}  # Their independent normal scores.

    def draw(self, statement: Random) -> Value:
        return self.data.spread(statement.name, self._random(statement))

    def solve(self, step: FitStep) -> Values:
        if isinstance(step, Compartments) and self.data.events:
            return amounts(step, self.data.events, self.values)
        raise StudyError(f"the statement for {listed(map(quoted, step.names))} cannot be fitted.", step.at)

    def _random(self, statement: Random) -> Value:
        """The variable's value for each of its units."""
        name, rows, seen = statement.name, self.data.rows(statement.name), self.likelihood.seen(statement.name)
        present, absent = np.flatnonzero(~np.isnan(seen)), np.flatnonzero(np.isnan(seen))
        self.likelihood.conditions += densities.conditions(statement.distribution, self.values, name, statement.at)
        density, who = Density.of(statement.distribution, self.values).take(rows), self.data.subject[rows]
        if not self.choices and present.size:
            self._check(statement, density.take(present), seen[present], rows[present])
        elif present.size:  # Arguments change with the choices, so only what holds for any arguments is checked.
            vague = {used: tensor(self.values[used]) for used in statement.uses}
            self._check(statement, Density.of(statement.distribution, vague), seen[present], rows[present])
        if name in self.likelihood.groups:
            return self._correlated(statement, density, present, absent, who)
        if present.size:
            self.terms.append((density.take(present).log(seen[present]), who[present]))
        if not absent.size or name not in self.likelihood.used:
            return seen
        value, term = self._unobserved(statement, density.take(absent), len(absent))
        self.terms.append((term, who[absent]))
        return _filled(seen, absent, value)

    def _unobserved(self, statement: Random, density: Density, count: int) -> tuple[Value, Value]:
        name, weight = statement.name, 0.0
        if density.family == "bernoulli":
            value = np.full(count, float(self.choices[name]))
            return value, density.log(value)
        if density.family == "mixture":
            weight = densities.log_weight(density.args[self.choices[name]])
            density = density.parts[self.choices[name]]
        if not density.continuous and density.family != "point":
            raise densities.not_continuous(name, statement.at, "Give its value for every subject in the data.")
        value, term = density.from_line(self.likelihood.latent(name, count))
        return value, term + weight

    def _correlated(self, statement: Random, density: Density, present: Ints, absent: Ints, who: Ints) -> Value:
        """Each variable of a correlated group is normal given those before it."""
        name, seen = statement.name, self.likelihood.seen(statement.name)
        if density.family not in GAUSSIAN:
            raise StudyError(
                f"a fit can correlate only normal and lognormal variables, and {quoted(name)} is {density.family}. "
                "Correlate a normal variable, and compute this one from it.",
                statement.at,
            )
        earlier = [other for other in self.factor if other in self.likelihood.groups[name]]
        trees = [self.likelihood.trees.get(frozenset((name, other))) for other in earlier]
        rho = [0.0 if tree is None else self.evaluate(tree) for tree in trees]
        *weights, own = self.factor[name] = densities.cholesky_row(rho, [self.factor[other] for other in earlier])
        shared = sum((weight * self.scores[other] for weight, other in zip(weights, earlier, strict=True)), tensor(0))
        score, value = pt.zeros(len(seen)), seen
        if present.size:
            mean, sd = map(tensor, density.take(present).args)
            x = tensor(np.log(seen[present]) if density.family == "lognormal" else seen[present])
            z = ((x - mean) / sd - take(shared, present)) / own
            self.terms.append((standard_normal(z) - pt.log(sd * own), who[present]))
            score = pt.set_subtensor(score[present], z)
        if absent.size:
            z = self.likelihood.latent(name, len(absent))
            self.terms.append((standard_normal(z), who[absent]))
            score = pt.set_subtensor(score[absent], z)
            value = _filled(seen, absent, density.take(absent).from_score(take(shared, absent) + own * z))
        self.scores[name] = score
        return value

    def _check(self, statement: Random, density: Density, x: Floats, rows: Ints) -> None:
        name, table = statement.name, self.data.table
        for leaf in density.leaves():
            if leaf.family == "point" and is_unknown(leaf.args[0]):
                problem = f"the observed {quoted(name)} has a point mass at an unknown place, which cannot be fitted."
                raise StudyError(f"{problem} Use a narrow normal in its place.", statement.at)
            if leaf.family in GAUSSIAN and not is_unknown(leaf.args[1]) and np.any(leaf.args[1] == 0):
                problem = f"the observed {quoted(name)} has an SD of 0, so it has no likelihood."
                raise StudyError(f"{problem} Give it some measurement error.", statement.at)
        for index in np.flatnonzero(~density.allows(x))[:1]:
            raise StudyError(
                f"{quoted(name)} is {x[index]:g}, which its {density.family} distribution ({statement.at}) cannot "
                "give. Correct it, write NA if it is missing, or change the distribution.",
                table.location(rows[index]),
            )


def _filled(seen: Floats, absent: Ints, value: Value) -> Value:
    if len(absent) == len(seen):
        return value
    if is_unknown(value):
        return pt.set_subtensor(tensor(np.nan_to_num(seen))[absent], value)
    filled = seen.copy()
    filled[absent] = value
    return filled

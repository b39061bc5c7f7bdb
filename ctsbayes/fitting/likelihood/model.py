"""A model's statements as a log likelihood. `Likelihood._statement` is where each kind is translated.

Every name has a value for each row of the data. Unobserved continuous variables become coordinates for the sampler.
Unobserved choices (a Bernoulli, or a mixture's component) are summed out, subject by subject.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ctsbayes.errors import StudyError, listed, quoted
from ctsbayes.fitting.dataset.observations import Observations
from ctsbayes.fitting.likelihood import densities
from ctsbayes.fitting.likelihood.densities import GAUSSIAN, Density, standard_normal
from ctsbayes.fitting.likelihood.steps import FitStep
from ctsbayes.fitting.likelihood.tensors import express, is_unknown, take, tensor
from ctsbayes.fitting.linear_ode.compartments import Compartments
from ctsbayes.fitting.linear_ode.op import amounts
from ctsbayes.language.distributions.correlation import Correlation, correlated_groups
from ctsbayes.language.model.statements import Assignment, Random
from ctsbayes.numerics.arrays import Floats, Ints, Value, Values

_MOST_COMBINATIONS = 16


@dataclass
class _Pass:
    """One walk through the statements, at one combination of the unobserved choices."""

    values: dict[str, Value]
    choices: Mapping[str, int]
    terms: list[tuple[Value, Ints]] = field(default_factory=list)  # Log densities, and the subject of each.
    factor: dict[str, list[Value]] = field(default_factory=dict)  # Cholesky rows of the correlated variables.
    scores: dict[str, Value] = field(default_factory=dict)  # Their independent normal scores.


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
            passes.append(
                _Pass({**values, **self.data.inputs}, {s.name: k for s, k in zip(choices, chosen, strict=True)})
            )
            for statement in self.data.statements:
                self._statement(statement, passes[-1])
        if len(passes) == 1:
            return sum(term.sum() for term, _ in passes[0].terms) + sum(self.conditions)
        zeros = pt.zeros(len(self.data.first_rows))
        by_subject = [sum(pt.inc_subtensor(zeros[who], term) for term, who in one.terms) for one in passes]
        return densities.log_sum(by_subject).sum() + sum(self.conditions)

    def _seen(self, name: str) -> Floats:
        return self.data.observed.get(name, np.full(len(self.data.rows(name)), np.nan))

    def _options(self, statement: Random) -> int:
        """How many alternatives are summed over for this variable, or 0."""
        name, law = statement.name, statement.distribution
        if law.family == "bernoulli" and name in self.used and np.isnan(self._seen(name)).any():
            return 2
        return (
            len(law.parts) if law.family == "mixture" and name in self.used and np.isnan(self._seen(name)).any() else 0
        )

    def _statement(self, statement: FitStep, state: _Pass) -> None:
        if isinstance(statement, Assignment):
            state.values[statement.name] = express(statement.tree, state.values)
        elif isinstance(statement, Random):
            state.values[statement.name] = self.data.spread(statement.name, self._random(statement, state))
        elif isinstance(statement, Compartments) and self.data.events:
            state.values |= amounts(statement, self.data.events, state.values)
        else:
            raise StudyError(
                f"the statement for {listed(map(quoted, statement.names))} cannot be fitted.", statement.at
            )

    def _coordinates(self, name: str, count: int) -> Value:
        if name not in self.coordinates:
            self.coordinates[name] = pm.Flat(f"latent_{len(self.coordinates)}", shape=count)
        return self.coordinates[name]

    def _random(self, statement: Random, state: _Pass) -> Value:
        """The variable's value for each of its units."""
        name, rows, seen = statement.name, self.data.rows(statement.name), self._seen(statement.name)
        present, absent = np.flatnonzero(~np.isnan(seen)), np.flatnonzero(np.isnan(seen))
        self.conditions += densities.conditions(statement.distribution, state.values, name, statement.at)
        density, who = Density.of(statement.distribution, state.values).take(rows), self.data.subject[rows]
        if not state.choices and present.size:
            self._check(statement, density.take(present), seen[present], rows[present])
        elif present.size:  # Arguments change with the choices, so only what holds for any arguments is checked.
            vague = {used: tensor(state.values[used]) for used in statement.uses}
            self._check(statement, Density.of(statement.distribution, vague), seen[present], rows[present])
        if name in self.groups:
            return self._correlated(statement, density, state)
        if present.size:
            state.terms.append((density.take(present).log(seen[present]), who[present]))
        if not absent.size or name not in self.used:
            return seen
        value, term = self._unobserved(statement, density.take(absent), len(absent), state)
        state.terms.append((term, who[absent]))
        return _filled(seen, absent, value)

    def _unobserved(self, statement: Random, density: Density, count: int, state: _Pass) -> tuple[Value, Value]:
        name, weight = statement.name, 0.0
        if density.family == "bernoulli":
            value = np.full(count, float(state.choices[name]))
            return value, density.log(value)
        if density.family == "mixture":
            weight = densities.log_weight(density.args[state.choices[name]])
            density = density.parts[state.choices[name]]
        if not density.continuous and density.family != "point":
            raise densities.not_continuous(name, statement.at, "Give its value for every subject in the data.")
        value, term = density.from_line(self._coordinates(name, count))
        return value, term + weight

    def _correlated(self, statement: Random, density: Density, state: _Pass) -> Value:
        """Each variable of a correlated group is normal given those before it."""
        name, seen = statement.name, self._seen(statement.name)
        if density.family not in GAUSSIAN:
            raise StudyError(
                f"a fit can correlate only normal and lognormal variables, and {quoted(name)} is {density.family}. "
                "Correlate a normal variable, and compute this one from it.",
                statement.at,
            )
        present, absent = np.flatnonzero(~np.isnan(seen)), np.flatnonzero(np.isnan(seen))
        who = self.data.subject[self.data.rows(name)]
        earlier = [other for other in state.factor if other in self.groups[name]]
        trees = [self.trees.get(frozenset((name, other))) for other in earlier]
        rho = [0.0 if tree is None else express(tree, state.values) for tree in trees]
        *weights, own = state.factor[name] = densities.cholesky_row(rho, [state.factor[other] for other in earlier])
        shared = sum((weight * state.scores[other] for weight, other in zip(weights, earlier, strict=True)), tensor(0))
        score, value = pt.zeros(len(seen)), seen
        if present.size:
            mean, sd = map(tensor, density.take(present).args)
            x = tensor(np.log(seen[present]) if density.family == "lognormal" else seen[present])
            z = ((x - mean) / sd - take(shared, present)) / own
            state.terms.append((standard_normal(z) - pt.log(sd * own), who[present]))
            score = pt.set_subtensor(score[present], z)
        if absent.size:
            z = self._coordinates(name, len(absent))
            state.terms.append((standard_normal(z), who[absent]))
            score = pt.set_subtensor(score[absent], z)
            value = _filled(seen, absent, density.take(absent).from_score(take(shared, absent) + own * z))
        state.scores[name] = score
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

"""Sampling the subjects of one arm. Every array broadcasts to (trial, subject, period, time)."""

from collections.abc import Iterable

import numpy as np

from ctsbayes.arrays import Value, Values
from ctsbayes.errors import StudyError, quoted
from ctsbayes.language.families import Distribution, LogNormal, Mixture, Normal
from ctsbayes.language.functions import evaluate, has_nan
from ctsbayes.language.joint import combine, loadings
from ctsbayes.language.laws import bind
from ctsbayes.language.model import Assignment, Random, Statement
from ctsbayes.trial.noise import Noise
from ctsbayes.trial.program import SETTING, Program


def outside_values(program: Program, values: Values) -> dict[str, Value]:
    """The settings and parameters, under the names that the arm's statements use."""
    return {**values, **{SETTING + name: values[name] for name in program.shadowed}}


class Subjects:
    """The variables of `n` subjects in each trial. `values` holds the settings, and each trial's parameters."""

    def __init__(self, program: Program, values: Values, n: int, noise: Noise) -> None:
        self.program, self.noise, self.shape = program, noise, (n, 1, 1)
        self.values = outside_values(program, values)
        self._scores: dict[str, Value] = {}

    def compute(self, names: Iterable[str]) -> dict[str, Value]:
        """These variables, and only what they need. A NaN in one of them is an error that names its source."""
        names = list(names)
        with np.errstate(all="ignore"):
            for statement in self.program.needed_for(names):
                self.values.update(self._run(statement))
        for name in names:
            if has_nan(self.values[name]):
                raise self._nan_error(name)
        return {name: self.values[name] for name in names}

    def _run(self, statement: Statement) -> dict[str, Value]:
        if isinstance(statement, Assignment):
            return {statement.name: evaluate(statement.tree, self.values)}
        return {statement.name: self._draw(statement)}

    def _score(self, name: str) -> Value:
        if name not in self._scores:
            self._scores[name] = self.noise.normal(name, self.shape)
        return self._scores[name]

    def _draw(self, statement: Random) -> Value:
        name = statement.name
        distribution = bind(statement.law, self.values, name, statement.at)
        if name not in self.program.groups:
            return self._sample(distribution, name)
        weights = loadings(self.program.groups[name], self.program.correlations, self.values)[name]
        return distribution.from_score(combine(weights, {other: self._score(other) for other in weights}))

    def _sample(self, distribution: Distribution, name: str) -> Value:
        if isinstance(distribution, Normal | LogNormal):
            return distribution.from_score(self._score(name))
        uniform = self.noise.uniform(name, self.shape)
        if not isinstance(distribution, Mixture):
            return distribution.quantile(uniform)
        value: Value = np.nan
        below = 0.0
        for index, (weight, part) in enumerate(zip(distribution.weights, distribution.parts, strict=True)):
            value = np.where((uniform >= below) & (weight > 0), self._sample(part, f"{name}/{index}"), value)
            below = below + weight
        return value

    def _nan_error(self, name: str) -> StudyError:
        """Follow a NaN upstream, among the subjects that it reaches, to the statement whose own inputs are sound."""
        statement, affected = self.program.variables[name], np.isnan(self.values[name])
        while sources := [
            used
            for used in statement.uses
            if used in self.program.variables and np.any(np.isnan(self.values[used]) & affected)
        ]:
            statement, affected = self.program.variables[sources[0]], np.isnan(self.values[sources[0]]) & affected
        inputs = [used for used in statement.uses[:4] if not used.startswith(SETTING)]
        mask, *columns = np.broadcast_arrays(affected, *(self.values[used] for used in inputs))
        example = ", ".join(
            f"{used} = {column[mask].flat[0]:.3g}" for used, column in zip(inputs, columns, strict=True)
        )
        reach = "" if name in statement.names else f", and that reaches {quoted(name)}"
        return StudyError(
            f"{quoted(statement.names[0])} is not a number (NaN) in the arm {quoted(self.program.arm.name)}"
            f"{' when ' + example if example else ''}{reach}. Look for 0 / 0, 0 * inf, or a log, root or power of a "
            "negative value. Keep the input in range with truncated(...) or a lognormal, or guard it with where(...).",
            statement.at,
        )

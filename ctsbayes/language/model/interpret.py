"""The one walk over a model's steps. Each use of a model says what an expression, a draw and any other step mean."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Generic, TypeVar

import numpy as np

from ctsbayes.language.expressions.fold import fold
from ctsbayes.language.expressions.functions import ARRAYS
from ctsbayes.language.expressions.tree import Node
from ctsbayes.language.model.statements import Assignment, Random
from ctsbayes.numerics.arrays import Value, Values

S = TypeVar("S")


class Interpreter(ABC, Generic[S]):
    backend = ARRAYS
    values: dict[str, Value]  # What comes from outside the model, and then the results of its steps.

    @np.errstate(all="ignore")
    def run(self, steps: Iterable[S]) -> Values:
        """Add each step's variables to `values`. A step must come after those it uses."""
        for step in steps:
            if isinstance(step, Assignment):
                self.values[step.name] = self.evaluate(step.tree)
            elif isinstance(step, Random):
                self.values[step.name] = self.draw(step)
            else:
                self.values.update(self.solve(step))
        return self.values

    def evaluate(self, tree: Node) -> Value:
        return fold(tree, self.backend, self.values)

    @abstractmethod
    def draw(self, statement: Random) -> Value: ...

    @abstractmethod
    def solve(self, step: S) -> Values:
        """The variables of any other kind of step, such as differential equations or a titration."""

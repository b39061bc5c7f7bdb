"""What every kind of prior offers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from ctsbayes.errors import StudyError, quoted
from ctsbayes.language.expressions.tree import Call, Formula, names_in
from ctsbayes.numerics.arrays import Value, Values


class Prior(ABC):
    """One line of `parameters`. Its names form a block.

    A prior is a map from independent uniform numbers, one for each name, to values. That lets every sweep point,
    factorial cell and Sobol matrix share or swap random numbers.
    """

    random = True
    broadcasts = True  # Whether the settings that it uses may be arrays.

    def __init__(self, names: tuple[str, ...], formula: Formula) -> None:
        self.names, self.formula, self.at = names, formula, formula.at
        self.uses = names_in(formula.tree)

    @property
    def call(self) -> Call:
        assert isinstance(self.formula.tree, Call), "a prior is chosen by the name of its call"
        return self.formula.tree

    def expect_names(self, count: int, example: str) -> None:
        if len(self.names) != count:
            raise StudyError(
                f"{quoted(self.formula.text)} gives {count} value{'s' * (count > 1)}, but the line has "
                f"{len(self.names)} name{'s' * (len(self.names) > 1)}. Write it as '{example}'.",
                self.at,
            )

    @abstractmethod
    def draw(self, uniforms: Sequence[Value], values: Values) -> Sequence[Value]:
        """A value for each name, given the settings and earlier parameters in `values`."""

    @abstractmethod
    def estimate(self, values: Values) -> Sequence[Value]:
        """The single best guess at each name."""

    def warnings(self, settings: Values) -> list[str]:
        """Warnings about this prior."""
        return []

    def account(self, settings: Values) -> dict[str, Any]:
        """Where the prior came from, for the report, if its line does not say it all."""
        return {}

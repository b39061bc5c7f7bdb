"""Analyses of other analyses: what they share, and the simplest, which is a rule."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar

from ctsbayes.data.trials import Trials
from ctsbayes.errors import quoted, suggestion
from ctsbayes.methods.base import Method, Outputs, Scope
from ctsbayes.study.items import Item
from ctsbayes.study.options import Options


class Combination(Method):
    """It reads no data, only the outputs of the analyses in `parts`."""

    parts: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ("significant",)

    def __init__(self, options: Options, scope: Scope) -> None:
        super().__init__(options, scope)
        self._named: list[Item] = []

    def _name(self, item: Item) -> tuple[str, ...]:
        self._named += item.items()
        return tuple(member.text() for member in item.items())

    def link(self, methods: Mapping[str, Method]) -> None:
        """Check the names, once every analysis has been read."""
        for item in self._named:
            if item.text() not in methods:
                raise item.error(
                    f"{quoted(item.text())} is not an analysis. {suggestion(item.text(), methods, 'analyses')}"
                )

    def analyse(self, data: Trials) -> Outputs:
        return {}

    @abstractmethod
    def combine(self, outputs: Mapping[str, Outputs]) -> Outputs: ...


class Rule(Combination):
    """Its `success` expression does all the work."""

    keys: ClassVar = {}
    outputs = ()

    def __init__(self, options: Options, scope: Scope) -> None:
        super().__init__(options, scope)
        if "success" not in options or not any("." in name for name in options["success"].formula.names):
            raise self.item.error(
                "a rule needs 'success', naming another analysis and its output, as in "
                "'pain.significant and function.significant'."
            )

    @property
    def claim(self) -> str:
        return "the rule holds"

    def combine(self, outputs: Mapping[str, Outputs]) -> Outputs:
        return {}

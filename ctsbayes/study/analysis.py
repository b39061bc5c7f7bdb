"""An entry of `analyses`, as it was written."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

from ctsbayes.errors import Location, quoted
from ctsbayes.language.expressions.tree import Formula
from ctsbayes.study.items import Item
from ctsbayes.study.options import Keys, Options

ANALYSIS_KEYS: Keys = {
    "method": "the method of analysis.",
    "success": "an expression of outputs, settings and true parameters, in place of 'significant'.",
    "truth": "the true value of the estimate, or a value for each output, for bias and coverage.",
    "where": "a condition on the rows to analyse.",
    "keep": "outputs to store for each trial.",
}


@dataclass(frozen=True, eq=False)
class AnalysisSpec:
    """Each part is parsed once, when first wanted: a fit needs none of them, and real data have no use for `truth`."""

    name: str
    at: Location
    options: Options  # The method holds them to its own keys.

    @classmethod
    def read(cls, item: Item) -> "AnalysisSpec":
        return cls(item.key, item.at, Options(item, None, {}))

    @cached_property
    def method(self) -> str | Callable[..., object]:
        if "method" not in self.options:
            raise self.options.error(f"the analysis {quoted(self.name)} needs a 'method', as in 'method: t_test'.")
        return self.options.function("method") or self.options.text("method")

    @cached_property
    def success(self) -> Formula | None:
        return self.options.formula("success") if "success" in self.options else None

    @cached_property
    def truth(self) -> Mapping[str, tuple[Formula, Location]]:
        """By output, with the place that names it."""
        if "truth" not in self.options:
            return {}
        if not self.options.is_section("truth"):
            return {"estimate": (self.options.formula("truth"), self.options.place("truth"))}
        stated = self.options.section("truth")
        return {output: (stated.formula(output), stated.place(output)) for output in stated}

    @cached_property
    def keep(self) -> Mapping[str, Location]:
        return {each.text("keep"): each.at for each in self.options.each("keep")} if "keep" in self.options else {}

    def where(self, columns: Collection[str]) -> Formula | None:
        return self.options.expression("where", columns) if "where" in self.options else None

"""Named constants, which may be defined by one another."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from ctsbayes import limits
from ctsbayes.errors import StudyError, quoted
from ctsbayes.language.expressions.functions import checked, evaluate, has_nan
from ctsbayes.language.model.order import in_order
from ctsbayes.language.model.statements import Assignment
from ctsbayes.numerics.arrays import Value, Values
from ctsbayes.study.items import Item


@dataclass(frozen=True)
class Settings:
    definitions: tuple[Assignment, ...]
    written: Mapping[str, str]  # Each one's text, in the order of writing.

    @classmethod
    def read(cls, item: Item) -> "Settings":
        entries = item.at_most(limits.SETTINGS, "settings")
        for entry in entries.values():
            if len(entry.names()) != 1:
                raise entry.error(f"a setting has one name, and {quoted(entry.key)} is several. Use a line for each.")
        formulas = {name: checked(entry.formula, entries, "settings") for name, entry in entries.items()}
        definitions = in_order([Assignment(name, formula.tree, formula.at) for name, formula in formulas.items()])
        return cls(definitions, {name: formula.text for name, formula in formulas.items()})

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(definition.name for definition in self.definitions)

    def values(self, fixed: Values) -> dict[str, Value]:
        """Every setting's value, with those in `fixed` replaced and the rest recomputed from them."""
        values: dict[str, Value] = {}
        for definition in self.definitions:
            name = definition.name
            values[name] = np.float64(fixed[name]) if name in fixed else evaluate(definition.tree, values)
            if has_nan(values[name]):
                raise StudyError(f"the setting {quoted(name)} is not a number (NaN). Check its formula.", definition.at)
        return values

    def following(self, names: Iterable[str]) -> set[str]:
        """These settings, and all that are defined by them."""
        found = set(names)
        for definition in self.definitions:
            if found.intersection(definition.uses):
                found.add(definition.name)
        return found

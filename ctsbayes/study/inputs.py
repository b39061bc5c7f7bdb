"""What an arm gives the model: values by period, a titration, or doses into a compartment."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from ctsbayes.errors import Location, StudyError
from ctsbayes.language.distributions.spec import match_arguments
from ctsbayes.language.expressions.tree import Call, Name, Node, Number
from ctsbayes.study.items import Item
from ctsbayes.study.quantity import Quantity

_DOSE_DEFAULTS = {"start": 0, "every": 0, "count": 1, "duration": 0, "lag": 0, "bioavailability": 1, "missed": 0}


@dataclass(frozen=True)
class TitrationSpec:
    variable: str  # Empty if what stands there is no name.
    target: Node
    cap: Node | None


@dataclass(frozen=True, eq=False)
class Input(Quantity):
    """As a `Quantity`, it is the whole entry."""

    values: tuple[Quantity, ...] = ()  # One for each period, or one for all.
    by_period: bool = False

    @classmethod
    def of(cls, item: Item) -> "Input":
        return replace(cls.read(item), values=Quantity.each(item, Item.items), by_period=isinstance(item.value, tuple))

    @cached_property
    def titration(self) -> TitrationSpec | None:
        trees = [value.formula.tree for value in self.values]
        if not (calls := [tree for tree in trees if isinstance(tree, Call) and tree.function == "titrate"]):
            return None
        if len(trees) > 1:
            raise self.error("to titrate in each period, write 'dose: titrate(x, level)' and 'level: [1, 2]'.")
        given = match_arguments(calls[0], self.start, ["variable", "target"], ["max"])
        variable = given["variable"].name if isinstance(given["variable"], Name) else ""
        return TitrationSpec(variable, given["target"], given.get("max"))

    @cached_property
    def regimens(self) -> tuple[tuple[dict[str, Node], ...], ...]:
        """For each of `values`, all the arguments of each `doses(...)` in it."""
        return tuple(tuple(_doses(value.formula.tree, value.start)) for value in self.values)


def _doses(tree: Node, at: Location) -> Iterator[dict[str, Node]]:
    """Of a sum of `doses(...)`. A plain 0 is no doses."""
    if isinstance(tree, Call) and tree.function == "+":
        for part in tree.args:
            yield from _doses(part, at)
    elif isinstance(tree, Call) and tree.function == "doses":
        given = match_arguments(tree, at, ["amount"], list(_DOSE_DEFAULTS))
        if ("every" in given) != ("count" in given) and given.get("count") != Number(1.0):
            raise StudyError("repeated doses need both every= and count=, as in doses(100, every=12, count=5).", at)
        yield {key: Number(float(value)) for key, value in _DOSE_DEFAULTS.items()} | given
    elif tree != Number(0.0):
        raise StudyError(
            "a compartment takes doses(amount, ...), or a sum of them. To titrate, write doses(amount) and give the "
            "arm 'amount: titrate(...)'.",
            at,
        )

"""Put definitions that were written in any order into one in which they can be computed."""

from collections.abc import Iterable, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Protocol, TypeVar

from ctsbayes.errors import Location, StudyError, listed, quoted


class Definition(Protocol):
    @property
    def names(self) -> tuple[str, ...]: ...
    @property
    def uses(self) -> tuple[str, ...]: ...
    @property
    def at(self) -> Location: ...


D = TypeVar("D", bound=Definition)


def in_order(definitions: Sequence[D]) -> tuple[D, ...]:
    """Each definition after those it uses. Refuses a name defined twice, and a cycle."""
    owner: dict[str, int] = {}
    for index, definition in enumerate(definitions):
        for name in definition.names:
            if name in owner:
                first = definitions[owner[name]].at
                raise StudyError(f"{quoted(name)} is already defined ({first}). Keep one, or rename it.", definition.at)
            owner[name] = index
    graph = {i: [owner[name] for name in d.uses if name in owner] for i, d in enumerate(definitions)}
    try:
        return tuple(definitions[index] for index in TopologicalSorter(graph).static_order())
    except CycleError as error:
        cycle = [definitions[index] for index in sorted(set(error.args[1]))]
        names = listed(quoted(name) for definition in cycle for name in definition.names)
        problem = "is defined by itself" if len(cycle) == 1 else "are defined by each other, in a cycle"
        raise StudyError(f"{names} {problem}. Give each value a name of its own, defined once.", cycle[0].at) from None


def needed_for(names: Iterable[str], ordered: Sequence[D]) -> tuple[D, ...]:
    """Those ordered definitions that `names` depend on, their own included."""
    wanted, kept = set(names), []
    for definition in reversed(ordered):
        if wanted.intersection(definition.names):
            wanted.update(definition.uses)
            kept.append(definition)
    return tuple(reversed(kept))

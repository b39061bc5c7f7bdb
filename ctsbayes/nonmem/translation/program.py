"""The run's code as single assignments, which each step of the translation rewrites.

In its trees a line is named by a key such as `CL#3`. `CL#0` is what CL held on the record before, and `WT@first` is a
data item on the subject's first record. `THETA(1)`, `ETA(1)`, `EPS(1)`, `A(1)`, `dose_time(1)`, `last_dose(1)` and `T`
are names too. `writing` gives all of them their names in the text.
"""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from ctsbayes.errors import Location, StudyError
from ctsbayes.language.expressions.fold import Backend, fold
from ctsbayes.language.expressions.functions import ALL
from ctsbayes.language.expressions.tree import Call, Name, Node, Number, map_children, names_in, substitute, walk
from ctsbayes.nonmem.translation.algebra import build, rewrite, size
from ctsbayes.nonmem.translation.result import Omission
from ctsbayes.numerics.arrays import Value, Values

_LONGEST_INLINED = 60  # Nodes.
_MOST_LINES = 10_000
_EVALUATED: dict[str, Callable[..., Value]] = {name: function.apply for name, function in ALL.items()}
_EVALUATED["GAMLN"] = special.gammaln  # Only likelihoods use it, and they are written as distributions.
_ARRAYS = Backend[Value](np.float64, lambda function, *args: _EVALUATED[function](*args))


@dataclass(frozen=True)
class Line:
    name: str  # As in the run.
    tree: Node
    number: int  # In the control stream.
    section: str
    named: bool = False  # It is the variable's last value, which keeps the name and is written even if nothing uses it.
    comment: str = ""
    above: tuple[str, ...] = ()  # Lines of comment.
    suffix: str = ""  # Of a copy, as for one endpoint.
    level: str | None = None  # If the tree is a distribution, how often it is drawn.

    @cached_property
    def uses(self) -> tuple[str, ...]:
        return names_in(self.tree)


def carried(name: str) -> Name:
    return Name(f"{name}#0")


def index_of(name: str, array: str) -> int | None:
    """The 2 of `ETA(2)`, if the name is an element of this array."""
    start, _, rest = name.partition("(")
    return int(rest[:-1]) if start == array and rest[:-1].isdigit() and rest.endswith(")") else None


@np.errstate(all="ignore")
def value_of(tree: Node, values: Values) -> Value | None:
    """None unless all that the tree uses is known."""
    for node in walk(tree):
        if (isinstance(node, Name) and node.name not in values) or (
            isinstance(node, Call) and node.function not in _EVALUATED
        ):
            return None
    return fold(tree, _ARRAYS, values)


class Program:
    def __init__(self, source: str) -> None:
        self.source = source
        self.lines: dict[str, Line] = {}  # Each after those that it uses.
        self.left_out: list[Omission] = []
        self.warnings: list[str] = []
        self._count = 0

    def at(self, key: str) -> Location:
        return Location(self.source, self.lines[key].number)

    def add(self, line: Line) -> Name:
        self._count += 1
        if self._count > _MOST_LINES:
            problem = f"the code takes more than the limit of {_MOST_LINES:,} assignments to translate. Shorten it."
            raise StudyError(problem, Location(self.source, line.number))
        self.lines[key := f"{line.name}#{self._count}"] = line
        return Name(key)

    def set_tree(self, key: str, tree: Node) -> None:
        self.lines[key] = replace(self.lines[key], tree=tree)

    def keep(self, key: str, named: bool = True) -> None:
        self.lines[key] = replace(self.lines[key], named=named)

    def find(self, name: str) -> str | None:
        """The key of a variable's last value."""
        return next((key for key, line in reversed(self.lines.items()) if line.named and line.name == name), None)

    def behind(self, *trees: Node) -> set[str]:
        """Every name that these trees depend on, directly or through lines."""
        found, waiting = set[str](), list(names_in(*trees))
        while waiting:
            if (name := waiting.pop()) not in found:
                found.add(name)
                waiting += self.lines[name].uses if name in self.lines else ()
        return found

    def trees_behind(self, *trees: Node) -> list[Node]:
        needed = self.behind(*trees)
        return [*(line.tree for key, line in self.lines.items() if key in needed), *trees]

    def following(self, names: Iterable[str]) -> set[str]:
        """These names, and the lines that depend on them."""
        found = set(names)
        for key, line in self.lines.items():
            if found.intersection(line.uses):
                found.add(key)
        return found

    def values(self, given: Values) -> dict[str, Value]:
        """What is given, and each line that can be worked out from it."""
        values = dict(given)
        for key, line in self.lines.items():
            if line.level is None and (value := value_of(line.tree, values)) is not None:
                values[key] = value
        return values

    def settle(self, facts: Mapping[Node, Node]) -> None:
        """Put the facts into every line."""
        known = dict(facts)
        for key, line in self.lines.items():
            if (tree := rewrite(line.tree, known)) != line.tree:
                self.set_tree(key, tree)
                if isinstance(tree, Number):
                    known[Name(key)] = tree

    def copies(
        self, facts: Mapping[Node, Node], keys: Collection[str], suffix: str = "", section: str | None = None
    ) -> dict[Node, Node]:
        """Copy those of these lines that the facts change. The result holds the facts, and what replaces each line."""
        known = dict(facts)
        for key, line in list(self.lines.items()):
            if key in keys and (tree := rewrite(line.tree, known)) != line.tree:
                copy = replace(line, tree=tree, named=False, suffix=line.suffix + suffix, above=())
                copy = replace(copy, section=section or line.section)
                known[Name(key)] = tree if isinstance(tree, Number) else self.add(copy)
        return known

    def given(self, tree: Node, facts: Mapping[Node, Node], suffix: str = "") -> Node:
        """The tree where the facts hold."""
        return rewrite(tree, self.copies(facts, self.behind(tree), suffix))

    def prune(self) -> None:
        """Drop the lines that no named one needs, and restore the order in which each follows what it uses."""
        ordered: dict[str, Line] = {}
        needed = self.behind(*(Name(key) for key, line in self.lines.items() if line.named))
        waiting = [key for key in reversed(self.lines) if key in needed]
        while waiting:
            line = self.lines[waiting[-1]]
            if first := [name for name in line.uses if name in self.lines and name not in ordered]:
                waiting += reversed(first)
            else:
                ordered[waiting.pop()] = line
        self.lines = ordered

    def inline(self, spared: Collection[str] = ()) -> None:
        """Write the passing values of a variable into the lines that use them, where that makes the text shorter."""
        self.prune()
        uses = Counter(n.name for line in self.lines.values() for n in walk(line.tree) if isinstance(n, Name))
        aliases = {line.tree for line in self.lines.values() if isinstance(line.tree, Name)}
        inlined: dict[str, Line] = {}
        for key, line in list(self.lines.items()):
            if parts := {name: inlined[name] for name in line.uses if name in inlined}:
                own = [part for part in parts.values() if part.name == line.name]
                comments = dict.fromkeys(part.comment for part in (*own, line) if part.comment)
                line = self.lines[key] = replace(
                    line,
                    tree=_tidied(substitute(line.tree, {name: part.tree for name, part in parts.items()})),
                    comment="; ".join(comments),
                    above=tuple(dict.fromkeys(text for part in (*own, line) for text in part.above)),
                )
            longest = math.inf if Name(key) in aliases else _LONGEST_INLINED
            short = size(line.tree) <= (longest if uses[key] == 1 else 1)
            if short and not line.named and line.level is None and line.name not in spared:
                inlined[key] = self.lines.pop(key)


def _tidied(tree: Node) -> Node:
    tree = map_children(tree, _tidied)
    return build(tree.function, *tree.args) if isinstance(tree, Call) and not tree.keywords else tree

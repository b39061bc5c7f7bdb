"""ETAs and EPSs as normal variables, with SAME blocks as one variable that is drawn anew on each occasion."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from ctsbayes.language.expressions.tree import Name, Node, substitute
from ctsbayes.nonmem.parameters import Block
from ctsbayes.nonmem.translation.algebra import rewrite, size, with_values
from ctsbayes.nonmem.translation.evidence import Evidence, equality_tests
from ctsbayes.nonmem.translation.program import Program

_MOST_OCCASIONS = 200
_LONGEST = 200  # Nodes in the expression of one occasion.


@dataclass
class Occasions:
    item: str | None = None
    first: dict[int, int] = field(default_factory=dict)  # For each ETA, that of the first block, which stands for it.
    values: dict[int, tuple[float, ...]] = field(default_factory=dict)  # Of the item, where each ETA applies.


def _series(blocks: Sequence[Block]) -> Iterator[list[Block]]:
    """Each block that SAME repeats, with its repeats."""
    runs: list[list[Block]] = []
    for block in blocks:
        if block.same:
            runs[-1].append(block)
        else:
            runs.append([block])
    return (run for run in runs if len(run) > 1)


def _eta(number: int) -> str:
    return f"ETA({number})"


def _expanded(program: Program, keys: set[str], item: str, value: float) -> dict[str, Node]:
    """These lines on one occasion, each written without the others."""
    facts, found = with_values({item: value}), dict[str, Node]()
    for key, line in program.lines.items():
        if key in keys:
            found[key] = rewrite(line.tree, facts)
            if size(found[key]) <= _LONGEST:
                facts[Name(key)] = found[key]
    return found


def _block_of_each_value(
    program: Program, series: list[Block], item: str, values: list[float], roots: list[str]
) -> dict[float, Block] | None:
    """None unless each value of the item brings in at most one block, and no block serves two values."""
    chosen: dict[float, Block] = {}
    before = dict(program.lines)
    for value in values:
        facts = program.copies(with_values({item: value}), before)
        used = program.behind(*(rewrite(Name(key), facts) for key in roots))
        program.lines = dict(before)
        live = [block for block in series if used.intersection(map(_eta, block.numbers))]
        if len(live) > 1 or (live and live[0] in chosen.values()):
            return None
        chosen |= dict.fromkeys([value], live[0]) if live else {}
    return chosen or None


def _without_the_item(program: Program, etas: set[str], item: str, values: list[float]) -> None:
    """A line that comes to the same on every occasion needs no IF or indicator, and so serves any number of them."""
    had_users = {name for line in program.lines.values() for name in line.uses}
    for key in list(program.lines):
        moving = program.following([item])
        if key in moving and key in program.following(etas):
            needed = moving & program.behind(Name(key))
            if len(trees := {_expanded(program, needed, item, value)[key] for value in values}) == 1:
                program.set_tree(key, trees.pop())
    has_users = {name for line in program.lines.values() for name in line.uses}
    for key in (had_users - has_users) & program.following([item]) - {item}:
        program.keep(key, named=False)
    program.prune()


def find_occasions(
    program: Program, blocks: Sequence[Block], evidence: Evidence, items: set[str], roots: list[str]
) -> Occasions:
    """Where the code has no such pattern, the ETAs of SAME blocks stay apart, each drawn once for a subject."""
    occasions, everywhere = Occasions(), np.ones_like(evidence.first)
    for series in _series(blocks):
        users = program.following(_eta(number) for block in series for number in block.numbers)
        trees = program.trees_behind(*(Name(key) for key in program.lines if key in users))
        tested = dict.fromkeys(name for name, _ in equality_tests(trees) if name in items)
        for item in [occasions.item] if occasions.item else tested:
            values = evidence.values(item, trees, everywhere)
            if len(values) > _MOST_OCCASIONS or item in ("ID", "TIME", "CMT", "EVID", "MDV", "DV", "AMT"):
                continue
            coded = sorted({*values, *(value for name, value in equality_tests(trees) if name == item)})
            if not (chosen := _block_of_each_value(program, series, item, coded, roots)):
                continue
            occasions.item = item
            for block in series:
                for number, first in zip(block.numbers, series[0].numbers, strict=True):
                    occasions.first[number] = first
                    occasions.values[number] = tuple(value for value in chosen if chosen[value] is block)
            shared: dict[str, Node] = {_eta(number): Name(_eta(first)) for number, first in occasions.first.items()}
            for key, line in program.lines.items():
                program.set_tree(key, substitute(line.tree, shared))
            _without_the_item(program, set(map(_eta, series[0].numbers)), item, coded)
            break
    return occasions

"""Values that NONMEM keeps from one record to the next. Model text has no records, so each needs another meaning."""

from collections.abc import Iterator, Mapping
from functools import reduce

import numpy as np

from ctsbayes.language.expressions.tree import Call, Name, Node, Number, call, children, substitute, walk
from ctsbayes.nonmem.translation.algebra import ZERO, build, rewrite
from ctsbayes.nonmem.translation.evidence import COMPARTMENT, Evidence
from ctsbayes.nonmem.translation.program import Program, carried, index_of, value_of
from ctsbayes.numerics.arrays import Flags, Values

FIRST = "@first"
_OF_A_RECORD = frozenset({"TIME", "T", "NEWIND", "AMT", "EVID", "MDV", "DV"})


def first_record_facts(evidence: Evidence, items: set[str]) -> dict[Node, Node]:
    changing = (item for item in items if evidence.varies(item) or not evidence.real)
    return {Name(item): Name(item + FIRST) for item in changing}


def _holds(condition: Node, values: Values, records: Flags) -> Flags | None:
    value = value_of(condition, values)
    return None if value is None else np.asarray(records & (value != 0))


def _cases(tree: Node, values: Values, records: Flags) -> Iterator[tuple[Node, Flags]]:
    """The values that a chain of `where` chooses from, each with the records on which it does."""
    is_choice = isinstance(tree, Call) and tree.function == "where"
    if is_choice and (holds := _holds(children(tree)[0], values, records)) is not None:
        yield from _cases(children(tree)[1], values, holds)
        yield from _cases(children(tree)[2], values, records & ~holds)
    else:
        yield tree, records


def _conditions(tree: Node) -> list[Node]:
    if isinstance(tree, Call) and tree.function == "where":
        return [tree.args[0], *_conditions(tree.args[1]), *_conditions(tree.args[2])]
    return []


class _Carried:
    def __init__(self, program: Program, evidence: Evidence, items: set[str]) -> None:
        self.program = program
        self.evidence = evidence
        self.items = items
        self.values = program.values(evidence.columns)

    def _is_fixed(self, tree: Node) -> bool:
        """Whether it has one value for a subject, or for a dose."""
        return not any(
            name in _OF_A_RECORD or name.endswith("#0") or index_of(name, "A") or self.evidence.varies(name)
            for name in self.program.behind(tree)
        )

    def from_latest_dose(self, value: Node, records: Flags, initial: Node) -> Node | None:
        """The value, if it is set on just the doses into some compartments."""
        evidence = self.evidence
        if COMPARTMENT not in evidence.columns or not records.any():
            return None
        numbers = np.unique(evidence.columns[COMPARTMENT][records]).astype(int)
        if not np.array_equal(records, evidence.doses & np.isin(evidence.columns[COMPARTMENT], numbers)):
            return None
        times, amounts = ([Name(f"{kind}({n})") for n in numbers] for kind in ("dose_time", "last_dose"))
        facts: dict[Node, Node] = {Name("TIME"): times[0] if len(times) == 1 else call("max", *times)}
        if len(amounts) == 1:
            dose = evidence.column("AMT")[records]
            same = (item for item in self.items if np.array_equal(evidence.column(item)[records], dose))
            facts |= {Name(item): amounts[0] for item in same if item == "AMT" or evidence.varies(item)}
        latest = self.program.given(value, facts, "_dose")
        if not self._is_fixed(latest):
            return None
        if initial == ZERO and latest in facts.values():
            return latest
        dosed = reduce(lambda a, b: call("or", a, b), (call(">", last, 0) for last in amounts))
        return build("where", dosed, latest, initial)

    def from_first_record(self, value: Node) -> Node | None:
        if any(name.endswith("#0") or index_of(name, "A") for name in self.program.behind(value)):
            return None
        return self.program.given(value, first_record_facts(self.evidence, self.items), "_first")

    def replacement(self, key: str) -> Node | None:
        line, first = self.program.lines[key], self.evidence.first
        cases = list(_cases(line.tree, self.values, np.ones_like(first)))
        setting = [(tree, records) for tree, records in cases if tree != carried(line.name)]
        tested = self.program.behind(*_conditions(line.tree))
        if len(setting) == len(cases) or not any(records.any() for _, records in setting):
            return None
        if "TIME" not in tested and tested & {"AMT", "EVID"} and self._holds_for_any_amount(line.tree, cases):
            resets = [case for case in setting if len(setting) > 1 and isinstance(case[0], Number)]
            starts = [case for case in resets if not (case[1] & ~(first & ~self.evidence.doses)).any()]
            at_doses = [case for case in setting if not any(case is start for start in starts)]
            initial = starts[0][0] if starts else ZERO
            if len(at_doses) == 1 and len(starts) <= 1 and (latest := self.from_latest_dose(*at_doses[0], initial)):
                return latest
        is_about_doses = COMPARTMENT in self.evidence.columns and tested & _OF_A_RECORD <= {"AMT", "EVID"}
        if is_about_doses and tested & _OF_A_RECORD:
            return None  # Each subject's one dose is on the first record, but a design may have more.
        if len(setting) == 1 and np.array_equal(setting[0][1], first):
            return self.from_first_record(setting[0][0])
        return None

    def until_first_dose(self, key: str) -> Node | None:
        """The line, if it keeps the first record's number only until a flag says that a dose has been given."""
        line, evidence = self.program.lines[key], self.evidence
        amounts = [name for name in self.program.behind(*_conditions(line.tree)) if index_of(name, "last_dose")]
        if not amounts:
            return None
        kept, rows = carried(line.name), np.arange(len(evidence.first))
        start = np.maximum.accumulate(np.where(evidence.first, rows, 0))
        dosed = {}
        for name in amounts:
            doses = evidence.doses & (evidence.column(COMPARTMENT) == index_of(name, "last_dose"))
            dosed[name] = np.maximum.accumulate(np.where(doses, rows, -1)) >= start
        values = self.program.values({**evidence.columns, **{name: flags * 1.0 for name, flags in dosed.items()}})
        before, everywhere = ~np.any(list(dosed.values()), axis=0), np.ones_like(evidence.first)
        for node in walk(line.tree):
            match node:
                case Call("where", (condition, Number() as initial, other)) if other == kept:
                    starts = _holds(condition, values, everywhere)
                    cases = _cases(rewrite(line.tree, {node: kept}), values, everywhere)
                    keeping = np.any([records for tree, records in cases if tree == kept], axis=0)
                    if (
                        starts is not None
                        and np.array_equal(starts, evidence.first)
                        and np.array_equal(keeping, before)
                    ):
                        return rewrite(line.tree, {node: initial})
        return None

    def _holds_for_any_amount(self, tree: Node, cases: list[tuple[Node, Flags]]) -> bool:
        values = self.program.values({**self.evidence.columns, "AMT": self.evidence.column("AMT") * 1e-12})
        with_tiny_doses = _cases(tree, values, np.ones_like(self.evidence.first))
        return all(np.array_equal(a, b) for (_, a), (_, b) in zip(cases, with_tiny_doses, strict=True))


def _set_again(program: Program, key: str) -> list[str]:
    """The lines of later records that set the same variable."""
    line = program.lines[key]
    return [other for other, later in program.lines.items() if later.named and later.name == line.name and other != key]


def _reached(program: Program, values: Values, roots: Mapping[str, Flags]) -> dict[str, Flags]:
    """The records on which each name's value is needed."""
    needed = dict(roots)
    for key, line in reversed(program.lines.items()):
        waiting = [(line.tree, needed[key])] if key in needed else []
        while waiting:
            tree, records = waiting.pop()
            if isinstance(tree, Name):
                needed[tree.name] = needed.get(tree.name, False) | records
            elif len(cases := list(_cases(tree, values, records))) > 1:
                waiting += [*cases, *((condition, records) for condition in _conditions(tree))]
            else:
                waiting += [(child, records) for child in children(tree)]
    return needed


def _records_of(name: str, evidence: Evidence) -> Flags:
    """Those on which PREDPP or NONMEM reads this."""
    kind, _, number = name.rstrip(")").partition("(")
    if kind in ("Y", "F_FLAG"):
        return evidence.observed
    if kind in ("DADT", "A_0", "MIXNUM"):
        return evidence.first if kind == "A_0" else np.ones_like(evidence.first)
    doses = evidence.doses & (evidence.column(COMPARTMENT) == int(number))
    modelled = {"rate": -1, "duration": -2}
    return np.asarray(doses & (evidence.column("RATE") == modelled[kind]) if kind in modelled else doses)


def resolve_carried(program: Program, evidence: Evidence, items: set[str], roots: list[str]) -> None:
    """Replace what is set at each dose or on the first record, and what no record of the data would ever carry."""
    for key in [key for key, line in program.lines.items() if line.named and f"{line.name}#0" in line.uses]:
        line, again = program.lines[key], _set_again(program, key)
        repeat = substitute(line.tree, {carried(line.name).name: Name(key)})
        if any(program.lines[other].tree != repeat for other in again):
            continue
        kept = _Carried(program, evidence, items)
        if tree := kept.replacement(key) or kept.until_first_dose(key):
            program.set_tree(key, tree)
            for other in again:
                program.set_tree(other, Name(key))
                program.keep(other, named=False)
            program.prune()
    values = program.values(evidence.columns)
    needed = _reached(program, values, {key: _records_of(program.lines[key].name, evidence) for key in roots})
    shown = _reached(program, values, dict.fromkeys(program.lines, evidence.observed))
    never = [name for name, records in (shown | needed).items() if name.endswith("#0") and not records.any()]
    if not evidence.real:
        for key, line in program.lines.items():
            conditions = _conditions(line.tree)
            if f"{line.name}#0" in line.uses and conditions and not program.behind(*conditions) & _OF_A_RECORD:
                never.append(f"{line.name}#0")
                program.warnings.append(
                    f"{program.at(key)}: {line.name} is taken to be 0 where no IF sets it. Without the data, it is "
                    "not known whether NONMEM kept its value from the record before."
                )
    program.settle({Name(name): ZERO for name in never})

"""The differential equations behind an expression, with what can be read from their form."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from ctsbayes import limits
from ctsbayes.errors import StudyError
from ctsbayes.language.expressions.tree import Call, Name, Node, call, names_in, walk
from ctsbayes.language.model.statements import Assignment
from ctsbayes.language.model.time_statements import TIME, State

_CONSTANT, _LINEAR, _OTHER = 0, 1, 2


@dataclass(frozen=True, eq=False)
class System:
    """`lines` are the assignments that change with time, in order. `output` is the curve of interest."""

    states: tuple[State, ...]
    lines: tuple[Assignment, ...]
    output: Node

    @cached_property
    def _trees(self) -> tuple[Node, ...]:
        return (*(line.tree for line in self.lines), *(state.rate for state in self.states), self.output)

    @cached_property
    def _changing(self) -> frozenset[str]:
        return frozenset([TIME, *(state.name for state in self.states), *(line.name for line in self.lines)])

    @cached_property
    def inputs(self) -> tuple[str, ...]:
        """The names that stay fixed while the equations are solved."""
        return tuple(dict.fromkeys(n for tree in self._trees for n in names_in(tree) if n not in self._changing))

    @cached_property
    def _degrees(self) -> dict[str, int]:
        degrees = {TIME: _OTHER} | {state.name: _LINEAR for state in self.states}
        for line in self.lines:
            degrees[line.name] = _degree(line.tree, degrees)
        return degrees

    @property
    def linear(self) -> bool:
        """Whether the rates are linear in the states, with coefficients that do not change with time."""
        return all(_degree(state.rate, self._degrees) <= _LINEAR for state in self.states)

    @property
    def linear_output(self) -> bool:
        return _degree(self.output, self._degrees) <= _LINEAR

    @cached_property
    def switches(self) -> tuple[Node, ...]:
        """Times at which a condition such as `t > 24` turns. The solver stops there, so it cannot miss a pulse."""
        lines, found = {line.name: line.tree for line in self.lines}, []
        for node in (part for tree in self._trees for part in walk(tree)):
            if isinstance(node, Call) and node.function in ("<", "<=", ">", ">=", "min", "max") and len(node.args) == 2:
                for moving, fixed in (node.args, node.args[::-1]):
                    if self._is_fixed(fixed) and (time := self._time_when(moving, fixed, lines)) is not None:
                        found.append(time)
        return tuple(dict.fromkeys(found))

    def _is_fixed(self, tree: Node) -> bool:
        return not self._changing.intersection(names_in(tree))

    def _time_when(self, moving: Node, value: Node, lines: Mapping[str, Node]) -> Node | None:
        """Solve moving = value for t, where `moving` is t under fixed shifts and scalings."""
        undo = {"+": "-", "-": "+", "*": "/", "/": "*"}
        for _ in range(limits.EXPRESSION_DEPTH):
            while isinstance(moving, Name) and moving.name in lines:
                moving = lines[moving.name]
            if not isinstance(moving, Call) or moving.function not in undo:
                return value if moving == Name(TIME) else None
            sign, (first, second) = moving.function, moving.args
            if self._is_fixed(second):
                moving, value = first, call(undo[sign], value, second)
            elif self._is_fixed(first):
                moving, value = second, call(undo[sign], value, first) if sign in "+*" else call(sign, first, value)
            else:
                return None
        raise StudyError(
            f"a condition is reached through more than the limit of {limits.EXPRESSION_DEPTH} shifts and scalings. "
            "Combine them.",
            self.lines[-1].at if self.lines else None,
        )


def _degree(node: Node, degrees: Mapping[str, int]) -> int:
    if not isinstance(node, Call):
        return degrees.get(node.name, _CONSTANT) if isinstance(node, Name) else _CONSTANT
    parts = [_degree(arg, degrees) for arg in node.args]
    if node.function in ("+", "-", "neg") or (node.function, parts[0]) == ("where", _CONSTANT):
        return max(parts)
    if node.function == "*" or (node.function, parts[-1]) == ("/", _CONSTANT):
        return min(sum(parts), _OTHER)
    return _OTHER if max(parts) else _CONSTANT


def system_for(output: Node, changing: Sequence[State | Assignment], also: Sequence[str] = ()) -> System:
    """Just the states and lines that `output` and the states in `also` need. `changing` is in order."""
    by_name = {step.name: step for step in changing}
    needed, waiting = set[str](), [*names_in(output), *also]
    while waiting:
        if (name := waiting.pop()) in by_name and name not in needed:
            needed.add(name)
            step = by_name[name]
            waiting += names_in(step.rate if isinstance(step, State) else step.tree)
    kept = [step for step in changing if step.name in needed]
    return System(
        tuple(s for s in kept if isinstance(s, State)), tuple(s for s in kept if isinstance(s, Assignment)), output
    )

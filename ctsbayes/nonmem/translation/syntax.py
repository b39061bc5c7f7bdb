"""Abbreviated code to statements, whose expressions are trees of the model language.

`THETA(1)` and `EXP(X)` are both calls here. A line that cannot be read is an `Unreadable`, which is refused only if it
would run: a block for simulation may hold anything.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NoReturn

from ctsbayes import limits
from ctsbayes.errors import Location, StudyError, quoted
from ctsbayes.language.expressions.tree import Call, Name, Node, Number
from ctsbayes.nonmem.records import Line

_WORDS = {"EQ": "==", "NE": "!=", "EQN": "==", "NEN": "!=", "LT": "<", "LE": "<=", "GT": ">", "GE": ">="}
_WORDS |= {"AND": "and", "OR": "or", "NOT": "not"}
_SIGNS = {f".{word}.": sign for word, sign in _WORDS.items()} | {"/=": "!=", "**": "^"}
_DOTTED = rf"(?:{'|'.join(_WORDS)})\."
_TOKEN = re.compile(
    rf"\.{_DOTTED}|(?:[0-9]+(?:\.(?!{_DOTTED})[0-9]*)?|\.[0-9]+)(?:[ED][+-]?[0-9]+)?|[A-Z]\w*|\*\*|[=/<>]=|\S", re.ASCII
)
_BINDING = {"or": 1, "and": 2, **dict.fromkeys(("==", "!=", "<", "<=", ">", ">="), 4), "+": 5, "-": 5, "*": 6, "/": 6}
_BINDING["^"] = 8
_NOT, _NEGATION = 3, 7
_WITHOUT_EFFECT = {
    r"EXIT\b": "it only turns an estimation away from these values",
    r"(WRITE|PRINT|OPEN|CLOSE|REWIND)\b": "it only writes a file",
    r"(COMRES|COMSAV)\s*=": "it only reserves storage",
}
_DEEPEST = limits.EXPRESSION_DEPTH - 20  # The translation adds a few operations of its own.


@dataclass(frozen=True)
class Assign:
    line: int
    target: Name | Call
    tree: Node
    comment: str = ""


@dataclass(frozen=True)
class Comment:
    line: int
    text: str


@dataclass(frozen=True)
class Skipped:
    """A statement that changes no value of the model."""

    line: int
    text: str
    reason: str


@dataclass(frozen=True)
class Verbatim:
    line: int
    text: str


@dataclass(frozen=True)
class Unreadable:
    line: int
    problem: str


@dataclass(frozen=True)
class Branch:
    line: int
    condition: Node | None  # None for ELSE.
    body: list["Statement"] = field(default_factory=list)


@dataclass(frozen=True)
class If:
    line: int
    branches: list[Branch]


Statement = Assign | Comment | Skipped | Verbatim | Unreadable | If


class _Expressions:
    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = [*(_SIGNS.get(token, token) for token in _TOKEN.findall(text)), ""]
        self.position = 0

    @property
    def next(self) -> str:
        return self.tokens[self.position]

    def take(self, token: str) -> bool:
        found = self.next == token
        self.position += found
        return found

    def fail(self) -> NoReturn:
        problem = f"{quoted(self.next)} is out of place" if self.next else "it ends too soon"
        raise StudyError(f"{quoted(self.text)} cannot be read as abbreviated code: {problem}. Correct it.")

    def expect(self, token: str) -> None:
        if not self.take(token):
            self.fail()

    def expression(self, weakest: int = 0, depth: int = 0) -> Node:
        if depth > _DEEPEST:
            raise self.too_deep()
        left = self.operand(depth)
        while _BINDING.get(sign := self.next, 0) > weakest:
            self.position += 1
            left = Call(sign, (left, self.expression(_NEGATION if sign == "^" else _BINDING[sign], depth + 1)))
        return left

    def too_deep(self) -> StudyError:
        return StudyError(f"{quoted(self.text)} is deeper than the limit of {_DEEPEST} operations. Split it in parts.")

    def whole(self) -> Node:
        level = [tree := self.expression()]
        for _ in range(_DEEPEST):
            level = [arg for node in level if isinstance(node, Call) for arg in node.args]
        if level:
            raise self.too_deep()
        return tree

    def operand(self, depth: int) -> Node:
        if self.take("-"):
            inner = self.expression(_NEGATION, depth + 1)
            return Number(-inner.value) if isinstance(inner, Number) else Call("neg", (inner,))
        if self.take("+"):
            return self.expression(_NEGATION, depth + 1)
        if self.take("not"):
            return Call("not", (self.expression(_NOT, depth + 1),))
        if self.take("("):
            inner = self.expression(0, depth + 1)
            self.expect(")")
            return inner
        token = self.next
        if re.match(r"\.?[0-9]", token) and math.isfinite(value := float(token.replace("D", "E"))):
            self.position += 1
            return Number(value)
        if not re.match("[A-Z]", token):
            self.fail()
        self.position += 1
        if not self.take("("):
            return Name(token)
        args = [self.expression(0, depth + 1)]
        while self.take(","):
            args.append(self.expression(0, depth + 1))
        self.expect(")")
        return Call(token, tuple(args))


def expression(text: str) -> Node:
    parser = _Expressions(text)
    tree = parser.whole()
    parser.expect("")
    return tree


def _simple(line: int, code: str, comment: str) -> Statement:
    for pattern, reason in _WITHOUT_EFFECT.items():
        if re.match(pattern + r"(?!\s*=)", code):
            return Skipped(line, code, reason)
    if re.match(r"DO\s*WHILE\b|DO\s+\w|END\s*DO$", code):
        return Unreadable(line, f"the DO loop {quoted(code)} cannot be translated. Write its steps out.")
    if re.match(r"CALL\s|RETURN$", code):
        return Unreadable(line, f"{quoted(code)} cannot be translated. Remove it, or write it as assignments.")
    try:
        parser = _Expressions(code)
        target = parser.operand(0)
        if not isinstance(target, Name | Call):
            parser.fail()
        parser.expect("=")
        tree = parser.whole()
        parser.expect("")
    except StudyError as error:
        return Unreadable(line, error.problem)
    return Assign(line, target, tree, comment)


def _condition(code: str, at: Location) -> tuple[Node, str]:
    """The condition in the first brackets, and the text after them."""
    depth = 0
    for bracket in re.finditer(r"[()]", code):
        depth += 1 if bracket[0] == "(" else -1
        if depth == 0:
            try:
                return expression(code[code.index("(") : bracket.end()]), code[bracket.end() :].strip()
            except StudyError as error:
                raise StudyError(error.problem, at) from None
    raise StudyError(f"a bracket in {quoted(code)} is never closed. Add the missing ')'.", at)


def read_code(lines: Sequence[Line]) -> list[Statement]:
    """The statements of one record."""
    top: list[Statement] = []
    blocks: list[If] = []
    for written in lines:
        at, line, code, comment = written.at, written.at.line or 0, written.text.upper(), written.comment
        body = blocks[-1].branches[-1].body if blocks else top
        if not code:
            body.extend([Comment(line, comment)] if comment else [])
        elif written.verbatim:
            body.append(Verbatim(line, code[1:].strip()))
        elif re.fullmatch(r"\([A-Z\s,=0-9-]*\)", code):  # When the record is called, as in (ONLY OBSERVATIONS).
            if re.search(r"\bONCE\b|CALLFL\s*=\s*1|\bIND", code):
                body.append(Assign(line, Name("CALLFL"), Number(1.0)))
        elif re.match(r"IF\s*\(", code):
            condition, rest = _condition(code, at)
            body.append(block := If(line, [Branch(line, condition)]))
            if rest == "THEN":
                blocks.append(block)
            else:
                block.branches[0].body.append(_simple(line, rest, comment))
        elif re.fullmatch(r"ELSE\s*IF\s*\(.*THEN|ELSE|END\s*IF", code):
            if not blocks or (code.startswith("ELSE") and blocks[-1].branches[-1].condition is None):
                raise StudyError(f"{quoted(code)} belongs to no IF block. Remove it, or add the IF.", at)
            if code.startswith("END"):
                blocks.pop()
            else:
                blocks[-1].branches.append(Branch(line, None if code == "ELSE" else _condition(code, at)[0]))
        else:
            body.append(_simple(line, code, comment))
        if sum(len(block.branches) for block in blocks) > _DEEPEST:
            raise StudyError(f"the limit is {_DEEPEST} open branches of IF blocks. Split the block.", at)
    if blocks:
        raise StudyError("this IF block is never closed. Add ENDIF.", Location(at.source, blocks[-1].line))
    return top

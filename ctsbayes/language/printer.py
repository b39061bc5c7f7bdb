"""Trees back to text that reads as the same tree, with only the brackets that it needs and exact numbers."""

import math
import re
from collections.abc import Iterable, Sequence

from ctsbayes.language.expressions.parser import BINDING, COMPARISONS, CONSTANTS, NEGATION, NOT
from ctsbayes.language.expressions.tree import Call, Name, Node, Number, Text, Vector

_ATOM = max(BINDING.values()) + 1
_WIDTH, _INDENT = 110, "    "
# A quotation, which is never broken, or a space after a sign at which a statement may continue on the next line.
_BREAK = re.compile(r"""("[^"]*"|'[^']*')|(,| [-+*/]| and| or) """)


def number_text(value: float) -> str:
    """The fewest digits that give exactly this value."""
    if math.isnan(value):
        raise ValueError("NaN cannot be written in an expression.")
    for name, constant in CONSTANTS.items():
        if abs(value) == constant:
            return name if value > 0 else f"-{name}"
    digits, _, exponent = repr(float(value)).partition("e")
    return f"{digits}e{int(exponent)}" if exponent else digits.removesuffix(".0")


def _quotation(text: str) -> str:
    if "\n" in text or ('"' in text and "'" in text):
        raise ValueError(f"{text!r} cannot be written between quotation marks.")
    return f"'{text}'" if '"' in text else f'"{text}"'


def _binding(node: Node) -> int:
    if isinstance(node, Number):
        return NEGATION if math.copysign(1.0, node.value) < 0 else _ATOM
    if isinstance(node, Call):
        return {"neg": NEGATION, "not": NOT}.get(node.function) or BINDING.get(node.function, _ATOM)
    return _ATOM


def _operand(node: Node, least: int) -> str:
    return text_of(node) if _binding(node) >= least else f"({text_of(node)})"


def _operation(sign: str, left: Node, right: Node) -> str:
    if sign == "^":
        return f"{_operand(left, _ATOM)}^{_operand(right, NEGATION)}"
    tighter = BINDING[sign] + 1
    return f"{_operand(left, tighter if sign in COMPARISONS else BINDING[sign])} {sign} {_operand(right, tighter)}"


def text_of(tree: Node) -> str:
    """An expression on one line. The negation of a number reads back as the negative number."""
    match tree:
        case Number(value):
            return number_text(value)
        case Name(name):
            return name
        case Text(text):
            return _quotation(text)
        case Vector(items):
            return f"[{', '.join(map(text_of, items))}]"
        case Call("neg", (inner,)):
            return f"-{_operand(inner, NEGATION)}"
        case Call("not", (inner,)):
            return f"not {_operand(inner, NOT)}"
        case Call(sign, (left, right)) if sign in BINDING:
            return _operation(sign, left, right)
    assert isinstance(tree, Call)
    arguments = [*map(text_of, tree.args), *(f"{key}={text_of(value)}" for key, value in tree.keywords)]
    return f"{tree.function}({', '.join(arguments)})"


def _pieces(text: str) -> Iterable[tuple[str, int]]:
    """The text between possible breaks, each with the depth of brackets at its end."""
    depth = 0
    for piece in _BREAK.sub(lambda found: found[1] or f"{found[2]}\n", text).split("\n"):
        depth += sum((sign in "([") - (sign in ")]") for sign in re.sub(r""""[^"]*"|'[^']*'""", "", piece))
        yield piece, depth


def _lines(left: str, right: str) -> list[str]:
    """Each line ends at the outermost break in its second half."""
    pieces, lines, start = list(_pieces(right)), [], f"{left} "
    while True:
        length = len(start) - 1
        breaks: list[tuple[bool, bool, int, int]] = []
        for count, (piece, depth) in enumerate(pieces, 1):
            length += len(piece) + 1
            if length > _WIDTH and breaks:
                break
            breaks.append((count == len(pieces), length > _WIDTH / 2, -depth, count))
        count = max(breaks)[-1]
        lines.append(start + " ".join(piece for piece, _ in pieces[:count]))
        pieces, start = pieces[count:], _INDENT
        if not pieces:
            return lines


def _statement(left: str, right: str, comment: str) -> str:
    first, *rest = _lines(left, right)
    remark = " ".join(comment.split())
    return "\n".join([f"{first}  # {remark}" if remark else first, *rest])


def equation_text(left: str | Node, right: Node, comment: str = "") -> str:
    """`left = right`, over several lines if it is long. `left` is a name, or a call such as `lag(depot)` or `A(0)`."""
    return _statement(f"{left if isinstance(left, str) else text_of(left)} =", text_of(right), comment)


def rate_text(compartment: str, rate: Node, comment: str = "") -> str:
    """`d/dt(compartment) = rate`."""
    return equation_text(f"d/dt({compartment})", rate, comment)


def draw_text(names: Sequence[str], distribution: Node, per: str | None = None, comment: str = "") -> str:
    """`a, b ~ distribution`, with `per` its level if that is given."""
    return _statement(f"{', '.join(names)} ~", text_of(distribution) + (f" per {per}" if per else ""), comment)

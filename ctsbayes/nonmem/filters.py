"""The conditions of IGNORE=(...) and ACCEPT=(...), which NONMEM tests on the data's text."""

import operator
import re
from collections.abc import Callable
from dataclasses import dataclass

from ctsbayes.errors import Location, StudyError, quoted
from ctsbayes.nonmem.records import Option, unquoted

_CONDITION = re.compile(
    r"""(\w++)\s*+(?:\.(EQN|NEN|EQ|NE|GT|GE|LT|LE)\.|(==|/=|>=|<=|=|>|<)|)\s*+('[^']*'|"[^"]*"|[^\s,'"=<>]++)[\s,]*+""",
    re.IGNORECASE,
)
_SIGNS = {None: "EQ", "=": "EQ", "==": "EQ", "/=": "NE", ">": "GT", ">=": "GE", "<": "LT", "<=": "LE"}
COMPARISONS: dict[str, Callable[..., object]] = {
    "EQN": operator.eq,
    "NEN": operator.ne,
    "GT": operator.gt,
    "GE": operator.ge,
    "LT": operator.lt,
    "LE": operator.le,
}


@dataclass(frozen=True)
class Condition:
    """EQ and NE compare text, so that 1.0 is not 1. The `COMPARISONS` compare numbers."""

    item: str
    relation: str
    value: str
    at: Location

    def __str__(self) -> str:
        return f"{self.item}.{self.relation}.{self.value}"


def read_conditions(option: Option) -> list[Condition]:
    text, conditions, start = option.value or "", [], 0
    while start < len(text):
        match = _CONDITION.match(text, start)
        if not match or re.search(r"\.(AND|OR)\.", match[0], re.IGNORECASE):
            problem = f"the condition {quoted(text[start:])} cannot be read."
            raise StudyError(f"{problem} Write such as (DOSE.GT.0, SEX.EQ.1), where a comma means 'or'.", option.at)
        relation = match[2].upper() if match[2] else _SIGNS[match[3]]
        conditions.append(Condition(match[1].upper(), relation, unquoted(match[4]), option.at))
        start = match.end()
    return conditions

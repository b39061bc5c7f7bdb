"""Abbreviated code with $ABBREVIATED REPLACE carried out, and names such as THETA(KA) turned into numbers."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from ctsbayes import limits
from ctsbayes.errors import Location, StudyError, quoted
from ctsbayes.nonmem.records import Line, Record, unquoted

_SIDE = r"""'[^']*'|"[^"]*"|\w++\s*+\([^()]*+\)|[^\s=]++"""
_RULE = re.compile(rf"[\s,]*+({_SIDE})\s*+=\s*+({_SIDE})")
_KEYWORD = re.compile(r"\bREPL?A?C?E?\b\s*=?")
_INDEXED = re.compile(r"(\w+)\s*\(([^()]*)\)")
_RANGE = re.compile(r"(\d{1,4})(?:\s*(?:TO|:)\s*(\d{1,4})(?:\s*BY\s*(-?[1-9]\d{0,3}))?)?", re.ASCII)
_NAMED = re.compile(r"(?<!\w)(\w++)(?:\s*+\(\s*+(\w++)\s*+\))?")


@dataclass
class Replacements:
    """`choices` are such as ETA(OCC)=ETA(4,5): a variable takes their place, which a data item sets."""

    texts: dict[str, str]
    choices: dict[str, list[Line]] = field(default_factory=dict)
    growth: int = 0

    def _replaced(self, match: re.Match[str]) -> str:
        name, index = match.groups()
        if index is None:
            return self.texts.get(name, name)
        return self.texts.get(f"{name}({index})") or f"{self.texts.get(name, name)}({self.texts.get(index, index)})"

    def _in_line(self, line: Line) -> str:
        def counted(match: re.Match[str]) -> str:
            text = self._replaced(match)
            self.grow(len(text) - len(match[0]), line.at)
            return text

        return _NAMED.sub(counted, line.text.upper())

    def grow(self, characters: int, at: Location) -> None:
        self.growth += characters
        limits.check_size(self.growth, limits.STREAM_BYTES, "characters added by REPLACE", at.source)

    def apply(self, record: Record) -> Record:
        lines = [line if line.verbatim else replace(line, text=self._in_line(line)) for line in record.lines]
        used = {word for line in lines for word in re.findall(r"\w+", line.text)}
        setting = [line for name, choice in self.choices.items() if name in used for line in choice]
        self.grow(sum(len(line.text) for line in setting), record.at)
        start = 1 if lines and lines[0].text.startswith("(") else 0  # As in $ERROR (ONLY OBSERVATIONS).
        return replace(record, lines=(*lines[:start], *setting, *lines[start:]))


def _numbers(text: str, at: Location) -> list[int]:
    numbers: list[int] = []
    for part in filter(None, map(str.strip, text.split(","))):
        if not (span := _RANGE.fullmatch(part)):
            raise StudyError(f"{quoted(part)} is not a number, or a range such as 4 TO 10 BY 2. Correct it.", at)
        first, last = int(span[1]), int(span[2] or span[1])
        step = int(span[3] or (1 if last >= first else -1))
        numbers += range(first, last + (1 if step > 0 else -1), step)
        limits.check_size(len(numbers), limits.STREAM_PARAMETERS, "numbers in a REPLACE", at.source)
    return numbers


def _add(found: Replacements, old: str, new: str, items: Collection[str], at: Location) -> None:
    limits.check_size(len(old + new), limits.NAME_LENGTH, "characters in a REPLACE", at.source)
    left, right = _INDEXED.fullmatch(old), _INDEXED.fullmatch(new)
    if not (left and right and re.search(r"[,:]|\dTO|\sTO", right[2])):
        if not _NAMED.fullmatch(old):
            raise StudyError(f"REPLACE is followed only for a name, and not {quoted(old)}. Edit the code instead.", at)
        found.texts[re.sub(r"\s", "", old)] = new
        return
    names, targets = re.split(r"\s*,\s*", left[2].strip()), [f"{right[1]}({n})" for n in _numbers(right[2], at)]
    found.grow(len(targets) * len(old), at)
    selectors = [name for name in (names[0], *names[0].split("_")) if name in items]
    if len(names) == len(targets):
        found.texts |= {f"{left[1]}({name})": target for name, target in zip(names, targets, strict=True)}
    elif len(names) == 1 and selectors:
        variable = found.texts[f"{left[1]}({names[0]})"] = f"{left[1]}_{names[0]}"
        cases = (f"IF ({selectors[0]}.EQ.{value}) {variable}={target}" for value, target in enumerate(targets, 1))
        found.choices[variable] = [Line(text, "", at) for text in (f"{variable}=0", *cases)]
    else:
        problem = f"{quoted(old)} has {len(names)} names for {len(targets)} numbers, and names no data item."
        raise StudyError(f"{problem} Correct this REPLACE.", at)


def read_replacements(records: Sequence[Record], symbols: Mapping[str, str], items: Collection[str]) -> Replacements:
    """`records` are the $ABBREVIATED ones, and `symbols` has such as THETA(KA) for THETA(1)."""
    found = Replacements(dict(symbols))
    for record in records:
        for rules in _KEYWORD.split(" ".join(line.text for line in record.lines).upper())[1:]:
            if not (rule := _RULE.match(rules)):
                raise StudyError("this REPLACE cannot be read. Write it as REPLACE THETA(CL)=THETA(1).", record.at)
            _add(found, unquoted(rule[1]), unquoted(rule[2]), items, record.at)
            while (further := _RULE.match(rules, rule.end())) and _INDEXED.fullmatch(further[1]):
                rule = further
                _add(found, rule[1], unquoted(rule[2]), items, record.at)
    return found

"""$THETA, $OMEGA and $SIGMA in all their forms, as initial values on the scale of variances and covariances."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ctsbayes import limits
from ctsbayes.errors import Location, StudyError, quoted
from ctsbayes.nonmem.records import Record, abbreviates, whole_number

_NO_BOUND = 1_000_000
_TOKEN = re.compile(
    r"(?P<number>[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:[ED][+-]?\d+)?|INF(?:INITY|TY)?\b))"
    r"|(?P<times>X\s*\d+\b(?!\s*=))|(?P<label>[A-Z]\w*)\s*=|(?P<word>[A-Z]\w*)|(?P<mark>\S)",
    re.ASCII,
)
_FLAGS = ("FIXED", "UNINT", "VARIANCE", "STANDARD", "COVARIANCE", "CORRELATION", "CHOLESKY")
_SEARCH_OPTIONS = ("ABORT", "NOABORT", "NOABORTFIRST")
_SEARCH_POINTS = ("NUMBERPOINTS", "NUMBERPTS", "NUMPOINTS", "NUMPTS")


@dataclass(frozen=True)
class Theta:
    number: int
    initial: float  # NaN if NONMEM is to search for one.
    lower: float
    upper: float
    fixed: bool
    symbol: str  # As in THETA(KA), or empty.
    label: str  # The comment beside it, or else its symbol.
    at: Location

    @property
    def name(self) -> str:
        return f"THETA{self.number}"


@dataclass(frozen=True)
class Element:
    """Of the lower triangle of OMEGA or SIGMA."""

    matrix: str
    row: int
    column: int
    initial: float
    symbol: str
    label: str
    at: Location

    @property
    def name(self) -> str:
        return f"{self.matrix}_{self.row}_{self.column}"


@dataclass(frozen=True)
class Block:
    """Random effects that may be correlated. Each variance of a diagonal record is a block of its own."""

    first: int  # The number of its first ETA or EPS.
    size: int
    elements: tuple[Element, ...]  # Row by row. With SAME, those of the block that it repeats.
    fixed: bool
    same: bool
    at: Location

    @property
    def numbers(self) -> range:
        return range(self.first, self.first + self.size)

    def element(self, row: int, column: int) -> Element:
        """The one that holds the covariance of two of its `numbers`."""
        low, high = sorted((row - self.first, column - self.first))
        return self.elements[high * (high + 1) // 2 + low]


@dataclass(frozen=True)
class _Token:
    kind: str
    text: str
    comment: str
    at: Location

    @property
    def value(self) -> float:
        return float(self.text.replace("INFTY", "INF").replace("D", "E"))

    @property
    def flag(self) -> str | None:
        word = "STANDARD" if self.text == "SD" else self.text
        return next((flag for flag in _FLAGS if self.kind == "word" and abbreviates(word, flag)), None)


@dataclass
class _Entry:
    """A number, or a bracket of them, with its options. A place that is left empty, as in (0,,1), is NaN."""

    values: list[float]
    symbol: str
    comment: str
    at: Location
    flags: set[str] = field(default_factory=set)
    times: int = 1


@dataclass
class _Contents:
    entries: list[_Entry] = field(default_factory=list)
    flags: set[str] = field(default_factory=set)  # Those before any number.
    arguments: dict[str, list[_Token]] = field(default_factory=dict)  # Of BLOCK, NAMES and the like.


def _tokens(record: Record) -> list[_Token]:
    return [
        _Token(match.lastgroup or "", match[match.lastgroup or 0], line.comment, line.at)
        for line in record.lines
        for match in _TOKEN.finditer(line.text.upper())
    ]


def _unexpected(token: _Token, record: Record) -> StudyError:
    return StudyError(f"{quoted(token.text)} is not understood here in ${record.name}. Correct it.", token.at)


def _bracket(stack: list[_Token], opened: _Token) -> list[_Token]:
    """Take what is inside, and the closing bracket."""
    inside: list[_Token] = []
    while stack and stack[-1].text != "(":
        if (token := stack.pop()).text == ")":
            return inside
        inside.append(token)
    raise StudyError("this bracket is not closed. Add a ')'.", opened.at)


def _fill(entry: _Entry, inside: Sequence[_Token], record: Record) -> None:
    for before, token in zip([None, *inside], inside, strict=False):
        if token.kind == "number":
            entry.values.append(token.value)
        elif token.flag:
            entry.flags.add(token.flag)
        elif token.text != ",":
            raise _unexpected(token, record)
        elif before is None or before.text == ",":
            entry.values.append(math.nan)
        entry.comment = entry.comment or token.comment


def _contents(record: Record, keywords: Sequence[str]) -> _Contents:
    found, stack, symbol = _Contents(), _tokens(record)[::-1], ""
    while stack:
        token = stack.pop()
        keyword = next((word for word in keywords if abbreviates(token.text, word)), None)
        if token.kind == "number" or token.text == "(":
            found.entries.append(_Entry([], symbol, token.comment, token.at))
            _fill(found.entries[-1], _bracket(stack, token) if token.text == "(" else [token], record)
            symbol = ""
        elif token.kind == "label" and stack and any(abbreviates(token.text, word) for word in _SEARCH_POINTS):
            stack.pop()
        elif token.kind == "label" and not symbol and stack:
            symbol = token.text
        elif token.kind == "times" and found.entries:
            found.entries[-1].times = whole_number(token.text[1:], limits.STREAM_PARAMETERS, "a repeat", token.at)
        elif token.flag:
            (found.entries[-1].flags if found.entries else found.flags).add(token.flag)
        elif keyword and keyword not in found.arguments:
            has_list = stack and stack[-1].text == "(" and keyword not in _SEARCH_OPTIONS
            inside = _bracket(stack, stack.pop()) if has_list else []
            found.arguments[keyword] = [member for member in inside if member.text != ","]
        elif token.text != ",":
            raise _unexpected(token, record)
    count = sum(entry.times * max(len(entry.values), 1) for entry in found.entries)
    limits.check_size(count, 3 * limits.STREAM_PARAMETERS, "initial values in a record", record.at.source)
    return found


def _symbols(contents: _Contents, written: Sequence[str], record: Record) -> list[str]:
    """One for each parameter or row, from NAMES or from NAME=value."""
    names = [token.text for token in contents.arguments.get("NAMES", [])]
    if len(names) > len(written):
        raise StudyError(f"NAMES has {len(names)} names, for {len(written)} values. Correct it.", record.at)
    return [*names, *written[len(names) :]]


def _theta(number: int, entry: _Entry, symbol: str) -> Theta:
    values = entry.values
    if not 1 <= len(values) <= 3 or entry.flags - {"FIXED", "UNINT"}:
        raise StudyError("a THETA is a value, (lower, value) or (lower, value, upper), and may be FIXED.", entry.at)
    lower, initial, upper = [math.nan, *values, math.nan][:3] if len(values) == 1 else [*values, math.nan][:3]
    lower, upper = lower if lower > -_NO_BOUND else -math.inf, upper if upper < _NO_BOUND else math.inf
    if initial < lower or initial > upper or lower > upper or math.isinf(initial):
        raise StudyError(f"THETA({number}) starts outside its bounds. Write (lower, value, upper).", entry.at)
    fixed = "FIXED" in entry.flags or lower == upper
    return Theta(number, initial, lower, upper, fixed, symbol, entry.comment or symbol, entry.at)


def read_thetas(records: Sequence[Record]) -> tuple[Theta, ...]:
    thetas: list[Theta] = []
    for record in records:
        contents = _contents(record, ("NAMES", *_SEARCH_OPTIONS))
        entries = [entry for entry in contents.entries for _ in range(entry.times)]
        _give_leading_flags(contents, record)
        for entry, symbol in zip(entries, _symbols(contents, [e.symbol for e in entries], record), strict=True):
            thetas.append(_theta(len(thetas) + 1, entry, symbol))
        limits.check_size(len(thetas), limits.STREAM_PARAMETERS, "THETAs", record.at.source)
    return tuple(thetas)


def _give_leading_flags(contents: _Contents, record: Record) -> None:
    """Outside a BLOCK, an option belongs to one value."""
    if contents.flags and len(contents.entries) != 1:
        problem = f"{min(contents.flags)} comes before the values, so it is unclear which it is for."
        raise StudyError(f"{problem} Write it after each of them.", record.at)
    for entry in contents.entries:
        entry.flags |= contents.flags


def _single_values(contents: _Contents) -> list[_Entry]:
    return [
        replace(entry, values=[value], symbol="" if place else entry.symbol)
        for entry in contents.entries
        for place, value in enumerate(entry.values * entry.times)
    ]


def _size(contents: _Contents, keyword: str, at: Location) -> int | None:
    if not (given := contents.arguments.get(keyword)):
        return None
    size = whole_number(" ".join(token.text for token in given), limits.STREAM_EFFECTS, f"the n of {keyword}(n)", at)
    if size == 0:
        raise StudyError(f"{keyword}(0) holds nothing. Remove it.", at)
    return size


def _covariances(values: Sequence[float], size: int, flags: set[str], at: Location) -> list[float]:
    """The lower triangle, row by row, from one that may hold SDs, correlations or a Cholesky factor."""
    matrix = np.zeros((size, size))
    matrix[np.tril_indices(size)] = values
    diagonal = np.diag(matrix).copy()
    if (diagonal < 0).any() and "CHOLESKY" not in flags:
        raise StudyError("a variance or SD here is negative. Correct it.", at)
    with np.errstate(all="ignore"):
        if "CHOLESKY" in flags:
            matrix = matrix @ matrix.T
        else:
            sd = diagonal if "STANDARD" in flags else np.sqrt(diagonal)
            matrix = matrix * np.outer(sd, sd) if "CORRELATION" in flags else matrix
            np.fill_diagonal(matrix, diagonal**2 if "STANDARD" in flags else diagonal)
    if np.isinf(matrix).any():
        raise StudyError("a value here is infinite. Correct it.", at)
    return [float(value) for value in matrix[np.tril_indices(size)]]


def _diagonal(record: Record, contents: _Contents, first: int) -> Iterator[Block]:
    _give_leading_flags(contents, record)
    size, entries = _size(contents, "DIAGONAL", record.at), _single_values(contents)
    entries = entries or [_Entry([math.nan], "", "", record.at)] * (size or 0)
    if size not in (None, len(entries)) or "VALUES" in contents.arguments:
        raise StudyError(f"this ${record.name} does not have a value for each variance. Correct it.", record.at)
    symbols = _symbols(contents, [entry.symbol for entry in entries], record)
    for number, (entry, symbol) in enumerate(zip(entries, symbols, strict=True), first):
        [variance] = _covariances(entry.values, 1, entry.flags, entry.at)
        element = Element(record.name, number, number, variance, symbol, entry.comment or symbol, entry.at)
        yield Block(number, 1, (element,), "FIXED" in entry.flags, False, entry.at)


def _block(record: Record, contents: _Contents, first: int) -> Block:
    size, entries = _size(contents, "BLOCK", record.at), _single_values(contents)
    if size is None:
        raise StudyError("BLOCK needs its size, as in BLOCK(2), or SAME. Add it.", record.at)
    places = [(row, column) for row in range(size) for column in range(row + 1)]
    if not entries:
        given = [token.value for token in contents.arguments.get("VALUES", []) if token.kind == "number"]
        if "VALUES" in contents.arguments and (len(given) != 2 or len(contents.arguments["VALUES"]) != 2):
            raise StudyError("VALUES takes a variance and a covariance, as in VALUES(0.1, 0.01).", record.at)
        variance, covariance = given or (math.nan, math.nan)
        entries = [_Entry([variance if row == column else covariance], "", "", record.at) for row, column in places]
    elif len(entries) != len(places) or "VALUES" in contents.arguments:
        problem = f"BLOCK({size}) needs {len(places)} values, its lower triangle, but has {len(entries)}."
        raise StudyError(f"{problem} Correct the size or the values.", record.at)
    flags = contents.flags.union(*(entry.flags for entry in contents.entries))
    values = _covariances([entry.values[0] for entry in entries], size, flags, record.at)
    rows = [entries[row * (row + 1) // 2 :][: row + 1] for row in range(size)]
    symbols = _symbols(contents, [max(entry.symbol for entry in row) for row in rows], record)
    elements = []
    for index, (row, column) in enumerate(places):
        entry, symbol = entries[index], symbols[row] if row == column else ""
        ends_line = index + 1 == len(entries) or entries[index + 1].at != entry.at
        label = entry.comment if ends_line else ""
        elements.append(
            Element(record.name, first + row, first + column, values[index], symbol, label or symbol, entry.at)
        )
    return Block(first, size, tuple(elements), "FIXED" in flags, False, record.at)


def _repeats(record: Record, contents: _Contents, before: Sequence[Block]) -> Iterator[Block]:
    if not before or contents.entries or _size(contents, "BLOCK", record.at) not in (None, before[-1].size):
        problem = "SAME repeats the block before it, so there must be one of that size, and no values here."
        raise StudyError(f"{problem} Correct it.", record.at)
    last = before[-1]
    for repeat in range(1, (_size(contents, "SAME", record.at) or 1) + 1):
        yield replace(last, first=last.first + repeat * last.size, same=True, at=record.at)


def read_blocks(records: Sequence[Record]) -> tuple[Block, ...]:
    """From all the $OMEGA records, or all the $SIGMA records."""
    blocks: list[Block] = []
    for record in records:
        contents = _contents(record, ("BLOCK", "DIAGONAL", "SAME", "VALUES", "NAMES"))
        first = blocks[-1].numbers.stop if blocks else 1
        if "SAME" in contents.arguments:
            blocks += list(_repeats(record, contents, blocks))
        elif "BLOCK" in contents.arguments:
            blocks.append(_block(record, contents, first))
        else:
            blocks += _diagonal(record, contents, first)
        limits.check_size(sum(block.size for block in blocks), limits.STREAM_EFFECTS, "ETAs or EPSs", record.at.source)
    return tuple(blocks)

"""The text of a control stream as records, their lines and their options."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from ctsbayes import limits
from ctsbayes.errors import Location, StudyError, nearest, quoted

CODE_RECORDS = ("PRED", "PK", "ERROR", "DES", "MIX", "INFN", "AES", "AESINITIAL", "TOL")
# A name may be cut to three letters, and then means the first of these that it starts.
_RECORDS = (
    *CODE_RECORDS,
    *("PROBLEM", "INPUT", "DATA", "SUBROUTINES", "ABBREVIATED", "MODEL", "THETA", "OMEGA", "SIGMA", "MSFI", "PRIOR"),
    *("THETAP", "THETAPV", "OMEGAP", "OMEGAPD", "SIGMAP", "SIGMAPD", "THETAI", "THETAR", "OLKJDF", "SLKJDF", "OVARF"),
    *("SVARF", "TTDF", "ESTIMATION", "COVARIANCE", "SIMULATION", "TABLE", "SCATTERPLOT", "NONPARAMETRIC", "DESIGN"),
    *("SIZES", "BIND", "CONTR", "INDEX", "OMIT", "SUPER", "WARNINGS", "ANNEAL", "CHAIN", "ETAS", "PHIS", "LEVEL"),
    *("DEFAULT", "RCOV", "RCOVI", "FORMAT", "INCLUDE"),
)
_SYNONYMS = {
    "INFILE": "DATA",
    "SUBS": "SUBROUTINES",
    "THTA": "THETA",
    "THI": "THETAI",
    "THR": "THETAR",
    "AES0": "AESINITIAL",
    "ESTM": "ESTIMATION",
    "ESTIMATE": "ESTIMATION",
    "COVR": "COVARIANCE",
    "SIML": "SIMULATION",
    "SIMULATE": "SIMULATION",
    "TABLES": "TABLE",
    "SCATTERS": "SCATTERPLOT",
    "SCATTERGRAMS": "SCATTERPLOT",
    "SCATTERPLOTS": "SCATTERPLOT",
    "THETAS": "THETA",
    "OMEGAS": "OMEGA",
    "SIGMAS": "SIGMA",
    "INDXS": "INDEX",
    "INDEXES": "INDEX",
}
_START = re.compile(r"\$(\w*)(.*)")
_INCLUDE = re.compile(r"INCLUDE\s+[^\s=]", re.IGNORECASE)
_QUOTED = r"""'[^'\n]*'|"[^"\n]*\""""
_BRACKETED = r"\((?:[^()]|\([^()]*\))*+\)"
_OPTION = re.compile(
    rf"(?P<name>{_QUOTED}|[^\s,=()]+)?"
    rf"(?:(?:\s*=\s*|\s*)(?P<list>{_BRACKETED})|\s*=\s*(?P<value>{_QUOTED}|,[^\s,]*|[^\s,]+))?"
)
_GAP = re.compile(r"[\s,]*")


@dataclass(frozen=True)
class Line:
    """A line with its continuations. One that is only a comment has no `text`."""

    text: str
    comment: str
    at: Location

    @property
    def verbatim(self) -> bool:
        """Fortran that NONMEM passes to its compiler."""
        return self.text.startswith('"')


@dataclass(frozen=True)
class Option:
    """NAME, NAME=value, NAME(value) or NAME=(value), without quotes or outer brackets."""

    written: str
    value: str | None
    bracketed: bool
    at: Location

    @property
    def name(self) -> str:
        return self.written.upper()

    def means(self, full: str, shortest: int = 3) -> bool:
        return abbreviates(self.name, full, shortest)


@dataclass(frozen=True)
class Record:
    name: str  # In full, without the dollar sign.
    lines: tuple[Line, ...]
    at: Location

    @property
    def options(self) -> tuple[Option, ...]:
        return read_options(self.lines)

    def option(self, full: str, shortest: int = 3) -> Option | None:
        """The last that has this name, or an abbreviation of it."""
        return next((option for option in reversed(self.options) if option.means(full, shortest)), None)


@dataclass(frozen=True)
class LeftOut:
    """Something in a control stream that the translation does without."""

    what: str
    why: str
    at: Location

    def __str__(self) -> str:
        return f"{self.what} (line {self.at.line}): {self.why}"


def abbreviates(word: str, full: str, shortest: int = 3) -> bool:
    return word == full or (len(word) >= shortest and full.startswith(word))


def unquoted(text: str) -> str:
    return text[1:-1] if re.fullmatch(_QUOTED, text) else text


def whole_number(text: str | None, most: int, what: str, at: Location) -> int:
    if text is None or not re.fullmatch(r"\s*\d{1,9}\s*", text, re.ASCII) or int(text) > most:
        raise StudyError(f"{what} must be a whole number up to {most:,}, and not {quoted(text or '')}. Correct it.", at)
    return int(text)


def read_options(lines: Iterable[Line]) -> tuple[Option, ...]:
    filled = [line for line in lines if line.text]
    text = "\n".join(line.text for line in filled)
    options, row, counted, end = [], 0, 0, 0
    while (gap := _GAP.match(text, end)) and (start := gap.end()) < len(text):
        row, counted = row + text.count("\n", counted, start), start
        match = _OPTION.match(text, start)
        if match is None or (end := match.end()) == start:
            problem = f"the options cannot be read from {quoted(text[start:], 30)} on."
            raise StudyError(f"{problem} Look for a stray '=', or a bracket without its pair.", filled[row].at)
        value = match["list"][1:-1].strip() if match["list"] else match["value"] and unquoted(match["value"])
        options.append(Option(unquoted(match["name"] or ""), value, bool(match["list"]), filled[row].at))
    return tuple(options)


def _full_name(written: str, at: Location) -> str:
    word = written.upper()
    if word in _RECORDS:
        return word
    spellings = {name: name for name in _RECORDS if name != "DES"} | _SYNONYMS
    for spelling, name in spellings.items():
        if abbreviates(word, spelling):
            return name
    close = nearest(word, _RECORDS)
    mend = f"Did you mean ${close}?" if close else "Correct it, or remove it."
    raise StudyError(f"{quoted('$' + written)} is not a record of NONMEM's. {mend}", at)


def _lines(text: str, source: str) -> Iterator[Line]:
    """An & at the end of a line joins the next to it."""
    parts: list[Line] = []
    for number, written in enumerate([*text.split("\n"), ""], 1):
        at, stripped = Location(source, number), written.strip()
        if stripped.startswith('"') and not parts:
            yield Line(stripped, "", at)
            continue
        code, _, comment = stripped.partition(";")
        code, comment = code.strip(), comment.lstrip(";").strip()
        if parts and (code.startswith("$") or (not stripped and number > text.count("\n") + 1)):
            raise StudyError("this line ends in &, but nothing continues it. Remove the &.", parts[-1].at)
        parts.append(Line(code.removesuffix("&").removeprefix("&" if parts else "").strip(), comment, at))
        if code.endswith("&") or (len(parts) > 1 and not code):
            continue
        joined = " ".join(part.text for part in parts if part.text)
        if joined or comment:
            yield Line(joined, " ".join(part.comment for part in parts if part.comment), parts[0].at)
        parts = []


def read_problem(text: str, source: str) -> tuple[tuple[Record, ...], tuple[LeftOut, ...]]:
    """The records of the first $PROBLEM, and a remark on each later one."""
    limits.check_size(text.count("\n"), limits.STREAM_LINES, "lines", source)
    limits.check_size(max(map(len, text.split("\n"))), limits.STREAM_LINE_LENGTH, "characters in a line", source)
    found: list[tuple[str, Location, list[Line]]] = []
    later: list[LeftOut] = []
    problems = 0
    for line in _lines(text, source):
        start = _START.match(line.text)
        if start and abbreviates(start[1].upper(), "PROBLEM") and (problems := problems + 1) > 1:
            later.append(LeftOut(f"$PROBLEM {problems}", "only the first is read", line.at))
        if later:
            continue
        if _INCLUDE.match(line.text.removeprefix("$")):
            raise StudyError("INCLUDE is not followed. Paste that file's text in its place, or remove it.", line.at)
        if start:
            found.append((_full_name(start[1], line.at), line.at, [replace(line, text=start[2].strip())]))
        elif found:
            found[-1][2].append(line)
        elif line.text:
            problem = f"{quoted(line.text)} comes before any record, so this is no NONMEM control stream."
            raise StudyError(f"{problem} Start it with $PROBLEM, or put ';' before a comment.", line.at)
    records = (
        Record(name, tuple(line for line in lines if line.text or line.comment), at) for name, at, lines in found
    )
    return tuple(records), tuple(later)

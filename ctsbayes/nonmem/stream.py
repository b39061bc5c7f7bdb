"""A control stream's first $PROBLEM, as typed records."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ctsbayes import limits
from ctsbayes.data.records.clock import DATE_ORDERS
from ctsbayes.data.records.events import ITEMS
from ctsbayes.errors import Location, StudyError, quoted
from ctsbayes.files import decode, read_bytes
from ctsbayes.nonmem.parameters import Block, Element, Theta, read_blocks, read_thetas
from ctsbayes.nonmem.records import CODE_RECORDS, LeftOut, Line, Option, Record, abbreviates, read_problem, whole_number
from ctsbayes.nonmem.replacements import read_replacements

RESERVED_ITEMS = ("ID", "L1", "L2", "DV", "TIME", "PCMT", "CALL", "CONT", *ITEMS, *DATE_ORDERS)
_DROPS = ("DROP", "SKIP")
_ATTRIBUTES = (
    *("DEFDOSE", "DEFOBSERVATION", "INITIALOFF", "NOOFF", "NODOSE", "EQUILIBRIUM", "EXCLUDE"),
    *("DEFDOSING", "DEFAULTDOSE", "DEFAULTOBSERVATION"),
)
_REFUSED = {
    "THETAI": "transforms the THETAs outside the model's code. Move the transformation into the code.",
    "THETAR": "reports other THETAs than the code uses. Move the transformation into the code.",
    "LEVEL": "draws some ETAs for groups of subjects, which is not translated. Use a run without it.",
    "BIND": "changes which record's data items $PK sees, which is not translated. Use a run without it.",
}
_PRIOR = "a prior shaped the estimates, and is no part of the model"
_LEFT_OUT = {
    "PRIOR": _PRIOR,
    "NONPARAMETRIC": "the ETAs are drawn from the normal distributions of $OMEGA",
    "DESIGN": "it evaluates a design, and is no part of the model",
    "SUPER": "only the first $PROBLEM is read",
    "CONTR": "it serves a user's own Fortran",
}


@dataclass(frozen=True)
class InputItem:
    """A column of the data. With an alias, `name` is NONMEM's own, such as AMT, and `alias` the user's."""

    name: str
    alias: str | None
    dropped: bool
    at: Location

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for name in (self.name, self.alias) if name)


@dataclass(frozen=True)
class Compartment:
    number: int
    name: str  # In upper case. It is empty if $MODEL gives none.
    attributes: frozenset[str]  # In full: DEFDOSE, DEFOBSERVATION, INITIALOFF, NOOFF, NODOSE, EQUILIBRIUM, EXCLUDE.
    comment: str
    at: Location


@dataclass(frozen=True, eq=False)
class ControlStream:
    path: Path
    records: tuple[Record, ...]
    inputs: tuple[InputItem, ...]
    thetas: tuple[Theta, ...]
    omega: tuple[Block, ...]
    sigma: tuple[Block, ...]
    compartments: tuple[Compartment, ...]  # Those of $MODEL.
    advan: int | None
    trans: int | None
    left_out: tuple[LeftOut, ...]

    @property
    def title(self) -> str:
        return " ".join(line.text for record in self.named("PROBLEM") for line in record.lines[:1])

    @property
    def protected(self) -> bool:
        """Whether $ABBREVIATED has PROTECT."""
        return any(re.search(r"\bPROT(E|EC|ECT)?\b", line.text.upper()) for line in self.code("ABBREVIATED"))

    @property
    def parameters(self) -> tuple[Theta | Element, ...]:
        """Those that the model has. A SAME block adds none."""
        blocks = (block for block in (*self.omega, *self.sigma) if not block.same)
        return (*self.thetas, *(element for block in blocks for element in block.elements))

    @property
    def estimated(self) -> tuple[Theta | Element, ...]:
        """Without those that are FIXED, and the covariances of 0 that make a block a band matrix."""
        blocks = (block for block in (*self.omega, *self.sigma) if not block.same and not block.fixed)
        elements = (element for block in blocks for element in block.elements if element.initial != 0)
        return (*(theta for theta in self.thetas if not theta.fixed), *elements)

    def named(self, name: str) -> tuple[Record, ...]:
        return _named(self.records, name)

    def code(self, name: str) -> tuple[Line, ...]:
        """The lines of $PK, say: in upper case, with replacements made, and with numbers in THETA(), ETA() and A()."""
        return tuple(line for record in self.named(name) for line in record.lines)

    def item(self, name: str) -> InputItem | None:
        """By either of its names, unless it is dropped."""
        return next((item for item in self.inputs if name in item.names and not item.dropped), None)


def _named(records: Sequence[Record], name: str) -> tuple[Record, ...]:
    return tuple(record for record in records if record.name == name)


def _options(records: Sequence[Record], name: str) -> list[Option]:
    return [option for record in _named(records, name) for option in record.options]


def _input_item(option: Option) -> InputItem:
    written = [option.name] if option.value is None else [option.name, option.value.upper()]
    if option.bracketed or not all(re.fullmatch(r"[A-Z]\w*", name, re.ASCII) for name in written):
        raise StudyError(f"{quoted('='.join(written))} is not the name of a data item. Correct it.", option.at)
    names = sorted(dict.fromkeys(n for n in written if n not in _DROPS), key=lambda name: name not in RESERVED_ITEMS)
    dropped = any(name in _DROPS for name in written)
    return InputItem(names[0] if names else "", names[1] if len(names) > 1 else None, dropped, option.at)


def _inputs(records: Sequence[Record]) -> tuple[InputItem, ...]:
    items = tuple(map(_input_item, _options(records, "INPUT")))
    seen: set[str] = set()
    for item in (item for item in items if not item.dropped):
        for name in seen.intersection(item.names):
            raise StudyError(f"$INPUT has {quoted(name)} twice. Rename one, or write {name}=DROP.", item.at)
        seen.update(item.names)
    return items


def _compartment(number: int, option: Option, comment: str) -> Compartment:
    words = [word.strip("'\"") for word in re.findall(r"""'[^']*'|"[^"]*"|[^\s,]+""", (option.value or "").upper())]
    meant = [next((full for full in _ATTRIBUTES if abbreviates(word, full, 4)), None) for word in words]
    name = words[0] if words and not (meant[0] or "").startswith(("DEF", "NO", "INITIALOFF")) else ""
    attributes = set()
    for word, full in list(zip(words, meant, strict=True))[1 if name else 0 :]:
        if full is None:
            raise StudyError(f"{quoted(word)} is not an attribute of a compartment. Correct it.", option.at)
        attributes.add(full.replace("DEFAULT", "DEF").replace("DOSING", "DOSE"))
    return Compartment(number, name, frozenset(attributes), comment, option.at)


def _compartments(records: Sequence[Record]) -> tuple[Compartment, ...]:
    comments = {line.at: line.comment for record in _named(records, "MODEL") for line in record.lines}
    found: list[Compartment] = []
    unnamed: list[Compartment] = []
    for option in _options(records, "MODEL"):
        if option.means("COMPARTMENT"):
            found.append(_compartment(len(found) + 1, option, comments[option.at]))
        elif option.means("NCOMPARTMENTS") or option.name in ("NCM", "NCOMPS"):
            count = whole_number(option.value, limits.COMPARTMENTS, "the number of compartments", option.at)
            unnamed = [Compartment(number, "", frozenset(), "", option.at) for number in range(1, count + 1)]
        elif not (option.means("NPARAMETERS") or option.name == "NPARAMS" or option.means("NEQUILIBRIUM")):
            raise StudyError(f"{quoted(option.written)} in $MODEL is not translated. Remove it.", option.at)
        limits.check_size(len(found), limits.COMPARTMENTS, "compartments", option.at.source)
    return (*found, *unnamed[len(found) :])


def _subroutines(records: Sequence[Record]) -> tuple[dict[str, int], list[LeftOut]]:
    """The numbers of the ADVAN and the TRANS. Tolerances and the choice of an SS routine only steer NONMEM's solver."""
    numbers, left_out = {}, []
    for option in _options(records, "SUBROUTINES"):
        text = f"{option.name}={option.value}".upper() if option.value else option.name
        if match := re.fullmatch(r"(?:\w+=)?(ADVAN|TRAN|SS)S?=?(\d{1,2})", text, re.ASCII):
            numbers[match[1]] = int(match[2])
        elif option.name in ("OTHER", "PRIOR", "INFN"):
            left_out.append(LeftOut(f"The Fortran in {quoted(option.value)}", "no such file is read or run", option.at))
        elif option.name not in ("TOL", "ATOL", "SSTOL", "SSATOL", "DP", "DOUBLE", "SP", "SINGLE"):
            problem = f"{quoted(text)} in $SUBROUTINES is not translated: a user's Fortran is never read or run."
            raise StudyError(f"{problem} Write the model in abbreviated code.", option.at)
    return numbers, left_out


def _without_prior(stream: ControlStream) -> ControlStream:
    """With $PRIOR, the records after the model's own hold the prior. Its options, or else the code, say how many."""
    [prior, *_] = stream.named("PRIOR")
    code = " ".join(line.text for name in CODE_RECORDS for line in stream.code(name))
    has_own_records = any(stream.named(name) for name in ("THETAP", "OMEGAP", "SIGMAP"))

    def count(option_name: str, pattern: str) -> int:
        if option := prior.option(option_name, 4):
            return whole_number(option.value, limits.STREAM_PARAMETERS, option_name, option.at)
        used = re.findall(rf"\b(?:{pattern})\(\s*(\d{{1,4}})\s*\)", code)
        return limits.STREAM_PARAMETERS if has_own_records else max(map(int, used), default=0)

    etas, epsilons = count("NETA", "ETA"), count("NEPS", "EPS|ERR")
    return replace(
        stream,
        thetas=stream.thetas[: count("NTHETA", "THETA")],
        omega=tuple(block for block in stream.omega if block.first <= etas),
        sigma=tuple(block for block in stream.sigma if block.first <= epsilons),
    )


def _symbols(stream: ControlStream) -> dict[str, str]:
    numbered = [("THETA", theta.symbol, theta.number) for theta in stream.thetas]
    for kinds, blocks in ((["ETA"], stream.omega), (["EPS", "ERR"], stream.sigma)):
        elements = [element for block in blocks if not block.same for element in block.elements]
        numbered += [(kind, element.symbol, element.row) for kind in kinds for element in elements]
    numbered += [(kind, part.name, part.number) for kind in ("A", "A_0", "DADT") for part in stream.compartments]
    return {f"{kind}({name})": f"{kind}({n})" for kind, name, n in reversed(numbered) if name[:1].isalpha()}


def parse_stream(text: str, path: Path) -> ControlStream:
    records, later = read_problem(text, str(path))
    if not _named(records, "PROBLEM"):
        raise StudyError("this has no $PROBLEM, so it is no NONMEM control stream. Name one.", Location(str(path)))
    for record in records:
        if record.name in _REFUSED:
            raise StudyError(f"${record.name} {_REFUSED[record.name]}", record.at)
        if record.name == "MSFI" and not _named(records, "THETA"):
            problem = "$MSFI takes the parameters from a binary file, which is not read."
            raise StudyError(f"{problem} Put the first run's $THETA, $OMEGA and $SIGMA in its place.", record.at)
    numbers, fortran = _subroutines(records)
    unused = [LeftOut(f"${r.name}", _LEFT_OUT[r.name], r.at) for r in records if r.name in _LEFT_OUT]
    stream = ControlStream(
        path=path,
        records=records,
        inputs=_inputs(records),
        thetas=read_thetas(_named(records, "THETA")),
        omega=read_blocks(_named(records, "OMEGA")),
        sigma=read_blocks(_named(records, "SIGMA")),
        compartments=_compartments(records),
        advan=numbers.get("ADVAN"),
        trans=numbers.get("TRAN"),
        left_out=(*fortran, *unused, *later),
    )
    items = {name for item in stream.inputs for name in item.names}
    replacements = read_replacements(stream.named("ABBREVIATED"), _symbols(stream), items)
    stream = replace(stream, records=tuple(replacements.apply(r) if r.name in CODE_RECORDS else r for r in records))
    return _without_prior(stream) if stream.named("PRIOR") else stream


def read_stream(path: Path, at: Location | None = None) -> ControlStream:
    """`at` is where the file was named. Comments may be in any encoding, since only their own text depends on it."""
    raw = read_bytes(path, limits.STREAM_BYTES, at)
    try:
        text = decode(raw, str(path))
    except StudyError:
        text = decode(raw.decode("ascii", "replace").encode(), str(path))
    return parse_stream(text, path)

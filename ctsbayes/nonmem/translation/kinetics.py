"""What PREDPP does for a run: its compartments, their equations and scales, and the properties of doses."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import reduce

from ctsbayes.errors import Location, StudyError, listed
from ctsbayes.language.expressions.tree import Call, Name, Node, call, names_in, substitute
from ctsbayes.nonmem.stream import ControlStream
from ctsbayes.nonmem.translation.algebra import ZERO, build
from ctsbayes.nonmem.translation.assignments import Scope
from ctsbayes.nonmem.translation.program import Line, Program
from ctsbayes.nonmem.translation.syntax import expression

SECTION = "Compartments"
DOSE_PROPERTIES = {"lag": "ALAG", "bioavailability": "F", "duration": "D", "rate": "R"}
_GENERAL_LINEAR, _DIFFERENTIAL = (5, 7), (6, 8, 9, 13, 14, 15)
_BODY = ("central", "peripheral", "peripheral2")
_LIBRARY = {1: _BODY[:1], 3: _BODY[:2], 11: _BODY, 10: _BODY[:1]}
_LIBRARY |= {2: ("depot", *_BODY[:1]), 4: ("depot", *_BODY[:2]), 12: ("depot", *_BODY)}
_OTHER_SPELLINGS = {"V": ("V{c}",), "V{c}": ("V",), "K": ("K{c}0",), "KA": ("K12",)}
# The rate constants, by the number of compartments besides a depot and by TRANS, each after those that it uses.
# c, p and q stand for the numbers of the central and the two peripheral compartments.
_TWO_FROM_EXPONENTS = {"K": "ALPHA * BETA / K{p}{c}", "K{c}{p}": "ALPHA + BETA - K{p}{c} - K"}
_TRANS: Mapping[tuple[int, int], Mapping[str, str]] = {
    **{(count, 1): {} for count in (1, 2, 3)},
    (1, 2): {"K": "CL / V"},
    (2, 3): {"K": "CL / V", "K{c}{p}": "Q / V", "K{p}{c}": "Q / (VSS - V)"},
    (2, 4): {"K": "CL / V{c}", "K{c}{p}": "Q / V{c}", "K{p}{c}": "Q / V{p}"},
    (2, 5): {"K{p}{c}": "(AOB * BETA + ALPHA) / (AOB + 1)", **_TWO_FROM_EXPONENTS},
    (2, 6): _TWO_FROM_EXPONENTS,
    (3, 4): {
        "K": "CL / V{c}",
        "K{c}{p}": "Q{p} / V{c}",
        "K{p}{c}": "Q{p} / V{p}",
        "K{c}{q}": "Q{q} / V{c}",
        "K{q}{c}": "Q{q} / V{q}",
    },
    (3, 6): {
        "K": "ALPHA * BETA * GAMMA / (K{p}{c} * K{q}{c})",
        "K{c}{q}": "(K{q}{c} - ALPHA) * (K{q}{c} - BETA) * (GAMMA - K{q}{c}) / (K{q}{c} * (K{q}{c} - K{p}{c}))",
        "K{c}{p}": "ALPHA + BETA + GAMMA - K - K{c}{q} - K{p}{c} - K{q}{c}",
    },
}
Flow = tuple[int, int, Node]  # From, to (0 is out of the system), and the amount in a unit of time.


@dataclass(frozen=True)
class Compartments:
    names: tuple[str, ...] = ()
    central: int | None = None
    default_dose: int | None = None
    default_observation: int | None = None

    @property
    def numbers(self) -> range:
        return range(1, len(self.names) + 1)

    @property
    def output(self) -> int:
        """The one that collects what is eliminated."""
        return len(self.names) + 1


def amount(number: int) -> Name:
    return Name(f"A({number})")


def _at(stream: ControlStream) -> Location:
    return next((record.at for record in stream.named("SUBROUTINES")), Location(str(stream.path)))


def read_compartments(stream: ControlStream) -> Compartments:
    for record in (*stream.named("AES"), *stream.named("AESINITIAL")):
        problem = "$AES holds algebraic equations, which are not translated."
        raise StudyError(f"{problem} Solve them for their unknowns, and write the result in $DES.", record.at)
    if stream.named("PRED"):
        return Compartments()
    if not (stream.named("PK") and stream.named("ERROR")):
        raise StudyError("this has no model in abbreviated code. Add $PRED, or $PK and $ERROR.", _at(stream))
    if stream.advan in _LIBRARY:
        names = _LIBRARY[stream.advan]
        central = names.index("central") + 1
        return Compartments(names, central, 1, central)
    if stream.advan not in (*_GENERAL_LINEAR, *_DIFFERENTIAL):
        known = listed(sorted((*_LIBRARY, *_GENERAL_LINEAR, *_DIFFERENTIAL)), last="or")
        named = f"ADVAN{stream.advan} is not translated" if stream.advan else "$SUBROUTINES names no ADVAN"
        raise StudyError(f"{named}. Use ADVAN {known}.", _at(stream))
    if not (parts := stream.compartments):
        raise StudyError(f"ADVAN{stream.advan} needs the compartments. Add $MODEL.", _at(stream))

    def first(attribute: str, name: str) -> int | None:
        marked = [part for part in parts if attribute in part.attributes]
        return next((part.number for part in marked or parts if marked or part.name == name), None)

    takes_doses = next((part.number for part in parts if "NODOSE" not in part.attributes), 1)
    return Compartments(
        tuple(part.name.lower() or f"a{part.number}" for part in parts),
        first("", "CENTRAL"),
        first("DEFDOSE", "DEPOT") or takes_doses,
        first("DEFOBSERVATION", "CENTRAL") or 1,
    )


class Kinetics:
    """`scope` is that at the end of $PK, where PREDPP takes its parameters."""

    def __init__(self, program: Program, stream: ControlStream, compartments: Compartments, scope: Scope) -> None:
        self.program = program
        self.stream = stream
        self.compartments = compartments
        self.scope = {name: value for name, value in scope.items() if isinstance(value, Name) and "#" in value.name}
        self._eliminated: Node = ZERO
        for name in self.scope.keys() & {"TSCALE", "XSCALE", "I_SS", "RPTO"}:
            at = program.at(names_in(self.scope[name])[0])
            raise StudyError(f"{name} is not translated. Write the model without it.", at)

    def _add(self, name: str, tree: Node, named: bool = True) -> Name:
        return self.program.add(Line(name, tree, _at(self.stream).line or 0, SECTION, named))

    def _library_flows(self) -> Iterator[Flow]:
        stream, central = self.stream, self.compartments.central or 1
        count, trans = len(self.compartments.names) - central + 1, stream.trans or 1
        places = {"c": central, "p": central + 1, "q": central + 2}
        if (count, trans) not in _TRANS or (stream.advan == 10 and trans != 1):
            raise StudyError(f"ADVAN{stream.advan} has no TRANS{trans}. Correct $SUBROUTINES.", _at(stream))
        scope: Scope = dict(self.scope)
        for name, others in _OTHER_SPELLINGS.items():
            for spelling in scope.keys() & {other.format_map(places) for other in others}:
                scope.setdefault(name.format_map(places), scope[spelling])

        def value(text: str) -> Node:
            tree = expression(text.format_map(places))
            if missing := [name for name in names_in(tree) if name not in scope]:
                problem = f"ADVAN{stream.advan} TRANS{trans} needs {listed(missing)}, which $PK does not define."
                raise StudyError(f"{problem} Define it, or correct $SUBROUTINES.", _at(stream))
            return substitute(tree, scope)

        for pattern, text in _TRANS[count, trans].items():
            name = pattern.format_map(places)
            scope[name] = value(text) if trans <= 4 else self._add(name, value(text), named=name not in self.scope)
        if central == 2:
            yield 1, 2, call("*", value("KA"), amount(1))
        if stream.advan == 10:
            yield 1, 0, call("/", call("*", value("VM"), amount(1)), call("+", value("KM"), amount(1)))
            return
        yield central, 0, call("*", value("K"), amount(central))
        for other in range(central + 1, central + count):
            yield central, other, call("*", value(f"K{central}{other}"), amount(central))
            yield other, central, call("*", value(f"K{other}{central}"), amount(other))

    def _general_flows(self) -> Iterator[Flow]:
        """K12 or K1T2 is the rate constant from 1 to 2."""
        output = self.compartments.output
        for name, value in self.scope.items():
            if not re.fullmatch(r"K\d+T?\d+", name):
                continue
            splits = [name[1:].split("T")] if "T" in name else [[name[1:n], name[n:]] for n in range(2, len(name))]
            pairs = [(int(a), int(b)) for a, b in splits if str(int(a)) == a and str(int(b)) == b]
            pairs = [(a, b) for a, b in pairs if 0 < a < output and b <= output and a != b]
            if len(pairs) > 1:
                problem = f"{name} could link more than one pair of compartments."
                raise StudyError(f"{problem} Write it as K{pairs[0][0]}T{pairs[0][1]}.", _at(self.stream))
            for source, target in pairs:
                yield source, target % output, call("*", value, amount(source))

    def equations(self, after_des: Scope) -> None:
        """Give each compartment a line DADT(n)."""
        stream = self.stream
        if stream.advan in _DIFFERENTIAL:
            if not stream.named("DES"):
                raise StudyError(f"ADVAN{stream.advan} needs the equations. Add $DES.", _at(stream))
            rates = {n: after_des.get(f"DADT({n})") or self._add(f"DADT({n})", ZERO) for n in self.compartments.numbers}
            self._eliminated = build("neg", reduce(lambda a, b: call("+", a, b), rates.values()))
            return
        flows = list(self._library_flows() if stream.advan in _LIBRARY else self._general_flows())
        for number in self.compartments.numbers:
            self._add(f"DADT({number})", _balance(flows, number))
        self._eliminated = _balance(flows, 0)

    def add_output(self) -> None:
        output = self.compartments.output
        fraction = self.scope.get("F0") or self.scope.get("FO") or self.scope.get(f"F{output}")
        self._add(f"DADT({output})", call("*", fraction, self._eliminated) if fraction else self._eliminated)

    def scaled(self, number: int) -> Node:
        """PREDPP's prediction from a compartment. With no scale, it is the amount."""
        scale = self.scope.get(f"S{number}")
        if number in (self.compartments.central, self.compartments.output):
            scale = scale or self.scope.get("SC" if number == self.compartments.central else "S0")
        return call("/", amount(number), scale) if scale else amount(number)

    def prediction(self, observed: Mapping[float, int]) -> Name:
        """F, from the compartment that each value of CMT names."""
        first = next(iter(observed.values()))
        tree = self.scaled(first)
        for value, number in observed.items():
            if number != first:
                tree = call("where", call("==", Name("CMT"), value), self.scaled(number), tree)
        is_used = any(re.search(r"\bF\b", line.text) for line in self.stream.code("ERROR"))
        return self._add("F", tree, named=is_used or self.stream.advan in _LIBRARY or tree != amount(first))

    def dose_properties(self) -> None:
        for number in self.compartments.numbers:
            for kind, letter in DOSE_PROPERTIES.items():
                if value := self.scope.get(f"{letter}{number}"):
                    self._add(f"{kind}({number})", value)


def _negated(product: Node) -> Node:
    """With the sign on the first factor, where it needs no brackets."""
    if isinstance(product, Call) and product.function in ("*", "/"):
        return call(product.function, _negated(product.args[0]), product.args[1])
    return build("neg", product)


def _balance(flows: list[Flow], number: int) -> Node:
    rate: Node = ZERO
    for _, target, flow in flows:
        rate = build("+", rate, flow) if target == number else rate
    for source, _, flow in flows:
        if source == number:
            rate = _negated(flow) if rate == ZERO else call("-", rate, flow)
    return rate

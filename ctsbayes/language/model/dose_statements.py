"""What model text says of doses: their properties, and the latest one."""

from dataclasses import dataclass

from ctsbayes.errors import Location, StudyError
from ctsbayes.language.expressions.tree import Call, Name, Node, map_children
from ctsbayes.language.model.time_statements import Stepwise

DOSE_PROPERTIES = ("lag", "bioavailability", "duration", "rate")
DOSE_TIME, LAST_DOSE = "dose_time", "last_dose"


def of_doses(kind: str, compartment: str) -> str:
    """The name of the variable behind `lag(A)`, `dose_time(A)` and their kin. No user can have it."""
    return f"({kind} of {compartment})"


@dataclass(frozen=True)
class LatestDose(Stepwise):
    """`dose_time(A)` or `last_dose(A)`: as it is given, before its lag and bioavailability. It is 0 before any."""

    kind: str
    compartment: str


def lift_latest_doses(node: Node, at: Location, found: dict[str, LatestDose]) -> Node:
    """The tree with each `dose_time(A)` and `last_dose(A)` replaced by a name. They are added to `found`."""
    if not isinstance(node, Call) or node.function not in (DOSE_TIME, LAST_DOSE):
        return map_children(node, lambda child: lift_latest_doses(child, at, found))
    if node.keywords or len(node.args) != 1 or not isinstance(compartment := node.args[0], Name):
        raise StudyError(f"{node.function}(...) takes the name of a compartment, as in {node.function}(depot).", at)
    name = of_doses(node.function, compartment.name)
    found.setdefault(name, LatestDose(name, at, node.function, compartment.name))
    return Name(name)

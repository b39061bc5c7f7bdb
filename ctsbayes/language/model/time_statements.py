"""The statements of model text that concern time."""

from dataclasses import dataclass, replace
from functools import cached_property

from ctsbayes import limits
from ctsbayes.errors import Location, StudyError
from ctsbayes.language.expressions.functions import check_calls
from ctsbayes.language.expressions.tree import Call, Name, Node, Number, Text, map_children, names_in
from ctsbayes.language.model.variable import Variable

TIME = "t"
OF_CURVE = {"at": "at(x, time)", **{name: f"{name}(x, from, to)" for name in ("auc", "peak", "trough")}}
OF_SAMPLES = {"observed": "observed(y, time)", "nca": "nca(y, metric, from, to)"}
_EMPTY = Number(0.0)


@dataclass(frozen=True)
class State(Variable):
    """A compartment: `d/dt(name) = rate`, and `name(0) = initial`. Its equation is no step in the order of a model."""

    rate: Node
    at: Location
    initial: Node = _EMPTY
    uses = ()


@dataclass(frozen=True)
class Stepwise(Variable):
    """A value that jumps at known times. As with a `State`, only its solution is a step in the order of a model."""

    at: Location
    uses = ()


@dataclass(frozen=True)
class Scheduled(Stepwise):
    """`levels` and `times` name arrays whose last axes hold the value from the start, and from each rising time on."""

    levels: str
    times: str


@dataclass(frozen=True)
class ExposureMetric(Variable):
    """A call such as `auc(conc, 0, 24)`, lifted out of its expression under a name that no user can have."""

    kind: str
    tree: Node
    times: tuple[Node, ...]
    at: Location
    metric: str = ""

    @cached_property
    def uses(self) -> tuple[str, ...]:
        names = names_in(self.tree, *self.times)
        return (*names, TIME) if self.kind in OF_SAMPLES else names


def _summary(node: Call, args: list[Node], at: Location, number: int) -> ExposureMetric:
    kind, metric = node.function, ""
    usage, counts = (OF_CURVE | OF_SAMPLES)[kind], {"at": (2,), "observed": (2,), "nca": (2, 4)}.get(kind, (3,))
    if node.keywords or len(args) not in counts or (kind in OF_SAMPLES and not isinstance(args[0], Name)):
        also = " and y a name" if kind in OF_SAMPLES else ""
        raise StudyError(f"write {usage}, with arguments by position{also}.", at)
    if kind == "nca":
        named = args.pop(1)
        metric = named.name if isinstance(named, Name) else named.value if isinstance(named, Text) else ""
    for arg in args:
        check_calls(arg, at)
    return ExposureMetric(f"({kind} {number})", kind, args[0], tuple(args[1:]), at, metric)


def lift_summaries(node: Node, at: Location, found: list[ExposureMetric]) -> Node:
    """The tree with each summary over time replaced by a name. The summaries are added to `found`."""
    if not isinstance(node, Call) or node.function not in OF_CURVE | OF_SAMPLES:
        return map_children(node, lambda child: lift_summaries(child, at, found))
    args = [lift_summaries(arg, at, found) for arg in node.args]
    new = _summary(node, args, at, len(found) + 1)
    for old in found:
        if replace(new, name=old.name, at=old.at) == old:
            return Name(old.name)
    found.append(new)
    if len(found) > limits.SUMMARIES:
        raise StudyError(f"the limit is {limits.SUMMARIES} summaries over time in a model. Use fewer.", at)
    return Name(new.name)

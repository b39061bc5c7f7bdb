"""The statements of model text that concern time."""

from dataclasses import dataclass
from functools import cached_property

from ctsbayes import limits
from ctsbayes.errors import Location, StudyError
from ctsbayes.language.expressions.functions import check_calls
from ctsbayes.language.expressions.tree import Call, Name, Node, Number, Text, Vector, names_in

TIME = "t"
OF_CURVE = {"at": "at(x, time)", **{name: f"{name}(x, from, to)" for name in ("auc", "peak", "trough")}}
OF_SAMPLES = {"observed": "observed(y, time)", "nca": "nca(y, metric, from, to)"}
_EMPTY = Number(0.0)


@dataclass(frozen=True)
class State:
    """A compartment: `d/dt(name) = rate`, and `name(0) = initial`. Its equation is no step in the order of a model."""

    name: str
    rate: Node
    at: Location
    initial: Node = _EMPTY
    uses = ()

    @property
    def names(self) -> tuple[str, ...]:
        return (self.name,)


@dataclass(frozen=True)
class ExposureMetric:
    """A call such as `auc(conc, 0, 24)`, lifted out of its expression under a name that no user can have."""

    name: str
    kind: str
    tree: Node
    times: tuple[Node, ...]
    at: Location
    metric: str = ""

    @property
    def names(self) -> tuple[str, ...]:
        return (self.name,)

    @cached_property
    def uses(self) -> tuple[str, ...]:
        return names_in(Vector((self.tree, *self.times))) + (TIME,) * (self.kind in OF_SAMPLES)


def _summary(node: Call, args: list[Node], at: Location, number: int) -> ExposureMetric:
    kind, metric = node.function, ""
    usage, counts = (OF_CURVE | OF_SAMPLES)[kind], {"at": (2,), "observed": (2,), "nca": (2, 4)}.get(kind, (3,))
    if node.keywords or len(args) not in counts or (kind in OF_SAMPLES and not isinstance(args[0], Name)):
        raise StudyError(f"write {usage}, with arguments by position{' and y a name' * (kind in OF_SAMPLES)}.", at)
    if kind == "nca":
        named = args.pop(1)
        metric = named.name if isinstance(named, Name) else named.value if isinstance(named, Text) else ""
    for arg in args:
        check_calls(arg, at)
    return ExposureMetric(f"({kind} {number})", kind, args[0], tuple(args[1:]), at, metric)


def lift_summaries(node: Node, at: Location, found: list[ExposureMetric]) -> Node:
    """The tree with each summary over time replaced by a name. The summaries are added to `found`."""
    if isinstance(node, Vector):
        return Vector(tuple(lift_summaries(item, at, found) for item in node.items))
    if not isinstance(node, Call):
        return node
    args = [lift_summaries(arg, at, found) for arg in node.args]
    if node.function not in OF_CURVE | OF_SAMPLES:
        return Call(node.function, tuple(args), tuple((k, lift_summaries(v, at, found)) for k, v in node.keywords))
    new = _summary(node, args, at, len(found) + 1)
    same = [
        old
        for old in found
        if (old.kind, old.tree, old.times, old.metric) == (new.kind, new.tree, new.times, new.metric)
    ]
    found.extend([] if same else [new])
    if len(found) > limits.SUMMARIES:
        raise StudyError(f"the limit is {limits.SUMMARIES} summaries over time in a model. Use fewer.", at)
    return Name((same or [new])[0].name)

"""The one recursion that gives an expression a meaning: as arrays, derivatives, a graph, source code or the like."""

from collections.abc import Callable, Mapping
from typing import Generic, NamedTuple, TypeVar

from ctsbayes.language.expressions.tree import Call, Name, Node, Number
from ctsbayes.numerics.arrays import Value

T = TypeVar("T")


class Backend(NamedTuple, Generic[T]):
    number: Callable[[float], T]
    apply: Callable[..., T]  # Takes the name of a function or operator, and then its arguments.


def fold(tree: Node, backend: Backend[T], values: Mapping[str, T], known: dict[Node, T] | None = None) -> T:
    """The meaning of a checked tree, from those of its names. With `known`, equal subtrees share one result."""
    if isinstance(tree, Name):
        return values[tree.name]
    if known is not None and tree in known:
        return known[tree]
    if isinstance(tree, Number):
        result = backend.number(tree.value)
    elif isinstance(tree, Call) and len(args := tree.args) == 2:  # Most calls. It is quicker without a list.
        first, second = fold(args[0], backend, values, known), fold(args[1], backend, values, known)
        result = backend.apply(tree.function, first, second)
    else:
        assert isinstance(tree, Call), "check_calls lets nothing else through"
        result = backend.apply(tree.function, *[fold(arg, backend, values, known) for arg in tree.args])
    return result if known is None else known.setdefault(tree, result)


def _operator(sign: str, reflected: bool = False) -> Callable[["Arithmetic[T]", T | float], T]:
    return lambda self, other: self._apply(sign, other, self) if reflected else self._apply(sign, self, other)


class Arithmetic(Generic[T]):
    """Python's operators as calls to a backend, so that a formula written for arrays runs on its values unchanged."""

    __add__ = __radd__ = _operator("+")
    __mul__ = __rmul__ = _operator("*")
    __sub__, __rsub__ = _operator("-"), _operator("-", reflected=True)
    __truediv__, __rtruediv__ = _operator("/"), _operator("/", reflected=True)
    __pow__ = _operator("^")

    def __abs__(self) -> T:
        return self._apply("abs", self)

    def _apply(self, function: str, *args: Value) -> T:
        raise NotImplementedError

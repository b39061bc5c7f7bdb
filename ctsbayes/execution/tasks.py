"""Pieces of work, each with a key that says what it computes."""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Generic, TypeVar

import numpy as np

if TYPE_CHECKING:
    from ctsbayes.execution.workers import Workers

Input = TypeVar("Input")
Output = TypeVar("Output")

# Text, numbers, arrays, and sequences and mappings of them. Within one run, equal keys mean equal results.
Key = tuple[object, ...]


@dataclass(frozen=True)
class Task(Generic[Input, Output]):
    """One stage's work at one point. `function` shares out its own chunks, about `size` of them, among workers."""

    key: Key
    function: Callable[[Input, "Workers"], Output]
    input: Input
    size: float


def _parts(value: object) -> Iterator[bytes]:
    if isinstance(value, Mapping | list | tuple):
        yield b"("
        for member in value.items() if isinstance(value, Mapping) else value:
            yield from _parts(member)
        yield b")"
    elif isinstance(value, np.ndarray):
        yield from (repr(value.shape).encode(), value.tobytes())
    else:
        yield f"{value!r},".encode(errors="replace")


def digest(key: Key) -> str:
    hashed = hashlib.sha256()
    for part in _parts(key):
        hashed.update(part)
    return hashed.hexdigest()[:32]

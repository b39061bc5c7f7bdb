"""The contents of a study as a tree of items, each of which knows where it was written."""

import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from numbers import Integral, Real
from typing import Any

import numpy as np

from ctsbayes import limits
from ctsbayes.errors import Location, StudyError, quoted, suggestion
from ctsbayes.files import tidy
from ctsbayes.language.expressions.parser import NAME, is_name, parse
from ctsbayes.language.expressions.tree import Call, Formula
from ctsbayes.language.printer import number_text
from ctsbayes.numerics.arrays import Values
from ctsbayes.study.sequence import sequence


@dataclass(frozen=True, eq=False)
class Item:
    """Text, a tuple of items, a dict of items, nothing, or an object from Python. Numbers stay text until used."""

    value: Any
    key: str
    at: Location  # Of the key.
    start: Location  # Of the value's first line.

    def error(self, problem: str) -> StudyError:
        return StudyError(problem, self.at)

    def _wrong(self, wanted: str) -> StudyError:
        kinds = {dict: "a set of keys", tuple: "a list", type(None): "empty"}
        found = quoted(self.value) if isinstance(self.value, str) else kinds.get(type(self.value), "a Python object")
        return self.error(f"{quoted(self.key)} must be {wanted}, but it is {found}.")

    @property
    def is_object(self) -> bool:
        """Whether the value came from Python, and has no form in a study file."""
        return not isinstance(self.value, str | dict | tuple | None)

    def entries(self) -> dict[str, "Item"]:
        if self.value is None:
            return {}
        if not isinstance(self.value, dict):
            raise self._wrong("a set of 'key: value' lines, with a space after each colon")
        return dict(self.value)

    def at_most(self, most: int, kind: str) -> dict[str, "Item"]:
        """The entries, if there are no more than `most`."""
        if len(entries := self.entries()) > most:
            raise self.error(f"there are {len(entries):,} {kind}, and the limit is {most:,}. Use fewer.")
        return entries

    def section(self, keys: Collection[str]) -> dict[str, "Item"]:
        """The entries, if every key is one of `keys`."""
        entries = self.entries()
        for key, item in entries.items():
            if key not in keys:
                raise item.error(
                    f"{quoted(key)} is not a key of {self.key}. {item.key_hint() or suggestion(key, keys, 'keys')}"
                )
        return entries

    def key_hint(self) -> str:
        """The cause, when a key is really a piece of a mistyped value."""
        if self.value is None and self.key[:1].isdigit():
            return "A comma ends a value: write decimals with a point, and thousands with no separator."
        if self.value is None and (":" in self.key or "=" in self.key):
            return "Write 'key: value', with a colon and then a space."
        return ""

    def items(self, settings: Values | None = None) -> tuple["Item", ...]:
        """The members of a list, with each seq(...) written out. A single value counts as a list of one."""
        if self.value is None or isinstance(self.value, dict):
            raise self._wrong("a list, such as [a, b]")
        members: list[Item] = []
        for member in self.value if isinstance(self.value, tuple) else (self,):
            if not member.is_sequence:
                members.append(member)
                continue
            members += [replace(member, value=number_text(x)) for x in sequence(member.formula, settings)]
            if len(members) > limits.POINTS:
                raise self.error(f"{quoted(self.key)} has more than the limit of {limits.POINTS:,} values. Use fewer.")
        return tuple(members)

    @property
    def is_sequence(self) -> bool:
        if not isinstance(self.value, str) or not re.match(r"\s*seq\s*\(", self.value):
            return False
        return isinstance(self.formula.tree, Call) and self.formula.tree.function == "seq"

    def text(self) -> str:
        if not isinstance(self.value, str) or not self.value.strip():
            raise self._wrong("text")
        return " ".join(self.value.split())

    def choice(self, choices: Iterable[str], kind: str = "choices") -> str:
        options = list(choices)
        if (text := self.text()) not in options:
            raise self.error(f"{self.key} cannot be {quoted(text)}. {suggestion(text, options, kind)}")
        return text

    def flag(self) -> bool:
        if not isinstance(self.value, str) or self.value.lower() not in ("true", "false"):
            raise self._wrong("true or false")
        return self.value.lower() == "true"

    @cached_property
    def formula(self) -> Formula:
        if not isinstance(self.value, str):
            raise self._wrong("a number or an expression")
        return parse({".inf": "inf", "-.inf": "-inf"}.get(self.value.lower(), self.value), self.start)

    def names(self) -> tuple[str, ...]:
        """The key as names for use in expressions: `mu, s` is two."""
        names = tuple(name.strip() for name in self.key.split(","))
        for name in names:
            if not is_name(name):
                rule = "Use letters, digits and '_', start with a letter, and avoid and, or, not, inf and pi."
                raise self.error(f"{quoted(name)} cannot be a name. {self.key_hint() or rule}")
        return names

    def with_entries(self, changes: Mapping[str, "Item"]) -> "Item":
        return replace(self, value=self.entries() | dict(changes))

    def leaves(self) -> Iterator["Item"]:
        if isinstance(self.value, dict | tuple):
            for inner in self.value.values() if isinstance(self.value, dict) else self.value:
                yield from inner.leaves()
        else:
            yield self

    def words(self) -> Iterator[str]:
        """Everything in the values that looks like a name."""
        return (word for leaf in self.leaves() if isinstance(leaf.value, str) for word in re.findall(NAME, leaf.value))

    @property
    def written(self) -> str:
        """On one line, much as it was typed."""
        if isinstance(self.value, tuple):
            return f"[{', '.join(member.written for member in self.value)}]"
        if isinstance(self.value, dict):
            return f"{{{', '.join(f'{key}: {inner.written}' for key, inner in self.value.items())}}}"
        return str(self.plain())

    def plain(self) -> Any:
        """Dicts, lists and text, with no places."""
        return self._unwrapped(lambda value: value if value is None or isinstance(value, str) else _shown(value))

    def python(self) -> Any:
        """As it would be written in Python: `from_python` gives it back."""
        return self._unwrapped(lambda value: typed(value) if isinstance(value, str) else value)

    def _unwrapped(self, leaf: Callable[[object], object]) -> object:
        if isinstance(self.value, dict):
            return {key: item._unwrapped(leaf) for key, item in self.value.items()}
        return [item._unwrapped(leaf) for item in self.value] if isinstance(self.value, tuple) else leaf(self.value)


def _shown(value: object) -> str:
    """An object from Python, as text that no study file accepts."""
    if callable(value):
        return f"<Python: {getattr(value, '__qualname__', type(value).__name__)}>"
    return repr(value) if type(value).__module__.startswith("ctsbayes.") else f"<Python: {type(value).__name__}>"


def typed(text: str) -> str | float | bool:
    """A number or a truth value, if the text is exactly how Python writes one."""
    for kind in (int, float):
        with suppress(ValueError):
            if str(kind(text)) == text and text not in ("nan", "inf", "-inf"):
                return kind(text)
    return {"true": True, "false": False}.get(text, text)


def _number_text(number: Real) -> str:
    try:
        value = float(number)
    except OverflowError:
        return "-inf" if number < 0 else "inf"
    return str(number) if isinstance(number, Integral) else repr(value)


def from_python(value: Any, path: str) -> Item:
    """Items from dicts, lists, numbers and text. `path` is the dotted place, as in `design.arms`."""
    return _from_python(value, path, 0, count(1))


def _from_python(value: Any, path: str, depth: int, counter: Iterator[int]) -> Item:
    at = Location(path[:200])
    if depth > limits.YAML_DEPTH or next(counter) > limits.YAML_NODES:
        problem = f"the limit is {limits.YAML_NODES:,} values and {limits.YAML_DEPTH} levels. Simplify this."
        raise StudyError(problem, Location(path[:60]))
    if isinstance(value, Mapping):
        keys = [tidy(", ".join(map(str, key)) if isinstance(key, tuple) else str(key)) for key in value]
        pairs = zip(keys, value.values(), strict=True)
        value = {
            key: replace(_from_python(inner, f"{path}.{key}", depth + 1, counter), key=key) for key, inner in pairs
        }
    elif isinstance(value, bool | np.bool_):
        value = str(value).lower()
    elif isinstance(value, Real):
        value = _number_text(value)
    elif isinstance(value, str | os.PathLike):
        value = tidy(os.fsdecode(value))
    elif isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0:
        value = tuple(_from_python(inner, path, depth + 1, counter) for inner in value)
    elif getattr(value, "ndim", None) == 0:
        return _from_python(value.item(), path, depth + 1, counter)
    return Item(value, path.rpartition(".")[2], at, at)

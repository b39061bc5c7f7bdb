"""Typed reading of a section whose numbers may be expressions of settings."""

import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import replace

from ctsbayes.errors import Location, StudyError, quoted
from ctsbayes.language.distributions.base import REAL, Domain
from ctsbayes.language.expressions.functions import checked, evaluate
from ctsbayes.language.expressions.tree import Formula, Name
from ctsbayes.numerics.arrays import Values
from ctsbayes.study.items import Item

Keys = Mapping[str, str]  # The keys that a section accepts, each with what it means.

FRACTION = Domain("between 0 and 1", 0.0, math.nextafter(1.0, 0.0), open_below=True)


class NotWholeError(StudyError):
    """A search over a setting skips the values that cause this."""


def number(item: Item, settings: Values, domain: Domain = REAL, finite: bool = True) -> float:
    value = float(evaluate(checked(item.formula, settings, "settings").tree, settings))
    if math.isnan(value) or (finite and math.isinf(value)):
        raise item.error(f"{item.key} comes to {value}, from {quoted(item.value)}. It must be a finite number.")
    if domain.excludes(value):
        percent = domain.upper <= 1 <= value <= 100
        hint = f"For {value:g}%, write {value / 100:g}." if percent else "Correct it."
        raise item.error(f"{item.key} must be {domain.words}, but it is {value:g}. {hint}")
    return value


def whole(item: Item, settings: Values, least: int, most: int) -> int:
    value = number(item, settings)
    if re.fullmatch(r"[1-9][0-9]{0,2}\.[0-9]{3}", item.value):
        raise item.error(f"{quoted(item.value)} may be a decimal or thousands. Write {item.key} with no point.")
    source = "" if item.value in (f"{value:g}", f"{value:.0f}") else f" (from {quoted(item.value)})"
    if abs(value - round(value)) > 1e-9 * max(1.0, abs(value) * 1e-5):
        problem = f"{item.key} must be a whole number, but it is {value:.12g}{source}. Change it to one."
        raise NotWholeError(problem, item.at)
    if round(value) < least:
        raise item.error(f"{item.key} must be at least {least}, but it is {value:g}{source}. Raise it.")
    if round(value) > most:
        raise item.error(f"{item.key} is {value:.12g}{source}, and the limit is {most:,}. Lower it.")
    return round(value)


def _argument(item: Item, settings: Values, verbatim: Collection[str]) -> object:
    if isinstance(item.value, tuple):
        return [_argument(member, settings, verbatim) for member in item.value]
    if isinstance(item.value, dict):
        return {key: _argument(inner, settings, verbatim) for key, inner in item.value.items()}
    if not isinstance(item.value, str) or item.key in verbatim:
        return item.value
    if item.value in ("true", "false"):
        return item.flag()
    try:
        value = number(item, settings, finite=False)
    except StudyError:
        return item.value
    return int(value) if value.is_integer() else value


class Options:
    """The keys of a method or a question, read as typed values. Their owner declares them, so `study` need not.

    A key that is not in `keys` is refused at once. With no `keys`, the user chooses them.
    """

    def __init__(self, item: Item, keys: Keys | None, settings: Values) -> None:
        self.item, self.keys, self.settings = item, keys or {}, settings
        self.name, self.at = item.key, item.at
        self.given = item.entries() if keys is None else item.section(keys)

    def read(self, keys: Keys | None, settings: Values) -> "Options":
        """The same section, held to these keys, with its numbers worked out at these settings."""
        return Options(self.item, keys, settings)

    def section(self, key: str, keys: Keys | None = None) -> "Options":
        return Options(self._entry(key), keys, self.settings)

    def each(self, key: str) -> list["Options"]:
        """For each member of a list, a section at its line in which `key` has that one value."""
        return [Options(replace(member, value={key: member}), None, self.settings) for member in self._members(key)]

    def is_list(self, key: str) -> bool:
        return isinstance(self._entry(key).value, tuple) or self._entry(key).is_sequence

    def _members(self, key: str) -> tuple[Item, ...]:
        return self._entry(key).items(self.settings)

    def is_section(self, key: str) -> bool:
        return isinstance(self._entry(key).value, dict)

    def is_text(self, key: str) -> bool:
        return isinstance(self._entry(key).value, str)

    def __iter__(self) -> Iterator[str]:
        return iter(self.given)

    def place(self, key: str) -> Location:
        return self._entry(key).at

    def error(self, problem: str, key: str | None = None) -> StudyError:
        """At a key's line, or else at the section's."""
        return StudyError(problem, self.at if key is None else self.place(key))

    def text(self, key: str) -> str:
        return self._entry(key).text()

    def texts(self, key: str) -> list[str]:
        return [member.text() for member in self._entry(key).items()]

    def numbers(self, key: str, domain: Domain = REAL, finite: bool = True) -> list[float]:
        return [number(member, self.settings, domain, finite) for member in self._members(key)]

    def wholes(self, key: str, least: int, most: int) -> list[int]:
        return [whole(member, self.settings, least, most) for member in self._members(key)]

    def formula(self, key: str) -> Formula:
        return self._entry(key).formula

    def expression(self, key: str, columns: Collection[str]) -> Formula:
        """A formula, or the name of a column, which may hold any character."""
        if self.is_text(key) and (name := self.written(key)) in columns:
            return Formula(Name(name), name, self.place(key))
        return self.formula(key)

    def function(self, key: str) -> Callable[..., object] | None:
        return value if callable(value := self._entry(key).value) else None

    def argument(self, key: str, verbatim: Collection[str]) -> object:
        """For a user's function: a number or a flag where it reads as one, unless its key is in `verbatim`."""
        return _argument(self._entry(key), self.settings, verbatim)

    def written(self, key: str) -> str:
        return self._entry(key).written

    def hint(self, key: str) -> str:
        """The cause, when a key is really a piece of a mistyped value."""
        return self._entry(key).key_hint()

    def mentions(self, key: str | None = None) -> list[str]:
        """Everything that looks like a name, in one key's value or in all."""
        return list((self.item if key is None else self._entry(key)).words())

    def __contains__(self, key: str) -> bool:
        return key in self.given

    def _entry(self, key: str) -> Item:
        if key not in self.given:
            raise self.item.error(f"{quoted(self.item.key)} needs '{key}': {self.keys[key]}")
        return self.given[key]

    def number(self, key: str, default: float | None = None, domain: Domain = REAL) -> float:
        return default if default is not None and key not in self else number(self._entry(key), self.settings, domain)

    def whole(self, key: str, default: int | None, least: int, most: int) -> int:
        if default is not None and key not in self:
            return default
        return whole(self._entry(key), self.settings, least, most)

    def choice(self, key: str, choices: Iterable[str], default: str | None = None, kind: str = "choices") -> str:
        return default if default is not None and key not in self else self._entry(key).choice(choices, kind)

    def flag(self, key: str, default: bool) -> bool:
        return self._entry(key).flag() if key in self else default

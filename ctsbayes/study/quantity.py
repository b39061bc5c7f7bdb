"""A number of the design, written as an expression."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

from ctsbayes.errors import Location, StudyError
from ctsbayes.language.distributions.base import REAL, Domain
from ctsbayes.language.expressions.tree import Formula
from ctsbayes.numerics.arrays import Values
from ctsbayes.study import options
from ctsbayes.study.items import Item


@dataclass(frozen=True, eq=False)
class Quantity:
    """A fault is kept until the value is used, since a fit or an analysis of real data needs no design."""

    key: str
    at: Location  # Of the key.
    start: Location  # Of the value.
    written: str
    mentions: tuple[str, ...]  # Everything in it that looks like a name.
    parsed: Formula | StudyError

    @classmethod
    def read(cls, item: Item, fault: StudyError | None = None) -> Self:
        try:
            parsed = fault or item.formula
        except StudyError as error:
            parsed = error
        return cls(item.key, item.at, item.start, item.written, tuple(item.words()), parsed)

    @classmethod
    def each(cls, item: Item, members: Callable[[Item], Iterable[Item]]) -> tuple["Quantity", ...]:
        """One for each member. If the entry has the wrong shape, a single one holds that fault."""
        try:
            return tuple(map(cls.read, members(item)))
        except StudyError as fault:
            return (cls.read(item, fault),)

    @property
    def formula(self) -> Formula:
        if isinstance(self.parsed, StudyError):
            raise self.parsed
        return self.parsed

    @cached_property
    def _text(self) -> Item:
        return Item(self.written, self.key, self.at, self.formula.at)

    def error(self, problem: str) -> StudyError:
        return StudyError(problem, self.at)

    def number(self, settings: Values, domain: Domain = REAL, finite: bool = True) -> float:
        return options.number(self._text, settings, domain, finite)

    def whole(self, settings: Values, least: int, most: int) -> int:
        return options.whole(self._text, settings, least, most)

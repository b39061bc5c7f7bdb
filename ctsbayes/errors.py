"""The one error that bad input raises, and the words that go into it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from difflib import get_close_matches

# R's words for a direction. By its letters alone, 'greater' is nearest to 'either'.
_SYNONYMS = {"greater": "higher", "less": "lower", "two.sided": "either"}


@dataclass(frozen=True)
class Location:
    """Where something was written: a line of a file, or a key path when it came from Python."""

    source: str
    line: int | None = None

    def below(self, lines: int) -> "Location":
        return replace(self, line=(self.line or 1) + lines)

    def __str__(self) -> str:
        return self.source if self.line is None else f"{self.source}, line {self.line}"


class StudyError(ValueError):
    """Input that cannot be used. The message says where, why, and how to mend it."""

    def __init__(self, problem: str, at: Location | None = None) -> None:
        super().__init__(problem, at)
        self.problem = problem
        self.at = at

    def __str__(self) -> str:
        return self.problem if self.at is None else f"{self.at}: {self.problem}"


class Interrupted(Exception):
    """The study is sound, but its workers failed. It is no `StudyError` until it reaches the user, so that no search
    mistakes it for a design that cannot be computed."""


def quoted(text: object, longest: int = 60) -> str:
    """A user's text, made short and printable enough for a message."""
    plain = "".join(c if c.isprintable() else " " for c in str(text)[: longest + 1])
    return f"'{plain}'" if len(plain) <= longest else f"'{plain[: longest - 3]}...'"


def listed(names: Iterable[object], most: int = 14, last: str = "and") -> str:
    """Names as a phrase: 'a, b and c'."""
    words = [str(name)[:40] for name in names]
    if len(words) > most:
        return f"{', '.join(words[:most])} and {len(words) - most} more"
    if len(words) < 2:
        return words[0] if words else "none"
    return f"{', '.join(words[:-1])} {last} {words[-1]}"


def nearest(name: str, valid: Iterable[str]) -> str | None:
    """The valid name that `name` is most likely a slip for."""
    by_fold = {option.casefold(): option for option in valid}
    if (meant := _SYNONYMS.get(name.casefold())) and meant in by_fold:
        return by_fold[meant]
    close = get_close_matches(name.casefold()[:80], by_fold, n=1, cutoff=0.6)
    return by_fold[close[0]] if close else None


def suggestion(name: str, valid: Iterable[str], kind: str = "choices") -> str:
    """How to mend an unknown name: the nearest valid one, and what there is."""
    options = list(valid)
    if not options:
        return f"There are no {kind}."
    close = nearest(name, options)
    guess = f"Did you mean {quoted(close)}? " if close else ""
    return f"{guess}The {kind} are: {listed(options)}."

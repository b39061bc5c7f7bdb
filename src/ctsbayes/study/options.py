"""Typed reading of a section whose numbers may be expressions of settings."""

import math
import re
from collections.abc import Iterable

from ctsbayes.arrays import Values
from ctsbayes.errors import StudyError, quoted
from ctsbayes.language.families import REAL, Domain
from ctsbayes.language.functions import checked, evaluate
from ctsbayes.study.items import Item, Keys

FRACTION = Domain("between 0 and 1", 0.0, math.nextafter(1.0, 0.0), open_below=True)


class NotWholeError(StudyError):
    """A search over a setting skips the values that cause this."""


def number(item: Item, settings: Values, domain: Domain = REAL, finite: bool = True) -> float:
    value = float(evaluate(checked(item.formula, settings, "settings").tree, settings))
    if math.isnan(value) or (finite and math.isinf(value)):
        raise item.error(f"{item.key} comes to {value}, from {quoted(item.value)}. It must be a finite number.")
    if domain.excludes(value):
        percent = domain.upper <= 1 <= value <= 100
        mend = f"For {value:g}%, write {value / 100:g}." if percent else "Correct it."
        raise item.error(f"{item.key} must be {domain.words}, but it is {value:g}. {mend}")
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


class Options:
    """One section at one set of settings. A key that is not in `keys` is refused at once."""

    def __init__(self, item: Item, keys: Keys, settings: Values) -> None:
        self.item, self.keys, self.settings = item, keys, settings
        self.given = item.section(keys)

    def __contains__(self, key: str) -> bool:
        return key in self.given

    def __getitem__(self, key: str) -> Item:
        if key not in self.given:
            raise self.item.error(f"{quoted(self.item.key)} needs '{key}': {self.keys[key]}")
        return self.given[key]

    def number(self, key: str, default: float | None = None, domain: Domain = REAL) -> float:
        return default if default is not None and key not in self else number(self[key], self.settings, domain)

    def whole(self, key: str, default: int | None, least: int, most: int) -> int:
        return default if default is not None and key not in self else whole(self[key], self.settings, least, most)

    def choice(self, key: str, choices: Iterable[str], default: str | None = None) -> str:
        return default if default is not None and key not in self else self[key].choice(choices)

    def flag(self, key: str, default: bool) -> bool:
        return self[key].flag() if key in self else default

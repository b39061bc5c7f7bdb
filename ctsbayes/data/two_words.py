"""Columns of two words, as 0 and 1. Words are given in lower case."""

import re
from collections.abc import Collection

YES = frozenset({"yes", "y", "true", "ja", "oui", "s\u00ed"})
NO = frozenset({"no", "n", "false", "nein", "non", "placebo", "control", "none"})

_CONTROLS = NO | {"pbo", "vehicle", "sham", "reference", "ref", "comparator", "untreated"}
_OPPOSITES = (  # Each pair is 1, then 0.
    ("success", "failure"),
    ("success", "fail"),
    ("pass", "fail"),
    ("passed", "failed"),
    ("positive", "negative"),
    ("pos", "neg"),
    ("present", "absent"),
    ("t", "f"),
)
_NEGATION = re.compile(r"(?:(?:not|non|no|without|did not)[ _-]*|un)(.+)")
_EVENT = re.compile(r"events?|dea(?:d|th)|died|deceased|(?:progress|relaps|recur|fail)[a-z]*")
_NEGATED_NAME = re.compile(r"(?<![a-z])(?:no|not|without|absence)[ _-]+[a-z]|(?<![a-z])non|free(?![a-z])")
_GOOD_NAME = re.compile(r"success|respon|cure|remission|surviv|benefit")
_NO_EVENT = re.compile(r"censor(?:ed)?|alive|living|(?:event|disease|progression|relapse)[ -]free")
_NOT_FOLLOWED = re.compile(r"lost.*|ltfu|withdr.*|drop.*|discontinued|unk(?:nown)?|missing|ongoing|completed")


def _letters(text: str) -> str:
    return re.sub(r"[\W_]+", "", text)


def _affirmed(words: Collection[str]) -> str | None:
    """'cured', of 'cured' and 'not cured'."""
    for word in words:
        if (negated := _NEGATION.fullmatch(word)) and negated[1] in words:
            return negated[1]
    return None


def outcome_word(words: Collection[str], column: str) -> str | None:
    """The one of two words that means 1, if their meaning shows it. In a column 'failure', that word is 1."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", column).casefold()
    if same := [word for word in words if _letters(word) == _letters(name)]:
        return same[0]
    if _NEGATED_NAME.search(name):  # As in 'pain_free_2h'. Only the name's own phrase is plainly 1.
        inside = max((word for word in words if _letters(word) in _letters(name)), key=len, default="")
        return inside if _NEGATED_NAME.search(inside) else None
    if affirmed := _affirmed(words):
        return None if _EVENT.fullmatch(affirmed) and _GOOD_NAME.search(name) else affirmed
    named = set(words) & set(re.split(r"[\W_]+", name))
    if len(named) == 1 and len(word := named.pop()) > 2:
        return word
    if "none" in words:
        return next(word for word in words if word != "none")
    return next((pair[0] for pair in _OPPOSITES if set(pair) == set(words)), None)


def event_word(words: Collection[str]) -> str | None:
    """The one of two words that marks an event and not a censored time, if their meaning shows it."""
    others = [word for word in words if not _NO_EVENT.fullmatch(word)]
    if len(others) == 1 and others[0] not in YES | NO and not _NOT_FOLLOWED.fullmatch(others[0]):
        return others[0]
    affirmed = _affirmed(words)
    return affirmed if affirmed and _EVENT.fullmatch(affirmed) else None


def factor_word(words: Collection[str]) -> str | None:
    """Likewise for a treatment or a covariate, where the control is 0."""
    ranks = {word: (word in YES) - (word in _CONTROLS) for word in words}
    return max(ranks, key=ranks.__getitem__) if len(set(ranks.values())) > 1 else _affirmed(words)

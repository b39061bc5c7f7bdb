"""What the sponsor controls: arms, their sizes and their inputs to the model."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from ctsbayes import limits
from ctsbayes.errors import quoted
from ctsbayes.study.items import Item
from ctsbayes.study.options import Keys

OPTION_KEYS: Keys = {
    "washout": "the time from a period's last dose or sample to the next period, if compartments carry over.",
    "lloq": "for each sampled variable, the limit below which its samples are missing.",
}
_CONDUCT: Keys = {
    "times": "the sampling times.",
    "dropout": "the chance that a subject gives no data, or {time: expression}.",
}
DROPOUT_KEYS: Keys = {"time": "when a subject leaves: later samples are missing, and later events censored."}
CALENDAR_KEYS: Keys = {
    "accrual": "the length of recruitment, over which subjects enter uniformly (0).",
    "duration": "the time from the start of recruitment to the analysis.",
    "events": "the count of events, in all arms, at which the trial is analysed.",
}
GROUP_KEYS: Keys = {"arms": "the arms by name, each with n and its inputs to the model.", **_CONDUCT, **OPTION_KEYS}
DESIGN_KEYS: Keys = {**GROUP_KEYS, **CALENDAR_KEYS}
ARM_KEYS: Keys = {
    "n": "the number of subjects.",
    "label": "a longer name, for the report.",
    **_CONDUCT,
    "options": "washout or lloq, for this arm alone.",
}


@dataclass(frozen=True)
class Arm:
    name: str
    n: Item
    label: str
    inputs: dict[str, Item]
    item: Item
    conduct: dict[str, Item]  # How the arm is run, from its own keys or else the design's.


@dataclass(frozen=True)
class Design:
    arms: tuple[Arm, ...] = ()
    calendar: Mapping[str, Item] = field(default_factory=dict)


def _read_arm(item: Item, shared: Mapping[str, Item]) -> Arm:
    entries = item.at_most(limits.SETTINGS, "inputs")
    for key, entry in entries.items():
        if key in OPTION_KEYS and isinstance(entry.value, dict):
            raise entry.error(f"within an arm, write this as 'options: {{{key}: ...}}'.")
        if len(entry.names()) != 1:
            raise entry.error(f"an input has one name, and {quoted(key)} is several. Give each its own key.")
        if entry.value is None and key not in ARM_KEYS:
            raise entry.error(f"{quoted(key)} has no value. Give it one, or put quotes round text that holds a comma.")
    if "n" not in entries:
        raise item.error(f"the arm {quoted(item.key)} needs 'n', its number of subjects, as in {{n: 50, dose: 10}}.")
    own = {k: v for k, v in entries.items() if k in _CONDUCT}
    own |= entries["options"].section(OPTION_KEYS) if "options" in entries else {}
    label = entries["label"].text() if "label" in entries else item.key
    return Arm(
        item.key,
        entries["n"],
        label,
        {k: v for k, v in entries.items() if k not in ARM_KEYS},
        item,
        {k: v for k, v in shared.items() if k in GROUP_KEYS and k != "arms"} | own,
    )


def read_design(item: Item) -> Design:
    entries = item.section(DESIGN_KEYS)
    if item.value is None:
        return Design()
    if "arms" not in entries or not entries["arms"].entries():
        raise item.error(f"{quoted(item.key)} needs 'arms': {DESIGN_KEYS['arms']}")
    arms = tuple(_read_arm(arm, entries) for arm in entries["arms"].at_most(limits.ARMS, "arms").values())
    return Design(arms, {key: entry for key, entry in entries.items() if key in CALENDAR_KEYS})

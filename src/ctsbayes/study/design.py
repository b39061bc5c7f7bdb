"""What the sponsor controls: arms, their sizes and their inputs to the model."""

from collections.abc import Mapping
from dataclasses import dataclass

from ctsbayes.errors import quoted
from ctsbayes.study.items import Item, Keys

DESIGN_KEYS: Keys = {
    "arms": "the arms by name, each with n and its inputs to the model.",
    "dropout": "the chance that a subject gives no data.",
}
ARM_KEYS: Keys = {
    "n": "the number of subjects.",
    "label": "a longer name, for the report.",
    "dropout": "as for the design, in this arm alone.",
}
_CONDUCT = ("dropout",)
_RESERVED = ("times", "options")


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


def _read_arm(item: Item, shared: Mapping[str, Item]) -> Arm:
    entries = item.entries()
    for key, entry in entries.items():
        if key in _RESERVED:
            raise entry.error(f"{quoted(key)} is reserved, so it cannot be an input to the model. Rename it.")
        if len(entry.names()) != 1:
            raise entry.error(f"an input has one name, and {quoted(key)} is several. Give each its own key.")
    if "n" not in entries:
        raise item.error(f"the arm {quoted(item.key)} needs 'n', its number of subjects, as in {{n: 50, dose: 10}}.")
    label = entries["label"].text() if "label" in entries else item.key
    return Arm(
        item.key,
        entries["n"],
        label,
        {k: v for k, v in entries.items() if k not in ARM_KEYS},
        item,
        {k: v for k, v in {**shared, **entries}.items() if k in _CONDUCT},
    )


def read_design(item: Item) -> Design:
    entries = item.section(DESIGN_KEYS)
    if item.value is None:
        return Design()
    if "arms" not in entries or not entries["arms"].entries():
        raise item.error(f"{quoted(item.key)} needs 'arms': {DESIGN_KEYS['arms']}")
    return Design(tuple(_read_arm(arm, entries) for arm in entries["arms"].entries().values()))

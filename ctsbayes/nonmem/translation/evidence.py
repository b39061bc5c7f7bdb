"""What the run's data say about its code: which values an item takes, and on which records a condition holds."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ctsbayes.language.expressions.tree import Call, Name, Node, Number, walk
from ctsbayes.nonmem.data import RunData
from ctsbayes.nonmem.translation.kinetics import Compartments
from ctsbayes.numerics.arrays import Flags, Floats

COMPARTMENT = "(compartment)"  # A record's CMT, or its default.


@dataclass(frozen=True)
class Evidence:
    """With no data, these are the records that any run has: two doses, each with a sample after it."""

    columns: Mapping[str, Floats]  # With NEWIND, and COMPARTMENT.
    first: Flags
    real: bool

    @property
    def doses(self) -> Flags:
        return np.isin(self.columns["EVID"], (1, 4))

    @property
    def observed(self) -> Flags:
        return np.asarray((self.columns["EVID"] == 0) & (self.columns["MDV"] == 0))

    def column(self, item: str) -> Floats:
        return self.columns.get(item, np.zeros(len(self.first)))

    def at_first_record(self, item: str) -> Floats:
        return np.asarray(self.columns[item][self.first][np.cumsum(self.first) - 1])

    def varies(self, item: str, among: Flags | None = None) -> bool:
        """Whether it changes within a subject."""
        kept = np.ones_like(self.first) if among is None else among
        subject, values = np.cumsum(self.first)[kept], self.column(item)[kept]
        return bool(np.any((np.diff(subject) == 0) & (np.diff(values) != 0)))

    def values(self, item: str, trees: list[Node], among: Flags) -> list[float]:
        """With no data, those that the trees test it for, and one for an ELSE if they test for just one or skip 1."""
        if self.real:
            return [float(value) for value in np.unique(self.columns[item][among])]
        tested = {value for name, value in equality_tests(trees) if name == item}
        if len(tested) == 1 or (tested and min(tested) == 2):
            tested.add(2.0 if tested == {1.0} else 1.0)
        return sorted(tested)


def equality_tests(trees: list[Node]) -> Iterator[tuple[str, float]]:
    for node in walk(*trees):
        match node:
            case Call("==" | "!=", (Name(name), Number(value)) | (Number(value), Name(name))):
                yield name, value


def read_evidence(data: RunData | None, compartments: Compartments) -> Evidence:
    if data is None:
        dose = np.array([1.0, 0.0, 1.0, 0.0])
        columns, first = {"AMT": dose, "EVID": dose, "MDV": dose}, np.arange(4) == 0
    else:
        columns, first = dict(data.columns), np.isin(np.arange(len(data)), data.first_records)
    columns["NEWIND"] = np.where(first, np.minimum(np.arange(len(first)), 1.0), 2.0)
    if compartments.names:
        default = np.where(
            np.isin(columns["EVID"], (1, 4)), compartments.default_dose or 1, compartments.default_observation or 1
        )
        written = np.abs(columns.get("CMT", 0.0))
        columns[COMPARTMENT] = np.where(written == 0, default, np.where(written >= 100, compartments.output, written))
    return Evidence(columns, first, data is not None)

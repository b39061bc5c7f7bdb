"""Which of a run's data items describe a patient, and so can be resampled by subject."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from ctsbayes.errors import listed
from ctsbayes.nonmem.data import RunData
from ctsbayes.nonmem.stream import RESERVED_ITEMS, ControlStream
from ctsbayes.numerics.arrays import Floats

_SMALL_CHANGE = 0.25  # Of the value at baseline.


@dataclass(frozen=True, eq=False)
class Covariates:
    baseline: Mapping[str, Floats]  # A value for each subject.
    others: tuple[str, ...]  # Those that describe a record and not a patient, which a study must give.
    warnings: tuple[str, ...]


def describes_records(stream: ControlStream, item: str) -> bool:
    """Whether NONMEM gives the item a meaning of that kind. Under $PRED, a dose is a covariate like any other."""
    own = stream.item(item)
    reserved = ("TIME", "DV", "MDV", "EVID", "L2") if stream.named("PRED") else RESERVED_ITEMS
    return (own.name if own else item) in set(reserved) - {"ID", "L1"}


def _only_drifts(values: Floats, at_baseline: Floats) -> bool:
    """A patient's covariate changes less than patients differ, or little. An occasion or a meal changes more."""
    change = values - at_baseline
    return bool(
        np.mean(change**2) < np.var(at_baseline) or np.all(np.abs(change) <= _SMALL_CHANGE * np.abs(at_baseline))
    )


def _looks_like_dose(item: str, data: RunData) -> bool:
    dosed = data.events.dosed
    is_amount = dosed.any() and np.allclose(data.columns[item][dosed], data.events.amount[dosed])
    return bool(is_amount or re.match("DOS|AMT", item))


def find_covariates(
    stream: ControlStream,
    data: RunData,
    items: Mapping[str, str],
    first_record: Collection[str] = (),
    occasion: str | None = None,
) -> Covariates:
    """`items` gives the data item of each name. The code reads those of `first_record` on that record only."""
    baseline, others, drifting = {}, [], []
    for name, item in items.items():
        values = data.columns[item]
        first = values[data.first_records]
        at_baseline = first[data.events.subject]
        changes = name not in first_record and bool((values != at_baseline).any())
        is_first_sample = name in first_record and stream.item(item) is stream.item("DV")
        of_records = item == occasion or (describes_records(stream, item) and not is_first_sample)
        if of_records or (changes and not _only_drifts(values, at_baseline)):
            others.append(name)
        else:
            baseline[name] = first
            drifting += [name] if changes else []
    warnings = [
        f"{name} looks like a dose, but is resampled from {data.path.name} whatever the arm's doses are. To tie it to "
        f"the design, give {name} in each arm."
        for name in baseline
        if _looks_like_dose(items[name], data)
    ]
    if drifting:
        warnings.append(
            f"In {data.path.name}, some subjects' {listed(drifting)} changed over time. Each virtual subject keeps the "
            "value at baseline. For a course over time, define it in the model."
        )
    return Covariates(baseline, tuple(others), tuple(warnings))

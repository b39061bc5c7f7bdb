"""From NONMEM's data items, as columns of numbers, to each subject's events in NONMEM's order.

What contradicts itself is refused here. Whoever takes the events uses each mark on them, or refuses it by name.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from enum import IntEnum
from typing import Self

import numpy as np
import pandas as pd

from ctsbayes.errors import Location, StudyError
from ctsbayes.limits import DOSE_RECORDS
from ctsbayes.numerics.arrays import Flags, Floats, Ints
from ctsbayes.numerics.times import tied

ITEMS = ("EVID", "MDV", "AMT", "RATE", "CMT", "SS", "II", "ADDL")
MODELLED_RATE, MODELLED_DURATION = -1, -2  # Values of RATE.

Locate = Callable[[int], Location]


class Kind(IntEnum):
    """Numbered as EVID is."""

    OBSERVATION = 0
    DOSE = 1
    OTHER = 2
    RESET = 3
    RESET_AND_DOSE = 4


class SteadyState(IntEnum):
    """Numbered as SS is: what the steady state of this dose does to the amounts already there."""

    NO = 0
    REPLACES = 1
    ADDS = 2


@dataclass(frozen=True, eq=False)
class Events:
    """An entry for each event. The marks of a dose, from `amount` on, are 0 for other events."""

    row: Ints  # The record that it comes from, where its covariates are.
    subject: Ints
    course: Ints  # Numbers the stretches from a subject's start or a reset up to the next, across all subjects.
    time: Floats  # Times of a course that differ only by rounding are equal.
    kind: Ints  # A `Kind`.
    observed: Flags  # An observation with MDV 0.
    compartment: Ints  # 0 is the default. On an event of the kind OTHER, -n switches compartment n off.
    amount: Floats
    rate: Floats  # 0 for a bolus, or `MODELLED_RATE` or `MODELLED_DURATION`.
    steady_state: Ints  # A `SteadyState`. With no amount and no interval, it is that of a constant infusion.
    interval: Floats
    additional: Ints  # The doses that ADDL adds and that are not yet written out.
    repeat: Ints  # 0 for a record itself, and n for the nth dose that it adds.

    @property
    def dosed(self) -> Flags:
        return np.isin(self.kind, (Kind.DOSE, Kind.RESET_AND_DOSE))

    @property
    def resets(self) -> Flags:
        return np.isin(self.kind, (Kind.RESET, Kind.RESET_AND_DOSE))

    def select(self, which: Flags | Ints) -> Self:
        columns = {field.name: getattr(self, field.name)[which] for field in fields(self)}
        return replace(self, **columns)


def _refuse(wrong: Flags, message: str, locate: Locate) -> None:
    if wrong.any():
        raise StudyError(message, locate(int(wrong.argmax())))


def _kinds(items: Mapping[str, Floats], has_evid: bool, locate: Locate) -> tuple[Ints, Floats]:
    """Each record's kind and compartment. nlmixr2 writes a bolus into compartment n as EVID 100 n + 1."""
    code, compartment = items["EVID"], items["CMT"]
    if not has_evid:
        dosed = (items["AMT"] > 0) | ((items["SS"] > 0) & (items["RATE"] != 0) & (items["II"] == 0))
        return np.select([dosed, items["MDV"] != 0], [Kind.DOSE, Kind.OTHER], Kind.OBSERVATION), compartment
    bolus = (code > 100) & (code < 10_000) & (code % 100 == 1)
    unknown = ~bolus & ~np.isin(code, list(Kind))
    if unknown.any():
        codes = "0 (a sample), 1 (a dose), 2 (neither), 3 (a reset) or 4 (a reset and a dose)"
        _refuse(unknown, f"EVID {code[unknown][0]:g} is not known. Write {codes}.", locate)
    clash = bolus & (compartment != 0) & (compartment != code // 100)
    _refuse(clash, "this EVID names one compartment, and CMT another. Write EVID 1.", locate)
    return np.where(bolus, Kind.DOSE, code).astype(np.int64), np.where(bolus, code // 100, compartment)


def _check(items: Mapping[str, Floats], subject: Ints, time: Floats, dosed: Flags, locate: Locate) -> None:
    amount, rate, steady, interval, more = (items[name] for name in ("AMT", "RATE", "SS", "II", "ADDL"))
    constant = (amount == 0) & (rate != 0)
    known_rate = (rate >= 0) | np.isin(rate, (MODELLED_RATE, MODELLED_DURATION))
    count = np.cumsum(dosed * (np.clip(more, 0, DOSE_RECORDS) + 1))
    for wrong, message in (
        (~np.isin(items["MDV"], (0, 1, 100, 101)), "MDV must be 0, or 1 for a row with no sample. Correct it."),
        (items["CMT"] != np.round(items["CMT"]), "CMT must be a whole number or a name. Correct it."),
        (np.abs(items["CMT"]) > 10_000, "CMT is too large to be a compartment. Correct it."),
        (amount < 0, "AMT is negative. Correct it."),
        (~dosed & (amount > 0), "this row has an AMT, but its EVID is not 1. Correct one."),
        (dosed & ~np.isfinite(time), "this dose has no time. Fill it in."),
        (dosed & ~known_rate, "RATE must be 0 or more, or -1 or -2 if it is modelled. Correct it."),
        (~np.isin(steady, (0, 1, 2, 3)), "SS must be 0, 1 or 2. Correct it, or rename the column."),
        (dosed & (steady > 0) & (interval <= 0) & ~constant, "SS needs II, the time between doses. Add it."),
        (dosed & ((more < 0) | (more % 1 != 0)), "ADDL must be a whole number of further doses. Correct it."),
        (dosed & (more > 0) & (interval <= 0), "ADDL needs II, the time between doses. Add it."),
        (count > DOSE_RECORDS, f"there are over {DOSE_RECORDS:,} doses. Check ADDL."),
    ):
        _refuse(wrong, message, locate)
    for name in ("SS", "ADDL"):  # A dose's mark may have been copied down to its samples.
        marked = items[name] != 0
        astray = marked & ~np.isin(subject, subject[marked & dosed])
        _refuse(astray, f"this row has {name}, but is no dose. Write {name} on the row of the dose.", locate)


def read_records(subject: Ints, time: Floats, items: Mapping[str, Floats], locate: Locate) -> Events:
    """An event for each record, in the order written. `items` holds those of `ITEMS` that the data have.

    A missing value of an item is 0. `subject` numbers whatever has a clock of its own, and `locate` finds a row.
    """
    size, has_evid = len(time), "EVID" in items
    items = {name: np.nan_to_num(items[name]) if name in items else np.zeros(size) for name in ITEMS}
    kind, compartment = _kinds(items, has_evid, locate)
    dosed = np.isin(kind, (Kind.DOSE, Kind.RESET_AND_DOSE))
    _check(items, subject, time, dosed, locate)
    resets = pd.Series(np.isin(kind, (Kind.RESET, Kind.RESET_AND_DOSE))).groupby(subject).cumsum().to_numpy()
    course = np.unique(subject * (size + 1) + resets, return_inverse=True)[1]
    marks = {name: np.where(dosed, values, 0.0) for name, values in items.items()}
    return Events(
        row=np.arange(size),
        subject=subject,
        course=course,
        time=tied(time, course),
        kind=kind,
        observed=(kind == Kind.OBSERVATION) & (items["MDV"] == 0),
        compartment=compartment.astype(np.int64),
        amount=marks["AMT"],
        rate=marks["RATE"],
        steady_state=np.where(marks["SS"] == 3, SteadyState.REPLACES, marks["SS"]).astype(np.int64),  # 3 acts as 1.
        interval=marks["II"],
        additional=marks["ADDL"].astype(np.int64),
        repeat=np.zeros(size, np.int64),
    )


def _without_cancelled(events: Events) -> Events:
    """A reset, or a steady state that replaces the amounts, cancels the additional doses that are still to come."""
    own = events.repeat == 0
    replaced = np.cumsum(events.steady_state == SteadyState.REPLACES)
    at_source = np.zeros(events.row.max() + 1, np.int64)
    at_source[events.row[own]] = replaced[own]
    ends = np.full(events.course.max() + 1, -np.inf)
    np.fmax.at(ends, events.course[own], events.time[own])
    last = pd.Series(events.course).groupby(events.subject).transform("max").to_numpy()
    too_late = (events.course < last) & (events.time >= ends[events.course])
    return events.select(own | ((at_source[events.row] == replaced) & ~too_late))


def in_order(records: Events) -> Events:
    """With additional doses written out, by subject, course and time.

    Records at one time keep the order written, and an additional dose follows them. It is a plain dose, even if its
    record is a reset or at steady state.
    """
    if not len(records.row):
        return records
    counts = records.additional
    repeat = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts) + 1
    own = np.arange(len(counts))
    events, repeat = records.select(np.r_[own, np.repeat(own, counts)]), np.r_[np.zeros_like(own), repeat]
    events = replace(
        events,
        time=tied(events.time + repeat * events.interval, events.course),
        kind=np.where(repeat > 0, Kind.DOSE, events.kind),
        steady_state=np.where(repeat > 0, SteadyState.NO, events.steady_state),
        additional=np.zeros_like(repeat),
        repeat=repeat,
    )
    return _without_cancelled(events.select(np.lexsort((events.row, repeat > 0, events.time, events.course))))

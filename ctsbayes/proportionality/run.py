"""The whole analysis of one study."""

import math
from dataclasses import dataclass
from itertools import chain

import pandas as pd

from ctsbayes.data.tables.table import Table
from ctsbayes.errors import StudyError, quoted, suggestion
from ctsbayes.proportionality import days, groups
from ctsbayes.proportionality.observations import Exposures, Record
from ctsbayes.proportionality.power_model import Limits, power_rows
from ctsbayes.proportionality.reading import Reading, read_observations

RANDOM = ("none", "intercept", "slope", "fixed")


@dataclass(frozen=True)
class Assessment:
    observations: Exposures
    limits: Limits
    tables: dict[str, pd.DataFrame]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def analyse_study(table: Table, reading: Reading, random: str | None, limits: Limits, first_day: float) -> Assessment:
    if random is not None and random not in RANDOM:
        raise StudyError(f"--random cannot be {quoted(random)}. {suggestion(random, RANDOM)}")
    if len(limits) != 2 or not 0 < limits[0] < 1 < limits[1] < math.inf:
        raise StudyError(f"the limits {quoted(limits)} must be ratios either side of 1. For 80-125%, write 0.8 1.25.")
    notes: list[str] = []
    warnings: list[str] = []
    found = read_observations(table, reading, notes, warnings)
    power = list(power_rows(found, random, limits, warnings))
    if not power:
        why = warnings[-1] if warnings else "every value is zero or missing."
        raise table.error(f"no metric could be analysed. {why}")
    by_dose = chain(
        groups.descriptive_rows(found),
        groups.discrete_rows(found, limits, warnings),
        days.effect_rows(found, warnings),
        groups.time_mean_rows(found),
        groups.shift_rows(found),
        days.accumulation_rows(found, notes, warnings),
        days.steady_state_rows(found, first_day, notes, warnings),
    )
    rows: dict[str, list[Record]] = {}
    for name, row in chain(power, by_dose if "level" in found.design else ()):
        rows.setdefault(name, []).append(row)
    tables = {name: pd.DataFrame(records) for name, records in rows.items()}
    if found.nca is not None:
        tables["nca"] = found.nca
    return Assessment(found, limits, tables, tuple(dict.fromkeys(notes)), tuple(dict.fromkeys(warnings)))

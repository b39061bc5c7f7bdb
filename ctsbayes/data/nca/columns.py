"""Reading the columns of a table of concentrations: plain, NONMEM-format, or CDISC ADNCA or PC."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from ctsbayes.data.records.columns import time_unit, unit_ratio
from ctsbayes.data.tables.cells import BELOW_LIMIT, ND, NOT_MEASURED, Texts, matching, plain
from ctsbayes.data.tables.roles import USUAL_NAMES, find_roles
from ctsbayes.data.tables.table import Table, folded
from ctsbayes.errors import StudyError, choices, quoted, suggestion
from ctsbayes.numerics.arrays import Flags, Floats

NAMES: Mapping[str, tuple[str, ...]] = {
    **{role: USUAL_NAMES[role] for role in ("subject", "period", "sequence")},
    "time": ("time", "t", "arrlt", "tad", "nrrlt", "afrlt", "nfrlt", "pceltm", "actualtime", "nominaltime hour hours"),
    "conc": ("conc concentration dv", "aval", "pcstresn", "cp cobs", "pcstresc"),
    "result_text": ("pcstresc", "avalc"),
    "dose": ("dose dosea", "exdose"),
    "amt": ("amt",),
    "day": ("day studyday", "visitdy", "ady", "pcnomdy", "pcdy"),
    "occasion": ("atptref", "pctptref", "occasion occ", "avisit", "visit"),
    "treatment": ("treatment trt formulation", "trta", "trtp"),
    "analyte": ("analyte", "param", "paramcd", "pctestcd", "pctest", "dvid", "ytype", "compound", "cmt"),
    "specimen": ("pcspec specimen matrix",),
    "metabolite": ("metabfl",),
    "lloq": ("lloq loq", "alloq", "pclloq"),
    "blq": ("blq bql bloq", "cens"),
    "route": ("route", "exroute"),
    "duration": ("adosedur", "duration dur tinf"),
    "duration_unit": ("doseduru adoseduru durationunit durationunits duru",),
    "date": ("date dat1 dat2 dat3",),
    "conc_unit": ("avalu", "pcstresu", "concunit concunits concu", "unit units"),
    "time_unit": ("rrltu", "timeunit timeunits timeu"),
    "dose_unit": ("doseu doseunit doseunits",),
    **{role: (role,) for role in ("evid", "mdv", "rate", "addl", "ii", "ss")},
}
ROUTES = ("oral", "iv-bolus", "iv-infusion")

_BELOW = rf"{BELOW_LIMIT}|{ND}|n[./]q\.?|bld|lo[qd]|non-?(?:detect|quantif)\w*"
_YES, _NO = r"1(\.0*)?|y|yes|t|true|blq|bql|bloq", r"|0(\.0*)?|n|no|f|false"
_BOTH_UNITS = ("AVALU", "PCSTRESU")
_AMOUNT = r"(\d+(?:\.\d+)?)"
_DURATION = re.compile(rf"(-?)P(?=.*\d)(?:{_AMOUNT}D)?(?:T(?:{_AMOUNT}H)?(?:{_AMOUNT}M)?(?:{_AMOUNT}S)?)?")


class NcaOptions(NamedTuple):
    """A route, infusion time or limit that is given replaces the table's own."""

    route: str | None
    auc: str
    intervals: Sequence[tuple[float, float]]
    duration: float | None = None
    lloq: float | None = None


def ignored_roles(table: Table, given: Mapping[str, str]) -> set[str]:
    return {role for role, name in given.items() if name == "none" and name not in table.names}


def profile_roles(table: Table, given: Mapping[str, str]) -> dict[str, str]:
    """The column of each role. A role that is given as 'none' has no column, and an empty column has no role."""
    given = {role.casefold(): name for role, name in given.items()}
    for role in given:
        if role not in NAMES:
            raise StudyError(f"--columns names the unknown role {quoted(role)}. {suggestion(role, NAMES, 'roles')}")
    unused = ignored_roles(table, given)
    named = {role: name for role, name in given.items() if role not in unused}
    empty = {folded(name).replace("_", "") for name in table.names if not (table.texts(name) != "").any()}
    usual = {
        role: tuple(" ".join(name for name in rank.split() if name not in empty) for rank in ranks)
        for role, ranks in NAMES.items()
    }
    roles = find_roles(table, [role for role in NAMES if role not in unused], named, usual)
    for role in ("subject", "time", "conc"):
        if role not in roles:
            raise table.error(
                f"no column with values has a usual name for the {role}. Say which it is, as in --columns "
                f"{role}=NAME. The columns are: {choices(table.names)}."
            )
    return roles


def labels(table: Table, column: str) -> Floats | Texts:
    """Numbers if the column holds nothing else, or else its texts."""
    if table.is_numeric(column):
        with suppress(StudyError):
            return table.numbers(column)
    return table.labels(column)


def doses(table: Table, column: str) -> Floats:
    """Amounts, with 0 for 'placebo'."""
    active = ~matching(table.texts(column), "placebo")
    values = np.zeros(len(table))
    values[active] = table.select(active).numbers(column)
    table.refuse_cells(column, values < 0, "is not a dose. Write an amount of 0 or more.")
    return values


def times(table: Table, column: str) -> tuple[Floats, str | None]:
    """The times and their unit. ISO 8601 durations become hours, and a pre-dose sample with no time is at 0."""
    texts = table.texts(column)
    iso, before = matching(texts, _DURATION.pattern), matching(texts, "pre.?dose")
    if label := table.find("PCTPT"):
        before |= (texts == "") & matching(table.texts(label), r".*pre.?dose.*")
    values = np.zeros(len(table))
    values[~iso & ~before] = table.select(~iso & ~before).numbers(column)
    for row in np.flatnonzero(iso):
        sign, *parts = _DURATION.findall(plain(texts[row]).upper())[0]
        values[row] = np.dot([float(part or 0) for part in parts], [24, 1, 1 / 60, 1 / 3600]) * (-1 if sign else 1)
    return values, "h" if iso.any() else time_unit(table, column)


def durations(table: Table, roles: Mapping[str, str], unit: str | None) -> Floats:
    """The lengths of infusions, in the times' `unit`."""
    column = roles["duration"]
    values, own = times(table, column)
    table.refuse_cells(column, values < 0, "is negative. Write a duration.")
    units = table.texts(roles["duration_unit"]) if "duration_unit" in roles else np.full(len(table), "", object)
    stated = set(units) - {""}
    units[units == ""] = own or (stated.pop() if len(stated) == 1 else "")
    units[matching(table.texts(column), _DURATION.pattern)] = "h"
    for one in pd.unique(units[values > 0]):
        values[units == one] *= unit_ratio(table, column, one, unit)
    return values


def _limits(table: Table, roles: Mapping[str, str], notes: list[str]) -> Floats | float:
    """PCLLOQ is in the unit of PCSTRESN, from which AVAL may have been converted."""
    if [folded(roles[role]) for role in ("conc", "lloq")] == ["aval", "pclloq"] and all(map(table.find, _BOTH_UNITS)):
        own, theirs = (pd.Series(table.texts(name), dtype=object).str.casefold() for name in _BOTH_UNITS)
        if (other := (own != theirs) & (own != "") & (theirs != "")).any():
            notes.append("PCLLOQ was not used where the units of AVAL and PCSTRESN differ.")
            return np.where(other, np.nan, table.numbers(roles["lloq"]))
    return table.numbers(roles["lloq"])


def flagged(table: Table, roles: Mapping[str, str]) -> Flags:
    """The rows that a column such as BLQ or CENS marks as below the limit."""
    if "blq" not in roles:
        return np.zeros(len(table), bool)
    texts = table.texts(roles["blq"])
    marked = matching(texts, f"{_YES}|{_BELOW}")
    advice = "is no mark of a value below the limit. Write 1 or 0, or ignore the column with --columns blq=none."
    table.refuse_cells(roles["blq"], ~marked & ~matching(texts, _NO), advice)
    return marked


def concentrations(table: Table, roles: Mapping[str, str], lloq: float | None, notes: list[str]) -> Floats:
    """The values, with 0 for those below the limit and NaN for missing ones."""
    column = roles["conc"]
    texts = table.texts(column)
    below = matching(texts, _BELOW)
    written = ~below & ~matching(texts, NOT_MEASURED)
    values = np.full(len(table), np.nan)
    values[written] = table.select(written).numbers(column)
    words = table.texts(roles.get("result_text", column))
    below |= matching(words, _BELOW) | flagged(table, roles)
    if undetected := int(np.sum(matching(texts, ND) | matching(words, ND))):
        notes.append(f"ND was read as 'not detected', so below the limit: {undetected:,}. For 'not done', write NA.")
    if lloq is not None or "lloq" in roles:
        below |= (values >= 0) & (values < (_limits(table, roles, notes) if lloq is None else lloq))
    return np.where(below, 0.0, values)


def routes(table: Table, column: str) -> Texts:
    """One of `ROUTES`; 'iv' where the kind of intravenous dose is not stated; or '' for an empty cell."""
    texts = table.texts(column)
    patterns = {
        "iv-bolus": r"(i\.?v\.?|intravenous)?[ _-]*(bolus|push)",
        "iv-infusion": r"(i\.?v\.?|intravenous)?[ _-]*(infusion|drip)",
        "iv": r"(i\.?v\.?|intrava?[a-z]+ous|intravascular)(\W.*)?",
        "": "",
    }
    table.refuse_cells(
        column, matching(texts, r"[\d.]+"), "is a code. Write oral, iv-bolus or iv-infusion, or use --route."
    )
    found: Texts = np.select([matching(texts, one) for one in patterns.values()], list(patterns), "oral").astype(object)
    return found

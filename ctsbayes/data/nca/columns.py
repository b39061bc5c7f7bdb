"""Reading the columns of a table of concentrations: plain, NONMEM-format, or CDISC ADNCA or PC."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from ctsbayes.data.tables.cells import Texts, plain
from ctsbayes.data.tables.roles import USUAL_NAMES, find_roles
from ctsbayes.data.tables.table import Table
from ctsbayes.errors import StudyError, listed, quoted, suggestion
from ctsbayes.numerics.arrays import Flags, Floats

NAMES: Mapping[str, tuple[str, ...]] = {
    **{role: USUAL_NAMES[role] for role in ("subject", "period", "sequence")},
    "time": ("time", "t", "arrlt", "tad", "nrrlt", "afrlt", "nfrlt", "pceltm", "actualtime", "nominaltime hour hours"),
    "conc": (*USUAL_NAMES["conc"], "pcstresc"),
    "result_text": ("pcstresc", "avalc"),
    "dose": ("dose dosea", "exdose"),
    "amt": ("amt",),
    "day": ("day studyday", "visitdy", "ady"),
    "occasion": ("atptref", "pctptref", "occasion occ", "avisit", "visit"),
    "treatment": ("treatment trt formulation", "trta", "trtp"),
    "analyte": ("analyte", "param", "paramcd", "pctestcd", "pctest", "dvid", "ytype", "compound", "cmt"),
    "specimen": ("pcspec specimen matrix",),
    "metabolite": ("metabfl",),
    "lloq": ("lloq loq", "alloq", "pclloq"),
    "blq": ("blq bql bloq", "cens"),
    "route": ("route", "exroute"),
    "duration": ("adosedur", "duration dur tinf"),
    "conc_unit": ("avalu", "pcstresu", "concunit concunits concu", "unit units"),
    "time_unit": ("rrltu", "timeunit timeunits timeu"),
    "dose_unit": ("doseu doseunit doseunits",),
    **{role: (role,) for role in ("evid", "mdv", "rate", "addl", "ii")},
}
ROUTES = ("oral", "iv-bolus", "iv-infusion")

_BELOW = r"<.*|(?:b\.?l\.?o?q|bql|bllo?q|lloq|bl?od|bdl|nq|below\b)(?:\W.*)?"
_NOT_TAKEN = r"ns|nr|missing|no sample|not done|not reportable"
_AMOUNT = r"(\d+(?:\.\d+)?)"
_DURATION = re.compile(rf"(-?)P(?=.*\d)(?:{_AMOUNT}D)?(?:T(?:{_AMOUNT}H)?(?:{_AMOUNT}M)?(?:{_AMOUNT}S)?)?")


class NcaOptions(NamedTuple):
    """A route, infusion time or limit that is given replaces the table's own."""

    route: str | None
    auc: str
    intervals: Sequence[tuple[float, float]]
    duration: float | None = None
    lloq: float | None = None


def matching(texts: Texts, pattern: str) -> Flags:
    """Which cells are this pattern, in any letter case."""
    codes, distinct = pd.factorize(texts)
    compiled = re.compile(pattern, re.IGNORECASE)
    found: Flags = np.array([bool(compiled.fullmatch(plain(text))) for text in distinct], dtype=bool)[codes]
    return found


def profile_roles(table: Table, given: Mapping[str, str]) -> dict[str, str]:
    """The column of each role. A role that is given as 'none' has no column."""
    given = {role.casefold(): name for role, name in given.items()}
    for role in given:
        if role not in NAMES:
            raise StudyError(f"--columns names the unknown role {quoted(role)}. {suggestion(role, NAMES, 'roles')}")
    unused = {role for role, name in given.items() if name == "none" and name not in table.names}
    named = {role: name for role, name in given.items() if role not in unused}
    roles = find_roles(table, [role for role in NAMES if role not in unused], named, NAMES)
    for role in ("subject", "time", "conc"):
        if role not in roles:
            raise table.error(
                f"no column has a usual name for the {role}. Say which it is, as in --columns {role}=NAME. The "
                f"columns are: {listed(table.names)}."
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
    return values, "h" if iso.any() else table.unit(column)


def concentrations(table: Table, roles: Mapping[str, str], lloq: float | None) -> Floats:
    """The values, with 0 for those below the limit and NaN for missing ones."""
    column = roles["conc"]
    texts = table.texts(column)
    below = matching(texts, _BELOW)
    written = ~below & ~matching(texts, _NOT_TAKEN)
    values = np.full(len(table), np.nan)
    values[written] = table.select(written).numbers(column)
    if "result_text" in roles:
        below |= matching(table.texts(roles["result_text"]), _BELOW)
    if "blq" in roles:
        below |= matching(table.texts(roles["blq"]), r"1(\.0*)?|y|yes|true|blq|bql")
    if lloq is not None or "lloq" in roles:
        below |= (values >= 0) & (values < (table.numbers(roles["lloq"]) if lloq is None else lloq))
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

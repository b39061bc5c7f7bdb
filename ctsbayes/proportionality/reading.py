"""Reading a study's metrics from a table, or computing them from its concentrations."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ctsbayes.data.nca.columns import NcaOptions, ignored_roles
from ctsbayes.data.records.columns import without_comments
from ctsbayes.data.tables.cells import Texts
from ctsbayes.data.tables.roles import find_roles
from ctsbayes.data.tables.table import Table, folded
from ctsbayes.errors import Location, StudyError, choices, quoted, suggestion
from ctsbayes.numerics.arrays import Floats
from ctsbayes.proportionality.design import drop_unusable, settle_design, warn_of_pooling
from ctsbayes.proportionality.metrics import kind_of, sort_metrics
from ctsbayes.proportionality.observations import Exposures

DESIGN = ("subject", "dose", "nominal", "period", "day", "sequence", "analyte")
ROLES = (*DESIGN, "trough")
_FROM_NCA = re.compile(r"cmax|tmax|tlag|half_life|mrt|auc_last|auc_inf|auc_tau|auc_\d.*")
_NCA_MARKS = {"lambda_z_points", "large_extrapolation", "cpredose", "tlast"}  # The columns by which nca.csv is known.


class Reading(NamedTuple):
    """The options that say what to take from a table."""

    columns: Mapping[str, str]
    metrics: Sequence[str]
    nca: NcaOptions


def _find(table: Table, wanted: Sequence[str], columns: Mapping[str, str]) -> dict[str, str]:
    ignored = ignored_roles(table, columns)
    named = {role: name for role, name in columns.items() if role not in ignored}
    return find_roles(table, [role for role in wanted if role not in ignored], named)


def _has(table: Table, role: str, columns: Mapping[str, str]) -> bool:
    """Whether any column could have this role. The NCA chooses among several."""
    try:
        return bool(_find(table, [role], columns))
    except StudyError:
        return True


def _roles(table: Table, wanted: Sequence[str], columns: Mapping[str, str], notes: list[str]) -> dict[str, str]:
    roles = _find(table, wanted, columns)
    if "dose" not in roles and "dose" not in columns:
        like = [name for name in table.names if folded(name).startswith("dose") and name not in roles.values()]
        if len(like) == 1:
            roles["dose"] = like[0]
            notes.append(f"The dose is taken from the column {quoted(like[0])}.")
    return roles


def _no_dose(table: Table) -> StudyError:
    return table.error(
        "no column holds the dose. Name it with --columns dose=NAME, or add one (in CDISC data, from EX). "
        f"The columns are: {choices(table.names)}."
    )


def _labels(table: Table, column: str) -> Texts:
    table.refuse_rows(table.texts(column) == "", f"the column {quoted(column)} is empty here. Fill it in.")
    return table.labels(column)


def _amounts(table: Table, column: str) -> Floats:
    values = table.numbers(column)
    table.refuse_cells(
        column,
        values < 0,
        "cannot be a dose or an exposure. Give the value as measured, not its logarithm, or NA if it is missing. "
        "--metric chooses the columns to analyse.",
    )
    return values


def _days(labels: pd.Series, source: str, notes: list[str]) -> pd.Series:
    """Days as numbers, whether written as 14, 'Day 14' or 'Dose 14'."""
    days = pd.to_numeric(labels.astype(str).str.replace(r"(?i)^d(ay|ose)?[ _]*", "", regex=True), errors="coerce")
    if days.isna().any():
        wrong = quoted(labels[days.isna()].iloc[0])
        raise StudyError(f"the day {wrong} is not a number. Write it as in 14 or 'Day 14'.", Location(source))
    if labels.astype(str).str.match(r"(?i)dose").any():
        notes.append("Dose numbers stand for days. Unless dosing was daily, read days and steady-state times as doses.")
    return days


def _design(table: Table, roles: Mapping[str, str], notes: list[str]) -> pd.DataFrame:
    design = pd.DataFrame({"subject": np.arange(len(table)).astype(str)})
    for role in DESIGN:
        if role in roles:
            design[role] = _amounts(table, roles[role]) if role in ("dose", "nominal") else _labels(table, roles[role])
    if "day" in design:
        design["day"] = _days(design["day"], table.source, notes)
    keys = [key for key in ("subject", "period", "day", "analyte") if key in design]
    if "period" in design and (twice := np.flatnonzero(design.duplicated([*keys, "dose"]))).size:
        raise StudyError(
            f"subject {quoted(design['subject'][twice[0]])} has a second row for this dose and period. Remove it, or "
            "tell the rows apart with a day or analyte column.",
            table.location(int(twice[0])),
        )
    return design


def _is_timed(table: Table, columns: Mapping[str, str]) -> bool:
    return _has(table, "time", columns) or any(table.find(name) for name in ("pceltm", "pctptnum", "pcdtc"))


def _from_profiles(
    table: Table, roles: Mapping[str, str], reading: Reading, notes: list[str], warnings: list[str]
) -> tuple[Exposures, pd.DataFrame]:
    from ctsbayes.data.nca.table import nca_table

    if "nominal" in roles:
        raise table.error("planned doses need a table of metrics. Run 'ctsbayes nca', and add them to nca.csv.")
    given, metrics = dict(reading.columns), reading.metrics
    if "dose" in roles and not _find(table, ["dose"], given):
        given["dose"] = roles["dose"]
    result = nca_table(table, given, reading.nca)
    notes += result.notes
    warnings += result.warnings
    nca, samples = result.metrics, result.samples
    if "dose" not in nca:
        raise _no_dose(table)
    design = nca[[role for role in DESIGN if role in nca]].copy()
    if "day" in design:
        design["day"] = _days(design["day"], table.source, notes)
    for name in metrics:
        if name not in nca.select_dtypes("number"):
            raise table.error(f"there is no metric {quoted(name)}. {suggestion(name, nca.columns, 'metrics')}")
    names = [name for name in nca.columns if _FROM_NCA.fullmatch(name) or name in metrics]
    values = nca[names].astype(float)
    keys = [key for key in ("subject", "analyte", "period", "day", "dose") if key in nca and key in samples]
    sizes = nca[keys].merge(samples.groupby(keys, dropna=False).size().reset_index(name="n"), how="left")["n"]
    if (sparse := (sizes < 3).to_numpy()).any():
        values.loc[sparse] = np.nan
        notes.append(f"{sparse.sum()} profiles have fewer than three samples, and count only as troughs.")
    if "day" in samples:
        samples = samples.assign(day=_days(samples["day"], table.source, []))
    trough = "cpredose" if "cpredose" in nca else None
    if trough:
        values[trough] = nca[trough]
    return Exposures(table.source, design, values, sort_metrics(names, metrics, notes), trough, nca, samples), nca


def _from_metrics(
    table: Table, roles: Mapping[str, str], columns: Mapping[str, str], metrics: Sequence[str], notes: list[str]
) -> tuple[Exposures, pd.DataFrame]:
    """Every row, whatever its dose, and its conditions, which may hold the route and the treatment."""
    for role in set(columns) - set(ROLES):
        raise StudyError(f"--columns has no role {quoted(role)}. {suggestion(role, ROLES, 'roles')}")
    if "dose" not in roles:
        raise _no_dose(table)
    notes += table.notes
    design, chosen = _design(table, roles, notes), [table.column(name) for name in metrics]
    if _is_timed(table, columns) and "subject" in roles and design.duplicated().any():
        raise table.error("the rows have times, but no concentration. Name it with --columns conc=NAME.")
    taken = [roles[role] for role in DESIGN if role in roles]
    measured = [n for n in table.names if n not in taken and (table.is_numeric(n) or kind_of(n) == "exposure")]
    names = [name for name in table.names if name in chosen or name in measured]
    if own_nca := set(table.names) >= _NCA_MARKS:
        names = [name for name in names if _FROM_NCA.fullmatch(name) or name in chosen]
    troughs = ["cpredose"] if own_nca else [name for name in names if kind_of(name) == "trough"]
    trough = roles.get("trough") or next(iter(troughs), None)
    conditions = pd.DataFrame(
        {role: table.texts(name) for role in ("route", "treatment") for name in table.names if folded(name) == role}
    )
    kinds = sort_metrics(names, chosen, notes)
    values = pd.DataFrame({name: _amounts(table, name) for name in [*kinds, *filter(None, [trough])]})
    if own_nca:  # A lone pre-dose sample is a trough, and no profile.
        values.loc[table.numbers("tlast") <= 0, [name for name in kinds if name != trough]] = np.nan
    return Exposures(table.source, design, values, kinds, trough), conditions


def read_observations(table: Table, reading: Reading, notes: list[str], warnings: list[str]) -> Exposures:
    """The active doses' metrics. What is left out or assumed is added to `notes` and `warnings`."""
    columns = reading.columns
    table = without_comments(table, [*columns.values(), *reading.metrics])
    profiles = _is_timed(table, columns) and _has(table, "conc", columns)
    roles = _roles(table, ("dose", "nominal") if profiles else ROLES, columns, notes)
    placebo = 0
    if "dose" in roles:
        named = np.array([text.casefold() in ("placebo", "pbo") for text in table.texts(roles["dose"])])
        table, placebo = table.select(~named), int(named.sum())
    if profiles:
        found, conditions = _from_profiles(table, roles, reading, notes, warnings)
    elif reading.nca.intervals:
        raise table.error("an interval needs concentrations over time. Name their columns with --columns.")
    else:
        found, conditions = _from_metrics(table, roles, columns, reading.metrics, notes)
        for name in (roles["dose"], *found.kinds):
            warnings += table.code_warnings(name)
    design = found.design
    if "exposure" not in found.kinds.values():
        raise table.error("no column holds an exposure, such as AUC or Cmax. Name one with --metric.")
    doses = design[[role for role in ("dose", "nominal") if role in design]].astype(float)
    active, unknown = (doses > 0).all(axis=1), doses.isna().any(axis=1)
    for number, why in ((placebo + (~active & ~unknown).sum(), "placebo (a dose of 0)"), (unknown.sum(), "no dose")):
        if number:
            notes.append(f"Rows left out for {why}: {number}.")
    if design["dose"][active].nunique() < 2:
        raise table.error("proportionality needs at least two doses above zero. Check the dose column.")
    warn_of_pooling(conditions.reindex(design.index[active]), design["dose"][active], warnings)
    design = settle_design(design[active], notes, warnings)
    found = replace(found, design=design, values=found.values[active].copy())
    drop_unusable(found, notes)
    return found

"""A study's metrics, read from a table or computed from concentrations, and sorted by what they measure."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ctsbayes.data.roles import find_roles
from ctsbayes.data.table import Table, folded, split_unit
from ctsbayes.errors import Location, StudyError, listed, quoted, suggestion

Row = dict[str, Any]
DESIGN = ("subject", "dose", "nominal", "period", "day", "sequence", "analyte")
ROLES = (*DESIGN, "trough")
MOST_LEVELS = 15  # More distinct doses than this are subjects' own doses, and not groups.
_KINDS = {  # The first pattern to match the start of a name, written without punctuation, gives its kind.
    "rank": r"tmax|tlag",
    "time": r"halflife|thalf|t12|hl$|lamzhl|mrt",
    "other": r".*(extrap|pct|percent|norm|perdose)|aucpe|dn(auc|cmax)|(auc|cmax).*(dn|d|dose)$|lambda|lamz|kel?$|"
    r"(cl|v|vz|vd|vss)f?(obs|pred)?$|clearance|volume|tlast|tmin|r2|adj|rsq|rac|dose|amt$|ln|log|"
    r"(body)?weight|(wt|bw|ht)(kg|cm)?$|height|age|bmi|bsa|sex|gender|race|crcl|egfr|site|cent(er|re)|study|"
    r"cohort|group|arm|trt|treat|visit|fed$|food|time$|n$|row|index|unnamed",
    "trough": r"c?trough|cpredose|cmin|ctau",
    "exposure": r"au[cm]|cmax|cav|css|c\d|clast|conc|ae|exposure",
}
_FROM_NCA = re.compile(r"cmax|tmax|tlag|half_life|mrt|auc_last|auc_inf|auc_\d.*")
_NCA_MARKS = {"lambda_z_points", "large_extrapolation", "cpredose", "tlast"}  # The columns by which nca.csv is known.


@dataclass(frozen=True)
class Observations:
    """`design` and `values` share their rows. `level` in the design is the dose group, if there are groups."""

    source: str
    design: pd.DataFrame
    values: pd.DataFrame
    kinds: Mapping[str, str]  # For each metric: exposure, time or rank.
    trough: str | None
    nca: pd.DataFrame | None = None
    samples: pd.DataFrame | None = None

    def each(self, kinds: Sequence[str], by_day: bool = True) -> Iterator[tuple[Row, pd.DataFrame]]:
        """For each metric of these kinds, analyte and day: its labels, and its rows with the values as `y`."""
        for metric, kind in self.kinds.items():
            if kind in kinds:
                yield from self.split(metric, by_day)

    def split(self, metric: str, by_day: bool) -> Iterator[tuple[Row, pd.DataFrame]]:
        rows = self.design.assign(y=self.values[metric]).dropna(subset="y")
        keys = [key for key in ("analyte", "day")[: 1 + by_day] if key in rows]
        if keys:
            for labels, part in rows.groupby(keys):
                yield {"metric": metric, **dict(zip(keys, labels, strict=True))}, part
        elif len(rows):
            yield {"metric": metric}, rows


def title(labels: Mapping[Any, Any]) -> str:
    """A metric's name, with its analyte and day."""
    words = [str(labels[key]) for key in ("analyte", "metric") if key in labels]
    return " ".join(words) + (f", day {labels['day']:g}" if pd.notna(labels.get("day")) else "")


def _kind(name: str) -> str | None:
    key = re.sub(r"[^a-z0-9]", "", folded(split_unit(name)[0]))
    if re.match(r"auc.*end$", key):
        return "exposure"
    return next((kind for kind, pattern in _KINDS.items() if re.match(pattern, key)), None)


def _has(table: Table, role: str, columns: Mapping[str, str]) -> bool:
    """Whether any column could have this role. The NCA chooses among several."""
    try:
        return bool(find_roles(table, [role], columns))
    except StudyError:
        return True


def _roles(table: Table, wanted: Sequence[str], columns: Mapping[str, str], notes: list[str]) -> dict[str, str]:
    roles = find_roles(table, wanted, columns)
    if "dose" not in roles:
        like = [name for name in table.names if folded(name).startswith("dose") and name not in roles.values()]
        if len(like) == 1:
            roles["dose"] = like[0]
            notes.append(f"The dose is taken from the column {quoted(like[0])}.")
    return roles


def _labels(table: Table, column: str) -> Any:
    texts = table.texts(column)
    if (blank := np.flatnonzero(texts == "")).size:
        raise StudyError(f"the column {quoted(column)} is empty here. Fill it in.", table.location(int(blank[0])))
    return texts


def _amounts(table: Table, column: str) -> Any:
    values = table.numbers(column)
    if (wrong := np.flatnonzero((values < 0) | np.isinf(values))).size:
        raise StudyError(
            f"{values[wrong[0]]:g} in column {quoted(column)} cannot be a dose or an exposure. Give the value as "
            "measured, not its logarithm, or NA if it is missing. --metric chooses the columns to analyse.",
            table.location(int(wrong[0])),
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


def _from_metrics(table: Table, roles: Mapping[str, str], notes: list[str]) -> pd.DataFrame:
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


def _sort_metrics(names: Sequence[str], chosen: Sequence[str], notes: list[str]) -> dict[str, str]:
    kinds = {name: _kind(name) for name in names}
    if chosen:
        if odd := [name for name in chosen if kinds[name] in ("time", "rank", "other")]:
            notes.append(f"Judged as exposures because they were named as metrics: {listed(odd)}.")
        times = {name: kind for name, kind in kinds.items() if kind in ("time", "rank") and name not in chosen}
        return dict.fromkeys(chosen, "exposure") | {name: str(kind) for name, kind in times.items()}
    for wanted, words in (
        (("other",), "Left out, as their names are not those of exposures: {}. Use --metric to analyse one."),
        (("time", "rank"), "Tested for a dose effect, and not for proportionality, as they are times: {}."),
        ((None,), "Taken to be exposures, though their names do not say so: {}. Use --metric to choose others."),
    ):
        if found := [name for name, kind in kinds.items() if kind in wanted]:
            notes.append(words.format(listed(found)))
    return {name: kind if kind in ("time", "rank") else "exposure" for name, kind in kinds.items() if kind != "other"}


def _settle_design(design: pd.DataFrame, notes: list[str], warnings: list[str]) -> pd.DataFrame:
    """Decide what the days mean, and whether the doses form groups."""
    course = [key for key in ("analyte", "subject", "period", "dose") if key in design]
    one_day_each = "day" in design and design.groupby(course)["day"].nunique().max() == 1
    if one_day_each and design.groupby("subject")["day"].nunique().max() > 1:
        notes.append("Each dose was observed on one day only, so the days mark periods and are analysed together.")
        design = design.assign(period=design.get("period", design["day"])).drop(columns="day")
    elif one_day_each and design["day"].nunique() > 1 and design.groupby("day")["dose"].nunique().max() == 1:
        notes.append("Each day has one dose only, so the days are analysed together.")
        design = design.drop(columns="day")
    if repeats := int(design.duplicated([key for key in (*course, "day") if key in design]).sum()):
        warnings.append(
            f"{repeats} of the rows repeat a subject and dose, and count as replicates. If they differ in period, day "
            "or analyte, name that column with --columns."
        )
    level = design.get("nominal", design["dose"])
    if level.nunique() <= MOST_LEVELS and level.nunique() < len(design):
        return design.assign(level=level)
    notes.append(
        "The doses do not form groups, so the tables by dose are left out. If there is a column of planned doses, "
        "name it with --columns nominal=NAME."
    )
    return design


def _warn_of_pooling(conditions: pd.DataFrame, doses: pd.Series, warnings: list[str]) -> None:
    """One power model covers every route and treatment. A treatment that only names the dose is harmless."""
    if "route" in conditions and conditions["route"].nunique() > 1:
        warnings.append(
            f"The routes {listed(conditions['route'].unique())} are pooled, so a difference between them can pass "
            "for an effect of dose. Analyse each route's rows apart."
        )
    if "treatment" in conditions and conditions["treatment"].groupby(doses).nunique().max() > 1:
        warnings.append(
            f"A dose has several treatments, which are pooled: {listed(conditions['treatment'].unique())}. If they "
            "differ in food or formulation, analyse each one's rows apart."
        )


def _drop_unusable(found: Observations, notes: list[str]) -> None:
    """Blank the zeros that have no logarithm. A day on which a metric was never measured is not missing."""
    design, values = found.design, found.values
    strata = [design[key] for key in ("analyte", "day") if key in design]
    for metric, kind in found.kinds.items():
        expected = values[metric].groupby(strata).transform("count") > 0 if strata else True
        missing, zero = values[metric].isna() & expected, (values[metric] <= 0) & (kind != "rank")
        values.loc[zero, metric] = np.nan
        for mask, why in ((missing, "missing"), (zero, "zero, which has no logarithm")):
            if mask.any():
                doses = listed(f"{dose:g}" for dose in sorted(set(design["dose"][mask])))
                notes.append(f"{metric}: left out {mask.sum()} of {len(mask)} rows as {why} (dose {doses}).")


def read_observations(
    table: Table,
    columns: Mapping[str, str],
    metrics: Sequence[str],
    nca_options: Mapping[str, Any],
    notes: list[str],
    warnings: list[str],
) -> Observations:
    """The active doses' metrics. What is left out or assumed is added to `notes` and `warnings`."""
    at = Location(table.source)
    timed = _has(table, "time", columns) or any(table.find(name) for name in ("pceltm", "pctptnum", "pcdtc"))
    profiles = timed and _has(table, "conc", columns)
    roles = _roles(table, ("dose", "nominal") if profiles else ROLES, columns, notes)
    no_dose = StudyError(
        "no column holds the dose. Name it with --columns dose=NAME, or add one (in CDISC data, from EX). "
        f"The columns are: {listed(table.names)}.",
        at,
    )
    placebo = 0
    if "dose" in roles:
        named = np.array([text.casefold() in ("placebo", "pbo") for text in table.texts(roles["dose"])])
        table, placebo = table.select(~named), int(named.sum())
    nca = samples = None
    if profiles:
        from ctsbayes.data.nca_table import nca_table

        if "nominal" in roles:
            raise StudyError("planned doses need a table of metrics. Run 'ctsbayes nca', and add them to nca.csv.", at)
        given = dict(columns)
        if "dose" in roles and not find_roles(table, ["dose"], columns):
            given["dose"] = roles["dose"]
        result = nca_table(table, given, **nca_options)
        notes += result.notes
        warnings += result.warnings
        nca, samples = result.metrics, result.samples
        if "dose" not in nca:
            raise no_dose
        design = nca[[role for role in DESIGN if role in nca]].copy()
        if "day" in design:
            design["day"] = _days(design["day"], table.source, notes)
        for name in metrics:
            if name not in nca.select_dtypes("number"):
                raise StudyError(f"there is no metric {quoted(name)}. {suggestion(name, nca.columns, 'metrics')}", at)
        chosen = list(metrics)
        names = [name for name in nca.columns if _FROM_NCA.fullmatch(name) or name in chosen]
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
        conditions = nca
    else:
        for role in set(columns) - set(ROLES):
            raise StudyError(f"--columns has no role {quoted(role)}. {suggestion(role, ROLES, 'roles')}")
        if "dose" not in roles:
            raise no_dose
        if nca_options["intervals"]:
            raise StudyError("an interval needs concentrations over time. Name their columns with --columns.", at)
        notes += table.notes
        design, chosen = _from_metrics(table, roles, notes), [table.column(name) for name in metrics]
        if timed and "subject" in roles and design.duplicated().any():
            raise StudyError("the rows have times, but no concentration. Name it with --columns conc=NAME.", at)
        taken = [roles[role] for role in DESIGN if role in roles]
        names = [
            n
            for n in table.names
            if n in chosen or (n not in taken and (table.is_numeric(n) or _kind(n) == "exposure"))
        ]
        if own_nca := set(table.names) >= _NCA_MARKS:
            names = [name for name in names if _FROM_NCA.fullmatch(name) or name in chosen]
        troughs = ["cpredose"] if own_nca else [name for name in names if _kind(name) == "trough"]
        trough = roles.get("trough") or next(iter(troughs), None)
        conditions = pd.DataFrame(
            {role: table.texts(name) for role in ("route", "treatment") for name in table.names if folded(name) == role}
        )
    kinds = _sort_metrics(names, chosen, notes)
    if nca is None:
        values = pd.DataFrame({name: _amounts(table, name) for name in [*kinds, *filter(None, [trough])]})
        if own_nca:  # A lone pre-dose sample is a trough, and no profile.
            values.loc[table.numbers("tlast") <= 0, [name for name in kinds if name != trough]] = np.nan
    if "exposure" not in kinds.values():
        raise StudyError("no column holds an exposure, such as AUC or Cmax. Name one with --metric.", at)
    doses = design[[role for role in ("dose", "nominal") if role in design]].astype(float)
    active, unknown = (doses > 0).all(axis=1), doses.isna().any(axis=1)
    for number, why in ((placebo + (~active & ~unknown).sum(), "placebo (a dose of 0)"), (unknown.sum(), "no dose")):
        if number:
            notes.append(f"Rows left out for {why}: {number}.")
    if design["dose"][active].nunique() < 2:
        raise StudyError("proportionality needs at least two doses above zero. Check the dose column.", at)
    _warn_of_pooling(conditions.reindex(design.index[active]), design["dose"][active], warnings)
    design = _settle_design(design[active], notes, warnings)
    found = Observations(table.source, design, values[active].copy(), kinds, trough, nca, samples)
    _drop_unusable(found, notes)
    return found

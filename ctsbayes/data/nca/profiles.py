"""Sorting a table's samples into profiles: one for each subject, analyte and dosing occasion."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ctsbayes.data.nca import columns as read
from ctsbayes.data.nca import slips
from ctsbayes.data.nca.days import by_dose, restart_clocks
from ctsbayes.data.nca.doses import after_doses, clocks, dose_rows, item_columns, records_of
from ctsbayes.data.records.columns import read_items, read_time, refuse_stray_subject, without_comments
from ctsbayes.data.records.events import Events, Kind
from ctsbayes.data.tables.cells import matching
from ctsbayes.data.tables.table import Table, folded
from ctsbayes.errors import StudyError, quoted
from ctsbayes.numerics.arrays import Flags, Floats

KEYS = ("subject", "analyte", "period", "day", "sequence", "dose", "treatment", "occasion")


@dataclass(frozen=True, eq=False)
class Profiles:
    """`samples` is in order of profile and time. It has the keys, profile, time, conc, route and `DOSING`."""

    samples: pd.DataFrame
    keys: list[str]
    units: dict[str, str]
    notes: list[str]
    warnings: list[str]


def _eligible(table: Table, roles: Mapping[str, str], notes: list[str]) -> Table:
    """Without excreta, and without the rows that a CDISC file excludes, or keeps for its doses."""
    unwanted: dict[str, Flags] = {}
    if "specimen" in roles:
        excreta = matching(table.texts(roles["specimen"]), r".*(urine|fa?eces|stool|bile).*")
        unwanted["of urine or other excreta"] = excreta
    for column in table.names:
        name = folded(column)
        if name in ("ncaxfl", "pcexclfl") or (name.startswith("nca") and name.endswith("xrs")):
            unwanted[f"that {column} excludes"] = ~matching(table.texts(column), "n?")
        elif name == "paramcd" and "evid" not in roles:
            unwanted[f"whose {column} is DOSE"] = matching(table.texts(column), "dose")
    kept = np.ones(len(table), dtype=bool)
    for why, rows in unwanted.items():
        if (rows & kept).any():
            notes.append(f"Rows {why} were left out: {np.sum(rows & kept):,}.")
        kept &= ~rows
    return table.select(kept)


def _rows(table: Table, roles: Mapping[str, str]) -> pd.DataFrame:
    """What each row says of its subject and its dose."""
    rows = pd.DataFrame({"row": np.arange(len(table))})
    for role in ("subject", "analyte", "specimen", "sequence", "treatment", "occasion", "metabolite"):
        if role in roles:
            rows[role] = (table.texts if role == "metabolite" else table.labels)(roles[role])
    rows = rows.assign(**{role: read.labels(table, roles[role]) for role in ("period", "day") if role in roles})
    return rows.assign(**{role: read.doses(table, roles[role]) for role in ("dose", "amt") if role in roles})


def _add_routes(
    table: Table, roles: Mapping[str, str], rows: pd.DataFrame, options: read.NcaOptions, unit: str | None
) -> None:
    """Each row's route, and the duration of an infusion. A modelled RATE marks an infusion of unknown length."""
    route = options.route
    rate = np.nan_to_num(read_items(table, {"RATE": roles["rate"]}, unit)["RATE"]) if "rate" in roles else 0.0
    duration = pd.Series(np.nan, rows.index)
    if options.duration is None and "duration" in roles:
        duration[:] = read.durations(table, roles, unit)
    if amount := next((key for key in ("amt", "dose") if key in rows), None):
        duration = duration.where(duration > 0, rows[amount] / np.where(rate > 0, rate, np.nan))
    rows["duration"] = duration if options.duration is None else float(options.duration)
    stated = read.routes(table, roles["route"]) if "route" in roles and not route else np.full(len(rows), route or "")
    infused = ((rows["duration"] > 0).to_numpy() | (rate != 0)) & np.isin(stated, ("", "iv"))
    rows["route"] = np.where(infused, "iv-infusion", np.where(stated == "iv", "iv-bolus", stated))


def _units(table: Table, roles: Mapping[str, str], samples: pd.DataFrame) -> dict[str, str]:
    """The unit of each quantity that has only one. Analytes may differ in their unit of concentration."""
    units = {role: unit for role in ("conc", "dose") if role in roles and (unit := table.unit(roles[role]))}
    for role in ("conc", "time", "dose"):
        if (column := roles.get(f"{role}_unit")) is None:
            continue
        stated = samples.assign(unit=table.texts(column)[samples["row"]]).query("unit != ''")
        spelled = stated["unit"].str.casefold().str.replace("μ|mc", "u", regex=True)
        groups = stated["analyte"] if role == "conc" and "analyte" in stated else np.zeros(len(stated))
        usual = spelled.groupby(groups).transform("first")
        if (other := spelled != usual).any():
            raise StudyError(
                f"the column {quoted(column)} mixes units: {quoted(stated['unit'][other].iloc[0])} here, and "
                f"{quoted(stated['unit'][spelled == usual[other].iloc[0]].iloc[0])} before. Convert to one unit.",
                table.location(int(stated["row"][other].iloc[0])),
            )
        if spelled.nunique() == 1:
            units[role] = str(stated["unit"].iloc[0])
    return units


def _varies(samples: pd.DataFrame, column: str, within: list[str]) -> bool:
    return bool((samples.groupby(within, dropna=False)[column].nunique() > 1).any())


def _days_run_on(samples: pd.DataFrame, within: list[str]) -> bool:
    """Whether each occasion's times rise from one day to the next, as they do after one dose."""
    spans = samples.groupby([*within, "day"], dropna=False)["time"].agg(["min", "max"])
    if samples["day"].dtype != float:  # Labels have no order of their own.
        spans = spans.sort_values("min")
    return not (spans["min"] <= spans["max"].groupby(level=within, dropna=False).shift()).any()


def _keyed(samples: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """With only the keys that say something, and with labels that were written once spread over their profile."""
    if "specimen" in samples and samples["specimen"].nunique() > 1:
        specimen = samples["specimen"]
        samples["analyte"] = samples["analyte"] + " (" + specimen + ")" if "analyte" in samples else specimen
    for key in ("sequence", "treatment", "dose", *(() if "number" in samples else ("route", "duration"))):
        if key in samples:
            values = samples[key].mask(samples[key] == "")
            groups = values.groupby([samples[k] for k in ("subject", "period", "day") if k in samples], dropna=False)
            samples[key] = values.fillna(groups.transform("first").where(groups.transform("nunique") == 1))
    if "treatment" in samples and not _varies(samples, "treatment", ["subject"]):
        del samples["treatment"]
    if "occasion" in samples:
        others = [key for key in KEYS if key in samples and key not in ("day", "occasion")]
        if "day" in samples and _days_run_on(samples, [*others, "occasion"]):
            samples["day"] = samples.groupby([*others, "occasion"], dropna=False)["day"].transform("min")
        if not _varies(samples, "occasion", [*others, "day"] if "day" in samples else others):
            del samples["occasion"]
        elif "day" not in samples:
            notes.append("Each dose has its own profile, which is named in the column 'day'.")
            return samples.rename(columns={"occasion": "day"})
    return samples


def _times(
    table: Table, roles: Mapping[str, str], rows: pd.DataFrame, dosed: Flags, notes: list[str], warnings: list[str]
) -> tuple[Floats, str | None]:
    """Dates and times of day are read only where there are dose records to count from."""
    column = roles["time"]
    on_clock = matching(table.texts(column), r"\d+:.*")
    if dosed.any() and (on_clock.any() or ("date" in roles and table.is_numeric(column))):
        return read_time(table, column, item_columns(table, roles), clocks(rows), notes, warnings)
    advice = "may be a time of day. Give the time after the dose as a number, or add dose rows with an AMT."
    table.refuse_cells(column, on_clock, advice)
    return read.times(table, column)


def _dose_is_written_once(table: Table, roles: Mapping[str, str], rows: pd.DataFrame) -> bool:
    """Whether the dose stands only where it was given, as AMT does."""
    later = ~matching(table.texts(roles["time"]), r"[-+]?0*[.,]?0*|pre.?dose|P(T0+[HMS]|0+D)")
    return "evid" in roles or not ((rows["dose"] > 0) & (rows["conc"] > 0) & later).any()


def _stated_unit(table: Table, roles: Mapping[str, str]) -> str | None:
    return next(filter(None, table.texts(roles["time_unit"])), None) if "time_unit" in roles else None


def _kept(table: Table, roles: Mapping[str, str], rows: pd.DataFrame, records: Events, notes: list[str]) -> Flags:
    """The rows that hold a sample. Without EVID a dose's row may, and MDV does not hide one that is flagged BLQ."""
    measurable = (rows["conc"] > 0).to_numpy()
    observed = records.kind == Kind.OBSERVATION if "evid" in roles else ~records.dosed | measurable
    if "mdv" in roles:
        observed &= (np.nan_to_num(table.numbers(roles["mdv"])) == 0) | read.flagged(table, roles)
    kept: Flags = observed & rows["conc"].notna().to_numpy()
    if not kept.any():
        raise table.error(
            f"the column {quoted(roles['conc'])} has no concentration to analyse. Name another with --columns "
            "conc=NAME."
        )
    if (observed & ~kept).any():
        notes.append(f"Samples with no concentration were left out: {np.sum(observed & ~kept):,}.")
    for role in ("subject", "time", "period", "day", "analyte"):
        if role in rows and (rows[role].notna() & (rows[role] != ""))[kept].any() | (role in ("subject", "time")):
            blank = (rows[role].isna() | rows[role].isin(["", np.inf, -np.inf])).to_numpy()
            table.refuse_cells(roles[role], kept & blank, f"leaves a sample with no {role}. Fill it in.")
    return kept


def _steady_intervals(table: Table, roles: Mapping[str, str], unit: str | None) -> Floats:
    """In a table with no dose records, SS 1 and II say that a profile is at steady state."""
    if "ss" not in roles:
        return np.full(len(table), np.nan)
    marks = np.nan_to_num(table.numbers(roles["ss"]))
    intervals = read_items(table, item_columns(table, roles), unit).get("II", np.zeros(len(table)))
    advice = "must be 0, or 1 with II, the time between doses. Correct it, or ignore it with --columns ss=none."
    table.refuse_cells(roles["ss"], (marks != 0) & ~((marks == 1) & (intervals > 0)), advice)
    return np.where(marks == 1, intervals, np.nan)


def _settle_dosing(samples: pd.DataFrame) -> pd.DataFrame:
    """With one account of its dose on every sample of a profile."""
    stated = samples[["route", "duration", "interval"]]
    stated = stated.mask(stated.isin(["", 0]))
    samples = samples.assign(**dict(stated.groupby(samples["profile"]).transform("last")))
    samples["route"] = samples["route"].fillna("oral").astype(str)
    if "number" not in samples:
        length = samples["duration"].where(samples["route"] == "iv-infusion", 0.0)
        samples = samples.assign(input_mean=length / 2, input_end=length, loaded=False, superposed=False, since=np.nan)
    return samples.assign(loaded=samples["loaded"].eq(True), superposed=samples["superposed"].eq(True))


def read_profiles(table: Table, columns: Mapping[str, str], options: read.NcaOptions) -> Profiles:
    table = without_comments(table, columns.values())
    roles = read.profile_roles(table, columns)
    notes = [*table.notes, f"Columns: {', '.join(f'{role} = {name}' for role, name in roles.items())}."]
    warnings: list[str] = []
    table = _eligible(table, roles, notes)
    rows = _rows(table, roles)
    rows["conc"] = read.concentrations(table, roles, options.lloq, notes)
    if "dose" in rows and "amt" not in rows and _dose_is_written_once(table, roles, rows):
        rows["amt"] = rows["dose"]
    dosed = dose_rows(table, roles, rows)
    if dosed.any():
        refuse_stray_subject(table, roles["subject"])
    rows["time"], time_unit = _times(table, roles, rows, dosed, notes, warnings)
    unit = time_unit or _stated_unit(table, roles)
    records = records_of(table, roles, rows, dosed, unit)
    _add_routes(table, roles, rows, options, unit)
    kept = _kept(table, roles, rows, records, notes)
    if negative := int(np.sum(kept & (rows["conc"] < 0))):
        warnings.append(f"Negative concentrations were taken to be below the limit: {negative:,}.")
    for role in ("conc", "dose"):
        warnings += table.select(kept).code_warnings(roles[role]) if role in roles else []
    if records.dosed.any():
        samples = after_doses(table, rows, records, kept, notes, warnings)
    else:
        rows = rows.assign(time=records.time, interval=_steady_intervals(table, roles, unit))
        samples = by_dose(rows[kept].rename(columns={} if "dose" in rows else {"amt": "dose"}), roles, unit, notes)
    samples = _keyed(samples, notes)
    units = ({"time": time_unit} if time_unit else {}) | _units(table, roles, samples)
    keys = [key for key in KEYS if key in samples]
    samples["profile"] = samples.groupby(keys, sort=False, dropna=False).ngroup()
    samples = samples.sort_values(["profile", "time", "row"], ignore_index=True)
    if records.dosed.any():
        slips.refuse_duplicates(table, samples)
        one_dose = samples[samples.groupby(["clock", "number"])["profile"].transform("nunique") > 1]
        slips.refuse_strays(table, roles, one_dose, [key for key in keys if key != "dose"])
        warnings += slips.lone_samples(table, one_dose)
    else:
        slips.refuse_times_of_day(table, roles, samples)
        slips.refuse_duplicates(table, samples)
        slips.refuse_strays(table, roles, samples, keys)
        slips.refuse_mixed(table, roles, samples)
        warnings += slips.lone_samples(table, samples)
        restart_clocks(samples, roles, warnings)
    samples = _settle_dosing(samples)
    return Profiles(samples.assign(conc=samples["conc"].clip(lower=0.0)), keys, units, notes, warnings)

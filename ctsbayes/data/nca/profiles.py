"""Sorting a table's samples into profiles: one for each subject, analyte and dosing occasion."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ctsbayes.data.nca import columns as read
from ctsbayes.data.nca.doses import after_doses, dose_records
from ctsbayes.data.tables.table import Table, folded
from ctsbayes.errors import StudyError, quoted
from ctsbayes.numerics.arrays import Flags

KEYS = ("subject", "analyte", "period", "day", "sequence", "dose", "treatment", "occasion")


@dataclass(frozen=True, eq=False)
class Profiles:
    """`samples` is in order of profile and time. It has the keys, profile, time, conc, route and duration."""

    samples: pd.DataFrame
    keys: list[str]
    units: dict[str, str]
    notes: list[str]
    warnings: list[str]


def _eligible(table: Table, roles: Mapping[str, str], notes: list[str]) -> Table:
    """Without excreta, and without the rows that an ADNCA file itself excludes."""
    unwanted: dict[str, Flags] = {}
    if "specimen" in roles:
        excreta = read.matching(table.texts(roles["specimen"]), r".*(urine|fa?eces|stool|bile).*")
        unwanted["of urine or other excreta"] = excreta
    for column in table.names:
        name = folded(column)
        if name == "ncaxfl" or (name.startswith("nca") and name.endswith("xrs")):
            unwanted[f"that {column} excludes"] = ~read.matching(table.texts(column), "n?")
    kept = np.ones(len(table), dtype=bool)
    for why, rows in unwanted.items():
        if (rows & kept).any():
            notes.append(f"Rows {why} were left out: {np.sum(rows & kept):,}.")
        kept &= ~rows
    return table.select(kept)


def _rows(table: Table, roles: Mapping[str, str], route: str | None, duration: float | None) -> pd.DataFrame:
    """What each row says of its subject and its dose."""
    rows = pd.DataFrame({"row": np.arange(len(table))})
    for role in ("subject", "analyte", "specimen", "sequence", "treatment", "occasion", "metabolite"):
        if role in roles:
            rows[role] = (table.texts if role == "metabolite" else table.labels)(roles[role])
    rows = rows.assign(**{role: read.labels(table, roles[role]) for role in ("period", "day") if role in roles})
    rows = rows.assign(**{role: read.doses(table, roles[role]) for role in ("dose", "amt") if role in roles})
    rows["duration"] = np.nan if duration is None else float(duration)
    if duration is None and "duration" in roles:
        rows["duration"] = read.times(table, roles["duration"])[0]
        table.refuse_cells(roles["duration"], (rows["duration"] < 0).to_numpy(), "is negative. Write a duration.")
    elif duration is None and "rate" in roles and "amt" in roles:
        rate = table.numbers(roles["rate"])
        rows["duration"] = rows["amt"] / np.where(rate > 0, rate, np.nan)
    stated = read.routes(table, roles["route"]) if "route" in roles and not route else np.full(len(rows), route or "")
    infused = (rows["duration"] > 0).to_numpy() & np.isin(stated, ("", "iv"))
    rows["route"] = np.where(infused, "iv-infusion", np.where(stated == "iv", "iv-bolus", stated))
    return rows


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


def _keyed(samples: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """With only the keys that say something, and with labels that were written once spread over their profile."""
    if "specimen" in samples and samples["specimen"].nunique() > 1:
        specimen = samples["specimen"]
        samples["analyte"] = samples["analyte"] + " (" + specimen + ")" if "analyte" in samples else specimen
    for key in ("sequence", "treatment", "dose", "route", "duration"):
        if key in samples:
            values = samples[key].mask(samples[key] == "")
            groups = values.groupby([samples[k] for k in ("subject", "period", "day") if k in samples], dropna=False)
            samples[key] = values.fillna(groups.transform("first").where(groups.transform("nunique") == 1))
    samples["route"] = samples["route"].fillna("oral")
    if "treatment" in samples and not _varies(samples, "treatment", ["subject"]):
        del samples["treatment"]
    if "occasion" in samples:
        others = [key for key in KEYS if key in samples and key not in ("day", "occasion")]
        if "day" in samples and not samples.duplicated([*others, "occasion", "time"]).any():
            samples["day"] = samples.groupby([*others, "occasion"], dropna=False)["day"].transform("min")
        if not _varies(samples, "occasion", [*others, "day"] if "day" in samples else others):
            del samples["occasion"]
        elif "day" not in samples:
            notes.append("Each dose has its own profile, which is named in the column 'day'.")
            return samples.rename(columns={"occasion": "day"})
    return samples


def _restart_clocks(samples: pd.DataFrame, warnings: list[str]) -> None:
    """Where a subject's times run on from one profile to the next, count each from its own first sample."""
    by_profile = samples.groupby("profile")
    spans = by_profile["time"].agg(["min", "max", "size"])
    owners = [by_profile[key].first() for key in ("subject", "analyte") if key in samples]
    previous = spans.sort_values("min")["max"].groupby(owners).shift().reindex(spans.index)
    runs_on = (spans["min"] > 0) & (spans["min"] >= previous) & (2 * spans["min"] >= spans["max"] - spans["min"])
    runs_on &= (spans["size"] > 1) | (spans["min"] > previous)
    if runs_on.any():
        samples["time"] -= spans["min"].where(runs_on, 0.0).to_numpy()[samples["profile"]]
        warnings.append(
            f"Profiles whose times run on from the subject's previous one: {runs_on.sum():,}. Each was timed from its "
            "own first sample. If no dose was given then, supply times after the dose, or join the days of one dose "
            "with --columns day=none."
        )


def _refuse_duplicates(table: Table, samples: pd.DataFrame) -> None:
    twice = np.flatnonzero(samples.duplicated(["profile", "time"]))
    if twice.size:
        first, second = samples.iloc[twice[0] - 1], samples.iloc[twice[0]]
        place = str(table.location(int(first["row"]))).rpartition(", ")[2]
        raise StudyError(
            f"subject {quoted(second['subject'])} has a duplicate sample at time {second['time']:g}: the other is in "
            f"{place}. Remove one, or name the column that tells them apart, as in --columns period=NAME, day=NAME "
            "or analyte=NAME.",
            table.location(int(second["row"])),
        )


def read_profiles(table: Table, columns: Mapping[str, str], options: read.NcaOptions) -> Profiles:
    roles = read.profile_roles(table, columns)
    notes = [*table.notes, f"Columns: {', '.join(f'{role} = {name}' for role, name in roles.items())}."]
    warnings = []
    table = _eligible(table, roles, notes)
    rows = _rows(table, roles, options.route, options.duration)
    rows["time"], time_unit = read.times(table, roles["time"])
    rows["conc"] = read.concentrations(table, roles, options.lloq)
    if "dose" in rows and "amt" not in rows:
        on_samples = (rows["dose"] > 0) & (rows["conc"] > 0) & (rows["time"] != 0)
        if "evid" in roles or not on_samples.any():  # The dose is written once, where it was given.
            rows["amt"] = rows["dose"]
    dosed = dose_records(table, roles, rows)
    observed = ~(dosed & ~(rows["conc"] > 0).to_numpy())
    if "evid" in roles:
        observed = np.nan_to_num(table.numbers(roles["evid"])) == 0
    if "mdv" in roles:
        flagged = (rows["conc"] == 0).to_numpy() & (table.texts(roles["blq"]) == "1" if "blq" in roles else False)
        observed &= (np.nan_to_num(table.numbers(roles["mdv"])) == 0) | flagged
    kept = observed & rows["conc"].notna().to_numpy()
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
    if negative := int(np.sum(kept & (rows["conc"] < 0))):
        warnings.append(f"Negative concentrations were taken to be below the limit: {negative:,}.")
    if dosed.any():
        samples = after_doses(table, roles, rows, dosed, kept)
        notes.append("Times are counted from the latest dose record.")
    else:
        samples = rows[kept].rename(columns={} if "dose" in rows else {"amt": "dose"})
    samples = _keyed(samples, notes)
    units = ({"time": time_unit} if time_unit else {}) | _units(table, roles, samples)
    keys = [key for key in KEYS if key in samples]
    samples["profile"] = samples.groupby(keys, sort=False, dropna=False).ngroup()
    samples = samples.sort_values(["profile", "time", "row"], ignore_index=True)
    _refuse_duplicates(table, samples)
    if not dosed.any():
        _restart_clocks(samples, warnings)
    return Profiles(samples.assign(conc=samples["conc"].clip(lower=0.0)), keys, units, notes, warnings)

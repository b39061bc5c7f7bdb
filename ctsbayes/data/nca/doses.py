"""NONMEM-format records: each sample is given its dose, and its time after that dose."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ctsbayes.data.records.clock import DATE_ORDERS
from ctsbayes.data.records.columns import read_items
from ctsbayes.data.records.events import ITEMS, Events, SteadyState, in_order, read_records
from ctsbayes.data.tables.table import Table
from ctsbayes.errors import StudyError, listed
from ctsbayes.numerics.arrays import Flags, Ints
from ctsbayes.numerics.times import elapsed, is_later

# What a profile knows of its dose. `input_mean` and `input_end` are the mean and the last time at which drug goes in,
# `loaded` marks a bolus given with an infusion, `interval` is that of a steady state, `superposed` marks SS 2, and
# `since` is the time since drug last went in.
DOSING = ("input_mean", "input_end", "loaded", "interval", "superposed", "since")


def item_columns(table: Table, roles: Mapping[str, str]) -> dict[str, str]:
    """The column of each NONMEM item but AMT, which is read as a dose."""
    columns = {item: roles[item.lower()] for item in ITEMS if item.lower() in roles and item != "AMT"}
    if column := table.find("CMT"):
        columns["CMT"] = column
    if column := roles.get("date"):
        columns[column.upper() if column.upper() in DATE_ORDERS else "DATE"] = column
    return columns


def dose_rows(table: Table, roles: Mapping[str, str], rows: pd.DataFrame) -> Flags:
    """The rows that are meant as doses. Without EVID, an amount that is also on the samples' rows is only a label."""
    if "evid" in roles:
        return np.asarray(~np.isin(np.nan_to_num(table.numbers(roles["evid"])), (0, 2, 3)))
    if "amt" not in rows:
        return np.zeros(len(rows), dtype=bool)
    given = rows["amt"] > 0
    sampled = rows["subject"][~given & (rows["conc"] > 0)]
    return np.asarray(given & bool(rows["subject"][given].isin(sampled).any()))


def clocks(rows: pd.DataFrame, *more: str) -> Ints:
    """Numbers the sets of rows whose times can be compared."""
    keys = [key for key in ("subject", "period", *more) if key in rows]
    return np.asarray(rows.groupby(keys, sort=False, dropna=False).ngroup(), np.int64)


def records_of(table: Table, roles: Mapping[str, str], rows: pd.DataFrame, dosed: Flags, unit: str | None) -> Events:
    """An event for each row. A day, occasion, treatment or analyte has its own clock if its doses start again."""
    columns = item_columns(table, roles)
    items = read_items(table, columns, unit)
    if "amt" in rows:
        amount = rows["amt"].to_numpy()
        is_label = "amt" not in roles or not dosed.any() or (amount > 0)[~dosed & (rows["conc"] > 0)].all()
        items["AMT"] = np.where(dosed | (not is_label), amount, 0.0)
    if not dosed.any() and "SS" in items:  # In a plain table, SS and II describe the profile that they stand beside.
        del items["SS"]
    time, apart = rows["time"].to_numpy(), list[str]()
    records = read_records(clocks(rows), time, items, table.location)
    for key in ("day", "occasion", "treatment", "analyte"):
        if key not in rows or roles[key] == columns.get("CMT") or not rows[key][dosed].isin(rows[key][~dosed]).all():
            continue
        doses = pd.DataFrame({"time": records.time, "label": pd.factorize(rows[key])[0]})[dosed]
        steps = doses.groupby(records.course[dosed]).diff()
        if ((steps["time"] <= 0) & (steps["label"] != 0)).any():
            apart.append(key)
            records = read_records(clocks(rows, *apart), time, items, table.location)
    return records


def _each_dose(table: Table, rows: pd.DataFrame, records: Events) -> pd.DataFrame:
    """A row for each dose, with those that ADDL implies, in order."""
    table.refuse_rows(
        (records.steady_state > 0) & (records.interval <= 0),
        "this row is a constant infusion at steady state (SS with no II), which has no dose to analyse. Remove this "
        "subject's rows.",
    )
    events = in_order(records)
    events = events.select(events.dosed)
    source = rows.iloc[events.row]
    infused = (source["route"] == "iv-infusion").to_numpy()
    steady = records.steady_state[events.row]  # Further doses at the same interval keep the steady state.
    return pd.DataFrame(
        {
            "clock": events.course,
            "given": events.time,
            "dose_row": events.row,
            "repeat": events.repeat,
            "subject": source["subject"].to_numpy(),
            "compartment": events.compartment,
            "amt": source["amt"].to_numpy() if "amt" in rows else np.nan,
            "route": source["route"].to_numpy(),
            "infused": infused,
            "duration": np.where(infused, source["duration"], 0.0),
            "interval": np.where(steady == SteadyState.REPLACES, events.interval, np.nan),
            "superposed": np.isin(events.course, events.course[steady == SteadyState.ADDS]),
        }
    )


def _check_together(table: Table, doses: pd.DataFrame, records: Events, warnings: list[str]) -> None:
    """Doses at one time add up, unless later times lie between their rows: then the clock was started again."""
    written = doses[doses["repeat"] == 0]
    latest = pd.Series(records.time).groupby(records.course).cummax().to_numpy()[written["dose_row"]]
    first = written.groupby(["clock", "given"])["dose_row"].transform("min")
    latest_then = pd.Series(latest, written["dose_row"])[first].to_numpy()
    if (again := is_later(latest, latest_then)).any():
        raise StudyError(
            "this dose has the time of an earlier one, with later rows between them. If it starts a new period, number "
            "the periods in a column PERIOD. If the two were given together, put their rows together.",
            table.location(int(written["dose_row"][again].iloc[0])),
        )
    together = doses.duplicated(["clock", "given"])
    copies = doses.duplicated(["clock", "given", "compartment", "amt", "route", "duration"])
    elsewhere = together & ~doses.duplicated(["clock", "given", "compartment"])
    for doubtful, text in (
        (copies, "repeat another in time and amount, and were added to it. Remove any that is a copy"),
        (elsewhere, "share a time with one into another CMT, and were added to it. If they are two drugs, or one dose "
         "written twice, remove one"),
    ):  # fmt: skip
        if doubtful.any():
            place = table.location(int(doses["dose_row"][doubtful].iloc[0]))
            warnings.append(f"{place}: some doses ({doubtful.sum():,} in all) {text}.")


def _as_given(doses: pd.DataFrame) -> pd.DataFrame:
    """A row for each time of dosing. A dose with no route beside an infusion into its compartment is a bolus."""
    beside = doses.groupby(["clock", "given", "compartment"])["infused"].transform("any")
    route = doses["route"].mask(beside & (doses["route"] == ""), "iv-bolus")
    weight = doses["amt"].where(doses["amt"] > 0, 1.0)
    parts = doses.assign(route=route, weight=weight, moment=weight * doses["duration"] / 2)
    parts = parts.assign(bolus=route == "iv-bolus", by_vein=route.isin(["iv-bolus", "iv-infusion"]))
    groups = parts.groupby(["clock", "given"])
    found = groups.agg(
        subject=("subject", "first"), dose_row=("dose_row", "max"), route=("route", "first"),
        duration=("duration", "max"), interval=("interval", "max"), superposed=("superposed", "any"),
        bolus=("bolus", "any"), infused=("infused", "any"), by_vein=("by_vein", "all"),
    )  # fmt: skip
    found["amt"] = groups["amt"].sum(min_count=1)
    known = groups["moment"].count() == groups.size()
    found["input_mean"] = (groups["moment"].sum() / groups["weight"].sum()).where(known)
    found["superposed"] |= groups["interval"].count().between(1, groups.size() - 1) | (groups["interval"].nunique() > 1)
    found["route"] = found["route"].mask(found["infused"], "iv-infusion")
    found["route"] = found["route"].mask(~found["by_vein"] & (groups.size() > 1), "oral")
    found["loaded"] = found["bolus"] & found["infused"]
    found = found.reset_index()
    ends = (found["given"] + found["duration"].fillna(0.0)).groupby(found["clock"]).cummax()
    found["input_end"] = ends - found["given"]
    found["since"] = found["given"] - ends.groupby(found["clock"]).shift()
    found["number"] = found.groupby("subject").cumcount() + 1
    return found


def _remarks(doses: pd.DataFrame, records: Events, notes: list[str], warnings: list[str]) -> None:
    notes.append("Times are counted from the latest dose record.")
    if together := int(doses.duplicated(["clock", "given"]).sum()):
        notes.append(f"Doses that were added to another at the same time: {together:,}.")
    if (records.compartment < 0).any():
        notes.append("A negative CMT switches a compartment off, which changes no sample that is analysed here.")
    if doses["amt"].notna().any() and (empty := doses["amt"].isna()).any():
        warnings.append(
            "Some doses have no amount, so their profiles may have no clearance. Fill it in. Subjects: "
            f"{listed(doses['subject'][empty].unique(), most=6)}."
        )
    unstated = doses["compartment"][(doses["route"] == "") & (doses["compartment"] > 0)]
    if unstated.nunique() > 1:
        warnings.append(
            "Doses go into several compartments (CMT), and all were taken to be oral. If the routes differ, add a "
            "column ROUTE."
        )


def after_doses(
    table: Table, rows: pd.DataFrame, records: Events, kept: Flags, notes: list[str], warnings: list[str]
) -> pd.DataFrame:
    """The `kept` samples, by dose. One at a dose's time ends the earlier profile, and is the later one's pre-dose."""
    doses = _each_dose(table, rows, records)
    _check_together(table, doses, records, warnings)
    _remarks(doses, records, notes, warnings)
    written_after = doses.groupby(["clock", "given"])["repeat"].min().to_numpy() == 0  # ADDL's doses follow a sample.
    doses = _as_given(doses)
    doses["dose_row"] = doses["dose_row"].where(written_after, len(table))
    carried = ["amt", "duration", "route", *DOSING]
    doses = doses[["clock", "given", "dose_row", "number", *carried]].sort_values("given")
    samples = rows.assign(clock=records.course, time=records.time)[kept]
    samples = samples.drop(columns=carried, errors="ignore").sort_values("time")

    def joined(some: pd.DataFrame, forward: bool) -> pd.DataFrame:
        return pd.merge_asof(
            some, doses, left_on="time", right_on="given", by="clock",
            direction="forward" if forward else "backward", allow_exact_matches=forward,
        )  # fmt: skip

    earlier, later = joined(samples, forward=False), joined(samples, forward=True)
    at_dose = later["time"] == later["given"]  # Events have one value for times that differ only by rounding.
    sudden = (later["route"] == "iv-bolus") | later["loaded"].eq(True)
    after_bolus = at_dose & sudden & (later["row"] > later["dose_row"])
    first = earlier["given"].isna()
    earlier = earlier[~first & ~after_bolus]
    next_dose, last_dose = (pd.MultiIndex.from_frame(side[["clock", "number"]]) for side in (later, earlier))
    followed = next_dose.isin(last_dose)
    found = pd.concat([earlier, later[first | after_bolus | (at_dose & followed)]], ignore_index=True)
    if (undosed := found["given"].isna() & (found["conc"] > 0)).any():
        warnings.append(
            "Some measurable samples have no dose record, and were timed from 0. Check the subject and period on the "
            f"rows of the doses. Subjects: {listed(found['subject'][undosed].unique(), most=6)}."
        )
    found["time"] = elapsed(found["time"], found["given"].fillna(0.0))
    found["dose"] = found["amt"].fillna(found["dose"]) if "dose" in found else found["amt"]
    if found["dose"].isna().all():
        del found["dose"]
    found["occasion"] = "dose " + found["number"].fillna(0).astype(int).astype(str)
    return found.sort_values(["row", "number"], ignore_index=True)

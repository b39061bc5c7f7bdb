"""NONMEM-format records: each sample is given its dose, and its time after that dose."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ctsbayes.data.tables.table import Table
from ctsbayes.errors import StudyError
from ctsbayes.limits import DOSE_RECORDS
from ctsbayes.numerics.arrays import Flags


def dose_records(table: Table, roles: Mapping[str, str], rows: pd.DataFrame) -> Flags:
    """The rows that give a dose. Without EVID, an amount that is also on the samples' rows is only a label."""
    if "amt" not in rows:
        return np.zeros(len(rows), dtype=bool)
    given = rows["amt"] > 0
    if "evid" in roles:
        found: Flags = np.isin(table.numbers(roles["evid"]), (1, 4))
        return found
    sampled = rows["subject"][~given & (rows["conc"] > 0)]
    return np.asarray(given & bool(rows["subject"][given].isin(sampled).any()))


def _with_additional(table: Table, roles: Mapping[str, str], doses: pd.DataFrame) -> pd.DataFrame:
    """A row for each dose that ADDL and II imply."""
    if "addl" not in roles:
        return doses
    extra = np.nan_to_num(table.numbers(roles["addl"]))
    gap = np.nan_to_num(table.numbers(roles["ii"])) if "ii" in roles else np.zeros(len(table))
    wrong = (extra < 0) | (extra != np.floor(extra)) | ((extra > 0) & (gap <= 0))
    too_many = np.minimum(extra, DOSE_RECORDS + 1).cumsum() > DOSE_RECORDS
    table.refuse_cells(roles["addl"], too_many, f"makes over {DOSE_RECORDS:,} doses. Check it.")
    table.refuse_cells(roles["addl"], wrong, "must be a whole number of further doses, with a positive II beside it.")
    doses = doses.loc[doses.index.repeat(extra[doses["row"]].astype(int) + 1)]
    return doses.assign(time=doses["time"] + doses.groupby("row").cumcount().to_numpy() * gap[doses["row"]])


def after_doses(table: Table, roles: Mapping[str, str], rows: pd.DataFrame, dosed: Flags, kept: Flags) -> pd.DataFrame:
    """The `kept` samples, by dose. One at a dose's time ends the earlier profile, and is the later one's pre-dose."""
    table.refuse_cells(roles["time"], dosed & rows["time"].isna().to_numpy(), "is the time of a dose. Fill it in.")
    resets = np.isin(table.numbers(roles["evid"]), (3, 4)) if "evid" in roles else np.zeros(len(rows), dtype=bool)
    rows = rows.assign(reset=pd.Series(resets).groupby(rows["subject"]).cumsum())
    clock = [key for key in ("subject", "period", "reset") if key in rows]
    for key in ("day", "occasion", "treatment"):
        if key in rows and rows[dosed].duplicated([*clock, "time"]).any():
            clock.append(key)
    rows["clock"] = rows.groupby(clock, sort=False, dropna=False).ngroup()
    doses = _with_additional(table, roles, rows[dosed]).sort_values(["clock", "time"]).reset_index(drop=True)
    if (twice := doses.duplicated(["clock", "time"])).any():
        raise StudyError(
            "this subject has two doses at the same time. Join them in one row, or add a period column.",
            table.location(int(doses["row"][twice].iloc[0])),
        )
    carried = [name for name in ("amt", "duration", "route") if name in rows]
    doses["number"] = doses.groupby("subject").cumcount() + 1
    doses = doses.rename(columns={"time": "given", "row": "dose_row"}).sort_values("given")
    doses = doses[["clock", "given", "dose_row", "number", *carried]]
    samples = rows[kept].drop(columns=carried).sort_values("time")

    def joined(some: pd.DataFrame, forward: bool) -> pd.DataFrame:
        return pd.merge_asof(
            some, doses, left_on="time", right_on="given", by="clock",
            direction="forward" if forward else "backward", allow_exact_matches=forward,
        )  # fmt: skip

    earlier, later = joined(samples, forward=False), joined(samples, forward=True)
    at_dose = later["time"] == later["given"]
    after_bolus = at_dose & (later["route"] == "iv-bolus") & (later["row"] > later["dose_row"])
    first = earlier["given"].isna()
    earlier = earlier[~first & ~after_bolus]
    next_dose, last_dose = (pd.MultiIndex.from_frame(side[["clock", "number"]]) for side in (later, earlier))
    followed = next_dose.isin(last_dose)
    found = pd.concat([earlier, later[first | after_bolus | (at_dose & followed)]], ignore_index=True)
    found["time"] = (found["time"] - found["given"].fillna(0.0)).round(10)
    found["dose"] = found["amt"].fillna(found["dose"]) if "dose" in found else found["amt"]
    found["occasion"] = "dose " + found["number"].fillna(0).astype(int).astype(str)
    return found.sort_values(["row", "number"], ignore_index=True)

"""Non-compartmental analysis of a table of concentrations."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ctsbayes.data.nca.columns import ROUTES, NcaOptions
from ctsbayes.data.nca.metrics import METRICS, profile_metrics
from ctsbayes.data.nca.profiles import read_profiles
from ctsbayes.data.tables.table import Table
from ctsbayes.errors import StudyError, listed, quoted, suggestion

AUC_RULES = {"linear": "linear trapezoids", "linear-log": "linear trapezoids up and logarithmic ones down"}
LARGE_EXTRAPOLATION = 0.2
CARRY_OVER = 0.05  # The share of Cmax above which a pre-dose concentration matters.


@dataclass(frozen=True, eq=False)
class NcaResult:
    """`metrics` has a row for each profile, and `samples` one for each sample, with 0 for below the limit.

    Both start with the columns in `keys`. `units` holds those of time, conc and dose that the table states.
    """

    metrics: pd.DataFrame
    samples: pd.DataFrame
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    keys: tuple[str, ...]
    units: Mapping[str, str]


def _check_options(options: NcaOptions) -> None:
    route, auc, intervals, duration, lloq = options
    if route is not None and route not in ROUTES:
        raise StudyError(f"{quoted(route)} is not a route. {suggestion(route, ROUTES, 'routes')}")
    if auc not in AUC_RULES:
        raise StudyError(f"{quoted(auc)} is not a rule for the AUC. {suggestion(auc, AUC_RULES, 'rules')}")
    for start, end in intervals:
        if not 0 <= start < end < np.inf:
            raise StudyError(f"the interval {start:g}-{end:g} must run from 0 or later to a later time, as in 0-12.")
    for name, value in (("duration", duration), ("lloq", lloq)):
        if value is not None and not 0 < value < np.inf:
            raise StudyError(f"the {name} is {value:g}. Give a positive number, in the data's own unit.")
    if duration is not None and route not in (None, "iv-infusion"):
        raise StudyError(f"a duration belongs to an infusion, but the route is {route}. Change or remove one.")


def _reasons(found: pd.DataFrame, no_slope: pd.Series, areas: list[str], others: Mapping[str, pd.Series]) -> pd.Series:
    """Why values are empty, in each profile."""
    causes = {
        "no sample after the dose": found["cmax"].isna(),
        "every sample is below the limit": found["cmax"] == 0,
        "no terminal phase: it needs 3 or more falling points after the peak": no_slope,
        "an interval ends after the last measurable sample": no_slope & found[areas].isna().any(axis=1),
        **others,
    }
    reason = pd.Series("", index=found.index)
    for text, holds in causes.items():
        reason[holds] += f"; {text}"
    return reason.str.removeprefix("; ")


def _warnings(metrics: pd.DataFrame, problems: Mapping[str, pd.Series]) -> list[str]:
    return [
        f"In {holds.sum():,} of {len(metrics):,} profiles, {text}. Subjects: "
        f"{listed(metrics['subject'][holds].unique(), most=6)}."
        for text, holds in problems.items()
        if holds.any()
    ]


def nca_table(table: Table, columns: Mapping[str, str], options: NcaOptions) -> NcaResult:
    """The metrics of every profile. With no `route`, it is the table's own, or else oral."""
    _check_options(options)
    profiles = read_profiles(table, columns, options)
    samples, keys = profiles.samples, profiles.keys
    heads = samples.drop_duplicates("profile")
    edges = np.append(heads.index, len(samples))
    heads = heads.reset_index(drop=True)
    areas = {f"auc_{start:g}_{end:g}": (start, end) for start, end in options.intervals}
    bolus, infused = heads["route"] == "iv-bolus", heads["route"] == "iv-infusion"
    spans = np.array(list(areas.values()), dtype=float).reshape(-1, 2)
    time, conc = samples["time"].to_numpy(), samples["conc"].to_numpy()
    values = profile_metrics(time, conc, edges, bolus.to_numpy(), spans, options.auc == "linear-log")
    found = pd.DataFrame(values, columns=[*METRICS, *areas])

    found["mrt"] -= heads["duration"].where(infused, 0.0) / 2
    carried = found["cpredose"].gt(CARRY_OVER * found["cmax"]) & ~(bolus & (found["c0"] == found["cpredose"]))
    later = heads.duplicated([key for key in keys if key in ("subject", "analyte")]) | (heads.get("number", 1) > 1)
    repeated = carried & later
    metabolite = heads.get("metabolite", pd.Series("", index=heads.index)).str.upper() == "Y"
    dose = heads["dose"].where(heads["dose"] > 0) if "dose" in heads else np.nan
    found["mrt"] = found["mrt"].mask(repeated)
    found["clearance"] = (dose / found["auc_inf"]).mask(repeated | metabolite)
    found["volume"] = found["clearance"] / found["lambda_z"]
    found["volume_ss"] = (found["clearance"] * found["mrt"]).where(bolus | infused)
    found["large_extrapolation"] = found["extrapolated"] > LARGE_EXTRAPOLATION
    untimed, no_slope = infused & heads["duration"].isna(), (found["cmax"] > 0) & found["lambda_z"].isna()
    others = {
        "no MRT without the infusion's duration": untimed,
        "drug remains from an earlier dose, so no MRT, clearance or volume": repeated,
        "a metabolite has no clearance or volume": metabolite,
    }
    leading = [*METRICS[: METRICS.index("ctrough")], "clearance", "volume", "ctrough", "cpredose", *areas]
    ordered = found[leading + [name for name in found if name not in leading]]
    reason = _reasons(found, no_slope, list(areas), others)
    metrics = pd.concat([heads[keys], ordered, heads["route"]], axis=1).assign(reason=reason)

    assumed = ~bolus & found["cpredose"].isna() & found["cmax"].notna()
    redosed = later & ("day" in keys or "number" in heads)
    falling = assumed & (found["tmax"] == heads["time"]) & (found["tlast"] > found["tmax"])
    problems = {
        "there is no terminal phase, so no half-life or AUC to infinity": no_slope,
        f"over {LARGE_EXTRAPOLATION:.0%} of the AUC to infinity is extrapolated": found["large_extrapolation"],
        f"the pre-dose concentration is over {CARRY_OVER:.0%} of Cmax, and was not subtracted": carried,
        "a later dose has no pre-dose sample, so its areas start from 0 and may be too small": assumed & redosed,
        "the infusion has no duration, so no MRT; give it with --duration": untimed,
        "no sample precedes the dose and the first is the highest; if it was a bolus, use --route iv-bolus": falling,
    }
    notes = [*profiles.notes, f"Route: {listed(heads['route'].unique())}. Areas use {AUC_RULES[options.auc]}."]
    if assumed.any():
        notes.append(f"Profiles with no pre-dose sample, which were taken to start from 0: {assumed.sum():,}.")
    if "dose" not in keys:
        notes.append("The table has no dose, so clearance and volume are empty.")
    warnings = (*profiles.warnings, *_warnings(metrics, problems))
    return NcaResult(metrics, samples[[*keys, "time", "conc"]], tuple(notes), warnings, tuple(keys), profiles.units)

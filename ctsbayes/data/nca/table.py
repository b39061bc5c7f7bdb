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
from ctsbayes.numerics.arrays import Floats
from ctsbayes.numerics.times import is_later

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
        "no terminal phase: it needs 3 or more falling points after the peak and any infusion": no_slope,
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


def _at_end_of_interval(samples: pd.DataFrame, found: pd.Series, interval: float) -> float:
    """The concentration one interval after the dose, which at steady state is also that just before it."""
    if is_later(interval, found["tlast"]):
        return float(np.nan_to_num(found["clast"] * np.exp(-found["lambda_z"] * (interval - found["tlast"]))))
    measurable = samples[samples["conc"] > 0]
    return float(np.exp(np.interp(interval, measurable["time"], np.log(measurable["conc"]))))


def _measure(
    samples: pd.DataFrame, heads: pd.DataFrame, areas: Mapping[str, tuple[float, float]], auc: str
) -> pd.DataFrame:
    """`METRICS`, the `areas`, and as auc_tau the area over the interval of a steady state."""
    edges = np.searchsorted(samples["profile"], np.arange(len(heads) + 1))
    spans = np.zeros((len(heads), len(areas) + 1, 2))
    spans[:, :-1], spans[:, -1, 1] = np.reshape(list(areas.values()), (-1, 2)), heads["interval"].fillna(0.0)
    time, conc = samples["time"].to_numpy(), samples["conc"].to_numpy()
    sudden = ((heads["route"] == "iv-bolus") | heads["loaded"]).to_numpy()
    ends = heads["input_end"].fillna(0.0).to_numpy()

    def measured(start: Floats) -> pd.DataFrame:
        values = profile_metrics(time, conc, edges, sudden, spans, auc == "linear-log", start, ends)
        return pd.DataFrame(values, columns=[*METRICS, *areas, "auc_tau"])

    start = np.zeros(len(heads))
    found = measured(start)
    for k in np.flatnonzero(heads["interval"].notna() & found["cpredose"].isna() & (found["cmax"] > 0)):
        start[k] = _at_end_of_interval(samples.iloc[edges[k] : edges[k + 1]], found.iloc[k], heads["interval"].iloc[k])
    return measured(start) if start.any() else found


def nca_table(table: Table, columns: Mapping[str, str], options: NcaOptions) -> NcaResult:
    """The metrics of every profile. With no `route`, it is the table's own, or else oral."""
    _check_options(options)
    profiles = read_profiles(table, columns, options)
    samples, keys = profiles.samples, profiles.keys
    heads = samples.drop_duplicates("profile", ignore_index=True)
    areas = {f"auc_{start:g}_{end:g}": (start, end) for start, end in options.intervals}
    bolus, infused = heads["route"] == "iv-bolus", heads["route"] == "iv-infusion"
    found = _measure(samples, heads, areas, options.auc)
    steady, superposed = heads["interval"].notna() & ~heads["superposed"], heads["superposed"]
    auc_tau = found.pop("auc_tau").where(steady)
    if steady.any():
        found["auc_tau"] = auc_tau

    found["mrt"] -= heads["input_mean"]
    after_bolus = (bolus | heads["loaded"]) & (found["c0"] == found["cpredose"])
    carried = found["cpredose"].gt(CARRY_OVER * found["cmax"]) & ~after_bolus & ~steady & ~superposed
    unseen = found["cpredose"].isna() | after_bolus  # Then the terminal slope shows what is left of an earlier dose.
    remains = unseen & (found["lambda_z"] * heads["since"] < -np.log(CARRY_OVER))
    later = heads.duplicated([key for key in keys if key in ("subject", "analyte")]) | (heads.get("number", 1) > 1)
    repeated = ((carried & later) | remains) & ~steady & ~superposed
    metabolite = heads.get("metabolite", pd.Series("", index=heads.index)).str.upper() == "Y"
    dose = heads["dose"].where(heads["dose"] > 0) if "dose" in heads else np.nan
    found["mrt"] = found["mrt"].mask(repeated | steady | superposed)
    exposure = found["auc_inf"].mask(steady, auc_tau.where(auc_tau > 0))
    found["clearance"] = (dose / exposure).mask(repeated | superposed | metabolite)
    found["volume"] = found["clearance"] / found["lambda_z"]
    found["volume_ss"] = (found["clearance"] * found["mrt"]).where(bolus | infused)
    found["large_extrapolation"] = found["extrapolated"] > LARGE_EXTRAPOLATION
    untimed, no_slope = infused & heads["input_mean"].isna(), (found["cmax"] > 0) & found["lambda_z"].isna()
    others = {
        "no MRT without the infusion's duration": untimed,
        "drug remains from an earlier dose, so no MRT, clearance or volume": repeated,
        "no MRT at steady state": steady,
        "the dosing interval ends after the last measurable sample": steady & auc_tau.isna() & no_slope,
        "a steady state of several doses (SS 2) has no one interval, so no MRT, clearance or volume": superposed,
        "a metabolite has no clearance or volume": metabolite,
    }
    leading = [*METRICS[: METRICS.index("ctrough")], "clearance", "volume", "ctrough", "cpredose", *areas]
    ordered = found[leading + [name for name in found if name not in leading]]
    reason = _reasons(found, no_slope, list(areas), others)
    metrics = pd.concat([heads[keys], ordered, heads["route"]], axis=1).assign(reason=reason)

    assumed = ~bolus & ~heads["loaded"] & found["cpredose"].isna() & (found["c0"] == 0)
    redosed = later & ("day" in keys or "number" in heads) | steady | superposed
    falling = assumed & (found["tmax"] == heads["time"]) & (found["tlast"] > found["tmax"])
    problems = {
        "there is no terminal phase, so no half-life or AUC to infinity": no_slope,
        f"over {LARGE_EXTRAPOLATION:.0%} of the AUC to infinity is extrapolated": found["large_extrapolation"],
        f"the pre-dose concentration is over {CARRY_OVER:.0%} of Cmax, and was not subtracted": carried,
        "a later dose has no pre-dose sample, so its areas start from 0 and may be too small": assumed & redosed,
        "the infusion has no duration, so no MRT, and the slope may include it; add a column DUR, or give "
        "'ctsbayes nca' a --duration": untimed,
        "the samples end before the dosing interval does, so auc_tau and clearance are extrapolated": auc_tau.notna()
        & (found["tlast"] < (1 - LARGE_EXTRAPOLATION) * heads["interval"]),
        "no sample precedes the dose and the first is the highest; if it was a bolus, use --route iv-bolus": falling,
    }
    notes = [*profiles.notes, f"Route: {listed(heads['route'].unique())}. Areas use {AUC_RULES[options.auc]}."]
    if assumed.any():
        notes.append(f"Profiles with no pre-dose sample, which were taken to start from 0: {assumed.sum():,}.")
    if steady.any():
        notes.append(f"Profiles at steady state (SS), whose clearance is dose / auc_tau: {steady.sum():,}.")
    if "dose" not in keys:
        notes.append("The table has no dose, so clearance and volume are empty.")
    warnings = (*profiles.warnings, *_warnings(metrics, problems))
    return NcaResult(metrics, samples[[*keys, "time", "conc"]], tuple(notes), warnings, tuple(keys), profiles.units)

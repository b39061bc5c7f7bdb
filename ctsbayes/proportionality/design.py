"""The study's design as its rows show it: dose groups, the meaning of days, and what is pooled or missing."""

import numpy as np
import pandas as pd

from ctsbayes.errors import listed
from ctsbayes.proportionality.observations import Exposures

MOST_LEVELS = 15  # More distinct doses than this are subjects' own doses, and not groups.


def settle_design(design: pd.DataFrame, notes: list[str], warnings: list[str]) -> pd.DataFrame:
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
        subjects = design["subject"].groupby(level).nunique()
        if (subjects == 1).any() and subjects.median() >= 3:
            doses = listed(f"{dose:g}" for dose in subjects.index[subjects == 1])
            warnings.append(f"Doses that only one subject has, each taken as a group: {doses}. Check them for a slip.")
        return design.assign(level=level)
    notes.append(
        "The doses do not form groups, so the tables by dose are left out. In a table of metrics, such as nca.csv, "
        "name a column of planned doses with --columns nominal=NAME."
    )
    return design


def warn_of_pooling(conditions: pd.DataFrame, doses: pd.Series, warnings: list[str]) -> None:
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


def drop_unusable(found: Exposures, notes: list[str]) -> None:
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

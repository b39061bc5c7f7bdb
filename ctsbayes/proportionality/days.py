"""Effects of dose and day, accumulation, and time to steady state."""

import math
import re

import numpy as np
import pandas as pd
from scipy import special

from ctsbayes.proportionality.model import LinearModel, factor, fit_terms, interval
from ctsbayes.proportionality.observations import Exposures, title
from ctsbayes.proportionality.power_model import Records, ends
from ctsbayes.proportionality.steady_state import time_to_steady_state

INTERACTION_LEVEL = 0.05
_OPEN_ENDED = re.compile(r"auc.*(inf|if[op]|la?st|end|all)|auc[0_ -]*t$", re.IGNORECASE)


def _has_days(rows: pd.DataFrame) -> bool:
    return "day" in rows and rows["day"].nunique() > 1


def _additive(rows: pd.DataFrame, y: pd.Series) -> LinearModel | None:
    return fit_terms(rows, y, {"dose": factor(rows["level"]), "day": factor(rows["day"])})


def _interaction(rows: pd.DataFrame, y: pd.Series) -> dict[str, float]:
    dose, day = factor(rows["level"]), factor(rows["day"])
    both = (dose[:, :, None] * day[:, None, :]).reshape(len(rows), -1)
    model = fit_terms(rows, y, {"dose": dose, "day": day, "dose x day": both})
    return model.test("dose x day") if model else {"p": math.nan}


def effect_rows(found: Exposures, warnings: list[str]) -> Records:
    """Tests on ln half-life, ln MRT and ranked tmax. An interaction sends each test inside the other's levels."""
    for labels, rows in found.each(["time", "rank"], by_day=False):
        y = rows["y"].rank() if found.kinds[labels["metric"]] == "rank" else rows["y"].map(math.log)
        if y.nunique() < 2:
            continue
        tests: list[tuple[str, str, LinearModel | None]] = []
        if not _has_days(rows):
            tests.append(("dose", "", fit_terms(rows, y, {"dose": factor(rows["level"])})))
        else:
            interaction = _interaction(rows, y)
            yield "dose_day_tests", labels | {"effect": "dose x day", "within": ""} | interaction
            if interaction["p"] < INTERACTION_LEVEL:
                for day, part in rows.groupby("day"):
                    model = fit_terms(part, y[part.index], {"dose": factor(part["level"])})
                    tests.append(("dose", f"day {day:g}", model))
                for dose, part in rows.groupby("level"):
                    model = fit_terms(part, y[part.index], {"day": factor(part["day"])}, ("sequence",))
                    tests.append(("day", f"dose {dose:g}", model))
            else:
                model = _additive(rows, y)
                tests += [("dose", "", model), ("day", "", model)]
        for effect, within, model in tests:
            if model is None:
                warnings.append(
                    f"{title(labels)}: too few distinct values to test {effect} in {within or 'the study'}."
                )
            else:
                yield "dose_day_tests", labels | {"effect": effect, "within": within} | model.test(effect)


def accumulation_rows(found: Exposures, notes: list[str], warnings: list[str]) -> Records:
    """Each later day over the first, with a 95% interval: for each dose if dose and day interact, else for all."""
    for labels, rows in found.each(["exposure"], by_day=False):
        if not _has_days(rows) or labels["metric"] == found.trough:
            continue
        if _OPEN_ENDED.match(labels["metric"]):
            notes.append(
                f"{labels['metric']} has no accumulation ratio, which needs the AUC over one dosing interval on each "
                "day. From concentrations, ask for it as in --interval 0-12."
            )
            continue
        y, days = rows["y"].map(math.log), sorted(set(rows["day"]))
        p = _interaction(rows, y)["p"]
        if p < INTERACTION_LEVEL:
            groups = rows.groupby(["level", "day"])
            term, model = "cell", fit_terms(rows, y, {"cell": factor(groups.ngroup())})
            cells = sorted(set(zip(rows["level"], rows["day"], strict=True)))
            pairs = [
                (dose, day, i, cells.index((dose, days[0])))
                for i, (dose, day) in enumerate(cells)
                if day != days[0] and (dose, days[0]) in cells
            ]
        else:
            term, model = "day", _additive(rows, y)
            pairs = [(math.nan, day, i, 0) for i, day in enumerate(days) if i]
        if model is None:
            warnings.append(f"{title(labels)}: too few distinct values to estimate accumulation.")
            continue
        for dose, day, later, first in pairs:
            ratio = np.exp(interval(*model.contrast(model.level(term, later) - model.level(term, first)), 0.95))
            row = {"day": day, "reference_day": days[0], "dose": dose, **ends(ratio, "ratio"), "interaction_p": p}
            yield "accumulation", labels | row


def _misses_some_days(day: pd.Series, residual: pd.Series) -> bool:
    """Whether the mean residual differs between days, by an F test at 0.001."""
    means, days = residual.groupby(day).transform("mean"), day.nunique()
    between, within, df = ((means - residual.mean()) ** 2).sum(), ((residual - means) ** 2).sum(), len(day) - days
    return bool(df > 0 and between / (days - 1) > special.fdtri(days - 1, df, 0.999) * max(within / df, 1e-6))


def steady_state_rows(found: Exposures, first_day: float, notes: list[str], warnings: list[str]) -> Records:
    """For each dose with troughs on four or more days after `first_day`, the days to 90% of the plateau."""
    if found.trough is None or "day" not in found.design:
        return
    for labels, rows in found.split(found.trough, by_day=False):
        for dose, part in rows[(rows["y"] > 0) & (rows["day"] > first_day)].groupby("level"):
            if part["day"].nunique() < 4:
                continue
            codes, names = pd.factorize(part["subject"])
            fit = time_to_steady_state(codes, part["day"].to_numpy(float) - first_day, part["y"].to_numpy(float))
            notes.append(f"Time to steady state counts from day {first_day:g}, which --first-day changes.")
            own, place = labels | {"dose": dose}, f"{title(labels)} at dose {dose:g}"
            if not fit.converged:
                warnings.append(f"{place}: the steady-state fit did not converge. Do not rely on its times.")
            elif _misses_some_days(part["day"], np.log(part["y"] / fit.fitted)):
                warnings.append(
                    f"{place}: the steady-state curve does not follow the troughs, so do not rely on its times. Check "
                    f"that repeated dosing began on day {first_day:g}; --first-day changes that."
                )
            elif fit.individual[0] > part["day"].max() - first_day:
                warnings.append(f"{place}: some subjects reach steady state only after the last trough.")
            elif fit.average[0] < part["day"].min() - first_day:
                warnings.append(f"{place}: steady state comes before the first trough, so its time is poorly known.")
            times = ends(fit.average, "average", "average_") | ends(fit.individual, "individual", "individual_")
            yield "steady_state", own | {"subjects": len(names), **times, "converged": bool(fit.converged)}
            for code, t90, plateau in zip(fit.subjects, fit.t90, fit.plateau, strict=True):
                yield "steady_state_subjects", own | {"subject": names[code], "t90": t90, "plateau": plateau}
            for subject, day, y, fitted in zip(part["subject"], part["day"], part["y"], fit.fitted, strict=True):
                yield "troughs", own | {"subject": subject, "day": day, "value": y, "fitted": fitted}

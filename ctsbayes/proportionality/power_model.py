"""The power model, ln Y = ln alpha + beta ln dose, and the equivalence rule of Smith et al. (2000)."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ctsbayes.proportionality.model import LinearModel, fit_terms, interval, repeated
from ctsbayes.proportionality.observations import Exposures, Record, title

Limits = tuple[float, float]
Records = Iterator[tuple[str, Record]]  # Each row comes with the name of its table.


def ends(values: object, estimate: str = "estimate", prefix: str = "") -> Record:
    return dict(zip((estimate, f"{prefix}lower", f"{prefix}upper"), np.asarray(values).tolist(), strict=True))


def verdict(lower: float, upper: float, limits: Limits) -> str:
    """Whether an interval of a dose-normalised ratio lies inside, outside or across the limits."""
    if limits[0] * (1 - 1e-12) <= lower and upper <= limits[1] * (1 + 1e-12):
        return "proportional"
    return "not proportional" if upper < limits[0] or lower > limits[1] else "inconclusive"


def max_dose_ratio(lower: float, upper: float, limits: Limits) -> float:
    """The largest r at which r^(lower - 1) and r^(upper - 1) are both within the limits."""
    reach = max((lower - 1) / math.log(limits[0]), (upper - 1) / math.log(limits[1]))
    return math.exp(1 / reach) if reach > 1 / 700 else math.inf


def _fit(rows: pd.DataFrame, random: str) -> LinearModel | None:
    terms = {"slope": np.log(rows[["dose"]].to_numpy(float))}
    if random == "fixed":
        model = fit_terms(rows, rows["y"].map(math.log), terms, ("subject", "period"), "none")
        return None if model is None or "subject" in model.confounded else model
    return fit_terms(rows, rows["y"].map(math.log), terms, ("period",), random)


def _diagnostics(labels: Record, rows: pd.DataFrame, model: LinearModel, random: str) -> Records:
    """The fitted line with its 95% band, and residuals about each subject's own predicted line."""
    for dose in np.geomspace(rows["dose"].min(), rows["dose"].max(), 25):
        band = interval(*model.contrast(model.weights("slope", math.log(dose))), 0.95)
        yield "fitted_line", labels | {"dose": dose} | ends(np.exp(band))
    y = np.log(rows["y"].to_numpy(float))
    residual = y - model.x @ model.fit.beta[0]
    variance = model.fit.residual_sd[0] ** 2
    if random in ("intercept", "slope") and variance > 0:
        between = model.fit.random_covariance[0]
        for own in rows.groupby("subject").indices.values():
            z = model.x[own, : len(between)]
            residual[own] = variance * np.linalg.lstsq(z @ between @ z.T + variance * np.eye(len(z)), residual[own])[0]
    for subject, dose, value, left in zip(rows["subject"], rows["dose"], rows["y"], residual, strict=True):
        row = {"subject": subject, "dose": dose, "value": value, "fitted": value / math.exp(left), "residual": left}
        yield "residuals", labels | row


def power_rows(found: Exposures, random: str | None, limits: Limits, warnings: list[str]) -> Records:
    singulars = []
    for labels, rows in found.each(["exposure"]):
        name = title(labels)
        used = (random or "intercept") if repeated(rows) else "none"
        if random not in (None, used):
            warnings.append(f"{name}: each subject has one value, so the fit is by least squares.")
        if used == "none" and repeated(rows):
            warnings.append(f"{name}: a subject's values are treated as independent, so the interval may mislead.")
        model = _fit(rows, used)
        fitted = model.contrast(np.eye(model.x.shape[1])[1]) if model else (math.nan,) * 3
        if model is None or not np.isfinite(fitted).all():
            simpler = "" if used == "none" else " A simpler --random may work."
            warnings.append(f"{name}: the power model has no fit, as values or doses are too few or alike.{simpler}")
            continue
        singular = used in ("intercept", "slope") and bool(model.fit.singular[0])
        if singular:
            singulars.append(name)
        if model.confounded and repeated(rows):
            warnings.append(f"{name}: period is confounded with dose, so the slope includes any period effect.")
        slope = interval(*fitted, 0.9)
        span, widest = rows["dose"].max() / rows["dose"].min(), max_dose_ratio(slope[1], slope[2], limits)
        row = {
            **dict(zip(("estimate", "se", "df"), fitted, strict=True)),
            **ends(slope),
            "max_dose_ratio": widest,
            "conclusion": verdict(span ** (slope[1] - 1), span ** (slope[2] - 1), limits),
            "covers_one": bool(slope[1] <= 1 <= slope[2]),
            "dose_ratio": span,
            "slope_limit_lower": 1 + math.log(limits[0]) / math.log(span),
            "slope_limit_upper": 1 + math.log(limits[1]) / math.log(span),
            "alpha": math.exp(model.contrast(model.weights("slope", 0.0))[0]),
            "residual_sd": float(model.fit.residual_sd[0]),
            "n": len(rows),
            "subjects": rows["subject"].nunique(),
            "random": used,
            "singular": singular,
        }
        yield "power_model", labels | row
        for step, ratio in (("doubling", 2.0), ("range studied", span), ("largest proportional", widest)):
            if ratio < 1e30:
                normalised = ratio ** (slope - 1)
                row = {
                    "step": step,
                    "dose_ratio": ratio,
                    **ends(ratio**slope, "ratio"),
                    **ends(normalised, "normalised", "normalised_"),
                    "conclusion": verdict(normalised[1], normalised[2], limits),
                }
                yield "dose_ratios", labels | row
        yield from _diagnostics(labels, rows, model, used)
    if singulars:
        check = " Compare with --random intercept." if random == "slope" else ""
        warnings.append(
            "The fit is singular, with a subject variance of 0 or a correlation of ±1, for: "
            f"{'; '.join(singulars)}. The slope is still estimated, but its degrees of freedom are less sure.{check}"
        )

"""Dose as a factor: descriptive statistics, the discrete model, and comparisons of times."""

import math
from itertools import combinations

import numpy as np

from ctsbayes.proportionality.hodges_lehmann import paired_shift, unpaired_shift
from ctsbayes.proportionality.model import factor, fit_terms, interval
from ctsbayes.proportionality.observations import Exposures, title
from ctsbayes.proportionality.power_model import Limits, Records, ends, verdict


def descriptive_rows(found: Exposures) -> Records:
    for labels, rows in found.each(["exposure", "time", "rank"]):
        scales = {"raw": rows["y"]}
        if found.kinds[labels["metric"]] == "exposure":
            scales["per dose"] = rows["y"] / rows["dose"]
        for scale, values in scales.items():
            for dose, y in values.groupby(rows["level"]):
                row = {
                    "scale": scale,
                    "dose": dose,
                    "n": len(y),
                    "mean": y.mean(),
                    "sd": y.std(),
                    "se": y.sem(),
                    **dict(zip(("min", "q25", "median", "q75", "max"), y.quantile(np.linspace(0, 1, 5)), strict=True)),
                    "geometric_mean": math.exp(np.log(y).mean()) if y.min() > 0 else math.nan,
                    "cv_percent": 100 * y.std() / y.mean() if y.mean() else math.nan,
                }
                yield "descriptives", labels | row


def discrete_rows(found: Exposures, limits: Limits, warnings: list[str]) -> Records:
    """ln(Y / dose) on dose as a factor: its F test, and each pair of doses with no adjustment for their number."""
    for labels, rows in found.each(["exposure"]):
        doses = sorted(set(rows["level"]))
        model = fit_terms(rows, (rows["y"] / rows["level"]).map(math.log), {"dose": factor(rows["level"])})
        if model is None or len(doses) < 2:
            warnings.append(f"{title(labels)}: the discrete model has no fit, as values or doses are too few or alike.")
            continue
        yield "discrete_model", labels | model.test("dose")
        for (i, low), (j, high) in combinations(enumerate(doses), 2):
            difference = model.contrast(model.level("dose", j) - model.level("dose", i))
            normalised, wider = (np.exp(interval(*difference, level)) for level in (0.9, 0.95))
            row = {
                "dose": high,
                "reference": low,
                "dose_ratio": high / low,
                **ends(normalised * high / low, "ratio"),
                "lower_95": wider[1] * high / low,
                "upper_95": wider[2] * high / low,
                **ends(normalised, "normalised", "normalised_"),
                "df": difference[2],
                "conclusion": verdict(normalised[1], normalised[2], limits),
            }
            yield "pairwise_ratios", labels | row


def time_mean_rows(found: Exposures) -> Records:
    """Geometric means of half-life and MRT with 90% intervals from the pooled variance. No dose means all doses."""
    for labels, rows in found.each(["time"]):
        if model := fit_terms(rows, rows["y"].map(math.log), {"dose": factor(rows["level"])}):
            means = [(dose, model.level("dose", i)) for i, dose in enumerate(sorted(set(rows["level"])))]
            for dose, weights in [*means, (math.nan, model.x.mean(axis=0))]:
                mean = np.exp(interval(*model.contrast(weights), 0.9))
                yield "time_means", labels | {"dose": dose} | ends(mean, "geometric_mean")


def shift_rows(found: Exposures) -> Records:
    """Median differences in tmax and tlag, within subjects where two doses share any."""
    for labels, rows in found.each(["rank"]):
        groups = [(dose, part.groupby("subject")["y"].mean()) for dose, part in rows.groupby("level")]
        for (low, first), (high, second) in combinations(groups, 2):
            pairs = (second - first).dropna().to_numpy()
            shift = paired_shift(pairs) if len(pairs) else unpaired_shift(second.to_numpy(), first.to_numpy())
            n = len(pairs) or len(first) + len(second)
            row = {"dose": high, "reference": low, "paired": len(pairs) > 0, "n": n}
            yield "time_differences", labels | row | ends(shift, "difference")

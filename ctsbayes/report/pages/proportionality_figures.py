"""The figures of a dose-proportionality report."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ctsbayes.proportionality.observations import title
from ctsbayes.report.drawing import BLUE, GREY, ORANGE, colour, log_axis, panels, picture, short, styled
from ctsbayes.report.page import Picture

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_SUBJECTS = 100  # More lines than this hide one another.


def slices(table: pd.DataFrame, keys: tuple[str, ...] = ("metric", "analyte", "day")) -> dict[str, pd.DataFrame]:
    """A table's parts, by their titles."""
    present = [key for key in keys if key in table]
    return {title(dict(zip(present, labels, strict=True))): part for labels, part in table.groupby(present, sort=False)}


def _by_subject(axes: Axes, rows: pd.DataFrame, x: str, y: str) -> None:
    for _, own in list(rows[rows.duplicated("subject", keep=False)].groupby("subject"))[:_MOST_SUBJECTS]:
        line = own.sort_values(x)
        axes.plot(line[x], line[y], color=GREY, linewidth=0.5, alpha=0.6)


def _boxes(axes: Axes, groups: pd.Series, values: pd.Series) -> None:
    parts = {f"{dose:g}": part.to_numpy() for dose, part in values.groupby(groups)}
    axes.boxplot(list(parts.values()), tick_labels=list(parts), medianprops={"color": ORANGE})
    axes.tick_params("x", labelrotation=90 if len(parts) > 6 else 0)
    axes.set_xlabel("Dose")


def _logs(axes: Axes, which: str) -> None:
    from matplotlib.ticker import LogLocator

    for name in which:
        log_axis(axes, name)
        axis = axes.xaxis if name == "x" else axes.yaxis
        low, high = axis.get_view_interval()
        if high < 100 * low:
            axis.set_major_locator(LogLocator(subs=(1, 2, 3, 5, 7) if high < 12 * low else (1, 3)))


@styled
def metric_figure(name: str, points: pd.DataFrame, line: pd.DataFrame, levels: pd.Series | None) -> Picture:
    from scipy.special import ndtri

    figure, (fit, means, normalised, boxes, residuals, normal) = panels(6, height=2.7)
    _by_subject(fit, points, "dose", "value")
    fit.fill_between(line["dose"], line["lower"], line["upper"], color=ORANGE, alpha=0.25, linewidth=0)
    fit.plot(line["dose"], line["estimate"], color=ORANGE)
    fit.plot(points["dose"], points["value"], ".", color=BLUE)
    fit.set(title="Power model, 95% band", xlabel="Dose", ylabel=short(name, 30))
    _logs(fit, "xy")
    per_dose = points["value"] / points["dose"]
    typical, top = np.exp(np.log(per_dose).mean()), points["dose"].max()
    groups = points["dose"] if levels is None else levels
    centres = points[["dose", "value"]].map(np.log).groupby(groups).mean().map(np.exp)
    means.plot([0, top], [0, top * typical], "--", color=GREY)
    means.plot(centres["dose"], centres["value"], "o", color=BLUE)
    means.set(title="Geometric means", xlabel="Dose")
    _by_subject(normalised, points.assign(value=per_dose), "dose", "value")
    normalised.plot(points["dose"], per_dose, ".", color=BLUE)
    normalised.axhline(typical, linestyle="--", color=GREY)
    normalised.set(title="Divided by dose", xlabel="Dose")
    _logs(normalised, "x")
    if (doses := np.unique(points["dose"])).size <= 4:
        for panel in (fit, normalised):
            panel.set_xticks(doses, [f"{dose:g}" for dose in doses])
    _boxes(boxes, pd.Series(0, points.index) if levels is None else levels, per_dose)
    boxes.set_title("Divided by dose: quartiles")
    if levels is None:
        boxes.set_xticks([1], ["All"])
    residuals.plot(points["fitted"], points["residual"], ".", color=BLUE)
    residuals.axhline(0, color=GREY)
    residuals.set(title="Residuals of the logarithm", xlabel="Fitted value")
    _logs(residuals, "x")
    if points["fitted"].max() >= 1000:  # Long labels would run together.
        residuals.tick_params("x", labelrotation=45)
    scores = ndtri((np.arange(len(points)) + 0.5) / len(points))
    normal.plot(scores, scores * points["residual"].std(), color=GREY)
    normal.plot(scores, np.sort(points["residual"]), ".", color=BLUE)
    normal.set(title="Q-Q plot of residuals", xlabel="Normal quantile")
    return picture(figure, f"{name}. Dashed lines show exact proportionality. Thin lines join a subject's values.")


@styled
def time_figure(parts: dict[str, pd.DataFrame]) -> Picture:
    figure, axes = panels(len(parts), height=2.7)
    for panel, (name, rows) in zip(axes, parts.items(), strict=True):
        _boxes(panel, rows["level"], rows["y"])
        panel.set_title(short(name, 30))
    return picture(figure, "Times by dose.")


@styled
def profile_figure(parts: dict[str, pd.DataFrame]) -> Picture:
    figure, axes = panels(2 * len(parts), columns=2)
    doses = sorted({dose for rows in parts.values() for dose in rows["dose"]})
    for index, (name, rows) in enumerate(parts.items()):
        for dose, own in rows.groupby("dose"):
            times = own["time"]
            if times.nunique() > 2 * own.groupby("subject").size().max():  # Actual times: pool like-numbered samples.
                times = times.groupby(times.groupby(own["subject"]).rank()).transform("median")
            median = own["conc"].groupby(times).median()
            for panel, shown in zip(axes[2 * index :], (median, median[median > 0]), strict=False):
                panel.plot(shown, ".-", color=colour(doses.index(dose)), label=f"Dose {dose:g}")
                panel.set(title=short(name), xlabel="Time", ylabel="Concentration")
        _logs(axes[2 * index + 1], "y")
    return picture(figure, "Median profiles, on linear and logarithmic scales.")


def _trough_panels(axes: Iterator[Axes], name: str, rows: pd.DataFrame, subjects: pd.DataFrame) -> None:
    course, residuals, times = next(axes), next(axes), next(axes)
    _by_subject(course, rows, "day", "fitted")
    course.plot(rows.groupby("day")["value"].mean(), "o-", color=BLUE)
    course.set(title=short(name, 30), xlabel="Day", ylabel="Trough")
    residuals.plot(rows["day"], np.log(rows["value"] / rows["fitted"]), ".", color=BLUE)
    residuals.axhline(0, color=GREY)
    residuals.set(xlabel="Day", ylabel="Residual of the logarithm")
    times.hist(subjects["t90"].dropna().round(3), color=BLUE)
    times.set(xlabel="Days to 90% of the plateau", ylabel="Subjects")


@styled
def trough_figure(troughs: pd.DataFrame, subjects: pd.DataFrame) -> Picture:
    keys = [key for key in ("analyte", "dose") if key in troughs]
    parts = troughs.groupby(keys)
    figure, axes = panels(3 * len(parts), height=2.5)
    remaining = iter(axes)
    for (labels, rows), (_, own) in zip(parts, subjects.groupby(keys), strict=True):
        _trough_panels(remaining, " ".join([*map(str, labels[:-1]), f"Dose {labels[-1]:g}"]), rows, own)
    return picture(figure, "Mean troughs by day over each subject's fitted curve, the residuals, and subjects' times.")

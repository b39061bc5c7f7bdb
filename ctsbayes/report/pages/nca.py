"""The report of a non-compartmental analysis. It draws a bounded number of profiles, however many there are."""

from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from ctsbayes.data.nca.table import NcaResult
from ctsbayes.report import drawing
from ctsbayes.report.numbers import count, plain
from ctsbayes.report.page import Block, Heading, HtmlTable, Page, Paragraph, Section
from ctsbayes.report.records import cut_note

_MOST_TABLES, _MOST_LINES, _MOST_FITS, _MOST_ROWS = 6, 80, 12, 200
_LABELS = {
    "cmax": "Cmax",
    "tmax": "tmax",
    "auc_last": "AUC last",
    "auc_inf": "AUC inf",
    "auc_tau": "AUC tau",
    "half_life": "Half-life",
    "mrt": "MRT",
    "clearance": "Clearance",
    "volume": "Volume",
}
_RULES = (
    "Values below the limit are 0 before the first measurable one, and are left out after it. The terminal slope is "
    "the log-linear fit with the best adjusted R² over the last three or more points after the peak and the end of "
    "any infusion, preferring more points within 0.0001. For a bolus the peak may join the fit, and C(0) is "
    "extrapolated from the first two samples. Clearance is dose / AUC inf, or dose / AUC tau at steady state, and "
    "volume is clearance / slope, with no conversion of units; after an oral dose, both are divided by the unknown "
    "bioavailability."
)


def headline(result: NcaResult) -> str:
    metrics = result.metrics
    return (
        f"{count(len(metrics), 'profile')} from {count(metrics['subject'].nunique(), 'subject')}, "
        f"{metrics['half_life'].count():,} with a terminal phase."
    )


def _cell(value: object) -> str:
    return plain(value, 4) if isinstance(value, float) else str(value)


def _name(row: pd.Series, keys: list[str]) -> str:
    return ", ".join(f"{key} {row[key]:g}" if isinstance(row[key], float) else f"{key} {row[key]}" for key in keys)


def _labels(result: NcaResult) -> dict[str, str]:
    areas = [name for name in result.metrics if str(name).startswith("auc_") and name not in _LABELS]
    labels = _LABELS | {str(name): "AUC " + str(name)[4:].replace("_", " to ") for name in areas}
    return {name: label for name, label in labels.items() if name in result.metrics and result.metrics[name].count()}


def _group_keys(result: NcaResult) -> list[str]:
    """What the summaries are split by. A dose that is nearly each subject's own does not form groups."""
    metrics = result.metrics
    keys = [key for key in ("analyte", "route", "treatment", "dose", "day", "occasion") if key in metrics]
    own_doses = "dose" in metrics and metrics["dose"].nunique() > min(20, len(metrics) / 2)
    return [key for key in keys if metrics[key].nunique() > 1 and not (key == "dose" and own_doses)]


def _geometric_mean(values: pd.Series) -> float:
    return float(np.exp(np.log(values).mean())) if (values > 0).all() else np.nan


def _summary(group: pd.DataFrame, labels: dict[str, str]) -> HtmlTable:
    rows = []
    for metric, label in labels.items():
        values = group[metric].dropna()
        geometric = np.nan if metric == "tmax" else _geometric_mean(values)
        cv = 100 * values.std() / values.mean() if values.mean() > 0 else np.nan
        numbers = [values.mean(), values.std(), cv, geometric, values.min(), values.median(), values.max()]
        rows.append([label, str(len(values)), *map(plain, numbers)])
    return HtmlTable(["Metric", "n", "Mean", "SD", "CV%", "Geometric mean", "Min", "Median", "Max"], rows)


def _typical(metric: str, values: pd.Series) -> str:
    return plain(float(values.median()) if metric == "tmax" else _geometric_mean(values))


def _tiles(result: NcaResult, labels: dict[str, str]) -> list[tuple[str, str]]:
    """Typical values, unless the profiles fall into groups that should not be pooled."""
    shown = [] if _group_keys(result) else [m for m in labels if m in ("cmax", "tmax", "auc_last", "half_life")]
    titles = {metric: f"{labels[metric]}, {'median' if metric == 'tmax' else 'geometric mean'}" for metric in shown}
    return [(_typical(metric, result.metrics[metric].dropna()), title) for metric, title in titles.items()]


def _summaries(result: NcaResult, labels: dict[str, str]) -> list[Block]:
    """A table for each group, or a row for each if there are many."""
    keys = _group_keys(result)
    if not keys:
        return [_summary(result.metrics, labels)]
    groups = result.metrics.groupby(keys, dropna=False)
    blocks: list[Block] = []
    if groups.ngroups <= _MOST_TABLES:
        for _, group in groups:
            name = _name(group.iloc[0], keys)
            blocks += [Heading(name[0].upper() + name[1:]), _summary(group, labels)]
        return blocks
    rows = [
        [*map(_cell, levels), str(len(group)), *(_typical(metric, group[metric].dropna()) for metric in labels)]
        for levels, group in islice(groups, _MOST_ROWS)
    ]
    caption = "Geometric means of the values that are not missing, and the median of tmax."
    if groups.ngroups > _MOST_ROWS:
        caption += f" These are the first {_MOST_ROWS} of {groups.ngroups:,} groups."
    return [HtmlTable([*map(str.capitalize, keys), "Profiles", *labels.values()], rows, caption, len(keys))]


def _axis(result: NcaResult, role: str, label: str) -> str:
    return f"{label} ({drawing.short(result.units[role], 20)})" if role in result.units else label


def _samples_of(result: NcaResult, shown: pd.DataFrame) -> list[pd.DataFrame]:
    keys = list(result.keys)
    joined = shown[keys].assign(place=range(len(shown))).merge(result.samples, on=keys)
    return [samples for _, samples in joined.groupby("place")]


@drawing.styled
def _profiles(result: NcaResult) -> Block:
    metrics = result.metrics
    shown = metrics.iloc[np.linspace(0, len(metrics) - 1, min(len(metrics), _MOST_LINES)).astype(int)]
    keys = [key for key in _group_keys(result) if key in ("analyte", "route", "treatment", "dose")]
    words = [key for key in keys if key != "dose"]
    names = [
        drawing.short(", ".join([*map(str, row[words]), *([_name(row, ["dose"])] if "dose" in keys else [])]))
        for _, row in shown.iterrows()
    ]
    groups = list(dict.fromkeys(names))
    figure, (linear, log) = drawing.panels(2)
    for index, (name, samples) in enumerate(zip(names, _samples_of(result, shown), strict=True)):
        label = name if names.index(name) == index and len(groups) <= len(drawing.COLOURS) else ""
        for axes, part in ((linear, samples), (log, samples[samples["conc"] > 0])):
            colour = drawing.colour(groups.index(name))
            axes.plot(part["time"], part["conc"], ".-", color=colour, linewidth=0.8, ms=3, alpha=0.6, label=label)
            axes.set(xlabel=_axis(result, "time", "Time"), ylabel=_axis(result, "conc", "Concentration"))
    if (shown["cmax"] > 0).any():
        drawing.log_axis(log, "y")
    caption = "The profiles, on a linear and a log scale."
    return drawing.picture(figure, caption + cut_note(len(shown), len(metrics), "profiles"))


@drawing.styled
def _fits(result: NcaResult) -> list[Block]:
    shown = result.metrics.dropna(subset="lambda_z").nsmallest(_MOST_FITS, "adjusted_r2")
    if shown.empty:
        return []
    keys = [key for key in result.keys if key == "subject" or (key != "dose" and result.metrics[key].nunique() > 1)]
    figure, panels = drawing.panels(len(shown), height=2.1)
    for axes, (_, row), samples in zip(panels, shown.iterrows(), _samples_of(result, shown), strict=True):
        measurable = samples[samples["conc"] > 0]
        used = measurable.tail(int(row["lambda_z_points"]))
        line = np.exp(np.log(used["conc"]).mean() - row["lambda_z"] * (used["time"] - used["time"].mean()))
        axes.plot(measurable["time"], measurable["conc"], "o", color=drawing.GREY, ms=3)
        axes.plot(used["time"], used["conc"], "o", used["time"], line, "-", color=drawing.ORANGE, ms=4)
        name = drawing.wrapped(_name(row, keys), len(shown))
        axes.set_title(f"{name}\nAdjusted R² {row['adjusted_r2']:.3f}", fontsize=9)
        low, high = np.log10(measurable["conc"].agg(["min", "max"]))
        axes.set_ylim(10 ** np.floor(low - 0.05), 10 ** np.ceil(high + 0.05))
        drawing.log_axis(axes, "y")
    figure.supxlabel(_axis(result, "time", "Time"), fontsize=10)
    figure.supylabel(_axis(result, "conc", "Concentration"), fontsize=10)
    return [drawing.picture(figure, "The fits with the lowest adjusted R², with the points they use in orange.")]


def _listing(result: NcaResult, labels: dict[str, str]) -> list[Block]:
    metrics, keys = result.metrics, list(result.keys)
    heads = [key.capitalize() for key in keys]

    def cells(rows: pd.DataFrame, columns: list[str]) -> list[list[str]]:
        return [list(map(_cell, row)) for row in rows.head(_MOST_ROWS)[keys + columns].itertuples(index=False)]

    caption = f"The first {_MOST_ROWS} profiles; nca.csv has them all." if len(metrics) > _MOST_ROWS else ""
    blocks: list[Block] = [HtmlTable([*heads, *labels.values()], cells(metrics, list(labels)), caption, len(keys))]
    large = (100 * metrics["extrapolated"]).map("; {:.0f}% extrapolated".format).where(metrics["large_extrapolation"])
    remarks = metrics.assign(remark=(metrics["reason"] + large.fillna("")).str.removeprefix("; ")).query("remark != ''")
    if len(remarks):
        caption = "The profiles that have a remark." + cut_note(_MOST_ROWS, len(remarks), "profiles")
        blocks.append(HtmlTable([*heads, "Remark"], cells(remarks, ["remark"]), caption, len(keys) + 1))
    return blocks


def nca_page(result: NcaResult, source: str) -> Page:
    labels = _labels(result)
    summaries = _summaries(result, labels)
    if result.units:
        summaries.insert(0, Paragraph(f"Units: {', '.join(f'{k} in {unit}' for k, unit in result.units.items())}."))
    sections = [
        Section("Concentrations", [_profiles(result)]),
        Section("Summary", summaries),
        Section("Terminal phase", _fits(result)),
        Section("Each profile", _listing(result, labels)),
        Section("Method", [Paragraph(text) for text in (*result.notes, _RULES)]),
    ]
    title = f"Non-compartmental analysis of {Path(source).name}"
    return Page(title, [headline(result)], sections, result.warnings, _tiles(result, labels))

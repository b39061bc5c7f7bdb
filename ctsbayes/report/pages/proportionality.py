"""The report of a dose-proportionality study."""

import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ctsbayes.proportionality.observations import title
from ctsbayes.proportionality.run import Assessment
from ctsbayes.report.numbers import count, plain
from ctsbayes.report.page import Block, Heading, HtmlTable, Page, Paragraph, Section
from ctsbayes.report.pages import proportionality_figures as figures
from ctsbayes.report.records import spaced

_MOST_DAYS, _MOST_ANSWERS = 3, 6
_MODELS = {
    "none": "least squares",
    "fixed": "least squares with fixed subjects",
    "intercept": "REML with a random intercept",
    "slope": "REML with a random intercept and slope",
}
_PAIR = {"Dose": "dose", "Against": "reference"}
_NORMALISED = {"Divided by dose (90%)": "normalised normalised_lower normalised_upper", "Conclusion": "conclusion"}
# For each table: its caption, and under each heading one column, a range, or an estimate and its interval.
_LAYOUTS: Mapping[str, tuple[str, Mapping[str, str]]] = {
    "power_model": (
        "The conclusion compares the slope's interval with its limits. Whether it covers 1 is a separate question.",
        {"Slope (90%)": "estimate lower upper", "df": "df", "Limits": "slope_limit_lower slope_limit_upper"}
        | {"Conclusion": "conclusion", "Covers 1": "covers_one"},
    ),
    "dose_ratios": (
        "The change in exposure for an r-fold dose. An r beyond the range studied is an extrapolation.",
        {"Step": "step", "r": "dose_ratio", "Ratio (90%)": "ratio lower upper"} | _NORMALISED,
    ),
    "descriptives": (
        "Statistics by dose. The CSV file adds standard errors, quartiles and values divided by dose.",
        {"Dose": "dose", "n": "n", "Mean": "mean", "SD": "sd", "CV%": "cv_percent"}
        | {"Geometric mean": "geometric_mean", "Median (range)": "median min max"},
    ),
    "discrete_model": (
        "Does exposure divided by dose differ between doses? A small p rejects exact proportionality, however small "
        "the departure.",
        {"F": "f", "df": "df1", "Error df": "df2", "p": "p"},
    ),
    "pairwise_ratios": (
        "Each dose against the next lower, with no adjustment for multiplicity. The CSV file has every pair.",
        _PAIR | {"Ratio (90%)": "ratio lower upper"} | _NORMALISED,
    ),
    "dose_day_tests": (
        "Tests on the logarithms of half-life and MRT, and on the ranks of tmax and tlag.",
        {"Effect": "effect", "Within": "within", "F": "f", "df": "df1", "Error df": "df2", "p": "p"},
    ),
    "time_means": (
        "Geometric means, with intervals from the pooled variance.",
        {"Dose": "dose", "Geometric mean (90%)": "geometric_mean lower upper"},
    ),
    "time_differences": (
        "Hodges-Lehmann differences from the next lower dose. Very small groups allow no 95% interval.",
        _PAIR | {"Within subjects": "paired", "Difference (95%)": "difference lower upper"},
    ),
    "accumulation": (
        "Ratios are given by dose if dose and day interact (p < 0.05). An AUC must cover the same interval each day.",
        {"Against day": "reference_day", "Dose": "dose", "Ratio (95%)": "ratio lower upper"}
        | {"Interaction p": "interaction_p"},
    ),
    "steady_state": (
        "Days to 90% of the plateau: the median subject (average) and the 90th percentile (individual). A dash marks "
        "a bound that needs more subjects. The intervals treat each predicted time as known, so they are too narrow "
        "when subjects differ little.",
        {"Dose": "dose", "Subjects": "subjects", "Average (95%)": "average average_lower average_upper"}
        | {"Individual (95%)": "individual individual_lower individual_upper"},
    ),
}


def _aligned(values: Sequence[float], least_decimals: int) -> list[str]:
    """With the same decimals: enough to give the first value three digits."""
    if not 1e-4 <= abs(values[0]) < 1e9:
        return [plain(value) for value in values]
    decimals = max(least_decimals, 2 - math.floor(math.log10(abs(values[0]))))
    return [f"{value:,.{decimals}f}" if abs(value) < 1e9 else plain(value) for value in values]


def _cell(row: Mapping[Any, Any], columns: str) -> str:
    value, *bounds = (row[column] for column in columns.split())
    if bounds:
        judged = columns.startswith(("estimate", "slope_limit", "normalised"))  # These are compared with limits.
        first, *others = _aligned([value, *bounds], 3 if judged else 0)
        return f"{first} to {others[0]}" if len(others) == 1 else f"{first} ({' to '.join(others)})"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, str):
        return value
    if columns in ("dose", "reference"):
        return "all" if pd.isna(value) else f"{value:g}"
    return "<0.001" if columns in ("p", "interaction_p") and value < 0.001 else plain(value)


def _tables(findings: Assessment, *names: str) -> Iterator[Block]:
    for name in names:
        if (table := findings.tables.get(name)) is None:
            continue
        if "scale" in table:
            table = table[table["scale"] == "raw"]
        if "reference" in table:
            keys = [key for key in ("metric", "analyte", "day", "reference") if key in table]
            table = table.drop_duplicates(keys)
        caption, layout = _LAYOUTS[name]
        records = table.to_dict("records")
        layout = {head: own for head, own in layout.items() if any(_cell(row, own) for row in records)}
        rows = [[title(row), *(_cell(row, own) for own in layout.values())] for row in records]
        yield HtmlTable(["Metric", *layout], rows, caption, 1 + len({"Step", "Effect", "Within"} & set(layout)))


def _answer(row: Mapping[Any, Any]) -> str:
    side = "more" if row["estimate"] > 1 else "less"
    detail = {
        "proportional": "",
        "inconclusive": f" Proportionality is shown only up to a {plain(row['max_dose_ratio'])}-fold range.",
        "not proportional": f" Exposure rises {side} than proportionally.",
    }[row["conclusion"]]
    return (
        f"{title(row)}: {row['conclusion']} over the {plain(row['dose_ratio'])}-fold range of doses. The slope is "
        f"{row['estimate']:.3f} (90% interval {row['lower']:.3f} to {row['upper']:.3f}).{detail}"
    )


def _answer_over_days(name: str, fits: pd.DataFrame) -> str:
    verdicts = "; ".join(
        f"{conclusion} on {'each of ' if days == len(fits) else ''}{count(days, 'day')}"
        for conclusion, days in fits["conclusion"].value_counts().items()
    )
    return f"{name}: {verdicts}. The slopes run from {fits['estimate'].min():.3f} to {fits['estimate'].max():.3f}."


def answers(findings: Assessment) -> list[str]:
    """A sentence for each power model or, if they are many, one for all the days of a metric."""
    sentences: list[str] = []
    crowded = len(findings.tables["power_model"]) > _MOST_ANSWERS
    for name, fits in figures.slices(findings.tables["power_model"], ("metric", "analyte")).items():
        many = len(fits) > (1 if crowded else _MOST_DAYS)
        sentences += [_answer_over_days(name, fits)] if many else map(_answer, fits.to_dict("records"))
    return sentences


def _profiles(findings: Assessment) -> Iterator[Block]:
    found = findings.observations
    if found.samples is None or "level" not in found.design:
        return
    keys = [key for key in ("subject", "analyte", "period", "day", "dose") if key in found.samples]
    samples = found.samples.dropna(subset="conc").assign(metric="Concentration")
    samples = samples[(samples["dose"] > 0) & (samples.groupby(keys)["time"].transform("size") >= 3)]
    if len(samples):
        yield figures.profile_figure(figures.slices(samples))


def _fits(findings: Assessment) -> Iterator[Block]:
    lines = figures.slices(findings.tables["fitted_line"])
    rows = {title(labels): part for labels, part in findings.observations.each(["exposure"])}
    for metric, residuals in figures.slices(findings.tables["residuals"], ("metric", "analyte")).items():
        days = list(figures.slices(residuals).items())
        yield Heading(metric)
        if len(days) > _MOST_DAYS:
            yield Paragraph(f"These are the first and last of {len(days)} days. residuals.csv has them all.")
            days = spaced(days, 2)
        for name, points in days:
            levels = rows[name]["level"].set_axis(points.index) if "level" in rows[name] else None
            yield figures.metric_figure(name, points, lines[name], levels)


def proportionality_page(findings: Assessment) -> Page:
    found, tables = findings.observations, findings.tables
    fitted = " or ".join(_MODELS[kind] for kind in tables["power_model"]["random"].unique())
    method = Paragraph(
        f"ln(exposure) = ln(alpha) + slope × ln(dose), fitted by {fitted}"
        f"{', with period as a factor where it can be told from dose' if 'period' in found.design else ''}. Exposure "
        "is proportional over a range if the 90% interval of its ratio, divided by the ratio of the doses, lies within "
        f"{findings.limits[0]:g} to {findings.limits[1]:g}."
    )
    times = list(_tables(findings, "dose_day_tests", "time_means", "time_differences"))
    if times:
        times.append(figures.time_figure({title(labels): rows for labels, rows in found.each(["time", "rank"])}))
    repeated = list(_tables(findings, "accumulation", "steady_state"))
    if "troughs" in tables:
        repeated.append(figures.trough_figure(tables["troughs"], tables["steady_state_subjects"]))
    sections = [
        Section("Power model", [method, *_tables(findings, "power_model", "dose_ratios")]),
        Section("Notes on the data", [Paragraph(note) for note in findings.notes]),
        Section("Descriptive statistics", [*_profiles(findings), *_tables(findings, "descriptives")]),
        Section("Dose as a factor", list(_tables(findings, "discrete_model", "pairwise_ratios"))),
        Section("Half-life and other times", times),
        Section("Accumulation and steady state", repeated),
        Section("Fits and residuals", list(_fits(findings))),
    ]
    return Page(f"Dose proportionality: {Path(found.source).name}", answers(findings), sections, findings.warnings)

"""The report's account of success against the true effect, and of the truth given the result."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ctsbayes.report import drawing
from ctsbayes.report.drawing import BLUE, GREY, ORANGE, panels, percent_axis, picture, short, styled
from ctsbayes.report.numbers import plain, share
from ctsbayes.report.page import Block, HtmlTable, Paragraph, Picture
from ctsbayes.report.records import (
    Record,
    case_cell,
    case_header,
    cut_note,
    detail_records,
    grouped,
    leading,
    spaced,
    table_records,
)
from ctsbayes.results.result import ResultData

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CASES = 4
_TABLES = ("operating_characteristics", "given_success")


def _cases(results: ResultData) -> tuple[list[Record], int]:
    """The cases to show, each with its curve, bars and summaries, and how many there are in all."""
    effects = detail_records(results, "effect")
    names = [name for name in leading(results) if any(row["analysis"] == name for row in effects)]
    points = spaced(sorted({row["point"] for row in effects}), 3 if len(names) == 1 else 2)
    chosen = [row for name in names for row in effects if row["analysis"] == name and row["point"] in points]
    parts = {name: table_records(results, name) for name in _TABLES} | {"bars": detail_records(results, "effect_bars")}
    cases = []
    for effect in chosen[:_MOST_CASES]:
        place = effect["point"], effect["analysis"]
        own = {name: [row for row in rows if (row["point"], row["analysis"]) == place] for name, rows in parts.items()}
        cases.append({**effect, **own, "case": own["given_success"][0]["case"]})
    return cases, len(results.tables["summary"])


def _draw_curve(panel: Axes, case: Record, edges: Sequence[float], prior: Sequence[float]) -> None:
    rows = case["operating_characteristics"]
    x, y, error = (np.array([row[column] for row in rows]) for column in ("effect", "chance", "chance_se"))
    heights = 0.4 * np.array(prior) / max(prior)
    panel.stairs(heights, edges, fill=True, color=GREY, alpha=0.3, label="Prior")
    panel.fill_between(x, y - 2 * error, y + 2 * error, color=BLUE, alpha=0.2, linewidth=0)
    panel.plot(x, y, "o-", ms=2.5, color=BLUE, label="Success")
    percent_axis(panel, "y", "Chance of success")


@styled
def _figure(cases: Sequence[Record], total: int) -> Picture:
    figure, axes = panels(2 * len(cases), 2, 3.2 if len(cases) == 1 else 2.8)
    for case, left, right in zip(cases, axes[::2], axes[1::2], strict=True):
        bars = case["bars"]
        edges = [bars[0]["left"], *(row["right"] for row in bars)]
        prior = [row["success"] + row["failure"] for row in bars]
        _draw_curve(left, case, edges, prior)
        right.stairs(prior, edges, fill=True, color=GREY, alpha=0.3, label="Prior")
        for given, colour, line in (("success", BLUE, "-"), ("failure", ORANGE, "--")):
            if not math.isnan(_effect_row(case, given)["mean"]):
                shares = [row[given] / case["chances"][given] for row in bars]
                right.stairs(shares, edges, color=colour, linewidth=1.6, linestyle=line, label=f"Given {given}")
        percent_axis(right, "y", "Chance of each range", full=False)
        kind = "Parameter" if case["source"] == "parameter" else "True"
        for panel in (left, right):
            margin = 0.02 * (edges[-1] - edges[0])
            panel.set(xlabel=short(f"{kind} {case['quantity']}", 54), xlim=(edges[0] - margin, edges[-1] + margin))
            panel.set_title(drawing.wrapped(case["case"], 2), loc="left", fontweight="bold", pad=10)
    drawing.legend(figure, max(axes[1::2], key=lambda panel: len(panel.patches)))
    caption = (
        "Left: the chance of success at each true value, averaged over the rest of the prior, with a band of two "
        "Monte Carlo SEs. The grey shape is the prior. Right: how the result would shift that prior."
    )
    return picture(figure, caption + cut_note(len(cases), total, "cases"))


def _effect_row(case: Record, given: str) -> Record:
    rows: list[Record] = case["given_success"]
    return next(row for row in rows if (row["quantity"], row["given"]) == (case["quantity"], given))


def _rounded(row: Record, column: str) -> str:
    """Three digits, or two if the standard error does not support them."""
    value, error = row[column], row[f"{column}_se"]
    if not (0 < abs(value) < math.inf and 0 < error < math.inf):
        return plain(value)
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 1
    return plain(value, min(max(digits, 2), 3))


def _range(row: Record) -> str:
    return f"{_rounded(row, 'q05')} to {_rounded(row, 'q95')}"


def _sentence(case: Record) -> str:
    prior, success, failure = (_effect_row(case, given) for given in ("prior", "success", "failure"))
    subject = f"the parameter {case['quantity']}" if case["source"] == "parameter" else "the true effect"
    named = "" if case["source"] == "parameter" else f" ({case['quantity']})"
    text = f"{subject}{named} has a prior median of {_rounded(prior, 'q50')} (90% range {_range(prior)})."
    text = f"{case['case']}: {text}" if case["case"] else text[0].upper() + text[1:]
    for row in (success, failure):
        if math.isnan(row["mean"]):
            text += f" {row['given'].capitalize()} is too rare to describe."
            continue
        text += f" Given {row['given']}, its median is {_rounded(row, 'q50')} ({_range(row)})"
        text += (
            f", and the chance that it is {case['claim']} is {share(row, 'p_alternative')}." if case["claim"] else "."
        )
    return text


def _table(cases: Sequence[Record]) -> HtmlTable:
    rows = []
    for case in cases:
        for place, (quantity, trio) in enumerate(grouped(case["given_success"], "quantity").items()):
            cells = ["–" if math.isnan(row["mean"]) else f"{_rounded(row, 'q50')} ({_range(row)})" for row in trio]
            name = "True effect" if trio[0]["source"] == "means" else quantity
            rows.append([*(cell * (place == 0) for cell in case_cell(case)), name, *cells])
            if quantity == case["quantity"] and case["claim"]:
                chances = [share(row, "p_alternative") for row in trio]
                rows.append([*("" for _ in case_cell(case)), f"Chance it is {case['claim']}", *chances])
    header = [*case_header(cases), "Quantity", "Prior", "Given success", "Given failure"]
    caption = (
        "Median (90% range) of the truth, knowing only whether there was success. "
        "given_success.csv has every analysis, with means and Monte Carlo standard errors."
    )
    return HtmlTable(header, rows, caption, len(header) - 3)


def operating_blocks(results: ResultData, records: Sequence[Record]) -> Iterator[Block]:
    if "effect" not in results.details:
        return
    cases, total = _cases(results)
    if not cases:
        return
    assurance = {(row["point"], row["analysis"]): row["assurance"] for row in records}
    for case in cases:
        chance = assurance[case["point"], case["analysis"]]
        case["chances"] = {"success": chance, "failure": 1 - chance}
    yield Paragraph(_sentence(cases[0]))
    if any(case["source"] == "parameter" for case in cases):
        yield Paragraph(
            "Where the true effect is not known as a quantity that varies, the parameter that moves power most stands "
            "in for it. To see the effect itself, give the test 'truth:', the true value of its estimate."
        )
    yield _figure(cases, total)
    yield _table(cases)

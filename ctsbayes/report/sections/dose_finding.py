"""The report's account of dose finding: fitted curves, estimated doses, and the chance that they are right."""

import math
from collections.abc import Iterator, Sequence

from ctsbayes.questions.operating_characteristics.dose_finding import FACTOR, TOLERANCE
from ctsbayes.report import drawing
from ctsbayes.report.drawing import BLUE, GREY, ORANGE, legend, panels, picture, short, styled, wrapped
from ctsbayes.report.numbers import count, percent, plain, share
from ctsbayes.report.page import Block, HtmlTable, Paragraph, Picture
from ctsbayes.report.records import (
    Record,
    case_cell,
    case_header,
    case_note,
    cut_note,
    detail_records,
    spaced,
    table_records,
)
from ctsbayes.results.result import ResultData

_MOST_PANELS = 6
_CORRECT, _WITHIN = f"within a factor of {FACTOR:g} of the true one", f"within {TOLERANCE:.0%} of the target"
_CHANCES = {"p_correct": "Correct dose", "p_effect_within": f"Effect {_WITHIN}", "p_reached": "Fit reaches the target"}


def _cases(results: ResultData) -> list[Record]:
    """Each case's details, with its rows, and among them the one for the analysis's own target."""
    rows: dict[tuple[int, str], list[Record]] = {}
    for row in table_records(results, "dose_finding"):
        rows.setdefault((row["point"], row["analysis"]), []).append(row)
    cases = []
    for detail in detail_records(results, "dose_finding"):
        found = rows[detail["point"], detail["analysis"]]
        own = next((row for row in found if math.isclose(row["target_effect"], detail["target"])), None)
        cases.append({**detail, **detail["figures"], "case": found[0]["case"], "rows": found, "own": own})
    return cases


def dose_answers(results: ResultData) -> Iterator[str]:
    judged = [case for case in _cases(results) if case["own"] and not case["obstacle"]]
    if judged:
        best = max(judged, key=lambda case: case["own"]["p_correct"])
        yield (
            f"The chance of estimating the {best['predictor']} for an effect of {best['target']:g} {_CORRECT} is "
            f"{share(best['own'], 'p_correct')}{' at best' * (len(judged) > 1)}{case_note(best)}. The chance that the "
            f"true effect there is {_WITHIN} is {share(best['own'], 'p_effect_within')}."
        )


@styled
def _curves(cases: Sequence[Record], cut: str) -> Picture:
    figure, axes = panels(len(cases), height=2.9)
    for panel, case in zip(axes, cases, strict=True):
        low, middle, high = case["fitted"]
        panel.fill_between(case["x"], low, high, color=BLUE, alpha=0.2, linewidth=0, label="90% of fitted curves")
        panel.plot(case["x"], middle, color=BLUE, label="Median fit")
        if case["true"]:
            low, middle, high = case["true"]
            panel.plot(case["x"], middle, color=ORANGE, linestyle="--", label="True curve")
            if low != high:
                panel.plot(case["x"], low, ":", color=ORANGE, label="90% of true curves")
                panel.plot(case["x"], high, ":", color=ORANGE)
        floor = [0.025] * len(case["arms"])
        panel.plot(case["arms"], floor, "^", color="black", transform=panel.get_xaxis_transform(), label="Arms")
        panel.set(xlabel=short(case["predictor"]), ylabel=short(case["endpoint"], 30))
        panel.set_title(wrapped(case["case"], len(cases)))
    legend(figure, axes[0])
    return picture(
        figure,
        "The curves that simulated trials fit, with each arm marked at its mean. The true curve is the mean for a "
        f"typical subject, whose random effects are zero.{cut}",
    )


@styled
def _doses(cases: Sequence[Record], cut: str) -> Picture:
    figure, axes = panels(len(cases), height=2.7)
    for panel, case in zip(axes, cases, strict=True):
        edges, true = case["edges"], case["own"]["true_dose"]
        panel.stairs(case["shares"], edges, fill=True, color=BLUE, alpha=0.6, label="Estimated dose")
        if math.isfinite(true):
            panel.axvspan(true / FACTOR, true * FACTOR, color=ORANGE, alpha=0.1, linewidth=0, zorder=0)
            panel.axvline(true, color=ORANGE, linestyle="--", label="True dose")
        drawing.log_axis(panel, "x")
        if edges[-1] / edges[0] < 100:
            panel.xaxis.set_minor_formatter(lambda value, _: f"{value:g}" if f"{value:e}"[0] in "25" else "")
        drawing.percent_axis(panel, "y", "Share of trials", full=False)
        panel.margins(y=0.18)
        never = f"Never reach the target: {percent(case['never'], 0.01)}"
        panel.text(0.98, 0.98, never, ha="right", va="top", transform=panel.transAxes, fontsize=9, backgroundcolor="w")
        panel.set_xlabel(f"{short(case['predictor'], 20)} for an effect of {case['target']:g}")
        panel.set_title(wrapped(case["case"], len(cases)))
    legend(figure, axes[0])
    return picture(
        figure,
        f"The estimated dose, with the far tails gathered in the end bars. Any shading spans a factor of {FACTOR:g} "
        f"around the true dose (its median, if it is uncertain).{cut}",
    )


@styled
def _chances(cases: Sequence[Record], cut: str) -> Picture:
    figure, axes = panels(len(cases), height=2.9, share_y=True)
    for panel, case in zip(axes, cases, strict=True):
        targets = [row["target_effect"] for row in case["rows"]]
        for (column, label), fill in zip(_CHANCES.items(), (BLUE, ORANGE, GREY), strict=True):
            if column == "p_reached" or not case["obstacle"]:
                values, errors = [r[column] for r in case["rows"]], [2 * r[f"{column}_se"] for r in case["rows"]]
                panel.errorbar(targets, values, errors, color=fill, marker="o", markersize=3, label=label)
        if case["own"]:
            panel.axvline(case["target"], color=GREY, linestyle=":")
        drawing.percent_axis(panel, "y", "Chance")
        panel.set(xlabel="Target effect over placebo", title=wrapped(case["case"], len(cases)))
    legend(figure, max(axes, key=lambda panel: len(panel.containers)))
    return picture(figure, f"The chances against the target effect, ± 2 SE. dose_finding.csv has the numbers.{cut}")


def _own_table(cases: Sequence[Record]) -> HtmlTable:
    rows = [
        [*case_cell(case), f"{case['target']:g}", plain(case["own"]["true_dose"]).replace("inf", "never reached")]
        + [share(case["own"], column) for column in _CHANCES]
        for case in cases
    ]
    front = case_header(cases)
    caption = "At each analysis's own target. If the true dose is uncertain, its median is shown."
    return HtmlTable([*front, "Target effect", "True dose", *_CHANCES.values()], rows, caption, len(front))


def _choice_table(cases: Sequence[Record], records: Sequence[Record]) -> Iterator[HtmlTable]:
    summary = {(row["point"], row["analysis"]): row for row in records}
    rows = [summary[case["point"], case["analysis"]] for case in cases]
    names = [c for c in rows[0] if c.startswith("chose_") and not c.endswith("_se")] + ["on_bound"]
    if columns := [c for c in names if any(not math.isnan(row.get(c, math.nan)) for row in rows)]:
        front = case_header(cases)
        header = [c.removeprefix("chose_").replace("on_", "on a ").replace("_", " ").capitalize() for c in columns]
        cells = [[*case_cell(case), *(share(row, c) for c in columns)] for case, row in zip(cases, rows, strict=True)]
        caption = "The share of trials that choose each model, and whose fit has a parameter on a bound."
        yield HtmlTable([*front, *header], cells, caption, len(front))


def dose_blocks(results: ResultData, records: Sequence[Record]) -> Iterator[Block]:
    if not (cases := _cases(results)):
        return
    by_line = ", ".join(dict.fromkeys(case["analysis"] for case in cases if case["by_line"]))
    yield Paragraph(
        f"An estimated dose is correct if it is {_CORRECT}, which is taken from each trial's own draw of the "
        "parameters. A trial misses if its fit fails, is flat, or never reaches the target"
        + (f" (but in {by_line}, the linear fit gives the dose when flat is chosen)" if by_line else "")
        + ". No dose is correct if the true curve never reaches the target. These chances and the figures use the "
        f"first {count(max(case['trials'] for case in cases), 'trial')} of a case at most."
    )
    for analysis, obstacle in dict.fromkeys((c["analysis"], c["obstacle"]) for c in cases if c["obstacle"]):
        yield Paragraph(
            f"For {analysis}, the true curve is not known, because {obstacle}. Only the chance that the fitted curve "
            "reaches each target is given."
        )
    if targeted := [case for case in cases if case["own"]]:
        yield _own_table(targeted)
    shown = spaced([case for case in cases if case["figures"]], _MOST_PANELS)
    for draw, some in ((_curves, shown), (_doses, [case for case in shown if case["own"]]), (_chances, shown)):
        if some:
            yield draw(some, cut_note(len(some), len(cases), "cases"))
    yield from _choice_table(cases, records)

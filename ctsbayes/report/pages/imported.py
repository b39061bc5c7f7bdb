"""The report of an imported NONMEM run."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ctsbayes.nonmem.comparison import Comparison
from ctsbayes.nonmem.predictive_check import Binned, PredictiveCheck, Statistic
from ctsbayes.report.drawing import BLUE, GREY, ORANGE, log_axis, panels, percent_axis, picture, short, styled
from ctsbayes.report.numbers import count, plain
from ctsbayes.report.page import Block, Code, Heading, HtmlTable, Page, Paragraph, Picture, Section
from ctsbayes.runner.importing import Imported

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WORST_SHOWN, _MOST_CHECKS = 10, 12
_MOST_VECTOR_POINTS = 1000


def _verdict(found: Comparison) -> str:
    total = count(len(found.rows), "observation")
    if found.wrong.any():
        return f"{found.column} DOES NOT MATCH NONMEM's at {found.wrong.sum():,} of {total}."
    return (
        f"{found.column} agrees with NONMEM's at all {total}: the largest relative difference is {found.largest:.1e}."
    )


def answers(imported: Imported) -> list[str]:
    size = f"{count(len(imported.subjects), 'subject')} and {count(len(imported.proof.predictions), 'observation')}"
    verdicts = [_verdict(found) for found in imported.proof.comparisons if found.decisive]
    return [f"Translated {imported.source}, which has {size}.", *(verdicts or ["THE TRANSLATION IS NOT CHECKED."])]


@styled
def _agreement(found: Comparison) -> Picture:
    figure, (both, gaps) = panels(2)
    dense = len(found.rows) > _MOST_VECTOR_POINTS
    for rows, colour, label in ((~found.wrong, BLUE, "Agrees"), (found.wrong, ORANGE, "Does not match")):
        if rows.any():
            both.plot(found.theirs[rows], found.ours[rows], ".", color=colour, ms=4, label=label, rasterized=dense)
            gaps.plot(found.rows[rows] + 1, found.relative[rows], ".", color=colour, ms=4, rasterized=dense)
    ends = [found.theirs.min(), found.theirs.max()]
    both.plot(ends, ends, color=GREY, linewidth=0.8, zorder=0)
    both.set(xlabel=f"NONMEM's {short(found.column)}", ylabel="From the model text")
    if not found.wrong.any():
        gaps.axhspan(-found.tolerance, found.tolerance, color=GREY, alpha=0.15, linewidth=0)
    gaps.set(xlabel="Record", ylabel="Relative difference")
    gaps.yaxis.set_major_formatter(lambda value, _: f"{round(value, 12) + 0.0:g}")
    etas = f"the ETAs of {found.etas}" if found.etas else "every ETA at 0"
    caption = f"{found.column} in {found.table}, against the model text solved with {etas}."
    return picture(figure, f"{caption} The tolerance is {found.tolerance:g}.")


def _worst(imported: Imported, found: Comparison) -> HtmlTable:
    places = imported.proof.predictions.set_index("record").loc[found.rows + 1]
    rows = [
        [
            str(found.rows[k] + 1),
            *(f"{places[key].iloc[k]:.10g}" for key in ("subject", "time")),
            *(plain(values[k], 6) for values in (found.theirs, found.ours)),
        ]
        for k in found.mismatches[:_WORST_SHOWN]
    ]
    return HtmlTable(["Record", "Subject", "Time", "NONMEM", "Model text"], rows, "The largest mismatches.", 0)


def _proof(imported: Imported) -> list[Block]:
    blocks: list[Block] = [
        Paragraph(
            "The model text below was solved on the run's own records, by the solver that studies use. A value agrees "
            "if it is within the tolerance of NONMEM's, allowing for the table's digits. A difference is relative to "
            "NONMEM's value, or to a tenth of the endpoint's median if that is more. This checks the predictions, "
            "and not the size of the variability: the predictive check shows that."
        ),
        *map(Paragraph, imported.proof.notes),
    ]
    for found in imported.proof.comparisons:
        blocks += [Heading(found.column), _agreement(found)]
        if found.wrong.any():
            blocks.append(_worst(imported, found))
    return blocks if imported.proof.comparisons else [Paragraph(imported.proof.warning or ""), *blocks[1:]]


def _band(axes: Axes, view: Binned, statistic: Statistic, central: bool, label: str) -> None:
    shade, simulated = 0.4 if central else 0.15, label and f"Simulated {label}"
    if len(view.middles) > 1:
        axes.fill_between(view.middles, statistic.low, statistic.high, color=BLUE, alpha=shade, lw=0, label=simulated)
    else:
        axes.vlines(view.middles, statistic.low, statistic.high, color=BLUE, alpha=shade, lw=24, label=simulated)
    style = ".-" if central else ".--"
    axes.plot(view.middles, statistic.observed, style, color=ORANGE, label=label and f"Observed {label}")
    axes.set_xlabel(view.clock)


def _value_axis(axes: Axes, view: Binned) -> None:
    """Logarithmic if the percentiles span a wide range. A few far samples do not set its ends."""
    lines = np.concatenate([line for found in view.percentiles for line in (found.observed, found.low, found.high)])
    low, high = np.quantile(view.values, [0.005, 0.995])
    if lines.min() > 0 and lines.max() / lines.min() >= 40:
        log_axis(axes, "y")
        axes.set_ylim(lines.min() / 2, max(high, lines.max()) * 1.5)
    elif (reach := np.ptp(lines)) > 0:
        low, high = np.clip(low, lines.min() - reach, lines.min()), np.clip(high, lines.max(), lines.max() + reach)
        axes.set_ylim(low - 0.04 * reach, high + 0.04 * reach)


def _within(statistics: list[Statistic]) -> str:
    inside = np.concatenate([statistic.inside for statistic in statistics])
    return f"Within their bands: {inside.sum()} of {len(inside)} points."


@styled
def _percentiles(check: PredictiveCheck) -> Picture:
    figure, axes = panels(len(check.views), height=3.8)
    for panel, view in zip(axes, check.views, strict=True):
        dense = len(view.times) > _MOST_VECTOR_POINTS
        panel.plot(view.times, view.values, ".", color=GREY, ms=3, alpha=0.4, zorder=0, rasterized=dense)
        for statistic, label in zip(view.percentiles, ("10th and 90th", "median", ""), strict=True):
            _band(panel, view, statistic, label == "median", label)
        panel.set_ylabel(short(check.endpoint) + (", prediction-corrected" if check.corrected else ""))
        _value_axis(panel, view)
    caption = ["The samples, and their percentiles in bins of time."]
    if check.corrected:
        caption.append("Doses differ, so each value is corrected to the median PRED of its bin.")
    if check.lloq is not None:
        caption.append(f"Values below {check.lloq:g}, real or simulated, are first set to that limit.")
    return picture(figure, " ".join([*caption, _within([one for view in check.views for one in view.percentiles])]))


@styled
def _shares(check: PredictiveCheck) -> Picture:
    shown = [(view, share) for view in check.views for share in view.shares]
    figure, axes = panels(len(shown), height=2.8)
    for panel, (view, share) in zip(axes, shown, strict=True):
        _band(panel, view, share, True, "share")
        percent_axis(panel, "y", short(share.label), full=False)
    return picture(figure, f"Shares of the samples in bins of time. {_within([share for _, share in shown])}")


def _predictive(checks: tuple[PredictiveCheck, ...]) -> list[Block]:
    if not checks:
        return []
    blocks: list[Block] = [
        Paragraph(
            f"{checks[0].data_sets:,} data sets were simulated from the model text at the estimates, with the run's "
            "own doses, times and covariates. Each band holds 90% of them, so about 9 points in 10 should lie within "
            "their bands. Samples that the run's filters leave out are not simulated."
        )
    ]
    for check in checks[:_MOST_CHECKS]:
        blocks.append(Heading(check.endpoint))
        if check.views[0].percentiles:
            blocks.append(_percentiles(check))
        if check.views[0].shares:
            blocks.append(_shares(check))
    if len(checks) > _MOST_CHECKS:
        blocks.append(Paragraph(f"Only the first {_MOST_CHECKS} of {len(checks)} endpoints are shown."))
    return blocks


def _parameters(imported: Imported) -> HtmlTable:
    rows = [
        [
            one.name,
            one.label,
            f"{one.value:.6g}",
            "fixed" if one.fixed else plain(one.se),
            f"{one.se / abs(one.value):,.1%}" if one.se > 0 and one.value else "–",
        ]
        for one in imported.parameters
    ]
    caption = "OMEGA and SIGMA are variances and covariances, as in NONMEM."
    return HtmlTable(["Parameter", "Label", "Estimate", "Standard error", "Relative"], rows, caption, 2)


def _left_out(imported: Imported) -> Block:
    rows = [[name, str(line), why] for name, line, why in imported.left_out]
    if not rows:
        return Paragraph("Nothing that bears on the model was left out.")
    return HtmlTable(["Name", "Line", "Why"], rows, f"Lines are those of {imported.source}.", 3)


def import_page(imported: Imported) -> Page:
    sections = [
        Section("Agreement with NONMEM", _proof(imported)),
        Section("Visual predictive check", _predictive(imported.checks)),
        Section("Parameters", [_parameters(imported)]),
        Section("Model text", [Code(imported.model)]),
        Section("Left out", [_left_out(imported)]),
        Section("The study", [*map(Paragraph, imported.notes), Code(imported.study)]),
    ]
    return Page(f"Import of {imported.source}", answers(imported), sections, imported.warnings)

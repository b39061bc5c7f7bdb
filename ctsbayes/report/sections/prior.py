"""The report's account of the priors: their shapes, the files that they were read from, and elicited ones fed back."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ctsbayes.numerics.arrays import Floats
from ctsbayes.report import drawing
from ctsbayes.report.drawing import BLUE, ORANGE, panels, percent_axis, picture, short, styled
from ctsbayes.report.numbers import plain
from ctsbayes.report.page import Block, Code, Heading, HtmlTable, Paragraph, Picture
from ctsbayes.report.records import rows_at
from ctsbayes.results.result import ResultData

_MOST_PRIORS, _MOST_ELICITED = 16, 9
_SUMMARIES = {"estimate": "Estimate", "mean": "Mean", "sd": "SD", "q05": "5%", "q50": "Median", "q95": "95%"}


@styled
def _priors(draws: Mapping[str, Floats], estimates: Mapping[str, float], where: str) -> Picture:
    names = list(draws)[:_MOST_PRIORS]
    figure, axes = panels(max(len(names), 3), 3 if len(names) in (5, 6, 9) else 4, 1.55)
    figure.set_layout_engine(None)  # Titles and ticks are all there is, and fixed margins are much quicker.
    inches = figure.get_figheight()
    figure.subplots_adjust(0.02, 0.3 / inches, 0.98, 1 - 0.27 / inches, wspace=0.14, hspace=0.68)
    for spare in axes[len(names) :]:
        spare.remove()
    for panel, name in zip(axes, names, strict=False):
        values = np.clip(draws[name][~np.isnan(draws[name])], -1e300, 1e300)
        low, first, third, high = np.quantile(values, [0.002, 0.25, 0.75, 0.998])
        if third > first:
            low, high = max(low, first - 5 * (third - first)), min(high, third + 5 * (third - first))
        width = max(high - low, 1e-9 * abs(high), 1e-200)
        panel.stairs(*np.histogram(values, np.linspace(low, low + width, 37)), fill=True, color=BLUE, alpha=0.5)
        panel.axvline(estimates[name], color=ORANGE, linestyle="--")
        panel.set(title=short(name, 26), yticks=[])
        panel.locator_params("x", nbins=3)
        panel.spines["left"].set_visible(False)
    cut = f" The first {len(names)} of {len(draws)} are shown." * (len(names) < len(draws))
    return picture(figure, f"The priors{where}, without their far tails. The dashed line is the estimate.{cut}")


def _parameter_blocks(results: ResultData) -> Iterator[Block]:
    points = results.about["points"]
    index = next((i for i, point in enumerate(points) if point["uncertain"]), 0)
    point = points[index]
    if not len(table := rows_at(results.tables["parameters"], point)):
        return
    where = f" at {point['label']}" if point["label"] else ""
    if point["uncertain"]:
        draws = {name: results.parameter_draws(name, index) for name in point["uncertain"]}
        yield _priors(draws, dict(zip(table["parameter"], table["estimate"], strict=True)), where)
    columns = _SUMMARIES if point["uncertain"] else {"estimate": "Value"}
    rows = [[row["parameter"], *(plain(row[column]) for column in columns)] for row in table.to_dict("records")]
    caption = f"The parameters{where}. parameters.csv has every case." if where else ""
    yield HtmlTable(["Parameter", *columns.values()], rows, caption)


@styled
def _feedback(accounts: Sequence[Mapping[str, Any]]) -> Picture:
    figure, axes = panels(len(accounts), height=2.8, share_y=True)
    for panel, account in zip(axes, accounts, strict=True):
        panel.plot(*account["curve"], color=BLUE, label="Fitted prior")
        panel.plot(account["values"], account["levels"], "o", color=ORANGE, label="Stated quantiles")
        panel.set(title=drawing.wrapped(account["fitted"], len(axes)), xlabel=short(account["names"][0]))
        percent_axis(panel, "y", "Chance of a lower value" if panel is axes[0] else "")
    drawing.legend(figure, axes[0])
    return picture(figure, "Each elicited prior, against the quantiles that were stated.")


def _source_blocks(results: ResultData) -> Iterator[Block]:
    accounts: list[Mapping[str, Any]] = []
    for scenario in results.about["variants"]:
        accounts += [account for account in scenario.get("sources", []) if account not in accounts]
    for account in (account for account in accounts if account["kind"] == "evidence"):
        yield Heading(f"Evidence for {', '.join(account['names'])}")
        yield Paragraph(" ".join([f"Read as: {account['format']}.", *account["notes"]]))
        if account["files"]:
            yield Code("\n".join(f"SHA-256 {checksum}  {name}" for name, checksum in account["files"]))
    if elicited := [account for account in accounts if account["kind"] == "elicited"]:
        yield Heading("Elicited priors")
        yield _feedback(elicited[:_MOST_ELICITED])
        rows = [[account["names"][0], account["fitted"], *map(plain, account["feedback"])] for account in elicited]
        caption = "Show these to the expert: they should be surprised by a value beyond the 1% and 99% points."
        yield HtmlTable(["Parameter", "Fitted prior", "1%", "5%", "Median", "95%", "99%"], rows, caption, 2)


def prior_blocks(results: ResultData) -> Iterator[Block]:
    yield from _parameter_blocks(results)
    yield from _source_blocks(results)

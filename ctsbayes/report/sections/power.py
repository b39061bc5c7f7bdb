"""The report's account of power: the summary table, its distribution, and curves over a sweep."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ctsbayes.questions.assurance.summary import BINS
from ctsbayes.report import drawing
from ctsbayes.report.drawing import BLUE, GREY, ORANGE, colour, panels, percent_axis, picture, short, styled
from ctsbayes.report.numbers import points, share, span
from ctsbayes.report.page import Block, HtmlTable, Picture
from ctsbayes.report.records import Record, grouped, has_spread, label_cells, label_header, other_labels, spaced
from ctsbayes.results.result import ResultData

_MOST_HISTOGRAMS, _MOST_RANGES, _MOST_PANELS = 6, 48, 6


def _case_name(row: Record, records: Sequence[Record]) -> str:
    several = any(other["analysis"] != row["analysis"] for other in records)
    return ", ".join(
        filter(None, [row["about"]["label"], row["analysis"] if several or not row["about"]["label"] else ""])
    )


def summary_table(records: Sequence[Record]) -> HtmlTable:
    front = label_header(records)
    uncertain = any(row["about"]["uncertain"] for row in records)
    targets = {row["about"]["target_power"] for row in records}
    target = f"{min(targets):.0%}" if len(targets) == 1 else "target"
    subjects = "Subjects per trial" if any(row["method"] == "programme" for row in records) else "Subjects"
    header = [*front, subjects, "Assurance" if uncertain else "Power", "SE"]
    spread = any(map(has_spread, records))
    header += ["Power at estimates"] * uncertain
    header += ["SD of power", "90% range of power", f"Chance of power\u00a0≥\u00a0{target}"] * spread
    rows = []
    for row in records:
        cells = [
            *label_cells(row),
            f"{row['about']['subjects']:,}",
            share(row, "assurance"),
            points(row["assurance_se"]),
        ]
        cells += [share(row, "power_at_estimates")] * uncertain
        if spread:
            ends = span(share(row, "power_q05"), share(row, "power_q95"))
            cells += [share(row, "power_sd"), ends, share(row, "p_powered")]
        rows.append(cells)
    caption = "Assurance is power averaged over what is not known: the chance that the trial succeeds. " * uncertain
    caption += "SE is the Monte Carlo standard error, in percentage points."
    return HtmlTable(header, rows, caption, len(front))


@styled
def _histograms(results: ResultData, records: Sequence[Record], chosen: Sequence[int], cut: str = "") -> Picture:
    figure, axes = panels(len(chosen), height=3.2 if len(chosen) == 1 else 2.7, share_y=True)
    shares = results.details["power"].filter(like="bin").to_numpy(float)
    for panel, index in zip(axes, chosen, strict=True):
        row = records[index]
        panel.bar(BINS[:-1], shares[index], np.diff(BINS), align="edge", color=BLUE, alpha=0.55, edgecolor="white")
        panel.axvline(row["assurance"], color=BLUE, linewidth=2, label="Assurance")
        panel.axvline(
            row["power_at_estimates"], color=ORANGE, linewidth=2, linestyle="--", label="Power at the estimates"
        )
        panel.axvline(row["about"]["target_power"], color=GREY, linestyle=":", label="Target power")
        percent_axis(panel, "x", "True power")
        percent_axis(panel, "y", "Chance" if panel is axes[0] else "", full=False)
        if len(records) > 1:
            panel.set_title(drawing.wrapped(_case_name(row, records), len(axes)))
    drawing.legend(figure, axes[0])
    caption = "How much power the trial may really have. Each bar is the chance that it lies in that range."
    return picture(figure, caption + cut)


@styled
def _ranges(records: Sequence[Record]) -> Picture:
    kept = list(records)
    if len(kept) > _MOST_RANGES:
        kept = spaced(sorted(records, key=lambda row: -row["assurance"]), _MOST_RANGES // 2)
    figure, (panel,) = panels(height=1.3 + 0.24 * len(kept))
    rows = np.arange(len(kept))
    uncertain = any(row["about"]["uncertain"] for row in kept)
    if any(map(has_spread, kept)):
        ends = [[row[column] for row in kept] for column in ("power_q05", "power_q95")]
        panel.hlines(rows, ends[0], ends[1], color=BLUE, alpha=0.3, linewidth=7, label="90% range of power")
    if uncertain:
        panel.plot(
            [r["power_at_estimates"] for r in kept],
            rows,
            "|",
            color=ORANGE,
            ms=11,
            mew=2,
            label="Power at the estimates",
        )
    panel.plot([row["assurance"] for row in kept], rows, "o", color=BLUE, label="Assurance" if uncertain else None)
    drawing.name_rows(panel, [short(_case_name(row, records), 60) for row in kept])
    percent_axis(panel, "x", "Power")
    drawing.legend(figure, panel)
    cut = f" These are {len(kept)} of {len(records)} cases, evenly spaced from best to worst." * (
        len(kept) < len(records)
    )
    return picture(figure, f"The cases side by side.{cut}")


def _curve_axis(results: ResultData, records: Sequence[Record]) -> str | None:
    """The swept setting with the most values, if it moves alone and has three or more."""
    swept = [axis for axis in results.about["axes"] if axis["swept"] and len(axis["names"]) == 1 and axis["size"] > 2]
    name: str | None = max(swept, key=lambda axis: axis["size"])["names"][0] if swept else None
    return name if name and all(math.isfinite(row["about"]["labels"][name]) for row in records) else None


@styled
def _curves(records: Sequence[Record], setting: str) -> Picture:
    # Analyses share a panel when there are several, since they are what is compared. Otherwise the cases do.
    by_case = len(grouped(records, "analysis")) > 1
    groups: dict[str, dict[str, list[Record]]] = {}
    for row in sorted(records, key=lambda row: row["about"]["labels"][setting]):
        others = ", ".join(other_labels(row, [setting]))
        title, line = (others, row["analysis"]) if by_case else ("", others)
        groups.setdefault(title, {}).setdefault(line, []).append(row)
    titles = list(groups)[:_MOST_PANELS]
    figure, axes = panels(len(titles), height=3.8 if len(titles) == 1 else 3.0, share_y=True)
    uncertain = any(row["about"]["uncertain"] for row in records)
    crowded = max(map(len, groups.values())) > len(drawing.COLOURS)
    for panel, title in zip(axes, titles, strict=True):
        for index, (line, rows) in enumerate(groups[title].items()):
            x, y = [row["about"]["labels"][setting] for row in rows], [row["assurance"] for row in rows]
            if crowded:
                panel.plot(x, y, color=BLUE, alpha=0.35, linewidth=1)
                continue
            panel.plot(
                x, y, "o-", ms=3.5, color=colour(index), label=short(line) or ("Assurance" if uncertain else None)
            )
            if uncertain and len(groups[title]) == 1:
                ends = [[row[column] for row in rows] for column in ("power_q05", "power_q95")]
                panel.fill_between(x, ends[0], ends[1], color=BLUE, alpha=0.15, linewidth=0, label="90% range of power")
                panel.plot(
                    x, [row["power_at_estimates"] for row in rows], "--", color=ORANGE, label="Power at the estimates"
                )
        if drawing.spans_decades(x):
            drawing.log_axis(panel, "x")
        elif all(value == round(value) for value in x):
            panel.locator_params("x", integer=True)
        panel.set(xlabel=short(setting), title=drawing.wrapped(title, len(axes)))
        percent_axis(panel, "y", "Chance of success" if panel is axes[0] else "")
    drawing.legend(figure, axes[0])
    caption = f"The chance of success against {setting}."
    caption += " Each line is one combination of the other settings; the table names them." * crowded
    caption += f" The first {len(titles)} of {len(groups)} combinations are shown." * (len(titles) < len(groups))
    return picture(figure, caption)


def power_blocks(results: ResultData, records: Sequence[Record]) -> Iterator[Block]:
    if not records:
        return
    setting = _curve_axis(results, records)
    if setting:
        yield _curves(records, setting)
    elif len(records) > 1:
        yield _ranges(records)
    spread = [i for i, row in enumerate(records) if has_spread(row)]
    if len(spread) > _MOST_HISTOGRAMS:
        ranked = sorted(spread, key=lambda index: records[index]["assurance"])
        yield _histograms(results, records, spaced(ranked, 3), " These are the worst, middle and best cases.")
    elif spread:
        yield _histograms(results, records, spread)
    yield summary_table(records)

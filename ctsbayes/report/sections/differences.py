"""The report's comparison of scenarios."""

from collections.abc import Iterator

from ctsbayes.report.numbers import change, points
from ctsbayes.report.page import Block, Heading, HtmlTable
from ctsbayes.report.records import label_text
from ctsbayes.results.result import ResultData


def difference_blocks(results: ResultData) -> Iterator[Block]:
    if not (records := results.records("differences")):
        return
    rows, unpaired = [], False
    for row in records:
        labels, error = row.point.labels, row["difference_se"]
        alone = bool(error > 0 and not row["paired"])
        unpaired |= alone
        case = [f"{v} minus {row['reference']}" if k == row["axis"] else label_text(v) for k, v in labels.items()]
        se = f"{points(error)} (unpaired)" if alone else points(error)
        rows.append([*case, row.analysis, change(row["difference"], error), se])
    caption = "The change in the chance of success from the first scenario of an axis, in percentage points."
    if any(row["paired"] for row in records):
        caption += " Scenarios share random numbers, and the Monte Carlo SE is that of the paired difference."
    if unpaired:
        caption += " An unpaired SE treats the two as independent, so it is usually too large."
    front = [*records[0].point.labels, "Analysis"]
    yield Heading("Differences between scenarios")
    yield HtmlTable([*front, "Difference", "SE"], rows, caption, len(front))

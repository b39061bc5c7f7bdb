"""The report's comparison of scenarios."""

from collections.abc import Iterator

from ctsbayes.report.numbers import change, points
from ctsbayes.report.page import Block, Heading, HtmlTable
from ctsbayes.report.records import label_header, label_text, table_records
from ctsbayes.results.result import ResultData


def difference_blocks(results: ResultData) -> Iterator[Block]:
    if not (records := table_records(results, "differences")):
        return
    rows, unpaired = [], False
    for row in records:
        labels, error = row["about"]["labels"], row["difference_se"]
        alone = bool(error > 0 and not row["paired"])
        unpaired |= alone
        case = [f"{v} minus {row['reference']}" if k == row["axis"] else label_text(v) for k, v in labels.items()]
        rows.append([*case, row["analysis"], change(row["difference"], error), points(error) + " (unpaired)" * alone])
    caption = "The change in the chance of success from the first scenario of an axis, in percentage points."
    if any(row["paired"] for row in records):
        caption += " Scenarios share random numbers, and the Monte Carlo SE is that of the paired difference."
    caption += " An unpaired SE treats the two as independent, so it is usually too large." * unpaired
    front = label_header(records)
    yield Heading("Differences between scenarios")
    yield HtmlTable([*front, "Difference", "SE"], rows, caption, len(front))

"""The report's comparison of scenarios."""

from collections.abc import Iterator

from ctsbayes.questions.results import Results
from ctsbayes.report.cases import table_records
from ctsbayes.report.numbers import points
from ctsbayes.report.page import Block, Heading, Table
from ctsbayes.report.power_section import label_text


def difference_blocks(results: Results) -> Iterator[Block]:
    if not (records := table_records(results, "differences")):
        return
    rows, unpaired = [], False
    for row in records:
        labels, error = row["about"]["labels"], row["difference_se"]
        alone = bool(error > 0 and not row["paired"])
        unpaired |= alone
        case = [f"{v} minus {row['reference']}" if k == row["axis"] else label_text(v) for k, v in labels.items()]
        change = f"{round(100 * row['difference'], int(error < 0.01)) + 0.0:+.{int(error < 0.01)}f}"
        rows.append([*case, row["analysis"], change, points(error) + " (unpaired)" * alone])
    caption = "The change in the chance of success from the first scenario of an axis, in percentage points."
    if any(row["paired"] for row in records):
        caption += " Scenarios share random numbers, and the Monte Carlo SE is that of the paired difference."
    caption += " An unpaired SE treats the two as independent, so it is usually too large." * unpaired
    front = [*records[0]["about"]["labels"], "Analysis"]
    yield Heading("Differences between scenarios")
    yield Table([*front, "Difference", "SE"], rows, caption, len(front))

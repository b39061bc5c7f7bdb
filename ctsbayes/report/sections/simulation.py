"""The report's account of simulated trials: their estimates and failures, and the subjects of each arm."""

import math
from collections.abc import Iterator, Sequence

from ctsbayes.report.numbers import plain, share, with_error
from ctsbayes.report.page import Block, HtmlTable
from ctsbayes.report.records import Record, label_cells, label_header, rows_at
from ctsbayes.results.result import ResultData

_SHARES = {
    "failed": "Failed",
    "separated": "Separated",
    "not_converged": "Not converged",
    "singular": "Singular",
    "on_bound": "On a bound",
    "coverage": "Coverage",
}
_AMOUNTS = {"estimate_mean": "Mean estimate", "bias": "Bias"}


def trial_blocks(results: ResultData, records: Sequence[Record]) -> Iterator[Block]:
    rows = [row for row in records if row["computed_by"] == "simulation"]
    if rows:
        front = label_header(rows)
        amounts, shares = (
            [c for c in group if any(not math.isnan(row.get(c, math.nan)) for row in rows)]
            for group in (_AMOUNTS, _SHARES)
        )
        cells = [
            [*label_cells(row), *(with_error(row[c], row[f"{c}_se"]) for c in amounts)]
            + [share(row, c) for c in shares]
            for row in rows
        ]
        caption = (
            "A failed fit counts as no success. Estimates are over the fits that did not fail, ± their Monte Carlo SE."
        )
        yield HtmlTable([*front, *((_AMOUNTS | _SHARES)[c] for c in amounts + shares)], cells, caption, len(front))
    if "arms" in results.tables:
        yield _arm_table(results)


def _arm_table(results: ResultData) -> HtmlTable:
    point = results.about["points"][0]
    table = rows_at(results.tables["arms"], point)
    arms = list(dict.fromkeys(table["arm"]))
    cells = {
        (row["variable"], row["arm"]): plain(row["mean"])
        + f" ({plain(row['sd'])})" * (row["sd"] > 1e-7 * abs(row["mean"]))
        for row in table.to_dict("records")
    }
    rows = [[name, *(cells.get((name, arm), "–") for arm in arms)] for name in dict.fromkeys(table["variable"])]
    where = f" at {point['label']}" if point["label"] else ""
    return HtmlTable(
        ["Variable", *arms], rows, f"The virtual subjects of each arm{where}: mean (SD) over subjects and draws."
    )

"""How trials end: size and duration, stops at interim looks, rejections, and decisions."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence

from ctsbayes.report.numbers import percent, points, with_error
from ctsbayes.report.page import Block, Heading, HtmlTable
from ctsbayes.report.records import Record, label_cells, label_header

_SIZES = {"expected_n": "Subjects", "expected_events": "Events", "expected_duration": "Duration"}
_DECISIONS = {"p_go": "Go", "p_consider": "Consider", "p_stop": "Stop", "p_success_given_go": "Success given go"}
_ERRORS = "In brackets is the Monte Carlo SE, in percentage points."


def _has(row: Record, column: str) -> bool:
    return not math.isnan(row.get(column, math.nan))


def _chance(row: Record, column: str) -> str:
    if not _has(row, column):
        return "–"
    error = row.get(f"{column}_se", 0.0)
    return percent(row[column], error) + f" ({points(error)})" * bool(error > 0)


def _table(lines: Sequence[tuple[Record, list[str]]], header: Sequence[str], caption: str, words: int = 0) -> HtmlTable:
    """A case is named on the first of its lines."""
    front, rows, last = label_header(lines[0][:1]), [], None
    for row, cells in lines:
        rows.append([*(cell * (row is not last) for cell in label_cells(row)), *cells])
        last = row
    return HtmlTable([*front, *header], rows, caption, len(front) + words)


def _present(records: Sequence[Record], titles: Mapping[str, str]) -> tuple[list[Record], list[str]]:
    rows = [row for row in records if any(_has(row, column) for column in titles)]
    return rows, [column for column in titles if any(_has(row, column) for row in rows)]


def _sizes(records: Sequence[Record]) -> Iterator[Block]:
    rows, columns = _present(records, _SIZES)
    if rows:
        lines = [(row, [with_error(row[c], row.get(f"{c}_se", 0.0)) for c in columns]) for row in rows]
        caption = "Means over trials, allowing for any early stop, ± their Monte Carlo SE."
        caption += " Duration is in the model's unit of time." * ("expected_duration" in columns)
        yield Heading("Expected size")
        yield _table(lines, [_SIZES[column] for column in columns], caption)


def _looks(records: Sequence[Record]) -> Iterator[Block]:
    found = [match for column in records[0] if (match := re.fullmatch(r"stop_(efficacy|futility)_(\d+)", column))]
    kinds, looks = sorted({match[1] for match in found}), sorted({int(match[2]) for match in found})
    lines = [
        (row, [str(look), *(_chance(row, f"stop_{kind}_{look}") for kind in kinds)])
        for row in records
        for look in looks
        if any(_has(row, f"stop_{kind}_{look}") for kind in kinds)
    ]
    if lines:
        yield Heading("Interim looks")
        caption = f"The chance of stopping at each look, of which the last is the final analysis. {_ERRORS}"
        yield _table(lines, ["Look", *(f"Stops for {kind}" for kind in kinds)], caption, 1)


def _rejections(records: Sequence[Record]) -> Iterator[Block]:
    # By the analyses' names, since a test may itself be called something that ends in '_se'.
    lines = [
        (row, [test, _chance(row, f"rejected_{test}")])
        for row in records
        for test in row["about"]["claims"]
        if _has(row, f"rejected_{test}")
    ]
    if lines:
        yield Heading("Each hypothesis of a family")
        caption = f"The chance that each is rejected, after the adjustment for multiplicity. {_ERRORS}"
        yield _table(lines, ["Test", "Rejected"], caption, 1)


def _decisions(records: Sequence[Record]) -> Iterator[Block]:
    rows, columns = _present(records, _DECISIONS)
    if rows:
        lines = [(row, [_chance(row, column) for column in (*columns, "assurance")]) for row in rows]
        yield Heading("Decisions")
        header = [*(_DECISIONS[column] for column in columns), "Success overall"]
        yield _table(lines, header, f"The chance of each decision. {_ERRORS}")


def ending_blocks(records: Sequence[Record]) -> Iterator[Block]:
    for blocks in (_decisions, _looks, _sizes, _rejections) if records else ():
        yield from blocks(records)

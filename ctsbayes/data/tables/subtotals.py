"""Rows of means and totals among the data, as a spreadsheet puts them below each group."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ctsbayes.data.tables.cells import Cells, is_number
from ctsbayes.data.tables.layout import SUMMARY, Grid
from ctsbayes.errors import listed, quoted

_AVERAGES = r"(?:geo)?means?|average|avg|median|sub-?totals?|mittelwert|moyenne|promedio|\u5e73\u5747|\u5c0f\u8a08"
_STATISTICS = rf"{_AVERAGES}|totals?|summe|gesamt|ergebnis|\u5408\u8a08"
_EVERYONE = re.compile(r"(?:overall|all|pooled|combined)(?: [a-z]+)?:?", re.IGNORECASE)  # In place of a subject.
_BARE_AVERAGE = re.compile(rf"(?:(?:geometric|arithmetic|group) )?(?:{_AVERAGES})(?: ?\(.*\))?:?", re.IGNORECASE)
_HAS_STATISTIC = re.compile(rf"(?<![\w-])(?:{_STATISTICS})(?![\w-])|(?<![\w-])(?:{_STATISTICS})_", re.IGNORECASE)
_SUBJECT = re.compile(r"id|(?:u?subj(?:ect)?|patient|participant|animal)[ _.]?(?:id|no|number)?", re.IGNORECASE)
_LINKS = re.compile(r"^(?:of|for) |[():]", re.IGNORECASE)


def _of_a_group(cell: str, groups: set[str]) -> bool:
    """As in 'placebo Average' or 'Mean of placebo', where 'placebo' is another cell of the column."""
    return _LINKS.sub("", _HAS_STATISTIC.sub("", cell).strip()).strip().casefold() in groups


def _is_summary(cell: str) -> bool:
    words = cell.split()
    return bool(_HAS_STATISTIC.search(cell) or any(map(SUMMARY.fullmatch, [cell, *words[:1], *words[-1:]])))


def _marks(name: str, cells: Sequence[str], first: bool) -> set[str]:
    """Such words name no subject and are no number. Among other labels they may be a name, as an arm 'Total' is."""
    counts = Counter(filter(None, cells))
    words = [cell for cell in counts if not is_number(cell)]
    numbers = counts.total() - sum(counts[word] for word in words)
    statistics = list(filter(_HAS_STATISTIC.search, words))
    if _SUBJECT.fullmatch(name):
        everyone = set(filter(_EVERYONE.fullmatch, words))
        if numbers > 2 * sum(counts[word] for word in words if not _is_summary(word) and word not in everyone):
            return everyone.union(filter(_is_summary, words))
        marks = everyone.union(statistics)
    elif 2 * numbers > len(cells):
        marks = {word for word in statistics if first or _BARE_AVERAGE.fullmatch(word)}
    else:
        groups = {cell.casefold() for cell, count in counts.items() if count > 1}
        marks = {word for word in statistics if counts[word] == 1 and _of_a_group(word, groups)}
        if first and groups:
            marks.update(filter(_BARE_AVERAGE.fullmatch, statistics))
    return marks if 2 * sum(counts[mark] for mark in marks) < counts.total() else set()


def _summary_rows(cells: Sequence[str], marks: set[str]) -> set[int]:
    """The marked rows, and those such as 'SD' and 'N' beside them. A label in two rows running is a group's name."""
    rows = {row for row, cell in enumerate(cells) if cell in marks}
    for start in list(rows):
        for step in (1, -1):
            row = start + step
            while 0 <= row < len(cells) and row not in rows and _is_summary(cells[row]):
                if cells[max(row - 1, 0) : row + 2].count(cells[row]) > 1:
                    break
                rows.add(row)
                row += step
    return rows if len(rows) < len(cells) else set()


def _without(cells: Cells, rows: set[int]) -> Cells:
    if isinstance(cells, np.ndarray):
        return np.delete(cells, sorted(rows))
    return [cell for row, cell in enumerate(cells) if row not in rows]


def without_subtotals(grid: Grid) -> Grid:
    labels: dict[int, str] = {}
    for index, (name, cells) in enumerate(zip(grid.names, grid.columns, strict=True)):
        if isinstance(cells, np.ndarray):
            continue
        suspect = _SUBJECT.fullmatch(name) or _HAS_STATISTIC.search("\n".join(set(cells)))
        if suspect and (marks := _marks(name, cells, index == 0)):
            labels = {row: cells[row] for row in _summary_rows(cells, marks)} | labels
    if not labels:
        return grid
    rows, place = set(labels), "line" if grid.has_lines else "row"
    shown = listed((f"{quoted(labels[row], 24)} ({place} {grid.lines[row]})" for row in sorted(rows)), 6)
    return replace(
        grid,
        columns=[_without(cells, rows) for cells in grid.columns],
        lines=[line for row, line in enumerate(grid.lines) if row not in rows],
        notes=[*grid.notes, f"Skipped summaries among the data: {shown}."],
        row_names=[name for row, name in enumerate(grid.row_names) if row not in rows],
    )

"""The rows of a question's table, tied to their cases. A case is one analysis at one point."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

from ctsbayes.questions.results import Results

Record = dict[Any, Any]
T = TypeVar("T")


def table_records(results: Results, table: str) -> list[Record]:
    """The rows, each with its point's index and description, and its case's name (empty for a lone case)."""
    if table not in results.tables:
        return []
    frame, points = results.tables[table], results.about["points"]
    names = [name for axis in results.about["axes"] for name in axis["names"] if name in points[0]["labels"]]
    index_of = {tuple(point["labels"][name] for name in names): index for index, point in enumerate(points)}
    several = "analysis" in frame and frame["analysis"].nunique() > 1
    records = []
    for row in frame.to_dict("records"):
        index = index_of[tuple(row.values())[: len(names)]]  # By position: a label's column may have been renamed.
        case = ", ".join(filter(None, [points[index]["label"], row["analysis"] if several else ""]))
        records.append({**row, "point": index, "about": points[index], "case": case})
    return records


def detail_records(results: Results, name: str) -> list[Record]:
    return list(results.details[name].to_dict("records")) if name in results.details else []


def grouped(rows: Iterable[Record], column: str) -> dict[Any, list[Record]]:
    groups: dict[Any, list[Record]] = {}
    for row in rows:
        groups.setdefault(row[column], []).append(row)
    return groups


def spaced(items: Sequence[T], most: int) -> list[T]:
    """At most `most` items, evenly spaced from the first to the last."""
    if len(items) <= most:
        return list(items)
    return [items[round(k * (len(items) - 1) / (most - 1))] for k in range(most)]


def cut_note(shown: int, total: int, plural: str) -> str:
    return f" This shows {shown:,} of {total:,} {plural}." if shown < total else ""


def case_note(row: Record) -> str:
    return f" ({row['case']})" if row["case"] else ""


def case_header(rows: Sequence[Record]) -> list[str]:
    return ["Case"] if rows[0]["case"] else []


def case_cell(row: Record) -> list[str]:
    return [row["case"].replace(" = ", "\u00a0=\u00a0")] if row["case"] else []

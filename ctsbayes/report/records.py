"""The rows of a result's tables, tied to their cases. A case is one analysis at one point."""

import math
from collections.abc import Collection, Iterable, Sequence
from typing import Any, TypeVar

import pandas as pd

from ctsbayes.results.result import ResultData

Record = dict[Any, Any]
T = TypeVar("T")


def summary_records(results: ResultData) -> list[Record]:
    """The rows of the summary, each with its point's index and description, and its claim."""
    if "summary" not in results.tables:
        return []
    rows = iter(results.tables["summary"].to_dict("records"))
    return [
        {**next(rows), "point": index, "about": point, "claim": claim}
        for index, point in enumerate(results.about["points"])
        for claim in point["claims"].values()
    ]


def has_spread(row: Record) -> bool:
    """Whether power is uncertain in a row of the summary, and enough trials were simulated to give its range."""
    return bool(row["about"]["uncertain"]) and not math.isnan(row["power_q05"])


def leading(results: ResultData) -> list[str]:
    """The analyses that are not part of another, with programmes first."""
    if "summary" not in results.tables:
        return []
    parts = {name for point in results.about["points"] for name in point.get("parts", ())}
    methods = {row["analysis"]: row["method"] for row in results.tables["summary"].to_dict("records")}
    names = [name for name in methods if name not in parts] or list(methods)
    return sorted(names, key=lambda name: methods[name] != "programme")


def table_records(results: ResultData, table: str) -> list[Record]:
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


def detail_records(results: ResultData, name: str) -> list[Record]:
    return list(results.details[name].to_dict("records")) if name in results.details else []


def rows_at(table: pd.DataFrame, point: Record) -> pd.DataFrame:
    """The rows of one point. Its labels are found by position, since their columns may have been renamed."""
    for position, label in enumerate(point["labels"].values()):
        table = table[table.iloc[:, position] == label] if len(table) else table
    return table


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


def label_text(value: object) -> str:
    return value if isinstance(value, str) else f"{value:.10g}"


def label_header(rows: Sequence[Record]) -> list[str]:
    """A case as several columns: one for each scenario axis and swept setting, and one for the analysis."""
    return [*rows[0]["about"]["labels"], "Analysis"]


def label_cells(row: Record) -> list[str]:
    return [*map(label_text, row["about"]["labels"].values()), row["analysis"]]


def other_labels(row: Record, apart_from: Collection[str]) -> list[str]:
    return [f"{k} = {label_text(v)}" for k, v in row["about"]["labels"].items() if k not in apart_from]


def case_note(row: Record) -> str:
    return f" ({row['case']})" if row["case"] else ""


def case_header(rows: Sequence[Record]) -> list[str]:
    return ["Case"] if rows[0]["case"] else []


def case_cell(row: Record) -> list[str]:
    return [row["case"].replace(" = ", "\u00a0=\u00a0")] if row["case"] else []

"""Rows and warnings, as a run collects them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd

from ctsbayes.results.result import Row, axis_column, label_values
from ctsbayes.study.grid import GridAxis, Label


@dataclass
class Findings:
    """Rows and warnings, collected point by point."""

    rows: dict[str, list[tuple[Mapping[str, Label], Row]]] = field(default_factory=dict)
    details: dict[str, list[Row]] = field(default_factory=dict)
    warnings: dict[str, list[str]] = field(default_factory=dict)

    def add(self, table: str, labels: Mapping[str, Label], row: Row) -> None:
        self.rows.setdefault(table, []).append((labels, row))

    def detail(self, name: str, point: int, row: Row) -> None:
        self.details.setdefault(name, []).append({"point": point, **row})

    def warn(self, message: str, where: str = "") -> None:
        """A warning that recurs is given once, with the places where it applies."""
        self.warnings.setdefault(message, []).extend([where] if where else [])

    def messages(self) -> list[str]:
        told = []
        for message, places in self.warnings.items():
            more = f"; and {len(places) - 3} more" if len(places) > 3 else ""
            told.append(f"{message} ({'; '.join(places[:3])}{more})" if places else message)
        return told

    def tables(self, axes: Sequence[GridAxis]) -> dict[str, pd.DataFrame]:
        return {name: _table(rows, axes) for name, rows in self.rows.items()}


def _table(rows: Sequence[tuple[Mapping[str, Label], Row]], axes: Sequence[GridAxis]) -> pd.DataFrame:
    body = pd.DataFrame([row for _, row in rows])
    names = [name for axis in axes for name in axis.names if name in rows[0][0]]
    front: dict[str, list[Label | int]] = {}
    for name in names:
        front[axis_column(name, [*body.columns, *front])] = label_values([labels[name] for labels, _ in rows])
    return pd.concat([pd.DataFrame(front), body], axis=1) if front else body

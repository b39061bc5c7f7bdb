"""A study's metrics, with the subject, dose and day of each."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

Record = dict[str, Any]


@dataclass(frozen=True)
class Exposures:
    """`design` and `values` share their rows. `level` in the design is the dose group, if there are groups."""

    source: str
    design: pd.DataFrame
    values: pd.DataFrame
    kinds: Mapping[str, str]  # For each metric: exposure, time or rank.
    trough: str | None
    nca: pd.DataFrame | None = None
    samples: pd.DataFrame | None = None

    def each(self, kinds: Sequence[str], by_day: bool = True) -> Iterator[tuple[Record, pd.DataFrame]]:
        """For each metric of these kinds, analyte and day: its labels, and its rows with the values as `y`."""
        for metric, kind in self.kinds.items():
            if kind in kinds:
                yield from self.split(metric, by_day)

    def split(self, metric: str, by_day: bool) -> Iterator[tuple[Record, pd.DataFrame]]:
        rows = self.design.assign(y=self.values[metric]).dropna(subset="y")
        keys = [key for key in ("analyte", "day")[: 1 + by_day] if key in rows]
        if keys:
            for labels, part in rows.groupby(keys):
                yield {"metric": metric, **dict(zip(keys, labels, strict=True))}, part
        elif len(rows):
            yield {"metric": metric}, rows


def title(labels: Mapping[Any, Any]) -> str:
    """A metric's name, with its analyte and day."""
    words = [str(labels[key]) for key in ("analyte", "metric") if key in labels]
    return " ".join(words) + (f", day {labels['day']:g}" if pd.notna(labels.get("day")) else "")

"""The analysis of a dose-proportionality study."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from ctsbayes.data.nca.columns import NcaOptions
from ctsbayes.data.tables.table import Data, read_table
from ctsbayes.proportionality.reading import Reading
from ctsbayes.proportionality.run import Assessment, analyse_study
from ctsbayes.report.pages.proportionality import answers, proportionality_page


class DoseProportionality:
    """What `dose_proportionality` found."""

    def __init__(self, findings: Assessment, inputs: tuple[Path, ...] = ()) -> None:
        self._findings, self._inputs = findings, inputs

    @property
    def tables(self) -> Mapping[str, pd.DataFrame]:
        """Every table, named as its CSV file is, without `.csv`: `tables["power_model"]` has the conclusion."""
        return {name: table.copy() for name, table in self._findings.tables.items()}

    @property
    def notes(self) -> tuple[str, ...]:
        return self._findings.notes

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._findings.warnings

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write the tables and the report, and return the report's path."""
        return proportionality_page(self._findings).save(
            Path(folder), "dose-proportionality", self.tables, inputs=self._inputs
        )

    def __repr__(self) -> str:
        remarks = [*(f"Warning: {text}" for text in self.warnings), *(f"Note: {text}" for text in self.notes)]
        return "\n".join([*answers(self._findings), *remarks])


def dose_proportionality(
    data: Data,
    *,
    random: str | None = None,
    limits: tuple[float, float] = (0.8, 1.25),
    columns: Mapping[str, str] | None = None,
    metrics: Sequence[str] = (),
    route: str | None = None,
    auc: str = "linear-log",
    intervals: Sequence[tuple[float, float]] = (),
    first_day: float = 1,
) -> DoseProportionality:
    """Analyse a table of metrics, or of concentrations, which go through NCA with `route`, `auc` and `intervals`.

    `random` is the subject's part in the power model: none, intercept, slope or fixed. The default is a random
    intercept if subjects have several doses. `limits` bound the dose-normalised ratio, `metrics` names the
    exposures, and `first_day` is the day on which repeated dosing began.
    """
    roles = {role.casefold(): name for role, name in (columns or {}).items()}
    reading = Reading(roles, [metrics] if isinstance(metrics, str) else metrics, NcaOptions(route, auc, intervals))
    inputs = () if isinstance(data, pd.DataFrame) else (Path(data).absolute(),)
    return DoseProportionality(analyse_study(read_table(data), reading, random, limits, first_day), inputs)

"""Non-compartmental analysis of real data."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from ctsbayes.data.nca.columns import NcaOptions
from ctsbayes.data.nca.table import NcaResult, nca_table
from ctsbayes.data.tables.table import Data, read_table
from ctsbayes.report.pages.nca import headline, nca_page


class Nca:
    """The metrics of each profile in a table of concentrations."""

    def __init__(self, result: NcaResult, source: str, inputs: tuple[Path, ...] = ()) -> None:
        self._result, self._source, self._inputs = result, source, inputs

    @property
    def table(self) -> pd.DataFrame:
        """A row for each profile, as in nca.csv."""
        return self._result.metrics.copy()

    @property
    def samples(self) -> pd.DataFrame:
        """The samples as they were analysed, with 0 for those below the limit."""
        return self._result.samples.copy()

    @property
    def notes(self) -> tuple[str, ...]:
        return self._result.notes

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._result.warnings

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write nca.csv and report.html, and return the report's path."""
        return nca_page(self._result, self._source).save(Path(folder), "nca", {"nca": self.table}, inputs=self._inputs)

    def __repr__(self) -> str:
        remarks = [*(f"Note: {note}" for note in self.notes), *(f"Warning: {text}" for text in self.warnings)]
        return "\n".join([headline(self._result), *remarks])


def nca(
    data: Data,
    *,
    route: str | None = None,
    auc: str = "linear-log",
    intervals: Sequence[tuple[float, float]] = (),
    duration: float | None = None,
    lloq: float | None = None,
    columns: Mapping[str, str] | None = None,
) -> Nca:
    """Analyse a file or DataFrame of concentrations over time.

    `route` is 'oral', 'iv-bolus' or 'iv-infusion'; by default it is the data's own, or else oral. `auc` is 'linear'
    or 'linear-log'. Each of `intervals`, as in `[(0, 12)]`, adds a partial AUC. `duration` is an infusion's length,
    and `lloq` the limit of quantification. `columns` maps roles to column names.
    """
    table = read_table(data)
    inputs = () if isinstance(data, pd.DataFrame) else (Path(data).absolute(),)
    return Nca(nca_table(table, columns or {}, NcaOptions(route, auc, intervals, duration, lloq)), table.source, inputs)

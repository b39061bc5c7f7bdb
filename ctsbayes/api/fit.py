"""A fit as Python users hold it."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from ctsbayes.fitting.run import Fitted
from ctsbayes.numerics.arrays import Floats
from ctsbayes.priors.evidence import Evidence
from ctsbayes.report.pages.fit import fit_page, headline, summary_table
from ctsbayes.version import __version__


class Fit(Mapping[str, Evidence]):
    """What `Study.fit` found. It is also a `parameters` section: `study.replace(parameters=study.fit(data))`."""

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted
        draws = np.column_stack([fitted.posterior[name].ravel() for name in fitted.random])
        note = f"{len(draws):,} posterior draws, from a fit to {fitted.subjects:,} subjects in {fitted.source}."
        evidence = Evidence(
            "a ctsbayes fit", fitted.random, np.median(draws, axis=0), draws, notes=(note,), warnings=fitted.warnings
        )
        self._line = {", ".join(fitted.random): evidence}

    def __getitem__(self, key: str) -> Evidence:
        return self._line[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._line)

    def __len__(self) -> int:
        return len(self._line)

    @property
    def parameters(self) -> pd.DataFrame:
        """Each parameter's posterior summary and diagnostics, as in `parameters.csv`."""
        return self._fitted.table.copy()

    @property
    def posterior(self) -> xr.Dataset:
        """The draws of each parameter, over `chain` and `draw`."""
        return self._dataset(self._fitted.posterior)

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(self._fitted.notes)

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._fitted.warnings

    @property
    def converged(self) -> bool:
        return not self._fitted.failures

    def _dataset(self, arrays: Mapping[str, Floats]) -> xr.Dataset:
        options = self._fitted.sampling
        return xr.Dataset(
            {name: (("chain", "draw"), values.copy()) for name, values in arrays.items()},
            {"chain": np.arange(options.chains), "draw": np.arange(options.draws)},
            {"format_version": 1, "ctsbayes_version": __version__, "ctsbayes_warnings": "\n".join(self.warnings)},
        )

    def _write_posterior(self, path: Path) -> None:
        fitted = self._fitted
        xr.Dataset(attrs=self.posterior.attrs).to_netcdf(path, engine="h5netcdf")
        for group, arrays in (("posterior", fitted.posterior), ("sample_stats", fitted.statistics)):
            self._dataset(arrays).to_netcdf(path, mode="a", group=group, engine="h5netcdf")

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write `posterior.nc`, `parameters.csv` and the report, in place of any earlier. Returns the report's path."""
        page = fit_page(self._fitted, Path(folder, "posterior.nc"))
        stored = {"posterior.nc": self._write_posterior}
        return page.save(Path(folder), "fit", {"parameters": self.parameters}, stored, self._fitted.inputs)

    def __repr__(self) -> str:
        table = summary_table(self._fitted)
        shown = pd.DataFrame(table.rows, columns=list(table.header)).to_string(index=False)
        notes = "\n".join(f"Note: {note}" for note in self.notes)
        return "\n\n".join([headline(self._fitted), shown, notes, *(f"Warning: {text}" for text in self.warnings)])

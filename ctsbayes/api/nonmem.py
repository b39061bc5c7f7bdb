"""Importing a NONMEM run."""

import os
from functools import partial
from pathlib import Path

import pandas as pd

from ctsbayes.report.pages.imported import answers, import_page
from ctsbayes.runner.importing import Imported, import_control_stream


class ImportedRun:
    """A NONMEM run as model text and a study, with the proof of the translation."""

    def __init__(self, imported: Imported) -> None:
        self._imported = imported

    @property
    def name(self) -> str:
        """The NAME of NAME.model and NAME.yaml."""
        return self._imported.name

    @property
    def model(self) -> str:
        """The translated model text."""
        return self._imported.model

    @property
    def predictions(self) -> pd.DataFrame:
        """A row for each observation, as in predictions.csv."""
        return self._imported.proof.predictions.copy()

    @property
    def agrees(self) -> bool:
        """Whether there were predictions of NONMEM's to compare with, and the translation reproduced them all."""
        return self._imported.proof.warning is None

    @property
    def notes(self) -> tuple[str, ...]:
        return self._imported.notes

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._imported.warnings

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write the model, the study, the tables and the report, and return the report's path."""
        imported = self._imported
        tables = {"subjects": imported.subjects, "predictions": imported.proof.predictions}
        files = {name: partial(Path.write_bytes, data=content) for name, content in imported.files.items()}
        return import_page(imported).save(Path(folder), "import", tables, files, imported.inputs)

    def __repr__(self) -> str:
        remarks = [*(f"Note: {text}" for text in self.notes), *(f"Warning: {text}" for text in self.warnings)]
        return "\n".join([*answers(self._imported), *remarks])


def import_run(run: str | os.PathLike[str]) -> ImportedRun:
    """Translate a NONMEM control stream, solve the translation on the run's data, and compare it with the run's tables.

    Nothing is written until `save`.
    """
    return ImportedRun(import_control_stream(Path(run)))

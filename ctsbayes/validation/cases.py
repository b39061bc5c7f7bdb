"""The validation cases and their expected values, and computing a case through the public API."""

import csv
import io
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
from ruamel.yaml import YAML

from ctsbayes.api.nca import nca
from ctsbayes.api.proportionality import dose_proportionality
from ctsbayes.api.study import Study, load
from ctsbayes.files import bundled

CASES = Path(__file__).with_name("cases.yaml")
EXPECTED = Path(__file__).with_name("expected.csv")
STANDARD_ERRORS = 4
PASS, NOT_REPRODUCED, FAIL = "pass", "not reproduced", "fail"


@dataclass(frozen=True)
class Check:
    """One cell of a result table. `row` picks it, as in `analysis=primary; n=50`."""

    table: str
    row: str
    column: str
    expected: float
    documented: float  # Our own value, where the expected one is known not to reproduce. Otherwise NaN.
    tolerance: float

    def cell(self, tables: Mapping[str, pd.DataFrame]) -> float:
        rows = tables[self.table]
        for name, _, value in (pair.partition("=") for pair in self.row.split("; ") if pair):
            rows = rows[rows[name] == (float(value) if rows[name].dtype.kind in "fiu" else value)]
        if len(rows) != 1:
            raise LookupError(f"{len(rows)} rows of {self.table} have {self.row}")
        return float(rows[self.column].iloc[0])

    def verdict(self, obtained: float) -> str:
        if math.isnan(self.documented):
            return PASS if abs(obtained - self.expected) <= self.tolerance else FAIL
        return NOT_REPRODUCED if abs(obtained - self.documented) <= self.tolerance else FAIL


@dataclass(frozen=True)
class Case:
    name: str
    checks: tuple[Check, ...]
    title: str
    basis: str
    source: str
    note: str
    command: str = "run"
    example: str | None = None
    study: Mapping[str, Any] = field(default_factory=dict)  # With an `example`, the sections that replace its own.
    data: str = ""  # A table's text, or the name of a built-in data file.
    options: Mapping[str, Any] = field(default_factory=dict)

    def _study(self) -> Study:
        if self.example is None:
            return Study(**self.study)
        return load(bundled("analyses") / f"{self.example}.yaml").replace(**self.study)

    def _data(self) -> pd.DataFrame | Path:
        return pd.read_csv(io.StringIO(self.data)) if "\n" in self.data else bundled("analyses") / "data" / self.data

    def tables(self) -> Mapping[str, pd.DataFrame]:
        match self.command:
            case "run":
                return self._study().run(**self.options).tables
            case "simulate":
                return {"trials": self._study().simulate(**self.options)}
            case "analyse":
                return {"analysis": self._study().analyse(self._data(), **self.options)}
            case "fit":
                return {"parameters": self._study().fit(self._data(), **self.options).parameters}
            case "nca":
                return {"nca": nca(self._data(), **self.options).table}
            case "dose-proportionality":
                return dose_proportionality(self._data(), **self.options).tables
        raise LookupError(f"there is no command {self.command}")


def _check(line: Mapping[str, str]) -> Check:
    """The tolerance uses no figure of this run, so a fault that inflates a standard error cannot widen it."""
    error = math.hypot(float(line["se_expected"]), float(line["se_obtained"]))
    tolerance = float(line["allowance"]) + STANDARD_ERRORS * error
    expected, documented = float(line["expected"]), float(line["documented"] or "nan")
    return Check(line["table"], line["row"], line["column"], expected, documented, tolerance)


def read_cases() -> list[Case]:
    stated = YAML(typ="safe", pure=True).load(CASES.read_text("utf-8"))
    checks: dict[str, list[Check]] = {}
    for line in csv.DictReader(EXPECTED.read_text("utf-8").splitlines()):
        checks.setdefault(line["case"], []).append(_check(line))
    return [Case(name, tuple(own), **stated[name]) for name, own in checks.items()]

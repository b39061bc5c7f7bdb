"""Running the checks, and their record as Python users hold it."""

import hashlib
import math
import os
import platform
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path

import pandas as pd

from ctsbayes.validation import cases
from ctsbayes.validation.page import failures, headline, validation_page
from ctsbayes.version import build

_PACKAGES = ("numpy", "scipy", "pandas", "xarray", "numba", "llvmlite", "salib", "pymc", "pytensor", "nutpie", "arviz")


def _version(package: str) -> str:
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        return f"{package} missing"


def _environment() -> dict[str, str]:
    stated = "".join(path.read_text("utf-8") for path in (cases.CASES, cases.EXPECTED))
    return {
        "date": datetime.now(UTC).isoformat(timespec="seconds"),
        "build": build(),
        "checks_digest": hashlib.sha256(stated.encode()).hexdigest()[:12],
        "versions": ", ".join([f"Python {platform.python_version()}", *map(_version, _PACKAGES)]),
        "platform": platform.platform(),
    }


def _rows(case: cases.Case) -> Iterator[dict[str, object]]:
    try:
        tables = case.tables()
        values, problem = [check.cell(tables) for check in case.checks], ""
    except Exception as error:  # A broken installation is a finding, and the other cases still belong in the record.
        values, problem = [math.nan] * len(case.checks), f"could not be computed ({type(error).__name__}: {error})"
    for check, obtained in zip(case.checks, values, strict=True):
        yield {
            "case": case.name,
            "quantity": f"{check.column} ({check.row})" if check.row else check.column,
            "expected": check.expected,
            "documented": check.documented,
            "obtained": obtained,
            "tolerance": check.tolerance,
            "verdict": check.verdict(obtained),
            "problem": problem,
            "basis": case.basis,
            "source": case.source,
        }


class Validation:
    """What `validate` found."""

    def __init__(self, checked: Sequence[cases.Case], table: pd.DataFrame) -> None:
        self._cases, self._environment = checked, _environment()
        self._table = table.assign(**self._environment)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each check, as in `validation.csv`."""
        return self._table.copy()

    @property
    def passed(self) -> bool:
        return not (self._table["verdict"] == cases.FAIL).any()

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write `validation.csv` and the report, and return the report's path."""
        page = validation_page(self._cases, self._table, self._environment)
        return page.save(Path(folder), "validate", {"validation": self._table})

    def __repr__(self) -> str:
        return "\n".join([headline(self._table), *failures(self._table)])


def validate(*, progress: Callable[[str, float], None] | None = None) -> Validation:
    """Rerun the published examples and other known answers, and compare. It takes about a minute.

    `progress` is called with the name of a case and the share of the cases that are done.
    """
    stated, rows = cases.read_cases(), list[dict[str, object]]()
    for done, case in enumerate(stated):
        if progress:
            progress(case.title, done / len(stated))
        rows += _rows(case)
    return Validation(stated, pd.DataFrame(rows))

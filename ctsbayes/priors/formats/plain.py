"""A plain table of draws: a column for each parameter, and a row for each draw."""

import re
from pathlib import Path

import numpy as np

from ctsbayes.data.tables.table import Table, folded
from ctsbayes.errors import listed, quoted
from ctsbayes.priors.evidence import Evidence
from ctsbayes.priors.formats.base import Format, Reading, Refusal, medians

_INDEX = re.compile(r"|chain|draw|iter|iteration|index|row|sample|rep|replicate|id|unnamed.*")
_CENTRE = re.compile(r"mean|median|estimates?|est|value|50%|q50")
_SPREAD = re.compile(
    r"sd|se|std|std_?(dev|err|error)|standard_(error|deviation)|%?_?rse.*|r_?hat|hdi.*|q\d+|[\d_]+%|lower.*|ci_.*"
)
_LAYOUT = "a column for each parameter and a row for each draw"


def _key(name: str) -> str:
    return folded(name).strip("_")


def _is_summary(labels: list[str], spreads: int = 1) -> bool:
    """Whether the labels name a centre and this many measures of spread."""
    keys = set(map(_key, labels))
    return any(
        _CENTRE.fullmatch(c) and sum(bool(_SPREAD.fullmatch(key)) for key in keys - {c}) >= spreads for c in keys
    )


def _check_layout(table: Table, refusal: Refusal, numeric: list[str]) -> None:
    """A summary names its statistics along one side, and its parameters along the other."""
    summary = refusal(
        f"is a summary table, not draws. Export the draws, with {_LAYOUT}, or write normal(estimate, se)."
    )
    if _is_summary(numeric, spreads=3):
        raise summary
    sides = {column: [str(label) for label in table.texts(column)] for column in table.names if column not in numeric}
    if not all(label.isdigit() for label in table.row_names):
        sides[""] = list(table.row_names)
    for column, labels in sides.items():
        distinct = len(set(labels))
        names_parameters = _key(column) in ("parameter", "param", "variable", "term")
        if distinct == len(labels) and (names_parameters or _is_summary(numeric) or _is_summary(labels)):
            raise summary
        if names_parameters and distinct > 1:
            raise refusal(f"stacks its parameters in the column {quoted(column)}. Reshape it to {_LAYOUT}.")
    if len(table) == 1:
        raise refusal(f"has one row: an optimum or an estimate, not draws. Export the draws, with {_LAYOUT}.")
    if ".log_weight" in numeric:
        raise refusal("holds weighted draws. Resample them first, so that every row counts equally.")


def read_draws(table: Table, refusal: Refusal, files: tuple[Path, ...] = ()) -> Reading:
    numeric = [name for name in table.names if table.is_numeric(name)]
    _check_layout(table, refusal, numeric)
    columns = {name: table.numbers(name) for name in numeric}
    for name in numeric:
        values = columns[name]
        counts_rows = name == table.names[0] and values[0] in (0, 1) and np.all(values[1:] == values[:-1] + 1)
        if (
            name.endswith("__")
            or (counts_rows and len(numeric) > 1)
            or (_INDEX.fullmatch(_key(name)) and np.all(values == np.round(values)))
        ):
            del columns[name]
    if not columns:
        raise refusal(f"has no column of numbers to draw from. Give it {_LAYOUT}.")
    draws = np.column_stack(list(columns.values()))
    notes = [*table.notes, f"{len(draws)} rows were read as draws."]
    if ignored := [quoted(name) for name in table.names if name not in columns]:
        notes.append(f"Left out as text or an index: {listed(ignored)}.")
    chain = next((table.texts(name) for name in table.names if _key(name) == "chain"), np.zeros(len(draws)))
    evidence = Evidence("a table of draws", tuple(columns), medians(draws), draws, files=files, notes=tuple(notes))
    return Reading(evidence, [draws[chain == label] for label in np.unique(chain)])


FORMAT = Format(
    "a plain table", lambda source: True, lambda source: read_draws(source.table, source.refusal, (source.path,))
)

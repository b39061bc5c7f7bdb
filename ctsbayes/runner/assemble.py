"""All that a run found, as one result."""

from collections.abc import Sequence

import pandas as pd

from ctsbayes.power.plan import Plan
from ctsbayes.questions.base import PowerAtPoint
from ctsbayes.results.findings import Findings
from ctsbayes.results.result import ResultData, axis_column, label_values
from ctsbayes.results.result_arrays import build_dataset
from ctsbayes.runner.describe import describe
from ctsbayes.study.grid import Label
from ctsbayes.study.spec import Spec


def labelled(table: pd.DataFrame, spec: Spec) -> pd.DataFrame:
    """A table that is keyed by point, with each point's labels in front."""
    front: dict[str, list[Label | int]] = {}
    for name in spec.points[0].labels:
        labels = [spec.points[point].labels[name] for point in table.index]
        front[axis_column(name, [*table.columns, *front])] = label_values(labels)
    body = table.reset_index(drop=True)
    return pd.concat([pd.DataFrame(front), body], axis=1) if front else body


def assemble(spec: Spec, plans: Sequence[Plan], at_points: Sequence[PowerAtPoint], findings: Findings) -> ResultData:
    coords, arrays = build_dataset(
        spec.axes,
        [point.powers for point in at_points],
        [point.draws for point in at_points],
        [point.rows for point in at_points],
    )
    tables = {name: labelled(table, spec) for name, table in findings.tables.items()}
    tables.setdefault("parameters", pd.DataFrame(columns=["parameter", "estimate", "mean", "sd", "q05", "q50", "q95"]))
    details = {name: table.reset_index() for name, table in findings.details.items()}
    return ResultData(coords, arrays, tables, details, describe(spec, plans) | {"warnings": findings.messages()})

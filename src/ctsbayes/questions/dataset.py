"""Power and parameter draws as one labelled dataset."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from ctsbayes.arrays import Floats, Value
from ctsbayes.questions.results import axis_column, label_values
from ctsbayes.study.grid import Axis


def _stack(per_point: Sequence[Value | None], draws: int) -> Floats:
    """Rows of draws. One value stands for every draw; a missing or shorter row is filled with NaN."""
    stacked = np.full((len(per_point), draws), np.nan)
    for row, values in zip(stacked, per_point, strict=True):
        if values is not None:
            row[: np.size(values) if np.size(values) > 1 else draws] = values
    return stacked


def _parameter(per_point: Sequence[Value | None], dims: list[str], shape: list[int], draws: int) -> xr.Variable:
    """A parameter's draws, with only the axes along which they change."""
    kinds: dict[bytes | None, int] = {}
    keys = [None if v is None else np.asarray(v).tobytes() for v in per_point]
    index = xr.Variable(dims, np.reshape([kinds.setdefault(key, i) for i, key in enumerate(keys)], shape))
    for dim in dims:
        if (index == index.isel({dim: 0})).all():
            index = index.isel({dim: 0})
    rows = _stack([per_point[i] for i in index.values.ravel()], draws)
    return xr.Variable([*index.dims, "draw"], rows.reshape(*index.shape, draws))


def _storable(name: str) -> str:
    return name.replace("/", "_")


def build_dataset(
    axes: Sequence[Axis],
    powers: Sequence[Mapping[str, Floats]],
    truths: Sequence[Mapping[str, Value]],
    summaries: Sequence[Mapping[str, Mapping[str, object]]],
) -> xr.Dataset:
    """Each sequence has an entry for each point. A line of the sweep with several names is one dimension."""
    analyses = list(dict.fromkeys(name for point in powers for name in point))
    table = pd.DataFrame([point.get(name, {}) for point in summaries for name in analyses]).select_dtypes("number")
    taken = ["analysis", "draw", "power", *table]
    dims, shape, coords = [], [len(axis.rows) for axis in axes], {}
    for axis in axes:
        columns = [_storable(axis_column(name, taken)) for name in axis.names]
        dims.append("+".join(columns))
        coords |= {c: (dims[-1], label_values([row[i] for row in axis.rows])) for i, c in enumerate(columns)}
    draws = max(np.size(value) for point in [*powers, *truths] for value in [1, *point.values()])
    dataset = xr.Dataset(coords=coords | {"analysis": np.array(analyses, str)})
    power = _stack([point.get(name) for point in powers for name in analyses], draws)
    dataset["power"] = ([*dims, "analysis", "draw"], power.reshape(*shape, len(analyses), draws))
    for column in table:
        dataset[column] = ([*dims, "analysis"], table[column].to_numpy(float).reshape(*shape, len(analyses)))
    for name in dict.fromkeys(name for point in truths for name in point):
        stored = f"parameter_{name}" if name in dataset.variables or name in dataset.dims else name
        dataset[stored] = _parameter([point.get(name) for point in truths], dims, shape, draws)
        dataset[stored].attrs["parameter"] = name
    return dataset

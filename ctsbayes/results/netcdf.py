"""`results.nc`: the dataset at its root, and the tables and description as JSON in the group `report`."""

import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np
import pandas as pd

from ctsbayes.data.hdf5 import count_values
from ctsbayes.errors import Location, StudyError
from ctsbayes.results.result import Array, ResultData

FORMAT_VERSION = 1


def _storable(text: str) -> str:
    return text.replace("\0", " ")  # HDF5 ends its text at a NUL.


def attributes(about: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "title": _storable(about["title"]),
        "study": _storable(about["study"]),
        "overrides": json.dumps(about["overrides"]),
        "seed": about["seed"],
        "versions": json.dumps(about["versions"]),
    }


def _columns(tables: Mapping[str, pd.DataFrame]) -> dict[str, Any]:
    return {name: table.to_dict("list") for name, table in tables.items()}


def _write_variable(file: h5netcdf.File, name: str, array: Array) -> None:
    for dim, size in zip(array.dims, array.values.shape, strict=True):
        if dim not in file.dimensions:
            file.dimensions[dim] = size
    words = array.values.dtype.kind in "UO"
    data = np.vectorize(_storable, [object])(array.values) if words else array.values
    file.create_variable(name, array.dims, h5py.string_dtype() if words else None, data).attrs.update(array.attrs)


def write_results(results: ResultData, path: Path) -> None:
    rest = {"about": results.about, "tables": _columns(results.tables), "details": _columns(results.details)}
    text = json.dumps(rest, default=lambda value: None if value is pd.NA else value.item())
    # HDF5 does not survive a failed write, so the file is made in memory and written by Python.
    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        file.attrs.update(attributes(results.about) | {"coordinates": " ".join(results.coords)})
        for name, array in {**results.coords, **results.arrays}.items():
            _write_variable(file, name, array)
        file.create_group("report").create_variable("json", (), h5py.string_dtype(), np.array(text, object))
    path.write_bytes(buffer.getbuffer())


def read_results(path: Path) -> ResultData:
    import xarray as xr

    at = Location(str(path))
    try:
        if count_values(path, ("/", "report"), 1_000_000) is None:
            raise OSError("damaged")
        dataset = xr.load_dataset(path, engine="h5netcdf")
        version = dataset.attrs["format_version"]
        if version > FORMAT_VERSION:
            raise StudyError(f"these results are in format {version}, from a later release. Upgrade ctsbayes.", at)
        rest = json.loads(xr.load_dataset(path, group="report", engine="h5netcdf")["json"].item())
    except StudyError:
        raise
    except (OSError, KeyError, ValueError):
        raise StudyError("this is damaged, or is no results.nc of 'ctsbayes run'. Check the path.", at) from None
    coords, arrays = (
        {str(name): Array(tuple(map(str, v.dims)), v.values, v.attrs) for name, v in group.items()}
        for group in (dataset.coords, dataset.data_vars)
    )
    tables, details = ({name: pd.DataFrame(t) for name, t in rest[part].items()} for part in ("tables", "details"))
    return ResultData(coords, arrays, tables, details, rest["about"])

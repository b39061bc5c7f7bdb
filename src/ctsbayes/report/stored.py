"""`results.nc`: the dataset at its root, and the tables and description as JSON in the group `report`."""

import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from ctsbayes.errors import Location, StudyError
from ctsbayes.questions.results import Results

FORMAT_VERSION = 1


def attributes(about: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "title": about["title"],
        "study": about["study"],
        "overrides": json.dumps(about["overrides"]),
        "seed": about["seed"],
        "versions": json.dumps(about["versions"]),
    }


def _columns(tables: Mapping[str, pd.DataFrame]) -> dict[str, Any]:
    return {name: table.to_dict("list") for name, table in tables.items()}


def write_results(results: Results, path: Path) -> None:
    rest = {"about": results.about, "tables": _columns(results.tables), "details": _columns(results.details)}
    text = json.dumps(rest, default=lambda value: None if value is pd.NA else value.item())
    tree = {"/": results.dataset.assign_attrs(attributes(results.about)), "report": xr.Dataset({"json": text})}
    # HDF5 does not survive a failed write, so the file is made in memory and written by Python.
    buffer = io.BytesIO()
    xr.DataTree.from_dict(tree).to_netcdf(buffer, engine="h5netcdf")
    path.write_bytes(buffer.getbuffer())


def read_results(path: Path) -> Results:
    at = Location(str(path))
    try:
        dataset = xr.load_dataset(path, engine="h5netcdf")
        version = dataset.attrs["format_version"]
        if version > FORMAT_VERSION:
            raise StudyError(f"these results are in format {version}, from a later release. Upgrade ctsbayes.", at)
        rest = json.loads(xr.load_dataset(path, group="report", engine="h5netcdf")["json"].item())
    except StudyError:
        raise
    except (OSError, KeyError, ValueError):
        raise StudyError("this is not a results.nc written by 'ctsbayes run'. Check the path.", at) from None
    tables, details = ({name: pd.DataFrame(t) for name, t in rest[part].items()} for part in ("tables", "details"))
    return Results(dataset, tables, details, rest["about"])

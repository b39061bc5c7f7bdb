"""A posterior that Python holds: ArviZ's, an xarray Dataset or a DataFrame. It is read as its file would be."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from ctsbayes.data.tables.table import read_table
from ctsbayes.errors import Location, StudyError, listed, quoted
from ctsbayes.limits import EVIDENCE_VALUES
from ctsbayes.priors.evidence import Evidence
from ctsbayes.priors.formats.base import Reading, Refusal
from ctsbayes.priors.formats.chains import pool
from ctsbayes.priors.formats.netcdf import read_posterior
from ctsbayes.priors.formats.plain import read_draws

if TYPE_CHECKING:
    import xarray as xr

_WEIGHTS = re.compile(r"[._]?(log_?|importance_)?weights?", re.IGNORECASE)


class Posterior(NamedTuple):
    """`evidence` is a copy of the variables that are one number a draw. `unusable` names the others."""

    evidence: Evidence
    unusable: tuple[str, ...]
    maybe_weights: tuple[str, ...]


def _groups(given: object, refusal: Refusal) -> "dict[str, xr.Dataset]":
    """ArviZ's InferenceData and xarray's DataTree both map the names of groups to their variables."""
    import xarray as xr

    if isinstance(given, xr.Dataset):
        return {"posterior": given}
    if isinstance(given, xr.DataTree):
        if given.name == "posterior" and given.parent is not None:
            given = given.parent
        if not given.children:
            return {"posterior": given.to_dataset()}
        given = {name: child.to_dataset() for name, child in given.children.items()}
    if not isinstance(given, Mapping) or "posterior" not in given:
        raise refusal("has no posterior group. Sample the model first, or give the group that holds the draws.")
    return {name: given[name] for name in ("posterior", "sample_stats") if name in given}


def _by_chain(draws: "xr.Dataset", refusal: Refusal) -> "xr.Dataset":
    """Over `chain` and `draw`. A stacked sample gets its chains back if they are whole, for their R-hat."""
    if "draw" in draws.dims:
        return draws if "chain" in draws.dims else draws.drop_vars("chain", errors="ignore").expand_dims("chain")
    stacked = draws["draw"].dims if "draw" in draws.coords else ("sample",)
    if len(stacked) != 1 or stacked[0] not in draws.dims:
        raise refusal(f"is over {listed(draws.dims)}. Name the dimension of its draws 'draw' or 'sample'.")
    index = draws.indexes.get(stacked[0])
    by_chain = isinstance(index, pd.MultiIndex) and set(index.names) == {"chain", "draw"} and index.is_unique
    if by_chain and (whole := draws.unstack(stacked)).sizes["chain"] * whole.sizes["draw"] == draws.sizes[stacked[0]]:
        return whole
    labels = [name for name, coordinate in draws.coords.items() if stacked[0] in coordinate.dims or name == "chain"]
    return draws.drop_vars(labels).rename_dims({stacked[0]: "draw"}).expand_dims("chain")


def _from_arrays(given: object, refusal: Refusal) -> tuple[Reading, list[str]]:
    groups = _groups(given, refusal)
    draws = _by_chain(groups["posterior"], refusal)
    names = [str(name) for name in draws.data_vars]
    if sum(variable.size for variable in draws.data_vars.values()) > EVIDENCE_VALUES:
        draws = draws.drop_dims(set(draws.dims) - {"chain", "draw"})  # Arrays serve only to compare the chains.
    reading = read_posterior(groups | {"posterior": draws}, refusal)
    return replace(reading, evidence=replace(reading.evidence, format="posterior draws from Python")), names


def _from_frame(frame: pd.DataFrame, refusal: Refusal) -> tuple[Reading, list[str]]:
    if "draw" in frame.index.names and (others := set(frame.index.names) - {"chain", "draw"}):
        raise refusal(f"repeats each draw for every {listed(sorted(map(quoted, others)))}. Give it one row a draw.")
    if frame.index.names == [None] and pd.api.types.is_string_dtype(frame.index):
        frame = frame.rename_axis("row name")  # It is then read, and shows a summary for what it is.
    table = read_table(frame)
    return read_draws(table, refusal), list(table.names)


def read_in_memory(given: object, at: Location) -> Posterior:
    def refusal(predicate: str) -> StudyError:
        return StudyError(f"the posterior {predicate}", at)

    reading, names = _from_frame(given, refusal) if isinstance(given, pd.DataFrame) else _from_arrays(given, refusal)
    evidence = pool([reading], at)
    assert evidence.draws is not None
    kept = [column for column, name in enumerate(evidence.names) if name in names]
    unusable = tuple(name for name in names if name not in evidence.names)
    notes = evidence.notes
    if unusable and not isinstance(given, pd.DataFrame):  # A table's notes already list them.
        notes += (f"Left out as arrays or text: {listed(map(quoted, unusable))}.",)
    scalars = replace(
        evidence,
        names=tuple(evidence.names[column] for column in kept),
        estimates=evidence.estimates[kept],
        draws=evidence.draws[:, kept],
        notes=notes,
    )
    return Posterior(scalars, unusable, tuple(filter(_WEIGHTS.fullmatch, names)))

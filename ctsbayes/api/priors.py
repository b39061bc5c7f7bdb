"""Priors as Python users hold them: a posterior in memory, or SciPy's distributions."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ctsbayes.errors import Location, StudyError, listed, nearest, quoted
from ctsbayes.language.expressions.parser import is_name
from ctsbayes.priors.evidence import Evidence
from ctsbayes.priors.from_scipy import read_scipy


def _comes_from(value: object, package: str) -> bool:
    """Whether this is one of a package's classes or objects, told without the cost of importing the package."""
    kind = value if isinstance(value, type) else type(value)
    return any(f"{base.__module__}.".startswith(f"{package}.") for base in kind.__mro__)


def _is_posterior(value: object) -> bool:
    holds_variables = isinstance(value, Mapping) and (_comes_from(value, "xarray") or _comes_from(value, "arviz"))
    return holds_variables or isinstance(value, pd.DataFrame)


def _no_match(held: Collection[str], wanted: Collection[str], at: Location) -> StudyError:
    close = [f"{quoted(near)} to {quoted(name)}" for name in sorted(wanted) if (near := nearest(name, held))]
    hint = f"Rename {listed(close, 5)}, if that is meant." if close else "Rename its variables to match."
    return StudyError(
        f"none of the posterior's variables is a parameter of the study. It holds {listed(held)}, and the study "
        f"takes {listed(sorted(wanted))}. {hint}",
        at,
    )


def _read_posterior(given: object, wanted: Collection[str] | None, at: Location) -> tuple[list[str], Evidence]:
    """Those of the wanted names that a posterior holds, in its order, and its draws."""
    from ctsbayes.priors.formats.in_memory import read_in_memory

    evidence, unusable, maybe_weights = read_in_memory(given, at)
    if wanted is None:
        wanted = [name for name in evidence.names if is_name(name) and name not in maybe_weights]
    for name in unusable:
        if name in wanted:
            raise StudyError(
                f"the posterior's {quoted(name)} is not one number a draw, but an array, text or an index. Give each "
                "element that is a parameter a variable of its own, or drop it to keep its prior.",
                at,
            )
    taken = [name for name in evidence.names if name in wanted]
    warnings = [
        f"Every draw counts equally. If {quoted(name)} holds weights, resample the draws by them first."
        for name in maybe_weights
        if name not in wanted
    ]
    return taken, replace(evidence, warnings=(*evidence.warnings, *warnings))


def _block(given: object, wanted: Collection[str] | None, at: Location) -> dict[str, Evidence]:
    taken, evidence = _read_posterior(given, wanted, at)
    if not taken:
        raise _no_match(evidence.names, wanted or (), at)
    missing = {name.casefold(): name for name in wanted or () if name not in taken}
    warnings = [
        f"{quoted(name)} was not taken for {quoted(missing[name.casefold()])}. If they are the same, spell them alike."
        for name in evidence.names
        if name not in taken and name.casefold() in missing
    ]
    return {", ".join(taken): replace(evidence, warnings=(*evidence.warnings, *warnings))}


def _line(key: object, value: object) -> object:
    written = ", ".join(map(str, key)) if isinstance(key, tuple) else str(key)
    at = Location(f"parameters.{written}"[:200])
    if _is_posterior(value):
        return _read_posterior(value, [name.strip() for name in written.split(",")], at)[1]
    if _comes_from(value, "scipy.stats"):
        return read_scipy(value, at)
    if isinstance(value, np.ndarray | pd.Series) or _comes_from(value, "xarray"):
        _refuse_bare_draws(value, at)
    return value


def _refuse_bare_draws(value: object, at: Location) -> None:
    if np.ndim(np.asarray(value)):
        raise StudyError(
            "draws of one parameter alone would lose their correlation with the others. Give the whole posterior, or "
            "a DataFrame with a column for each parameter.",
            at,
        )


def parameter_lines(given: object, wanted: Collection[str] | None) -> object:
    """A `parameters` section, with its posteriors and SciPy distributions turned into what a study holds.

    A posterior in place of the whole section becomes one line, of those `wanted` names that it holds. With None, that
    is every variable that can be a parameter.
    """
    if _is_posterior(given):
        return _block(given, wanted, Location("parameters"))
    if not isinstance(given, Mapping):
        return given
    lines = {key: _line(key, value) for key, value in given.items()}
    return given if all(lines[key] is value for key, value in given.items()) else lines

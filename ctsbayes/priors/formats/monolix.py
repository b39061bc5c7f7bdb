"""Monolix's populationParameters.txt, with a matrix from the FisherInformation folder.

Some versions write the covariance of transformed parameters, and do not say so. A monotone transform leaves the
correlations unchanged to first order, so they are combined with the standard errors, which are always natural.
"""

import re
from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from ctsbayes.errors import listed, quoted
from ctsbayes.limits import MATRIX_ROWS, NAME_LENGTH
from ctsbayes.numerics.arrays import Floats
from ctsbayes.priors.evidence import Evidence
from ctsbayes.priors.formats.base import PADDING, SE_TOLERANCE, Format, Reading, Source, is_symmetric, split_row

_METHODS = {"SA": "stochastic approximation", "Lin": "linearisation"}
_MATRIX_FILE = re.compile(r"(covariance|correlation)Estimates(SA|Lin)\.txt")
_SPREAD = re.compile(r"(?:omega|gamma)\d*_(.+)")
_RESIDUAL = re.compile(r"[abc]([\d_A-Z].*|y\d*(_.*)?)?")


def _matrix_file(source: Source) -> tuple[Source, str]:
    """Stochastic approximation is preferred to linearisation, and a covariance to a correlation."""
    table, folder = source.table, source.path.parent
    methods = [m for m in _METHODS if table.find(f"se_{m}") and np.isfinite(table.numbers(f"se_{m}")).any()]
    if not methods:
        raise source.refusal(
            "has no standard errors, so there is no covariance. Run Monolix's standard errors task, or use a table "
            "of bootstrap estimates."
        )
    for method in methods:
        for kind in ("covariance", "correlation"):
            for place in (folder / "FisherInformation", folder):
                if (path := place / f"{kind}Estimates{method}.txt").is_file():
                    return source.other(path), method
    raise source.refusal(
        f"needs the covariance in FisherInformation/covarianceEstimates{methods[0]}.txt, which is not beside it. Copy "
        "the whole results folder."
    )


def _matrix(source: Source) -> tuple[list[str], Floats]:
    """There is no header, and each row starts with its name."""
    lines = [(line, text) for line, text in source.lines() if text.strip(PADDING)]
    source.check_size(len(lines), MATRIX_ROWS, "parameters")
    names, rows = [], []
    for line, text in lines:
        name, *cells = split_row(text.strip())
        names.append(name)
        rows.append(source.numbers([re.sub(r"(?i)^(-?nan.*|na|)$", "nan", cell) for cell in cells], len(lines), line))
    if not rows or len(set(names)) < len(names) or not is_symmetric(np.array(rows)):
        raise source.refusal("is damaged: it is not a symmetric matrix with a row for each parameter. Copy it again.")
    return names, np.array(rows)


def _scales(value: float, error: float, implied: float) -> set[str]:
    """The scales on which the standard error would be the one that the matrix implies."""
    slopes = {"natural": 1.0}
    if value > 0:
        slopes["log"] = value
    if 0 < value < 1:
        slopes |= {"logit": value * (1 - value), "probit": NormalDist().pdf(NormalDist().inv_cdf(value))}
    return {scale for scale, slope in slopes.items() if abs(implied * slope - error) <= SE_TOLERANCE * error}


def _log_normal(file: Source, names: Sequence[str], values: Floats, errors: Floats, implied: Floats) -> list[str]:
    """Near 1 the log and natural scales look alike, and the other parameters decide."""
    scales = {}
    for name, value, error, spread in zip(names, values, errors, implied, strict=True):
        if np.isfinite([error, spread]).all() and not name.startswith("corr"):
            scales[name] = _scales(float(value), float(error), float(spread))
            if not scales[name]:
                raise file.refusal(
                    f"may be stale: it gives {name} a standard error of {spread:.6g}, which is not the estimates' "
                    f"{error:.6g} on a natural, log, logit or probit scale. Copy both files from the same run. If the "
                    "parameter has bounds of its own, remove this file, and the correlation file is used."
                )
    transformed = any("natural" not in found for found in scales.values())
    return [name for name, found in scales.items() if transformed and "log" in found and name.endswith("_pop")]


def _correlations(names: Sequence[str]) -> dict[str, tuple[str, str]]:
    """corr_ka_V as (ka, V). A variable's own name may hold underscores, and corr2_ is another level's block."""
    variables = {match[1] for name in names if (match := _SPREAD.fullmatch(name))}
    pairs = {}
    for name in names:
        if match := re.fullmatch(r"corr(\d*)_(.+_.+)", name):
            level, both = match.groups()
            splits = [(both[:i], both[i + 1 :]) for i, letter in enumerate(both) if letter == "_"]
            first, second = next((pair for pair in splits if set(pair) <= variables), splits[0])
            pairs[name] = (f"{level}:{first}", f"{level}:{second}") if level else (first, second)
    return pairs


def _spreads(names: Sequence[str]) -> list[str]:
    """The SDs of random effects, and the parameters of residual error: a, b or c, then the observation's name.

    Where typical values have their usual ending, no other name starts so. Otherwise 'base' may be a typical value.
    """
    varying = [match[1] for name in names if (match := _SPREAD.fullmatch(name))]
    usual = any(name.endswith("_pop") for name in names) and all(f"{name}_pop" in names for name in varying)
    residual = re.compile(r"(?!beta_|corr\d*_)[abc].*") if usual else _RESIDUAL
    return [
        name for name in names if not name.endswith("_pop") and (_SPREAD.fullmatch(name) or residual.fullmatch(name))
    ]


def _labels(source: Source) -> list[str]:
    table = source.table
    if table.row_names and not table.find("parameter"):
        return list(table.row_names)
    return [str(text) for text in table.texts(table.find("parameter") or table.names[0])]


def _read(source: Source) -> Reading:
    if _MATRIX_FILE.fullmatch(source.path.name):
        folder = source.path.parent
        paths = [path for place in (folder, folder.parent) if (path := place / "populationParameters.txt").is_file()]
        if not paths:
            raise source.refusal("holds no estimates. Name populationParameters.txt in Monolix's results folder.")
        source = source.other(paths[0])
    table = source.table
    names, values = _labels(source), table.numbers("value")
    source.check_size(len(names), MATRIX_ROWS, "parameters")
    source.check_size(max(map(len, names)), NAME_LENGTH, "characters in a name")
    if len(set(names)) < len(names) or not np.isfinite(values).all():
        raise source.refusal("repeats a parameter, or lacks a value. Use the file as Monolix wrote it.")
    file, method = _matrix_file(source)
    errors = table.numbers(f"se_{method}")
    estimated, matrix = _matrix(file)
    with_error = {name for name, error in zip(names, errors, strict=True) if error > 0}
    if odd := sorted((set(estimated) - set(names)) | (with_error - set(estimated))):
        raise file.refusal(
            f"and {quoted(source.path.name)} disagree about {listed(map(quoted, odd), 5)}, so one is stale "
            "or cut short. Copy both from the same run."
        )
    order = [names.index(name) for name in estimated]
    implied = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), np.nan))
    is_covariance = file.path.name.startswith("covariance")
    logged = _log_normal(file, estimated, values[order], errors[order], implied) if is_covariance else []
    covariance = np.zeros((len(names), len(names)))
    with np.errstate(all="ignore"):
        covariance[np.ix_(order, order)] = matrix * np.outer(errors[order] / implied, errors[order] / implied)
    notes = [f"Standard errors are by {_METHODS[method]}, and correlations from {file.path.name}."]
    notes.append(
        f"The matrix is on the log scale for {listed(logged)}, which are kept positive."
        if logged
        else "The matrix does not show which typical values are log-normal, so they are drawn as normal."
    )
    if fixed := [name for name in names if name not in estimated]:
        notes.append(f"Fixed, and so without uncertainty: {listed(fixed)}.")
    evidence = Evidence(
        "Monolix estimates with their covariance",
        tuple(names),
        values,
        covariance=covariance,
        files=(source.path, file.path),
        positive=frozenset((*logged, *_spreads(names))),
        correlations=_correlations(names),
        notes=(*table.notes, *notes),
    )
    return Reading(evidence, own_estimates=True)


def _recognises(source: Source) -> bool:
    if _MATRIX_FILE.fullmatch(source.path.name):
        return True
    table = source.table
    if not table.find("value"):
        return False
    labels = _labels(source)
    typical = len(set(labels)) == len(labels) and any(label.endswith("_pop") for label in labels)
    return typical or any(table.find(f"se_{method}") for method in _METHODS)


FORMAT = Format("Monolix output", _recognises, _read)

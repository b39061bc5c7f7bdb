"""A run's parameters as priors: one block from its covariance step, or from a bootstrap or SIR."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from ctsbayes.data.tables.table import folded
from ctsbayes.errors import StudyError, listed, quoted
from ctsbayes.language.expressions.tree import Formula, Number
from ctsbayes.language.printer import number_text
from ctsbayes.nonmem.outputs import Estimates, fitted_step, nonmem_name, output_path
from ctsbayes.nonmem.parameters import Element, Theta
from ctsbayes.nonmem.stream import ControlStream
from ctsbayes.priors.evidence import Evidence
from ctsbayes.priors.formats.nonmem import with_structure
from ctsbayes.priors.from_file import FromFile, open_evidence
from ctsbayes.study.model_source import RunPiece
from ctsbayes.study.scenario import PriorLine

_FAR = 5  # Standard errors between an estimate and a bound, beyond which no draw is likely to cross it.
_OFTEN = 0.005  # A chance of crossing a bound that is worth a warning.

Parameter = Theta | Element


def _own_evidence(stream: ControlStream, piece: RunPiece) -> tuple[Evidence, tuple[str, ...]]:
    fitted = fitted_step(stream)
    if fitted is None:
        lack = "has no .ext file beside it"
    elif not fitted[1].shows_uncertainty:
        lack = "has no standard errors, since its covariance step failed or was not run"
    elif not fitted[1].is_chain and output_path(stream, ".cov") is None:
        lack = "has no .cov file beside it"
    else:
        return open_evidence((fitted[0],), fitted[1].number, piece.at)
    raise StudyError(
        f"the run {quoted(piece.path.name)} {lack}, so it says nothing of its parameters' uncertainty. Write "
        f"{{nonmem: {piece.written}, uncertainty: FILE}} with the raw results of a bootstrap or SIR, or "
        "'uncertainty: none' to take its values as known.",
        piece.at,
    )


def _layouts(stream: ControlStream, values: Mapping[str, float]) -> Iterator[list[str]]:
    """The orders in which PsN may write the parameters: with or without SAME blocks, and covariances of 0."""
    for with_same, with_zeros in ((True, True), (True, False), (False, True), (False, False)):
        names = [theta.name for theta in stream.thetas]
        for block in (block for block in (*stream.omega, *stream.sigma) if with_same or not block.same):
            for element in block.elements:
                shift = block.first - block.elements[0].row
                if with_zeros or element.row == element.column or values[element.name] != 0:
                    names.append(f"{element.matrix}({element.row + shift},{element.column + shift})")
        yield names


def _with_nonmem_names(stream: ControlStream, evidence: Evidence, values: Mapping[str, float]) -> Evidence:
    """PsN names a column after the parameter's comment. Names and labels count first, and then places."""
    meanings: dict[str, list[str]] = {}
    for parameter in stream.parameters:
        for spelling in {folded(text) for text in (parameter.name, nonmem_name(parameter), parameter.label) if text}:
            meanings.setdefault(spelling, []).append(nonmem_name(parameter))
    meant = [meanings.get(folded(name), []) for name in evidence.names]
    names = [own[0] if len(own) == 1 else name for name, own in zip(evidence.names, meant, strict=True)]
    for layout in _layouts(stream, values):
        if len(layout) == len(names) and all(name in own for name, own in zip(layout, meant, strict=True) if own):
            names = layout
            break
    return with_structure(replace(evidence, names=tuple(names)), {})


def _from_other_file(stream: ControlStream, piece: RunPiece, estimates: Estimates, evidence: Evidence) -> Evidence:
    """The file's draws, with the run's own estimates, which must lie among them."""
    assert piece.uncertainty is not None
    if evidence.draws is not None:
        evidence = _with_nonmem_names(stream, evidence, estimates.values)
        assert evidence.draws is not None
    centres, file = evidence.estimates.copy(), quoted(piece.uncertainty.name)
    for parameter in stream.estimated:
        name, value = nonmem_name(parameter), estimates.values[parameter.name]
        if evidence.names.count(name) != 1:
            raise StudyError(
                f"{file} has no column that is plainly {parameter.name} of {quoted(piece.path.name)}. It has "
                f"{listed(evidence.names)}. Name the results of this run, or call that column {parameter.name}.",
                piece.at,
            )
        column = evidence.names.index(name)
        if estimates.path is None:
            continue
        if abs(centres[column] - value) > 3 * _spread(evidence, column) + 1e-3 * abs(value):
            raise StudyError(
                f"{file} seems to be from another run: it has {parameter.name} at {centres[column]:g}, and "
                f"{quoted(estimates.path.name)} has {value:g}. Name the results of this run.",
                piece.at,
            )
        centres[column] = value
    return replace(evidence, estimates=centres)


def _spread(evidence: Evidence, column: int) -> float:
    if evidence.draws is not None:
        return float(np.std(evidence.draws[:, column]))
    assert evidence.covariance is not None
    return float(np.sqrt(max(evidence.covariance[column, column], 0)))


def _within_bounds(evidence: Evidence, parameters: Sequence[Parameter]) -> Evidence:
    """A THETA that is bounded at 0, and near it, is drawn on the log scale with the same mean and SD."""
    positive, warnings = [], []
    for theta in (parameter for parameter in parameters if isinstance(parameter, Theta)):
        column = evidence.names.index(theta.name)
        mean, sd = evidence.estimates[column], _spread(evidence, column)
        if logged := theta.lower >= 0 and 0 < mean < _FAR * sd:
            positive.append(theta.name)
        below = 0.0 if logged and theta.lower < mean / 100 else special.ndtr((theta.lower - mean) / sd)
        if (outside := below + special.ndtr((mean - theta.upper) / sd)) > _OFTEN:
            warnings.append(
                f"{theta.name} falls outside its bounds in about {outside:.1%} of draws. A bootstrap or SIR under "
                "'uncertainty' would keep it inside."
            )
    notes = [f"Drawn on the log scale, to stay above the bound of 0: {listed(positive)}."] if positive else []
    return replace(
        evidence,
        positive=evidence.positive.union(positive),
        notes=(*evidence.notes, *notes),
        warnings=(*evidence.warnings, *warnings),
    )


def _known(name: str, value: float, why: str, piece: RunPiece) -> PriorLine:
    text = number_text(value)
    return PriorLine((name,), Formula(Number(value), text, piece.at), piece.at, f"{text} ({why} {piece.path.name})")


def run_priors(
    stream: ControlStream, estimates: Estimates, piece: RunPiece, replaced: Collection[str]
) -> list[PriorLine]:
    """A line for the block and one for each known value, without the names that the study has `replaced`."""
    kept = [parameter for parameter in stream.parameters if piece.prefix + parameter.name not in replaced]
    if piece.known or not kept:
        return [_known(piece.prefix + p.name, estimates.values[p.name], "taken as known, from", piece) for p in kept]
    if piece.uncertainty is None:
        evidence, checksums = _own_evidence(stream, piece)
    else:
        evidence, checksums = open_evidence((piece.uncertainty,), None, piece.at)
        evidence = _from_other_file(stream, piece, estimates, evidence)
    columns = {name: column for column, name in enumerate(evidence.names)}
    free = [p for p in stream.estimated if p in kept and nonmem_name(p) in columns]
    free = [p for p in free if _spread(evidence, columns[nonmem_name(p)]) != 0]
    lines = [_known(piece.prefix + p.name, estimates.values[p.name], "fixed in", piece) for p in kept if p not in free]
    if not free:
        return lines
    if evidence.draws is None:
        evidence = _within_bounds(evidence, free)
    aliases = {piece.prefix + parameter.name: nonmem_name(parameter) for parameter in free}
    source = evidence.files[0].name
    formula = Formula(Number(0.0), source, piece.at)
    block = FromFile(tuple(aliases), formula, piece.path.parent, replace(evidence, aliases=aliases), checksums)
    return [
        PriorLine(block.names, block, piece.at, f"one block, from {listed(p.name for p in evidence.files)}"),
        *lines,
    ]

"""PsN's raw results, from a bootstrap or from sampling importance resampling (SIR)."""

import numpy as np

from ctsbayes.data.tables.table import Table, folded
from ctsbayes.errors import listed, quoted
from ctsbayes.limits import EVIDENCE_VALUES, check_size
from ctsbayes.numerics.arrays import Flags, Floats, Ints
from ctsbayes.priors.evidence import Evidence
from ctsbayes.priors.formats.base import Format, Reading, Source, medians
from ctsbayes.priors.formats.nonmem import with_structure

_MOST_RESAMPLES = 10_000
# Columns that only cdd, sse, and the bootstrap's dofv evaluation write.
_OTHER_TOOLS = ("cook.scores", "cov.ratios", "hypothesis", "bs_data_id")


def _parameters(source: Source, after: str) -> tuple[str, ...]:
    """They run up to the first one's standard error."""
    names = source.table.names
    rest = names[names.index(source.table.column(after, source.at)) + 1 :]
    keys = [folded(name) for name in rest]
    if not rest or f"se{keys[0]}" not in keys:
        raise source.refusal(
            f"lacks the parameters and standard errors that follow {quoted(after)} in PsN's raw results. Use the file "
            "as PsN wrote it, or keep only the parameters' columns and the rows that count."
        )
    return rest[: keys.index(f"se{keys[0]}")]


def _resampled(table: Table, candidates: Flags, values: Floats) -> tuple[Ints, list[str], list[str]]:
    counts = np.where(candidates, np.nan_to_num(table.numbers("resamples")), 0)
    wrong = (counts < 0) | (counts != np.round(counts)) | (counts > _MOST_RESAMPLES)
    table.refuse_cells("resamples", wrong, "is not a count. Use the file as PsN wrote it.")
    check_size(int(counts.sum()) * values.shape[1], EVIDENCE_VALUES, "values, once resampled", table.source)
    note = (
        f"{counts.sum():.0f} resamples of {candidates.sum()} proposals were kept. Proposals that were not resampled, "
        "and the original fit, were left out."
    )
    return np.repeat(np.arange(len(table)), counts.astype(int)), [note], []


def _successful(table: Table, candidates: Flags, values: Floats) -> tuple[Ints, list[str], list[str]]:
    kept = candidates & (table.numbers("minimization_successful") == 1) & np.isfinite(values).any(axis=1)
    total, failed = candidates.sum(), candidates.sum() - kept.sum()
    notes = [f"{kept.sum()} of {total} replicates were kept, and {failed} whose minimisation failed were left out."]
    if table.find("estimate_near_boundary") and (near := np.sum(kept & (table.numbers("estimate_near_boundary") == 1))):
        notes.append(f"{near} of those kept have an estimate near a boundary.")
    warning = f"{failed} of {total} replicates failed, so the rest may understate the uncertainty."
    return np.flatnonzero(kept), notes, [warning] if failed > 0.2 * total else []


def _check_one_problem(source: Source, sir: bool) -> None:
    """SIR evaluates many proposals in one run, each as a problem of its own, so there only a repeat is a fault."""
    table = source.table
    if sir and table.find("sample.id"):
        samples = table.texts("sample.id")
        if len(set(samples)) < len(samples):
            raise source.refusal(
                "has several rows with one sample.id, as from several problems or iterations. Keep only the rows of "
                "the one you want."
            )
        return
    for column in filter(table.find, ("subproblem",) if sir else ("problem", "subproblem")):
        if len(set(table.texts(column)) - {""}) > 1:
            raise source.refusal(f"has more than one {column} in each run. Keep only the rows of the one you want.")


def _read(source: Source) -> Reading:
    table = source.table
    if table.find("actual.resamples"):
        raise source.refusal("is a summary of SIR's iterations, not draws. Name the last iteration's raw_results file.")
    sir = table.find("resamples") is not None
    methods = set(table.texts("method")) if table.find("method") else set()
    if any(map(table.find, _OTHER_TOOLS)) or methods - {"bootstrap", "sir", ""}:
        raise source.refusal("is from a PsN tool whose rows do not describe uncertainty. Use a bootstrap or SIR.")
    _check_one_problem(source, sir)
    names = _parameters(source, "sample_order" if sir else "ofv")
    values = np.column_stack([table.numbers(name) for name in names])
    original = np.isin([text.lower() for text in table.texts("model")], ["0", "0.0", "input"])
    if sir and table.find("sample.id"):
        original |= table.texts("sample.id") == "0"
    rows, notes, warnings = (_resampled if sir else _successful)(table, ~original, values)
    if not rows.size:
        why = "no proposal was resampled" if sir else "no replicate minimised successfully"
        raise source.refusal(f"has no usable draws: {why}. Let PsN finish, or mend the model and rerun it.")
    fits = values[original & np.isfinite(values).any(axis=1)]
    if len(fits) and (lacking := np.isnan(fits[0]) & np.isfinite(values[rows]).any(axis=0)).any():
        fits[0, lacking] = medians(values[rows])[lacking]
        warnings.append(f"The original fit lacks {listed(np.array(names)[lacking])}, so medians stand in.")
    notes.append(
        "The estimates are the original fit's." if len(fits) else "With no original fit, estimates are medians."
    )
    evidence = Evidence(
        "PsN SIR resamples" if sir else "PsN bootstrap replicates",
        names,
        fits[0] if len(fits) else medians(values[rows]),
        values[rows],
        files=(source.path,),
        notes=(*table.notes, *notes),
        warnings=tuple(warnings),
    )
    fit = " ".join(f"{value:.4g}" for value in fits[:1].ravel())
    return Reading(with_structure(evidence, {}), own_estimates=bool(len(fits)), fit=fit)


def _recognises(source: Source) -> bool:
    return any(map(source.table.find, ("minimization_successful", "actual.resamples")))


FORMAT = Format("PsN output", _recognises, _read)

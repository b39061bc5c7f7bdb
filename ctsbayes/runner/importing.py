"""One import, in order: read, translate, prove, simulate the predictive check, and write the study."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ctsbayes import limits
from ctsbayes.errors import Location, StudyError, listed
from ctsbayes.files import read_unpacked
from ctsbayes.nonmem.data import read_data
from ctsbayes.nonmem.on_records import TranslatedRun
from ctsbayes.nonmem.outputs import fitted_step, output_path
from ctsbayes.nonmem.predictive_check import PredictiveCheck
from ctsbayes.nonmem.proof import Proof, prove_run
from ctsbayes.nonmem.replicates import predictive_checks
from ctsbayes.nonmem.run import run_files
from ctsbayes.nonmem.starter_study import JointPrior, starter_study
from ctsbayes.nonmem.stream import read_stream
from ctsbayes.nonmem.translation import translate
from ctsbayes.nonmem.uncertainty import run_priors
from ctsbayes.priors.from_file import FromFile
from ctsbayes.study.model_source import RunPiece


@dataclass(frozen=True)
class ImportedParameter:
    name: str
    label: str
    value: float
    se: float  # NaN if the run gives none.
    fixed: bool


@dataclass(frozen=True, eq=False)
class Imported:
    name: str
    source: str
    model: str
    study: str
    copies: Mapping[str, bytes]  # Of the run's outputs that the study reads, by their new names.
    subjects: pd.DataFrame
    parameters: tuple[ImportedParameter, ...]
    proof: Proof
    checks: tuple[PredictiveCheck, ...]
    left_out: tuple[tuple[str, int, str], ...]  # What, its line, and why.
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    inputs: tuple[Path, ...]

    @property
    def files(self) -> dict[str, bytes]:
        return {f"{self.name}.model": self.model.encode(), f"{self.name}.yaml": self.study.encode(), **self.copies}


def _file_name(path: Path) -> str:
    """The control stream's, without the signs that mean something in a study's text."""
    return re.sub(r"[^\w.-]+", "_", path.stem).strip("._-") or "run"


def _fit(run: TranslatedRun, warnings: list[str]) -> tuple[FromFile, int] | None:
    """The prior that the run would bring as a piece of a model, and the number of its estimation step."""
    stream, fitted = run.stream, fitted_step(run.stream)
    if fitted is None:
        warnings.append(f"{stream.path.name} has no .ext file beside it, so the control stream's own values are used.")
    if fitted is None or not fitted[1].shows_uncertainty or not (fitted[1].is_chain or output_path(stream, ".cov")):
        warnings.append(
            f"{stream.path.name} has no covariance matrix, so the study takes its parameters as known, and leaves out "
            "their uncertainty. Give them priors, as with from_file(...) on a bootstrap or SIR."
        )
        return None
    piece = RunPiece(stream.path, stream.path.name, Location(str(stream.path)))
    unused = [parameter.name for parameter in stream.parameters if parameter.name not in run.translation.parameters]
    try:
        lines = run_priors(stream, run.estimates, piece, unused)
    except StudyError as error:
        warnings.append(f"The study takes its parameters as known, with no uncertainty, because {error.problem}")
        return None
    for line in lines:
        if isinstance(line.value, FromFile):
            warnings += line.value.warnings({})
            return line.value, fitted[1].number
    return None


def _joint(name: str, prior: FromFile, step: int) -> tuple[JointPrior, dict[str, bytes]]:
    """With copies of the files that it is read from: the .ext, and then any .cov."""
    names = (f"{name}-fit.ext", f"{name}-fit.cov")
    contents = (read_unpacked(path, limits.EVIDENCE_BYTES) for path in prior.evidence.files)
    positive = tuple(own for own in prior.names if own in prior.evidence.positive)
    return JointPrior(prior.names, names[0], step, positive), dict(zip(names, contents, strict=False))


def _standard_errors(prior: FromFile) -> dict[str, float]:
    evidence = prior.evidence
    if evidence.covariance is not None:
        errors = np.sqrt(np.diag(evidence.covariance)[prior.columns])
    else:
        errors = prior.table.std(axis=1)
    return dict(zip(prior.names, errors.tolist(), strict=True))


def _parameters(run: TranslatedRun, errors: Mapping[str, float]) -> tuple[ImportedParameter, ...]:
    values, estimated = run.estimates.values, {parameter.name for parameter in run.stream.estimated}
    return tuple(
        ImportedParameter(p.name, p.label, values[p.name], errors.get(p.name, np.nan), p.name not in estimated)
        for p in run.stream.parameters
    )


def _checks(run: TranslatedRun, proof: Proof, warnings: list[str]) -> tuple[PredictiveCheck, ...]:
    try:
        checks, found = predictive_checks(run, proof.pred)
    except StudyError as error:
        checks, found = (), [f"There is no predictive check, because its subjects could not be simulated: {error}"]
    warnings += found
    return checks


def _marked(text: str, warning: str | None) -> str:
    """Every run of the model repeats a line of this form."""
    mark = "" if warning is None else f"# Import warning: {' '.join(warning.split())}\n\n"
    return f"{mark}{text.rstrip()}\n"


def import_control_stream(path: Path) -> Imported:
    stream = read_stream(path)
    data, name = read_data(stream), _file_name(path)
    run = TranslatedRun(stream, data, translate(stream, data))
    proof = prove_run(run)
    warnings = [*filter(None, [proof.warning]), *data.warnings, *run.translation.warnings]
    fit = _fit(run, warnings)
    joint, copies = _joint(name, *fit) if fit else (None, {})
    study, checks = starter_study(run, name, joint), _checks(run, proof, warnings)
    left_out = [(one.what, one.at.line or 0, one.why) for one in stream.left_out]
    left_out += [(one.name, one.line, one.reason) for one in run.translation.left_out]
    notes = [f"Left out, as the report explains: {listed(what for what, _, _ in left_out)}."] if left_out else []
    return Imported(
        name=name,
        source=path.name,
        model=_marked(run.translation.text, proof.warning),
        study=study.text,
        copies=copies,
        subjects=pd.DataFrame({"ID": run.ids[data.first_records], **study.covariates.baseline}),
        parameters=_parameters(run, _standard_errors(fit[0]) if fit else {}),
        proof=proof,
        checks=checks,
        left_out=tuple(left_out),
        notes=(*study.notes, *notes),
        warnings=(*warnings, *study.warnings),
        inputs=tuple(file.absolute() for file in run_files(stream)),
    )

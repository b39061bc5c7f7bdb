"""What NONMEM wrote beside a control stream: the estimates, each subject's ETAs, and tables."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ctsbayes.errors import Location, StudyError, quoted
from ctsbayes.files import find_spelt, resolve
from ctsbayes.nonmem.parameters import Element, Theta
from ctsbayes.nonmem.records import Record
from ctsbayes.nonmem.stream import ControlStream
from ctsbayes.numerics.arrays import Floats
from ctsbayes.priors.formats.base import Source
from ctsbayes.priors.formats.nonmem import Step, final_step, read_steps, split_cells


@dataclass(frozen=True)
class Estimates:
    values: Mapping[str, float]  # For each of the stream's parameters, by names such as THETA1 and OMEGA_2_1.
    path: Path | None  # The .ext. With none, these are the control stream's initial values.


@dataclass(frozen=True, eq=False)
class Individuals:
    """The .phi file. After SAEM or IMP it holds PHI, which is MU + ETA, and `are_etas` is false."""

    ids: Floats
    values: Floats  # Shaped (subject, ETA).
    are_etas: bool
    objectives: Floats | None
    path: Path


@dataclass(frozen=True, eq=False)
class OutputTable:
    columns: Mapping[str, Floats]  # Of two with one name, the first.
    first_only: bool  # Whether it has a row for each subject, and not for each record.
    path: Path


def nonmem_name(parameter: Theta | Element) -> str:
    """As an .ext has it."""
    if isinstance(parameter, Theta):
        return parameter.name
    return f"{parameter.matrix}({parameter.row},{parameter.column})"


def output_path(stream: ControlStream, suffix: str) -> Path | None:
    """The run's .ext, .cov or .phi, which may be gzipped, or in a folder named after the run, as bbr has it."""
    path = stream.path
    named = [option.value for record in stream.named("ESTIMATION") if (option := record.option("FILE", 4))]
    places = [resolve(path.parent, name) for name in named[-1:] if name and suffix == ".ext"]
    places += [path.with_suffix(suffix), path.parent / path.stem / f"{path.stem}{suffix}"]
    return next(filter(None, map(find_spelt, places)), None)


def _source(stream: ControlStream, path: Path) -> Source:
    return Source(path, None, Location(str(stream.path)))


def fitted_step(stream: ControlStream) -> tuple[Path, Step] | None:
    """The .ext, and in it the last estimation step of the first problem."""
    path = output_path(stream, ".ext")
    if path is None:
        return None
    source = _source(stream, path)
    if not stream.named("ESTIMATION") and all(step.problem > 1 for step in read_steps(source, "ITERATION")):
        return None  # A simulation leaves an empty file, which a later problem may fill.
    return path, final_step(source)


def _refuse_other_run(stream: ControlStream, path: Path, final: Mapping[str, float]) -> None:
    own = {nonmem_name(parameter) for parameter in stream.parameters}
    repeated = {
        f"{block.elements[0].matrix}({row},{column})"
        for block in (*stream.omega, *stream.sigma)
        for row in block.numbers
        for column in block.numbers
    }
    extra = [] if stream.named("PRIOR") else [name for name in final if final[name] and name not in own | repeated]
    fixed: list[Theta | Element] = [theta for theta in stream.thetas if theta.fixed]
    fixed += [element for block in (*stream.omega, *stream.sigma) if block.fixed for element in block.elements]
    faults = [f"it lacks {name}" for name in sorted(own - set(final))]
    faults += [f"it has {name}, which the control stream lacks" for name in extra]
    faults += [
        f"it has {name} at {final[name]:g}, which the control stream fixes at {parameter.initial:g}"
        for parameter in fixed
        if (name := nonmem_name(parameter)) in final and abs(final[name] - parameter.initial) > 1e-3 * abs(final[name])
    ]
    if faults:
        problem = f"{quoted(path.name)} is from another run, or the control stream was edited since: {faults[0]}."
        raise StudyError(f"{problem} Use the files of one run.", Location(str(stream.path)))


def read_estimates(stream: ControlStream) -> Estimates:
    fitted = fitted_step(stream)
    if fitted is None:
        for parameter in stream.parameters:
            if math.isnan(parameter.initial):
                raise StudyError(f"{parameter.name} has no value here, and the run has no .ext. Add one.", parameter.at)
        return Estimates({parameter.name: parameter.initial for parameter in stream.parameters}, None)
    path, step = fitted
    final = step.estimates
    _refuse_other_run(stream, path, final)
    return Estimates({parameter.name: final[nonmem_name(parameter)] for parameter in stream.parameters}, path)


def read_individuals(stream: ControlStream) -> Individuals | None:
    path = output_path(stream, ".phi")
    steps = [] if path is None else read_steps(_source(stream, path), "SUBJECT_NO")
    steps = [step for step in steps if step.problem == steps[0].problem and step.rows and "ID" in step.names]
    if path is None or not steps:
        return None
    step = steps[-1]
    rows = np.array(step.rows)
    effects = [index for index, name in enumerate(step.names) if re.fullmatch(r"(ETA|PHI)\(.*\)|ET_\w+", name)]
    are_etas = not any(name.startswith("PHI") for name in step.names)
    objectives = np.array(step.objectives) if step.objectives else None
    return Individuals(rows[:, step.names.index("ID")], rows[:, effects], are_etas, objectives, path)


def _table_path(stream: ControlStream, record: Record) -> Path | None:
    option = record.option("FILE")
    if option is None or not option.value:
        return None
    written = resolve(stream.path.parent, option.value)
    places = (written, stream.path.parent / written.name, stream.path.parent / stream.path.stem / written.name)
    return next(filter(None, map(find_spelt, places)), None)


def _table_columns(source: Source) -> dict[str, Floats]:
    """Titles and headers may come again among the rows. A table with no header has no columns."""
    names: list[str] = []
    rows = []
    for line, text in source.lines():
        cells = split_cells(text)
        if not cells or cells[0] == "TABLE" or cells == names:
            continue
        if names:
            rows.append(source.numbers(cells, len(names), line))
        elif cells[0][0].isalpha():
            names = cells
        else:
            return {}
    values = np.array(rows).reshape(len(rows), len(names))
    return {name: values[:, names.index(name)] for name in names}


def table_paths(stream: ControlStream) -> list[Path]:
    return [path for record in stream.named("TABLE") if (path := _table_path(stream, record))]


def read_tables(stream: ControlStream) -> tuple[OutputTable, ...]:
    """Those of $TABLE whose files are there."""
    tables = []
    for record in stream.named("TABLE"):
        if path := _table_path(stream, record):
            first_only = any(record.option(name, 6) for name in ("FIRSTONLY", "FIRSTRECORDONLY", "FIRSTRECONLY"))
            tables.append(OutputTable(_table_columns(_source(stream, path)), first_only, path))
    return tuple(tables)

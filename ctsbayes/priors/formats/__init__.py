"""Readers of fits and tables of draws. A file's content gives its format."""

from collections.abc import Sequence
from pathlib import Path

from ctsbayes.errors import Location, StudyError, quoted
from ctsbayes.priors.evidence import Evidence
from ctsbayes.priors.formats import cmdstan, monolix, netcdf, nonmem, plain, psn
from ctsbayes.priors.formats.base import Format, Source
from ctsbayes.priors.formats.chains import pool

# The first format that recognises a file reads it.
FORMATS: tuple[Format, ...] = (netcdf.FORMAT, nonmem.FORMAT, cmdstan.FORMAT, monolix.FORMAT, psn.FORMAT, plain.FORMAT)


def read_evidence(paths: Sequence[Path], step: int | None, at: Location) -> Evidence:
    """Read one fit, whose chains may be in several files. `step` picks an estimation step."""
    if not paths:
        raise StudyError("no file matches. Check the path.", at)
    sources = [Source(path, step, at) for path in paths]
    formats = [next(form for form in FORMATS if form.recognises(source)) for source in sources]
    for source, form in zip(sources, formats, strict=True):
        if form is not formats[0]:
            raise source.refusal(
                f"is {form.name}, but {quoted(paths[0].name)} is {formats[0].name}. Narrow the pattern to the chains "
                "of one fit."
            )
    if step is not None and not formats[0].has_steps:
        raise sources[0].refusal(f"is {formats[0].name}, which has no estimation steps. Remove table={step}.")
    return pool([formats[0].read(source) for source in sources], at)

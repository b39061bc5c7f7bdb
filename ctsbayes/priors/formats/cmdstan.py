"""CmdStan's CSV output: one chain a file, with its settings in comments."""

import re

import numpy as np

from ctsbayes.errors import quoted
from ctsbayes.limits import EVIDENCE_PARAMETERS
from ctsbayes.numerics.arrays import Floats
from ctsbayes.priors.evidence import Evidence
from ctsbayes.priors.formats.base import PADDING, Format, Reading, Source, medians, split_row
from ctsbayes.priors.formats.chains import divergences

_SETTING = re.compile(r'"?#\s*(\w+)\s*=\s*([^\s,;"]*)')
_APPROXIMATIONS = ("variational", "pathfinder", "laplace")


def _parse(source: Source) -> tuple[dict[str, str], list[str], Floats, int]:
    """The settings, the header, the rows, and how many of them precede the end of adaptation."""
    settings: dict[str, str] = {}
    header: list[str] = []
    rows: list[Floats] = []
    adapting, unended = 0, source.text.count("\n") + 1
    for line, text in source.lines():
        if text.startswith(("#", '"#')):
            if setting := _SETTING.match(text):
                if header and setting[1] == "stan_version_major":
                    raise source.refusal("joins several chains. Name their own files with a pattern, as in fit_*.csv.")
                settings.setdefault(setting[1], setting[2])
            elif "Adaptation terminated" in text:
                adapting = len(rows)
        elif not text.strip(PADDING) or (not header and not settings):
            continue
        elif not header:
            source.check_size(max(map(text.count, ",;\t")), EVIDENCE_PARAMETERS, "parameters")
            header = split_row(text)
            if len(set(header)) < len(header):
                raise source.damaged(line, "this header repeats a name")
        else:
            if line == unended:
                raise source.damaged(line, "the last row is not ended")
            rows.append(source.numbers(split_row(text), len(header), line))
    return settings, header, np.array(rows).reshape(len(rows), len(header)), adapting


def _thinned(settings: dict[str, str], key: str) -> int | None:
    count, thin = settings.get(key, ""), settings.get("thin", "1")
    return -(-int(count) // max(int(thin), 1)) if re.fullmatch(r"\d{1,12} \d{1,12}", f"{count} {thin}") else None


def _read(source: Source) -> Reading:
    settings, header, rows, skipped = _parse(source)
    method = settings.get("method", "sample")
    if method not in ("sample", "generate_quantities", *_APPROXIMATIONS):
        holds = "an optimum" if method == "optimize" else "output"
        raise source.refusal(
            f"holds {holds} from the method {quoted(method)}, not draws, so it says nothing of uncertainty. Rerun "
            "with method=sample."
        )
    if method == "variational":
        skipped = 1
    elif settings.get("save_warmup") in ("1", "true") and settings.get("algorithm") != "fixed_param":
        skipped = skipped or _thinned(settings, "num_warmup") or 0
    rows, expected = rows[skipped:], _thinned(settings, "num_samples") if method == "sample" else None
    if not len(rows) or len(rows) < (expected or 0):
        raise source.refusal(
            f"has {len(rows)} of its {expected or 'final'} draws: the run is unfinished, or the file is cut short. Let "
            "it finish, or rerun it."
        )
    if expected is not None and len(rows) > expected:
        raise source.refusal(f"has {len(rows)} draws, but its settings give {expected}. Use the file as Stan wrote it.")
    names = tuple(name for name in header if not name.endswith("__"))
    if not names:
        raise source.refusal("holds only the sampler's own columns. Name the output of a model with parameters.")
    draws = rows[:, [not name.endswith("__") for name in header]]
    elements = filter(None, (re.fullmatch(r"([^.]+)\.(\d+(?:\.\d+)*)", name) for name in names))
    warnings = divergences(np.sum(rows[:, [name == "divergent__" for name in header]] > 0).item(), len(rows))
    if method in _APPROXIMATIONS:
        warnings += (f"These draws are from the {method} approximation, which may understate the uncertainty.",)
    kept = f"{len(draws)} draws were kept"
    left_out = "the approximation's mean" if method == "variational" else f"{skipped} of warm-up"
    evidence = Evidence(
        "CmdStan draws",
        names,
        medians(draws),
        draws,
        files=(source.path,),
        aliases={f"{match[1]}[{match[2].replace('.', ',')}]": match[0] for match in elements},
        notes=(f"{kept}, and {left_out} left out." if skipped else f"{kept}.",),
        warnings=warnings,
    )
    return Reading(evidence, [draws], fit=f"{settings.get('model')} {method}")


def _recognises(source: Source) -> bool:
    return bool(re.search(r"^\"?#\s*stan_version_major\s*=", source.text[:10_000], re.MULTILINE))


FORMAT = Format("CmdStan output", _recognises, _read)

"""Pooling the files of one fit, and checking that its chains agree."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ctsbayes.errors import Location, StudyError, listed, quoted
from ctsbayes.numerics.arrays import Floats
from ctsbayes.priors.evidence import Evidence
from ctsbayes.priors.formats.base import Reading, medians

_LONG_CHAIN = 500


def split_rhat(chains: Sequence[Floats]) -> Floats:
    """R-hat of each column over half-chains, cut to the shortest chain. NaN for a constant or incomplete column."""
    half = min(map(len, chains)) // 2
    halves = np.array([part for chain in chains for part in (chain[-2 * half : -half], chain[-half:])])
    with np.errstate(all="ignore"):
        halves = halves - halves[0, 0]
        within = halves.var(axis=1, ddof=1).mean(axis=0)
        between = halves.mean(axis=1).var(axis=0, ddof=1)
        return np.asarray(np.sqrt((half - 1) / half + between / within))


def divergences(count: int, total: int) -> tuple[str, ...]:
    text = (
        f"{count} of {total} draws ended in a divergence, so the posterior may be biased. Refit with a higher target "
        "acceptance rate, or reparameterise the model."
    )
    return (text,) if count else ()


def _disagreement(names: Sequence[str], chains: Sequence[Floats]) -> tuple[str, ...]:
    """Short chains get a looser limit, since their R-hat is noisy."""
    if len(chains) < 2 or min(map(len, chains)) < 4:
        return ()
    limit = 1.01 if min(map(len, chains)) >= _LONG_CHAIN else 1.05
    rhat = split_rhat(chains)
    worst = [f"{names[i]} ({rhat[i]:.3f})" for i in np.argsort(-rhat) if rhat[i] > limit]
    text = f"The chains have not converged: split R-hat exceeds {limit} for {listed(worst, 5)}. Run them for longer."
    return (text,) if worst else ()


def _check_one_fit(readings: Sequence[Reading], at: Location) -> None:
    first = readings[0].evidence
    for index, reading in enumerate(readings[1:], 1):
        this, against = reading.evidence, first
        if this.draws is None or first.draws is None:
            why = "are not both draws, and estimates with a covariance cannot be pooled"
        elif this.names != first.names:
            odd = sorted(set(this.names) ^ set(first.names))
            why = f"have different columns ({listed(odd, 5) if odd else 'in their order'})"
        elif this.format != first.format or reading.fit != readings[0].fit:
            why = "come from different models or methods"
        else:
            earlier = (other.evidence for other in readings[:index])
            twins = [e for e in earlier if e.draws is not None and np.array_equal(e.draws, this.draws, equal_nan=True)]
            if not twins:
                continue
            why, against = "hold the same draws", twins[0]
        raise StudyError(
            f"{quoted(against.files[0].name)} and {quoted(this.files[0].name)} {why}. Name one file, or narrow the "
            "pattern to the chains of one fit.",
            at,
        )


def pool(readings: Sequence[Reading], at: Location) -> Evidence:
    """Files that lead to the same fit, such as a run's .ext and .cov, count once."""
    readings = list({reading.evidence.files: reading for reading in readings}.values())
    _check_one_fit(readings, at)
    parts = [reading.evidence for reading in readings]
    evidence = parts[0]
    if len(parts) > 1:
        each = [part.draws for part in parts if part.draws is not None]
        draws = np.concatenate(each)
        own = np.average([part.estimates for part in parts], axis=0, weights=[len(rows) for rows in each])
        notes = [f"{part.files[0].name}: {note}" for part in parts for note in part.notes]
        evidence = replace(
            evidence,
            draws=draws,
            estimates=own if all(reading.own_estimates for reading in readings) else medians(draws),
            files=tuple(file for part in parts for file in part.files),
            notes=(f"{len(draws)} draws were pooled from {len(parts)} files.", *notes),
            warnings=tuple(f"{part.files[0].name}: {warning}" for part in parts for warning in part.warnings),
        )
    chains = [chain for reading in readings for chain in reading.chains]
    return replace(evidence, warnings=(*evidence.warnings, *_disagreement(evidence.names, chains)))

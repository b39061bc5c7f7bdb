"""Simulating a learning study under each truth, and reducing its data to summaries."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np

from ctsbayes.arrays import Floats, Values
from ctsbayes.power.engine import some_draws
from ctsbayes.power.workers import Workers
from ctsbayes.questions.regression import normal_scores
from ctsbayes.trial.keyed_noise import KeyedNoise
from ctsbayes.trial.program import Program
from ctsbayes.trial.subjects import Subjects

_CHUNK = 2**17  # Subjects at a time.
_MOST_PAIRED = 6


@dataclass(frozen=True)
class LearningStudy:
    programs: Sequence[Program]
    sizes: Mapping[str, int]
    observe: Sequence[str]
    settings: Values
    seed: int


def _arm_summaries(columns: Sequence[Floats]) -> Iterator[Floats]:
    """Each column's mean and SD, as it is and on a log scale if positive, and the slope and correlation of pairs."""
    scaled = []
    for column in columns:
        column = np.clip(column, -1e100, 1e100)
        positive = column.min(axis=1) > 0
        logs = (
            np.log(np.where(positive[:, None], column, np.nan)) if positive.any() else np.full((len(column), 1), np.nan)
        )
        for values in (column, logs):
            yield from (values.mean(axis=1), values.std(axis=1))
        centred = np.where(positive[:, None], logs, column)
        scaled.append(centred - centred.mean(axis=1, keepdims=True))
    for a, b in combinations(scaled[:_MOST_PAIRED], 2):
        product, sd_a, sd_b = (a * b).mean(axis=1), a.std(axis=1) + 1e-100, b.std(axis=1) + 1e-100
        yield from (product / sd_a**2, product / (sd_a * sd_b))


def _chunk(study: LearningStudy, task: tuple[Values, int, int]) -> Floats:
    truths, first, trials = task
    values = {**study.settings, **{name: np.reshape(value, (-1, 1, 1, 1)) for name, value in truths.items()}}
    found: list[Floats] = []
    for program in study.programs:
        n, noise = study.sizes[program.arm.name], KeyedNoise(study.seed, ("learning", program.arm.name), first, trials)
        seen = Subjects(program, values, n, noise).compute(study.observe).values()
        found += _arm_summaries([np.broadcast_to(column, (trials, n, 1, 1))[:, :, 0, 0] for column in seen])
    return np.array(found)


def summaries(study: LearningStudy, truths: Values, count: int, workers: Workers) -> Floats:
    """Normal scores of the summaries of one study under each of `count` truths, shaped (truth, summary)."""
    step = max(1, _CHUNK // sum(study.sizes.values()))
    tasks = [(some_draws(truths, slice(s, s + step)), s, min(step, count - s)) for s in range(0, count, step)]
    kept: list[Floats] = []
    for values in np.concatenate(list(workers.map(partial(_chunk, study), tasks)), axis=1):
        if np.isfinite(values).all() and np.ptp(values) > 1e-12 * np.abs(values).max():
            scores = normal_scores(values)
            if all(abs(np.corrcoef(scores, other)[0, 1]) < 0.9999 for other in kept):
                kept.append(scores)
    return np.array(kept).reshape(len(kept), count).T

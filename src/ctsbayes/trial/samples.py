"""Summaries of a subject's samples, as a real trial would compute them."""

import numpy as np

from ctsbayes.arrays import Value, Values
from ctsbayes.errors import StudyError, listed
from ctsbayes.language.functions import evaluate
from ctsbayes.language.timed import TIME, Summary


def at_sampling_time(step: Summary, time: Value, times: Value) -> Value:
    """Along the last axis, true at the first sample that is taken at this time."""
    matches = np.abs(times - time) <= 1e-9 * np.abs(time)
    if not matches.any(axis=-1).all():
        wanted = np.broadcast_to(time, matches.shape)[~matches.any(axis=-1)].flat[0]
        sampled = listed(f"{one:g}" for one in np.reshape(times, (-1, matches.shape[-1]))[0])
        raise StudyError(f"no sample is taken at {wanted:g}. The times are: {sampled}. Add it to them.", step.at)
    return matches & (matches.cumsum(axis=-1) == 1)


def summarise(step: Summary, samples: Value, values: Values) -> Value:
    chosen = at_sampling_time(step, evaluate(step.times[0], values), values[TIME])
    return np.where(chosen, samples, 0.0).sum(axis=-1, keepdims=True)

"""Bins of time, for a visual predictive check."""

import numpy as np

from ctsbayes.numerics.arrays import Floats, Ints


def time_bins(times: Floats, most: int = 20, least: int = 8) -> list[Ints]:
    """Neighbouring times, in up to `most` groups of at least `least` values. Equal times stay together."""
    least, order = max(least, len(times) // most), np.argsort(times, kind="stable")
    cuts = [0]
    for cut in np.flatnonzero(np.diff(times[order])) + 1:
        if min(cut - cuts[-1], len(times) - cut) >= least:
            cuts.append(int(cut))
    return np.split(order, cuts[1:])

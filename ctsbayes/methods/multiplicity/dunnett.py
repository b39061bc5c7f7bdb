"""Dunnett's single-step test of several arms against one control, with the variance pooled over all of them."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from ctsbayes.data.trials import Rows
from ctsbayes.methods.base import ROUNDING
from ctsbayes.methods.hypothesis import Hypothesis
from ctsbayes.methods.max_t import max_t_tail
from ctsbayes.numerics.arrays import Flags, Floats


def _correlations(n: Floats) -> Floats:
    """Of the comparisons, for each row of arm sizes."""
    shared = np.sqrt(n[:, 1:] / np.maximum(n[:, 1:] + n[:, :1], 1))
    return np.where(np.eye(shared.shape[1], dtype=bool), 1.0, shared[:, :, None] * shared[:, None, :])


def dunnett_rejections(rows: Rows, tests: Sequence[Hypothesis], alpha: float) -> Flags:
    """Shaped (trial, test). The control is the first arm, and each trial is judged by the subjects that it has."""
    seen = rows.present * 1.0
    member, y, first = np.eye(len(tests) + 1)[rows.arm], rows.values[0], tests[0]
    n = seen @ member
    means = (y * seen) @ member / np.maximum(n, 1)
    df = np.maximum(n.sum(axis=1) - np.count_nonzero(n, axis=1), 0)
    variance = np.sum(seen * (y - means[:, rows.arm]) ** 2, axis=1) / df
    margins = np.array([test.margin for test in tests])
    gaps = means[:, 1:] - means[:, :1] - margins
    gaps *= np.abs(gaps) > ROUNDING * np.abs(means[:, :1])
    t = gaps / np.sqrt(variance[:, None] * (1 / n[:, 1:] + 1 / n[:, :1]))
    signed = np.nan_to_num(np.abs(t) if first.direction == "either" else first.signs[0] * t, nan=0.0, posinf=1e6)
    signed, df, two_sided = np.maximum(signed, 0.0), np.maximum(df, 1), first.sides == 2
    if len(n) == 1:
        p = max_t_tail(signed, _correlations(n)[0], df[0], two_sided)
    else:  # Only between the unadjusted p and Bonferroni's can the correlations change a verdict.
        single = first.sides * special.stdtr(df[:, None], -signed)
        p = len(tests) * single
        if (close := np.any((single < alpha) & (p >= alpha), axis=1)).any():
            p[close] = max_t_tail(signed[close].T, _correlations(n[close]), df[close], two_sided).T
    return np.asarray((p < alpha) & (signed > 0))

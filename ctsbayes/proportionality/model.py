"""A linear or mixed model written as named terms."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from ctsbayes.methods.mixed.lmm_fit import MixedFit, dummies, fit_mixed
from ctsbayes.numerics.arrays import Floats


def factor(values: pd.Series) -> Floats:
    """An indicator for each level but the lowest."""
    return np.asarray(dummies(pd.factorize(values, sort=True)[0]), dtype=float)


def repeated(rows: pd.DataFrame) -> bool:
    return bool(rows["subject"].duplicated().any())


def interval(estimate: float, se: float, df: float, level: float) -> Floats:
    """The estimate, and the ends of its t interval."""
    return np.asarray(estimate + se * stdtrit(df, (1 + level) / 2) * np.array([0.0, -1.0, 1.0]))


def _rank(*blocks: Floats) -> int:
    return int(np.linalg.matrix_rank(np.column_stack(blocks)))


def _independent(x: Floats, block: Floats) -> Floats:
    """The columns of `block` that add something to `x`."""
    if _rank(x, block) == x.shape[1] + block.shape[1]:
        return block
    kept: list[int] = []
    for column in range(block.shape[1]):
        if _rank(x, block[:, [*kept, column]]) > x.shape[1] + len(kept):
            kept.append(column)
    return block[:, kept]


@dataclass(frozen=True)
class LinearModel:
    fit: MixedFit
    x: Floats
    terms: Mapping[str, slice]
    confounded: tuple[str, ...]

    def contrast(self, weights: Floats) -> tuple[float, float, float]:
        estimate, se, df = (float(np.ravel(value)[0]) for value in self.fit.contrast(weights))
        return estimate, se, df

    def weights(self, term: str, values: Floats | float) -> Floats:
        """The average row of the design, with one term set to `values`."""
        weights: Floats = self.x.mean(axis=0)
        weights[self.terms[term]] = values
        return weights

    def level(self, term: str, index: int) -> Floats:
        """The weights of a factor level's adjusted mean."""
        span = self.terms[term]
        return self.weights(term, np.eye(span.stop - span.start + 1)[index, 1:])

    def test(self, term: str) -> dict[str, float]:
        matrix = np.eye(self.x.shape[1])[self.terms[term]]
        found = [float(np.ravel(value)[0]) for value in self.fit.f_test(matrix)] if len(matrix) else [np.nan] * 4
        return dict(zip(("f", "df1", "df2", "p"), found, strict=True))


def fit_terms(
    rows: pd.DataFrame,
    y: pd.Series,
    terms: Mapping[str, Floats],
    adjust: tuple[str, ...] = ("sequence", "period"),
    random: str | None = None,
) -> LinearModel | None:
    """Fit `terms`, and each factor in `adjust` that is not confounded with them. None if the data are too few.

    The subject is random if any has several rows. A random slope is on the first term.
    """
    if y.nunique() < 2:
        return None
    one = np.ones((len(rows), 1))
    x, nuisance, spans, confounded = one, one, {}, []
    for name, block in terms.items():
        kept = _independent(x, block)
        if kept.shape[1] < block.shape[1] and name != "dose x day":  # An interaction may have empty cells.
            return None
        spans[name] = slice(x.shape[1], x.shape[1] + kept.shape[1])
        x = np.column_stack([x, kept])
    for name in adjust:
        if name in rows and rows[name].nunique() > 1:
            block = _independent(nuisance, factor(rows[name]))
            if _rank(x, block) < x.shape[1] + block.shape[1]:
                confounded.append(name)
            else:
                x, nuisance = np.column_stack([x, block]), np.column_stack([nuisance, block])
    if len(rows) <= x.shape[1]:
        return None
    random = random or ("intercept" if repeated(rows) else "none")
    slope = x[None, :, 1] if random == "slope" else None
    fit = fit_mixed(y.to_numpy(float)[None], x[None], pd.factorize(rows["subject"])[0], random=random, slope=slope)
    return None if fit.failed[0] else LinearModel(fit, x, spans, tuple(confounded))

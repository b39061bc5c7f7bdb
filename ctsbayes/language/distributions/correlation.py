"""Correlated normal variables: reading `multivariate_normal`, and factorising a correlation matrix."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ctsbayes.errors import Location, StudyError, listed, quoted
from ctsbayes.language.distributions.base import NOT_NEGATIVE
from ctsbayes.language.distributions.spec import DistributionSpec, Requirement, match_arguments
from ctsbayes.language.expressions.functions import check_calls, evaluate
from ctsbayes.language.expressions.tree import Call, Node, Vector, call, names_in
from ctsbayes.numerics.arrays import Floats, Value, Values

_ROUNDING = 1e-9


@dataclass(frozen=True)
class Correlation:
    """The correlation of two normal scores. A matrix states it twice, and `mirror` is the second statement."""

    first: str
    second: str
    tree: Node
    at: Location
    mirror: Node | None = None

    @property
    def uses(self) -> tuple[str, ...]:
        return names_in(self.tree) + (names_in(self.mirror) if self.mirror else ())


def _vector(node: Node, size: int, what: str, at: Location) -> tuple[Node, ...]:
    if not isinstance(node, Vector) or len(node.items) != size:
        raise StudyError(f"{what} must be a list of {size} in square brackets, one for each name on the line.", at)
    return node.items


def _numbers(node: Node, size: int, what: str, at: Location) -> tuple[Node, ...]:
    items = _vector(node, size, what, at)
    for item in items:
        check_calls(item, at)
    return items


def read_multivariate(
    names: Sequence[str], node: Call, at: Location
) -> tuple[list[DistributionSpec], list[Correlation]]:
    """A multivariate normal, as one normal for each name and their correlations."""
    given = match_arguments(node, at, ["mean"], ["cov", "sd", "cor"])
    if set(given) not in ({"mean", "cov"}, {"mean", "sd", "cor"}):
        raise StudyError("multivariate_normal(...) needs mean= with either cov=, or sd= and cor=.", at)
    size, key = len(names), "cov" if "cov" in given else "cor"
    means = _numbers(given["mean"], size, "mean", at)
    rows = [_numbers(row, size, f"each row of {key}", at) for row in _vector(given[key], size, key, at)]
    if key == "cov":
        needs = [Requirement("the variance", rows[i][i], NOT_NEGATIVE) for i in range(size)]
        sds: Sequence[Node] = [call("sqrt", rows[i][i]) for i in range(size)]
    else:
        sds = _numbers(given["sd"], size, "sd", at)
        needs = [Requirement("the SD", sd, NOT_NEGATIVE) for sd in sds]

    def entry(i: int, j: int) -> Node:
        if key == "cor":
            return rows[i][j]
        return call("where", call("==", rows[i][j], 0), 0, call("/", rows[i][j], call("*", sds[i], sds[j])))

    margins = [DistributionSpec("normal", (means[i], sds[i]), requirements=(needs[i],)) for i in range(size)]
    pairs = [(i, j) for i in range(size) for j in range(i if key == "cor" else i + 1, size)]
    return margins, [Correlation(names[i], names[j], entry(i, j), at, entry(j, i)) for i, j in pairs]


def _checked_value(pair: Correlation, values: Values) -> Value:
    rho = evaluate(pair.tree, values)
    names = f"{quoted(pair.first)} and {quoted(pair.second)}"
    if pair.first == pair.second and not np.allclose(rho, 1):
        raise StudyError(f"cor must have 1 on its diagonal, also for {quoted(pair.first)}. Or give cov=.", pair.at)
    if pair.mirror is not None and not np.allclose(rho, evaluate(pair.mirror, values), atol=1e-6, equal_nan=True):
        raise StudyError(f"the matrix is not symmetric: its two entries for {names} differ. Make them equal.", pair.at)
    impossible = np.asarray(~(np.abs(rho) <= 1 + _ROUNDING))
    if impossible.any():
        hint = "Correct it" if np.size(rho) == 1 else "Bound its prior with truncated(..., lower=-1, upper=1)"
        raise StudyError(
            f"the correlation of {names} comes to {np.asarray(rho)[impossible].flat[0]:.3g}, which is outside -1 to 1. "
            f"{hint}; a covariance cannot exceed the product of the two SDs.",
            pair.at,
        )
    return rho


def linked_groups(links: Iterable[set[str]]) -> list[set[str]]:
    """The sets, with those that share a name joined."""
    groups: list[set[str]] = []
    for linked in links:
        groups = [g for g in groups if not g & linked] + [linked.union(*(g for g in groups if g & linked))]
    return groups


def correlated_groups(correlations: Sequence[Correlation]) -> list[tuple[str, ...]]:
    """The sets of names that correlations link, each sorted so that the order of lines does not matter."""
    return [tuple(sorted(group)) for group in linked_groups({pair.first, pair.second} for pair in correlations)]


def loadings(names: Sequence[str], correlations: Sequence[Correlation], values: Values) -> dict[str, dict[str, Value]]:
    """Each name's normal score as a weighted sum of independent scores: the Cholesky factor, by name.

    Correlations may be arrays. A correlation of exactly 1 is allowed, which NumPy's factorisation refuses.
    """
    pairs = [pair for pair in correlations if pair.first in names]
    rho = {frozenset((pair.first, pair.second)): _checked_value(pair, values) for pair in pairs}
    factor: dict[str, dict[str, Value]] = {}
    for i, name in enumerate(names):
        row: dict[str, Value] = {}
        possible: Value = True
        for other in names[:i]:
            rest = rho.get(frozenset((name, other)), 0.0) - sum(row[k] * factor[other][k] for k in row)
            pivot = factor[other][other]
            row[other] = np.where(pivot > 1e-7, rest / np.maximum(pivot, 1e-7), 0.0)
            possible = possible & ((pivot > 1e-7) | (np.abs(rest) < 1e-6))
        left = 1.0 - sum(weight**2 for weight in row.values())
        if not np.all(possible & (left > -1e-7)):
            raise StudyError(
                f"the correlations of {listed(quoted(n) for n in names[: i + 1])} cannot all hold at once: their "
                "matrix is not positive definite. Weaken one; a pair that is not stated has correlation 0.",
                pairs[-1].at,
            )
        factor[name] = row | {name: np.sqrt(np.maximum(left, 0.0))}
    return factor


def combine(weights: Mapping[str, Value], scores: Values) -> Floats:
    """One correlated score, from a row of `loadings` and the independent scores."""
    return np.asarray(sum(weight * scores[name] for name, weight in weights.items()))

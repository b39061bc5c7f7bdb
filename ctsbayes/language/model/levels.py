"""Random variables that keep their quantile while their arguments change."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

from ctsbayes.language.distributions.correlation import Correlation
from ctsbayes.language.distributions.spec import DistributionSpec
from ctsbayes.language.expressions.tree import Name, Number, call
from ctsbayes.language.model.statements import Assignment, Random

Step = TypeVar("Step")


def split_scores(
    steps: Sequence[Step], pairs: Sequence[Correlation], scores: Mapping[str, str]
) -> tuple[list[Step | Random | Assignment], tuple[Correlation, ...]]:
    """Each normal or lognormal variable in `scores` becomes a standard normal of that name, and an assignment."""
    rewritten: list[Step | Random | Assignment] = []
    renamed = {}
    for step in steps:
        if isinstance(step, Random) and step.name in scores and step.distribution.family in ("normal", "lognormal"):
            score = renamed[step.name] = scores[step.name]
            tree = call("+", step.distribution.args[0], call("*", step.distribution.args[1], Name(score)))
            rewritten.append(Random(score, DistributionSpec("normal", (Number(0), Number(1))), step.at, step.level))
            rewritten.append(
                Assignment(step.name, tree if step.distribution.family == "normal" else call("exp", tree), step.at)
            )
        else:
            rewritten.append(step)
    return rewritten, tuple(
        replace(p, first=renamed.get(p.first, p.first), second=renamed.get(p.second, p.second)) for p in pairs
    )

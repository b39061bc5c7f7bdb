"""Random variables that keep their quantile while their arguments change."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

from ctsbayes.language.joint import Correlation
from ctsbayes.language.laws import Law
from ctsbayes.language.model import Assignment, Random
from ctsbayes.language.tree import Name, Number, call

Step = TypeVar("Step")


def split_scores(
    steps: Sequence[Step], pairs: Sequence[Correlation], scores: Mapping[str, str]
) -> tuple[list[Step | Random | Assignment], tuple[Correlation, ...]]:
    """Each normal or lognormal variable in `scores` becomes a standard normal of that name, and an assignment."""
    rewritten: list[Step | Random | Assignment] = []
    renamed = {}
    for step in steps:
        if isinstance(step, Random) and step.name in scores and step.law.family in ("normal", "lognormal"):
            score = renamed[step.name] = scores[step.name]
            tree = call("+", step.law.args[0], call("*", step.law.args[1], Name(score)))
            rewritten.append(Random(score, Law("normal", (Number(0), Number(1))), step.at, step.level))
            rewritten.append(Assignment(step.name, tree if step.law.family == "normal" else call("exp", tree), step.at))
        else:
            rewritten.append(step)
    return rewritten, tuple(
        replace(p, first=renamed.get(p.first, p.first), second=renamed.get(p.second, p.second)) for p in pairs
    )

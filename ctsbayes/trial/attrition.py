"""What dropout at a time takes from an arm's data, judged on a sample of its subjects."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from ctsbayes.language.expressions.functions import evaluate
from ctsbayes.language.expressions.tree import Formula
from ctsbayes.language.model.time_statements import TIME
from ctsbayes.numerics.arrays import Value, Values
from ctsbayes.numerics.random_streams import generator
from ctsbayes.numerics.times import is_later
from ctsbayes.trial.arm.arm_model import LEAVES, ArmModel
from ctsbayes.trial.sampling.streams import PlainNoise
from ctsbayes.trial.subjects import Subjects


class Attrition:
    """`count` subjects, each under its own draw in `values`. Every answer is a share of them."""

    def __init__(self, arm_model: ArmModel, values: Values, count: int) -> None:
        values = {name: np.reshape(value, (-1, 1, 1, 1)) for name, value in values.items()}
        self._subjects = Subjects(replace(arm_model, lloq={}), values, 1, PlainNoise(generator(0, "attrition"), count))
        found = self._subjects.compute([LEAVES, TIME])
        self._times, self._gone = found[TIME], is_later(found[TIME], found[LEAVES])

    @property
    def without_baseline(self) -> float:
        return _share(self._gone & (self._times <= 0))

    @np.errstate(invalid="ignore")
    def of_analysis(self, names: Sequence[str], where: Formula | None) -> tuple[dict[str, float], dict[str, float]]:
        """By variable: those whose one row it loses, and those for whom it is computed from a profile cut short."""
        if not self._gone.any():
            return {}, {}
        true = self._subjects.compute([], names)
        wanted = True if where is None else np.abs(evaluate(where.tree, self._subjects.values)) > 0
        rows = np.array(reduce(np.logical_and, (~np.isnan(value) for value in true.values()), wanted), ndmin=4)
        only_row = rows & (rows.sum(axis=(2, 3), keepdims=True) == 1)
        seen = self._subjects.recorded([], names)
        lost = {name: _share(only_row & np.isnan(seen[name])) for name in names}
        return lost, {name: _share(rows & (np.abs(seen[name] - true[name]) > 0)) for name in names}


def _share(affected: Value) -> float:
    return float(np.array(affected, ndmin=4).any(axis=(2, 3)).mean())

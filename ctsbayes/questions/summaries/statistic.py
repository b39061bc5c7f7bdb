"""One line of `summaries`: a statistic of an expression, and its value in a weighted sample of subjects."""

from dataclasses import dataclass

import numpy as np

from ctsbayes.errors import Location, StudyError, quoted, suggestion
from ctsbayes.language.distributions.spec import DISTRIBUTIONS
from ctsbayes.language.expressions.functions import check_calls, check_names, evaluate
from ctsbayes.language.expressions.tree import Call, Formula, Node, Number
from ctsbayes.language.model.dose_statements import LatestDose, lift_latest_doses
from ctsbayes.language.model.time_statements import ExposureMetric, lift_summaries
from ctsbayes.numerics.arrays import Floats, Values

KINDS = ("mean", "sd", "median", "quantile", "geomean")


@dataclass(frozen=True)
class Statistic:
    name: str
    text: str
    at: Location
    kind: str
    tree: Node  # Of one subject's value.
    level: Node  # Of a quantile, as an expression of settings.

    @classmethod
    def read(
        cls, name: str, formula: Formula, metrics: list[ExposureMetric], latest: dict[str, LatestDose]
    ) -> "Statistic":
        """Calls such as auc(...) and last_dose(...) are lifted out, and added to `metrics` and `latest`."""
        node, at = formula.tree, formula.at
        if not isinstance(node, Call) or node.function not in KINDS:
            named = isinstance(node, Call) and node.function.isidentifier()
            hint = suggestion(node.function, KINDS, "statistics") if isinstance(node, Call) and named else ""
            raise StudyError(
                f"{quoted(formula.text)} is not a summary. Write mean(x), sd(x), median(x), quantile(x, 0.05) or "
                f"geomean(x), with any arithmetic inside the brackets. {hint}".strip(),
                at,
            )
        is_quantile = node.function == "quantile"
        if node.keywords or len(node.args) != (2 if is_quantile else 1):
            usage = "quantile(x, level)" if is_quantile else f"{node.function}(x)"
            raise StudyError(f"write {usage}, with arguments by position.", at)
        tree = lift_summaries(lift_latest_doses(node.args[0], at, latest), at, metrics)
        level = node.args[1] if is_quantile else Number(0.5)
        check_calls(tree, at, DISTRIBUTIONS)
        check_calls(level, at)
        return cls(name, formula.text, at, node.function, tree, level)

    def level_at(self, settings: Values) -> float:
        check_names(self.level, self.at, settings, "settings")
        if not 0 < (level := float(evaluate(self.level, settings))) < 1:
            hint = f"For {level:g}%, write {level / 100:g}." if 1 < level < 100 else "Correct it."
            raise StudyError(f"the level of a quantile must be between 0 and 1, but it is {level:g}. {hint}", self.at)
        return level

    @np.errstate(all="ignore")
    def of(self, values: Floats, weights: Floats, settings: Values) -> Floats:
        """Over the last axis, which is the subjects."""
        weights = weights / weights.sum(axis=-1, keepdims=True)
        if self.kind in ("median", "quantile"):
            order = np.argsort(values, axis=-1)
            below = np.take_along_axis(np.broadcast_to(weights, values.shape), order, -1).cumsum(axis=-1)
            place = (below[..., :-1] < self.level_at(settings)).sum(axis=-1, keepdims=True)
            return np.take_along_axis(values, np.take_along_axis(order, place, -1), -1)[..., 0]
        if self.kind == "geomean":
            return np.asarray(np.exp(np.sum(weights * np.log(values), axis=-1)))
        mean = np.clip(np.sum(weights * values, axis=-1), values.min(axis=-1), values.max(axis=-1))
        if self.kind == "mean":
            return np.asarray(mean)
        return np.asarray(np.sqrt(np.sum(weights * (values - mean[..., None]) ** 2, axis=-1)))

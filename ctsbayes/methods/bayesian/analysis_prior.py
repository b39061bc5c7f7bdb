"""Reading an analysis prior: a normal, a beta, or a mixture of either."""

from collections.abc import Iterator

import numpy as np

from ctsbayes.errors import quoted, suggestion
from ctsbayes.language.distributions.spec import DISTRIBUTIONS, DistributionSpec, bind, read_distribution
from ctsbayes.language.expressions.functions import evaluate
from ctsbayes.language.expressions.tree import Call
from ctsbayes.methods.bayesian.posterior import LEAST_SHAPE, Components
from ctsbayes.numerics.arrays import Values
from ctsbayes.study.items import Item

_MOST_COMPONENTS = 10
_FORMS = "Write normal(mean, sd) for a mean, beta(a, b) for a rate, or a mixture(...) of either."


def _flattened(law: DistributionSpec, settings: Values, weight: float = 1.0) -> Iterator[tuple[str, list[float]]]:
    """Each component's family, with its weight and arguments. A plain number is a normal with an SD of 0."""
    args = [float(evaluate(arg, settings)) for arg in law.args]
    if law.family == "mixture":
        for share, part in zip(args, law.parts, strict=True):
            yield from _flattened(part, settings, weight * share)
    else:
        yield ("normal", [weight, *args, 0.0]) if law.family == "point" else (law.family, [weight, *args])


def read_prior(item: Item, settings: Values) -> tuple[str, Components]:
    """The family, normal or beta, and the components."""
    tree = item.formula.tree if isinstance(item.value, str) else None
    if not isinstance(tree, Call) or tree.function not in DISTRIBUTIONS:
        raise item.error(f"{quoted(item.key)} needs a distribution as its analysis prior. {_FORMS}")
    law = read_distribution(tree, item.at)
    for name in law.uses:
        if name not in settings:
            raise item.error(
                f"{quoted(name)} is not a setting. An analysis prior may use only numbers and settings, since an "
                f"analysis never sees the true parameters. {suggestion(name, settings, 'settings')}"
            )
    bind(law, settings, item.key, item.at)
    families, rows = zip(*_flattened(law, settings), strict=True)
    if set(families) not in ({"normal"}, {"beta"}):
        raise item.error(f"{quoted(item.formula.text)} is not a conjugate prior. {_FORMS}")
    if len(rows) > _MOST_COMPONENTS:
        raise item.error(f"an analysis prior has at most {_MOST_COMPONENTS} components, not {len(rows)}. Merge some.")
    weight, first, second = table = np.array(rows).T
    if not np.all(np.abs(table) < 1e100):
        raise item.error("an analysis prior needs finite arguments. For a vague one, use a large SD or beta(1, 1).")
    if families[0] == "beta" and not LEAST_SHAPE <= table[1:].min() <= table[1:].max() <= 1e6:
        raise item.error(
            f"the a and b of a beta analysis prior must lie between {LEAST_SHAPE} and a million. For a vague one, "
            "use beta(0.5, 0.5) or beta(1, 1)."
        )
    return families[0], Components(weight, first, second**2 if families[0] == "normal" else second)

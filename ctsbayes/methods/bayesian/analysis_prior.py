"""Reading an analysis prior: a normal, a beta, or a mixture of either."""

from collections.abc import Iterator

import numpy as np

from ctsbayes.errors import StudyError, quoted, suggestion
from ctsbayes.language.distributions.spec import DISTRIBUTIONS, DistributionSpec, bind, read_distribution
from ctsbayes.language.expressions.functions import evaluate
from ctsbayes.language.expressions.tree import Call
from ctsbayes.methods.bayesian.posterior import LEAST_SHAPE, Components
from ctsbayes.numerics.arrays import Values
from ctsbayes.study.options import Options

_MOST_COMPONENTS = 10
_FORMS = "Write normal(mean, sd) for a mean, beta(a, b) for a rate, or a mixture(...) of either."


def _flattened(
    distribution: DistributionSpec, settings: Values, weight: float = 1.0
) -> Iterator[tuple[str, list[float]]]:
    """Each component's family, with its weight and arguments. A plain number is a normal with an SD of 0."""
    args = [float(evaluate(arg, settings)) for arg in distribution.args]
    if distribution.family == "mixture":
        for share, part in zip(args, distribution.parts, strict=True):
            yield from _flattened(part, settings, weight * share)
    elif distribution.family == "point":
        yield "normal", [weight, *args, 0.0]
    else:
        yield distribution.family, [weight, *args]


def read_prior(options: Options, key: str) -> tuple[str, Components]:
    """The family, normal or beta, and the components."""
    tree = options.formula(key).tree if options.is_text(key) else None
    settings, at = options.settings, options.place(key)
    if not isinstance(tree, Call) or tree.function not in DISTRIBUTIONS:
        raise StudyError(f"{quoted(key)} needs a distribution as its analysis prior. {_FORMS}", at)
    distribution = read_distribution(tree, at)
    for name in distribution.uses:
        if name not in settings:
            raise StudyError(
                f"{quoted(name)} is not a setting. An analysis prior may use only numbers and settings, since an "
                f"analysis never sees the true parameters. {suggestion(name, settings, 'settings')}",
                at,
            )
    bind(distribution, settings, key, at)
    families, rows = zip(*_flattened(distribution, settings), strict=True)
    if set(families) not in ({"normal"}, {"beta"}):
        raise StudyError(f"{quoted(options.formula(key).text)} is not a conjugate prior. {_FORMS}", at)
    if len(rows) > _MOST_COMPONENTS:
        raise StudyError(
            f"an analysis prior has at most {_MOST_COMPONENTS} components, not {len(rows)}. Merge some.", at
        )
    weight, first, second = table = np.array(rows).T
    if not np.all(np.abs(table) < 1e100):
        raise StudyError("an analysis prior needs finite arguments. For a vague one, use a large SD or beta(1, 1).", at)
    if families[0] == "beta" and not LEAST_SHAPE <= table[1:].min() <= table[1:].max() <= 1e6:
        raise StudyError(
            f"the a and b of a beta analysis prior must lie between {LEAST_SHAPE} and a million. For a vague one, "
            "use beta(0.5, 0.5) or beta(1, 1).",
            at,
        )
    return families[0], Components(weight, first, second**2 if families[0] == "normal" else second)

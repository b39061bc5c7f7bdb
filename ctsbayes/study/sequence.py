"""`seq(from, to, by)`: evenly spaced numbers, where a study takes a list."""

import math
from fractions import Fraction

from ctsbayes import limits
from ctsbayes.errors import StudyError, quoted
from ctsbayes.language.distributions.spec import match_arguments
from ctsbayes.language.expressions.functions import check_calls, check_names, evaluate
from ctsbayes.language.expressions.tree import Call, Formula, names_in
from ctsbayes.numerics.arrays import Values

_ARGUMENTS = ("from", "to", "by")
_CLOSE = 1e-9  # In steps: an end that is missed by less is reached.


def _arguments(formula: Formula, settings: Values | None) -> list[float]:
    assert isinstance(formula.tree, Call)
    if len(formula.tree.args) + len(formula.tree.keywords) < len(_ARGUMENTS):
        problem = f"{quoted(formula.text)} needs a start, an end and a step."
        raise StudyError(f"{problem} Write seq(from, to, by), or list the values in square brackets.", formula.at)
    given = match_arguments(formula.tree, formula.at, _ARGUMENTS)
    for tree in given.values():
        check_calls(tree, formula.at)
        if settings is None and (names := names_in(tree)):
            raise StudyError(
                f"the length of this list cannot vary, so seq(...) cannot use {quoted(names[0])} here. Write numbers, "
                "and give each list a scenario of its own.",
                formula.at,
            )
        check_names(tree, formula.at, settings or {}, "settings")
    return [float(evaluate(given[name], settings or {})) for name in _ARGUMENTS]


def sequence(formula: Formula, settings: Values | None) -> list[float]:
    """The steps are taken in exact decimals, so that the fourth of seq(0, 1, 0.1) is the number written 0.3."""
    values, written = _arguments(formula, settings), quoted(formula.text)
    if not all(map(math.isfinite, values)) or values[-1] == 0:
        raise StudyError(f"{written} needs finite numbers, and a step that is not 0. Correct it.", formula.at)
    start, end, step = (Fraction(repr(value)) for value in values)
    steps = (end - start) / step
    if steps < -_CLOSE:
        raise StudyError(f"{written} steps away from its end. Change the sign of the step.", formula.at)
    if steps >= limits.POINTS:
        raise StudyError(
            f"{written} has more than the limit of {limits.POINTS:,} values. Take longer steps.", formula.at
        )
    count = round(steps)
    if abs(steps - count) > _CLOSE:
        last = float(start + math.floor(steps) * step)
        raise StudyError(
            f"{written} does not land on its end, which it must include. End it at {last:.12g}, or change the step.",
            formula.at,
        )
    return [*(float(start + (end - start) * k / count) for k in range(count)), float(end)]

"""Checking the formulas at every point, and taking an exact route where one fails."""

from collections.abc import Sequence

from ctsbayes.execution.tasks import Task
from ctsbayes.execution.workers import Workers
from ctsbayes.numerics.arrays import Values
from ctsbayes.power.formula_check import check_formulas, exact_routes
from ctsbayes.power.plan import Plan
from ctsbayes.power.route import FormulaCheck, Verdict
from ctsbayes.questions.base import is_landmark

_MOST_SAMPLED = 24  # Of the points in doubt. If all of these hold, the rest are taken to.
Checks = dict[str, FormulaCheck]


def _check(given: tuple[Plan, Values, int, frozenset[Verdict]], workers: Workers) -> Checks:
    plan, draws, count, simulate_if = given
    with plan.point.named_in_errors():
        return check_formulas(plan, draws, count, workers, simulate_if)


def checked_plans(
    plans: Sequence[Plan], draws: Sequence[Values], workers: Workers, count: int | None = None
) -> list[Plan]:
    """Each plan with its checks and routes. `count` is the number of draws, if they are not the plans' own."""
    found: dict[int, Checks] = {}

    def check(indices: Sequence[int], simulate_if: set[Verdict]) -> None:
        tasks = []
        for index in indices:
            plan = plans[index]
            wanted = {Verdict.HOLDS, Verdict.IN_DOUBT} if is_landmark(index, plans) else simulate_if
            given = (plan, draws[index], count or plan.n_draws, frozenset(wanted))
            tasks.append(Task(("check", index, sorted(wanted)), _check, given, plan.trial.weight / 10 if wanted else 1))
        found.update(zip(indices, workers.complete("Checking formulas", tasks) if tasks else [], strict=True))

    def with_verdict(verdict: Verdict) -> list[int]:
        return [index for index, checks in found.items() if any(own.verdict == verdict for own in checks.values())]

    check([index for index, plan in enumerate(plans) if plan.approximated], set())
    doubted = sorted(with_verdict(Verdict.IN_DOUBT), key=lambda index: sum(plans[index].sizes.values()))
    doubted = [index for index in doubted if not is_landmark(index, plans)]
    sampled = doubted[:: -(-len(doubted) // _MOST_SAMPLED) or 1]
    check(sampled, {Verdict.IN_DOUBT})
    if with_verdict(Verdict.FAILS):
        check(sorted(set(doubted) - set(sampled)), {Verdict.IN_DOUBT})
    return [
        plan.rerouted(exact_routes(plan, found[index]), found[index]) if index in found else plan
        for index, plan in enumerate(plans)
    ]

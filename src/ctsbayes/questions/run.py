"""Answer everything that a study asks, at each of its points."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ctsbayes import limits
from ctsbayes.arrays import Values
from ctsbayes.errors import quoted
from ctsbayes.power.engine import Powers, power_at
from ctsbayes.power.plan import Plan, make_plans
from ctsbayes.power.workers import Workers
from ctsbayes.questions.dataset import build_dataset
from ctsbayes.questions.describe import describe, unused
from ctsbayes.questions.results import Findings, Results, Row
from ctsbayes.questions.summary import describe_power, parameter_rows, summary_row
from ctsbayes.study.spec import Spec

_NOTABLE_ERROR = 0.002  # In power. Below this, an integration error cannot change a printed percentage by much.


@dataclass(frozen=True)
class Assured:
    """The main answer at one point."""

    truths: Values
    powers: dict[str, Powers]
    rows: dict[str, Row]


def plans_to_run(spec: Spec) -> list[Plan]:
    plans = make_plans(spec.points)
    if not all(plan.analyses for plan in plans):
        raise spec.section("analyses").error("there is nothing to run. Add 'analyses', with a method and an endpoint.")
    stored = max(plan.draws for plan in plans) * sum(len(plan.analyses) for plan in plans)
    if stored > limits.STORED_VALUES:
        raise spec.section("compute").error(
            f"points, analyses and draws multiply to {stored:,} values, and the limit is {limits.STORED_VALUES:,}. "
            "Lower compute.draws, or shorten the sweep."
        )
    return plans


def _assure(plan: Plan, index: int, workers: Workers, findings: Findings) -> Assured:
    truths, point = plan.truths(), plan.point
    powers = power_at(plan, truths, plan.draws, workers)
    at_estimates = power_at(plan, plan.estimates, 1, workers) if plan.uncertain else powers
    rows = {}
    for analysis in plan.analyses:
        name = analysis.name
        described, shares = describe_power(powers[name], plan.compute.target_power)
        row = rows[name] = summary_row(analysis, described, powers[name], at_estimates[name])
        findings.add("summary", point.labels, row)
        findings.detail("power", index, {"analysis": name, **{f"bin{i}": share for i, share in enumerate(shares)}})
        if row["integration_error"] > max(_NOTABLE_ERROR, row["assurance_se"]):
            findings.warn(
                f"The integration over subjects did not settle for {quoted(name)}: power may be off by about the "
                "integration_error in summary.csv. The endpoint may have a jump, or a very long tail.",
                f"{row['integration_error']:.1%}{' at ' * bool(point.labels)}{point}",
            )
    for row in parameter_rows(plan, truths):
        findings.add("parameters", point.labels, row)
    return Assured(truths, powers, rows)


def _share_equal_draws(truths: Values, earlier: Sequence[Assured]) -> Values:
    """Most sweeps leave the priors alone, so keep one copy of draws that repeat."""
    last = earlier[-1].truths if earlier else {}
    return {name: last[name] if np.array_equal(last.get(name, np.nan), v) else v for name, v in truths.items()}


def run_study(spec: Spec, workers: Workers) -> Results:
    plans, findings = plans_to_run(spec), Findings()
    for message in unused(spec, plans):
        findings.warn(message)
    assured: list[Assured] = []
    for index, plan in workers.each("Power", list(enumerate(plans))):
        with plan.point.named_in_errors():
            found = _assure(plan, index, workers, findings)
        assured.append(Assured(_share_equal_draws(found.truths, assured), found.powers, found.rows))
    coords, arrays = build_dataset(
        spec.axes,
        [{name: powers.power for name, powers in point.powers.items()} for point in assured],
        [point.truths for point in assured],
        [point.rows for point in assured],
    )
    tables = findings.tables(spec.axes)
    tables.setdefault("parameters", pd.DataFrame(columns=["parameter", "estimate", "mean", "sd", "q05", "q50", "q95"]))
    details = {name: pd.DataFrame(rows) for name, rows in findings.details.items()}
    return Results(coords, arrays, tables, details, describe(spec, plans) | {"warnings": findings.messages()})

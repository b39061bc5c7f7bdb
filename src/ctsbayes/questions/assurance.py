"""The main answer at one point: the distribution of each analysis's power."""

from ctsbayes.errors import quoted
from ctsbayes.power.engine import power_at
from ctsbayes.power.plan import Plan
from ctsbayes.power.workers import Workers
from ctsbayes.questions.base import Assured
from ctsbayes.questions.results import Findings
from ctsbayes.questions.summary import parameter_rows, power_shares, summary_row

_NOTABLE_ERROR = 0.002  # In power. Below this, an integration error cannot change a printed percentage by much.


def assure(plan: Plan, workers: Workers) -> Assured:
    truths = plan.truths()
    powers = power_at(plan, truths, plan.draws, workers)
    at_estimates = power_at(plan, plan.estimates, 1, workers) if plan.uncertain else powers
    target = plan.compute.target_power
    rows = {a.name: summary_row(a, powers[a.name], at_estimates[a.name], target) for a in plan.analyses}
    return Assured(truths, powers, rows)


def record_assurance(plan: Plan, index: int, assured: Assured, findings: Findings) -> None:
    point = plan.point
    for name, row in assured.rows.items():
        findings.add("summary", point.labels, row)
        shares = {f"bin{i}": share for i, share in enumerate(power_shares(assured.powers[name]))}
        findings.detail("power", index, {"analysis": name, **shares})
        if row["integration_error"] > max(_NOTABLE_ERROR, row["assurance_se"]):
            findings.warn(
                f"The integration over subjects did not settle for {quoted(name)}: power may be off by about the "
                "integration_error in summary.csv. The endpoint may have a jump, or a very long tail.",
                f"{row['integration_error']:.1%}{' at ' * bool(point.labels)}{point}",
            )
    for row in parameter_rows(plan, assured.truths):
        findings.add("parameters", point.labels, row)

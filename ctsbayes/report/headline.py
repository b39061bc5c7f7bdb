"""The answer in plain words, for the terminal and the top of the report."""

from collections.abc import Iterator, Sequence

from ctsbayes.report.numbers import count, points, share
from ctsbayes.report.records import Record, grouped, has_spread, leading, summary_records
from ctsbayes.report.sections.dose_finding import dose_answers
from ctsbayes.report.sections.next_study import next_study_answers
from ctsbayes.report.sections.optimal_design import optimum_answers
from ctsbayes.report.sections.sample_size import sample_size_answers
from ctsbayes.report.sections.sensitivity import sensitivity_answers
from ctsbayes.results.result import ResultData

_MOST_SPELLED_OUT = 3


def _chance(rows: Sequence[Record], best: Record) -> str:
    whose = f"{'programme' if best['method'] == 'programme' else 'trial'}'s chance of success"
    if len(rows) == 1:
        uncertain = bool(best["about"]["uncertain"])
        noise = f" (Monte Carlo SE {points(best['assurance_se'])} points)" * (uncertain or best["assurance_se"] > 0)
        return f"The {whose}{' (assurance)' * uncertain} is {share(best, 'assurance')}{noise}."
    worst = min(rows, key=lambda row: row["assurance"])
    ends = " to ".join(f"{share(row, 'assurance')} ({row['about']['label']})" for row in (worst, best))
    chance = f"is {share(best, 'assurance')} in each" if worst is best else f"runs from {ends}"
    return f"Across {count(len(rows), 'case')}, the {whose} {chance}."


def _meaning(rows: Sequence[Record], best: Record) -> str:
    """The first line of the claim. The rest is detail, which the report's design section gives."""
    claim = best["claim"].partition("\n")[0]
    same = all(row["claim"].partition("\n")[0] == claim for row in rows)
    return f"{'Success' if same else 'For the higher figure, success'} means that {claim}."


def _spread(rows: Sequence[Record], best: Record) -> str:
    low, high, estimated = (share(best, column) for column in ("power_q05", "power_q95", "power_at_estimates"))
    if len(rows) > 1:
        text = f"In the best case, power is {estimated} at the estimates, with a 90% range of {low} to {high}."
        return text if has_spread(best) else ""
    if not best["about"]["uncertain"]:
        return "No parameter is uncertain, so this is its power."
    if not has_spread(best):
        return f"Power at the estimates is {estimated}. Too few trials were simulated to say how much power varies."
    return (
        f"Power at the estimates is {estimated}. Given what is not known, power lies between {low} and {high} (90% "
        f"range), and the chance that it is at least {best['about']['target_power']:.0%} is {share(best, 'p_powered')}."
    )


def answers(results: ResultData) -> Iterator[str]:
    """A paragraph for each leading analysis and each question. Only the first gives the spread of power."""
    analyses = grouped(summary_records(results), "analysis")
    rules = [name for name, rows in analyses.items() if rows[0]["method"] == "rule"]
    for place, name in enumerate(list(dict.fromkeys([*leading(results), *rules, *analyses]))[:_MOST_SPELLED_OUT]):
        rows = analyses[name]
        best = max(rows, key=lambda row: row["assurance"])
        text = " ".join([_chance(rows, best), _meaning(rows, best), _spread(rows, best) * (place == 0)]).rstrip()
        yield f"{name}: {text}" if len(analyses) > 1 else text
    if len(analyses) > _MOST_SPELLED_OUT:
        yield f"The summary table has {count(len(analyses) - _MOST_SPELLED_OUT, 'more analysis', 'more analyses')}."
    yield from dose_answers(results)
    yield from optimum_answers(results)
    yield from sample_size_answers(results)
    yield from sensitivity_answers(results)
    yield from next_study_answers(results)

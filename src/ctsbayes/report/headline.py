"""The answer in plain words, for the terminal and the top of the report."""

from collections.abc import Iterator
from typing import Any

from ctsbayes.questions.results import Results
from ctsbayes.report.design_section import optimum_answers
from ctsbayes.report.dose_section import dose_answers
from ctsbayes.report.next_study_section import next_study_answers
from ctsbayes.report.numbers import count, percent, points, share
from ctsbayes.report.sample_size_section import sample_size_answers
from ctsbayes.report.sensitivity_section import sensitivity_answers

Record = dict[Any, Any]
_MOST_SPELLED_OUT = 3


def summary_records(results: Results) -> list[Record]:
    """The rows of the summary, each with its point's index and description, and its claim."""
    if "summary" not in results.tables:
        return []
    rows = iter(results.tables["summary"].to_dict("records"))
    return [
        {**next(rows), "point": index, "about": point, "claim": claim}
        for index, point in enumerate(results.about["points"])
        for claim in point["claims"].values()
    ]


def assurance_of(row: Record) -> str:
    return percent(row["assurance"], row["assurance_se"])


def shown(row: Record, column: str) -> str:
    return share(row, column)


def _one_row(row: Record) -> str:
    error = f"Monte Carlo SE {points(row['assurance_se'])} points"
    whose = "programme" if row["method"] == "programme" else "trial"
    success = f"Success means that {row['claim']}."
    if not row["about"]["uncertain"]:
        noise = f" ({error})" if row["assurance_se"] > 0 else ""
        certain = "No parameter is uncertain, so this is its power."
        return f"The {whose}'s chance of success is {assurance_of(row)}{noise}. {success} {certain}"
    spread = "Too few trials were simulated at each draw to say how much power varies."
    if row["power_q05"] == row["power_q05"]:
        spread = (
            f"Given what is not known, power lies between {shown(row, 'power_q05')} and {shown(row, 'power_q95')} "
            f"(90% range), and the chance that it is at least {row['about']['target_power']:.0%} is "
            f"{shown(row, 'p_powered')}."
        )
    return (
        f"The {whose}'s chance of success (assurance) is {assurance_of(row)} ({error}). {success} "
        f"Power at the estimates is {shown(row, 'power_at_estimates')}. {spread}"
    )


def _many_rows(rows: list[Record]) -> str:
    worst, best = min(rows, key=lambda row: row["assurance"]), max(rows, key=lambda row: row["assurance"])
    ends = " to ".join(f"{assurance_of(row)} ({row['about']['label']})" for row in (worst, best))
    chance = f"is {assurance_of(best)} in each" if worst is best else f"runs from {ends}"
    whose = "programme" if best["method"] == "programme" else "trial"
    text = f"Across {count(len(rows), 'case')}, the {whose}'s chance of success {chance}. "
    same = len({row["claim"] for row in rows}) == 1
    text += f"{'Success' if same else 'In the best case, success'} means that {best['claim']}."
    if best["about"]["uncertain"] and best["power_q05"] == best["power_q05"]:
        text += (
            f" In the best case, power at the estimates is {shown(best, 'power_at_estimates')}, its 90% range is "
            f"{shown(best, 'power_q05')} to {shown(best, 'power_q95')}, and the chance that it is at least "
            f"{best['about']['target_power']:.0%} is {shown(best, 'p_powered')}."
        )
    return text


def by_analysis(records: list[Record]) -> dict[str, list[Record]]:
    grouped: dict[str, list[Record]] = {}
    for row in records:
        grouped.setdefault(row["analysis"], []).append(row)
    return grouped


def leading(results: Results) -> list[str]:
    """The analyses that are not part of another, with programmes first."""
    if "summary" not in results.tables:
        return []
    parts = {name for point in results.about["points"] for name in point.get("parts", ())}
    methods = {row["analysis"]: row["method"] for row in results.tables["summary"].to_dict("records")}
    names = [name for name in methods if name not in parts] or list(methods)
    return sorted(names, key=lambda name: methods[name] != "programme")


def answers(results: Results) -> Iterator[str]:
    grouped = by_analysis(summary_records(results))
    rules = [name for name, rows in grouped.items() if rows[0]["method"] == "rule"]
    for name in list(dict.fromkeys([*leading(results), *rules, *grouped]))[:_MOST_SPELLED_OUT]:
        rows = grouped[name]
        text = _one_row(rows[0]) if len(rows) == 1 else _many_rows(rows)
        yield f"{name}: {text}" if len(grouped) > 1 else text
    if len(grouped) > _MOST_SPELLED_OUT:
        yield f"The summary table has {count(len(grouped) - _MOST_SPELLED_OUT, 'more analysis', 'more analyses')}."
    yield from dose_answers(results)
    yield from optimum_answers(results)
    yield from sample_size_answers(results)
    yield from sensitivity_answers(results)
    yield from next_study_answers(results)

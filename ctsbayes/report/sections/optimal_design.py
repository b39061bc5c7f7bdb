"""The report's account of the optimal design, beside the user's own."""

import math
from collections.abc import Iterator, Sequence

from ctsbayes.errors import listed
from ctsbayes.report.numbers import count, plain, share
from ctsbayes.report.page import Block, HtmlTable, Paragraph
from ctsbayes.report.records import Record, case_cell, case_header, case_note, grouped, table_records
from ctsbayes.results.result import ResultData

_MOST_SPELLED_OUT, _MOST_NAMED = 3, 8
_CRITERIA = {
    "D": "D maximises the determinant of the information on all the estimated parameters, at their estimates.",
    "Ds": "Ds maximises the information on the parameters of interest, at the estimates, allowing for the others.",
    "ED": "ED maximises the log-determinant of the information on the estimated parameters, averaged over the prior.",
    "EDs": "EDs maximises the log of the information on the parameters of interest, averaged over the prior.",
    "assurance": "The search maximises assurance. The best design was then assessed afresh, with the full run's draws.",
}


def _cases(results: ResultData) -> list[Record]:
    """Each point's verdict, with its rows of the other tables."""
    parts = {
        name: grouped(table_records(results, name), "point") for name in ("optimal_design", "allocation", "precision")
    }
    return [
        row | {name: rows.get(row["point"], []) for name, rows in parts.items()}
        for row in table_records(results, "efficiency")
    ]


def _some(phrases: Sequence[str]) -> str:
    more = [f"{len(phrases) - _MOST_NAMED} more"] * (len(phrases) > _MOST_NAMED)
    return ", ".join([*phrases[:_MOST_NAMED], *more])


def _ratio(value: float) -> str:
    if value >= 0.1:
        return f"{100 * value:,.0f}%"
    if value >= 1e-4:
        return f"{100 * value:.2g}%"
    return "under 0.01%" if value >= 0 else "–"


def _bound(row: Record) -> str:
    near = 1e-6 * (row["highest"] - row["lowest"])
    return next((end for end in ("lowest", "highest") if abs(row["value"] - row[end]) <= near), "")


def _answer(case: Record) -> str:
    if not case["searched"]:
        errors = [
            f"{row['parameter']} {plain(row['se'])}" + f" ({_ratio(row['rse'])})" * math.isfinite(row["rse"])
            for row in case["precision"]
        ]
        precision = f" Its expected standard errors are: {_some(errors)}." if errors else ""
        return f"Nothing was varied, so your own design was assessed{case_note(case)}.{precision}"
    parts = [
        _some(
            [
                f"{row['setting']} = {plain(row['value'])}{' (on a bound)' * bool(_bound(row))}"
                for row in case["optimal_design"]
            ]
        )
    ]
    if not parts[0] or any(row["n"] != row["own_n"] for row in case["allocation"]):
        parts.append("arm sizes of " + _some([f"{row['n']:,} ({row['arm']})" for row in case["allocation"]]))
    design = ", with ".join(filter(None, parts))
    if case["criterion"] == "assurance":
        return (
            f"The design with the highest assurance{case_note(case)} has {design}. Its assurance is "
            f"{share(case, 'value')}, against {share(case, 'own_value')} for your own."
        )
    return (
        f"The {case['criterion']}-optimal design{case_note(case)} has {design}. Against it, your own design has an "
        f"efficiency of {_ratio(case['efficiency'])}."
    )


def optimum_answers(results: ResultData) -> Iterator[str]:
    cases = _cases(results)
    yield from map(_answer, cases[:_MOST_SPELLED_OUT])
    if len(cases) > _MOST_SPELLED_OUT:
        yield f"The report has the designs of {count(len(cases) - _MOST_SPELLED_OUT, 'more case')}."


def _table(
    rows: Sequence[Record], header: Sequence[str], cells: Sequence[Sequence[str]], caption: str
) -> Iterator[HtmlTable]:
    if rows:
        front = case_header(rows)
        body = [[*case_cell(row), *own] for row, own in zip(rows, cells, strict=True)]
        yield HtmlTable([*front, *header], body, caption, len(front) + 1)


def _verdict_tables(cases: Sequence[Record]) -> Iterator[HtmlTable]:
    rows = [case for case in cases if case["criterion"] != "assurance"]
    yield from _table(
        rows,
        ["Criterion", "Efficiency of your design"],
        [[row["criterion"], _ratio(row["efficiency"])] for row in rows],
        "A design that is 50% efficient needs twice the subjects to give the same information as the optimum.",
    )
    rows = [case for case in cases if case["criterion"] == "assurance"]
    cells = [["Assurance", share(row, "value"), share(row, "own_value")] for row in rows]
    yield from _table(rows, ["Criterion", "Optimal", "Your design"], cells, "")


def optimum_blocks(results: ResultData) -> Iterator[Block]:
    cases = _cases(results)
    if searched := [case for case in cases if case["searched"]]:
        yield Paragraph(" ".join(_CRITERIA[name] for name in dict.fromkeys(case["criterion"] for case in searched)))
    rows = [row for case in searched for row in case["optimal_design"]]
    cells = [[row["setting"], *(plain(row[c]) for c in ("value", "own_value", "lowest", "highest"))] for row in rows]
    yield from _table(rows, ["Setting", "Optimal", "Your design", "Lowest", "Highest"], cells, "")
    if ends := dict.fromkeys(f"{row['setting']} is at its {_bound(row)} value" for row in rows if _bound(row)):
        where = "In some cases the" if len(searched) > 1 else "The"
        yield Paragraph(f"{where} optimum is on a bound: {listed(ends)}. Wider bounds may give a better design.")
    rows = [row for case in searched for row in case["allocation"]]
    cells = [[row["arm"], f"{row['share']:.1%}", f"{row['n']:,}", f"{row['own_n']:,}"] for row in rows]
    if any(row["n"] != row["own_n"] for row in rows):
        caption = "The allocation in the optimal design."
        yield from _table(rows, ["Arm", "Share", "Subjects", "In your design"], cells, caption)
    elif rows:
        yield Paragraph("The arms keep the sizes that they have in your design.")
    yield from _verdict_tables(searched)
    rows = [row for case in cases for row in case["precision"]]
    header = ["SE, optimal", "Relative SE, optimal", "SE, your design"] if searched else ["SE", "Relative SE"]
    cells = [
        [row["parameter"], plain(row["estimate"]), plain(row["se"]), _ratio(row["rse"])]
        + [plain(row["own_se"])] * bool(searched)
        for row in rows
    ]
    caption = (
        "Expected standard errors at the estimates, from the first-order information matrix. They hold for large "
        "trials, and a relative SE above about 50% is only a rough guide."
    )
    yield from _table(rows, ["Parameter", "Estimate", *header], cells, caption)

"""The validation report."""

import math
from collections.abc import Mapping, Sequence

import pandas as pd

from ctsbayes.report.page import HtmlTable, Page, Paragraph, Section
from ctsbayes.validation.cases import FAIL, NOT_REPRODUCED, PASS, STANDARD_ERRORS, Case

_VERDICTS = (PASS, NOT_REPRODUCED, FAIL)
_RULES = (
    f"A check passes if the obtained value is within its tolerance of the expected one. The tolerance is "
    f"{STANDARD_ERRORS} standard errors of their difference, plus an allowance for rounding or numerical accuracy. It "
    "is stored with the expected value, and does not depend on this run. Probabilities are fractions.",
    "'Not reproduced' marks a published value that ctsbayes is known to miss. The obtained value must then be within "
    "the tolerance of the one in the manual, shown as 'documented', or the check fails.",
    "A 'reconstructed' case has inputs that were inferred from, or tuned to, the published results. Its agreement "
    "shows consistency, and is not an independent replication.",
    "These checks sample what ctsbayes does. They do not show that a model or a prior suits your trial.",
)


def _counts(table: pd.DataFrame) -> list[int]:
    return [int((table["verdict"] == verdict).sum()) for verdict in _VERDICTS]


def headline(table: pd.DataFrame) -> str:
    passed, missed, failed = _counts(table)
    outcome = f"Validation FAILED: {failed} of {len(table)} checks failed." if failed else "Validation passed."
    known = f" Published values that are not reproduced, as the manual says: {missed}." if missed else ""
    return f"{outcome} {passed} of {len(table)} values agree with their sources.{known}"


def failures(table: pd.DataFrame) -> list[str]:
    lines = [
        f"{row['case']}: {row['problem']}"
        if row["problem"]
        else f"{row['case']}: {row['quantity']} is {row['obtained']:.8g}, and should be within {row['tolerance']:.2g} "
        f"of {row['expected'] if math.isnan(row['documented']) else row['documented']:.8g}."
        for row in table[table["verdict"] == FAIL].to_dict("records")
    ]
    return list(dict.fromkeys(lines))


def _case_section(case: Case, table: pd.DataFrame) -> Section:
    numbers = ["expected", "documented", "obtained"] if table["documented"].notna().any() else ["expected", "obtained"]
    rows = []
    for row in table.to_dict("records"):
        places = max(0, 1 - math.floor(math.log10(row["tolerance"])))  # Those of the tolerance's second digit.
        shown = ["" if math.isnan(row[name]) else f"{round(row[name], places):.12g}" for name in numbers]
        verdict = row["verdict"].upper() if row["verdict"] == FAIL else row["verdict"]
        rows.append([row["quantity"], *shown, f"{row['tolerance']:.2g}", verdict])
    header = [name.capitalize() for name in ("quantity", *numbers, "tolerance", "verdict")]
    source = Paragraph(f"Source ({case.basis}): {case.source}")
    # A long table would scroll inside a box, and hide rows from someone who signs the page.
    parts = [HtmlTable(header, rows[start : start + 30]) for start in range(0, len(rows), 30)]
    return Section(case.title, [source, Paragraph(case.note), *parts])


def validation_page(cases: Sequence[Case], table: pd.DataFrame, environment: Mapping[str, str]) -> Page:
    own = {case.name: table[table["case"] == case.name] for case in cases}
    overview = [[case.title, case.basis, *map(str, _counts(own[case.name]))] for case in cases]
    verdicts = [verdict.capitalize() for verdict in _VERDICTS]
    return Page(
        "Validation of ctsbayes",
        [headline(table)],
        [
            Section("Overview", [HtmlTable(["Case", "Basis", *verdicts], overview, "", 2), *map(Paragraph, _RULES)]),
            Section("This installation", [HtmlTable(["Item", "Value"], list(environment.items()), "", 2)]),
            *(_case_section(case, own[case.name]) for case in cases),
        ],
        failures(table),
    )

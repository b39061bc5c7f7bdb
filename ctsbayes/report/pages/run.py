"""The report of a run: the answer first, then the evidence for it."""

from collections.abc import Sequence

from ctsbayes.report.headline import answers
from ctsbayes.report.numbers import share
from ctsbayes.report.page import Page, Section
from ctsbayes.report.records import Record, has_spread, summary_records
from ctsbayes.report.sections.computation import computation_blocks, rerun_blocks
from ctsbayes.report.sections.context import context_blocks
from ctsbayes.report.sections.differences import difference_blocks
from ctsbayes.report.sections.dose_finding import dose_blocks
from ctsbayes.report.sections.next_study import next_study_blocks
from ctsbayes.report.sections.optimal_design import optimum_blocks
from ctsbayes.report.sections.power import power_blocks, summary_table
from ctsbayes.report.sections.power_curve import operating_blocks
from ctsbayes.report.sections.prediction_intervals import bands_blocks
from ctsbayes.report.sections.prior import prior_blocks
from ctsbayes.report.sections.sample_size import sample_size_blocks
from ctsbayes.report.sections.sensitivity import sensitivity_blocks
from ctsbayes.report.sections.simulation import trial_blocks
from ctsbayes.report.sections.stopping import ending_blocks
from ctsbayes.report.sections.study import design_blocks
from ctsbayes.report.sections.type_one_error import type_one_blocks
from ctsbayes.results.result import ResultData


def _tiles(records: Sequence[Record]) -> list[tuple[str, str]]:
    if len(records) != 1 or not records[0]["about"]["uncertain"]:
        return []
    row = records[0]
    tiles = [
        (share(row, "assurance"), "Assurance: the chance of success"),
        (share(row, "power_at_estimates"), "Power if the estimates are right"),
        (f"{share(row, 'power_q05')} – {share(row, 'power_q95')}", "90% range of true power"),
        (share(row, "p_powered"), f"Chance that power is {row['about']['target_power']:.0%} or more"),
    ]
    return tiles if has_spread(row) else tiles[:2]


def run_page(results: ResultData) -> Page:
    records = summary_records(results)
    sections = {
        "Question and context": context_blocks(results),
        "Chance of success": [*power_blocks(results, records), *difference_blocks(results)],
        "How the trial may end": ending_blocks(records),
        "Finding the dose": dose_blocks(results, records),
        "The optimal design": optimum_blocks(results),
        "How large the trial must be": sample_size_blocks(results),
        "Which uncertainty matters": sensitivity_blocks(results),
        "Which study to run next": next_study_blocks(results),
        "Success and the true effect": operating_blocks(results, records),
        "Type I error": type_one_blocks(results, records),
        "Curves over time": bands_blocks(results),
        "The virtual trials": trial_blocks(results, records),
        "What is known": prior_blocks(results),
        "Design and assumptions": design_blocks(results),
        "How it was computed": computation_blocks(results),
        "To rerun": rerun_blocks(results),
    }
    filled = [Section(title, list(blocks)) for title, blocks in sections.items()]
    return Page(results.about["title"], list(answers(results)), filled, results.about["warnings"], _tiles(records))


def notebook_view(results: ResultData) -> str:
    records = summary_records(results)
    table = Section("", [summary_table(records)] if records else [])
    return Page("", list(answers(results)), [table], results.about["warnings"]).render("notebook.html")

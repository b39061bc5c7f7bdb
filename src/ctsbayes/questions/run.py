"""Answer everything that a study asks, at each of its points."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ctsbayes.arrays import Values
from ctsbayes.power.checkpoint import Checkpoint
from ctsbayes.power.plan import Plan, make_plans
from ctsbayes.power.workers import Workers
from ctsbayes.questions.asked import read_questions
from ctsbayes.questions.assurance import assure, check_not_all_failed, record_assurance
from ctsbayes.questions.bands import record_bands
from ctsbayes.questions.base import Assured, Question
from ctsbayes.questions.dataset import build_dataset
from ctsbayes.questions.describe import cautions, describe
from ctsbayes.questions.differences import record_differences
from ctsbayes.questions.identity import holds_function, run_key
from ctsbayes.questions.operating import MOST_POINTS, record_operating
from ctsbayes.questions.precision import check_sizes, is_met, more_precise
from ctsbayes.questions.results import Findings, Results
from ctsbayes.questions.spot_check import spot_check
from ctsbayes.questions.type_one import type_one_question
from ctsbayes.study.spec import Spec


def plans_to_run(spec: Spec) -> list[Plan]:
    plans = make_plans(spec.points)
    if not all(plan.analyses or plan.point.variant.sections["optimize"].value for plan in plans):
        raise spec.section("analyses").error("there is nothing to run. Add 'analyses', with a method and an endpoint.")
    check_sizes(plans)
    return plans


def questions_of(plans: Sequence[Plan]) -> list[Question]:
    questions: list[Question] = []
    for index, plan in enumerate(plans):
        with plan.point.named_in_errors():
            questions += read_questions(plan, index)
            questions += [type_one_question(plan, index)] if plan.analyses else []
    return questions


def _share_equal_draws(truths: Values, earlier: Sequence[Assured]) -> Values:
    """Most sweeps leave the priors alone, so keep one copy of draws that repeat."""
    last = earlier[-1].truths if earlier else {}
    return {name: last[name] if np.array_equal(last.get(name, np.nan), v) else v for name, v in truths.items()}


def _assure_all(plans: Sequence[Plan], workers: Workers) -> list[Assured]:
    assured: list[Assured] = []
    for plan in workers.each("Power", plans):
        with plan.point.named_in_errors():
            found = assure(plan, workers, detailed=True)
            check_not_all_failed(plan, found)
        assured.append(replace(found, truths=_share_equal_draws(found.truths, assured)))
    return assured


def run_study(spec: Spec, workers: Workers, folder: Path | None = None) -> Results:
    """With a `folder`, the work is checkpointed there."""
    plans, findings = plans_to_run(spec), Findings()
    questions = questions_of(plans)
    if holds_function(spec.root):
        workers.stay_in_process()
    if folder is not None:
        workers.checkpoint = Checkpoint(folder, run_key(spec, plans))
    for message in [*cautions(spec, plans), *(message for question in questions for message in question.cautions)]:
        findings.warn(message)
    assured = _assure_all(plans, workers)
    while larger := more_precise(plans, assured):
        plans, questions, assured = larger, questions_of(larger), _assure_all(larger, workers)
    if not is_met(plans, assured):
        findings.warn("compute.precision was not reached, because a larger run would pass the limits on its size.")
    for index, (plan, found) in workers.each("Summaries", list(enumerate(zip(plans, assured, strict=True)))):
        with plan.point.named_in_errors():
            record_assurance(plan, index, found, findings)
            if landmark := index in (0, len(plans) // 2, len(plans) - 1):
                spot_check(plan, found, workers, findings)
            if landmark or len(plans) <= MOST_POINTS:
                record_operating(plan, index, found, findings)
    record_differences(spec.axes, plans, assured, findings)
    record_bands(plans, findings)
    for stage in dict.fromkeys(question.stage for question in questions):
        for question in workers.each(stage, [question for question in questions if question.stage == stage]):
            with question.plan.point.named_in_errors():
                question.answer(assured[question.index], workers, findings)
    coords, arrays = build_dataset(
        spec.axes,
        [point.powers for point in assured],
        [point.truths for point in assured],
        [point.rows for point in assured],
    )
    tables = findings.tables(spec.axes)
    tables.setdefault("parameters", pd.DataFrame(columns=["parameter", "estimate", "mean", "sd", "q05", "q50", "q95"]))
    details = {name: pd.DataFrame(rows) for name, rows in findings.details.items()}
    return Results(coords, arrays, tables, details, describe(spec, plans) | {"warnings": findings.messages()})

"""Answer everything that a study asks, at each of its points."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ctsbayes.execution.checkpoint import Checkpoint
from ctsbayes.execution.workers import Workers
from ctsbayes.numerics.arrays import Values
from ctsbayes.power.plan import Plan, make_plans
from ctsbayes.questions.assurance.differences import record_differences
from ctsbayes.questions.assurance.run import check_not_all_failed, predict_power, record_assurance
from ctsbayes.questions.assurance.spot_check import spot_check
from ctsbayes.questions.base import PowerAtPoint, Question
from ctsbayes.questions.operating_characteristics.power_curve import MOST_POINTS, record_operating
from ctsbayes.questions.operating_characteristics.type_one_error import type_one_question
from ctsbayes.questions.prediction_intervals import record_bands
from ctsbayes.results.findings import Findings
from ctsbayes.results.result import ResultData
from ctsbayes.results.result_arrays import build_dataset
from ctsbayes.runner.describe import describe, study_warnings
from ctsbayes.runner.precision import check_sizes, is_met, more_precise
from ctsbayes.runner.questions import read_questions
from ctsbayes.runner.run_key import holds_function, run_key
from ctsbayes.study.spec import Spec


def plans_to_run(spec: Spec) -> list[Plan]:
    plans = make_plans(spec.points)
    if not all(plan.analyses or plan.point.scenario.sections["optimize"].value for plan in plans):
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


def _share_equal_draws(draws: Values, earlier: Sequence[PowerAtPoint]) -> Values:
    """Most sweeps leave the priors alone, so keep one copy of draws that repeat."""
    last = earlier[-1].draws if earlier else {}
    return {name: last[name] if np.array_equal(last.get(name, np.nan), v) else v for name, v in draws.items()}


def _predict_all(plans: Sequence[Plan], workers: Workers) -> list[PowerAtPoint]:
    at_point: list[PowerAtPoint] = []
    for plan in workers.each("Power", plans):
        with plan.point.named_in_errors():
            found = predict_power(plan, workers, detailed=True)
            check_not_all_failed(plan, found)
        at_point.append(replace(found, draws=_share_equal_draws(found.draws, at_point)))
    return at_point


def run_study(spec: Spec, workers: Workers, folder: Path | None = None) -> ResultData:
    """With a `folder`, the work is checkpointed there."""
    plans, findings = plans_to_run(spec), Findings()
    questions = questions_of(plans)
    if holds_function(spec.root):
        workers.stay_in_process()
    if folder is not None:
        workers.checkpoint = Checkpoint(folder, run_key(spec, plans))
    for message in [
        *study_warnings(spec, plans),
        *(message for question in questions for message in question.warnings),
    ]:
        findings.warn(message)
    at_point = _predict_all(plans, workers)
    while larger := more_precise(plans, at_point):
        plans, questions, at_point = larger, questions_of(larger), _predict_all(larger, workers)
    if not is_met(plans, at_point):
        findings.warn("compute.precision was not reached, because a larger run would pass the limits on its size.")
    for index, (plan, found) in workers.each("Summaries", list(enumerate(zip(plans, at_point, strict=True)))):
        with plan.point.named_in_errors():
            record_assurance(plan, index, found, findings)
            if landmark := index in (0, len(plans) // 2, len(plans) - 1):
                spot_check(plan, found, workers, findings)
            if landmark or len(plans) <= MOST_POINTS:
                record_operating(plan, index, found, findings)
    record_differences(spec.axes, plans, at_point, findings)
    record_bands(plans, findings)
    for stage in dict.fromkeys(question.stage for question in questions):
        for question in workers.each(stage, [question for question in questions if question.stage == stage]):
            with question.plan.point.named_in_errors():
                question.answer(at_point[question.index], workers, findings)
    coords, arrays = build_dataset(
        spec.axes,
        [point.powers for point in at_point],
        [point.draws for point in at_point],
        [point.rows for point in at_point],
    )
    tables = findings.tables(spec.axes)
    tables.setdefault("parameters", pd.DataFrame(columns=["parameter", "estimate", "mean", "sd", "q05", "q50", "q95"]))
    details = {name: pd.DataFrame(rows) for name, rows in findings.details.items()}
    return ResultData(coords, arrays, tables, details, describe(spec, plans) | {"warnings": findings.messages()})

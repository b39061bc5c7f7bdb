"""The questions that a study asks at one point. Their modules are loaded only when asked for."""

from ctsbayes.power.plan import Plan
from ctsbayes.questions.base import Question
from ctsbayes.study.options import Keys, Options

SENSITIVITY_KEYS: Keys = {
    "sobol": "true to find which block's value moves power.",
    "factorial": "a factorial experiment, to find which setting moves the distribution of power.",
}


def read_questions(plan: Plan, index: int) -> list[Question]:
    sections = plan.point.scenario.sections
    questions: list[Question] = []
    sensitivity = Options(sections["sensitivity"], SENSITIVITY_KEYS, plan.settings)
    if sensitivity.flag("sobol", False):
        from ctsbayes.questions.sensitivity.sobol import Sobol

        if plan.uncertain and plan.n_draws < 64:
            raise sensitivity["sobol"].error("Sobol indices need at least 64 draws. Raise compute.draws.")
        questions.append(Sobol(plan, index))
        questions[-1].need_replicates(sensitivity["sobol"])
    if "factorial" in sensitivity:
        from ctsbayes.questions.sensitivity.factorial import Factorial

        questions.append(Factorial(plan, index, sensitivity["factorial"]))
    if sections["next_study"].value is not None:
        from ctsbayes.questions.value_of_information.next_study import NextStudy

        questions.append(NextStudy(plan, index, sections["next_study"]))
    if sections["sample_size"].value is not None:
        from ctsbayes.questions.sample_size import SampleSize

        questions.append(SampleSize(plan, index, sections["sample_size"]))
    if questions and not plan.analyses:
        raise sections["analyses"].error("sensitivity, next_study and sample_size are about power. Add 'analyses'.")
    if sections["optimize"].value is not None:
        from ctsbayes.questions.optimal_design.optimize import Optimize

        questions.append(Optimize(plan, index, sections["optimize"]))
    return questions

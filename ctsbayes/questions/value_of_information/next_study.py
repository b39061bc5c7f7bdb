"""Which study to run next: how much of the uncertainty in power each would remove, and what that is worth."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ctsbayes import limits
from ctsbayes.errors import quoted, suggestion
from ctsbayes.execution.workers import Workers
from ctsbayes.language.distributions.families import NOT_NEGATIVE, POSITIVE
from ctsbayes.numerics.arrays import Floats
from ctsbayes.power.plan import Plan
from ctsbayes.power.result import Powers, some_draws
from ctsbayes.priors.qmc import jackknife
from ctsbayes.questions.assurance.conditional_mean import FOLDS, expected_power, normal_scores
from ctsbayes.questions.assurance.deconvolution import LEAST_REPLICATES, true_power
from ctsbayes.questions.assurance.summary import varies
from ctsbayes.questions.base import PowerAtPoint, Question
from ctsbayes.questions.sensitivity.sobol import explained_share
from ctsbayes.questions.value_of_information.candidate_data import LearningStudy, summaries
from ctsbayes.results.findings import Findings
from ctsbayes.results.result import Row
from ctsbayes.study.design import GROUP_KEYS, read_design
from ctsbayes.study.items import Item
from ctsbayes.study.options import Keys, Options, whole
from ctsbayes.trial.arm.arm_model import LEAVES
from ctsbayes.trial.arm.build import read_arm_models
from ctsbayes.trial.follow_up import FollowUp
from ctsbayes.trial.virtual import VirtualTrial

NEXT_STUDY_KEYS: Keys = {
    "candidates": "the learning studies by name, each with arms and observe.",
    "decision": "gain and cost: the planned trial is run if assurance * gain > cost.",
}
CANDIDATE_KEYS: Keys = {
    **GROUP_KEYS,
    "observe": "the model variables that are seen for each subject.",
    "cost": "what the study costs, in the units of gain (0).",
}
DECISION_KEYS: Keys = {"gain": "the value of a successful trial.", "cost": "what the planned trial costs."}
COLUMNS = ("variance_explained", "power_sd_after", "p_go", "evsi", "evpi", "net_value")
_LEAST_STUDIES = 16_384  # With fewer draws than this, the study is simulated several times under each.


@dataclass(frozen=True)
class Candidate:
    name: str
    study: LearningStudy
    cost: float


def _unfelt(name: str, trial: VirtualTrial, observe: list[str]) -> Iterator[str]:
    """Warnings that a candidate sees more than its design suggests."""
    if trial.follow_up is None:
        if trial.escapes_dropout(observe):
            yield f"Dropout at a time has no effect on the candidate {name}, which observes no sample over time."
    elif not any(LEAVES in arm_model.variables for arm_model in trial.arm_models.values()):
        yield (
            f"The candidate {name} waits for every event, however late. To end each subject's follow-up, give it "
            "a key such as 'dropout: {time: 12}'."
        )
    for limited in trial.idle_limits(observe):
        yield f"The lloq of {quoted(limited)} has no effect on the candidate {name}, which does not observe it."


class NextStudy(Question):
    stage = "Next study"

    def __init__(self, plan: Plan, index: int, item: Item) -> None:
        super().__init__(plan, index)
        options = Options(item, NEXT_STUDY_KEYS, plan.settings)
        self.candidates = [self._candidate(entry) for entry in options["candidates"].entries().values()]
        if not self.candidates:
            raise item.error(f"next_study needs 'candidates': {NEXT_STUDY_KEYS['candidates']}")
        if plan.uncertain and plan.n_draws < 64:
            raise item.error("next_study needs at least 64 draws to regress on. Raise compute.draws.")
        self.need_replicates(item)
        self.decision = None
        if "decision" in options:
            decision = Options(options["decision"], DECISION_KEYS, plan.settings)
            self.decision = decision.number("gain", domain=POSITIVE), decision.number("cost", domain=NOT_NEGATIVE)

    def _candidate(self, item: Item) -> Candidate:
        plan, options = self.plan, Options(item, CANDIDATE_KEYS, self.plan.settings)
        design = read_design(replace(item, value={key: v for key, v in options.given.items() if key in GROUP_KEYS}))
        arm_models = read_arm_models(plan.point.scenario, design)
        observe = list(dict.fromkeys(member.text() for member in options["observe"].items()))
        if not observe:
            raise options["observe"].error(f"observe is empty. List {CANDIDATE_KEYS['observe']}")
        for name in observe:
            if any(name not in arm_model.variables for arm_model in arm_models):
                hint = suggestion(name, arm_models[0].variables, "variables")
                raise options["observe"].error(
                    f"a study sees its subjects' variables, and {quoted(name)} is not one. {hint}"
                )
        sizes = {arm.name: whole(arm.n, plan.settings, 1, limits.SIMULATED_SUBJECTS) for arm in design.arms}
        planned = plan.trial.follow_up.endpoints if plan.trial.follow_up else ()
        events = tuple(endpoint for endpoint in planned if endpoint.time.text in observe)
        follow_up = FollowUp.read({}, events, plan.settings, sum(sizes.values()))
        trial = VirtualTrial({p.arm.name: p for p in arm_models}, sizes, plan.settings, follow_up)
        trial.check_sampled(options["observe"])
        trial.check_dropout()
        self.warnings += _unfelt(quoted(item.key), trial, observe)
        study = LearningStudy(trial, observe, plan.compute.seed)
        return Candidate(item.key, study, options.number("cost", 0.0, NOT_NEGATIVE))

    @property
    def cost(self) -> float:
        return 10.0 * len(self.candidates)

    def _measures(self, power: Floats, predicted: Floats, noise: Floats) -> Floats:
        """The first five of `COLUMNS`. Arrays are (study, draw). A go is judged on the power it would really meet."""
        share = explained_share(power, predicted, noise)
        left = math.sqrt(max(power.var() - noise.mean(), 0.0) * (1 - min(max(share, 0.0), 1.0)))
        if self.decision is None:
            return np.array([share, left, np.nan, np.nan, np.nan])
        gain, cost = self.decision
        payoff, go = gain * power - cost, gain * predicted > cost
        now = max(payoff.mean(), 0.0)
        return np.array([share, left, go.mean(), np.mean(go * payoff) - now, np.maximum(payoff, 0).mean() - now])

    @staticmethod
    def _perfect_information(powers: Powers, gain: float, cost: float) -> float:
        """EVPI from the distribution of true power. Noisy shares would overstate it."""
        if powers.replicates < LEAST_REPLICATES:
            return math.nan
        mixing = true_power(powers.power, powers.replicates)
        payoff = gain * mixing.power - cost
        return float(mixing.chance @ np.maximum(payoff, 0) - np.maximum(mixing.chance @ payoff, 0))

    def _row(self, candidate: Candidate, powers: Powers, predicted: Floats) -> Row:
        power = np.broadcast_to(powers.power, predicted.shape)
        values, errors = jackknife(self._measures, power, predicted, powers.noise)
        if self.decision and powers.replicates:
            values[4] = self._perfect_information(powers, *self.decision)
        values[0] = np.clip(values[0], 0, 1) if varies(powers) else np.nan
        values[3] = np.fmin(
            np.maximum(values[3], 0), values[4]
        )  # Learning never does harm, nor beats knowing the truth.
        pairs = zip(COLUMNS, [*values, values[3] - candidate.cost], [*errors, errors[3]], strict=True)
        row = {key: v for name, value, error in pairs for key, v in ((name, value), (f"{name}_se", error))}
        return row | {"subjects": sum(candidate.study.trial.sizes.values()), "cost": candidate.cost}

    def answer(self, at_point: PowerAtPoint, workers: Workers, findings: Findings) -> None:
        n_draws = self.plan.n_draws
        draw_of = np.tile(np.arange(n_draws), min(math.ceil(_LEAST_STUDIES / n_draws), 16))
        draws = some_draws(at_point.draws, draw_of)
        parameters = np.array([normal_scores(draws[name]) for name in self.plan.uncertain]).T
        for candidate in self.candidates:
            features = summaries(candidate.study, draws, draw_of.size, workers)
            for name, powers in at_point.powers.items():
                predicted = np.full(draw_of.size, powers.power.mean())
                if varies(powers):
                    predicted = expected_power(features, powers.power[draw_of], draw_of % FOLDS, parameters)
                row = self._row(candidate, powers, predicted.reshape(-1, n_draws))
                self.record(findings, "next_study", {"analysis": name, "candidate": candidate.name, **row})
            about = {"candidate": candidate.name, "observe": ", ".join(candidate.study.observe)}
            gain, cost = self.decision or (np.nan, np.nan)
            findings.detail("candidates", self.index, {**about, "gain": gain, "trial_cost": cost})

"""The moments of an endpoint in one arm, for each draw of the truth."""

import math
import uuid
from collections.abc import Mapping
from functools import partial
from itertools import product
from weakref import WeakKeyDictionary

import numpy as np

from ctsbayes.errors import StudyError, quoted
from ctsbayes.language.distributions.correlation import loadings
from ctsbayes.language.distributions.spec import DistributionSpec, require
from ctsbayes.language.expressions.functions import evaluate, has_nan
from ctsbayes.language.expressions.tree import Call, Name, Node, Number, call, names_in
from ctsbayes.language.model.statements import Assignment, Random
from ctsbayes.language.model.time_statements import TIME, ExposureMetric
from ctsbayes.numerics.arrays import Value, Values
from ctsbayes.numerics.random_streams import generator
from ctsbayes.power.approximation import forms
from ctsbayes.power.approximation.black_box import arguments_of, run_step_once
from ctsbayes.power.approximation.forms import Drawn, Exp, Form, Linear, Opaque, Score
from ctsbayes.power.approximation.integrand import Integrand
from ctsbayes.power.approximation.log_moments import Moments, mixed
from ctsbayes.power.approximation.moments import MomentFinder
from ctsbayes.power.approximation.quadrature_rules import lattice
from ctsbayes.trial.arm.arm_model import ArmModel
from ctsbayes.trial.arm.schedule import Varies
from ctsbayes.trial.arm.steps import ResampledCovariates, Step, TimeAxis, Titration
from ctsbayes.trial.samples import at_sampling_time
from ctsbayes.trial.sampling.streams import PlainNoise
from ctsbayes.trial.subjects import Subjects, outside_values

_MOST_SUBGROUPS = 32


_IDENTITIES: WeakKeyDictionary[Step, str] = WeakKeyDictionary()


def _identity(step: Step) -> str:
    """A label that no other step ever has, so that remembered integrals cannot be confused."""
    return _IDENTITIES.setdefault(step, uuid.uuid4().hex)


class _Translator:
    """An arm's statements as forms. `chosen` replaces some variables' laws, to describe one subgroup."""

    def __init__(
        self, arm_model: ArmModel, values: Values, chosen: Mapping[str, DistributionSpec], time: float | None = None
    ) -> None:
        self.arm_model, self.values, self.chosen = arm_model, values, chosen
        self.known: dict[Node, Form] = {}
        self.scores: dict[str, Form] = {}
        self.time = time
        self.samples: dict[float, _Translator] = {}

    def endpoint(self, tree: Node) -> Form:
        """At the sampling time `self.time`, or with none, leaving aside what varies with time."""
        for step in self.arm_model.needed_for(names_in(tree)):
            if Name(step.names[0]) in self.known or (self.time is None and self.arm_model.by_time(step.names[0])):
                continue
            if isinstance(step, Assignment):
                self.known[Name(step.name)] = self.form(step.tree)
            elif isinstance(step, Random):
                self.known[Name(step.name)] = self._random(step)
            elif isinstance(step, TimeAxis):
                self.known[Name(step.name)] = Linear(self.time if step.name == TIME else 1.0)
            elif isinstance(step, ExposureMetric):
                self.known[Name(step.name)] = self._observed(step)
            else:
                self.known |= {Name(name): self._opaque(step, name) for name in step.names}
        return self.form(tree)

    def _observed(self, step: ExposureMetric) -> Form:
        """The same subject at one sampling time, with measurement errors of its own."""
        time, clock = forms.constant_value(self.form(step.times[0])), self.arm_model.variables[TIME]
        if time is None or np.size(time) != 1 or not isinstance(clock, TimeAxis):
            raise StudyError("a sampling time that varies needs simulation. Set compute.method to simulation.", step.at)
        at_sampling_time(step, time, clock.run(self.values))
        if (key := float(np.ravel(time)[0])) not in self.samples:
            self.samples[key] = _Translator(self.arm_model, self.values, self.chosen, key)
        sample = self.samples[key]
        sample.scores = self.scores
        sample.known |= {tree: form for tree, form in self.known.items() if self.time is None}
        return sample.endpoint(step.tree)

    def form(self, tree: Node) -> Form:
        if tree not in self.known:
            if isinstance(tree, Call):
                self.known[tree] = forms.apply(tree.function, *map(self.form, tree.args))
            else:
                self.known[tree] = Linear(evaluate(tree, self.values))
        return self.known[tree]

    def _score(self, name: str) -> Form:
        group = self.arm_model.groups.get(name)
        when = f" at {self.time}" * (Varies.TIME in self.arm_model.drawn[name])
        weights = loadings(group, self.arm_model.correlations, self.values)[name] if group else {name: 1.0}
        return forms.linear(
            0.0, {self.scores.setdefault(f"{key}{when}", Score(key)): weight for key, weight in weights.items()}
        )

    def _opaque(self, step: Step, name: str) -> Form:
        inputs, scores = arguments_of(self.arm_model, step)
        args = [self.form(Name(used)) for used in inputs] + [self.scores.setdefault(key, Score(key)) for key in scores]
        function = partial(run_step_once, self.arm_model, step, name, inputs, scores)
        if all(forms.constant_value(arg) is not None for arg in args):
            return Linear(function(*map(forms.constant_value, args)))
        smooth = not isinstance(step, ResampledCovariates) and not (isinstance(step, Titration) and step.cap)
        return Opaque(f"{name} of {_identity(step)}", function, tuple(args), smooth)

    def _check(self, law: DistributionSpec, statement: Random) -> None:
        """Refuse an impossible argument. One that varies between subjects is tried on a spread of them."""
        for need in law.requirements:
            form = self.form(need.tree)
            if isinstance(form, Exp) and need.domain.upper == np.inf:
                continue
            if (value := forms.constant_value(form)) is None:
                integrand = Integrand(form)
                rule = lattice(len(integrand.dimensions), 61)
                value = integrand(rule.scores, np.arange(0, integrand.size, 1 + integrand.size // 4096))
            require(need.what, value, need.domain, statement.name, statement.at, names_in(need.tree))
        for part in law.parts:
            self._check(part, statement)

    def _random(self, statement: Random) -> Form:
        self._check(statement.distribution, statement)
        law, score = self.chosen.get(statement.name, statement.distribution), self._score(statement.name)
        if law.family == "point":
            return self.form(law.args[0])
        if law.family not in ("normal", "lognormal"):
            return Drawn(law, {tree: self.form(tree) for tree in law.trees}, score)
        normal = self.form(law.args[0]) + self.form(law.args[1]) * score
        return normal if law.family == "normal" else forms.exponential(normal)


def _subgroups(arm_model: ArmModel, tree: Node) -> dict[str, list[tuple[Node, DistributionSpec]]]:
    """Bernoulli and mixture variables with the same odds for every subject. Summing over their cases is exact."""
    found: dict[str, list[tuple[Node, DistributionSpec]]] = {}
    by_subject: set[str] = set()
    if any(isinstance(step, Titration) for step in arm_model.statements):
        return found  # A titration draws its own variables, which could then be in another subgroup.
    for statement in arm_model.needed_for(names_in(tree)):
        if (
            isinstance(statement, Random)
            and statement.name not in arm_model.groups
            and not arm_model.by_time(statement.name)
        ):
            law, cases = statement.distribution, []
            if law.family == "bernoulli" and tree != Name(statement.name):
                cases = [
                    (law.args[0], DistributionSpec("point", (Number(1),))),
                    (call("-", 1, law.args[0]), DistributionSpec("point", (Number(0),))),
                ]
            elif law.family == "mixture":
                cases = list(zip(law.args, law.parts, strict=True))
            shared = not any(by_subject.intersection(names_in(weight)) for weight, _ in cases)
            if cases and shared and len(cases) * math.prod(map(len, found.values())) <= _MOST_SUBGROUPS:
                found[statement.name] = cases
        if not isinstance(statement, Assignment | TimeAxis) or by_subject.intersection(statement.uses):
            by_subject.update(statement.names)
    return found


def _explain_nan(arm_model: ArmModel, tree: Node, values: Values, where: Value) -> StudyError:
    """Sample subjects at the first draw that went wrong: the sampler knows the line where a NaN arises."""
    shape = np.broadcast_shapes(np.shape(where), *(np.shape(value) for value in values.values()))
    index = np.unravel_index(np.argmax(np.broadcast_to(where, shape)), shape)
    truth = {name: np.broadcast_to(value, shape)[index] for name, value in values.items()}
    name = names_in(tree)[0]
    for spread in (1.0, 2.0):
        Subjects(arm_model, truth, 20_000, PlainNoise(generator(0, "probe"), 1, spread)).compute([name])
    return StudyError(
        f"the mean of {quoted(name)} cannot be computed in the arm {quoted(arm_model.arm.name)}: it is not a number "
        "(NaN) for some subjects. If its logarithm is analysed, keep it positive; else narrow the priors.",
        arm_model.variables[name].at,
    )


def endpoint_moments(arm_model: ArmModel, tree: Node, values: Values, finder: MomentFinder) -> Moments:
    outside = outside_values(arm_model, values)
    subgroups = _subgroups(arm_model, tree)
    weights, parts = [], []
    with np.errstate(all="ignore"):
        for cases in product(*subgroups.values()):
            translator = _Translator(arm_model, outside, {n: law for n, (_, law) in zip(subgroups, cases, strict=True)})
            try:
                parts.append(finder(translator.endpoint(tree)))
            except RecursionError:
                problem = "the model's statements build on each other too deeply to integrate. Shorten the chain."
                raise StudyError(problem, arm_model.variables[names_in(tree)[0]].at) from None
            weights.append(math.prod(forms.as_linear(translator.form(weight)).offset for weight, _ in cases))
        moments = mixed(weights, parts) if subgroups else parts[0]
    if has_nan(moments.mean) or has_nan(moments.variance):
        raise _explain_nan(arm_model, tree, values, np.isnan(moments.mean) | np.isnan(moments.variance))
    return moments

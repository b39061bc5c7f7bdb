"""An entry of `analyses`: its method, and what is asked of the method's outputs."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ctsbayes.data.trials import Trials
from ctsbayes.errors import Location, quoted, suggestion
from ctsbayes.language.expressions.functions import check_calls, check_names, checked, evaluate
from ctsbayes.language.expressions.tree import Formula
from ctsbayes.language.model.order import in_order, needed_for
from ctsbayes.methods.base import Method, Outputs, PowerFormula, Scope
from ctsbayes.methods.multiplicity.programme import Programme
from ctsbayes.methods.multiplicity.rule import Combination, Rule
from ctsbayes.methods.registry import find_method
from ctsbayes.methods.sequential.group_sequential import LOOK_KEYS, with_looks
from ctsbayes.numerics.arrays import Flags, Values
from ctsbayes.study.items import Item
from ctsbayes.study.options import Keys, Options

ANALYSIS_KEYS: Keys = {
    "method": "the method of analysis.",
    "success": "an expression of outputs, settings and true parameters, in place of 'significant'.",
    "truth": "the true value of the estimate, or a value for each output, for bias and coverage.",
    "where": "a condition on the rows to analyse.",
    "keep": "outputs to store for each trial.",
}


@dataclass(frozen=True, eq=False)
class Analysis:
    name: str
    method_name: str
    method: Method
    variables: tuple[str, ...]
    success: Formula | None
    truth: Mapping[str, Formula]
    where: Formula | None
    keep: tuple[str, ...]
    options: Options

    @property
    def names(self) -> tuple[str, ...]:
        return (self.name,)

    @property
    def at(self) -> Location:
        return self.options.item.at

    @property
    def uses(self) -> tuple[str, ...]:
        """The other analyses whose outputs this one needs."""
        dotted = [name.partition(".")[0] for name in (self.success.names if self.success else ()) if "." in name]
        parts = self.method.parts if isinstance(self.method, Combination) else ()
        return (*parts, *(name for name in dotted if name != self.name))

    @property
    def claim(self) -> str:
        if self.success is None:
            return self.method.claim
        if isinstance(self.method, Rule):
            return f"{self.success.text} holds"
        meaning = f", where 'significant' means that {self.method.claim}" * ("significant" in self.success.names)
        return f"{self.success.text} holds for the outputs of {self.method_name}{meaning}"

    @property
    def needs_simulation(self) -> str:
        """What rules out a power formula, or nothing."""
        keys = [f"'{key}'" for key in ("looks", *ANALYSIS_KEYS) if key != "method" and key in self.options]
        if not isinstance(self.method, PowerFormula) and "looks" not in self.options:
            return f"the method {self.method_name}"
        return keys[0] if keys else getattr(self.method, "obstacle", "")

    def analyse(self, data: Trials, earlier: Mapping[str, Outputs]) -> Outputs:
        with np.errstate(all="ignore"):
            outputs = self.method.analyse(data if self.where is None else data.where(self.where))
            if isinstance(self.method, Combination):
                outputs = self.method.combine({**earlier, self.name: outputs})
        return self.completed(outputs, data.count)

    @staticmethod
    def completed(outputs: Outputs, count: int) -> Outputs:
        failed = np.broadcast_to(outputs.get("failed", False), count)
        outputs = {name: np.broadcast_to(value, count) for name, value in outputs.items()} | {"failed": failed}
        return outputs | ({"significant": outputs["significant"] & ~failed} if "significant" in outputs else {})

    def succeeded(self, outputs: Mapping[str, Outputs], known: Values) -> Flags:
        """`known` holds the settings and each trial's true parameters, whose names win over those of outputs."""
        own = outputs[self.name]
        wanted = self.success.names if self.success else ("significant",)
        dotted = {  # A failed fit's outputs are unknown, so that not even 'not safety.significant' holds.
            f"{name}.{key}": value if key == "failed" else np.where(found["failed"], np.nan, value)
            for name, found in outputs.items()
            for key, value in found.items()
            if f"{name}.{key}" in wanted
        }
        values = {**own, **dotted, **known}
        if missing := [name for name in wanted if name not in (values if self.success else own)]:
            if np.all(own["failed"]):
                return np.zeros(own["failed"].shape, bool)
            hint = suggestion(missing[0], own, "outputs")
            raise self.options.item.error(f"{quoted(self.name)} gives no output {quoted(missing[0])}. {hint}")
        if self.success is None:
            return np.asarray(own["significant"])
        verdict = evaluate(self.success.tree, {name: values[name] * 1.0 for name in wanted})
        return np.asarray((np.abs(verdict) > 0) & ~own["failed"])


def _output(item: Item, name: str, method: Method) -> str:
    if name not in (*method.outputs, "failed") and not method.open_outputs:
        raise item.error(
            f"{quoted(name)} is not an output of this method. {suggestion(name, method.outputs, 'outputs')}"
        )
    return name


def keys_of(kind: type[Method]) -> Keys:
    return {**ANALYSIS_KEYS, **kind.keys, **(LOOK_KEYS if kind.takes_looks else {})}


def _read(item: Item, settings: Values, scope: Scope, known: Collection[str] | None) -> Analysis:
    name, kind = find_method(item)
    options = Options(item, keys_of(kind), settings)
    method, truth = with_looks(kind(options, scope), options, scope), {}
    if "truth" in options and known is not None:
        stated = options["truth"].value if isinstance(options["truth"].value, dict) else {"estimate": options["truth"]}
        truth = {_output(v, k, method): checked(v.formula, known, "settings and parameters") for k, v in stated.items()}
    where = scope.expression(options["where"]) if "where" in options else None
    keep = [_output(member, member.text(), method) for member in options["keep"].items()] if "keep" in options else []
    success = options["success"].formula if "success" in options else None
    return Analysis(item.key, name, method, tuple(scope.used), success, truth, where, tuple(keep), options)


def read_analyses(section: Item, settings: Values, scope: Scope, parameters: Sequence[str] | None) -> list[Analysis]:
    """The analyses, as written. `parameters` is None for real data, where the truth is not known."""
    known = None if parameters is None else [*settings, *parameters]
    analyses = [_read(item, settings, replace(scope, used={}), known) for item in section.entries().values()]
    for analysis in analyses:
        if isinstance(analysis.method, Combination):
            analysis.method.link({other.name: other.method for other in analyses})
            if analysis.where is not None or analysis.truth:
                raise analysis.options.item.error(
                    f"{analysis.method_name} takes no 'where' or 'truth'. Put them in its parts."
                )
    dotted = [f"{a.name}.{output}" for a in analyses for output in (*a.method.outputs, "failed")]
    for analysis in analyses:
        if (success := analysis.success) is not None:
            check_calls(success.tree, success.at)
            free = [a.name for a in analyses if a.method.open_outputs]
            unknowable = [n for n in success.names if (n.partition(".")[0] if "." in n else analysis.name) in free]
            names = [*analysis.method.outputs, *dotted, *(success.names if known is None else known), *unknowable]
            check_names(success.tree, success.at, names, "outputs, settings and parameters")
    several = spanning_trials(analyses)
    for analysis in analyses:
        if isinstance(analysis.method, Programme) and several.intersection(analysis.method.parts):
            raise analysis.options.item.error(
                "a programme cannot be made of programmes, or of rules over them. Name the analysis of one trial."
            )
    return analyses


def spanning_trials(analyses: Sequence[Analysis]) -> set[str]:
    """The programmes, and whatever uses their outputs."""
    ordered = in_order(analyses)
    return {a.name for a in ordered if any(isinstance(b.method, Programme) for b in needed_for([a.name], ordered))}


def analyse_all(analyses: Sequence[Analysis], data: Trials) -> dict[str, Outputs]:
    """Each analysis's outputs for the same trials. `analyses` are in order."""
    outputs: dict[str, Outputs] = {}
    for analysis in analyses:
        outputs[analysis.name] = analysis.analyse(data, outputs)
    return outputs

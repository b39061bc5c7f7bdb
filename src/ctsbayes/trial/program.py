"""The model as one arm runs it: the model's statements together with that arm's inputs."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

from ctsbayes import limits
from ctsbayes.errors import StudyError, quoted, suggestion
from ctsbayes.language.families import PROBABILITY
from ctsbayes.language.functions import check_calls, check_names, evaluate
from ctsbayes.language.joint import Correlation, correlated_groups
from ctsbayes.language.laws import DISTRIBUTIONS, Law, Requirement, match_arguments
from ctsbayes.language.model import Assignment, Random, Resample
from ctsbayes.language.order import in_order, needed_for
from ctsbayes.language.tree import Call, Name, Node, substitute
from ctsbayes.priors.joint import read_priors
from ctsbayes.study.design import Arm, Design
from ctsbayes.study.items import Item
from ctsbayes.study.options import whole
from ctsbayes.study.variant import Variant
from ctsbayes.trial.own_simulator import variables_of
from ctsbayes.trial.steps import Patients, Simulated, Step, Titration

# An input may have a setting's name, as in `dose: dose`. Within the arm's own keys that name means the setting,
# which is kept under this prefix. Like the name of the dropout flag, it cannot clash with a user's name.
SETTING = "setting:"
DROPOUT = "(dropout)"


@dataclass(frozen=True, eq=False)
class Program:
    arm: Arm
    statements: tuple[Step, ...]
    correlations: tuple[Correlation, ...]
    shadowed: tuple[str, ...]

    @cached_property
    def variables(self) -> dict[str, Step]:
        return {name: statement for statement in self.statements for name in statement.names}

    @cached_property
    def shown(self) -> tuple[str, ...]:
        """The user's own variables: inputs first."""
        return tuple(dict.fromkeys([*self.arm.inputs, *(name for name in self.variables if name[0] != "(")]))

    @cached_property
    def groups(self) -> dict[str, tuple[str, ...]]:
        """For each correlated variable, all those it is correlated with, itself included."""
        return {name: group for group in correlated_groups(self.correlations) for name in group}

    def needed_for(self, names: Iterable[str]) -> tuple[Step, ...]:
        return needed_for(names, self.statements)

    def obstacle(self, names: Iterable[str]) -> str:
        """What stops the moments of these variables from being integrated, or nothing."""
        if any(isinstance(step, Simulated) for step in self.needed_for(names)):
            return "a simulator in Python"
        if any(not isinstance(step, Assignment) for step in self.needed_for([DROPOUT])[:-1]):
            return "dropout that depends on the subject"
        return ""

    def is_awkward(self, names: Iterable[str]) -> bool:
        """Whether a formula would be slow or rough, so that simulation is the better default."""
        return DROPOUT in self.variables or any(not isinstance(s, Assignment | Random) for s in self.needed_for(names))


class _Builder:
    def __init__(self, arm: Arm, variant: Variant, design: Design) -> None:
        self.arm, self.variant, self.design, self.model = arm, variant, design, variant.model
        self.known = [*variant.parameter_names, *arm.inputs, *self.model.variables, *variant.settings.names]
        self.shadowed = tuple(name for name in arm.inputs if name in variant.settings.names)

    def checked(self, tree: Node, item: Item, own_key: bool = True) -> Node:
        check_calls(tree, item.start, DISTRIBUTIONS)
        check_names(tree, item.start, self.known)
        return substitute(tree, {name: Name(SETTING + name) for name in self.shadowed}) if own_key else tree

    def input(self, name: str, item: Item) -> Step:
        if name in self.variant.parameter_names or name in self.model.variables:
            kind = "a parameter" if name in self.variant.parameter_names else "defined by the model"
            raise item.error(f"{quoted(name)} is {kind}, so an arm cannot also set it. Rename one of them.")
        tree = item.formula.tree
        if not (isinstance(tree, Call) and tree.function == "titrate"):
            return Assignment(name, self.checked(tree, item), item.start)
        given = match_arguments(tree, item.start, ["variable", "target"], ["max"])
        variable = given["variable"].name if isinstance(given["variable"], Name) else ""
        if variable not in self.model.variables:
            mend = suggestion(variable, self.model.variables, "model variables")
            raise item.error(f"titrate(...) needs a model variable first, and then its target. {mend}")
        cap = self.checked(given["max"], item) if "max" in given else None
        return Titration(name, variable, self.checked(given["target"], item), cap, item.start)

    def check_free_names(self) -> None:
        for name, at in self.model.free.items():
            if name not in self.known and any(name in other.inputs for other in self.design.arms):
                raise self.arm.item.error(
                    f"the arm {quoted(self.arm.name)} gives no {quoted(name)}, which the model needs ({at}). "
                    f"Add it, as in '{name}: 0'."
                )
            if name not in self.known:
                problem = f"{quoted(name)} is not a parameter, a setting, a model variable or an arm's input."
                raise StudyError(f"{problem} {suggestion(name, self.known, 'names')}", at)

    def simulator(self, inputs: Sequence[Step]) -> list[Step]:
        """A user's simulator is tried once, at the estimates, to learn which variables it returns."""
        if self.model.simulator is None:
            return []
        settings = self.variant.settings.values({})
        values = settings | read_priors(self.variant).estimates(settings)
        shadowed = {SETTING + name: settings[name] for name in self.shadowed}
        for step in in_order(inputs):
            assert isinstance(step, Assignment), "titration needs model text"
            values[step.name] = evaluate(step.tree, values | shadowed)
        step = Simulated(self.model.simulator, (), tuple(values), self.variant.sections["model"].at)
        names = variables_of(step, values, whole(self.arm.n, settings, 1, limits.SIMULATED_SUBJECTS))
        self.known += names
        return [replace(step, names=tuple(name for name in names if name not in self.arm.inputs))]

    def dropout(self) -> list[Step]:
        if (item := self.arm.conduct.get("dropout")) is None:
            return []
        chance = self.checked(item.formula.tree, item, own_key=False)
        law = Law("bernoulli", (chance,), requirements=(Requirement("the chance", chance, PROBABILITY),))
        return [Random(DROPOUT, law, item.start)]

    def build(self) -> Program:
        inputs = [self.input(name, item) for name, item in self.arm.inputs.items()]
        self.check_free_names()
        text = [_patients(s, self.variant) if isinstance(s, Resample) else s for s in self.model.statements]
        steps = in_order([*text, *inputs, *self.simulator(inputs), *self.dropout()])
        titrations = [step for step in steps if isinstance(step, Titration)]
        traced = [_with_path(step, steps) if isinstance(step, Titration) else step for step in steps]
        return Program(self.arm, in_order(traced) if titrations else steps, self.model.correlations, self.shadowed)


@lru_cache(maxsize=16)
def _patients(statement: Resample, variant: Variant) -> Patients:
    return Patients.read(statement, variant.folder)


def _with_path(titration: Titration, steps: Sequence[Step]) -> Titration:
    moved, path = {titration.name}, []
    for step in needed_for([titration.variable], steps):
        if moved.intersection(step.uses):
            moved.update(step.names)
            path.append(step)
    if titration.variable not in moved:
        problem = f"{quoted(titration.variable)} does not depend on {quoted(titration.name)}, so it cannot be titrated."
        raise StudyError(f"{problem} Name a variable that does.", titration.at)
    return replace(titration, path=tuple(path))


@lru_cache(maxsize=64)
def _own_programs(variant: Variant) -> tuple[Program, ...]:
    return read_programs(variant, variant.design)


def read_programs(variant: Variant, design: Design | None = None) -> tuple[Program, ...]:
    """A program for each arm of the variant's design, or of another design for the same model."""
    if design is None:
        return _own_programs(variant)
    return tuple(_Builder(arm, variant, design).build() for arm in design.arms)

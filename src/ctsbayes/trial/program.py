"""The model as one arm runs it: the model's statements together with that arm's inputs."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache

from ctsbayes.errors import StudyError, quoted, suggestion
from ctsbayes.language.functions import check_calls, check_names
from ctsbayes.language.joint import Correlation, correlated_groups
from ctsbayes.language.laws import DISTRIBUTIONS
from ctsbayes.language.model import Assignment, Statement
from ctsbayes.language.order import in_order, needed_for
from ctsbayes.language.tree import Name, substitute
from ctsbayes.study.design import Arm, Design
from ctsbayes.study.items import Item
from ctsbayes.study.variant import Variant

# An input may have a setting's name, as in `dose: dose`. Within the arm's own keys that name means the setting,
# which is kept under this prefix.
SETTING = "setting:"


@dataclass(frozen=True, eq=False)
class Program:
    arm: Arm
    statements: tuple[Statement, ...]
    correlations: tuple[Correlation, ...]
    shadowed: tuple[str, ...]

    @cached_property
    def variables(self) -> dict[str, Statement]:
        return {name: statement for statement in self.statements for name in statement.names}

    @cached_property
    def groups(self) -> dict[str, tuple[str, ...]]:
        """For each correlated variable, all those it is correlated with, itself included."""
        return {name: group for group in correlated_groups(self.correlations) for name in group}

    def needed_for(self, names: Iterable[str]) -> tuple[Statement, ...]:
        return needed_for(names, self.statements)


def _input(name: str, item: Item, variant: Variant, arm: Arm) -> Statement:
    if name in variant.parameter_names or name in variant.model.variables:
        kind = "a parameter" if name in variant.parameter_names else "defined by the model"
        raise item.error(f"{quoted(name)} is {kind}, so an arm cannot also set it. Rename one of them.")
    formula = item.formula
    check_calls(formula.tree, formula.at, DISTRIBUTIONS)
    known = [*variant.settings.names, *variant.parameter_names, *variant.model.variables, *arm.inputs]
    check_names(formula.tree, formula.at, known)
    renamed = {key: Name(SETTING + key) for key in arm.inputs if key in variant.settings.names}
    return Assignment(name, substitute(formula.tree, renamed), formula.at)


def _program(arm: Arm, variant: Variant, design: Design) -> Program:
    model = variant.model
    inputs = [_input(name, item, variant, arm) for name, item in arm.inputs.items()]
    known = [*variant.parameter_names, *arm.inputs, *model.variables, *variant.settings.names]
    for name, at in model.free.items():
        if name not in known and any(name in other.inputs for other in design.arms):
            raise arm.item.error(
                f"the arm {quoted(arm.name)} gives no {quoted(name)}, which the model needs ({at}). "
                f"Add it, as in '{name}: 0'."
            )
        if name not in known:
            raise StudyError(
                f"{quoted(name)} is not a parameter, a setting, a model variable or an arm's input. "
                + suggestion(name, known, "names"),
                at,
            )
    shadowed = tuple(name for name in arm.inputs if name in variant.settings.names)
    return Program(arm, in_order([*model.statements, *inputs]), model.correlations, shadowed)


@lru_cache(maxsize=64)
def _own_programs(variant: Variant) -> tuple[Program, ...]:
    return tuple(_program(arm, variant, variant.design) for arm in variant.design.arms)


def read_programs(variant: Variant, design: Design | None = None) -> tuple[Program, ...]:
    """A program for each arm of the variant's design, or of another design for the same model."""
    return _own_programs(variant) if design is None else tuple(_program(arm, variant, design) for arm in design.arms)

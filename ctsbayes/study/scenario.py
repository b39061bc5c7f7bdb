"""A study with its scenarios chosen: one model, one set of priors, one design."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from ctsbayes import limits
from ctsbayes.errors import Location, StudyError, quoted
from ctsbayes.language.expressions.tree import Formula
from ctsbayes.language.model.statements import Model
from ctsbayes.study.analysis import AnalysisSpec
from ctsbayes.study.compute import read_tolerance
from ctsbayes.study.design import Design, read_design
from ctsbayes.study.items import Item
from ctsbayes.study.model_source import find_model
from ctsbayes.study.options import Keys, Options
from ctsbayes.study.quantity import Quantity
from ctsbayes.study.settings import Settings

# What a scenario may change, besides the sections of questions. Those are declared by whoever answers them.
SCENARIO_KEYS: Keys = {
    "settings": "named constants, usable in any expression.",
    "parameters": "what is true of the population, as priors.",
    "model": "what happens to one subject.",
    "design": "the arms of the trial.",
    "analyses": "what the trial's statistician does.",
    "compute": "how the answer is computed.",
}


@dataclass(frozen=True, eq=False)
class PriorLine:
    """A line of `parameters`: a formula, or else an object from Python, such as a posterior."""

    names: tuple[str, ...]
    value: Formula | object
    at: Location
    written: str


@dataclass(frozen=True, eq=False)
class Scenario:
    sections: Mapping[str, Item]
    folder: Path
    settings: Settings
    parameters: tuple[Item, ...]
    model: Model
    design: Design
    questions: Mapping[str, Item]

    @cached_property
    def priors(self) -> tuple[PriorLine, ...]:
        return tuple(
            PriorLine(line.names(), line.value if line.is_object else line.formula, line.at, line.written)
            for line in self.parameters
        )

    @cached_property
    def analyses(self) -> tuple[AnalysisSpec, ...]:
        return tuple(map(AnalysisSpec.read, self.sections["analyses"].entries().values()))

    @cached_property
    def places(self) -> dict[str, Location]:
        """Where each section is, or would go."""
        return {key: item.at for key, item in self.sections.items()}

    @cached_property
    def tolerance(self) -> Quantity:
        return read_tolerance(self.sections["compute"])

    def question(self, section: str) -> Options | None:
        """The section of a question, if the study has it."""
        return Options(self.questions[section], None, {}) if section in self.questions else None

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return tuple(name for line in self.parameters for name in line.names())


def _check_distinct(scenario: Scenario) -> None:
    kinds: dict[str, str] = {}
    named: list[tuple[str, str, Location]] = [(d.name, "setting", d.at) for d in scenario.settings.definitions]
    named += [(name, "parameter", line.at) for line in scenario.parameters for name in line.names()]
    named += [(name, "model variable", statement.at) for name, statement in scenario.model.variables.items()]
    for name, kind, at in named:
        if kinds.setdefault(name, kind) != kind:
            raise StudyError(f"{quoted(name)} is both a {kinds[name]} and a {kind}. Rename one of them.", at)


def read_scenario(root: Item, folder: Path, questions: Keys) -> Scenario:
    given = root.entries()
    sections = {key: given.get(key, Item(None, key, root.at, root.at)) for key in SCENARIO_KEYS}
    scenario = Scenario(
        sections,
        folder,
        Settings.read(sections["settings"]),
        tuple(sections["parameters"].entries().values()),
        find_model(sections["model"], folder),
        read_design(sections["design"]),
        {key: given[key] for key in questions if key in given and given[key].value is not None},
    )
    if len(scenario.parameter_names) > limits.PARAMETERS:
        raise sections["parameters"].error(f"the limit is {limits.PARAMETERS} parameters. Remove those not in use.")
    sections["analyses"].at_most(limits.ANALYSES, "analyses")
    _check_distinct(scenario)
    return scenario

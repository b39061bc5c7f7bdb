"""One point of a study, checked and ready to compute."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ctsbayes import limits
from ctsbayes.arrays import Value
from ctsbayes.errors import quoted
from ctsbayes.language.tree import names_in
from ctsbayes.methods.base import Method, PowerFormula, Scope
from ctsbayes.methods.registry import find_method
from ctsbayes.priors.joint import Priors, read_priors
from ctsbayes.priors.points import uniforms
from ctsbayes.streams import generator
from ctsbayes.study.grid import Point
from ctsbayes.study.items import Item, Keys
from ctsbayes.study.options import Options, whole
from ctsbayes.trial.program import Program, read_programs

ANALYSIS_KEYS: Keys = {"method": "the method of analysis."}
_DEFAULT_DRAWS = 8192  # Even plain Monte Carlo then has a standard error of at most 0.0055.


@dataclass(frozen=True, eq=False)
class Analysis:
    name: str
    method_name: str
    method: Method

    @property
    def claim(self) -> str:
        return self.method.claim


def _read_analysis(item: Item, point: Point, scope: Scope) -> Analysis:
    name, kind = find_method(item)
    options = Options(item, {**ANALYSIS_KEYS, **kind.keys}, point.settings)
    return Analysis(item.key, name, kind(options, scope))


class Plan:
    """`coordinates` lists the uncertain parameters of every scenario, so that all points share random numbers."""

    def __init__(self, point: Point, coordinates: Sequence[str]) -> None:
        self.point, self.coordinates = point, tuple(coordinates)
        self.settings, self.compute = point.settings, point.compute
        self.priors: Priors = read_priors(point.variant)
        self.programs: dict[str, Program] = {p.arm.name: p for p in read_programs(point.variant)}
        self.sizes = {name: whole(p.arm.n, self.settings, 1, limits.ARM_SIZE) for name, p in self.programs.items()}
        self.estimates = self.priors.estimates(self.settings)
        self.analyses = self._read_analyses()

    def _read_analyses(self) -> tuple[Analysis, ...]:
        section = self.point.variant.sections["analyses"]
        if section.entries() and not self.programs:
            raise section.error("analyses need a trial to analyse. Add 'design', with its 'arms'.")
        variables = dict.fromkeys(name for program in self.programs.values() for name in program.variables)
        scope = Scope(tuple(self.programs), variables, self.settings)
        analyses = tuple(_read_analysis(item, self.point, scope) for item in section.entries().values())
        for analysis in analyses:
            if isinstance(formula := analysis.method, PowerFormula):
                self._check_formula(analysis, formula)
        return analyses

    def _check_formula(self, analysis: Analysis, formula: PowerFormula) -> None:
        for name in formula.arms:
            program = self.programs[name]
            if self.sizes[name] < formula.least_n:
                problem = f"{analysis.method_name} needs at least {formula.least_n} subjects in the arm {quoted(name)}."
                raise program.arm.n.error(f"{problem} Raise n.")
            if missing := [used for used in names_in(formula.measure) if used not in program.variables]:
                raise program.arm.item.error(f"the arm {quoted(name)} gives no {quoted(missing[0])}. Add it.")

    def with_settings(self, changes: dict[str, float]) -> "Plan":
        return Plan(self.point.with_settings(changes), self.coordinates)

    @cached_property
    def uncertain(self) -> tuple[str, ...]:
        """The parameters that vary between draws. A prior with an SD of 0 does not."""
        if not self.priors.coordinates:
            return ()
        levels = np.concatenate([[1e-3, 1 - 1e-3], (np.arange(30) + 0.5) / 30])
        probe = {name: generator(0, "probe", name).permutation(levels) for name in self.priors.coordinates}
        drawn = self.priors.draw(self.settings, probe)
        return tuple(name for name, value in drawn.items() if np.min(value) != np.max(value))

    @property
    def planned_draws(self) -> int:
        return self.compute.draws or _DEFAULT_DRAWS

    @property
    def draws(self) -> int:
        return self.planned_draws if self.uncertain else 1

    def truths(self) -> dict[str, Value]:
        """Each parameter's draws, or its one value."""
        if not self.uncertain:
            return self.estimates
        return self.priors.draw(self.settings, uniforms(self.coordinates, self.draws, self.compute.seed))


def make_plans(points: Sequence[Point]) -> list[Plan]:
    variants = dict.fromkeys(point.variant for point in points)
    coordinates = sorted({name for variant in variants for name in read_priors(variant).coordinates})
    plans = []
    for point in points:
        with point.named_in_errors():
            plans.append(Plan(point, coordinates))
    return plans

"""What every question offers, and what it is given."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from ctsbayes.errors import quoted, suggestion
from ctsbayes.execution.workers import Workers
from ctsbayes.numerics.arrays import Values
from ctsbayes.power.plan import Plan
from ctsbayes.power.result import Powers
from ctsbayes.power.simulation.totals import ArmTotals
from ctsbayes.results.findings import Findings
from ctsbayes.results.result import Row
from ctsbayes.study.items import Item

STEADY = 1e-10  # Power with a smaller SD than this does not vary.


@dataclass(frozen=True)
class PowerAtPoint:
    """The main answer at one point: the draws, each analysis's power at them, and its summary."""

    draws: Values
    powers: dict[str, Powers]
    rows: dict[str, Row]
    arms: ArmTotals


class Question(ABC):
    """A section of the study at one point. It is checked when it is made, before any work starts."""

    stage: str
    own_seconds = own_bytes = 0.0  # Roughly what it needs besides computing power; the bytes are for each core.

    def __init__(self, plan: Plan, index: int) -> None:
        self.plan, self.index = plan, index
        self.warnings: list[str] = []

    @property
    @abstractmethod
    def cost(self) -> float:
        """Roughly how many times the work of the main answer this takes."""

    @abstractmethod
    def answer(self, at_point: PowerAtPoint, workers: Workers, findings: Findings) -> None: ...

    def need_replicates(self, item: Item) -> None:
        if self.plan.simulated and self.plan.uncertain and self.plan.replicates < 2:
            raise item.error(
                f"{item.key} must tell true power from simulation noise. Raise compute.replicates to 8 or more."
            )

    def record(self, findings: Findings, table: str, row: Row) -> None:
        findings.add(table, self.plan.point.labels, row)

    def free_setting(self, name: str, item: Item) -> str:
        """The name, if it is a setting that this question may vary."""
        if name not in self.plan.settings:
            hint = suggestion(name, self.plan.settings, "settings")
            raise item.error(f"only a setting can be varied, and {quoted(name)} is not one. {hint}")
        if name in self.plan.point.fixed:
            raise item.error(f"{quoted(name)} is varied both here and by the sweep. Remove it from one of them.")
        return name

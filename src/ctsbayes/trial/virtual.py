"""Virtual trials: every arm's subjects, joined into the data that an analysis sees."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ctsbayes.arrays import Floats, Ints, Value, Values
from ctsbayes.data.trials import Trials
from ctsbayes.errors import quoted
from ctsbayes.language.timed import TIME, Summary
from ctsbayes.study.items import Item
from ctsbayes.trial.course import Course
from ctsbayes.trial.follow_up import FollowUp
from ctsbayes.trial.noise import Noise
from ctsbayes.trial.program import DROPOUT, LEAVES, Program
from ctsbayes.trial.steps import Axis
from ctsbayes.trial.subjects import Subjects, outside_values

_SOLVING_COST = 40  # One subject's equations, in rows of plain data. Doses add to it.


@dataclass(frozen=True)
class VirtualTrial:
    """A design at one set of settings, ready to be run under any truths."""

    programs: Mapping[str, Program]
    sizes: Mapping[str, int]
    settings: Values
    follow_up: FollowUp | None = None

    @cached_property
    def variables(self) -> tuple[str, ...]:
        """Every model variable and input."""
        return tuple(dict.fromkeys(name for program in self.programs.values() for name in program.shown))

    @cached_property
    def sampled(self) -> tuple[str, ...]:
        """Those that have values: a curve has none unless there are sampling times."""
        return tuple(name for name in self.variables if not any(p.lacks_times(name) for p in self.programs.values()))

    @cached_property
    def per_subject(self) -> tuple[str, ...]:
        """Those that have one value a subject."""
        return tuple(name for name in self.sampled if not any(p.varies.get(name) for p in self.programs.values()))

    def check_sampled(self, item: Item) -> None:
        for name in (name for name in item.words() if name in self.variables and name not in self.sampled):
            raise item.error(
                f"{quoted(name)} needs samples over time, and the design has no 'times'. Add them, or use a summary "
                "of the true curve, such as at(x, time) or auc(x, from, to)."
            )

    def check_dropout(self) -> None:
        for program in self.programs.values():
            if LEAVES in program.variables and not program.schedule.times and self.follow_up is None:
                raise program.arm.conduct["dropout"].error(
                    "dropout at a time loses later samples and censors the endpoint of a log_rank analysis, and here "
                    "there are neither. Add 'times', or give the chance of no data, as in 'dropout: leaves < 12'."
                )

    def is_sampled(self, names: Sequence[str]) -> bool:
        return any(p.is_sampled(name) for p in self.programs.values() for name in names if name in p.variables)

    def escapes_dropout(self, names: Sequence[str]) -> bool:
        """Whether subjects leave at a time, and yet all these variables are seen for each of them."""
        return any(LEAVES in program.variables for program in self.programs.values()) and not self.is_sampled(names)

    def idle_limits(self, names: Sequence[str]) -> Iterator[str]:
        """The variables whose `lloq` loses no value of any of these."""
        for program in self.programs.values():
            steps = program.needed_for([name for name in names if name in program.variables])
            read = [*names, *(step.uses[0] for step in steps if isinstance(step, Summary))]
            felt = {measured for name in read for measured in program.limited_by(name)}
            yield from (name for name in program.lloq if name not in felt)

    @property
    def values_per_trial(self) -> int:
        return sum(n * self.programs[name].rows for name, n in self.sizes.items())

    @cached_property
    def weight(self) -> int:
        """The work of one trial, in rows of plain data."""
        total = self.values_per_trial
        for name, program in self.programs.items():
            if any(isinstance(step, Course) for step in program.statements):
                doses = sum(r.planned(outside_values(program, self.settings)) for r in program.schedule.regimens)
                total += self.sizes[name] * program.schedule.periods * (_SOLVING_COST + doses)
        return total

    @cached_property
    def _visits(self) -> tuple[Floats, dict[str, Ints]]:
        """All sampling times, and where each arm's own fall among them."""
        own = {
            name: np.ravel(axis.run(outside_values(program, self.settings)))
            for name, program in self.programs.items()
            if program.schedule.times and isinstance(axis := program.variables[TIME], Axis)
        }
        first = next(iter(own.values()), np.zeros(1))
        if all(np.array_equal(times, first) for times in own.values()):
            return first, {name: np.arange(first.size) for name in own}
        for name, times in own.items():
            if np.any(np.diff(times) == 0):
                raise (
                    self.programs[name]
                    .arm.conduct["times"]
                    .error("arms with different times cannot repeat one. Shift it a little.")
                )
        every = np.unique(np.concatenate(list(own.values())))
        return every, {name: np.searchsorted(every, times) for name, times in own.items()}

    def _join(self, name: str, arms: Mapping[str, Values], absent: float = np.nan) -> Floats:
        """One variable for all subjects. It is NaN in the periods and at the times that an arm lacks."""
        arrays = {arm: np.array(values.get(name, absent), ndmin=4, copy=None) for arm, values in arms.items()}
        programs = self.programs.values()
        by_period = any(array.shape[2] > 1 for array in arrays.values())
        periods = max(program.schedule.periods for program in programs) if by_period else 1
        by_time = any(program.by_time(name) for program in programs)
        shape = (max(map(len, arrays.values())), periods, self._visits[0].size if by_time else 1)
        parts = []
        for arm, array in arrays.items():
            n, own = self.sizes[arm], self.programs[arm].schedule.periods if by_period else 1
            visits = self._visits[1].get(arm, np.zeros(0, int)) if by_time else np.zeros(1, int)
            if (own, visits.size) == shape[1:]:
                parts.append(np.broadcast_to(array, (shape[0], n, *shape[1:])))
            else:
                parts.append(np.full((shape[0], n, *shape[1:]), np.nan))
                parts[-1][:, :, :own, visits] = array
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)

    def run(
        self,
        truths: Values,
        count: int,
        noise: Callable[[str], Noise],
        needed: Sequence[str],
        others: Sequence[str] = (),
    ) -> Trials:
        """`count` trials, each under its own truth. A NaN is an error in `needed`, but may stand in `others`."""
        values = {**self.settings, **{k: np.reshape(v, (-1, 1, 1, 1)) if np.ndim(v) else v for k, v in truths.items()}}
        programs = self.programs.values()
        places = [TIME] * any(p.schedule.times for p in programs) + ["period"] * any(
            p.schedule.periods > 1 for p in programs
        )
        arms: dict[str, Mapping[str, Value]] = {}
        if self.follow_up is not None:
            needed = [*needed, *(name for name in self.follow_up.variables if name in self.variables)]
        for name, program in self.programs.items():
            own = [
                [v for v in names if v in program.variables and not (v == TIME and program.lacks_times(v))]
                for names in ([*needed, *places, DROPOUT], others)
            ]
            arms[name] = Subjects(program, values, self.sizes[name], noise(name)).recorded(*own)
        columns = {name: self._join(name, arms) for name in dict.fromkeys([*needed, *others, *places])}
        kept = self._join(DROPOUT, arms, 0.0) == 0 if any(DROPOUT in arm for arm in arms.values()) else None
        inputs = tuple(name for program in programs for name in program.arm.inputs if not program.by_time(name))
        arm = np.repeat(np.arange(len(self.sizes)), list(self.sizes.values()))
        data = Trials(count, tuple(self.programs), arm, columns, self.settings, kept, inputs, tuple(places))
        if self.follow_up is None:
            return data
        entry = np.concatenate([noise(name).uniform("(entry)", (n, 1, 1)) for name, n in self.sizes.items()], axis=1)
        return self.follow_up.censor(data, entry, self._join(LEAVES, arms, np.inf))

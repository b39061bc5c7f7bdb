"""Virtual trials: every arm's subjects, joined into the data that an analysis sees."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ctsbayes.arrays import Floats, Value, Values
from ctsbayes.data.trials import Trials
from ctsbayes.trial.noise import Noise
from ctsbayes.trial.program import DROPOUT, Program
from ctsbayes.trial.subjects import Subjects


def _join(parts: Sequence[Value], sizes: Sequence[int]) -> Floats:
    arrays = [np.array(part, ndmin=4, copy=None) for part in parts]
    trials, periods, visits = (max(array.shape[axis] for array in arrays) for axis in (0, 2, 3))
    spread = [np.broadcast_to(array, (trials, n, periods, visits)) for array, n in zip(arrays, sizes, strict=True)]
    return spread[0] if len(spread) == 1 else np.concatenate(spread, axis=1)


@dataclass(frozen=True)
class VirtualTrial:
    """A design at one set of settings, ready to be run under any truths."""

    programs: Mapping[str, Program]
    sizes: Mapping[str, int]
    settings: Values

    @property
    def variables(self) -> tuple[str, ...]:
        """Every model variable and input."""
        return tuple(dict.fromkeys(name for program in self.programs.values() for name in program.shown))

    @property
    def values_per_trial(self) -> int:
        return sum(self.sizes.values())

    @property
    def per_subject(self) -> tuple[str, ...]:
        """The variables that have one value a subject."""
        return self.variables

    @property
    def weight(self) -> int:
        """The work of one trial, in rows of plain data."""
        return self.values_per_trial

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
        arms = []
        for name, program in self.programs.items():
            subjects = Subjects(program, values, self.sizes[name], noise(name))
            own = [
                [variable for variable in names if variable in program.variables]
                for names in ([*needed, DROPOUT], others)
            ]
            arms.append(subjects.compute(*own))
        sizes = list(self.sizes.values())
        columns = {
            name: _join([arm.get(name, np.nan) for arm in arms], sizes) for name in dict.fromkeys([*needed, *others])
        }
        kept = (
            _join([arm.get(DROPOUT, 0.0) for arm in arms], sizes) == 0 if any(DROPOUT in arm for arm in arms) else None
        )
        inputs = tuple(name for program in self.programs.values() for name in program.arm.inputs)
        return Trials(
            count, tuple(self.programs), np.repeat(np.arange(len(sizes)), sizes), columns, self.settings, kept, inputs
        )

"""The study as Python users hold it."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from ctsbayes import limits
from ctsbayes.api.result import Result
from ctsbayes.data.tables.table import Data, read_table
from ctsbayes.errors import Interrupted, StudyError, quoted
from ctsbayes.execution.workers import Progress, Workers
from ctsbayes.questions.registry import QUESTION_KEYS
from ctsbayes.report.check_text import understood
from ctsbayes.runner.check import check_study
from ctsbayes.runner.run import run_study
from ctsbayes.study.items import Item, from_python
from ctsbayes.study.options import number, whole
from ctsbayes.study.spec import Spec

if TYPE_CHECKING:
    from ctsbayes.api.fit import Fit


class PlainText(str):
    """Text that a notebook shows as it is, without quotes and escapes."""

    def __repr__(self) -> str:
        return str(self)


def _sections(given: Mapping[str, Any]) -> dict[str, Item]:
    return {key: from_python(value, key) for key, value in given.items()}


class Study:
    """A planned trial and what is known about it. It never changes: `set`, `sweep` and `replace` give a copy.

    The keyword arguments are the sections of a study file, as dicts, lists, numbers and text.

    >>> study = Study(
    ...     settings={"n": 100},
    ...     parameters={"delta": "normal(0.3, 0.2)"},
    ...     model="y ~ normal(delta * treated, 1)",
    ...     design={"arms": {"control": {"n": "n", "treated": 0}, "active": {"n": "n", "treated": 1}}},
    ...     analyses={"primary": {"method": "z_test", "endpoint": "y", "arms": ["active", "control"]}},
    ... )
    >>> study.sweep(n=[50, 200]).run().summary["assurance"].round(2).tolist()
    [0.37, 0.68]
    """

    __slots__ = ("_spec",)
    _spec: Spec

    def __init__(self, **sections: Any) -> None:
        self._hold(Spec(from_python({}, "the study"), Path.cwd(), QUESTION_KEYS).with_sections(_sections(sections)))

    def _hold(self, spec: Spec) -> None:
        spec.points  # noqa: B018 - Reading the grid checks every section's form at once.
        self._spec = spec

    @classmethod
    def _of(cls, spec: Spec) -> "Study":
        study = cls.__new__(cls)
        study._hold(spec)
        return study

    def set(self, /, **settings: float | str) -> "Study":
        """A copy with these settings changed. Settings that are defined by them follow."""
        return self._of(self._spec.with_settings(from_python(settings, "set").entries()))

    def sweep(self, lines: Mapping[str, Sequence[Any]] | None = None, /, **settings: Sequence[float]) -> "Study":
        """A copy that is run at every combination of these values, and of those that it already sweeps.

        Settings that move together go in `lines`: `study.sweep({"n, D": [(50, 435), (150, 250)]})`.
        """
        added = from_python({**(lines or {}), **settings}, "sweep").entries()
        return self._of(self._spec.with_sections({"sweep": self._spec.section("sweep").with_entries(added)}))

    def replace(self, **sections: Any) -> "Study":
        """A copy with sections replaced. As in a scenario, `settings` and `parameters` merge by name.

        `None` removes a section.
        """
        return self._of(self._spec.merged(_sections(sections)))

    def to_yaml(self) -> str:
        """The text of a study file that says the same."""
        return PlainText(self._spec.with_sections({}).text)

    def _workers(self, count: int | None, progress: Progress | None = None, executor: Any = None) -> Workers:
        if count is not None:
            count = whole(from_python(count, "workers"), {}, 1, 1024)
        return Workers(count or self._spec.points[0].compute.workers, progress, executor)

    def check(self) -> str:
        """Raise `StudyError` at the first fault. Otherwise say what was understood, and what a run will cost."""
        with self._workers(None) as workers:
            return PlainText(understood(check_study(self._spec, workers)))

    def run(
        self,
        *,
        seed: int | None = None,
        draws: int | None = None,
        workers: int | None = None,
        progress: Callable[[str, float], None] | None = None,
        executor: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> Result:
        """Compute everything that the study asks. `seed`, `draws` and `workers` override those under `compute`.

        `progress` is called with the name of a stage and the share of it that is done. `executor` is a Dask client, a
        scheduler's address, or a `concurrent.futures` executor. With a `checkpoint` folder, the same call resumes an
        interrupted run, until its result has been saved.
        """
        changes = {key: value for key, value in {"seed": seed, "draws": draws}.items() if value is not None}
        spec = self._spec.with_compute(from_python(changes, "compute").entries())
        try:
            with self._workers(workers, progress, executor) as pool:
                results = run_study(spec, pool, None if checkpoint is None else Path(checkpoint).absolute())
                return Result(results, pool.checkpoint)
        except Interrupted as error:
            raise StudyError(str(error)) from None

    def simulate(self, trials: int = 1) -> pd.DataFrame:
        """Virtual trials as a long table: a row for each subject, period and time."""
        from ctsbayes.runner.single_trials import simulate_trials

        return simulate_trials(self._spec, whole(from_python(trials, "trials"), {}, 1, limits.TABLE_ROWS))

    def analyse(self, data: Data, *, columns: Mapping[str, str] | None = None) -> pd.DataFrame:
        """Apply the study's analyses to real data: a file or a DataFrame. `columns` maps roles to column names.

        What was assumed in reading the data is listed in the result's `attrs["notes"]`.
        """
        from ctsbayes.runner.single_trials import analyse_data

        table, notes = analyse_data(self._spec, read_table(data), columns or {})
        table.attrs["notes"] = notes
        return table

    def fit(
        self,
        data: Data,
        *,
        columns: Mapping[str, str] | None = None,
        where: str | None = None,
        seed: int | None = None,
        draws: int = 2000,
        tune: int = 1000,
        chains: int = 4,
        target_accept: float = 0.95,
    ) -> "Fit":
        """Update the priors with data: a file or a DataFrame. `draws` and `tune` are for each chain.

        `columns` maps `subject`, `time`, `period`, or names in the model, to column names. `where` is a condition on
        the columns, such as "dvid == 1", that chooses the rows to fit. Dose rows are always kept.
        """
        from ctsbayes.api.fit import Fit
        from ctsbayes.fitting.run import fit_study, only_point
        from ctsbayes.fitting.sampler import Sampling

        compute, accept = only_point(self._spec).compute, from_python(target_accept, "target_accept")
        options = Sampling(
            seed=compute.seed if seed is None else whole(from_python(seed, "seed"), {}, 0, 2**53),
            draws=whole(from_python(draws, "draws"), {}, 10, 100_000),
            tune=whole(from_python(tune, "tune"), {}, 10, 100_000),
            chains=whole(from_python(chains, "chains"), {}, 2, 64),
            target_accept=number(accept, {}),
            cores=compute.workers,
        )
        if not 0 < options.target_accept < 1:
            raise accept.error(f"{options.target_accept:g} is not between 0 and 1. Try 0.99.")
        return Fit(fit_study(self._spec, read_table(data), columns or {}, options, where))

    def __repr__(self) -> str:
        return f"<Study {quoted(self._spec.title)}>\n{self.to_yaml()}"


def load(path: str | os.PathLike[str]) -> Study:
    """Read a study file. Paths inside it are relative to its folder."""
    spec = Spec.load(Path(path), QUESTION_KEYS)
    return Study._of(spec)

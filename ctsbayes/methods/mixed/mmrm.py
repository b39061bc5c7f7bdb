"""The mixed model for repeated measures: the difference between two arms at one visit, from all visits' data."""

from typing import ClassVar

import numpy as np

from ctsbayes.data.trials import Rows, Trials
from ctsbayes.errors import StudyError, listed, quoted
from ctsbayes.methods.base import ENDPOINT_KEY, TEST_OUTPUTS, TWO_ARMS_KEY, Outputs, Scope, Testable
from ctsbayes.methods.hypothesis import TEST_KEYS
from ctsbayes.methods.mixed.mmrm_fit import fit_mmrm
from ctsbayes.numerics.arrays import Floats, Value
from ctsbayes.study.options import Options

_MOST_VISITS = 20


class Mmrm(Testable):
    keys: ClassVar = {
        **ENDPOINT_KEY,
        **TWO_ARMS_KEY,
        "visit": "the time at which the arms are compared (the last).",
        "covariates": "a list of baseline expressions to adjust for, each with a slope for every visit (none).",
        **TEST_KEYS,
    }
    outputs = (*TEST_OUTPUTS, "df")
    endpoint_kind = "repeated measures"
    takes_looks = True
    failure = (
        "an arm with no data at the visit that is compared, or a covariance that cannot be estimated: too few subjects "
        "at a visit, two visits that no subject shares, or an endpoint with no noise of its own at each visit"
    )

    def __init__(self, options: Options, scope: Scope) -> None:
        super().__init__(options, scope)
        self.read_two_arms(options, scope)
        self.visit = options.number("visit") if "visit" in options else None
        self._visit_at = options.place("visit") if "visit" in options else self.at
        self.covariates = scope.expressions(options, "covariates")

    @property
    def claim(self) -> str:
        when = "the last visit" if self.visit is None else f"time {self.visit:g}"
        estimate = f"the difference in mean {self.endpoint.text} at {when}, {self.arms[0]} minus {self.arms[1]},"
        if self.covariates:
            estimate += f" adjusted for {listed(each.text for each in self.covariates)},"
        return self.hypothesis.claim(estimate, "MMRM")

    def analyse(self, data: Trials) -> Outputs:
        times = self._times(data)
        visit = self._compared(times)
        self._check_levels(data, times.size)
        rows = data.rows([self.endpoint, *self.covariates], self.arms, repeated=True)
        estimate, se, df = self._fit(rows, visit) if visit in rows.visit else np.full((3, 1), np.nan)
        return self.hypothesis.wald(estimate, se, df) | {"df": df}

    def _times(self, data: Trials) -> Floats:
        """The time of each visit, which is NaN for one that only other arms have."""
        if "t" not in data.columns:
            raise self.error(
                "mmrm needs measurements over time. Give the design 'times', or the data a column of numbers named "
                "'time' (or use --columns time=NAME). For one measurement a subject, use t_test or regression."
            )
        t = data.columns["t"]
        if t.shape[1] > 1:
            t = t[:, np.isin(data.arm, [data.arms.index(name) for name in self.arms])]
        times: Floats = np.fmax.reduce(t, axis=(0, 1, 2))
        known = times[~np.isnan(times)]
        if np.any(t < times) or np.unique(known).size < known.size:
            raise self.error(
                "mmrm needs visits that subjects share, each at a time of its own. Use the planned time of each "
                "visit, and list it once."
            )
        return times

    def _compared(self, times: Floats) -> int:
        if self.visit is None:
            return int(np.nanargmax(times))
        if not (match := np.isclose(times, self.visit, rtol=1e-9, atol=0)).any():
            found = listed(f"{time:g}" for time in times[~np.isnan(times)])
            raise StudyError(f"there is no visit at time {self.visit:g}. Use one of: {found}.", self._visit_at)
        return int(match.argmax())

    def _check_levels(self, data: Trials, visits: int) -> None:
        if data.columns[self.endpoint.text].shape[3] < visits:
            raise StudyError(
                f"mmrm needs an endpoint that changes between visits, and {quoted(self.endpoint.text)} has one value a "
                "subject. Draw it 'per time', or use t_test or regression.",
                self.endpoint.at,
            )
        for covariate in self.covariates:
            if any(data.columns[name].shape[3] > 1 for name in covariate.names if name in data.columns):
                raise StudyError(
                    f"a covariate of mmrm has one value a subject, but {quoted(covariate.text)} changes between "
                    "visits. Use its baseline: in a model, a variable such as 'base = observed(y, 0)'; in data, a "
                    "column that repeats it on each of the subject's rows.",
                    covariate.at,
                )

    def _fit(self, rows: Rows, visit: int) -> Floats:
        if np.ptp(rows.period):
            raise self.error("mmrm takes one period, and these data have several. Add 'where: period == 1'.")
        _, first, subject = np.unique(rows.subject, return_index=True, return_inverse=True)
        visits, place = np.unique(rows.visit, return_inverse=True)
        if visits.size > _MOST_VISITS:
            raise self.error(
                f"mmrm takes at most {_MOST_VISITS} visits, and there are {visits.size}. Choose some with 'where'."
            )

        def grid(values: Value) -> Value:
            """(trial, subject, visit), with 0 where there is no row."""
            shape = (rows.count, first.size, visits.size)
            if subject.size < first.size * visits.size:
                values, given = np.zeros((len(values), first.size * visits.size), values.dtype), values
                values[:, subject * visits.size + place] = given
            return np.broadcast_to(values.reshape(-1, *shape[1:]), shape)

        seen = grid(rows.present)
        x = np.ones((rows.count, first.size, 2 + len(self.covariates)))
        x[..., 1] = rows.arm[first] == 0
        if self.covariates:
            earliest = seen.argmax(axis=2, keepdims=True)
            for column, values in enumerate(rows.values[1:], 2):
                x[..., column] = np.take_along_axis(grid(values), earliest, 2)[..., 0]
        return fit_mmrm(grid(rows.values[0]), seen, x, int(np.searchsorted(visits, visit)))

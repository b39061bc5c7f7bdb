"""Data sets simulated on a run's own records, for its visual predictive check."""

from functools import partial

import numpy as np
import pandas as pd

from ctsbayes.data.records.events import SteadyState, in_order
from ctsbayes.nonmem.on_records import TranslatedRun
from ctsbayes.nonmem.predictive_check import PredictiveCheck, Samples, predictive_check
from ctsbayes.numerics.arrays import Floats, Ints
from ctsbayes.numerics.random_streams import generator

_FEWEST, _MOST = 100, 500  # Data sets.
_ALL_EVENTS, _EVENTS_AT_ONCE = 1_000_000, 250_000
_SOLVER_TOLERANCE = 1e-5


def _scores(batch: int, count: int, name: str, unit: Ints) -> Floats:
    return generator(0, "predictive check", batch, name).standard_normal((count, int(unit.max()) + 1))


def _simulated(run: TranslatedRun) -> Floats:
    """Shaped (data set, observation)."""
    events, names = run.data.events, [endpoint.variable for endpoint in run.translation.endpoints]
    size = len(run.data) + int(events.additional.sum())
    total, at_once = int(np.clip(_ALL_EVENTS // size // 50 * 50, _FEWEST, _MOST)), max(_EVENTS_AT_ONCE // size, 1)
    simulated, endpoint = np.full((total, events.observed.sum()), np.nan), run.endpoint[events.observed]
    for start in range(0, total, at_once):
        batch = simulated[start : start + at_once]
        solved = run.solve(names, draw=partial(_scores, start, len(batch)), tolerance=_SOLVER_TOLERANCE)
        for index, name in enumerate(names):
            batch[:, endpoint == index] = solved[name][:, run.observations(index)]
    return simulated


def _dosing(run: TranslatedRun) -> pd.DataFrame:
    """For each record: the time since the last dose (0 before any), that dose, and whether there was one before it."""
    events = in_order(run.data.events)
    doses = pd.DataFrame({"time": events.time, "amount": events.amount}).where(pd.Series(events.dosed), axis=0)
    last = doses.groupby(events.course).ffill()
    given = pd.Series(events.dosed * np.where(events.steady_state == SteadyState.NO, 1, 2)).groupby(events.subject)
    since = np.round(np.nan_to_num(events.time - last["time"].to_numpy()), 9)
    found = pd.DataFrame({"since": since, "amount": last["amount"].fillna(0), "repeated": given.cumsum() > 1})
    return found.set_index(events.row).loc[np.asarray(events.repeat == 0), :].sort_index()


def _differ(pred: Floats, times: Floats) -> bool:
    """Whether predictions at one time differ twofold, as they do where a dose is only a covariate."""
    grouped = pd.Series(pred).groupby(times)
    return bool(((grouped.min() > 0) & (grouped.max() > 2 * grouped.min())).mean() > 0.5)


def predictive_checks(run: TranslatedRun, pred: Floats) -> tuple[tuple[PredictiveCheck, ...], list[str]]:
    """A check of each endpoint, and warnings. `pred` has a value for each record, censored or not."""
    if "DV" not in run.data.columns:
        return (), []
    events, dosing, simulated = run.data.events, _dosing(run), _simulated(run)
    checks, warnings = [], []
    for index, endpoint in enumerate(run.translation.endpoints):
        rows, name = run.observations(index), endpoint.variable
        seen, drawn, doses = run.data.columns["DV"][rows], simulated[:, rows[events.observed]], dosing[rows]
        whole = np.isfinite(drawn).all(axis=1)
        if not whole.all():
            warnings.append(
                f"{name} is not a number somewhere in {np.sum(~whole)} of the {len(drawn)} simulated data sets, which "
                "the predictive check leaves out. A study can meet the same: an ETA may make a rate negative."
            )
        if not seen.any() or not whole.any():
            continue
        clocks = {"Time": events.time[rows]}
        if doses["repeated"].any():
            clocks["Time after dose"] = doses["since"].to_numpy()
        differ = doses["amount"][doses["amount"] > 0].nunique() > 1 or _differ(pred[rows], events.time[rows])
        correction = pred[rows] if differ and np.isfinite(pred[rows]).all() else None
        censored = None if endpoint.censored is None else run.censored[rows]
        categorical = endpoint.distribution in ("binary", "ordered")
        samples = Samples(name, seen, drawn[whole], clocks, categorical, correction, endpoint.lloq, censored)
        checks.append(predictive_check(samples))
    return tuple(checks), warnings

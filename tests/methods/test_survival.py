"""Times to an event: the test against statsmodels, and the calendar against closed forms and rpact 4.4.0."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import survdiff
from support import refusal, row

import ctsbayes

LOG_RANK = {"method": "log_rank", "endpoint": "months", "arms": ["active", "control"], "direction": "lower"}
MODEL = "months ~ exponential(log(2) / 12 * hr^treated)"


def trial(hr=0.7, n=250, model=MODEL, trials=4000, analysis=(), **design):
    arms = {"control": {"n": n, "treated": 0}, "active": {"n": n, "treated": 1}}
    return ctsbayes.Study(
        settings={"hr": hr},
        model=model,
        design={"arms": arms, **design},
        analyses={"os": {**LOG_RANK, **dict(analysis)}},
        compute={"replicates": trials},
    )


def analysed(frame, **keys):
    return ctsbayes.Study(analyses={"os": {**LOG_RANK, **keys}}).analyse(frame).iloc[0]


@pytest.mark.parametrize("digits", [8, 0])  # Whole months make many ties.
def test_matches_statsmodels(digits):
    rng, treated = np.random.default_rng(1), np.arange(90) % 3 == 0
    months, event = np.round(rng.exponential(np.where(treated, 9, 5)), digits) + 1, rng.random(90) < 0.8
    frame = pd.DataFrame({"arm": np.where(treated, "active", "control"), "months": months, "event": event * 1})
    found, cox = analysed(frame), PHReg(months, treated * 1.0, event, ties="efron").fit()
    assert found["p"] == pytest.approx(survdiff(months, event, treated)[1])
    assert [found["estimate"], found["se"]] == pytest.approx([cox.params[0], cox.bse[0]])
    assert analysed(frame.assign(event=1 - frame["event"]).rename(columns={"event": "CNSR"}))["p"] == found["p"]
    at = np.array([0.3])
    score = cox.model.score(at)[0] / np.sqrt(-cox.model.hessian(at)[0, 0])
    assert analysed(frame, margin=0.3)["p"] == pytest.approx(2 * stats.norm.sf(abs(score)))


def test_real_data_must_say_what_is_censored():
    frame = pd.DataFrame({"arm": ["active", "control"] * 4, "months": range(1, 9), "status": [1, 2] * 4})
    assert "event: status == 1" in refusal(lambda: analysed(frame))
    assert "takes the value 2" in refusal(lambda: analysed(frame, event="status"))
    found = analysed(frame, event="status == 2")
    assert found["separated"]
    assert -5 < found["estimate"] < 0


@pytest.mark.parametrize(
    ("column", "event", "censored"),
    [
        ("event", "AE", "Censored"),
        ("censored", "uncensored", "censored"),
        ("event", "dead", "alive"),
        ("CNSR", "N", "Y"),
    ],
)
def test_words_for_censoring_are_read_by_their_meaning(column, event, censored):
    frame = pd.DataFrame({"arm": ["active", "control"] * 6, "months": range(1, 13)})
    seen = np.arange(12) % 3 > 0
    found = analysed(frame.assign(**{column: np.where(seen, event, censored)}))
    assert found["events"] == 8
    assert found["p"] == pytest.approx(survdiff(frame["months"], seen, frame["arm"])[1])
    looked = analysed(frame.assign(entry_time=0, **{column: np.where(seen, event, censored)}), looks=[0.5, 1])
    assert (looked["events"], looked["p"]) == (8, found["p"])
    unclear = frame.assign(**{column: np.where(seen, "dead", "lost")})
    assert "does not say whether the time is censored" in refusal(lambda: analysed(unclear))


def test_power_and_duration_agree_with_rpact():
    found = row(trial(accrual=18, events=250))
    assert found["assurance"] == pytest.approx(0.80505, abs=4 * found["assurance_se"] + 0.005)  # Schoenfeld's error.
    assert found["expected_duration"] == pytest.approx(23.938, abs=4 * found["expected_duration_se"] + 0.1)
    assert (found["expected_events"], found["too_few_events"]) == (250, 0)


def test_events_by_a_date_with_dropout():
    study = trial(1, model=MODEL + "\nleaves ~ exponential(0.02)", accrual=18, duration=24, dropout={"time": "leaves"})
    found, hazard = row(study), np.log(2) / 12
    both = hazard + 0.02
    share = hazard / both * (1 - (np.exp(-6 * both) - np.exp(-24 * both)) / (18 * both))
    assert found["expected_events"] == pytest.approx(500 * share, abs=4 * found["expected_events_se"])
    assert found["assurance"] == pytest.approx(0.025, abs=4 * np.sqrt(0.025 * 0.975 / 4000))


def test_looks_count_events_and_keep_the_level():
    found = row(trial(1, accrual=40, events=200, trials=12_000, analysis={"looks": [0.5, 1], "spending": "pocock"}))
    assert found["assurance"] == pytest.approx(0.025, abs=4 * np.sqrt(0.025 * 0.975 / 12_000))
    assert found["stop_efficacy_1"] == pytest.approx(0.0155, abs=4 * np.sqrt(0.0155 / 12_000))
    assert found["expected_events"] == pytest.approx(200 - 100 * found["stop_efficacy_1"])
    assert found["expected_n"] < 500


def test_a_simulated_trial_is_analysed_as_it_was_in_the_run():
    study = trial(accrual=18, events=250, trials=30, analysis={"looks": [0.6, 1], "keep": ["estimate"]})
    again = study.analyse(study.simulate(30))
    assert again["estimate"].mean() == pytest.approx(row(study)["estimate_mean"])
    assert set(again["events"]) == {150, 250}


def test_events_that_never_come_are_counted():
    model = "cured ~ bernoulli(0.5)\nonset ~ exponential(1)\nmonths = where(cured, inf, onset)"
    result = trial(n=20, model=model, events=22).run()
    short, error = result.summary.loc[0, ["too_few_events", "too_few_events_se"]]
    assert short == pytest.approx(stats.binom.cdf(21, 40, 0.5), abs=4 * error)
    assert any("never reached" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"events": 501}, "only 500 subjects"),
        ({"events": 100, "duration": 12}, "Keep one"),
        ({"model": "months ~ normal(hr * treated, 1)"}, "negative"),
        ({"events": 100, "analysis": {"method": "t_test"}}, "Add a log_rank"),
    ],
)
def test_impossible_designs(changes, words):
    assert words in refusal(lambda: trial(trials=10, **changes).run())

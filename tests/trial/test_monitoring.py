"""Doses that follow samples, against a plain loop over events that reads the samples from the simulated data."""

import numpy as np
import pytest
from scipy import integrate

import ctsbayes
from ctsbayes.dynamics.time_course import TimeCourse

MODEL = """
k ~ lognormal(median=0.1, cv=0.4)
d/dt(A) = -k * A
conc = A / 20
y ~ lognormal(median=conc + 0.01, cv=0.3)
"""
RULE = "adjust=previous * min(3 / latest(y), 2)"
TIMES = [0, 6, 24, 30, 33, 50, 72, 96]


def study(doses, model=MODEL, times=TIMES, n=12, inputs=None, sections=None, **design):
    arm = {"n": n, "A": doses, **(inputs or {})}
    return ctsbayes.Study(model=model, design={"times": times, "arms": {"a": arm}, **design}, **(sections or {}))


def prescribed(rows, times, amount=100.0):
    doses, before = [], None
    for time in times:
        fresh = [] if before is None else rows["y"][(rows["time"] > before) & (rows["time"] <= time)].dropna()
        if len(fresh):
            amount *= min(3 / fresh.iloc[-1], 2)
        doses.append((time, amount))
        before = time
    return doses


def amount_at(time, doses, k, lag=0.0, duration=0.0):
    total = 0.0
    for given, amount in doses:
        if (since := time - given - lag) > 1e-9:
            ran = min(since, duration)
            total += amount * (-np.expm1(-k * ran) / (k * duration) if duration else 1) * np.exp(-k * (since - ran))
    return total


def assert_follows(data, doses_of, **entry):
    for _, rows in data.groupby("subject"):
        seen = rows.dropna(subset="A")
        expected = [amount_at(time, doses_of(rows), rows["k"].iloc[0], **entry) for time in seen["time"]]
        assert seen["A"].tolist() == pytest.approx(expected, rel=1e-6, abs=1e-12)


@pytest.mark.parametrize("entry", [{}, {"lag": 7}, {"duration": 8}, {"lag": 15, "duration": 30}])
def test_each_dose_follows_the_last_recorded_sample(entry):
    extra = "".join(f", {key}={value}" for key, value in entry.items())
    data = study(f"doses(100, every=12, count=8, {RULE}{extra})").simulate()
    assert_follows(data, lambda rows: prescribed(rows, np.arange(8) * 12), **entry)


def test_samples_below_the_limit_change_nothing():
    data = study(f"doses(100, every=12, count=8, {RULE})", lloq={"y": 2}).simulate()
    assert 0.2 < data["y"].isna().mean() < 0.8
    assert_follows(data, lambda rows: prescribed(rows, np.arange(8) * 12))


@pytest.mark.parametrize("until", ["", ", until=leaves"])
@pytest.mark.parametrize("leaves", ["~ exponential(0.02)", "= where(observed(y, 24) > 2, 24, inf)"])
def test_dosing_after_dropout(until, leaves):
    model = f"{MODEL}leaves {leaves}\nlast = at(A, 96)"
    data = study(f"doses(100, every=12, count=8, {RULE}{until})", model, dropout={"time": "leaves"}).simulate()
    assert 0 < (data["leaves"] < 90).mean() < 1
    for _, rows in data.groupby("subject"):
        k, end, last = rows[["k", "leaves", "last"]].iloc[0]
        doses = prescribed(rows, [time for time in np.arange(8) * 12 if not until or time < end])
        assert last == pytest.approx(amount_at(96, doses, k), rel=1e-6)


def test_several_regimens_with_each_subjects_own_times():
    model = f"{MODEL}begins ~ uniform(0, 40)"
    doses = f"doses(50, start=3, every=20, count=4) + doses(100, start=begins, every=9, count=7, {RULE})"

    def given(rows):
        return [(3 + 20 * i, 50) for i in range(4)] + prescribed(rows, rows["begins"].iloc[0] + 9 * np.arange(7))

    assert_follows(study(doses, model).simulate(), given)


def test_a_missed_dose_is_still_the_previous_one():
    times = list(range(0, 97, 12))
    data = study(f"doses(100, every=12, count=8, missed=0.3, {RULE})", times=times, n=40).simulate()
    shares = []
    for _, rows in data.groupby("subject"):
        amounts = rows["A"].to_numpy()
        taken = amounts[1:] * np.exp(12 * rows["k"].iloc[0]) - amounts[:-1]
        shares += list(taken / [amount for _, amount in prescribed(rows, times[:-1])])
    assert set(np.round(shares, 6)) == {0, 1}
    assert np.mean(shares) == pytest.approx(0.7, abs=4 * np.sqrt(0.21 / len(shares)))


@pytest.mark.parametrize("washout", [None, 5])
def test_each_period_starts_from_its_own_amount(washout):
    design = {"washout": washout} if washout else {}
    data = study(f"doses(first, every=12, count=8, {RULE})", inputs={"first": [100, 40, 70]}, n=4, **design).simulate()
    for _, subject in data.groupby("subject"):
        doses = []
        for period, rows in subject.groupby("period"):
            shift, own = 101 * (period - 1), prescribed(rows, np.arange(8) * 12, rows["first"].iloc[0])
            doses = (doses if washout else []) + [(time + shift, amount) for time, amount in own]
            expected = [amount_at(time + shift, doses, rows["k"].iloc[0]) for time in TIMES]
            assert rows["A"].tolist() == pytest.approx(expected, rel=1e-6)


def test_a_trough_at_steady_state_adjusts_the_first_dose():
    data = study(f"doses(100, every=12, count=8, steady_state=true, {RULE})").simulate()
    assert_follows(data, lambda rows: prescribed(rows, np.arange(-100, 8) * 12))


def test_a_nonlinear_model_that_reads_the_clock_and_its_last_dose():
    model = (
        "d/dt(A) = -8 * A / (30 + A) - 1e-5 * t * A - 1e-4 * last_dose(A) * A\ny ~ lognormal(median=A / 20 + 1, cv=0.3)"
    )
    rows = study(
        f"doses(100, every=24, count=4, {RULE})", model, n=1, sections={"compute": {"tolerance": 1e-9}}
    ).simulate()
    amount = 0.0
    for time, dose in prescribed(rows, np.arange(4) * 24):
        amount = integrate.solve_ivp(
            lambda t, a, dose=dose: -8 * a / (30 + a) - 1e-5 * t * a - 1e-4 * dose * a,
            (time, time + 24),
            [amount + dose],
            rtol=1e-10,
        ).y[0, -1]
    assert rows["A"].iloc[-1] == pytest.approx(amount, rel=1e-5)


@pytest.mark.parametrize("amount", ["300 / observed(y, 24)", "second"])
def test_an_amount_from_one_sample(amount):
    doses = f"doses(100) + doses({amount}, start=24, every=12, count=3)"
    data = study(doses, f"{MODEL}second = 300 / observed(y, 24)" if amount == "second" else MODEL).simulate()
    assert_follows(data, lambda rows: [(0, 100), *((time, 300 / rows["y"].iloc[2]) for time in (24, 36, 48))])


def test_a_rule_on_the_change_from_a_baseline():
    model = f"{MODEL.rstrip()} per time\nratio = y / observed(y, 6)"
    data = study("doses(100, every=48, count=2, adjust=previous * latest(ratio))", model).simulate()
    assert_follows(data, lambda rows: [(0, 100), (48, 100 * rows["y"].iloc[4] / rows["y"].iloc[1])])


def test_a_later_sample_is_refused_even_if_the_doses_do_not_change_it():
    with pytest.raises(ctsbayes.StudyError, match="not yet taken"):
        study("doses(observed(w, 24))", f"{MODEL}w ~ normal(70, 1)\nlater = observed(w, 24)").simulate()


def test_a_users_own_previous_wins():
    data = study("doses(100, every=48, count=2, adjust=previous)", f"{MODEL}previous = 7").simulate()
    assert_follows(data, lambda rows: [(0, 100), (48, 7)])


def test_the_doses_that_are_solved_grow_with_the_length_and_not_its_square(monkeypatch):
    run, doses = TimeCourse.run, []

    def counting(course, values, *others):
        doses.append(sum(regimen.times(values).shape[-1] for regimen in course.regimens))
        return run(course, values, *others)

    monkeypatch.setattr(TimeCourse, "run", counting)
    totals = []
    for months in (12, 24):
        year = study(f"doses(100, every=24, count={30 * months}, {RULE})", times=[720 * (m + 1) for m in range(months)])
        year.simulate()
        totals.append(sum(doses))
        doses.clear()
    assert totals[1] < 2.2 * totals[0]


@pytest.mark.parametrize(
    ("doses", "design", "message"),
    [
        ("doses(100, every=12, count=8, adjust=previous - 80)", {}, "dose of -60 into 'A' at 24, when previous = 20"),
        ("doses(0, every=12, count=8, adjust=1 / latest(A))", {}, r"dose of inf .* latest\(A\) = 0"),
        ("doses(9, every=12, count=8, adjust=log(-latest(y)))", {}, "dose of nan"),
        ("doses(100) + doses(observed(y, 24), start=12)", {}, "not yet taken"),
        ("doses(100) + doses(observed(y, 25), start=48)", {}, "no sample is taken at 25"),
        ("doses(100) + doses(observed(y, 24), start=24)", {"lloq": {"y": 9}}, "Use adjust="),
        ("doses(latest(y))", {}, "is for adjust="),
        ("doses(100, start=observed(y, 0))", {}, "not its start"),
        ("doses(100, every=12, count=8, adjust=conc)", {}, "'conc' changes with time"),
        ("doses(100, every=12, count=8, adjust=latest(why))", {}, "reads samples over time"),
        ("doses(100, every=12, count=8, until=where(observed(A, 96) > 0.001, 0, inf))", {}, "what happens after it"),
    ],
)
def test_refusals(doses, design, message):
    with pytest.raises(ctsbayes.StudyError, match=message):
        study(doses, **design).simulate()


@pytest.mark.parametrize(
    ("doses", "extra", "what"),
    [
        (f"doses(100, every=12, count=8, {RULE})", "", "doses that follow samples"),
        ("doses(100, every=12, count=8, until=10 / k)", "", "an until that differs between subjects"),
        ("doses(9, bioavailability=F)", "occasion = t > 9\nF ~ uniform(0, 1) per occasion", "drawn per occasion"),
    ],
)
def test_a_formula_and_the_information_matrix_refuse_by_name(doses, extra, what):
    model, arms = f"{MODEL}{extra}\nz = b * observed(y, 96)", {name: {"n": 9, "A": doses} for name in "ab"}
    shared = {"model": model, "parameters": {"b": 1}, "settings": {"late": 50}}
    shared["design"] = {"times": [24, "late", 96], "arms": arms}
    test = {"test": {"method": "t_test", "endpoint": "z", "arms": ["a", "b"]}}
    with pytest.raises(ctsbayes.StudyError, match=what):
        ctsbayes.Study(**shared, analyses=test, compute={"method": "approximation"}).run()
    optimize = {"vary": {"late": [30, 90]}, "criterion": "D", "endpoint": "z", "estimate": ["b"]}
    with pytest.raises(ctsbayes.StudyError, match=what):
        ctsbayes.Study(**shared, optimize=optimize).run()

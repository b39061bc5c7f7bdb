import numpy as np
import pytest

import ctsbayes


def simulate(model, times, n=5, design=None, **inputs):
    design = {"times": times, "arms": {"a": {"n": n, **inputs}}, **(design or {})}
    return ctsbayes.Study(model=model.replace(";", "\n"), design=design).simulate()


def by_subject(data, name):
    return data[name].to_numpy().reshape(data["subject"].nunique(), -1)


@pytest.mark.parametrize(
    ("occasion", "changes"),
    [
        ("floor(t / 24)", [1, 0, 1, 0, 1]),
        ("where(t < 24, 1, 2)", [0, 0, 1, 0, 0]),
        ("where(t <= 24, 1, 2)", [0, 0, 0, 1, 0]),
        ("t >= 20 and t < 40", [0, 0, 1, 0, 1]),
        ("t > 13 and t < 14", [0, 0, 1, 0, 0]),
        ("3", [0, 0, 0, 0, 0]),
    ],
)
def test_a_new_draw_comes_with_each_change(occasion, changes):
    data = simulate(f"occasion = {occasion}; x ~ normal(0, 1) per occasion; y = x + 0 * t", [-1, 0, 12, 24, 30, 48])
    assert ((np.diff(by_subject(data, "y")) != 0) == changes).all()


def test_correlated_variables_are_independent_between_occasions():
    model = "occasion = floor(t / 7); a ~ normal(0, 2) per occasion; b ~ lognormal(t, 1) per occasion; cor(a, b) = 0.6"
    data = simulate(model, [1, 3, 8], n=4000)
    a, b = by_subject(data, "a") / 2, np.log(by_subject(data, "b")) - [1, 3, 8]
    assert b[:, 0] == pytest.approx(b[:, 1])
    expected = np.kron([[1, 0.6], [0.6, 1]], np.eye(2))
    assert np.cov(np.c_[a[:, 1:], b[:, 1:]].T) == pytest.approx(expected, abs=4 * np.sqrt(2 / 4000))


def test_equations_doses_and_summaries_against_a_loop_over_days():
    model = (
        "occasion = floor(t / 24); k ~ lognormal(median=0.03, cv=0.5) per occasion; F ~ beta(4, 2) per occasion;"
        "d/dt(A) = -k * A; bioavailability(A) = F; area = auc(A, 0, 96); top = peak(A, 0, 96); last = at(A, 96)"
    )
    for _, rows in simulate(model, [0, 24, 48, 72], A="doses(100, every=24, count=4)").groupby("subject"):
        amount, area, top = 0.0, 0.0, 0.0
        for k, share, seen in rows[["k", "F", "A"]].to_numpy():
            assert seen == pytest.approx(amount)
            amount += 100 * share
            top, area = max(top, amount), area - amount * np.expm1(-24 * k) / k
            amount *= np.exp(-24 * k)
        assert rows["k"].nunique() == 4
        assert rows[["area", "top", "last"]].iloc[0].tolist() == pytest.approx([area, top, amount])


def test_adjusted_doses_feel_each_occasion():
    model = "occasion = floor(t / 24); k ~ lognormal(median=0.03, cv=0.5) per occasion; d/dt(A) = -k * A"
    data = simulate(model, [0, 24, 48, 72], A="doses(100, every=24, count=3, adjust=100 - latest(A))")
    assert by_subject(data, "A")[:, 1:] == pytest.approx(100 * np.exp(-24 * by_subject(data, "k")[:, :-1]))


def test_an_input_by_period():
    data = simulate("x ~ uniform(0, 1) per occasion; A(0) = x; d/dt(A) = 0", [1], occasion=[1, 1, 2, 1])
    assert ((np.diff(by_subject(data, "A")) != 0) == [0, 1, 1]).all()


def test_occasions_go_on_being_new_in_a_later_period():
    data = simulate("occasion = t >= 5; x ~ normal(0, 1) per occasion", [0, 9], drug=[0, 1])
    assert data["x"].nunique() == len(data)


def test_a_subjects_draws_do_not_depend_on_the_length_of_the_trial_or_on_other_subjects():
    model = "gap ~ uniform(3, 9); occasion = floor(t / gap); x ~ normal(0, 1) per occasion"
    short, long = simulate(model, [0, 10], n=3), simulate(model, [0, 10, 90], n=30)
    assert (by_subject(short, "x") == by_subject(long, "x")[:3, :2]).all()


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("occasion = t", "cannot be read from its form"),
        ("d/dt(A) = 1; occasion = A > 2", "cannot depend on 'A'"),
        ("occasion = t > 2; z ~ normal(0, 1); cor(x, z) = 0.5", "not drawn equally often"),
        ("occasion = t > 2; z ~ uniform(0, 1 + t) per occasion", "only a normal or lognormal"),
        ("", "occasion"),
    ],
)
def test_refusals(lines, message):
    with pytest.raises(ctsbayes.StudyError, match=message):
        simulate(f"x ~ normal(0, 1) per occasion; {lines}", [0, 9])


def test_the_arguments_of_a_dose_take_the_value_at_its_time():
    model = "occasion = floor(t / 24); late ~ uniform(1, 40) per occasion; d/dt(A) = -0.02 * A"
    data = simulate(model, [0, 24, 48, 72, 96], A="doses(100, every=24, count=4, lag=late, adjust=previous + 10)")
    since = 96 - 24 * np.arange(4) - by_subject(data, "late")[:, :4]
    expected = ((100 + 10 * np.arange(4)) * np.exp(-0.02 * since) * (since > 0)).sum(axis=1)
    assert by_subject(data, "A")[:, -1] == pytest.approx(expected)

"""Titration when larger doses would exceed a saturable clearance."""

import numpy as np
import pytest

import ctsbayes


def titrated(amount, unit=1):
    model = f"""
        Vm ~ lognormal(median=20, cv=0.4)
        d/dt(central) = -Vm * conc / (4 + conc) / {unit}
        conc = {unit} * central / 40
        low = at(conc, 0)
        effect = low / (low + 1)
    """
    arm = {"n": 20, "amount": amount, "central": "doses(amount, every=24, steady_state=true)"}
    return ctsbayes.Study(model=model, design={"arms": {"all": arm}}).simulate()


@pytest.mark.parametrize(("cap", "unit"), [(np.inf, 1), (5000, 1), (400, 1), (np.inf, 1000)])
def test_doses_meet_the_integrated_michaelis_menten_equation(cap, unit):
    rows = titrated(f"titrate(low, 15, max={cap})" if cap < np.inf else "titrate(low, 15)", unit)
    rise = rows["amount"] * unit / 40
    np.testing.assert_allclose(4 * np.log1p(rise / rows["low"]) + rise, rows["Vm"] * 24 / 40, rtol=1e-6)
    capped = rows["amount"] == cap
    np.testing.assert_allclose(rows["low"][~capped], 15, rtol=1e-6)
    assert (rows["low"][capped] < 15).all()
    assert capped.any() == (cap == 400)


@pytest.mark.parametrize(("cap", "words"), [("", "unreachable"), (", max=5000", "no steady state")])
def test_a_target_that_no_steady_state_reaches_is_refused(cap, words):
    with pytest.raises(ctsbayes.StudyError, match=words):
        titrated(f"titrate(effect, 2{cap})")

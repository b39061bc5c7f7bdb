"""The method in Python, a step at a time: draw, power, summarise."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import STUDY, load_text, refusal, two_arms

import ctsbayes

SCENARIOS = {"prior": {"fitted": {}, "sceptical": {"parameters": {"delta": "normal(0, 0.2)"}}}}


def z_power(delta, sigma=1.0, n=100):
    return stats.norm.sf(stats.norm.isf(0.025) - delta / (sigma * np.sqrt(2 / n)))


@pytest.fixture
def study(tmp_path):
    return load_text(tmp_path, STUDY)


@pytest.mark.parametrize("method", ["approximation", "simulation"])
def test_the_steps_give_what_a_run_gives(study, method):
    study = study.sweep(n=[20, 60]).replace(compute={"method": method, "seed": 4, "draws": 256, "target_power": 0.6})
    result, power = study.run(), study.power(study.draw())
    assert power.dims == ("n", "analysis", "draw")
    np.testing.assert_array_equal(power, result.power)
    for summary in (ctsbayes.summarise(power), ctsbayes.summarise(result.power)):
        for name in summary.data_vars:
            np.testing.assert_allclose(summary[name].values.ravel(), result.summary[name], err_msg=name)


def test_draws_follow_the_priors_and_the_seed(study):
    draws = study.draw(4096, seed=1)
    assert dict(draws.sizes) == {"draw": 4096}
    assert stats.kstest(draws["delta"], stats.norm(0.3, 0.2).cdf).statistic < 0.005
    assert (draws["sigma"] == 1).all()
    assert draws.equals(study.draw(4096))
    assert not draws.equals(study.draw(4096, seed=2))


@settings(max_examples=15)
@given(st.lists(st.tuples(st.floats(-1, 1), st.floats(0.2, 5)), min_size=1, max_size=6))
def test_power_at_any_truths_is_the_closed_form(rows):
    study = two_arms(
        "y ~ normal(delta * treated, sigma)", parameters={"delta": "normal(0, 1)", "sigma": "lognormal(0, 1)"}
    )
    frame = pd.DataFrame(rows, columns=["delta", "sigma"])
    np.testing.assert_allclose(study.power(frame).squeeze("analysis"), z_power(frame.delta, frame.sigma), atol=1e-9)


def test_a_grid_and_chains_are_flattened(study):
    grid = xr.Dataset(coords={"delta": [0.1, 0.4], "sigma": [1.0, 2.0, 3.0]})
    expected = z_power(grid["delta"] / grid["sigma"]).ravel()
    np.testing.assert_allclose(study.power(grid).squeeze(), expected)
    chains = xr.Dataset({"delta": (("chain", "draw"), [[0.1, 0.2], [0.3, 0.4]])}, {"draw": [0, 1]})
    for posterior in (chains, xr.DataTree.from_dict({"posterior": chains})):
        np.testing.assert_allclose(study.power(posterior).squeeze(), z_power(np.array([0.1, 0.2, 0.3, 0.4])))


def test_a_computed_parameter_follows_or_is_said_to_disagree():
    study = two_arms(parameters={"half": "normal(0.15, 0.1)", "delta": "2 * half"})
    assert study.power({"half": [0.2]}).item() == pytest.approx(z_power(0.4))
    with pytest.warns(UserWarning, match="disagrees with the study's"):
        study.power(study.draw(4).assign(half=0.0))


def test_a_constant_in_old_draws_does_not_silently_undo_a_change(study):
    with pytest.warns(UserWarning, match="'sigma' is used"):
        study.replace(parameters={"sigma": 2}).power(study.draw(8))


@pytest.mark.parametrize("name", ["replicates", "target_power", "assurance", "draw", "draws"])
def test_a_users_name_displaces_none_of_ours(name):
    study = two_arms(f"y ~ normal(delta * treated, {name})", sections={"settings": {name: 1}}).sweep({name: [2, 4]})
    result = study.run(draws=256)
    for power in (result.power, study.power(study.draw(256))):
        for column in ("assurance", "power_sd", "p_powered"):
            np.testing.assert_allclose(ctsbayes.summarise(power)[column].values.ravel(), result.summary[column])


def test_power_that_has_lost_its_replicates_is_warned_of(study):
    with pytest.warns(UserWarning, match="simulation noise"):
        ctsbayes.summarise(study.run(draws=16).dataset["power"])


def test_bad_draws_are_named(study):
    assert "lack 'delta'" in refusal(lambda: study.power({"sigma": [1, 2]}))
    assert "in draw 2" in refusal(lambda: study.power(pd.DataFrame({"delta": [0.1, None]})))
    assert "is a setting" in refusal(lambda: study.power({"delta": [0.1], "n": [5]}))
    assert "Dataset or a DataFrame" in refusal(lambda: study.power(np.zeros((3, 2))))
    with pytest.warns(UserWarning, match="sigam"):
        study.power({"delta": [0.1], "sigam": [2]})


def test_points_with_different_priors_need_a_choice(study):
    study = study.replace(scenarios=SCENARIOS)
    assert "study.set(prior='fitted')" in refusal(study.draw)
    assert float(study.set(prior="sceptical").draw(1024)["delta"].mean()) == pytest.approx(0, abs=4 * 0.2 / 32)
    assert "sceptical" in refusal(lambda: study.set(prior="skeptical"))
    assert study.set(prior="sceptical").replace(parameters={"delta": 2}).draw(1)["delta"].item() == 2
    assert not study.set(prior="sceptical").run(draws=16).warnings


def test_sorted_draws_have_the_error_of_independent_ones(study):
    power = study.power({"delta": np.sort(np.random.default_rng(0).normal(0.3, 0.2, 4000))})
    # An SD from 16 groups has a relative error of 1 / sqrt(30).
    error = ctsbayes.summarise(power)["assurance_se"].item()
    assert error == pytest.approx(power.std().item() / np.sqrt(4000), rel=4 / np.sqrt(30))


def test_a_study_can_be_read_and_compared(study):
    assert study.set(n=80).settings == {"n": 80}
    assert study.sections["design"]["arms"]["active"] == {"n": "n", "treated": 1}
    same = ctsbayes.Study(**study.sections).replace(parameters={"delta": "normal(0.30,0.2)"}).set(n=100.0)
    assert same == study
    assert len({same, study}) == 1
    assert study != study.set(n=101)
    assert study != study.replace(model="y ~ normal(delta * treated, 2 * sigma)")
    study.sections["settings"]["n"] = 5
    assert study.settings["n"] == 100


def test_the_same_path_in_another_folder_is_another_study(tmp_path):
    text = STUDY.replace("normal(0.3, 0.2)", 'from_file("draws.csv")')
    (tmp_path / "other").mkdir()
    assert load_text(tmp_path, text) == load_text(tmp_path, text, "copy.yaml")
    assert load_text(tmp_path, text) != load_text(tmp_path / "other", text)


def test_priors_from_python_reach_the_study(study):
    assert study.replace(parameters={"delta": stats.norm(0.3, 0.2)}) == study
    posterior = pd.DataFrame({"delta": np.linspace(0, 0.6, 400), "eta": 0.0})
    for own in (
        study.replace(parameters=posterior),
        ctsbayes.Study(**study.sections | {"parameters": posterior.assign(sigma=1.0)}),
    ):
        assert set(own.draw(8)) == {"delta", "sigma"}
        summary = ctsbayes.summarise(own.power(own.draw(4096)))
        assert summary["assurance"].item() == pytest.approx(
            z_power(posterior["delta"]).mean(), abs=4 * summary["assurance_se"].item()
        )
        assert ctsbayes.Study(**own.sections) == own

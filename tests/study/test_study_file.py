import numpy as np
import pytest
from support import STUDY, load_text, refusal, row, two_arms

import ctsbayes

MISTAKES = [
    ("sigma)", "sigam)", ["line 7", "'sigma'"]),
    ("compute", "compuet", ["line 14", "'compute'"]),
    ("  sigma: 1", "  sigma: 1\n  sigma: 2", ["line 6", "repeated"]),
    ("  sigma: 1", "  sigma: normal(1, 1)", ["line 7", "negative", "truncated"]),
    ("  y ~", "  a = b\n  b = a\n  y ~", ["line 7", "'a' and 'b'", "cycle"]),
    ("z_test,", "z_test, alpha: 5,", ["line 13", "write 0.05"]),
    ("z_test,", "z_test, alpha: 0.95,", ["write 0.05"]),
    ("z_test,", "z_test, alpha: 0,05,", ["decimals"]),
    ("z_test,", "z_test, sides: 1, direction: either,", ["direction"]),
    ("z_test", "ztest", ["'z_test'"]),
    ("endpoint: y", "endpoint: Y", ["'y'"]),
    ("[active, control]", "[active, placebo]", ["'placebo'", "control"]),
    ("[active, control]", "[active, active]", ["different"]),
    ("n: 100", "n: 10.5", ["line 10", "whole"]),
    ("n: 100", "n: 0", ["at least 1"]),
    ("n: n, treated: 0", "n: n", ["line 10", "'control'", "'treated'"]),
    ("treated: 0}", "treated: 0", ["line 10", "YAML"]),
    ("  sigma: 1", "  sigma: 1\n  n: 3", ["line 6", "both a setting and a parameter"]),
    ("compute:", "sweep: {m: [1, 2]}\ncompute:", ["'m'", "setting"]),
    ("compute:", "sweep: {n: [10, 10]}\ncompute:", ["twice"]),
    ("compute:", "sweep: {n: [10, 2.5]}\ncompute:", ["whole", "n = 2.5"]),
    ("compute:", "format: 2\ncompute:", ["format 1"]),
    ("compute:", "sweep: {n: [9]}\nscenarios: {a: {b: {settings: {n: 5}}}}\ncompute:", ["both the sweep"]),
    ("normal(0.3, 0.2)", "!!python/object/apply:os.getpid []", ["line 4", "tag"]),
]


@pytest.mark.parametrize(("old", "new", "words"), MISTAKES)
def test_each_mistake_gets_its_place_cause_and_mend(tmp_path, old, new, words):
    for action in ("run", "check"):
        message = refusal(lambda action=action: getattr(load_text(tmp_path, STUDY.replace(old, new)), action)())
        assert all(word in message for word in ["study.yaml", *words]), message


def test_settings_follow_sweeps_and_set(tmp_path):
    study = load_text(tmp_path, STUDY.replace("n: 100", "n: 0.7 * total\n  total: 90"))
    direct = load_text(tmp_path, STUDY).sweep(n=[63, 140]).run().summary["assurance"].tolist()
    assert study.sweep(total=[90, 200]).run().summary["assurance"].tolist() == direct
    assert row(study.set(total=200))["assurance"] == direct[1]
    assert row(study.sweep(total=[10, 20]).set(total=200))["assurance"] == direct[1]
    assert row(study)["assurance"] == direct[0]


def test_scenarios_and_sweeps_cross_and_share_draws(tmp_path):
    extra = "scenarios: {prior: {no: {}, low: {parameters: {delta: normal(0.1, 0.2)}}}}\nsweep: {n: [20, 50, 90]}"
    result = load_text(tmp_path, STUDY + extra).run()
    assert result.power.sizes == {"prior": 2, "n": 3, "analysis": 1, "draw": 1024}
    assert list(result.summary.columns[:3]) == ["prior", "n", "analysis"]
    delta = result.dataset["delta"]
    assert delta.dims == ("prior", "draw")
    np.testing.assert_allclose(delta.sel(prior="no") - delta.sel(prior="low"), 0.2)


def test_a_setting_named_like_a_column_is_prefixed():
    study = two_arms("y ~ normal(mean * delta * treated, 1)", sections={"settings": {"mean": 1}}).sweep(mean=[1, 2])
    tables = study.run(draws=32).tables
    assert (tables["summary"].columns[0], tables["parameters"].columns[0]) == ("mean", "setting_mean")


def test_an_input_may_share_a_settings_name(tmp_path):
    text = STUDY.replace("n: 100", "n: 100\n  treated: 1").replace("n, treated: 1", "n, treated: treated")
    assert row(load_text(tmp_path, text)) == row(load_text(tmp_path, STUDY))


def test_library_files_and_text_join(tmp_path):
    (tmp_path / "end.model").write_text("# mine\ny ~ normal(effect, 1)\n")
    known = {"CL_pop": 2, "omega_CL": 0.3, "E0": 0, "slope": 1}
    joined = two_arms(
        parameters=known,
        sections={"model": ["steady_state", "linear_effect", tmp_path / "end.model", "dose = treated"]},
    )
    written = two_arms("CL ~ lognormal(log(2), 0.3)\ny ~ normal(treated / CL, 1)", parameters={})
    assert row(joined)["assurance"] == pytest.approx(row(written)["assurance"])


def test_what_has_no_effect_is_pointed_out():
    result = two_arms(sections={"settings": {"k": 1}}).sweep(k=[1, 2]).run(draws=32)
    assert "'k'" in result.warnings[0]


def test_a_study_survives_being_written_out(tmp_path):
    study = two_arms("x = delta  # note\ny ~ normal(x * treated, 1)", margin=0.1)
    assert row(load_text(tmp_path, study.to_yaml())) == row(study)


def test_python_mistakes_name_their_key():
    assert "Did you mean 'model'" in refusal(lambda: ctsbayes.Study(modle="y = 1"))
    assert "analyses.primary.alpha" in refusal(two_arms(alpha=5).run)


def test_a_list_may_wrap_after_a_comma(tmp_path):
    study = load_text(tmp_path, STUDY + "sweep:\n  n: [100, 124,\n      130]\n")
    assert study.sections["sweep"] == {"n": [100, 124, 130]}

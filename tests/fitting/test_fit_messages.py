"""What a fit says of its sampling and its priors, and what it does about its files."""

import os

import pandas as pd
import pytest
from support import command, refusal

import ctsbayes
from ctsbayes.fitting.run import convergence_failures, divergence_warnings


@pytest.mark.parametrize(("divergences", "failures", "warnings"), [(0, 0, 0), (1, 0, 1), (8, 0, 1), (9, 1, 0)])
def test_a_rare_divergence_is_only_a_warning(divergences, failures, warnings):
    table = pd.DataFrame([{"parameter": "a", "r_hat": 1.0, "ess_bulk": 900, "ess_tail": 900}])
    said = convergence_failures(table, divergences, 8000), divergence_warnings(divergences, 8000)
    assert tuple(map(len, said)) == (failures, warnings)
    assert all(f"{divergences} of its 8,000 draws" in text for texts in said for text in texts)


@pytest.mark.slow
def test_a_fit_says_what_the_data_reach_and_spares_their_file(tmp_path):
    (data := tmp_path / "parameters.csv").write_text("y\n" + "4\n6\n" * 10)
    parameters = {"mu": "normal(0, 10)", "twice": "2 * mu", "child": "normal(twice, 1)", "spare": "normal(0, 1)"}
    fit = ctsbayes.Study(parameters=parameters, model="y ~ normal(mu, 1)").fit(data, draws=500, tune=200)
    assert float(fit.posterior["child"].mean()) == pytest.approx(10, abs=0.1)  # Six standard errors.
    assert "The data bear on child only through mu, on which its prior depends." in fit.notes
    assert "The data do not bear on spare, so the prior is kept." in fit.notes
    assert "is an input" in refusal(lambda: fit.save(tmp_path))


@pytest.mark.slow
def test_a_fit_survives_damage_to_pytensors_cache(tmp_path):
    (tmp_path / "s.yaml").write_text("parameters:\n  mu: normal(0, 1)\nmodel: y ~ normal(mu, 1)\n")
    (tmp_path / "d.csv").write_text("y\n1\n2\n")
    env = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={(tmp_path / 'cache').as_posix()}"}
    assert command("fit", "s.yaml", "d.csv", "--out", "first", cwd=tmp_path, env=env).returncode == 0
    if not (indexes := list(tmp_path.glob("cache/**/*.nbi"))):
        pytest.skip("This PyTensor keeps no kernels of its own.")
    for path in indexes:
        path.write_bytes(b"")
    again = command("fit", "s.yaml", "d.csv", "--out", "second", cwd=tmp_path, env=env)
    assert (again.returncode, "PyTensor's cache" in again.stderr) == (0, True), again.stderr
    assert (tmp_path / "first/parameters.csv").read_text() == (tmp_path / "second/parameters.csv").read_text()

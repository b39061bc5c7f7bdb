"""The evidence readers, on small synthetic files."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support.evidence import COVARIANCE, FINAL, bootstrap, ext, monolix, nonmem, read, stan, write

from ctsbayes.data.tables.cells import is_number
from ctsbayes.errors import StudyError
from ctsbayes.priors.formats.chains import split_rhat


def test_nonmem_reads_the_last_step_from_any_of_its_files(tmp_path):
    path = nonmem(tmp_path)
    listing = write(tmp_path / "run.lst", "$PROBLEM one\n")
    for paths in ([path], [listing], [path.with_suffix(".cov"), path]):
        evidence = read(*paths)
        assert list(evidence.estimates) == FINAL[:5]
        np.testing.assert_allclose(evidence.covariance, COVARIANCE[:5, :5])
    assert evidence.positive == {"OMEGA(1,1)", "OMEGA(2,2)"}
    assert evidence.covariances == {"OMEGA(2,1)": ("OMEGA(1,1)", "OMEGA(2,2)")}
    assert evidence.aliases["OMEGA(3,3)"] == "OMEGA(2,2)"


def test_nonmem_refusals(tmp_path):
    path = nonmem(tmp_path, scale=1.03)
    for step, cause in ((None, "stale"), (1, "covariance step.*table=2"), (5, "no table 5")):
        with pytest.raises(StudyError, match=cause):
            read(path, step=step)
    path.with_suffix(".cov").unlink()
    with pytest.raises(StudyError, match="not beside it"):
        read(path)
    with pytest.raises(StudyError, match="no final estimates"):
        read(write(path, ext(1, [(0, FINAL)])))


def test_nonmem_chains_are_pooled_without_burn_in(tmp_path):
    paths = []
    for shift in (0, 100):
        rows = [(i, [shift + i, *FINAL[1:]]) for i in range(-3, 9)] + [(-1000000000, [shift + 4, *FINAL[1:]])]
        paths.append(write(tmp_path / f"{shift}.ext", ext(1, rows, "MCMC Bayesian Analysis")))
    evidence = read(*paths)
    assert list(evidence.draws[:, 0]) == [*range(9), *range(100, 109)]
    assert evidence.estimates[0] == 54
    assert "for THETA1 (" in evidence.warnings[0]


def test_split_rhat_in_closed_form():
    chains = [np.array([[0.0], [2], [0], [2]]), np.array([[3.0], [5], [3], [5]])]
    assert split_rhat(chains)[0] == pytest.approx(np.sqrt(1 / 2 + 3 / 2))


def test_psn(tmp_path):
    evidence = read(bootstrap(tmp_path))
    assert (list(evidence.estimates), list(evidence.draws[:, 0])) == ([5, 0.1], [4, 7])
    sir = "model,minimization_successful,ofv,resamples,sample_order,CL,seCL\ninput,1,9,NA,NA,5,1\n1,0,9,2,1,4,NA\n2,0,9,0,NA,9,NA\n3,0,9,1,2,6,NA\n"
    assert list(read(write(tmp_path / "sir.csv", sir)).draws[:, 0]) == [4, 4, 6]
    with pytest.raises(StudyError, match="Remove table=1"):
        read(tmp_path / "sir.csv", step=1)


@pytest.mark.parametrize(("variance", "positive"), [(4, False), (1 / 16, True)])
def test_monolix_on_either_scale(tmp_path, variance, positive):
    evidence = read(monolix(tmp_path, variance))
    np.testing.assert_allclose(evidence.covariance[:3, :3], [[4, 0.1, 0], [0.1, 0.01, 0], [0, 0, 0]])
    assert ("V_pop" in evidence.positive) == positive
    path = tmp_path / "populationParameters.txt"
    assert read(write(path, path.read_text().removeprefix("parameter"))).names == evidence.names
    assert evidence.correlations == {"corr_k_a_V": ("k_a", "V")}
    with pytest.raises(StudyError, match="stale"):
        read(monolix(tmp_path, 1.1 * variance))


def test_cmdstan(tmp_path):
    path = stan(tmp_path / "a.csv", [50, 60, 1, 2])
    evidence = read(path)
    assert list(evidence.draws[:, 0]) == [1, 2]
    assert evidence.aliases == {"beta[1,2]": "beta.1.2"}
    assert "1 of 2 draws" in evidence.warnings[0]
    for paths, cause in (
        ([stan(tmp_path / "b.csv", [1], "optimize")], "optimum"),
        ([stan(tmp_path / "c.csv", [50, 60, 1])], "unfinished"),
        ([path, stan(tmp_path / "d.csv", [50, 60, 1, 2])], "same draws"),
        ([path, bootstrap(tmp_path)], "Narrow the pattern"),
    ):
        with pytest.raises(StudyError, match=cause):
            read(*paths)


def test_netcdf(tmp_path):
    values, path = np.arange(12.0).reshape(2, 2, 3), tmp_path / "fit.nc"
    posterior = xr.Dataset(
        {"b": (("arm", "chain", "draw"), values)}, {"arm": ["low", "high"]}, {"ctsbayes_warnings": "One.\nTwo."}
    )
    posterior.to_netcdf(path, group="posterior", engine="h5netcdf")
    evidence = read(path)
    assert (evidence.names, evidence.warnings) == (("b[low]", "b[high]"), ("One.", "Two."))
    np.testing.assert_array_equal(evidence.draws.T, values.reshape(2, 6))
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(StudyError, match="cut short"):
        read(path)


@pytest.mark.parametrize("writer", ["csv", "excel"])
def test_plain_table_leaves_out_text_and_indices(tmp_path, writer):
    path = tmp_path / ("draws.csv" if writer == "csv" else "draws.xlsx")
    frame = pd.DataFrame({".chain": [1, 1, 2], "note": list("xxz"), "mean": [1.5, 9.5, 2.5], "sd": [1, 3, 2]})
    getattr(frame, f"to_{writer}")(path)
    evidence = read(path)
    assert (evidence.names, list(evidence.estimates)) == (("mean", "sd"), [2.5, 2])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (",mean,sd,r_hat\na,1,2,1\nb,3,4,1\n", "summary"),
        (",a,b\nmean,1,2\nsd,3,4\n", "summary"),
        ("parameter,value\na,1\na,2\nb,3\nb,4\n", "stacks"),
        ("a,b\n1.5,2.5\n", "optimum"),
    ],
)
def test_tables_that_are_not_draws(tmp_path, text, cause):
    with pytest.raises(StudyError, match=cause):
        read(write(tmp_path / "table.csv", text))


def test_a_summary_in_a_workbook_is_not_draws(tmp_path):
    pd.DataFrame({"a": [1.5, 2, 4], "b": [3, 1, 7.5]}).describe().to_excel(tmp_path / "summary.xlsx")
    with pytest.raises(StudyError, match="summary table"):
        read(tmp_path / "summary.xlsx")


@pytest.mark.parametrize(("separator", "mark"), [(",", "."), (";", ","), ("\t", ".")])
def test_files_saved_again_by_a_spreadsheet(tmp_path, separator, mark):
    def save_again(path):
        rows = [line.split(",") for line in [*path.read_text().splitlines(), ""]]
        cells = [
            [c.replace(".", mark).replace("-", "\u2212") if is_number(c) else f'"{c}"' for c in row] for row in rows
        ]
        path.write_text("".join(separator.join([*row, "", ""]) + "\n" for row in cells), "utf-8")
        return path

    assert read(save_again(stan(tmp_path / "a.csv", [50, 60, -1.125, 2]))).draws.tolist() == [[-1.125], [2]]
    path = monolix(tmp_path, 4)
    save_again(tmp_path / "FisherInformation/covarianceEstimatesSA.txt")
    np.testing.assert_allclose(read(path).covariance[:2, :2], [[4, 0.1], [0.1, 0.01]])


@pytest.mark.parametrize(("separator", "quote"), [(",", '"'), (",", ""), (" , ", ""), ("\t", "")])
def test_nonmem_with_other_delimiters(tmp_path, separator, quote):
    path = nonmem(tmp_path)
    for file in (path, path.with_suffix(".cov")):
        rows = [[line] if "TABLE" in line else line.split() for line in file.read_text().splitlines()]
        file.write_text("".join(separator.join(quote + c + quote if "," in c else c for c in r) + "\n" for r in rows))
    evidence = read(path.with_suffix(".cov"))
    assert (evidence.names[2], list(evidence.estimates)) == ("OMEGA(1,1)", FINAL[:5])
    np.testing.assert_allclose(evidence.covariance, COVARIANCE[:5, :5])


@pytest.mark.parametrize("criterion", ["D-OPTIMALITY", "BAYES-OPTIMALITY"])
def test_a_design_table_is_not_a_fit(tmp_path, criterion):
    path, rows = nonmem(tmp_path), [(-1000000000, np.multiply(FINAL, 3)), (-1000000001, FINAL)]
    design = ext(3, rows, f"First Order (Evaluation): {criterion}")
    write(path, path.read_text() + design)
    assert list(read(path).estimates) == FINAL[:5]
    for step in (1, 3):
        with pytest.raises(StudyError, match="table=2"):
            read(path, step=step)
    with pytest.raises(StudyError, match=r"\$DESIGN predicts"):
        read(write(path, design))


def test_sir_with_many_proposals_in_a_run(tmp_path):
    head = "sample.id,model,problem,subproblem,minimization_successful,ofv,resamples,sample_order,CL,seCL\n"
    rows = "".join(f"{k},{1 + k // 4},{1 + k % 4},1,0,9,{k % 2},NA,{k},NA\n" for k in range(1, 9))
    text = head + "0,input,1,1,1,9,NA,NA,5,1\n" + rows
    assert list(read(write(tmp_path / "sir.csv", text)).draws[:, 0]) == [1, 3, 5, 7]
    lacking = read(write(tmp_path / "sir.csv", text.replace("NA,NA,5,1", "NA,NA,NA,1")))
    assert lacking.estimates[0] == 4
    with pytest.raises(StudyError, match=r"one sample\.id"):
        read(write(tmp_path / "sir.csv", text + rows))


def test_a_bootstraps_second_problem_can_be_kept(tmp_path):
    head = "model,problem,minimization_successful,ofv,CL,seCL\n"
    first, second = ("".join(f"{k},{problem},1,9,{k * problem},1\n" for k in range(3)) for problem in (1, 2))
    with pytest.raises(StudyError, match="Keep only the rows"):
        read(write(tmp_path / "raw.csv", head + first + second))
    assert list(read(write(tmp_path / "raw.csv", head + second)).draws[:, 0]) == [2, 4]


@pytest.mark.parametrize(("typical", "more"), [("base_pop", ["aconc", "bpd"]), ("base", [])])
def test_monolix_keeps_residual_errors_positive(tmp_path, typical, more):
    errors = ["omega_base", "a", "b1", "a1_Cp", "b1_Cp", "b_y2", "by1", "c2_", "aPD", *more]
    names = [typical, "a_pop", "beta_base_WT", *errors]
    write(tmp_path / "correlationEstimatesSA.txt", pd.DataFrame(np.eye(len(names)), names).to_csv(header=False))
    path = write(tmp_path / "populationParameters.txt", "parameter,value,se_sa\n" + ",1,0.8\n".join([*names, ""]))
    assert read(path).positive == set(errors)

"""Write the synthetic data of the examples into analyses/data. They are simulated or invented, never observed."""

from pathlib import Path

import numpy as np

import ctsbayes

ANALYSES = Path(__file__).resolve().parents[2] / "analyses"
DATA = ANALYSES / "data"
FOCEI = "First Order Conditional Estimation with Interaction"
SYNTHETIC = "Synthetic numbers for an example, not output of NONMEM"


def phase2():
    truth = {"mu_CL": "log(5)", "sd_CL": 0.3, "EC50": 12, "Emax": 10, "E0": 1, "sd_e": 10}
    study = ctsbayes.load(ANALYSES / "phase2-to-phase3.yaml").replace(parameters=truth, analyses=None)
    arms = {"placebo": {"n": 80, "dose": 0}, "high": {"n": 80, "dose": 400}}
    trial = study.replace(design={"arms": arms}).simulate()
    trial.loc[trial["dose"] == 0, "CL"] = np.nan  # Clearance cannot be measured on placebo.
    trial[["subject", "dose", "CL", "response"]].round(3).to_csv(DATA / "synthetic-phase2.csv", index=False)
    extra = study.replace(design={"arms": {"extra": {"n": 12, "dose": 60}}}).simulate()
    extra["subject"] += 1000
    extra[["subject", "dose", "CL", "biomarker"]].round(3).to_csv(DATA / "synthetic-biomarker.csv", index=False)


def line(first, cells):
    return f" {first:<12}" + "".join(f" {c:<12}" if isinstance(c, str) else f" {c:12.5E}" for c in cells) + "\n"


def write_fit(stem, names, initial, estimates, covariance, objectives, method=FOCEI):
    """An .ext and a .cov in NONMEM's layout."""
    title, errors = f"TABLE NO.     1: {method}: Problem=1 Subproblem=0\n", np.sqrt(np.diag(covariance))
    rows = [(0, [*initial, objectives[0]]), (-1000000000, [*estimates, objectives[1]]), (-1000000001, [*errors, 0.0])]
    body = "".join(line(*row) for row in rows)
    (DATA / f"{stem}.ext").write_text(title + line("ITERATION", [*names, "OBJ"]) + body)
    (DATA / f"{stem}.cov").write_text(title + line("NAME", names) + "".join(map(line, names, covariance)))


def nonmem_run():
    names = ["THETA1", "THETA2", "THETA3", "SIGMA(1,1)", "OMEGA(1,1)", "OMEGA(2,1)", "OMEGA(2,2)"]
    estimates = np.array([5.2, 0.8, 11.0, 140.0, 0.10, 0.04, 0.25])
    errors = np.array([0.25, 0.13, 1.9, 14.0, 0.02, 0.03, 0.10])
    correlation = np.eye(7)
    for i, j, rho in [(1, 2, 0.6), (4, 5, 0.3), (5, 6, 0.3)]:
        correlation[i, j] = correlation[j, i] = rho

    covariance = correlation * np.outer(errors, errors)
    write_fit("synthetic-run1", names, 1.2 * estimates, estimates, covariance, (2210.0, 2148.0))


def control_stream():
    """Data and outputs for synthetic-pk.mod, from the closed form of its model. Neither NONMEM nor ctsbayes is used.

    The "estimates" are the values that the data were drawn from, the ETAs are the subjects' true ones, and the
    covariance is invented.
    """
    theta, sigma = np.array([6.1, 48.0, 1.3, 0.55]), 0.032
    omega = np.array([[0.11, 0.035, 0], [0.035, 0.06, 0], [0, 0, 0.2]])
    rng = np.random.default_rng(0)
    dose_times, times = np.arange(7) * 24.0, np.array([0.5, 1, 2, 4, 8, 12, 23.5, 143.5, 146, 150, 168])

    def concentration(dose, weight, egfr, eta):
        clearance = theta[0] * (weight / 70) ** 0.75 * (egfr / 90) ** theta[3] * np.exp(eta[0])
        volume, ka = theta[1] * weight / 70 * np.exp(eta[1]), theta[2] * np.exp(eta[2])
        k, since = clearance / volume, np.maximum(times[:, None] - dose_times, 0)
        return dose / volume * ka / (ka - k) * (np.exp(-k * since) - np.exp(-ka * since)).sum(axis=1)

    records, table, modes = ["ID,TIME,AMT,II,ADDL,DV,EVID,WT,EGFR\n"], [], []
    for subject, dose in enumerate(np.repeat([50, 100, 200], 16), 1):
        weight, egfr = round(rng.lognormal(np.log(76), 0.18)), round(rng.lognormal(np.log(85), 0.3))
        eta = np.linalg.cholesky(omega) @ rng.standard_normal(3)
        pred, ipred = concentration(dose, weight, egfr, np.zeros(3)), concentration(dose, weight, egfr, eta)
        measured = [float(f"{y:.4g}") for y in ipred * (1 + rng.normal(0, np.sqrt(sigma), len(times)))]
        records.append(f"{subject},0,{dose},24,6,.,1,{weight},{egfr}\n")
        records += [f"{subject},{t:g},.,.,.,{y:g},0,{weight},{egfr}\n" for t, y in zip(times, measured, strict=True)]
        table += [(subject, 0, 0, 0, 0), *zip([subject] * len(times), times, measured, pred, ipred, strict=True)]
        modes.append(line(subject, [str(subject), *eta]))
    (DATA / "synthetic-pk.csv").write_text("".join(records))
    header = f"TABLE NO.  1: {SYNTHETIC}\n" + line("ID", ["TIME", "DV", "PRED", "IPRED"])
    (DATA / "synthetic-pk.tab").write_text(header + "".join("".join(f"{x:12.4E}" for x in row) + "\n" for row in table))
    header = f"TABLE NO.     1: {SYNTHETIC}\n" + line("SUBJECT_NO", ["ID", "ETA(1)", "ETA(2)", "ETA(3)"])
    (DATA / "synthetic-pk.phi").write_text(header + "".join(modes))

    names = [*(f"THETA{k}" for k in (1, 2, 3, 4)), "SIGMA(1,1)"]
    names += [f"OMEGA({i + 1},{j + 1})" for i, j in zip(*np.tril_indices(3), strict=True)]
    estimates = np.array([*theta, sigma, *omega[np.tril_indices(3)]])
    errors = np.array([0.3, 1.8, 0.1, 0.13, 0.0023, 0.023, 0.013, 0.014, 0, 0, 0.05])
    correlation = np.eye(len(names))
    for i, j, rho in [(0, 1, 0.4), (1, 2, 0.2), (5, 6, 0.55), (6, 7, 0.55), (5, 7, 0.2)]:
        correlation[i, j] = correlation[j, i] = rho
    initial = [5, 50, 1, 0.5, 0.04, 0.1, 0.01, 0.1, 0, 0, 0.1]
    write_fit("synthetic-pk", names, initial, estimates, correlation * np.outer(errors, errors), (0.0, 0.0), SYNTHETIC)


def proportionality():
    """One trial from each of the chapter's reconstructed models, at the seed in its study file."""

    def simulate(name):
        trial = ctsbayes.load(ANALYSES / f"proportionality-{name}.yaml").simulate()
        return trial.rename(columns={"arm": "sequence", "t": "day", "time": "day"})

    def write(name, table):
        table.to_csv(DATA / f"synthetic-{name}.csv", index=False, float_format="%.5g")

    crossed = ["subject", "sequence", "period", "dose"]
    write("x001", simulate("parallel")[["subject", "dose", "auc", "cmax", "half_life"]])
    write("x002", simulate("crossover")[[*crossed, "auc_0_2h", "auc_0_end", "cmax", "tmax"]])
    trial = simulate("repeated")
    trial.loc[~trial["day"].isin([1, 14]), ["cmax", "auc_0_12"]] = np.nan
    trial.loc[trial["day"] > 1, "auc_inf"] = np.nan
    trial.loc[trial["day"] == 1, "trough"] = np.nan
    write("x003", trial[[*crossed, "day", "cmax", "auc_0_12", "auc_inf", "trough"]])


if __name__ == "__main__":
    phase2()
    nonmem_run()
    control_stream()
    proportionality()

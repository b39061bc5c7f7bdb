"""Write the synthetic data of the examples into analyses/data. They are simulated or invented, never observed."""

from pathlib import Path

import numpy as np

import ctsbayes

ANALYSES = Path(__file__).resolve().parents[2] / "analyses"
DATA = ANALYSES / "data"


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


def nonmem_run():
    names = ["THETA1", "THETA2", "THETA3", "SIGMA(1,1)", "OMEGA(1,1)", "OMEGA(2,1)", "OMEGA(2,2)"]
    estimates = np.array([5.2, 0.8, 11.0, 140.0, 0.10, 0.04, 0.25])
    errors = np.array([0.25, 0.13, 1.9, 14.0, 0.02, 0.03, 0.10])
    correlation = np.eye(7)
    for i, j, rho in [(1, 2, 0.6), (4, 5, 0.3), (5, 6, 0.3)]:
        correlation[i, j] = correlation[j, i] = rho

    def line(first, cells):
        return f" {first:<12}" + "".join(f" {c:<12}" if isinstance(c, str) else f" {c:12.5E}" for c in cells) + "\n"

    title = "TABLE NO.     1: First Order Conditional Estimation with Interaction: Problem=1 Subproblem=0\n"
    rows = [(0, [*1.2 * estimates, 2210.0]), (-1000000000, [*estimates, 2148.0]), (-1000000001, [*errors, 0.0])]
    body = "".join(line(*row) for row in rows)
    (DATA / "synthetic-run1.ext").write_text(title + line("ITERATION", [*names, "OBJ"]) + body)
    body = "".join(map(line, names, correlation * np.outer(errors, errors)))
    (DATA / "synthetic-run1.cov").write_text(title + line("NAME", names) + body)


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
    proportionality()

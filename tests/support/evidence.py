"""Small synthetic files, as NONMEM, Stan, Monolix and PsN write them."""

import numpy as np

from ctsbayes.errors import Location
from ctsbayes.priors.formats import read_evidence

NAMES = ["THETA1", "THETA2", "OMEGA(1,1)", "OMEGA(2,1)", "OMEGA(2,2)", "OMEGA(3,3)"]
FINAL = [3.0, 7.0, 0.2, 0.05, 0.3, 0.3]
ERRORS = [0.5, 1e10, 0.04, 0.02, 0.06, 1e10]
COVARIANCE = np.diag([0.25, 0, 0.0016, 0.0004, 0.0036, 0])
COVARIANCE[0, 2] = COVARIANCE[2, 0] = 0.01


def read(*paths, step=None):
    return read_evidence(paths, step, Location("study.yaml", 3))


def write(path, text):
    path.parent.mkdir(exist_ok=True)
    path.write_text(text)
    return path


def block(number, method, header, rows):
    lines = [f" {label} " + " ".join(f"{value:.5E}" for value in row) for label, row in rows]
    return "\n".join([f"TABLE NO.     {number}: {method}: Problem=1", " " + " ".join(header), *lines, ""])


def ext(number, rows, method="First Order"):
    return block(number, method, ["ITERATION", *NAMES, "OBJ"], [(label, [*row, 0]) for label, row in rows])


def nonmem(folder, scale=1.0):
    first = ext(1, [(-1000000000, np.multiply(FINAL, 2))])
    write(folder / "run.cov", block(2, "First Order", ["NAME", *NAMES], zip(NAMES, scale * COVARIANCE, strict=True)))
    return write(folder / "run.ext", first + ext(2, [(0, FINAL), (-1000000000, FINAL), (-1000000001, ERRORS)]))


def stan(path, rows, method="sample", samples=4):
    head = f"# stan_version_major = 2\n# method = {method}\n#   num_samples = {samples}\n#   num_warmup = 3\n#   save_warmup = true\n#   thin = 2\n"
    return write(path, head + "lp__,divergent__,beta.1.2\n" + "".join(f"-1,{int(x == 2)},{x}\n" for x in rows))


def monolix(folder, variance):
    write(
        folder / "FisherInformation/covarianceEstimatesSA.txt",
        f"V_pop,{variance},{0.05 * variance**0.5},0\nomega_V,{0.05 * variance**0.5},0.01,0\ncorr_k_a_V,0,0,0.04\n",
    )
    return write(
        folder / "populationParameters.txt",
        "parameter,value,CV,se_sa\nV_pop,8,,2\nomega_V,0.3,30,0.1\nomega_k_a,0.5,,\ncorr_k_a_V,0.4,,0.2\n",
    )


def bootstrap(folder):
    return write(
        folder / "raw.csv",
        'model,minimization_successful,ofv,CL,"OMEGA(1,1)",seCL\n0,1,9,5,0.1,1\n1,1,9,4,0.2,NA\n2,0,9,99,0.3,NA\n4,1,9,7,0.4,NA\n',
    )

"""The information in ordered categories, against the exact chances of every response."""

from functools import reduce

import numpy as np
import pytest
from scipy.special import expit

import ctsbayes

TRUTH = {"Emax": 3.0, "ED50": 25.0, "c0": 0.0, "c1": 0.3, "c2": 2.0}
DOSES, N = (0, 30, 150), 40


def exact_errors(sd, visits):
    scores, weights = np.polynomial.hermite_e.hermegauss(40)

    def chances(truth, dose):
        eta = truth[0] * dose / (truth[1] + dose) + sd * scores
        each = np.diff(expit(truth[2:] - eta[:, None]), prepend=0, append=1)
        return weights @ np.array([reduce(np.kron, [own] * visits) for own in each]) / weights.sum()

    truth, information = np.array(list(TRUTH.values())), 0
    for dose in DOSES:
        slopes = np.array([chances(truth + h, dose) - chances(truth - h, dose) for h in 1e-5 * np.eye(5)]) / 2e-5
        information += N * (slopes / chances(truth, dose)) @ slopes.T
    return np.sqrt(np.diag(np.linalg.inv(information)))


# Linearising at the typical subject is exact as the latent SD vanishes, and good to a tenth at 1.5.
@pytest.mark.parametrize(("sd", "tolerance"), [(0, 1e-5), (0.01, 1e-4), (1.5, 0.1)])
@pytest.mark.parametrize("visits", [1, 3])
def test_every_cutpoint_keeps_its_information(sd, tolerance, visits):
    latent = f"u ~ normal(0, {sd})" if sd else "u = 0"
    study = ctsbayes.Study(
        parameters=TRUTH,
        model=f"{latent}\ng ~ ordered_logistic(u + Emax * dose / (ED50 + dose), cutpoints=[c0, c1, c2]) per time",
        design={"times": list(range(visits)), "arms": {f"d{dose}": {"n": N, "dose": dose} for dose in DOSES}},
        optimize={"criterion": "D", "endpoint": "g", "estimate": list(TRUTH)},
    )
    np.testing.assert_allclose(study.run().tables["precision"]["se"], exact_errors(sd, visits), rtol=tolerance)

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special

from ctsbayes.fitting.likelihood.densities import Density


@pytest.mark.parametrize("least", [0, 2])
def test_the_density_and_its_slopes_match_differences_of_cumulative_chances(least):
    args, x = np.array([0.4, -1.0, 0.2, 2.5]), np.arange(least, 4)

    def expected(args):
        chances = np.diff(special.expit(np.array([-np.inf, *args[1:], np.inf]) - args[0]))[x]
        return np.log(chances / chances.sum()) @ (1 + x)

    unknowns = [pt.dscalar() for _ in args]
    density = Density("truncated", (float(least), np.inf), (Density("ordered_logistic", tuple(unknowns)),))
    log = pt.sum(density.log(x) * (1 + x))
    value, *slopes = pytensor.function(unknowns, [log, *pt.grad(log, unknowns)], mode="FAST_COMPILE")(*args)
    assert value == pytest.approx(expected(args))
    differences = [(expected(args + step) - expected(args - step)) / 2e-6 for step in 1e-6 * np.eye(4)]
    assert slopes == pytest.approx(differences, abs=1e-6)

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

from ctsbayes.fitting.likelihood.densities import Density
from ctsbayes.language.distributions.families import FAMILIES

# Arguments at or near their limits, SciPy's twin, and a cut far into the upper tail.
CASES = {
    "normal": ((1, 2), lambda mean, sd: stats.norm(mean, sd), 25),
    "lognormal": ((1, 0.5), lambda mean, sd: stats.lognorm(sd, scale=np.exp(mean)), 900),
    "student_t": ((4, 1, 2), stats.t, 1e5),
    "uniform": ((0.5, 4), lambda lower, upper: stats.uniform(lower, upper - lower), 3.9),
    "beta": ((1, 30), stats.beta, 0.9),
    "gamma": ((1, 3), lambda shape, rate: stats.gamma(shape, scale=1 / rate), 30),
    "inverse_gamma": ((3, 2), lambda shape, scale: stats.invgamma(shape, scale=scale), 1e7),
    "bernoulli": ((0.3,), stats.bernoulli, 1),
    "poisson": ((1,), stats.poisson, 40),
    "negative_binomial": ((4, 0.5), lambda mean, k: stats.nbinom(1 / k, 1 / (1 + k * mean)), 200),
    "exponential": ((2,), lambda rate: stats.expon(scale=1 / rate), 40),
    "weibull": ((1, 3), lambda shape, scale: stats.weibull_min(shape, scale=scale), 200),
}


def test_every_family_has_a_case():
    assert set(CASES) == set(FAMILIES)


@pytest.mark.parametrize("family", CASES)
def test_a_density_and_its_slopes_hold_in_the_far_tail(family):
    args, twin, cut = CASES[family]
    discrete = FAMILIES[family].discrete
    x = float(cut if discrete else 1.01 * cut)

    def expected(args):
        frozen = twin(*args)
        return frozen.logpmf(x) - frozen.logsf(cut - 1) if discrete else frozen.logpdf(x) - frozen.logsf(cut)

    unknowns = [pt.dscalar() for _ in args]
    log = Density("truncated", (float(cut), np.inf), (Density(family, tuple(unknowns)),)).log(x)
    value, *slopes = pytensor.function(unknowns, [log, *pt.grad(log, unknowns)], mode="FAST_COMPILE")(*args)
    differences = [(expected(args + step) - expected(args - step)) / 2e-6 for step in 1e-6 * np.eye(len(args))]
    assert value == pytest.approx(expected(args), abs=1e-8)
    assert slopes == pytest.approx(differences, rel=1e-3, abs=1e-3)

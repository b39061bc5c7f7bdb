"""Ordered categories under proportional odds."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ctsbayes.language.distributions.base import Distribution
from ctsbayes.numerics.arrays import Value


@dataclass(frozen=True)
class OrderedLogistic(Distribution):
    """0, 1, ..., K for K cutpoints that never fall, with P(X <= k) = expit(cutpoints[k] - eta)."""

    eta: Value
    cutpoints: tuple[Value, ...]
    discrete = True

    def tail(self, x: Value, upper: bool = False) -> Value:
        logit: Value = np.where(x < 0, -np.inf, np.inf)
        for k, cutpoint in enumerate(self.cutpoints):
            logit = np.where(np.floor(x) == k, cutpoint - self.eta, logit)
        return special.expit(-logit if upper else logit)

    def quantile(self, p: Value, upper: bool = False) -> Value:
        noise = -special.logit(p) if upper else special.logit(p)
        return sum(np.heaviside(noise - (cutpoint - self.eta), 0.0) for cutpoint in self.cutpoints)

    def bounds(self) -> tuple[Value, Value]:
        return 0.0, float(len(self.cutpoints))

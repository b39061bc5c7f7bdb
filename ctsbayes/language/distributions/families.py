"""The families of distributions, and their registry."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from ctsbayes.language.distributions.base import NOT_NEGATIVE, POSITIVE, PROBABILITY, REAL, Distribution, step
from ctsbayes.numerics.arrays import Value

# A lognormal value stays within exp(+-690), so that it is never 0 or inf however vague its prior.
LARGEST_LOG = 690.0


def _signed(x: Value, upper: bool) -> Value:
    return -x if upper else x


@dataclass(frozen=True)
class Normal(Distribution):
    mean: Value
    sd: Value
    domains: ClassVar = {"mean": REAL, "sd": NOT_NEGATIVE}

    def tail(self, x: Value, upper: bool = False) -> Value:
        smooth = special.ndtr(_signed(np.divide(x - self.mean, self.sd), upper))
        return np.where(self.sd == 0, step(x, self.mean, upper), smooth)

    def quantile(self, p: Value, upper: bool = False) -> Value:
        return self.from_score(_signed(special.ndtri(p), upper))

    def from_score(self, z: Value) -> Value:
        return self.mean + self.sd * z

    def moments(self) -> tuple[Value, Value]:
        return self.mean, self.sd**2


@dataclass(frozen=True)
class LogNormal(Distribution):
    meanlog: Value
    sdlog: Value
    domains: ClassVar = {"meanlog": REAL, "sdlog": NOT_NEGATIVE}
    support = POSITIVE

    def tail(self, x: Value, upper: bool = False) -> Value:
        smooth = Normal(self.meanlog, self.sdlog).tail(np.log(np.maximum(x, 0.0)), upper)
        return np.where(self.sdlog == 0, step(x, self.from_score(0.0), upper), smooth)

    def quantile(self, p: Value, upper: bool = False) -> Value:
        return self.from_score(_signed(special.ndtri(p), upper))

    def from_score(self, z: Value) -> Value:
        value = np.exp(np.clip(self.meanlog + self.sdlog * z, -LARGEST_LOG, LARGEST_LOG))
        exact = np.isinf(self.meanlog)  # A median of 0, as at a dose of 0, gives 0 itself.
        return np.where(exact, np.exp(self.meanlog), value) if np.any(exact) else value


@dataclass(frozen=True)
class StudentT(Distribution):
    df: Value
    mean: Value
    scale: Value
    domains: ClassVar = {"df": POSITIVE, "mean": REAL, "scale": NOT_NEGATIVE}
    pymc = ("StudentT", "nu", "mu", "sigma")

    def tail(self, x: Value, upper: bool = False) -> Value:
        smooth = special.stdtr(self.df, _signed(np.divide(x - self.mean, self.scale), upper))
        return np.where(self.scale == 0, step(x, self.mean, upper), smooth)

    def quantile(self, p: Value, upper: bool = False) -> Value:
        return self.mean + self.scale * _signed(special.stdtrit(self.df, p), upper)

    def moments(self) -> tuple[Value, Value]:
        share = 1 - 2 / self.df
        return self.mean, self.scale**2 / ((share + abs(share)) / 2 + 1e-300)  # Unbounded for df <= 2.


@dataclass(frozen=True)
class Uniform(Distribution):
    lower: Value
    upper: Value
    domains: ClassVar = {"lower": REAL, "upper": REAL}
    pymc = ("Uniform", "lower", "upper")

    def tail(self, x: Value, upper: bool = False) -> Value:
        share = np.clip(np.divide(self.upper - x if upper else x - self.lower, self.upper - self.lower), 0, 1)
        return np.where(self.upper == self.lower, step(x, self.lower, upper), share)

    def quantile(self, p: Value, upper: bool = False) -> Value:
        part = p * (self.upper - self.lower)
        return self.upper - part if upper else self.lower + part

    def bounds(self) -> tuple[Value, Value]:
        return self.lower, self.upper

    def moments(self) -> tuple[Value, Value]:
        return (self.lower + self.upper) / 2, (self.upper - self.lower) ** 2 / 12


@dataclass(frozen=True)
class Beta(Distribution):
    a: Value
    b: Value
    domains: ClassVar = {"a": POSITIVE, "b": POSITIVE}
    support = PROBABILITY._replace(open_below=True)

    def tail(self, x: Value, upper: bool = False) -> Value:
        return (special.betaincc if upper else special.betainc)(self.a, self.b, np.clip(x, 0, 1))

    def quantile(self, p: Value, upper: bool = False) -> Value:
        return (special.betainccinv if upper else special.betaincinv)(self.a, self.b, p)

    def moments(self) -> tuple[Value, Value]:
        total = self.a + self.b
        return self.a / total, self.a * self.b / (total**2 * (total + 1))


@dataclass(frozen=True)
class Gamma(Distribution):
    shape: Value
    rate: Value
    domains: ClassVar = {"shape": POSITIVE, "rate": POSITIVE}
    support = POSITIVE
    pymc = ("Gamma", "alpha", "beta")

    def tail(self, x: Value, upper: bool = False) -> Value:
        return (special.gammaincc if upper else special.gammainc)(self.shape, self.rate * np.maximum(x, 0))

    def quantile(self, p: Value, upper: bool = False) -> Value:
        standard = (special.gammainccinv if upper else special.gammaincinv)(self.shape, p)
        return np.maximum(standard, 1e-300) / self.rate  # A tiny shape underflows, yet the value is never 0.

    def moments(self) -> tuple[Value, Value]:
        return self.shape / self.rate, self.shape / self.rate**2


@dataclass(frozen=True)
class InverseGamma(Distribution):
    shape: Value
    scale: Value
    domains: ClassVar = {"shape": POSITIVE, "scale": POSITIVE}
    support = POSITIVE
    pymc = ("InverseGamma", "alpha", "beta")

    def tail(self, x: Value, upper: bool = False) -> Value:
        return Gamma(self.shape, self.scale).tail(1 / np.maximum(x, 0.0), not upper)

    def quantile(self, p: Value, upper: bool = False) -> Value:
        return 1 / Gamma(self.shape, self.scale).quantile(p, not upper)


def _survival(hazard: Value, upper: bool) -> Value:
    return np.exp(-hazard) if upper else -np.expm1(-hazard)


def _hazard(p: Value, upper: bool) -> Value:
    return -np.log(p) if upper else -np.log1p(-p)


@dataclass(frozen=True)
class Exponential(Distribution):
    rate: Value
    domains: ClassVar = {"rate": NOT_NEGATIVE}
    support = NOT_NEGATIVE

    def tail(self, x: Value, upper: bool = False) -> Value:
        return _survival(np.where(x == np.inf, np.inf, self.rate * np.maximum(x, 0)), upper)

    def quantile(self, p: Value, upper: bool = False) -> Value:
        return _hazard(p, upper) / self.rate

    def moments(self) -> tuple[Value, Value]:
        return 1 / self.rate, 1 / self.rate**2


@dataclass(frozen=True)
class Weibull(Distribution):
    shape: Value
    scale: Value
    domains: ClassVar = {"shape": POSITIVE, "scale": POSITIVE}
    support = POSITIVE
    pymc = ("Weibull", "alpha", "beta")

    def tail(self, x: Value, upper: bool = False) -> Value:
        return _survival((np.maximum(x, 0) / self.scale) ** self.shape, upper)

    def quantile(self, p: Value, upper: bool = False) -> Value:
        return self.scale * _hazard(p, upper) ** (1 / self.shape)


@dataclass(frozen=True)
class Bernoulli(Distribution):
    p: Value
    domains: ClassVar = {"p": PROBABILITY}
    support = PROBABILITY
    discrete = True

    def tail(self, x: Value, upper: bool = False) -> Value:
        above = np.where(x < 0, 1.0, np.where(x < 1, self.p, 0.0))
        return above if upper else 1 - above

    def quantile(self, p: Value, upper: bool = False) -> Value:
        return (self.p - self.p) + ((p < self.p) if upper else (p > 1 - self.p))  # The first term keeps a NaN.

    def moments(self) -> tuple[Value, Value]:
        return self.p, self.p * (1 - self.p)


class Count(Distribution):
    """A distribution on 0, 1, 2, ..."""

    support = NOT_NEGATIVE
    discrete = True

    @abstractmethod
    def moments(self) -> tuple[Value, Value]: ...

    def quantile(self, p: Value, upper: bool = False) -> Value:
        mean, variance = self.moments()
        beyond = p if upper else np.maximum(1 - p, 1e-16)
        below: Value = -1.0
        above = np.ceil(np.minimum(mean + np.sqrt(variance / beyond), 1e15))  # Chebyshev's bound.
        while np.any(above - below > 1):
            middle = np.ceil((below + above) / 2)
            met = (self.tail(middle, True) <= p) if upper else (self.tail(middle) >= p)
            below, above = np.where(met, below, middle), np.where(met, middle, above)
        return np.where(mean > 1e14, mean + np.sqrt(variance) * _signed(special.ndtri(p), upper), above)


@dataclass(frozen=True)
class Poisson(Count):
    rate: Value
    domains: ClassVar = {"rate": NOT_NEGATIVE}

    def tail(self, x: Value, upper: bool = False) -> Value:
        inside = (special.gammainc if upper else special.gammaincc)(np.floor(np.maximum(x, 0)) + 1, self.rate)
        return np.where(x < 0, float(upper), np.where(x == np.inf, float(not upper), inside))

    def moments(self) -> tuple[Value, Value]:
        return self.rate, self.rate


@dataclass(frozen=True)
class NegativeBinomial(Count):
    mean: Value
    dispersion: Value
    domains: ClassVar = {"mean": NOT_NEGATIVE, "dispersion": NOT_NEGATIVE}

    def tail(self, x: Value, upper: bool = False) -> Value:
        dispersion = np.maximum(self.dispersion, 1e-12)  # At 0 it is a Poisson.
        odds = dispersion * self.mean
        function = special.betainc if upper else special.betaincc
        inside = function(np.floor(np.maximum(x, 0)) + 1, 1 / dispersion, odds / (1 + odds))
        return np.where(x < 0, float(upper), np.where(x == np.inf, float(not upper), inside))

    def moments(self) -> tuple[Value, Value]:
        return self.mean, self.mean * (1 + self.dispersion * self.mean)


FAMILIES: dict[str, type[Distribution]] = {
    "normal": Normal,
    "lognormal": LogNormal,
    "student_t": StudentT,
    "uniform": Uniform,
    "beta": Beta,
    "gamma": Gamma,
    "inverse_gamma": InverseGamma,
    "bernoulli": Bernoulli,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "exponential": Exponential,
    "weibull": Weibull,
}

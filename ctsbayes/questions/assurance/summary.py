"""The predictive distribution of power, and of the parameters, in a few numbers each."""

from collections.abc import Callable, Iterator

import numpy as np

from ctsbayes.numerics.arrays import Floats, Values
from ctsbayes.power.analysis import Analysis
from ctsbayes.power.plan import Plan
from ctsbayes.power.result import Powers
from ctsbayes.priors.qmc import SCRAMBLES, jackknife, standard_error
from ctsbayes.questions.assurance.deconvolution import LEAST_REPLICATES, true_power
from ctsbayes.questions.base import STEADY
from ctsbayes.results.result import Row

QUANTILES = {"q05": 0.05, "q50": 0.5, "q95": 0.95}
SPREAD_COLUMNS = ("power_sd", "power_q05", "power_q50", "power_q95", "p_powered")
SUMMARY_NUMBERS = (
    "assurance",
    "assurance_se",
    *SPREAD_COLUMNS,
    "power_at_estimates",
    "failed",
    "estimate_mean",
    "bias",
    "coverage",
    "expected_n",
    "expected_events",
    "expected_duration",
)
BINS = np.linspace(0, 1, 21)


def own_columns(analysis: Analysis) -> list[str]:
    """The columns that an analysis's method and its `truth` can add to `SUMMARY_NUMBERS`."""
    judged = [f"{kind}_{name}" for name in analysis.truth if name != "estimate" for kind in ("bias", "coverage")]
    return [*analysis.method.averaged, *(f"expected_{name}" for name in analysis.method.expected), *judged]


def power_variance(power: Floats, noise: Floats) -> float:
    """The variance of true power: that of its estimates, less their noise."""
    return float(power.var() - noise.mean())


def varies(powers: Powers) -> bool:
    """Whether true power can be seen to differ between draws."""
    if powers.power.size < 2 or not powers.replicates:
        return bool(powers.power.std() >= STEADY)
    variance, error = jackknife(power_variance, powers.power, powers.noise)
    return bool(variance > 3 * error)


def spread_of(powers: Powers, target: float) -> Callable[[Floats, Floats], Floats]:
    """A function from some of the draws' power and noise to the values of `SPREAD_COLUMNS`."""
    replicates, levels = powers.replicates, list(QUANTILES.values())
    start = true_power(powers.power, replicates).fit if replicates >= LEAST_REPLICATES else None

    def spread(power: Floats, noise: Floats) -> Floats:
        if not replicates or powers.power.size == 1:
            return np.array([power.std(), *np.quantile(power, levels), np.mean(power >= target)])
        sd = np.sqrt(np.maximum(power_variance(power, noise), 0.0))
        if replicates < LEAST_REPLICATES:
            return np.array([sd, np.nan, np.nan, np.nan, np.nan])
        mixing = true_power(power, replicates, start)
        return np.array([sd, *mixing.quantiles(levels), mixing.at_least(target)])

    return spread


def power_shares(powers: Powers) -> Floats:
    """The chance that true power lies in each of `BINS`."""
    if 0 < powers.replicates < LEAST_REPLICATES:
        return np.full(BINS.size - 1, np.nan)
    mixing = true_power(powers.power, powers.replicates)
    if mixing.fit is None:
        return np.asarray(np.histogram(mixing.power, BINS, weights=mixing.chance)[0])
    return np.diff(np.interp(BINS[1:-1], mixing.power, np.cumsum(mixing.chance)), prepend=0.0, append=1.0)


def mean_power(powers: Powers) -> tuple[float, float]:
    """Assurance and its standard error, which is never less than the trials' own binomial noise implies."""
    power = powers.power
    binomial = np.sqrt(powers.noise.mean() / power.size) if powers.replicates > 1 else 0.0
    return float(power.mean()), max(standard_error(power), float(binomial))


def describe_spread(powers: Powers, target: float) -> Row:
    power, noise, spread = powers.power, powers.noise, spread_of(powers, target)
    groups = min(SCRAMBLES, power.size)
    if powers.replicates or groups == 1:
        values, errors = jackknife(spread, power, noise)
    else:  # A plain quantile is too rough for a jackknife, so each scramble is summarised alone.
        alone = [spread(power[k::groups], noise) for k in range(groups)]
        values, errors = spread(power, noise), np.std(alone, axis=0, ddof=1) / np.sqrt(groups)
    row = dict(zip(SPREAD_COLUMNS, values, strict=True))
    return row | {f"{name}_se": error for name, error in zip(SPREAD_COLUMNS, errors, strict=True)}


def summary_row(analysis: Analysis, powers: Powers, at_estimates: Powers, target: float) -> Row:
    spread = describe_spread(powers, target)
    (assurance, error), (planned, planned_error) = mean_power(powers), mean_power(at_estimates)
    if powers.replicates:
        how = {"computed_by": "simulation", "draws": powers.power.size, "replicates": powers.replicates}
    else:
        integration = max(powers.integration_error, at_estimates.integration_error)
        how = {"computed_by": "approximation", "draws": powers.power.size, "integration_error": integration}
    return {
        "analysis": analysis.name,
        "method": analysis.method_name,
        "assurance": assurance,
        "assurance_se": error,
        **{name: spread[name] for name in SPREAD_COLUMNS[:-1]},
        "power_at_estimates": planned,
        "p_powered": spread["p_powered"],
        "failed": 0.0,
        **{name: value for name, value in powers.means.items() if not name.endswith("_se")},
        **spread,
        "power_at_estimates_se": planned_error,
        **powers.means,
        **how,
    }


def parameter_rows(plan: Plan, draws: Values) -> Iterator[Row]:
    for name, value in draws.items():
        each, varies = np.atleast_1d(value), name in plan.uncertain
        with np.errstate(all="ignore"):  # A very vague prior may overflow, and then its mean and SD are not finite.
            mean, sd = (each.mean(), each.std()) if varies else (each[0], 0.0)
        quantiles = np.quantile(each, list(QUANTILES.values()), method="inverted_cdf")
        row = {"parameter": name, "estimate": float(plan.estimates[name]), "mean": mean, "sd": sd}
        yield row | dict(zip(QUANTILES, quantiles, strict=True))

"""The predictive distribution of power, and of the parameters, in a few numbers each."""

from collections.abc import Iterator

import numpy as np

from ctsbayes.arrays import Floats, Values
from ctsbayes.power.engine import Powers
from ctsbayes.power.plan import Analysis, Plan
from ctsbayes.priors.points import SCRAMBLES, standard_error
from ctsbayes.questions.results import Row

QUANTILES = {"q05": 0.05, "q50": 0.5, "q95": 0.95}
SPREAD_COLUMNS = ("power_sd", "power_q05", "power_q50", "power_q95", "p_powered")
SUMMARY_NUMBERS = ("assurance", "assurance_se", *SPREAD_COLUMNS, "power_at_estimates", "failed")
BINS = np.linspace(0, 1, 21)


def _spread(power: Floats, target: float) -> Floats:
    return np.array([power.std(), *np.quantile(power, list(QUANTILES.values())), np.mean(power >= target)])


def noise_variance(powers: Powers) -> Floats:
    """An unbiased estimate of each draw's simulation noise."""
    return np.zeros(powers.power.size)


def power_shares(powers: Powers) -> Floats:
    """The chance that power lies in each of `BINS`."""
    return np.asarray(np.histogram(powers.power, BINS)[0] / powers.power.size)


def describe_power(powers: Powers, target: float) -> Row:
    """Assurance and the spread of power, with standard errors."""
    power = powers.power
    spread, errors = _spread(power, target), np.zeros(len(SPREAD_COLUMNS))
    if power.size > 1:
        groups = min(SCRAMBLES, power.size)
        errors = np.std([_spread(power[g::groups], target) for g in range(groups)], axis=0, ddof=1) / np.sqrt(groups)
    row: Row = {"assurance": power.mean(), "assurance_se": standard_error(power)}
    row |= dict(zip(SPREAD_COLUMNS, spread, strict=True))
    row |= {f"{name}_se": error for name, error in zip(SPREAD_COLUMNS, errors, strict=True)}
    return row


def summary_row(analysis: Analysis, powers: Powers, at_estimates: Powers, target: float) -> Row:
    described = describe_power(powers, target)
    first = ["assurance", "assurance_se", *SPREAD_COLUMNS[:-1]]
    return {
        "analysis": analysis.name,
        "method": analysis.method_name,
        **{name: described[name] for name in first},
        "power_at_estimates": float(at_estimates.power[0]),
        "p_powered": described["p_powered"],
        "failed": 0.0,
        **described,
        "computed_by": "approximation",
        "draws": powers.power.size,
        "integration_error": max(powers.integration_error, at_estimates.integration_error),
    }


def parameter_rows(plan: Plan, truths: Values) -> Iterator[Row]:
    for name, value in truths.items():
        draws, varies = np.atleast_1d(value), name in plan.uncertain
        with np.errstate(all="ignore"):  # A very vague prior may overflow, and then its mean and SD are not finite.
            mean, sd = (draws.mean(), draws.std()) if varies else (draws[0], 0.0)
        quantiles = np.quantile(draws, list(QUANTILES.values()), method="inverted_cdf")
        row = {"parameter": name, "estimate": float(plan.estimates[name]), "mean": mean, "sd": sd}
        yield row | dict(zip(QUANTILES, quantiles, strict=True))

"""Fitting dose-response or exposure-response curves, choosing among them, and finding the dose for an effect."""

from itertools import pairwise
from typing import ClassVar

import numpy as np
from scipy import special

from ctsbayes.data.trials import Rows, Trials
from ctsbayes.errors import StudyError, listed, quoted
from ctsbayes.methods.base import ENDPOINT_KEY, FitsCurve, Outputs, Scope
from ctsbayes.methods.dose_response.shapes import EMAX, FLAT, HILL, LINEAR, MODELS, SIGMOID_EMAX, Range
from ctsbayes.methods.endpoints import check_endpoint
from ctsbayes.methods.hypothesis import TEST_KEYS
from ctsbayes.numerics.arrays import Floats, Ints, Value
from ctsbayes.study.options import Options

_PARAMETERS = ("model", "e0", "emax", "ed50", "hill", "slope")
_BOUNDED = {"ed50": (EMAX, SIGMOID_EMAX), "hill": (SIGMOID_EMAX,)}


def _read_models(options: Options) -> tuple[int, ...]:
    models = sorted(MODELS.index(each.choice("models", MODELS, kind="models")) for each in options.each("models"))
    if len(set(models)) < len(models):
        raise options.error("models names a model twice. List each once.", "models")
    if not any(models):
        raise options.error("models needs a curve to test against flat. Add linear, emax or sigmoid_emax.", "models")
    return tuple(models)


def _read_bounds(options: Options, models: tuple[int, ...]) -> dict[str, Range]:
    bounds = {}
    stated = options.section("bounds", dict.fromkeys(_BOUNDED, ""))
    for name in stated:
        if not set(_BOUNDED[name]) & set(models):
            users = listed((MODELS[model] for model in _BOUNDED[name]), last="or")
            problem = f"none of the models has {name}, so its bounds have no effect. Drop them, or add {users}."
            raise stated.error(problem, name)
        ends = stated.numbers(name)
        if len(ends) != 2 or not 0 < ends[0] < ends[1]:
            found = ", ".join(f"{end:g}" for end in ends[:5])
            problem = f"the bounds of {name} are [{found}]. Write two positive numbers, with the lower first."
            raise stated.error(problem, name)
        bounds[name] = (ends[0], ends[1])
    return bounds


class DoseResponse(FitsCurve):
    """Maximum likelihood, global within the bounds. Tests and intervals take the chosen model as given.

    Effects are in log odds for a logistic endpoint, and `rss` is then the deviance. Intervals are by the delta method,
    on the log scale for the target dose. A model with more parameters than the predictor has values is never chosen.
    """

    keys: ClassVar = {
        **ENDPOINT_KEY,
        "predictor": "the dose or exposure, as an expression. It is 0 on placebo.",
        "family": "normal or logistic (normal).",
        "models": "the candidates, from flat, linear, emax and sigmoid_emax.",
        "select": "aic, or lrt to step down from the richest model until a step is significant at alpha (aic).",
        "bounds": "{ed50: [lo, hi], hill: [lo, hi]} (0.001 to 1.5 times the largest predictor, and 0.5 to 10).",
        "target_effect": "the effect over placebo whose dose is wanted; in log odds if logistic.",
        **{key: meaning for key, meaning in TEST_KEYS.items() if key != "margin"},
    }
    failure = (
        "too few subjects or different predictor values for the model, no variation in the endpoint, "
        "responders separated from the rest by the predictor, or no convergence"
    )

    def __init__(self, options: Options, scope: Scope) -> None:
        super().__init__(options, scope)
        self.logistic = options.choice("family", ("normal", "logistic"), "normal") == "logistic"
        self.models = _read_models(options)
        self.select = options.choice("select", ("aic", "lrt"), "aic")
        if "select" in options and len(self.models) == 1:
            raise options.error("select has no effect with one model. Drop it, or list more models.", "select")
        self.bounds = _read_bounds(options, self.models) if "bounds" in options else {}
        self._check_target(options)
        self.labels = {"model": MODELS}
        self.averaged = (*(f"chose_{MODELS[model]}" for model in self.models), "on_bound")
        self.kept = (*_PARAMETERS, *self.targets[:1], "x_max")
        self.outputs += (*_PARAMETERS, *self.targets, "rss", "x_max", *self.averaged)

    def _check_target(self, options: Options) -> None:
        if self.target == 0:
            problem = "target_effect is 0, which placebo already gives. Write the effect over placebo."
            raise options.error(problem, "target_effect")
        if self.target is not None and self.target > 0 and self.hypothesis.direction == "lower":
            problem = f"target_effect is a rise, but the direction is lower. For a fall, write {-self.target:g}."
            raise options.error(problem, "target_effect")

    @property
    def claim(self) -> str:
        names = listed(MODELS[model] for model in self.models)
        fit = f"the {names} model" if len(self.models) == 1 else f"the model chosen by {self.select.upper()} of {names}"
        effect = f"the effect on {self.endpoint.text} at the largest {self.predictor.text}"
        return self.hypothesis.claim(effect, f"likelihood-ratio test of {fit} against no effect")

    def analyse(self, data: Trials) -> Outputs:
        from ctsbayes.methods.dose_response.fit import fit_curves

        rows = data.rows([self.endpoint, self.predictor])
        self._check(rows)
        ed50, hill = self.bounds.get("ed50"), self.bounds.get("hill", HILL)
        fits, n, x_max = fit_curves(rows, self.logistic, self.models, ed50, hill, self.target or np.nan)
        deviance, trials = fits["deviance"], np.arange(rows.count)
        # Twice the log-likelihood that each model gains on flat. The floor makes exact fits tie, despite rounding.
        null = deviance[:, :1]
        gained = null - deviance if self.logistic else -n[:, None] * np.log(np.maximum(deviance / null, 1e-16))
        model = self._choose(gained)
        simplest = next(model for model in self.models if model != FLAT)
        failed = np.isnan(deviance[:, simplest]) | np.isneginf(deviance).any(axis=1)

        def of(field: str, models: Ints = model) -> Floats:
            return np.where(failed, np.nan, fits[field][trials, models])

        def spread(field: str, models: Ints) -> tuple[Floats, Floats]:
            """A standard error, and the half-width of its interval."""
            if self.logistic:
                se = np.sqrt(of(field, models))
                return se, se * self.hypothesis.critical()
            df = n - models - 1
            se, (distinct, index) = np.sqrt(of(field, models) * of("deviance", models) / df), np.unique_inverse(df)
            return se, se * self.hypothesis.critical(distinct)[index]

        estimate, (se, width) = of("effect"), spread("variance", model)
        outputs: Outputs = {"estimate": estimate, "se": se, "lower": estimate - width, "upper": estimate + width}
        outputs |= self._test(gained[trials, model], model, estimate)
        outputs |= {
            "model": np.where(failed, np.nan, model),
            "e0": of("e0"),
            "emax": np.where(model >= EMAX, of("gain"), np.nan),
            "ed50": of("ed50"),
            "hill": np.where(model == SIGMOID_EMAX, of("hill"), np.nan),
            "slope": np.where(model == LINEAR, of("gain"), np.nan),
        }
        if self.target is not None:
            source = np.maximum(model, simplest)
            dose, factor = of("target", source), np.exp(spread("target_variance", source)[1])
            outputs |= zip(self.targets, (dose, dose / factor, dose * factor), strict=True)
        outputs |= {"rss": of("deviance"), "x_max": x_max}
        outputs |= {f"chose_{MODELS[index]}": (model == index) & ~failed for index in self.models}
        return outputs | {"on_bound": of("on_bound") == 1, "failed": failed}

    def _check(self, rows: Rows) -> None:
        (y, x), seen = rows.values, rows.present
        check_endpoint("logistic" if self.logistic else "normal", self.endpoint, y)
        if self.models[-1] >= EMAX and (least := x.min(initial=0.0)) < 0:
            raise StudyError(
                f"the predictor {quoted(self.predictor.text)} comes to {least:g} for a subject, and an Emax model "
                "needs 0 or more. Use the dose or exposure itself rather than its logarithm, or max(0, ...).",
                self.predictor.at,
            )
        if x.min(initial=0.0) < 0 and np.any(np.any((x < 0) & seen, axis=1) & ~np.any((x > 0) & seen, axis=1)):
            raise StudyError(
                f"the predictor {quoted(self.predictor.text)} is never above 0 in a trial, so the effect over placebo "
                "at its largest value does not follow its slope. Use the dose or exposure itself, or regression.",
                self.predictor.at,
            )

    def _choose(self, gained: Floats) -> Ints:
        """Each trial's model. One that could not be fitted has gained NaN."""
        if self.select == "aic":
            models = np.array(self.models)
            return np.asarray(models[np.nan_to_num(gained[:, models] - 2 * models, nan=-np.inf).argmax(axis=1)])
        chosen = np.full(len(gained), self.models[0])
        for simpler, richer in pairwise(self.models):  # The richest significant step is the last to be written.
            critical = special.chdtri(richer - simpler, self.hypothesis.alpha)
            chosen[gained[:, richer] - gained[:, simpler] > critical] = richer
        return chosen

    def _test(self, statistic: Floats, model: Ints, estimate: Floats) -> dict[str, Value]:
        """The test against flat. One-sided, it halves p where the estimate goes the stated way."""
        p = np.where(model == FLAT, 1.0, special.chdtrc(model, np.maximum(statistic, 0.0)))
        agrees = np.any([sign * estimate > 0 for sign in self.hypothesis.signs], axis=0)
        if self.hypothesis.sides == 1:
            p = np.where(model == FLAT, 1.0, np.where(agrees, p / 2, 1 - p / 2))
        return {"p": np.where(np.isnan(estimate), np.nan, p), "significant": agrees & (p < self.hypothesis.alpha)}

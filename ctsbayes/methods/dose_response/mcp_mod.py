"""MCP-Mod (Bretz, Pinheiro and Branson, 2005): test for a trend with optimal contrasts, then fit the best shape."""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar, NamedTuple

import numpy as np

from ctsbayes.data.trials import Rows, Trials
from ctsbayes.errors import Location, StudyError, listed, quoted, suggestion
from ctsbayes.language.distributions.spec import match_arguments
from ctsbayes.language.expressions.functions import checked, evaluate
from ctsbayes.language.expressions.tree import Call, Formula, Name
from ctsbayes.methods.base import ENDPOINT_KEY, ROUNDING, ArmMoments, FitsCurve, Outputs, PowerFormula, Scope
from ctsbayes.methods.dose_response import mcp_shapes
from ctsbayes.methods.dose_response.mcp_shapes import EXPONENTIAL, FAMILIES, GUESSES, QUADRATIC
from ctsbayes.methods.dose_response.shapes import HILL, LINEAR, Range
from ctsbayes.methods.hypothesis import TEST_KEYS
from ctsbayes.methods.max_t import max_t_critical, max_t_power, max_t_tail
from ctsbayes.numerics.arrays import Flags, Floats, Ints, Value
from ctsbayes.study.options import Options

_PARAMETERS = ("e0", "emax", "ed50", "hill", "slope", "e1", "delta", "curvature")
_FIT_FIELDS = (*_PARAMETERS, "deviance", "on_bound", "effect", "variance", "target", "target_variance")
_MOST_DOSES = 30


class CandidateShape(NamedTuple):
    family: int
    guesses: tuple[float, ...]
    text: str
    at: Location

    @property
    def size(self) -> int:
        """The number of parameters that its family fits."""
        return 2 + len(self.guesses)


def _read_candidate(options: Options) -> CandidateShape:
    written, text = options.formula("candidates"), options.text("candidates")
    tree = written.tree
    call = tree if isinstance(tree, Call) else Call(tree.name if isinstance(tree, Name) else text, ())
    if call.function not in FAMILIES[1:]:
        hint = suggestion(call.function, FAMILIES[1:], "shapes")
        raise options.error(f"{quoted(text)} is not a candidate shape. {hint}")
    family, guesses = FAMILIES.index(call.function), []
    given = match_arguments(call, written.at, list(GUESSES[family]), [])
    for name in GUESSES[family]:
        formula = checked(Formula(given[name], text, written.at), options.settings, "settings")
        guesses.append(value := float(evaluate(formula.tree, options.settings)))
        if not np.isfinite(value) or (value <= 0 and family != QUADRATIC):
            kind = "finite" if family == QUADRATIC else "positive"
            raise options.error(f"{name} is {value:g} in {quoted(text)}. Write a {kind} number.")
    return CandidateShape(family, tuple(guesses), text, options.at)


def _read_bounds(options: Options, families: Sequence[int]) -> dict[str, Range]:
    bounds = {}
    stated = options.section("bounds", dict.fromkeys(("ed50", "hill", "delta"), ""))
    for name in stated:
        if not any(name in GUESSES[family] for family in families if family != QUADRATIC):
            raise stated.error(
                f"no candidate is fitted within bounds on {name}, so they have no effect. Drop them.", name
            )
        ends = stated.numbers(name)
        if len(ends) != 2 or not 0 < ends[0] < ends[1]:
            raise stated.error(f"the bounds of {name} must be two positive numbers. Write the lower first.", name)
        bounds[name] = (ends[0], ends[1])
    return bounds


def _contrasts(shapes: Floats, n: Floats) -> tuple[Floats, Floats]:
    """Optimal contrasts (case, candidate, dose), of variance 1 where a subject's is 1, and their correlations.

    The optimum weights each dose by its size times the shape's distance from its mean. An empty group gets no weight,
    and a shape that is flat over the groups that remain gets a contrast of 0.
    """
    n = n[:, None]
    centred = shapes - (n * shapes).sum(axis=2, keepdims=True) / np.maximum(n.sum(axis=2, keepdims=True), 1e-300)
    length = np.sqrt((n * centred**2).sum(axis=2, keepdims=True))
    centred = centred / np.where(length > 1e-10, length, np.inf)
    return n * centred, (n * centred) @ centred.swapaxes(1, 2)


class McpMod(FitsCurve, PowerFormula):
    """The test pools the variance within doses. The fit is of the family whose contrast has the largest statistic,
    whether or not that is significant, and its intervals take the family as given. There is no fit if the lowest
    or highest dose has no data, since the effect between them would be an extrapolation."""

    needs_equal_variances = True
    keys: ClassVar = {
        **ENDPOINT_KEY,
        "predictor": "the dose, as an expression. It is 0 on placebo.",
        "candidates": "shapes from linear, emax(ed50), sigmoid_emax(ed50, hill), exponential(delta), quadratic(delta).",
        "bounds": "{ed50: [lo, hi], hill: [lo, hi], delta: [lo, hi]} for the fit.",
        "target_effect": "the effect over placebo whose dose is wanted.",
        **{key: meaning for key, meaning in TEST_KEYS.items() if key != "margin"},
    }
    failure = "fewer than two doses with data, or no variation in the endpoint within doses"
    predictor: Formula

    def __init__(self, options: Options, scope: Scope) -> None:
        super().__init__(options, scope)
        self.candidates = [_read_candidate(each) for each in options.each("candidates")]
        if not self.candidates:
            raise options.error("candidates is empty. List at least one shape, such as linear.", "candidates")
        self.families = sorted({candidate.family for candidate in self.candidates})
        self.bounds = _read_bounds(options, self.families) if "bounds" in options else {}
        if self.target is not None:
            self.why_no_formula = "'target_effect'"
            if not any(sign * self.target > 0 for sign in self.hypothesis.signs):
                raise options.error(
                    f"target_effect is {self.target:g}, and the direction is {self.hypothesis.direction}. "
                    "Write a positive effect over placebo for higher, or a negative one for lower.",
                    "target_effect",
                )
        self.labels = {"model": FAMILIES}
        self.averaged = (*(f"chose_{FAMILIES[family]}" for family in self.families), "on_bound")
        self.kept = ("model", *_PARAMETERS, *self.targets[:1], "x_max")
        self.outputs += ("t_max", "model", *_PARAMETERS, *self.targets, "rss", "x_max", *self.averaged)

    @property
    def claim(self) -> str:
        names = listed(FAMILIES[family] for family in self.families)
        trend = f"the trend of {self.endpoint.text} with {self.predictor.text}"
        return self.hypothesis.claim(trend, f"multiple contrast test of {names} shapes")

    def _refuse(self, problem: str) -> StudyError:
        return StudyError(f"the predictor {quoted(self.predictor.text)} {problem}", self.predictor.at)

    def _shapes(self, doses: Floats) -> Floats:
        """Each candidate's means, scaled to a range of 1."""
        if doses[0] < 0:
            raise self._refuse(f"comes to {doses[0]:g}, and a dose must be 0 or more. Use the dose itself.")
        if doses.size < 2:
            return np.zeros((len(self.candidates), 1))
        shapes = np.array([mcp_shapes.shape(family, guesses, doses) for family, guesses, *_ in self.candidates])
        for (*_, text, at), means in zip(self.candidates, shapes, strict=True):
            if not np.ptp(means) > 1e-12 * np.abs(means).max():
                raise StudyError(f"{quoted(text)} is flat over these doses. Give it in the units of the dose.", at)
        return np.asarray((shapes - shapes[:, :1]) / np.ptp(shapes, axis=1, keepdims=True))

    def _groups(self, rows: Rows) -> tuple[Floats, Floats, Floats, Floats]:
        """The doses; each trial's size and mean at each; and its sum of squares within them."""
        (y, x), seen = rows.values, rows.present
        own = np.where(seen, x, -np.inf).max(axis=0)
        doses, first, group = np.unique(own, return_index=True, return_inverse=True)
        if doses.size > _MOST_DOSES or np.any((x != own) & seen):
            raise self._refuse(
                f"is not a dose that the design fixes, with at most {_MOST_DOSES} values, so it forms no groups to "
                "contrast. Use the arms' dose, or the method dose_response for an exposure."
            )
        member = 1.0 * (group[:, None] == np.arange(doses.size))
        n, origin = seen @ member, np.broadcast_to(y, (rows.count, y.shape[1]))[:, first]
        shifted = (y - origin[:, group]) * seen
        offset = shifted @ member / np.maximum(n, 1)
        residual = (shifted - offset[:, group]) * seen
        return doses, n, origin + offset, np.einsum("ij,ij->i", residual, residual)

    def _spans_design(self, data: Trials, doses: Floats, n: Floats) -> Flags:
        """Whether each trial has data at the lowest and highest doses among the rows that the analysis keeps."""
        planned = data if self.filtered else replace(data, kept=None)  # Dropouts had doses too.
        (given,) = planned.rows([self.predictor], repeated=True).values
        return np.asarray((n[:, 0] > 0) & (n[:, -1] > 0) & (doses[0] <= given.min()) & (doses[-1] >= given.max()))

    def analyse(self, data: Trials) -> Outputs:
        rows = data.rows([self.endpoint, self.predictor])
        if not rows.arm.size:
            return self.no_fit() | dict.fromkeys(self.averaged, False)
        doses, n, means, within = self._groups(rows)
        contrasts, correlations = _contrasts(self._shapes(doses), n)
        groups = (n > 0).sum(axis=1)
        df = n.sum(axis=1) - groups
        failed = (groups < 2) | (df < 1) | (within <= ROUNDING**2 * (n * means**2).sum(axis=1))
        t = (contrasts @ means[:, :, None])[:, :, 0] / np.where(failed, np.nan, np.sqrt(within / df))[:, None]
        directed = np.max([sign * t for sign in self.hypothesis.signs], axis=0)
        two_sided = self.hypothesis.sides == 2
        t_max = (np.abs(t) if two_sided else directed).max(axis=1)
        peaks, df = np.array([t_max, directed.max(axis=1)][: 1 + two_sided]), np.maximum(df, 1)
        if len(n) == 1:
            p = max_t_tail(peaks, correlations[0], df[0], two_sided)
        else:
            p = max_t_tail(peaks, correlations, df, two_sided)

        fits = (np.array([candidate.size for candidate in self.candidates]) <= groups[:, None]) & ~failed[:, None]
        fits &= self._spans_design(data, doses, n)[:, None]
        best = np.where(fits, directed, -np.inf).argmax(axis=1)
        model = np.where(fits.any(axis=1), np.array([candidate.family for candidate in self.candidates])[best], 0)
        outputs = self._fit(rows, model, doses, np.broadcast_to(n, means.shape), means, within)
        return outputs | {"t_max": t_max, "p": p[0], "significant": p[-1] < self.hypothesis.alpha, "failed": failed}

    def _fit_emax(self, rows: Rows, trials: Ints, family: int) -> dict[str, Floats]:
        """A linear, Emax or sigmoid Emax fit of some of the trials."""
        from ctsbayes.methods.dose_response.fit import fit_curves

        def some(values: Value) -> Value:
            return values if values is None or len(values) == 1 else values[trials]

        part = replace(rows, count=trials.size, values=tuple(map(some, rows.values)), seen=some(rows.seen))
        ed50, hill = self.bounds.get("ed50"), self.bounds.get("hill", HILL)
        fits = fit_curves(part, False, [family], ed50, hill, self.target or np.nan)[0]
        fields = {name: np.where(np.isneginf(v[:, family]), np.nan, v[:, family]) for name, v in fits.items()}
        fields["slope" if family == LINEAR else "emax"] = fields.pop("gain")
        return {name: v for name, v in fields.items() if name not in ("ed50", "hill") or name in GUESSES[family]}

    def _fit(self, rows: Rows, model: Ints, doses: Floats, n: Floats, means: Floats, within: Floats) -> Outputs:
        """Each trial's own family, where `model` is not 0."""
        found = {name: np.full(rows.count, np.nan) for name in _FIT_FIELDS}
        x_max, df = np.where(n > 0, doses, 0.0).max(axis=1), n.sum(axis=1)
        for family in self.families:
            if not (trials := np.flatnonzero(model == family)).size:
                continue
            if family < EXPONENTIAL:
                fields = self._fit_emax(rows, trials, family)
            else:
                top = x_max[trials, None]
                data = (np.minimum(doses / top, 1.0), top, n[trials], means[trials], self.target or np.nan)
                if family == QUADRATIC:
                    fields = mcp_shapes.fit_quadratic(*data)
                else:
                    fields = mcp_shapes.fit_exponential(*data, self.bounds.get("delta"))
                fields["deviance"] += within[trials]
            for name, values in fields.items():
                found[name][trials] = values
            df[trials] -= 2 + len(GUESSES[family])
        distinct, index = np.unique_inverse(df)
        critical, dispersion = self.hypothesis.critical(distinct)[index], found["deviance"] / df
        estimate, se = found["effect"], np.sqrt(found["variance"] * dispersion)
        dose, factor = found["target"], np.exp(critical * np.sqrt(found["target_variance"] * dispersion))
        return {
            "estimate": estimate,
            "se": se,
            "lower": estimate - critical * se,
            "upper": estimate + critical * se,
            **{name: found[name] for name in _PARAMETERS},
            **dict(zip(self.targets, (dose, dose / factor, dose * factor), strict=False)),
            **{f"chose_{FAMILIES[family]}": model == family for family in self.families},
            "model": np.where(model > 0, model, np.nan),
            "rss": found["deviance"],
            "x_max": x_max,
            "on_bound": found["on_bound"] == 1,
        }

    def power(self, arms: Sequence[ArmMoments], unit: Value) -> Value:
        """From the multivariate noncentral t distribution. Arms of one dose form one group. With unequal variances
        the contrasts have their true covariance, and the pooled variance has Satterthwaite's degrees of freedom."""
        doses, group = np.unique([arm.predictor for arm in arms], return_inverse=True)
        if doses.size < 2:
            raise self._refuse("is the same in every arm, so there is no trend to test. Give at least two doses.")
        columns = np.array(np.broadcast_arrays(*(v for arm in arms for v in (arm.n, arm.mean, arm.variance))), float)
        n, mean, variance = columns.reshape(len(arms), 3, -1).transpose(1, 2, 0)
        valid = np.isfinite(n + mean + variance).all(axis=1)
        if not valid.all():
            return np.where(valid, 0.0, np.nan).reshape(columns.shape[1:])
        member = 1.0 * (group[:, None] == np.arange(doses.size))
        sizes, variance, mean = n @ member, variance + 1e-150, mean - mean[:, :1]
        if np.any((df := sizes.sum(axis=1) - doses.size) <= 0):
            raise self.error("mcp_mod needs more subjects than doses to estimate the variance. Raise n.")
        means = (n * mean) @ member / sizes
        shares = n * (1 - 1 / sizes[:, group]) / df[:, None]
        pooled = (shares * variance + n * (mean - means[:, group]) ** 2 / df[:, None]).sum(axis=1, keepdims=True)
        relative = variance / pooled
        true_df = df / (shares * relative**2).sum(axis=1).clip(1e-6)

        shapes, hypothesis = self._shapes(doses), self.hypothesis
        designs, index = np.unique(sizes.round(1), axis=0, return_inverse=True)
        null = _contrasts(shapes, designs)[1], np.maximum(designs.sum(axis=1) - doses.size, 0.1)
        critical = max_t_critical(hypothesis.alpha, *null, hypothesis.sides == 2)[index]
        contrasts = _contrasts(shapes, sizes)[0]
        shifts = hypothesis.signs[0] * (contrasts @ (means / np.sqrt(pooled))[:, :, None])[:, :, 0]
        covariances = (contrasts * ((n * relative) @ member / sizes**2)[:, None]) @ contrasts.swapaxes(1, 2)
        power = max_t_power(shifts, covariances, critical, true_df, len(hypothesis.signs) == 2)
        return power.reshape(columns.shape[1:])

"""Linear, logistic and Poisson regression on a predictor or on two arms, adjusted for covariates."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from scipy import special

from ctsbayes.data.trials import Rows, Trials
from ctsbayes.errors import listed
from ctsbayes.methods.base import ENDPOINT_KEY, TEST_OUTPUTS, Outputs, Scope, Testable
from ctsbayes.methods.endpoints import check_endpoint
from ctsbayes.methods.hypothesis import TEST_KEYS
from ctsbayes.numerics.arrays import Floats, Value
from ctsbayes.study.options import Keys, Options

if TYPE_CHECKING:
    from ctsbayes.methods.regression.glm import GlmFit

FAMILIES = ("normal", "logistic", "poisson")
FAMILY_KEY: Keys = {"family": "normal, logistic (an endpoint of 0 or 1) or poisson (a count) (normal)."}
_CONSTANT = 1e-11  # Variation below this share of a column's size is rounding error.
_COLLINEAR = 1e-7  # The tolerance of R's lm, on the share of a column that earlier columns leave unexplained.


def seen_weights(rows: Rows) -> Floats:
    """1 for a row that is present, and 0 for one that is missing."""
    return np.ascontiguousarray(rows.present, np.float64)


def _dot(a: Floats, b: Floats) -> Value:
    return np.einsum("ij,ij->i", a, b)


def standardised(column: Floats, seen: Floats, basis: Sequence[Floats] = ()) -> tuple[Floats, Floats]:
    """What an intercept and an orthonormal basis leave of a column, as a unit vector and its length (Gram-Schmidt).

    Both are zero for a trial in which nothing is left but rounding error.
    """
    left = column * seen
    unit = np.maximum(np.abs(left).max(axis=1, initial=0.0), 1e-300)
    left /= unit[:, None]
    whole = np.sqrt(_dot(left, left))
    left -= (left.sum(axis=1) / np.maximum(seen.sum(axis=1), 1))[:, None] * seen
    centred = length = np.sqrt(_dot(left, left))
    for direction in basis:
        left = left - _dot(left, direction)[:, None] * direction
    if basis:
        length = np.sqrt(_dot(left, left))
    varies = length > np.maximum(_CONSTANT * whole, _COLLINEAR * centred)
    return left * np.where(varies, 1 / length, 0.0)[:, None], np.where(varies, length * unit, 0.0)


def _orthonormal(x: Floats, covariates: Sequence[Floats], seen: Floats) -> tuple[list[Floats], Floats]:
    """A basis for the covariates and then the predictor, and the length of the predictor's own part (NaN if none).

    As in R's y ~ x + covariates, a covariate that adds nothing to the columns before it is dropped.
    """
    in_order = [standardised(x, seen)[0]] if covariates else []
    basis: list[Floats] = []
    for covariate in covariates:
        direction, length = standardised(covariate, seen, in_order)
        in_order.append(direction)
        basis.append(standardised(covariate, seen, basis)[0] * (length > 0)[:, None])
    direction, length = standardised(x, seen, basis)
    return [*basis, direction], np.where(length > 0, length, np.nan)


class Regression(Testable):
    """Maximum likelihood. The interval is Wald's under either test, and the likelihood ratio takes the sign of
    estimate - margin. For a normal endpoint both tests are the exact t-test, whose square is the F-test."""

    keys: ClassVar = {
        **ENDPOINT_KEY,
        **FAMILY_KEY,
        "predictor": "an expression, whose slope is the estimate.",
        "arms": "the two arms [a, b] whose difference a - b is estimated; beside a predictor, the arms to use (all).",
        "covariates": "a list of expressions to adjust for (none).",
        "test": "wald, or lrt for the likelihood ratio (wald).",
        **TEST_KEYS,
    }
    outputs = (*TEST_OUTPUTS, "separated", "not_converged")
    failure = "too few subjects with data, or no variation in the predictor or the endpoint"
    takes_looks = True

    def __init__(self, options: Options, scope: Scope) -> None:
        super().__init__(options, scope)
        self.family = options.choice("family", FAMILIES, "normal")
        self.lrt = options.choice("test", ("wald", "lrt"), "wald") == "lrt"
        self.predictor = scope.expression(options, "predictor") if "predictor" in options else None
        self._read_arms(options, scope)
        self.covariates = scope.expressions(options, "covariates")
        if self.family != "normal":
            self.averaged = ("separated", "not_converged")
            self.failure = (
                "separation (the data fit ever better as a coefficient grows, as when a group has no events), "
                "no convergence, or no variation in the predictor"
            )

    def _read_arms(self, options: Options, scope: Scope) -> None:
        if self.predictor is None:
            if "arms" not in options:
                raise self.error(
                    "regression needs a 'predictor', as in 'predictor: log(AUC)', or two arms to compare, as in "
                    "'arms: [active, placebo]'."
                )
            self.read_two_arms(options, scope)
        elif "arms" in options and len(each := options.each("arms")) == 1:
            self.arms = (each[0].choice("arms", scope.arms, kind="arms"),)
        elif "arms" in options:
            self.arms = scope.some_arms(options)

    @property
    def claim(self) -> str:
        scale = {"normal": "mean", "logistic": "the log odds of", "poisson": "log mean"}[self.family]
        if self.predictor is None:
            estimate = f"the difference in {scale} {self.endpoint.text}, {self.arms[0]} minus {self.arms[1]},"
        else:
            estimate = f"the slope of {scale} {self.endpoint.text} on {self.predictor.text}"
        if self.covariates:
            estimate = f"{estimate.rstrip(',')}, adjusted for {listed(each.text for each in self.covariates)},"
        model = {"normal": "linear", "logistic": "logistic", "poisson": "Poisson"}[self.family]
        test = "t-test" if self.family == "normal" else "likelihood-ratio test" if self.lrt else "Wald test"
        return self.hypothesis.claim(estimate, f"{model} regression, {test}")

    def analyse(self, data: Trials) -> Outputs:
        predictor = [] if self.predictor is None else [self.predictor]
        rows = data.rows([self.endpoint, *self.covariates, *predictor], self.arms)
        y, *covariates = rows.values
        x = covariates.pop() if predictor else (rows.arm == 0).astype(np.float64)[None]
        check_endpoint(self.family, self.endpoint, y)
        fit = self._linear if self.family == "normal" else self._generalised
        return fit(x, covariates, y, seen_weights(rows))

    def _linear(self, x: Floats, covariates: list[Floats], y: Floats, seen: Floats) -> Outputs:
        basis, x_length = _orthonormal(x, covariates, seen)
        y, y_length = standardised(y, seen, basis[:-1])
        correlation = _dot(y, basis[-1])
        residual = y - correlation[:, None] * basis[-1]
        df = seen.sum(axis=1) - 1 - sum(column.any(axis=1) for column in basis)
        df = np.where(df > 0, df, np.nan)
        unit = np.where(y_length > 0, y_length / x_length, np.nan)
        outputs = self.hypothesis.wald(correlation * unit, np.sqrt(_dot(residual, residual) / df) * unit, df)
        never = np.zeros(unit.shape, bool)
        return outputs | {"separated": never, "not_converged": never}

    def _generalised(self, x: Floats, covariates: list[Floats], y: Floats, seen: Floats) -> Outputs:
        from ctsbayes.methods.regression import glm

        margin = self.hypothesis.margin
        if self.family == "logistic" and not covariates and not (self.lrt and margin):
            fit = self._line(x, y, seen)
        else:
            fit = self._general(x, covariates, y, seen, self.lrt)
        failed = fit.status != glm.CONVERGED
        outputs = self.hypothesis.wald(np.where(failed, np.nan, fit.slope), np.where(failed, np.nan, fit.se))
        if self.lrt:
            outputs |= self.hypothesis.decide(np.sign(outputs["estimate"] - margin) * np.sqrt(np.abs(2 * fit.loss)))
        return outputs | {"separated": fit.status == glm.SEPARATED, "not_converged": fit.status == glm.NOT_CONVERGED}

    def _line(self, x: Floats, y: Floats, seen: Floats) -> "GlmFit":
        """Logistic regression with no covariates. For a likelihood ratio, `loss` is relative to a flat line."""
        from ctsbayes.methods.regression import glm

        fit = glm.fit_logistic_line(x, y, seen, self.lrt)
        if (hard := np.flatnonzero(fit.status == glm.NOT_CONVERGED)).size:
            some_x, some_y, some_seen = (array if len(array) == 1 else array[hard] for array in (x, y, seen))
            for whole, part in zip(fit, self._general(some_x, [], some_y, some_seen, False), strict=True):
                whole[hard] = part
        if not self.lrt:
            return fit
        n = seen.sum(axis=1)
        rate = _dot(y, seen) / n
        return fit._replace(loss=fit.loss - n * (special.entr(rate) + special.entr(1 - rate)))

    def _general(self, x: Floats, covariates: list[Floats], y: Floats, seen: Floats, against_null: bool) -> "GlmFit":
        """If `against_null`, `loss` is relative to the best fit whose slope is the margin."""
        from ctsbayes.methods.regression import glm

        basis, length = _orthonormal(x, covariates, seen)
        logistic = self.family == "logistic"
        slope, se, loss, status = glm.fit_general(basis, y, seen, logistic)
        if against_null:
            null = glm.fit_general(basis, y, seen, logistic, np.nan_to_num(self.hypothesis.margin * length))
            loss = loss - null.loss
            status = np.where((status == glm.CONVERGED) & (null.status != glm.CONVERGED), glm.NOT_CONVERGED, status)
        return glm.GlmFit(slope / length, se / length, loss, np.where(np.isnan(length), glm.CONSTANT, status))

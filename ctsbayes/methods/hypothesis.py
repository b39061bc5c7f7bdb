"""What a significance test is asked to show."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ctsbayes.numerics.arrays import Value
from ctsbayes.study.options import FRACTION, Keys, Options

ALPHA_KEY: Keys = {"alpha": "the significance level (0.05)."}
TEST_KEYS: Keys = {
    **ALPHA_KEY,
    "sides": "1 or 2 (2).",
    "direction": "higher, lower or either: which way the estimate must go to count as success (higher).",
    "margin": "the null value of the estimate (0).",
}
_SIGNS = {"higher": (1.0,), "lower": (-1.0,), "either": (1.0, -1.0)}


def read_alpha(options: Options) -> float:
    alpha = options.number("alpha", 0.05, FRACTION)
    if alpha > 0.5:
        raise options.error(
            f"alpha is the significance level, so {alpha:g} is too large. "
            f"For {100 * alpha:g}% confidence, write {1 - alpha:g}.",
            "alpha",
        )
    return alpha


@dataclass(frozen=True)
class Hypothesis:
    alpha: float = 0.05
    sides: int = 2
    direction: str = "higher"
    margin: float = 0.0

    @classmethod
    def read(cls, options: Options) -> "Hypothesis":
        """A test that has no key for them, such as an F-test, has no sides or direction to choose."""
        if "sides" not in options.keys:
            return cls(read_alpha(options), direction="either")
        sides, direction = options.whole("sides", 2, 1, 2), options.choice("direction", _SIGNS, "higher")
        if sides == 1 and direction == "either":
            raise options.error("a one-sided test needs a direction: higher or lower. Or write 'sides: 2'.", "sides")
        return cls(read_alpha(options), sides, direction, options.number("margin", 0.0))

    @property
    def tail(self) -> float:
        """The type I error in each direction."""
        return self.alpha / self.sides

    @property
    def signs(self) -> tuple[float, ...]:
        """The directions that count as success."""
        return _SIGNS[self.direction]

    @property
    def level(self) -> str:
        return f"{'one' if self.sides == 1 else 'two'}-sided α = {self.alpha:g}"

    def critical(self, df: Value = np.inf) -> Value:
        """The t quantile at which the test rejects."""
        return -special.stdtrit(df, self.tail)

    def decide(self, statistic: Value, df: Value = np.inf) -> dict[str, Value]:
        """`p` and `significant` from a signed t or z statistic."""
        beyond = np.abs(statistic) if self.sides == 2 else self.signs[0] * statistic
        p = self.sides * (special.ndtr(-beyond) if np.all(df == np.inf) else special.stdtr(df, -beyond))
        return {"p": p, "significant": (p < self.alpha) & ((self.signs[0] * statistic > 0) | (len(self.signs) == 2))}

    def wald(self, estimate: Value, se: Value, df: Value = np.inf) -> dict[str, Value]:
        """The usual outputs of an estimate with a standard error. It has failed where the statistic is NaN."""
        statistic, width = (estimate - self.margin) / se, self.critical(df) * se
        interval = {"estimate": estimate, "se": se, "lower": estimate - width, "upper": estimate + width}
        return interval | self.decide(statistic, df) | {"failed": np.isnan(statistic) | np.isnan(width)}

    def claim(self, estimate: str, test: str) -> str:
        """Success in words, as in 'the slope is significantly above 0 (Wald test, two-sided α = 0.05)'."""
        relation = {"higher": "above", "lower": "below", "either": "different from"}[self.direction]
        return f"{estimate} is significantly {relation} {self.margin:g} ({test}, {self.level})"

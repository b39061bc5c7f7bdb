"""A weighted sample of subjects that stands for a whole population far better than a random one of its size.

A pilot finds the directions, among a subject's normal scores, in which the summarised values change most. Those take
the first coordinates of scrambled Sobol points (as in Imai and Tan's linear transformation), and are drawn from a
logistic distribution, whose long tails reach rare subjects. Weights restore the normal distribution.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from ctsbayes.numerics.arrays import Floats
from ctsbayes.numerics.random_streams import generator
from ctsbayes.questions.assurance.conditional_mean import normal_scores

SCRAMBLES = 8  # The subjects come in so many independent runs of equal length, which give a standard error.
_MOST_BALANCED = 48  # Numbers of one subject. Any others are plain random ones.
_MOST_WIDENED, _STRONG = 3, 0.5  # Directions, and the least correlation of a value with one.
_REACH = 7.0  # The largest normal score along a widened direction.
_RARE_SCALE = 2.5  # Of the logistic along the first direction, where a rare event is sought. Otherwise it is 1.
_BITS = 30

Stream = tuple[str, bool, tuple[int, ...]]  # A name, whether its numbers are normal, and their shape for one subject.


@dataclass(frozen=True)
class SharedNoise:
    """The same subjects at each of `draws` draws. Streams that are not `given` are random, and are noted in `asked`."""

    seed: int
    draws: int = 1
    given: Mapping[Stream, Floats] = field(default_factory=dict)
    asked: dict[Stream, Floats] = field(default_factory=dict)

    def _numbers(self, name: str, normal: bool, shape: tuple[int, ...]) -> Floats:
        if (stream := (name, normal, shape[1:])) in self.given:
            return self.given[stream].reshape(1, *shape)
        rng = generator(self.seed, "summaries", name, shape[0])
        self.asked[stream] = rng.standard_normal(shape) if normal else np.maximum(rng.random(shape), 1e-300)
        return self.asked[stream][None]

    def normal(self, name: str, shape: tuple[int, ...]) -> Floats:
        return self._numbers(name, True, shape)

    def uniform(self, name: str, shape: tuple[int, ...]) -> Floats:
        return self._numbers(name, False, shape)

    def generators(self) -> list[np.random.Generator]:
        return [generator(self.seed, "summaries") for _ in range(self.draws)]


@dataclass(frozen=True)
class Sample:
    numbers: Mapping[Stream, Floats]  # Each has a row for each subject.
    weights: Floats


def _width(streams: Sequence[Stream]) -> int:
    return sum(math.prod(shape) for _, _, shape in streams)


def _by_stream(streams: Sequence[Stream], columns: Floats) -> dict[Stream, Floats]:
    ends = np.cumsum([_width([stream]) for stream in streams], dtype=int)
    return dict(zip(streams, np.split(columns, ends, axis=1), strict=False))


@dataclass(frozen=True)
class Sampler:
    normal: Sequence[Stream]
    uniform: Sequence[Stream]  # These pick rows of a table or missed doses, so they have no order to be turned.
    axes: Floats  # A rotation of the normal scores, with the directions that matter most in its first columns.
    widened: int
    rare: bool = False

    @classmethod
    def from_pilot(cls, noise: SharedNoise, guides: Sequence[Floats], rare: bool) -> "Sampler":
        """`guides` are values of the pilot's subjects, whose numbers came from `noise`."""
        streams: list[Stream] = []
        for stream in sorted(noise.asked, key=lambda stream: (_width([stream]), stream)):
            if _width([*streams, stream]) <= _MOST_BALANCED:
                streams.append(stream)
        normal, uniform = [s for s in streams if s[1]], [s for s in streams if not s[1]]
        varying = [normal_scores(guide) for guide in guides if guide.min() < guide.max()]
        if not normal or not varying:
            return cls(normal, uniform, np.eye(_width(normal)), 0)
        scores = np.hstack([noise.asked[stream].reshape(len(guides[0]), -1) for stream in normal])
        slopes = np.linalg.lstsq(scores - scores.mean(axis=0), np.column_stack(varying))[0]
        axes, strengths, _ = np.linalg.svd(slopes)
        return cls(normal, uniform, axes, int(np.clip(np.sum(strengths > _STRONG), 1, _MOST_WIDENED)), rare)

    def sample(self, count: int, seed: int) -> Sample:
        """`count` is a power of two."""
        from scipy.stats import qmc

        if not (dimensions := _width([*self.normal, *self.uniform])):
            return Sample({}, np.ones(count))
        runs = (qmc.Sobol(dimensions, bits=_BITS, rng=generator(seed, "summaries", k)) for k in range(SCRAMBLES))
        points = np.vstack([run.random(count // SCRAMBLES) for run in runs]) + 0.5 ** (_BITS + 1)
        leading, uniform, rest = np.split(points, [self.widened, self.widened + _width(self.uniform)], axis=1)
        scales = np.array([_RARE_SCALE if self.rare else 1.0, *[1.0] * _MOST_WIDENED])[: self.widened]
        # With one scale, a threshold would cut the same stratum of every scramble, and all might err alike.
        scales = np.outer(np.linspace(0.85, 1.2, SCRAMBLES).repeat(count // SCRAMBLES), scales)
        cut = special.expit(-_REACH / scales)
        levels = cut + (1 - 2 * cut) * leading
        wide = scales * special.logit(levels)
        weights = np.prod(np.exp(-(wide**2) / 2) * scales * (1 - 2 * cut) / (levels * (1 - levels)), axis=1)
        scores = np.hstack([wide, special.ndtri(rest)]) @ self.axes.T
        return Sample(_by_stream(self.normal, scores) | _by_stream(self.uniform, uniform), weights)

"""Random numbers that are a pure function of (seed, purpose, arm, variable, trial, subject).

So results do not depend on workers or chunks, and a larger trial begins with the subjects of a smaller one, which
keeps curves over a sweep smooth. Each trial's stream is SplitMix64 (Steele, Lea and Flood 2014), indexed directly.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ctsbayes.numerics.arrays import Floats, Ints
from ctsbayes.numerics.jit import Kernel, fast_log, inlined, kernel
from ctsbayes.numerics.random_streams import generator, stream_key

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@inlined
def _mix(z: np.uint64) -> np.uint64:
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inlined
def _unit(bits: np.uint64) -> np.floating:
    """Strictly between 0 and 1."""
    return (np.int64(bits >> np.uint64(12)) + 0.5) * 2.0**-52


@kernel
def _counters(key: np.uint64, ids: Ints, width: int) -> NDArray[np.uint64]:
    counters = np.empty(ids.size * width, np.uint64)
    for trial in range(ids.size):
        start = _mix(key + np.uint64(ids[trial]) * _GOLDEN)
        row = counters[trial * width : (trial + 1) * width]
        for index in range(width):
            row[index] = start + np.uint64(index) * _GOLDEN
    return counters


@kernel
def _uniforms(counters: NDArray[np.uint64]) -> Floats:
    out = np.empty(counters.size)
    for index in range(counters.size):
        out[index] = _unit(_mix(counters[index]))
    return out


@kernel
def _normals(counters: NDArray[np.uint64]) -> Floats:
    """Box and Muller's method, keeping the sine alone. Over half a turn a short series gives it to 1e-13."""
    out = np.empty(counters.size)
    for index in range(counters.size):
        bits = _mix(counters[index])
        angle = math.pi * (_unit(_mix(bits + _GOLDEN)) - 0.5)
        q = angle * angle
        series = 1 / 362880 - q * (1 / 39916800 - q * (1 / 6227020800 - q * (1 / 1307674368000 - q / 355687428096000)))
        sine = angle * (1 - q * (1 / 6 - q * (1 / 120 - q * (1 / 5040 - q * series))))
        out[index] = math.sqrt(-2 * fast_log(_unit(bits))) * sine
    return out


class KeyedNoise:
    """The numbers of the trials with these identifiers."""

    def __init__(self, seed: int, purpose: tuple[object, ...], ids: Ints) -> None:
        self.seed, self.purpose, self.ids, self.trials = seed, purpose, ids, ids.size

    def _numbers(self, convert: Kernel, name: str, shape: tuple[int, ...]) -> Floats:
        counters = _counters(np.uint64(stream_key(self.seed, *self.purpose, name)), self.ids, math.prod(shape))
        return np.reshape(convert(counters), (self.trials, *shape))

    def normal(self, name: str, shape: tuple[int, ...]) -> Floats:
        return self._numbers(_normals, name, shape)

    def uniform(self, name: str, shape: tuple[int, ...]) -> Floats:
        return self._numbers(_uniforms, name, shape)

    def generators(self) -> list[np.random.Generator]:
        return [generator(self.seed, *self.purpose, trial) for trial in self.ids]

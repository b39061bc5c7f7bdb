"""Where the randomness of virtual subjects comes from."""

from typing import Protocol

import numpy as np

from ctsbayes.numerics.arrays import Floats


class Noise(Protocol):
    """Random numbers for one arm in a batch of trials. `shape` is what follows the trial axis."""

    def normal(self, name: str, shape: tuple[int, ...]) -> Floats: ...

    def uniform(self, name: str, shape: tuple[int, ...]) -> Floats: ...

    def generators(self) -> list[np.random.Generator]:
        """One for each trial, for a user's own simulator."""
        ...


class PlainNoise:
    """From a NumPy generator, for probes that need no shared random numbers. `spread` widens the normal scores."""

    def __init__(self, rng: np.random.Generator, trials: int, spread: float = 1.0) -> None:
        self.rng, self.trials, self.spread = rng, trials, spread

    def normal(self, name: str, shape: tuple[int, ...]) -> Floats:
        return self.spread * self.rng.standard_normal((self.trials, *shape))

    def uniform(self, name: str, shape: tuple[int, ...]) -> Floats:
        return np.maximum(self.rng.random((self.trials, *shape)), 1e-300)

    def generators(self) -> list[np.random.Generator]:
        return self.rng.spawn(self.trials)

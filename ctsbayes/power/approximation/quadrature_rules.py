"""Rules for integrating over independent normal scores, from cheap to thorough.

Gauss-Hermite products come first: they are nearly exact for a gentle curve. They are poor for a step, because a
product of n nodes a side sees only n values of each score. Lattice rules follow (Sloan and Joe 1994): every node has
its own value of each score. They are laid over a widened normal and weighted back, which makes the integrand vanish
smoothly at the edges of the cube, so that they converge quickly for smooth integrands too.
"""

from collections.abc import Iterator
from functools import cache, reduce
from typing import NamedTuple

import numpy as np
from scipy import special

from ctsbayes.numerics.arrays import Floats

# Nodes a side, by dimension. Odd and even alternate, so that two rules cannot agree on a step through symmetry alone.
_HERMITE = {1: (7, 12), 2: (4, 7, 12), 3: (4, 7, 10), 4: (3, 4, 5)}
_PRIMES = (61, 251, 509, 1021, 2039, 4093, 8191, 16381, 32749)
_WIDENING = {1: 2.0, 2: 1.6, 3: 1.4, 4: 1.3, 5: 1.2, 6: 1.15, 7: 1.1, 8: 1.1}


class QuadratureRule(NamedTuple):
    scores: tuple[Floats, ...]  # One array a dimension. They broadcast to the nodes, with a last axis for draws.
    weights: Floats  # Flat.
    shape: tuple[int, ...]


@cache
def hermite(dimensions: int, side: int) -> QuadratureRule:
    nodes, weights = np.polynomial.hermite_e.hermegauss(side)
    scores = tuple(nodes.reshape((-1,) + (1,) * (dimensions - axis)) for axis in range(dimensions))
    product = reduce(np.multiply.outer, [weights / weights.sum()] * dimensions)
    return QuadratureRule(scores, product.ravel(), (side,) * dimensions)


def _generator(dimensions: int, size: int) -> list[int]:
    """A good generating vector, built a component at a time by the usual P2 criterion."""
    index = np.arange(size)
    kernel = 2 * np.pi**2 * ((index / size) ** 2 - index / size + 1 / 6) * min(1.0, 1.5 / dimensions)
    candidates = np.unique(np.linspace(2, size // 2, min(size // 2, 2_000_000 // size), dtype=int))
    vector, product = [1], 1 + kernel
    for _ in range(dimensions - 1):
        best = int(min(candidates, key=lambda c: round(float(product @ kernel[index * c % size]), 9)))
        vector.append(best)
        product = product * (1 + kernel[index * best % size])
    return vector


@cache
def lattice(dimensions: int, size: int) -> QuadratureRule:
    widening = _WIDENING.get(dimensions, 1.0)
    cube = (np.outer(_generator(dimensions, size), np.arange(size)) % size + 0.5) / size
    standard = special.ndtri(cube)
    weights = np.exp((1 - widening**2) / 2 * (standard**2).sum(axis=0))
    return QuadratureRule(tuple(widening * standard[:, :, None]), weights / weights.sum(), (size,))


def ladder(dimensions: int, smooth: bool, most_nodes: int) -> Iterator[QuadratureRule]:
    """Rules of rising cost. An integrand with a jump or a kink skips those that could step over it."""
    if smooth:
        yield from (hermite(dimensions, side) for side in _HERMITE.get(dimensions, ()))
    least = 500 if not smooth or dimensions in (3, 4) else 61 if dimensions == 1 else 251
    sizes = [size for size in _PRIMES if size >= least]
    yield from (lattice(dimensions, size) for rank, size in enumerate(sizes) if rank < 2 or size <= most_nodes)

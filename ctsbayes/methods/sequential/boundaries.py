"""Group-sequential boundaries from an alpha-spending function (Lan and DeMets 1983).

The density of the score among trials that go on is carried from look to look by numerical integration (Armitage,
McPherson and Rowe 1969).
"""

from functools import cache

import numpy as np
from scipy import special

from ctsbayes.numerics.arrays import Floats

SPENDING = ("obrien_fleming", "pocock")
CLOSEST_LOOKS = 0.01
_FLOOR, _CEILING = -8.5, 37.0  # In SDs. Nothing lies below the one, and a double cannot hold the tail past the other.


def spent(tail: float, fractions: Floats, spending: str) -> Floats:
    """The one-sided type I error used up by each look."""
    if spending == "pocock":
        return np.asarray(tail * np.log1p((np.e - 1) * fractions))
    return np.asarray(2 * special.ndtr(special.ndtri(tail / 2) / np.sqrt(fractions)))


def _simpson(low: float, high: float, step: float) -> tuple[Floats, Floats]:
    nodes = np.linspace(low, high, 2 * int((high - low) / step / 2 + 1) + 1)
    weights = np.where(np.arange(nodes.size) % 2, 4.0, 2.0)
    weights[[0, -1]] = 1.0
    return nodes, weights * (nodes[1] - nodes[0]) / 3


def _overspent(z: float, scores: Floats, scale: float, mass: Floats, allowed: float) -> float:
    return float(mass @ special.ndtr(scores - z * scale)) - allowed


@cache
def efficacy_bounds(tail: float, fractions: tuple[float, ...], spending: str, either: bool = False) -> Floats:
    """The z at which each look rejects. With `either`, trials stop at minus that too."""
    from scipy.optimize import brentq

    times = np.array(fractions)
    steps, allowed = np.sqrt(np.diff(times, prepend=0.0)), np.diff(spent(tail, times, spending), prepend=0.0)
    scores, mass, bounds = np.zeros(1), np.ones(1), []
    for look, (root, step) in enumerate(zip(np.sqrt(times), steps, strict=True)):
        terms = (scores / step, root / step, mass, allowed[look])
        bound = _CEILING if _overspent(_CEILING, *terms) >= 0 else brentq(_overspent, -9, _CEILING, terms)
        bounds.append(bound)
        top = min(bound, 14.0)
        nodes, weights = _simpson(root * (-top if either else _FLOOR), root * top, steps[look : look + 2].min() / 16)
        density = np.exp(-0.5 * ((nodes[:, None] - scores) / step) ** 2) @ mass / (step * np.sqrt(2 * np.pi))
        scores, mass = nodes, weights * density
    return np.array(bounds)

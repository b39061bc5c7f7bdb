"""The dose-response models, in plain NumPy so that a report can draw them without the compiler."""

from collections.abc import Mapping

import numpy as np
from scipy import special

from ctsbayes.numerics.arrays import Floats, Value

MODELS = ("flat", "linear", "emax", "sigmoid_emax")  # The model at index i has i parameters besides e0.
FLAT, LINEAR, EMAX, SIGMOID_EMAX = range(4)

Range = tuple[float, float]
# The default bounds are those of R's DoseFinding. The first is in units of the greatest predictor.
RELATIVE_ED50: Range = (0.001, 1.5)
HILL: Range = (0.5, 10.0)


def curve(outputs: Mapping[str, Value], x: Value) -> Floats:
    """Fitted curves at `x`, with the axes of the outputs and then those of `x`.

    They are log odds for a logistic endpoint, and NaN where the fit failed.
    """
    x = np.asarray(x, float)
    model, e0, emax, ed50, hill, slope = (
        np.asarray(outputs[name], float)[(..., *[None] * x.ndim)]
        for name in ("model", "e0", "emax", "ed50", "hill", "slope")
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        share = special.expit(np.where(model == EMAX, 1.0, hill) * np.log(x / ed50))
    return np.asarray(e0 + np.select([model == FLAT, model == LINEAR], [0.0, slope * x], emax * share))

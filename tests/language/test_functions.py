"""Every function's record, and every backend, against the function's own values on arrays."""

from itertools import product

import numpy as np
import pytest

from ctsbayes.language.expressions import duals
from ctsbayes.language.expressions.functions import ALL, FLAT
from ctsbayes.numerics.codegen import load_generated

# Inside every function's domain, in each order, and away from ties and steps.
INSIDE = np.array([[0.23, 0.61, 0.87], [0.61, 0.87, 0.23], [0.87, 0.23, 0.61], [0.87, 0.61, 0.23]]).T
EITHER_SIGN = np.array(list(product([-1.3, 0.4], [-0.7, 2.1], [-2.6, 0.9]))).T


def arguments(name):
    args = np.hstack([INSIDE, EITHER_SIGN])[: ALL[name].arity or 3]
    with np.errstate(all="ignore"):
        return args[:, np.isfinite(ALL[name].apply(*args))]


@pytest.mark.parametrize("name", ALL)
def test_derivatives_match_finite_differences(name):
    function, args, h = ALL[name], arguments(name), 1e-6
    assert function.derivatives == FLAT or len(function.derivatives) == (function.arity or 2)
    for k, direction in enumerate(np.eye(len(args))[:, :, None]):
        expected = (function.apply(*(args + h * direction)) - function.apply(*(args - h * direction))) / (2 * h)
        value, slope = duals.split(duals.apply(name, *args[:k], duals.Dual(1, args[k], 1.0), *args[k + 1 :]), 1)
        np.testing.assert_array_equal(value, function.apply(*args))
        np.testing.assert_allclose(0.0 if slope is None else slope, expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "args", "slope"), [("where", (0, 1, 1), 3), ("min", (1, 1, 1), 1), ("max", (0, 1, 1), 2)]
)
def test_the_slope_is_that_of_the_one_argument_chosen(name, args, slope):
    assert duals.apply(name, *(duals.Dual(1, float(x), k + 1.0) for k, x in enumerate(args))).slope == slope


def test_a_curve_that_passes_through_infinity_at_a_dose_of_zero_is_flat_there():
    ed50, hill = duals.Dual(1, 25.0, 1.0), duals.Dual(2, 1.5, 1.0)
    with np.errstate(all="ignore"):
        found = 1.0 / (1.0 + (ed50 / 0.0) ** hill)
    assert [found.value.value, found.value.slope, found.slope.value, found.slope.slope] == [0, 0, 0, 0]


def test_generated_source_means_what_the_language_means():
    values = np.array([np.nan, -np.inf, -1.5, 0.0, 0.25, 2.0, np.inf])
    calls = {name: ["a", "b", "c"][: function.arity or 3] for name, function in ALL.items()}
    body = ", ".join(ALL[name].code(*args) for name, args in calls.items())
    compiled = load_generated(f"@kernel\ndef every(a, b, c):\n    return np.array([{body}])\n").every
    for a, b, c in product(values, values, values[2:5]):
        with np.errstate(all="ignore"):
            expected = [float(ALL[name].apply(*[a, b, c][: len(args)])) for name, args in calls.items()]
        np.testing.assert_allclose(compiled(a, b, c), expected, rtol=1e-10, atol=1e-290)


def test_a_fit_has_every_function_with_the_same_values():
    import pytensor
    from pytensor.compile.mode import Mode

    from ctsbayes.fitting.likelihood import tensors

    assert tensors._OPERATIONS.keys() == ALL.keys()
    graphs = [tensors.apply(name, *map(tensors.tensor, arguments(name))) for name in ALL]
    for name, found in zip(ALL, pytensor.function([], graphs, mode=Mode("py", None))(), strict=True):
        np.testing.assert_allclose(found, ALL[name].apply(*arguments(name)), rtol=1e-12, err_msg=name)

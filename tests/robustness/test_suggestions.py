"""What a message offers in place of an unknown name."""

import re

import pytest

from ctsbayes.errors import listed, nearest, suggestion
from ctsbayes.language.distributions.spec import DISTRIBUTIONS
from ctsbayes.methods.registry import BUILT_IN


@pytest.mark.parametrize(
    "pair",
    [
        *["ordinal normal", "nominal normal", "binomial normal", "lognormal normal", "half_normal normal"],
        *["loguniform uniform", "nonlinear linear", "log2 log", "expm1 exp", "probit logit", "ancova anova"],
        *["f_test t_test", "median mean", "tmax cmax", "EC90 EC50", "THETA12 THETA1", "precision decision", "sd seed"],
    ],
)
def test_a_name_with_another_meaning_is_not_offered(pair):
    typed, other = pair.split()
    assert nearest(typed, [other]) is None


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        *[("nromal", "normal"), ("log-normal", "lognormal"), ("gaussian", "normal"), ("TTest", "t_test")],
        *[("logrank", "log_rank"), ("poison", "poisson"), ("unif", "uniform"), ("EC5O", "EC50"), ("EC5", "EC50")],
    ],
)
def test_a_slip_is_mended(typed, meant):
    assert nearest(typed, [*DISTRIBUTIONS, *BUILT_IN, "EC50"]) == meant


@pytest.mark.parametrize("count", [1, 6, 8, 9, 15, 17, 18, 52, 54, 55, 119])
def test_no_list_is_cut_for_a_few_names(count):
    names = [f"name{k}" for k in range(count)]
    for text in (listed(names), listed(names, 5), suggestion("?", names)):
        left_out = int(more[1]) if (more := re.search(r"and (\d+) more", text)) else 0
        assert left_out not in (1, 2, 3)
        assert len(re.findall(r"name\d", text)) + left_out == count
        assert len(text) < 500


def test_our_own_choices_are_listed_whole():
    for valid in (BUILT_IN, DISTRIBUTIONS):
        assert set(valid) <= set(re.findall(r"\w+", suggestion("?", valid)))

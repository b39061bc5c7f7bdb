import numpy as np
import pytest
from support import STUDY, load_text, refusal, two_arms

import ctsbayes
from ctsbayes.language.expressions.functions import FUNCTIONS
from ctsbayes.study.items import from_python


def values(written):
    return [float(member.value) for member in from_python(written, "times").items()]


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ("seq(0, 1, 0.1)", [k / 10 for k in range(11)]),
        ("seq(0.7, 0.1, -0.2)", [0.7, 0.5, 0.3, 0.1]),
        ("seq(0, 1, by=1 / 3)", [0, 1 / 3, 2 / 3, 1]),
        ("seq(2, 2, 1)", [2]),
        ([0.5, "seq(1, 3, 1)", 24], [0.5, 1, 2, 3, 24]),
    ],
)
def test_both_ends_are_included_with_no_drift(written, expected):
    assert values(written) == expected


@pytest.mark.parametrize(
    ("written", "words"),
    [
        ("seq(0, 1, 0)", "not 0"), ("seq(0, inf, 1)", "finite"), ("seq(0, 1, -1)", "sign"), ("seq(0, 1e12, 1)", "limit"),
        ("seq(0, 10, 3)", "End it at 9"), ("seq(0, weeks, 1)", "'weeks'"), (["seq(1, 9000, 1)"] * 99, "limit"),
    ],
)  # fmt: skip
def test_a_faulty_sequence_is_refused(written, words):
    assert words in refusal(lambda: values(written))


def test_a_sweep_may_use_settings(tmp_path):
    study = load_text(tmp_path, STUDY + "sweep: {n: [10, seq(n / 2, n, 25)]}")
    assert study.run(draws=64).summary["n"].tolist() == [10, 50, 75, 100]


def test_sampling_times():
    design = {"arms": {"all": {"n": 1}}, "times": "seq(0, 0.3, 0.1)"}
    study = two_arms("y = t", sections={"design": design, "analyses": None})
    assert study.simulate()["y"].tolist() == [0, 0.1, 0.2, 0.3]


def test_halves_round_away_from_zero():
    x = np.array([-2.5, -0.4, 0.49999999999999994, 0.5, 1.5, 2.5, 2.0**52 + 1])
    assert FUNCTIONS["round"].apply(x).tolist() == [-3, 0, 0, 1, 2, 3, 2.0**52 + 1]


def _sampled(times, **sections):
    design = {"arms": {"all": {"n": 1}}, "times": times}
    return ctsbayes.Study(
        settings={"weeks": 4, "last": "weeks / 10"},
        parameters={"slope": 1},
        model="y ~ normal(slope * t, 1)",
        design=design,
        **sections,
    )


def test_sampling_times_follow_a_swept_setting():
    rows = _sampled(["seq(0, last, 0.1)", "weeks"]).sweep(weeks=[2, 3]).simulate()
    assert rows.groupby("weeks")["time"].apply(list).tolist() == [[0, 0.1, 0.2, 2], [0, 0.1, 0.2, 0.3, 3]]


def test_optimize_counts_a_sequence_of_times_but_cannot_vary_it():
    optimize = {"criterion": "D", "endpoint": "y", "estimate": ["slope"]}
    found = _sampled("seq(1, weeks, 1)", optimize=optimize).sweep(weeks=[2, 3]).run().tables["precision"]
    np.testing.assert_allclose(found["se"], [5**-0.5, 14**-0.5], rtol=1e-6)
    varied = optimize | {"vary": {"weeks": [1, 9]}}
    assert "fixed number of samples" in refusal(lambda: _sampled("seq(0, last, 0.1)", optimize=varied).run())

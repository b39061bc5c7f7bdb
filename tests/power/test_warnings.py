import pytest

import ctsbayes

MODEL = "level ~ normal(0, 1)\ny ~ normal(level + x, 1) per time\n"
MMRM = {"method": "mmrm", "endpoint": "y"}


def checked(model, analysis, dropout=None, parameters=None):
    design = {"times": [0, 4, 12], "arms": {"on": {"n": 20, "x": 1}, "off": {"n": 20, "x": 0}}}
    return ctsbayes.Study(
        parameters=parameters,
        model=model.replace("; ", "\n"),
        design=design | ({"dropout": {"time": "leaves"}} if dropout else {}),
        analyses={"a": {"method": "t_test", "arms": ["on", "off"], **analysis}},
    ).check()


@pytest.mark.parametrize(
    ("line", "warned"),
    [
        ("y ~ normal(level + x, 1)", True),
        ("y ~ normal(level + x, 1) per time", False),
        ("y ~ normal(level + x * t, 1)", False),
        ("y ~ normal(level + x, 1); first = observed(y, 0)", False),
    ],
)
def test_an_analysis_that_changes_how_data_are_drawn_is_named(line, warned):
    text = " ".join(checked(f"level ~ normal(0, 1); {line}", MMRM).split())
    assert ("'y' is drawn anew at each time" in text) == warned


@pytest.mark.parametrize(
    ("line", "analysis", "words"),
    [
        ("z = observed(y, 12) - observed(y, 0)", {"endpoint": "z"}, "only completers"),
        ("", {"endpoint": "y", "where": "t == 12"}, "only completers"),
        ("c = 20 + y; z = nca(c, auc)", {"endpoint": "z"}, "cut short"),
        ("z = observed(y, 0)", {"endpoint": "z"}, None),
        ("", {"endpoint": "y", "where": "t == 12 and leaves >= 12"}, None),
        ("z = where(leaves >= 12, observed(y, 12), observed(y, 0))", {"endpoint": "z"}, None),
        ("", MMRM, None),
    ],
)
def test_an_analysis_of_completers_says_so(line, analysis, words):
    text = " ".join(checked(f"{MODEL}leaves ~ exponential(0.03); {line}", analysis, dropout=True).split())
    assert words in text if words else "completers" not in text and "cut short" not in text


def test_dropout_after_the_last_sample_loses_nobody():
    text = checked(f"{MODEL}leaves ~ uniform(12, 20)", {"endpoint": "y", "where": "t == 12"}, dropout=True)
    assert "completers" not in text


@pytest.mark.parametrize(("mean", "warned"), [("10", True), ("50", False), ("normal(30, 30)", True)])
def test_a_negative_time_of_dropout_is_named_if_it_happens(mean, warned):
    text = checked(f"{MODEL}leaves ~ normal(m, 10)", MMRM, dropout=True, parameters={"m": mean})
    assert ("baseline sample" in " ".join(text.split())) == warned

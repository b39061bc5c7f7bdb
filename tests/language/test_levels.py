import pytest

from ctsbayes.errors import Location, StudyError
from ctsbayes.language.model.levels import RepeatedMeasures, Varies, resolve_levels
from ctsbayes.language.model.statements import read_model

AXES = {"t": Varies.TIME, "period": Varies.PERIOD}


def levels(text, used=(), sources=AXES, **schedule):
    model = read_model([(text, Location("model"))])
    return resolve_levels(model.statements, model.correlations, RepeatedMeasures(sources, used, **schedule))[1]


def test_a_variable_is_drawn_as_often_as_its_arguments_change():
    found = levels("a ~ normal(0, 1)\nb ~ normal(a + period, 1)\nm = a * t\nc ~ normal(m, 1)", used={"a", "m"})
    assert found == {"a": "subject", "b": "period", "c": "time"}


def test_one_period_is_once_a_subject():
    text = "a ~ normal(0, 1) per period\nb ~ normal(0, 1)\ncor(a, b) = 0.5"
    assert levels(text, crossover=False) == {"a": "subject", "b": "subject"}
    with pytest.raises(StudyError, match="not drawn equally often"):
        levels(text)


def test_without_time_a_draw_on_each_row_does_not_spread():
    text = "a ~ normal(0, 1) per time\nb ~ normal(a, 1)\ny ~ normal(b, 1)"
    found = levels(text, {"a", "b"}, {}, timed=False, on_each_row={"y"}, fitted=True)
    assert found == {"a": "time", "b": "subject", "y": "time"}
    with pytest.raises(StudyError, match="'b' changes by time, and other lines use it"):
        levels(text, {"a", "b"})


def test_only_a_simulation_keeps_any_quantile():
    text = "a ~ exponential(1 + t) per subject"
    assert levels(text) == {"a": "subject"}
    with pytest.raises(StudyError, match="only if it is normal or lognormal"):
        levels(text, fitted=True)

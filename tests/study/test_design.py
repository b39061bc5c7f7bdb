from pathlib import Path

import pytest

from ctsbayes.errors import StudyError
from ctsbayes.power.plan import arm_models_of
from ctsbayes.study.design import read_design
from ctsbayes.study.items import from_python
from ctsbayes.study.scenario import read_scenario


def arm(own, **shared):
    return read_design(from_python({"arms": {"a": {"n": 10, **own}}, **shared}, "design")).arms[0]


def test_an_arm_takes_from_the_design_what_it_does_not_state():
    found = arm({"n": "2 * k", "times": [1, "k"], "dose": [0, 5]}, times=[9], dropout=0.1)
    assert found.n.whole({"k": 4.0}, 1, 100) == 8
    assert [time.number({"k": 4.0}) for time in found.sampling_times({})] == [1, 4]
    assert (found.periods, found.dropout.chance.written) == (2, "0.1")


@pytest.mark.parametrize(
    ("own", "used", "message"),
    [
        ({"n": "2 *"}, lambda a: a.n, "2 \\*"),
        ({"times": []}, lambda a: a.sampling_times({})[0], "times lists from 1 to"),
        ({"dose": {"x": 1}}, lambda a: a.inputs["dose"].values[0], "must be a list"),
        ({"dropout": {"tim": 1}}, lambda a: a.dropout.time, "Did you mean 'time'"),
    ],
)
def test_a_fault_in_a_value_waits_until_it_is_used(own, used, message):
    quantity = used(arm(own))
    with pytest.raises(StudyError, match=message):
        quantity.number({})


@pytest.mark.parametrize("line", ["normal(0, 1)", "normal(t, 1)"])
def test_the_endpoint_of_an_mmrm_is_drawn_at_each_time(line):
    study = {
        "model": f"y ~ {line}",
        "design": {"arms": {"a": {"n": 10}}, "times": [1, 2]},
        "analyses": {"main": {"method": "mmrm", "endpoint": "y"}},
    }
    scenario = read_scenario(from_python(study, "study"), Path(), {})
    model = arm_models_of(scenario, scenario.design)["a"]
    assert model.levels["y"] == "time"

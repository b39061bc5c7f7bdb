import numpy as np
import pytest
from scipy import integrate

from ctsbayes.data.records.events import read_records
from ctsbayes.dynamics.records import solve_records
from ctsbayes.errors import Location, StudyError
from ctsbayes.language.model.statements import read_model

AT = Location("test")
ORAL = "d/dt(gut) = -0.9 * gut; d/dt(A) = 0.9 * gut - k * A"
ONE = "d/dt(A) = -0.1 * A"
BOTH_PATHS = pytest.mark.parametrize("hidden", ["", " + 0 * A^2"])  # The second takes adaptive steps.


def solved(text, time, names=("A",), values=None, subject=None, draw=None, **items):
    time = np.array(time, float)
    items = {name: np.broadcast_to(np.array(item, float), time.shape) for name, item in items.items()}
    records = read_records(np.array(subject or [0] * len(time)), time, items, lambda _: AT)
    model = read_model([(text.replace("; ", "\n"), AT)])
    found = solve_records(model, records, values or {}, names, ["gut", "A"] if "gut" in text else ["A"], draw=draw)
    return found[names[0]].squeeze() if len(names) == 1 else found


def event_loop(rates, doses, times, size):
    """`doses` are (time, compartment, amount, duration). A dose at the time of a sample comes first."""
    edges = sorted({*times, *(dose[0] for dose in doses), *(dose[0] + dose[3] for dose in doses)})
    y, found = np.zeros(size), {}
    for start, end in zip(edges, [*edges[1:], edges[-1] + 1], strict=True):
        inflow = np.zeros(size)
        for time, into, amount, duration in doses:
            y[into] += amount * (time == start and not duration)
            inflow[into] += amount / duration if time <= start < time + duration else 0
        found[start] = y.copy()
        y = integrate.solve_ivp(
            lambda t, y, u: rates(t, y) + u, (start, end), y, args=(inflow,), rtol=1e-10, atol=1e-12
        ).y[:, -1]
    return np.array([found[time] for time in times])


def oral(t, y):
    return np.array([-0.9 * y[0], 0.9 * y[0] - 0.2 * y[1]])


@BOTH_PATHS
def test_every_kind_of_dose_against_an_event_loop(hidden):
    text = f"{ORAL}{hidden}; lag(gut) = 1.5; bioavailability(gut) = 0.7; bioavailability(A) = 0.5; duration(A) = 3; rate(A) = 4"
    time = [0, 1, 2, 4, 5, 6, 9, 14, 30]
    found = solved(
        text, time, values={"k": 0.2}, AMT=[100, 0, 40, 0, 60, 80, 0, 0, 0], CMT=[1, 0, 2, 0, 2, 2, 0, 0, 0],
        RATE=[0, 0, 10, 0, -2, -1, 0, 0, 0], ADDL=[2] + [0] * 8, II=[8] + [0] * 8,
    )  # fmt: skip
    doses = [(1.5 + 8 * k, 0, 70, 0) for k in range(3)] + [(2, 1, 20, 2), (5, 1, 30, 3), (6, 1, 40, 10)]
    assert found == pytest.approx(event_loop(oral, doses, time, 2)[:, 1], rel=1e-6)


@BOTH_PATHS
@pytest.mark.parametrize(("lag", "rate"), [(0, 0), (5, 0), (12, 0), (29, 0), (0, 25), (10, 25), (3, 4)])
def test_a_steady_state_is_the_limit_of_many_doses(hidden, lag, rate):
    time = [100, 101, 106, 112, 131, 160]
    first = np.eye(6)[0]
    found = solved(
        f"{ORAL}{hidden}; lag(gut) = {lag}",
        time,
        values={"k": 0.2},
        AMT=100 * first,
        SS=first,
        II=12 * first,
        RATE=rate * first,
    )
    doses = [(100 + lag - 12 * k, 0, 100, 100 / rate if rate else 0) for k in range(14)]
    assert found == pytest.approx(event_loop(oral, doses, time, 2)[:, 1], rel=1e-6)


def test_steady_states_replace_or_add_and_resets_cancel_what_is_pending():
    peak = 10 / (1 - np.exp(-2.4))
    found = solved(ONE, [0, 1, 13, 14], AMT=[500, 10, 10, 0], RATE=[5, 0, 0, 0], SS=[0, 1, 2, 0], II=[0, 24, 24, 0])
    assert found == pytest.approx([0, peak, peak * (1 + np.exp(-1.2)), peak * (1 + np.exp(-1.2)) * np.exp(-0.1)])
    assert solved(ONE, [5, 15], AMT=0, RATE=[2, 0], SS=[1, 0]) == pytest.approx([20, 20 / np.e])
    found = solved(f"{ONE}; A(0) = 3; lag(A) = 2", [0, 1, 11, 0, 12], AMT=[9, 0, 0, 7, 0], EVID=[1, 3, 0, 4, 0])
    assert found == pytest.approx([3, 3, 3 / np.e, 3, 3 * np.exp(-1.2) + 7 / np.e])


def test_the_order_at_a_tie():
    assert solved(
        "d/dt(A) = 0", [0, 0, 0, 8, 9], AMT=[0, 1, 0, 0, 0], ADDL=[0, 1, 0, 0, 0], II=[0, 8, 0, 0, 0]
    ).tolist() == [0, 1, 1, 1, 2]
    assert solved("d/dt(A) = 0; lag(A) = 0.2", [0.1, 0.3], AMT=[1, 0]).tolist() == [0, 1]


@BOTH_PATHS
def test_a_covariate_holds_over_the_interval_that_ends_at_its_record(hidden):
    k = np.array([[9, 0.1, 0.3, 9, 0.2], [9, 0.2, 0.2, 9, 0.4]])
    found = solved(
        f"d/dt(A) = -k * A{hidden}", [-2, 0, 1, 0, 5], values={"k": k}, subject=[0, 0, 0, 1, 1], AMT=[1, 0, 0, 1, 0]
    )
    assert found == pytest.approx(np.exp(-np.array([[0, 0.2, 0.5, 0, 1], [0, 0.4, 0.6, 0, 2]])), rel=1e-6)


def test_a_short_pulse_after_a_dose_is_not_missed():
    text = "since = max(t - dose_time(A), 0); d/dt(A) = last_dose(A) * exp(-200 * (since - 0.5)^2) * sqrt(200 / pi); bioavailability(A) = 0"
    found = solved(text, [0, 10, 90, 100, 200], AMT=[0, 5, 0, 7, 0])
    assert found == pytest.approx([0, 0, 5, 5, 12], rel=1e-6, abs=1e-12)


def test_conditions_on_the_time_of_day_are_stopped_at():
    assert solved("d/dt(A) = t - 24 * floor(t / 24) < 0.01", [1, 100, 241]) == pytest.approx([0, 0.04, 0.1], rel=1e-9)


def test_random_variables_are_drawn_at_their_levels_without_compartments():
    text = "a ~ normal(0, 2); b ~ normal(0, 1) per occasion; occasion = OCC; y ~ normal(a + t, 1); c ~ normal(0, 1); cor(a, c) = 0.6"
    columns = {"time": [0, 1, 2, 0, 1], "subject": [0, 0, 0, 1, 1], "names": ["a", "b", "y", "c"]}

    def draw(name, unit):
        return np.outer([1, -1], np.arange(unit.max() + 1) + 1.0)

    found = solved(text, values={"OCC": np.array([1, 1, 2, 2, 2])}, draw=draw, **columns)
    assert found["a"].tolist() == [[2, 2, 2, 4, 4], [-2, -2, -2, -4, -4]]
    assert found["b"][0].tolist() == [1, 1, 2, 3, 3]
    assert found["y"][0].tolist() == [3, 5, 7, 8, 10]
    assert found["c"][0] == pytest.approx(1.4 * np.array([1, 1, 1, 2, 2]))
    assert solved(text, values={"OCC": 1, "a": 5}, **columns)["y"].tolist() == [[5, 6, 7, 5, 6]]


@pytest.mark.parametrize(
    ("text", "items", "words"),
    [
        (ONE, {"AMT": [1, 0], "RATE": [-2, 0]}, r"record 1, RATE is -2.*duration"),
        (f"{ONE}; lag(A) = -1", {"AMT": [0, 1]}, "record 2, the dose's lag"),
        (ONE, {"AMT": [1, 0], "CMT": [3, 0]}, r"no compartment. Write 1 \(A\)"),
        (ONE, {"EVID": [0, 2], "CMT": [0, -1]}, "switches 'A' off"),
        ("d/dt(A) = -k * A", {"AMT": [1, 0]}, "needs 'k'"),
        ("d/dt(A) = 0.1 * A", {"AMT": [1, 0], "SS": [1, 0], "II": [12, 0]}, "'A' has no steady state"),
    ],
)
def test_what_cannot_be_solved_is_refused(text, items, words):
    with pytest.raises(StudyError, match=words):
        solved(text, [0, 1], **items)

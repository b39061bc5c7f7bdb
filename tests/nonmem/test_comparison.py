import numpy as np
import pytest

from ctsbayes.nonmem.comparison import Comparison, match_rows, rounding

EXACT = 30 * np.exp(-0.173 * np.arange(40))
ITEMS = {"ID": np.repeat([100001.0, 100222], 4), "TIME": np.tile([0, 1 / 3, 2, 5], 2)}
OBSERVED = ITEMS["TIME"] > 0


def printed(values, form="%.4E"):
    return np.char.mod(form, values).astype(float)


def table_of(records):
    return {name: printed(values[records]) for name, values in ITEMS.items()} | {"PRED": np.ones(len(records))}


def wrong(theirs, ours):
    return Comparison("PRED", "tab", np.arange(len(ours)), theirs, ours, np.zeros(len(ours), int)).wrong


@pytest.mark.parametrize("form", ["%.4E", "%.2E", "%.8E", "%.2f"])
def test_rounding_bounds_the_error_of_printing_closely(form):
    shown = printed(EXACT, form)
    assert 0.8 < np.max(np.abs(shown - EXACT) / rounding(shown)) <= 1
    assert not wrong(shown, EXACT).any()


def test_a_small_slip_is_a_mismatch_and_round_values_do_not_excuse_one():
    assert wrong(printed(EXACT), EXACT * 1.001)[:20].all()
    assert wrong(np.full(30, 100.0), np.full(30, 101.0)).all()
    assert wrong(np.array([1.0, 0.0]), np.array([np.nan, 0.0])).tolist() == [True, False]


@pytest.mark.parametrize("records", [range(8), [1, 2, 3, 5, 6, 7], [2, 3, 6]], ids=["all", "observations", "some"])
def test_rows_find_their_records(records):
    assert match_rows(table_of(list(records)), ITEMS, OBSERVED)[1].tolist() == list(records)


def test_only_the_first_simulated_data_set_is_matched():
    assert match_rows(table_of([*range(8)] * 3), ITEMS, OBSERVED)[0].tolist() == list(range(8))


@pytest.mark.parametrize("table", [table_of([4, 5, 6, 7, 0, 1, 2, 3]), {"PRED": np.ones(7)}], ids=["sorted", "short"])
def test_a_table_of_other_records_is_not_matched(table):
    assert len(match_rows(table, ITEMS, OBSERVED)[0]) == 0

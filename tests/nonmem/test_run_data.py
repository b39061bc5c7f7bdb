"""A run's data, as NM-TRAN reads them."""

import gzip
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ctsbayes import StudyError
from ctsbayes.files import read_unpacked
from ctsbayes.nonmem.data import read_data
from ctsbayes.nonmem.stream import parse_stream


def read(folder, items, rows, options="", code="$PK"):
    (folder / "Data.csv").write_text(rows)
    return read_data(parse_stream(f"$PROB\n$INPUT {items}\n$DATA data.csv {options}\n{code}\n", folder / "run.mod"))


def test_items_go_by_position_with_aliases_nulls_and_fortran_numbers(tmp_path):
    data = read(tmp_path, "id DROP TIME DOSE=AMT DV=CP", "# note\n 1 text 0 1D2 .\n1,x,1,,2.5-1,more\n2\ty\t3\n")
    assert {name: values.tolist() for name, values in data.columns.items()} == {
        "ID": [1, 1, 2],
        "TIME": [0, 1, 3],
        "AMT": [100, 0, 0],
        "DOSE": [100, 0, 0],
        "DV": [0, 0.25, 0],
        "CP": [0, 0.25, 0],
        "EVID": [1, 0, 0],
        "MDV": [1, 0, 0],
    }
    assert data.lines.tolist() == [2, 3, 4]


@pytest.mark.parametrize(
    ("options", "kept"),
    [
        ("IGNORE=@", [1, 2, 3]),
        ("IGNORE='I' IGNORE=(WT.GT.75)", [1, 2]),
        ("IGN(ID.EQ.ID, WT<60)", [2, 3]),
        ("IGNORE=@ IGNORE (SITE='b', ID 3)", [1]),
        ("IGNORE=@ ACCEPT=(ID.EQN.1.0) ACCEPT=(WT >= 80)", [1, 3]),
        ("IGNORE=@ IGNORE=(SITE/=a)", [1]),
        ("IGNORE=@ RECORDS=2", [1, 2]),
    ],
)
def test_filters(tmp_path, options, kept):
    data = read(tmp_path, "ID WT SITE=DROP", "ID,WT,SITE\n1,50,a\n2,70,b\n3,80,c\n", options)
    assert data.columns["ID"].tolist() == kept


def test_equality_is_of_text_and_says_so_where_that_matters(tmp_path):
    data = read(tmp_path, "ID BLQ", "1,1\n2,1.0\n", "IGNORE=(BLQ.EQ.1)")
    assert data.columns["ID"].tolist() == [2]
    assert ".EQN." in data.warnings[0]


def test_an_id_that_comes_back_is_another_subject(tmp_path):
    assert read(tmp_path, "ID DV", "7 1\n7 1\n3 1\n7 1\n").first_records.tolist() == [0, 2, 3]


def test_dates_and_clock_times_become_hours_or_days(tmp_path):
    rows = "1 12/31/99 22:00\n1 1/1/00 10:20\n2 3/5/01 8:00\n"
    assert read(tmp_path, "ID DATE=DROP TIME", rows).columns["TIME"].tolist() == [0, 12.33, 0]
    assert read(tmp_path, "ID DATE=DROP TIME", rows, "TRANSLATE=(TIME/24/3)").columns["TIME"].tolist() == [0, 0.514, 0]


def test_under_pred_an_amount_is_no_dose(tmp_path):
    assert read(tmp_path, "ID AMT DV", "1 100 3\n", code="$PRED").events.observed.tolist() == [True]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("", "line 1: 'ID', which is item 1"),
        ("IGNORE=@ IGNORE=(ID.EQ.1.AND.DV.EQ.2)", "cannot be read"),
        ("IGNORE=@ IGNORE=(AGE.GT.1)", "no 'AGE'"),
        ("IGNORE=@ IGNORE=(ID.GE.1)", "no record is left"),
        ("IGNORE=@ REPL=5", "'REPL=5'"),
        ("(2F5.0)", "format"),
    ],
)
def test_refusals(tmp_path, options, words):
    with pytest.raises(StudyError, match=words):
        read(tmp_path, "ID DV", "ID,DV\n1,2\n", options)


def test_a_gzipped_file_is_held_to_the_limit_unpacked(tmp_path):
    (path := tmp_path / "big.gz").write_bytes(gzip.compress(b"0" * 100_000))
    assert len(read_unpacked(path, 100_000)) == 100_000
    with pytest.raises(StudyError, match="unpacks to more"):
        read_unpacked(path, 99_999)


CELLS = st.sampled_from(["1", "2", "0", "-1", ".", "", "1e999", "1e300", "8:30", "1/2/03", "x", "4", "0.5"])
OPTIONS = "IGNORE= ACCEPT= ( ) , @ ID TIME .EQ. .GT. = 1 ' NULL= RECORDS= TRANSLATE= TIME/0 TIME/24 MISDAT="


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.lists(st.lists(CELLS, max_size=8), max_size=3), st.lists(st.sampled_from(OPTIONS.split()), max_size=6))
def test_any_data_are_refused_or_give_an_event_a_record(tmp_path_factory, rows, options):
    with suppress(StudyError):
        text = "\n".join(map(",".join, rows))
        data = read(tmp_path_factory.getbasetemp(), "ID TIME AMT II ADDL SS RATE", text, "".join(options))
        assert {len(values) for values in data.columns.values()} == {len(data.events.row)}

"""Reading tables as people save them, and placing their rows in trials."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from support import load_text

import ctsbayes
from ctsbayes.data.observed import RealData
from ctsbayes.data.tables.roles import find_roles
from ctsbayes.data.tables.table import read_table
from ctsbayes.errors import StudyError

PLAIN = "ID,Time,Conc\n1,0.5,-1.25\n1,2,NA\n2,0.5,1234.5\n"


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path)

    return read


def check_plain(table):
    assert len(table.names) == 3
    assert table.texts("id").tolist() == ["1", "1", "2"]
    assert_array_equal(table.numbers("time"), [0.5, 2, 0.5])
    assert_array_equal(table.numbers("conc"), [-1.25, np.nan, 1234.5])


@pytest.mark.parametrize(
    "content",
    [
        *(PLAIN.replace(",", separator) for separator in (",", ";", "\t", "|", "   ", ", ")),
        *(PLAIN.replace(",", separator).replace(".", ",") for separator in (";", "\t", " ")),
        *(PLAIN.replace("NA", missing) for missing in (".", "", "#N/A")),
        *(("\u00b5g study\n" + PLAIN).encode(encoding) for encoding in ("utf-8-sig", "utf-16", "cp1252")),
        "sep=;\n" + PLAIN.replace(",", ";"),
        "Study 7,,\nExported:,today,\n,,\n" + PLAIN + "\nSource: the laboratory\n",
        "# a comment\n#" + PLAIN.replace(",", " "),
        "TABLE NO.  1\n" + PLAIN.replace(",", "  "),
        PLAIN.replace("\n", ",,\r\n\r\n"),
        PLAIN.replace("Conc\n", "Conc\n,h,ng/mL\n"),
        PLAIN.replace("-", "\u2212"),
        PLAIN.replace("0.5", "\uff10\uff0e\uff15").replace("Time", "Time \uff08h\uff09"),
        PLAIN.replace("1234.5", '"1,234.5"'),
        PLAIN + "Total,3,1233.25\n",
        PLAIN + ",Mean,616.6\n",
        PLAIN.replace("Conc\n", "Conc\n-,-,-\n"),
        PLAIN.replace("ID", "\u201cID\u201d").replace("1234.5", "\u201c1,234.5\u201d"),
        PLAIN.replace("1234.5", "1\u00a0234.5\u00a0"),
    ],
)
def test_the_same_table_in_many_forms(read, content):
    check_plain(read(content))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('id,y\n1,"1,234"\n2,7\n', "line 2: '1,234' in column 'y' is ambiguous"),
        ("id;y\n1;1,5\n2;2,5\n3;3.5\n", "line 4: '3.5' in column 'y' is ambiguous"),
        ("x;y\n1,5;1.234\n2,5;7\n", "line 2: '1.234' in column 'y' is ambiguous"),
        ("id,y\n1,2\n\n2,3..1\n3,4\n", "line 4: '3..1' in column 'y' is not a number"),
        ("id,y\n1,2\n2,3,5\n3,4\n", "line 3: this row has 3 cells"),
        ("id,y\n1,2,5\n2,3,5\n3,4,5\n", "line 2: this row has 3 cells"),
        ("id,x,y\n1,2,3\n2,3,4\nS3,4\n", "line 4: this row has 2 cells"),
        ('id,y\n1,"2\n2,3\n3,4\n', "line 2: a quotation mark"),
        ("id,y\n1,30%\n2,45%\n", "line 2: '30%' in column 'y' is ambiguous. For 30%, write 0.3"),
        ("y,y\n1,2\n", "2 columns are named 'y'"),
        ("1,2\n3,4\n", "column names"),
        ("id,y\n", "no rows"),
        ("", "no table"),
        (b"PK\x03\x04 broken", "Excel"),
    ],
)
def test_doubt_is_an_error(read, content, message):
    with pytest.raises(StudyError, match=message):
        read(content).numbers("y")


def test_units_lines_and_selection(read):
    table = read("Title\nTime (h),conc\n,(mg/L)\n0,BLQ\n1,2\n2,3\n")
    assert (table.find("TIME"), table.unit("time"), table.unit("conc")) == ("Time (h)", "h", "mg/L")
    assert table.is_numeric("conc")
    measured = table.select(table.texts("conc") != "BLQ")
    assert measured.numbers("conc").tolist() == [2, 3]
    assert measured.location(0).line == 5


def test_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "data.xlsx"
    for row in (["Title"], [], ["ID", "Time", "Conc"], [1, 0.5, -1.25], [1, 2], [2, 0.5, 1234.5]):
        book.active.append(row)
    book.save(path)
    check_plain(read_table(path))
    book.active["C5"] = "=1+1"
    book.save(path)
    with pytest.raises(StudyError, match=r"line 5: '=1\+1'"):
        read_table(path).numbers("conc")
    book.copy_worksheet(book.active)
    book.save(path)
    with pytest.raises(StudyError, match="several sheets"):
        read_table(path)


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.lists(st.floats(allow_infinity=False) | st.just(1.234), min_size=1, max_size=6))
def test_a_frame_keeps_every_digit(values):
    assert_array_equal(read_table(pd.DataFrame({"y": values, "z": "1,5"})).numbers("y"), values)


def test_roles(read):
    table = read("USUBJID,dose_mg,dose_group,Time (h),DV,conc\nA,1,1,2,3,4\n")
    found = find_roles(table, ["subject", "dose", "time", "period", "conc"], {"conc": "dv"})
    assert found == {"subject": "USUBJID", "dose": "dose_mg", "time": "Time (h)", "conc": "DV"}
    with pytest.raises(StudyError, match="--columns"):
        find_roles(table, ["conc"], {})


def test_visits_are_aligned_padded_and_collapsed(read):
    data = RealData(read("id,trt,time,Y,sex\n1,a,4,2,M\n2,b,4,3,F\n1,a,0,1,M\n3,a,0,5,F\n"), {})
    trials = data.trials(["y", "sex"], {})
    assert (trials.arms, trials.arm.tolist()) == (("a", "b"), [0, 0, 1])
    assert_array_equal(trials.columns["y"][0, :, 0], [[1, 2], [5, np.nan], [np.nan, 3]])
    assert trials.columns["t"].tolist() == [[[[0, 4]]]]
    assert trials.columns["sex"].tolist() == [[[[1]], [[0]], [[0]]]]
    assert trials.kept.sum() == 4
    assert "'F' as 0 and 'M' as 1" in data.notes[-1]


def test_several_trials_of_unequal_size(read):
    data = RealData(read("trial,arm,y\n1,a,1\n1,b,2\n2,b,5\n2,a,3\n2,a,4\n"), {})
    assert data.trial_ids == ("1", "2")
    assert_array_equal(data.trials(["y"], {}).columns["y"][..., 0, 0], [[1, np.nan, 2], [3, 4, 5]])


def test_crossover_arms_are_sequences(read):
    data = RealData(read("id,seq,period,trt,y\n1,RT,1,R,1\n1,RT,2,T,2\n2,TR,1,T,3\n2,TR,2,R,4\n"), {})
    assert data.arms == ("RT", "TR")
    assert data.trials(["trt"], {}).columns["trt"][0, :, :, 0].tolist() == [[0, 1], [1, 0]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id,arm,y\n1,a,1\n1,b,2\n", "line 3: subject '1' is in two arms"),
        ("id,time,y\n1,0,1\n1,0,2\n", "line 3: subject '1' has a second row at time 0"),
        ("id,arm,y\n1,a,1\n2,,2\n", "line 3: column 'arm' has no value"),
        ("id,arm,y\n1,a,1\n2,A,2\n", "both 'a' and 'A'"),
        ("id,arm,y\n1,a,1\n2,a.,2\n", "line 3: column 'arm' has both 'a' and 'a.'"),
        ("id,arm,y\n1,a,1\n2,\uff41,2\n", "line 3: column 'arm' has both"),
        ("id,time,y\n1,0,1\n1.0,4,2\n", "both '1' and '1.0'"),
        ("id,time,y\n07,0,1\n7,4,2\n", "both '07' and '7'"),
        ("id,y\n1,5 mg\n2,10 mg\n", "'5 mg' in column 'y' is not a plain number"),
    ],
)
def test_rows_are_never_merged(read, content, message):
    with pytest.raises(StudyError, match=message):
        RealData(read(content), {}).trials(["y"], {})


def test_labels_that_only_look_alike_stay_apart(read):
    labels = ["A+", "A-", "1.1", "1.10", "11", "-1", "1", "10"]
    assert read("x,y\n" + "".join(f"{label},1\n" for label in labels)).labels("x").tolist() == labels


def test_notes_count_the_arms_and_the_missing_values(read):
    data = RealData(read("arm,y\nactive,1\nactive,\nother,3\nplacebo,4\n"), {})
    data.trials(["y"], {})
    assert "'active' (2), 'other' (1) and 'placebo' (1)" in data.notes[0]
    assert data.notes[1] == "Column 'y' has no value in 1 of 4 rows."


def test_periods_are_written_as_whole_numbers():
    study = ctsbayes.Study(model="y ~ normal(dose, 1)", design={"arms": {"all": {"n": 2, "dose": [1, 2]}}})
    assert study.simulate()["period"].astype(str).tolist() == ["1", "2", "1", "2"]


def test_paths_from_windows_with_spaces_and_accents(tmp_path):
    folder = tmp_path / "new donn\u00e9es [1]"
    folder.mkdir()
    (folder / "two rows.csv").write_bytes(b"WT;a\r\n" + b"70,5;1,5\r\n" * 6)
    path = f".\\{folder.name}\\two rows.csv"
    text = f"""
    parameters:
      a: from_file("{path}")
    model: |
      WT ~ resample("{path}")
      y = a * WT
    design: {{arms: {{all: {{n: 2}}}}}}
    """
    assert load_text(tmp_path, text).simulate()["y"].tolist() == [105.75, 105.75]


@pytest.mark.parametrize("label", ["N", "Max", "SD", "Total"])
@pytest.mark.parametrize("footer", ["", "Mean,3.5\n", "\nSource: the laboratory\n"])
def test_a_last_group_named_like_a_summary_is_data(read, label, footer):
    table = read(f"arm,y\nLow,1\nLow,2\nMid,3\nMid,4\n{label},5\n{label},6\n{footer}")
    assert_array_equal(table.numbers("y"), [1, 2, 3, 4, 5, 6])


@pytest.mark.parametrize(("name", "labels"), [("animal", ["N", "Mean"]), ("ID", ["Total"])])
def test_summaries_of_each_group_are_skipped(read, name, labels):
    footer = "".join(f"{label},{dose},2\n" for label in labels for dose in (1, 2))
    table = read(f"{name},dose,y\nS1,1,1\nS1,2,2\nS2,1,3\nS2,2,4\n{footer}")
    assert_array_equal(table.numbers("y"), [1, 2, 3, 4])


@pytest.mark.parametrize("dtype", ["float64", "float32", "int64", "uint8"])
def test_a_frames_numbers_are_taken_as_they_are(dtype):
    frame = pd.DataFrame({"x": np.array([1.234, 20, 0.1]).astype(dtype)})
    table, given = read_table(frame), frame["x"].tolist()
    frame.loc[0, "x"] = 9
    assert table.numbers("x").tolist() == given
    assert table.labels("x")[1] == "20"

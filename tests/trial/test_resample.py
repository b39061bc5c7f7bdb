import numpy as np
import pytest

import ctsbayes

RECORDS = "ID,TIME,WT,EGFR\n1,0,.,90\n1,1,50,90\n" + "1,2,51,90\n" * 30 + "2,0,70,20\n3,0,90,60\n3,1,91,60\n4,0,.,60\n"


def study(tmp_path, arguments="", text=RECORDS):
    (tmp_path / "pk.csv").write_text(text)
    model = f'WT, EGFR ~ resample("{tmp_path / "pk.csv"}"{arguments})'
    return ctsbayes.Study(model=model, design={"arms": {"all": {"n": 3000}}})


def test_each_subject_counts_once_with_its_first_complete_row(tmp_path):
    shares = study(tmp_path).simulate()["WT"].value_counts(normalize=True)
    assert set(shares.index) == {50, 70, 90}
    assert shares.to_numpy() == pytest.approx(1 / 3, abs=4 * np.sqrt(2 / 9 / 3000))


def test_the_run_counts_the_subjects_and_those_left_out(tmp_path):
    said = str(study(tmp_path).check())
    assert "3 subjects" in said
    assert "no row with WT and EGFR: 1" in said


@pytest.mark.parametrize(
    ("arguments", "weights"),
    [
        (", where=EGFR > 30", {50, 90}),
        (", where=TIME == 1", {50, 91}),
        (", by=EGFR", {50, 70, 90}),
        (", by=row, where=WT > 0", {50, 51, 70, 90, 91}),
    ],
)
def test_where_and_by(tmp_path, arguments, weights):
    assert set(study(tmp_path, arguments).simulate()["WT"]) == weights


@pytest.mark.parametrize(
    ("arguments", "text", "message"),
    [
        (", where=EGFR > 300", RECORDS, "no row"),
        (", where=GFR > 30", RECORDS, "'GFR' is not one"),
        (", by=PATIENT", RECORDS, "no column 'PATIENT'"),
        (", by=1", RECORDS, "by= names the column"),
        (", by=row", RECORDS, "whole rows"),
        ("", "ID,SUBJECT,WT,EGFR\n1,1,50,9\n2,1,60,9\n", "Say which"),
        ("", "ID,WT,EGFR\n1,50,9\n1,50,9\n,60,9\n", "names no subject"),
    ],
)
def test_refusals(tmp_path, arguments, text, message):
    with pytest.raises(ctsbayes.StudyError, match=message):
        study(tmp_path, arguments, text).simulate()

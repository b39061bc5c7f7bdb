"""No row of real data vanishes or is invented, and no word is coded against its meaning."""

import re
import struct

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.duration.survfunc import survdiff

import ctsbayes
from ctsbayes.data.tables.table import read_table
from ctsbayes.data.two_words import outcome_word
from ctsbayes.errors import StudyError

PLACEBO, ACTIVE = [1.5, 4.0, 2.5, 3.0, 0.5, 2.0], [5.0, 7.5, 4.5, 6.0, 9.0, 5.5]
EFFECT = np.mean(ACTIVE) - np.mean(PLACEBO)
ARMS = ["placebo"] * 6 + ["active"] * 6


def lines(subjects=range(1, 13), arms=ARMS, y=PLACEBO + ACTIVE):
    return ["subject,arm,y", *(f"{s},{a},{v}" for s, a, v in zip(subjects, arms, y, strict=True))]


def changed(values, **places):
    return [places.get(f"at{index}", value) for index, value in enumerate(values)]


@pytest.fixture
def analyse(tmp_path):
    def analyse(rows, encoding="utf-8", columns=None, other=None, **keys):
        analysis = {"method": "t_test", "endpoint": "y", "arms": ["active", "placebo"], **keys}
        study = ctsbayes.Study(analyses={"a": analysis, **({"b": analysis | other} if other else {})})
        if not isinstance(rows, pd.DataFrame):
            (tmp_path / "data.csv").write_bytes("\n".join([*rows, ""]).encode(encoding))
        found = study.analyse(rows if isinstance(rows, pd.DataFrame) else tmp_path / "data.csv", columns=columns)
        return found.iloc[0], " ".join(found.attrs["notes"])

    return analyse


def transport(labels, width):
    """A SAS transport file with a number, which counts the rows from 1, and then a text."""

    def header(name, digits="0" * 30):
        return f"HEADER RECORD*******{name:8}HEADER RECORD!!!!!!!{digits}  ".encode()

    def padded(data):
        return data + b" " * (-len(data) % 80)

    date = b"01JAN20:00:00:00"
    fields = b"".join(
        struct.pack(
            ">hhhh8s40s8shhh2s8shhl52s",
            kind,
            0,
            size,
            kind,
            name.ljust(8),
            *[b""] * 2,
            0,
            0,
            0,
            b"",
            b"",
            0,
            0,
            at,
            b"",
        )
        for kind, size, name, at in ((1, 8, b"X", 0), (2, width, b"NOTE", 8))
    )
    rows = b"".join(bytes([0x41, 16 * k, *[0] * 6]) + label.ljust(width) for k, label in enumerate(labels, 1))
    return b"".join(
        [
            header("LIBRARY"),
            b"SAS     SAS     SASLIB  9.4     Linux".ljust(64) + date + padded(date),
            header("MEMBER", "000000000000000001600000000140") + header("DSCRPTR"),
            b"SAS     DATA    SASDATA 9.4     Linux".ljust(64) + date + padded(date),
            header("NAMESTR", "000000000200000000000000000000") + padded(fields),
            header("OBS") + padded(rows),
        ]
    )


@pytest.mark.parametrize("width", [1, 8, 12, 32, 72, 100])
def test_a_transport_file_keeps_rows_that_end_in_blanks(tmp_path, width):
    for count in range(1, 12):
        (tmp_path / "a.xpt").write_bytes(transport([b"a"] + [b""] * (count - 1), width))
        assert read_table(tmp_path / "a.xpt").numbers("X").tolist() == list(range(1, count + 1))


def test_a_transport_file_that_stops_within_a_row_is_refused(tmp_path):
    (tmp_path / "a.xpt").write_bytes(transport([b"a"] * 5, 100)[:-80])
    with pytest.raises(StudyError, match="cut short"):
        read_table(tmp_path / "a.xpt")


@pytest.mark.parametrize(
    ("encoding", "active", "placebo"),
    [
        ("cp932", "実薬", "プラセボ"),
        ("cp932", "高用量", "対照"),
        ("iso2022_jp", "実薬", "がん対照"),
        ("cp1252", "“Général”", "l’été « à » 5 µg ±½"),
        ("cp1252", "Größe", "solução"),
    ],
)
def test_text_in_other_encodings(analyse, encoding, active, placebo):
    rows = [row + ',"x"' for row in lines(arms=[placebo] * 6 + [active] * 6)]
    assert analyse(rows, encoding, arms=[active, placebo])[0]["estimate"] == pytest.approx(EFFECT)


@pytest.mark.parametrize(
    ("encoding", "active", "placebo"),
    [
        ("gbk", "试验组", "安慰剂"),
        ("gbk", "甲", "乙"),
        ("big5", "試驗組", "安慰劑"),
        ("cp949", "시험군", "위약"),
        ("euc_jp", "実薬", "プラセボ"),
        ("cp1251", "препарат", "плацебо"),
    ],
)
def test_an_encoding_that_cannot_be_told_is_refused(analyse, encoding, active, placebo):
    rows = lines(arms=[placebo] * 6 + [active] * 6)
    with pytest.raises(StudyError, match=r"encoding.*UTF-8"):
        analyse(rows, encoding, arms=[active, placebo])
    assert analyse(rows, "utf-8-sig", arms=[active, placebo])[0]["estimate"] == pytest.approx(EFFECT)
    assert analyse([f"# {active} {placebo}", *lines()], encoding)[0]["estimate"] == pytest.approx(EFFECT)


@pytest.mark.parametrize("slip", ["activ", "actvie", "Acitve", "act ive", "actiive", "act", "aktiv", "<b>active</b>"])
def test_a_misspelt_arm_is_refused(analyse, slip):
    rows = lines(arms=changed(ARMS, at8=slip))
    with pytest.raises(StudyError, match=f"line 10: the arm '{slip}'.*'active'"):
        analyse(rows)
    found, _ = analyse(rows, other={"method": "regression", "arms": [slip, "placebo"]})
    assert found["estimate"] == pytest.approx(np.mean(np.delete(ACTIVE, 2)) - np.mean(PLACEBO))


def test_a_slip_in_half_an_arm_is_refused(analyse):
    with pytest.raises(StudyError, match=r"'palcebo'.*'placebo'"):
        analyse(lines(arms=["palcebo"] * 3 + ARMS[3:]))


@pytest.mark.parametrize(
    ("active", "third"),
    [("drug A", "drug B"), ("drugA", "drugB"), ("10 mg", "100 mg"), ("5 mg BID", "5 mg TID"), ("active", "inactive")],
)
def test_arms_that_only_look_alike_are_kept_apart(analyse, active, third):
    rows = lines(range(18), ARMS[:6] + [active] * 6 + [third] * 6, PLACEBO + ACTIVE + PLACEBO)
    found, notes = analyse(rows, arms=[active, "placebo"])
    assert found["estimate"] == pytest.approx(EFFECT)
    assert f"No analysis uses the subjects of '{third}'" in notes


@pytest.mark.parametrize(("written", "named"), [("ACTIVE", "active"), ("NA", "NA"), ("N/A", "n/a"), ("10.0", "10")])
def test_arms_take_the_studys_spelling(analyse, written, named):
    rows = lines(arms=["Placebo", *ARMS[1:6], *[written] * 6])
    assert analyse(rows, arms=[named, "placebo"])[0]["estimate"] == pytest.approx(EFFECT)


def test_an_arm_na_that_the_study_does_not_name_is_refused(analyse):
    with pytest.raises(StudyError, match="If 'NA' is a name, list it under 'arms'"):
        analyse(lines(arms=changed(ARMS, at2="NA")))


@pytest.mark.parametrize("subjects", [range(1, 13), [f"S{k}" for k in range(12)]])
@pytest.mark.parametrize(
    "summaries",
    [
        ["Mean {0},{0},50"],
        ["Subtotal,,50"],
        [",{0} Average,50"],
        ["N,{0},6", "Mean,{0},50", "SD,{0},1"],
        ["Total ({0}),{0},50"],
    ],
)
def test_subtotals_are_no_subjects(analyse, subjects, summaries):
    rows = lines(subjects)
    rows = [*rows[:7], *(s.format("placebo") for s in summaries), *rows[7:], *(s.format("active") for s in summaries)]
    frame = pd.DataFrame([row.split(",") for row in rows[1:]], columns=rows[0].split(","))
    for data in (rows, frame):
        found, notes = analyse(data)
        assert found["estimate"] == pytest.approx(EFFECT)
        assert "Skipped summaries" in notes


def test_names_like_summaries_are_data():
    frame = pd.DataFrame(
        {"test": ["Total", "Free", "Mean arterial pressure"] * 2, "patient": ["AB", "SD", "SE"] * 2, "y": range(6)}
    )
    frame["DVID"], frame["remark"] = ["total drug", "free drug", "effect"] * 2, ["2", "total dose cut", *[""] * 4]
    assert len(read_table(frame)) == 6


@pytest.mark.parametrize("form", ["#{}", "# {}", '"#{:03}"', "#A-{}"])
@pytest.mark.parametrize("separator", [",", "\t"])
def test_subjects_may_start_with_a_hash(analyse, form, separator):
    rows = ["# 2 arms", *lines(map(form.format, range(12))), "# the end"]
    assert analyse([row.replace(",", separator) for row in rows])[0]["estimate"] == pytest.approx(EFFECT)


def test_a_few_rows_with_a_hash_are_comments_and_most_are_in_doubt(analyse):
    assert analyse([*lines(), "#13,active,50"])[0]["estimate"] == pytest.approx(EFFECT)
    rows = lines([*(f"#{k}" for k in range(11)), 11])
    with pytest.raises(StudyError, match="line 13: most rows start with '#'"):
        analyse(rows)
    assert analyse([row.lstrip("#") for row in rows])[0]["estimate"] == pytest.approx(EFFECT)


@pytest.mark.parametrize("code", [-99, -999, 999, 9999, -9.0, 99.9])
def test_a_code_for_missing_is_named(analyse, code):
    assert f"line 4: {code:g} in column 'y' is far" in analyse(lines(y=changed(PLACEBO + ACTIVE, at2=code)))[1]
    assert "is far" not in analyse(lines(y=[code * (1 + k / 50) for k in range(12)]))[1]


@pytest.mark.parametrize("word", ["ND", "n.d.", "Not done", "NR", "missing", "-"])
def test_words_for_no_result_are_missing(analyse, word):
    found, notes = analyse(lines(y=changed(PLACEBO + ACTIVE, at0=word)))
    assert found["p"] == pytest.approx(stats.ttest_ind(ACTIVE, PLACEBO[1:]).pvalue)
    assert f"read as missing: '{word}'" in notes


def outcomes(one, zero):
    return lines(y=[one, *[zero] * 5, *[one] * 4, zero, zero])


@pytest.mark.parametrize("keys", [{"method": "proportions"}, {"method": "t_test"}, {"method": "regression"}])
@pytest.mark.parametrize(
    ("one", "zero"),
    [("Cured", "Not cured"), ("Responder", "non-responder"), ("Event", "No event"), ("Success", "Failure"), ("Y", "N")],
)
def test_an_outcome_is_read_by_its_meaning(analyse, keys, one, zero):
    assert analyse(outcomes(one, zero), **keys)[0]["estimate"] == pytest.approx(0.5)


@pytest.mark.parametrize(("one", "zero"), [("Better", "Worse"), ("Dead", "Alive"), ("Yes", "Unknown"), ("R", "NR")])
def test_an_outcome_of_unclear_words_is_refused(analyse, one, zero):
    with pytest.raises(StudyError, match="Write 1 or yes") as refusal:
        analyse(outcomes(one, zero), method="proportions")
    assert {one, zero} <= set(re.findall(r"'(\w+)'", str(refusal.value)))


def test_a_third_word_is_refused_at_its_line(analyse):
    rows = outcomes("Cured", "Not cured")
    with pytest.raises(StudyError, match=r"line 14: 'Curd'.*Keep to two"):
        analyse([*rows, "13,active,Curd"], method="proportions")


def test_a_column_named_after_a_word_counts_it(analyse):
    rows = ["subject,arm,failure", *outcomes("Failure", "Success")[1:]]
    assert analyse(rows, method="proportions", endpoint="failure")[0]["estimate"] == pytest.approx(0.5)


def test_words_in_an_event_condition_are_not_ordered_by_the_alphabet(analyse):
    frame = pd.DataFrame({"arm": ARMS, "y": PLACEBO + ACTIVE, "status": ["Died", "Survived", "Died"] * 4})
    with pytest.raises(StudyError, match="'Died' and 'Survived'"):
        analyse(frame, method="log_rank", event="status == 1")
    frame["status"] = ["Event", "No event", "Event"] * 4
    assert analyse(frame, method="log_rank", event="status")[0]["events"] == 8


def test_a_control_is_the_predictors_zero(analyse):
    frame = pd.DataFrame({"arm": ARMS, "y": PLACEBO + ACTIVE, "drug": ["Vehicle"] * 6 + ["Cream"] * 6})
    assert analyse(frame, method="regression", predictor="drug")[0]["estimate"] == pytest.approx(EFFECT)


@pytest.mark.parametrize("unit", [30.4375, 365.25, 1 / 86400.1, 1e12])
def test_times_that_differ_by_rounding_are_tied(analyse, unit):
    rng = np.random.default_rng(5)
    entry, days, event = rng.integers(0, 12, 120), rng.integers(1, 15, 120), rng.random(120) < 0.8
    whole = pd.DataFrame({"arm": ARMS * 10, "y": days, "entry_time": entry, "event": event * 1})
    converted = whole.assign(y=(entry + days) / unit - entry / unit, entry_time=entry / unit)
    assert converted["y"].nunique() > whole["y"].nunique()
    keys = {"method": "log_rank", "direction": "either"}
    assert analyse(converted, **keys)[0]["p"] == pytest.approx(survdiff(days, event, whole["arm"])[1])
    for share in (0.3, 0.4, 0.5, 0.6):
        date = np.sort((entry + days)[event])[int(np.ceil(share * event.sum())) - 1]
        seen, early = entry <= date, event & (entry + days <= date)
        expected = survdiff(np.minimum(days, date - entry)[seen], early[seen], whole["arm"][seen])[1]
        found = analyse(converted, looks=[share, 1], futility=100, **keys)[0]
        assert (found["events"], found["n"]) == (early.sum(), seen.sum())
        assert found["p"] == pytest.approx(expected)


def test_the_advice_on_columns_works(analyse):
    rows = ["id,patient,trt,y", *(f"{k},{row}" for k, row in enumerate(lines()[1:]))]
    with pytest.raises(StudyError, match="--columns subject=id"):
        analyse(rows)
    assert analyse(rows, columns={"subject": "id"})[0]["estimate"] == pytest.approx(EFFECT)


@pytest.mark.parametrize(
    ("column", "words", "one"),
    [
        ("pain_free", ("pain", "pain free"), "pain free"),
        ("PainFree2h", ("pain", "pain-free"), "pain-free"),
        ("non_response", ("response", "no response"), None),
        ("nonresponder", ("responder", "non-responder"), "non-responder"),
        ("no_relapse", ("relapse", "no relapse"), "no relapse"),
        ("relapse", ("relapse", "no relapse"), "relapse"),
        ("success", ("failure", "no failure"), None),
    ],
)
def test_a_negated_column_name_is_never_reversed(column, words, one):
    assert outcome_word(words, column) == one


@pytest.mark.parametrize("label", ["Overall", "All subjects", "Pooled"])
def test_a_row_for_everyone_is_no_subject(label):
    frame = pd.DataFrame({"id": ["1", "2", "3", label, "4"], "y": [1, 2, 3, 2, 5]})
    assert read_table(frame).numbers("y").tolist() == [1, 2, 3, 5]

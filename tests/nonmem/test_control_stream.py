"""Records, options and every form of the parameters, against values worked out by hand."""

import math
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ctsbayes import StudyError, limits
from ctsbayes.nonmem.stream import parse_stream, read_stream

INF = math.inf


def parse(text):
    return parse_stream(f"$PROB test\n{text}\n", Path("run.mod"))


def omega(text):
    blocks = parse(text).omega
    matrix = np.zeros((blocks[-1].numbers.stop - 1,) * 2)
    for block in blocks:
        for row in block.numbers:
            for column in block.numbers:
                matrix[row - 1, column - 1] = block.element(row, column).initial
    return matrix


def code(stream, name="PK"):
    return [line.text for line in stream.code(name)]


def test_records_are_found_by_their_abbreviations_and_only_the_first_problem_is_read():
    stream = parse(
        "$inp ID\n$SUBS ADVAN=ADVAN4 TRANS4 TOL=5\n$THE 1\n$THETAP 3 FIX\n$DES\n$DESI\n$ESTM\n$PROB two\n$THETA 2"
    )
    assert [record.name for record in stream.records] == [
        *("PROBLEM", "INPUT", "SUBROUTINES", "THETA", "THETAP", "DES", "DESIGN", "ESTIMATION")
    ]
    assert (stream.advan, stream.trans, len(stream.thetas)) == (4, 4, 1)
    assert [(left.what, left.at.line) for left in stream.left_out] == [("$DESIGN", 7), ("$PROBLEM 2", 9)]


def test_code_keeps_its_lines_and_comments_and_joins_continuations():
    lines = parse('$PK cl = 1 + & ; clearance\n ; between\n 2\n\n"  x = 1; y\nV=3').code("PK")
    assert [(line.text, line.at.line, line.verbatim) for line in lines] == [
        ("CL = 1 + 2", 2, False),
        ('"  x = 1; y', 6, True),
        ("V=3", 7, False),
    ]
    assert lines[0].comment == "clearance between"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 2 FIX", [(-INF, 1, INF, False), (-INF, 2, INF, True)]),
        ("(0,1) (0 1 5) FIXED", [(0, 1, INF, False), (0, 1, 5, True)]),
        ("(1.5, FIX) (FIX 2) (3,3,3)", [(-INF, 1.5, INF, True), (-INF, 2, INF, True), (3, 3, 3, True)]),
        ("(-INF,-.5,INF) (-1000000,1D-2,1000000)", [(-INF, -0.5, INF, False), (-INF, 0.01, INF, False)]),
        ("(0,2)x2 NOABORT NUMBERPOINTS=3", [(0, 2, INF, False)] * 2),
        ("(0,\n 2,\n 9) (,1,)", [(0, 2, 9, False), (-INF, 1, INF, False)]),
    ],
)
def test_forms_of_theta(text, expected):
    assert [(t.lower, t.initial, t.upper, t.fixed) for t in parse(f"$THETA {text}").thetas] == expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("DIAG(2) 1 2", [[1, 0], [0, 2]]),
        ("(0.5 SD) 3", [[0.25, 0], [0, 3]]),
        ("(2)x2", [[2, 0], [0, 2]]),
        ("BLOCK(2) 4 1 9", [[4, 1], [1, 9]]),
        ("BLOCK (2) VALUES(4, 1)", [[4, 1], [1, 4]]),
        ("BLOCK(2) SD 2 1 3", [[4, 1], [1, 9]]),
        ("BLOCK(2) CORR 4 0.5 9", [[4, 3], [3, 9]]),
        ("STANDARD CORRELATION BLOCK(2) 2 -0.5 3", [[4, -3], [-3, 9]]),
        ("BLOCK(2) 2 1 3 CHOLESKY", [[4, 2], [2, 10]]),
        ("BLOCK(3) 5 1 5 (1)x2 5", [[5, 1, 1], [1, 5, 1], [1, 1, 5]]),
        ("BLOCK(1) 2\n$OMEGA BLOCK SAME(2)", np.diag([2, 2, 2])),
        ("BLOCK(2) 4 1 9\n$OMEGA BLOCK(2) SAME", np.kron(np.eye(2), [[4, 1], [1, 9]])),
    ],
)
def test_forms_of_omega(text, expected):
    np.testing.assert_allclose(omega(f"$OMEGA {text}"), expected)


def test_what_is_estimated_and_its_labels():
    stream = parse(
        "$THETA 1 ; clearance\n 2 FIX\n$OMEGA BLOCK(3) 1 ; a\n 0.1 1 ; b\n 0 0.1 1\n$OMEGA BLOCK SAME\n$SIGMA 1 FIX 2"
    )
    assert {p.name: p.label for p in stream.estimated} == {
        "THETA1": "clearance",
        "OMEGA_1_1": "a",
        "OMEGA_2_1": "",
        "OMEGA_2_2": "b",
        "OMEGA_3_2": "",
        "OMEGA_3_3": "",
        "SIGMA_2_2": "",
    }


@pytest.mark.parametrize("prior", ["NTHETA=1, NETA=1, NTHP=1, NETP=1", ""])
def test_the_records_of_a_prior_are_no_parameters(prior):
    stream = parse(
        f"$PRIOR NWPRI {prior}\n$PRED Y=THETA(1)+ETA(1)+EPS(1)\n$THETA 1 2 FIX 9 FIX\n$OMEGA 1 5 FIX\n$SIGMA 1"
    )
    assert [parameter.name for parameter in stream.parameters] == ["THETA1", "OMEGA_1_1", "SIGMA_1_1"]
    assert stream.left_out[0].what == "$PRIOR"


def test_names_in_code_become_numbers():
    stream = parse(
        "$MODEL COMP=(GUT DEFDOSE) COMP(BLOOD,DEFOBS)\n$THETA NAMES(KA,CL) 1 2\n$THETA V=3\n$OMEGA BLOCK(2) P=1 Q=0.1 1\n"
        "$SIGMA ADD=1\n$PK X=THETA(CL)*theta( v )+ETA(Q)+ERR(ADD)\n$DES DADT(BLOOD)=A(GUT)"
    )
    assert code(stream) + code(stream, "DES") == ["X=THETA(2)*THETA(3)+ETA(2)+ERR(1)", "DADT(2)=A(1)"]
    assert [set(part.attributes) for part in stream.compartments] == [{"DEFDOSE"}, {"DEFOBSERVATION"}]


def test_replacements_take_whole_names_and_lists():
    stream = parse(
        "$ABBR DERIV2=NO REPLACE THETA(A,B)=THETA(3 to 4)\n$ABBR REPLACE E_1=ETA(2)\n$PK X=THETA(B)*EXP(E_1)+E_10"
    )
    assert code(stream) == ["X=THETA(4)*EXP(ETA(2))+E_10"]


def test_a_data_item_can_choose_an_eta():
    stream = parse("$INPUT ID OCC\n$ABBR REPLACE ETA(OCC_CL) = ETA(,3:5 BY 2)\n$PK CL=EXP(ETA(OCC_CL))")
    assert code(stream) == [
        *("ETA_OCC_CL=0", "IF (OCC.EQ.1) ETA_OCC_CL=ETA(3)", "IF (OCC.EQ.2) ETA_OCC_CL=ETA(5)", "CL=EXP(ETA_OCC_CL)")
    ]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("$THETS 1", "Did you mean"),
        ("$THETA (2,1,3)", "outside its bounds"),
        ("$THETA (0,1", "not closed"),
        ("$THETA 1 FAST", "'FAST' is not understood"),
        ("$OMEGA BLOCK(2) 1 2", "needs 3 values"),
        ("$OMEGA BLOCK(2) SAME", "SAME repeats"),
        ("$OMEGA FIX 1 2", "unclear"),
        ("$OMEGA -1", "negative"),
        ("$OMEGA BLOCK(100000) VALUES(1,0)", "up to 200"),
        ("$INPUT ID WT WT", "twice"),
        ("$SUB ADVAN6 DES=mine.f90", "never read or run"),
        ("$INCLUDE other.txt", "not followed"),
        ("$THETAR\nTHETAR=EXP(THETA)", "THETAR"),
        ("$MSFI run0.msf", "binary file"),
        ("$MODEL COMP=(A, FAST)", "not an attribute"),
        ("$PK X = 1 + &\n$THETA 1", "nothing continues"),
    ],
)
def test_what_is_not_understood_is_refused_at_its_line(text, words):
    with pytest.raises(StudyError, match=words) as refusal:
        parse(text)
    assert refusal.value.at.line == 2


def test_a_stream_over_the_limit_is_refused(tmp_path):
    (tmp_path / "run.mod").write_text("$PROB\n" + "; x\n" * limits.STREAM_BYTES)
    with pytest.raises(StudyError, match="limit"):
        read_stream(tmp_path / "run.mod")


def test_comments_may_be_in_any_encoding(tmp_path):
    (tmp_path / "run.mod").write_bytes("$PROB\r\n$THETA 2 ; клиренс почек\r\n".encode("cp1251"))
    assert read_stream(tmp_path / "run.mod").thetas[0].initial == 2


STARTS = ["$THETA", "$OMEGA", "$SIGMA", "$INPUT", "$MODEL", "$ABBR REPLACE", "$SUB", "$PRIOR", "$PK", "$PROB", "$", ""]
WORDS = "( ) , = ; & \" ' : 0 1 2 -1 .5 1E999 INF x3 FIX SD CORR CHOL BLOCK BLOCK(2) SAME SAME(3) VALUES NAMES DIAG"
WORDS += " A ID DROP COMP NCOMP= NETA= ETA(A) ETA(1,2) THETA( TO BY ADVAN ² ٣ é"
LINES = st.tuples(st.sampled_from(STARTS), st.lists(st.sampled_from([*WORDS.split(), " ", " "]), max_size=8))


@settings(max_examples=400, derandomize=True, deadline=None)
@given(st.lists(LINES, max_size=3), st.sampled_from(["", " "]))
def test_any_text_is_refused_or_gives_sound_parameters(lines, gap):
    with suppress(StudyError):
        stream = parse("\n".join(f"{start} {gap.join(words)}" for start, words in lines))
        names = [parameter.name for parameter in stream.parameters]
        assert len(set(names)) == len(names)
        assert not any(math.isinf(parameter.initial) for parameter in stream.parameters)


def test_replacements_cannot_grow_the_code_without_limit():
    with pytest.raises(StudyError, match="added by REPLACE"):
        parse(f"$ABBR REPLACE A={'B' * 900}\n$PK X={'A+' * 2000}1")

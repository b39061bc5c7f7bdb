"""Expressions and IF blocks, against direct evaluation; and what is left out or refused."""

import math
import operator

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm
from support.translated import DOSED, statements, translated, values_of

from ctsbayes.errors import StudyError

BOLUS = "$SUBROUTINES ADVAN1\n$PK\n{}\n$ERROR\nY=F+EPS(1)"


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("-WT**2", -6.25),
        ("2**3**2 + WT**-1", 512.4),
        ("1.D1 + 2.5d-1 + .5E+1 + 1/2", 15.75),
        ("WT - (1 - WT) / 2 * -3", 0.25),
        ("DEXP(1) + DLOG(WT) + LOG10(100) + DSQRT(4) + DABS(-1)", math.e + math.log(2.5) + 5),
        ("INT(WT) + 10 * INT(-WT) + MOD(-7, WT)", 2 - 20 + math.fmod(-7, 2.5)),
        ("MIN(WT, 3, 1) + MAX(WT, 3) + PHI(WT)", 4 + norm.cdf(2.5)),
        ("PEXP(200 * WT)", math.exp(100)),
        ("PLOG(-WT) + PLOG10(WT) + PSQRT(-WT) + PNG(-WT) + PHE(99 * WT)", math.log(2.8e-103) + math.log10(2.5) + 100),
        ("PDZ(WT - 2.5) * PZR(0) + PDZ(-WT) + PNP(WT)", 1 - 0.4 + 2.5),
    ],
)
def test_expression(code, expected):
    assert values_of(translated(f"$PRED\nX = {code}\nY = X + EPS(1)"), WT=2.5)["X"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        ("WT.EQ.2.OR.WT.GT.3.", 1),
        ("1.LT.WT.AND..NOT.WT.GE.2", 0),
        ("WT/=2 .or. WT<=2.AND.WT==1", 0),
        ("WT.NEN.1.E0", 1),
    ],
)
def test_condition(condition, expected):
    assert values_of(translated(f"$PRED\nX=0\nIF ({condition}) X=1\nY=X+EPS(1)"), WT=2.0)["X"] == expected


VARIABLES = ("P", "Q", "R")
SIGNS = {"+": operator.add, "-": operator.sub, "*": operator.mul}
TESTS = {".LT.": operator.lt, ".GE.": operator.ge, "==": operator.eq, ".NE.": operator.ne, ">": operator.gt}
atoms = st.sampled_from([*VARIABLES, "WT", "AGE", 0, 1, 2])
sums = atoms | st.tuples(st.sampled_from(list(SIGNS)), atoms, atoms)
tests = st.tuples(st.sampled_from(list(TESTS)), atoms, atoms)
assignments = st.tuples(st.sampled_from(VARIABLES), sums)
blocks = st.recursive(
    st.lists(assignments, max_size=3),
    lambda body: st.lists(
        assignments | st.builds(dict, branches=st.lists(st.tuples(tests, body), min_size=1, max_size=3), rest=body),
        max_size=3,
    ),
    max_leaves=8,
)


def spelt(part):
    return f"({part[1]}{part[0]}{part[2]})" if isinstance(part, tuple) else str(part)


def fortran(block):
    for statement in block:
        if isinstance(statement, tuple):
            yield f"{statement[0]}={spelt(statement[1])}"
            continue
        for place, (test, body) in enumerate(statement["branches"]):
            yield from (f"{'ELSE IF' if place else 'IF'} {spelt(test)} THEN", *fortran(body))
        yield from ("ELSE", *fortran(statement["rest"])) if statement["rest"] else ()
        yield "END IF"


def worth(part, memory):
    if isinstance(part, tuple):
        return (SIGNS | TESTS)[part[0]](worth(part[1], memory), worth(part[2], memory))
    return memory.get(part, part)


def interpret(block, memory):
    for statement in block:
        if isinstance(statement, tuple):
            memory[statement[0]] = worth(statement[1], memory)
        else:
            taken = (body for test, body in statement["branches"] if worth(test, memory))
            interpret(next(taken, statement["rest"]), memory)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(blocks)
def test_if_blocks_and_reassignment_agree_with_running_the_code(block):
    block = [("P", "WT"), ("Q", 1), ("R", ("-", "AGE", 1)), *block]
    code = "\n".join(["$PRED", *fortran(block), "Y=P+Q+R+EPS(1)"])
    translation = translated(code, "ID DV WT AGE", with_data=False)
    for wt, age in [(0.0, 0.0), (1.0, 2.0), (2.0, 1.0), (-1.5, 3.0)]:
        interpret(block, memory := {"WT": wt, "AGE": age})
        found = values_of(translation, WT=wt, AGE=age)
        assert [found[name] for name in VARIABLES] == pytest.approx([memory[name] for name in VARIABLES])


def test_the_text_keeps_names_order_and_comments_without_noise():
    code = "; size\nTVK=THETA(1)*WT ; per kg\nIF (WT.GT.60) TVK=TVK*THETA(2)\nK=TVK*EXP(ETA(1))\nIF (K.GT.9) K=9\nETA2=ETA(2)"
    text = translated(BOLUS.format(code)).text
    assert (
        "# size\nTVK_v1 = THETA1 * WT  # per kg\nTVK = where(WT > 60, TVK_v1 * THETA2, TVK_v1)\n"
        "K = min(TVK * exp(ETA1), 9)\n\n"
    ) in text


def test_names_that_the_language_has_too():
    code = "$SUBROUTINES ADVAN13\n$MODEL COMP=(T) COMP=(PI) COMP=('N')\n$PK\nPI=3\nT=7\nETA1=2\n$DES\nDADT(1)=T*PI\n$ERROR\nY=T+ETA1+EPS(1)"
    translation = translated(code)
    assert list(translation.compartments.values()) == ["t_amount", "pi_amount", "n_amount"]
    assert {"d/dt(t_amount) = t * PI", "Y = T + ETA1_v1 + EPS1"} <= set(statements(translation))


def test_a_prefix_goes_before_every_name():
    translation = translated(BOLUS.format("K=THETA(1)*WT*EXP(ETA(1))"), prefix="PD_")
    assert {"PD_K = PD_THETA1 * PD_WT * exp(PD_ETA1)", "PD_F = PD_central"} <= set(statements(translation))
    assert (translation.items, translation.endpoints[0].variable) == ({"PD_WT": "WT"}, "PD_Y")


def test_what_changes_no_prediction_is_listed_by_line():
    lines = ['"  IMAX=100', "K=THETA(1)", "IF (K.LT.0) EXIT 1 9", "IF (ICALL.EQ.4) THEN", "DO WHILE (K.GT.1)"]
    lines += ["CALL SIMETA(ETA)", "K=1", "ENDDO", "ENDIF", "R=DV-K", "R2=R*R", "N=N+1", "REP=IREP", "G=GAMLN(K)"]
    translation = translated(BOLUS.format("\n".join(lines)))
    assert [omission.line for omission in translation.left_out] == [6, 8, 9, 15, 16, 17, 18, 19]
    assert [omission.name for omission in translation.left_out][3:] == ["R", "R2", "N", "REP", "G"]
    assert all(f"# {omission}" in translation.text for omission in translation.left_out)


@pytest.mark.parametrize(
    ("code", "words"),
    [
        ("K=1\nDO WHILE (K.LT.3)\nK=K+1\nENDDO", "line 7: the DO loop"),
        ("K=1\nCALL MINE(K)", "line 7: 'CALL MINE"),
        ('K=1\n" K=2', "line 7: the verbatim code 'K=2' sets K"),
        ("K=1 2", "line 6: .* cannot be read"),
        ("IF (WT.GT.1) THEN\nK=1", "line 6: this IF block is never closed"),
        ("K=1\nELSE", "line 7: 'ELSE' belongs to no IF"),
        ("K=THETA(9)", r"no THETA\(9\)"),
        ("K=FUNCA(WT)", "line 6: K uses the function FUNCA"),
        ("K=AGE", "K uses AGE, which neither"),
        ("K=DV", "K uses DV"),
        ("K=A(1)", r"K uses A\(1\) in \$PK"),
        ("K=AMT", "K uses AMT"),
        ("K=K+1", "K had on the record before"),
        ("IF (WT.GT.60) K=THETA(1)", "K had on the record before"),
        ("K=" + "(" * 200 + "1" + ")" * 200, "deeper than the limit"),
        ("CL=1", "needs K"),
    ],
)
def test_refusals(code, words):
    with pytest.raises(StudyError, match=words):
        translated(BOLUS.format(code))


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("IF (AMT.GT.0) X=TIME", "X = dose_time(central)"),
        ("IF (EVID.EQ.1.OR.EVID.EQ.4) THEN\nX=AMT/WT\nENDIF", "X = where(last_dose(central) > 0, last_dose(central) / WT, 0)"),
        ("IF (NEWIND.LT.2) X=-9\nIF (AMT.NE.0) X=TIME", "X = where(last_dose(central) > 0, dose_time(central), -9)"),
        ("IF (NEWIND.NE.2) X=0\nIF (AMT.GT.0) X=AMT", "X = last_dose(central)"),
        ("IF (NEWIND.NE.2) X=DV", "X = DV_first"),
        ("IF (TIME.EQ.0) X=WT", "X = WT"),
        ("IF (WT.EQ.70) X=2\nIF (WT.EQ.50) X=3", "X = where(WT == 50, 3, where(WT == 70, 2, 0))"),
        ("IF (WT.LT.60) X=2\nIF (WT.GE.60) X=3", "X = where(WT >= 60, 3, 2)"),
        ("IF (WT.LT.60) X=ETA(1)", "X = where(WT < 60, ETA1, 0)"),
    ],
)  # fmt: skip
def test_values_kept_between_records(code, expected):
    assert expected in statements(translated(BOLUS.format(f"{code}\nK=THETA(1)+X")))


@pytest.mark.parametrize(
    "code",
    [
        "IF (NEWIND.NE.2) X=0\nIF (F.GT.X) X=F",
        "IF (NEWIND.NE.2) OLD=0\nX=F-OLD\nOLD=F",
        "IF (AMT.GT.0) X=X+AMT",
        "IF (AMT.GT.60) X=TIME",
    ],
)
def test_other_memory_is_refused_if_needed_and_otherwise_listed(code):
    template = "$SUBROUTINES ADVAN1\n$PK\nK=1\n$ERROR\n{}\nY={}+EPS(1)"
    assert "X" in [omission.name for omission in translated(template.format(code, "F")).left_out]
    with pytest.raises(StudyError, match=r"record before|NEWIND"):
        translated(template.format(code, "X"))


def test_a_value_that_error_sets_for_the_next_record_is_not_its_first_one():
    code = "$SUBROUTINES ADVAN1\n$PK\n{}\nK=1+OLD\n$ERROR\nY=F+EPS(1)\n{}"
    with pytest.raises(StudyError, match="line 6: OLD uses"):
        translated(code.format("IF (NEWIND.NE.2) OLD=0", "OLD=WT"))
    assert "OLD = dose_time(central)" in statements(translated(code.format(*["IF (AMT.GT.0) OLD=TIME"] * 2)))


@pytest.mark.parametrize("call", ["CALLFL=1", "(ONCE PER INDIVIDUAL RECORD)"])
def test_pk_that_is_called_once_reads_the_first_record(call):
    translation = translated(BOLUS.format(f"{call}\nK=1/WT"), DOSED.replace("5 70", "5 0"))
    assert (translation.items, translation.first_record) == ({"WT": "WT"}, {"WT"})


def test_time_in_the_kinetics_is_warned_of():
    [warning] = translated(BOLUS.format("K=THETA(1)*EXP(-TIME)")).warnings
    assert "line 6: K uses TIME" in warning


WORDS = "IF ( ) THEN ELSE ENDIF \n \n \n = K Y X WT DV AMT TIME NEWIND F_FLAG CALLFL ETA(1) EPS(1) A(1) A(2) F1 S1 0 1 2 .EQ. .GT. * + , EXP( MIN("


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from(WORDS.split(" ")), max_size=12), st.booleans())
def test_any_code_is_translated_or_refused(words, in_pk):
    pk, error = (" ".join(words), "") if in_pk else ("", " ".join(words))
    try:
        translation = translated(f"$SUBROUTINES ADVAN1\n$PK\nK=1\n{pk}\n$ERROR\nY=F+EPS(1)\n{error}")
    except StudyError as refusal:
        assert refusal.at.source.endswith("run.mod")
    else:
        assert translation.endpoints


@pytest.mark.parametrize(
    ("weight", "expected"), [(100.0, math.log(100) + 12), (-1.0, math.log(2.8e-103) + math.log10(2.8e-103))]
)
def test_protect_guards_logs_and_roots(weight, expected):
    code = "$abbr deriv2=no protect\n$PRED\nX = DLOG(WT) + LOG10(WT) + SQRT(WT)\nY = X + EPS(1)"
    assert values_of(translated(code), WT=weight)["X"] == pytest.approx(expected)


@pytest.mark.parametrize(("used", "warned"), [("MIXNUM", False), ("BEST", True)])
def test_mixest_is_warned_of_only_where_a_prediction_uses_it(used, warned):
    translation = translated(f"$MIX\nNSPOP=2\nP(1)=THETA(1)\nP(2)=1-P(1)\n$PRED\nBEST=MIXEST\nY={used}+EPS(1)")
    assert "BEST = MIXNUM" in statements(translation)
    assert any("MIXEST" in warning for warning in translation.warnings) == warned


FLAGGED = """$SUBROUTINES ADVAN1
$PK
K=THETA(1)
IF (NEWIND.LT.2) THEN
FLAG=0
TAD=-1
ENDIF
IF (EVID.EQ.1) THEN
GIVEN=TIME
TAD=0
FLAG=1
ENDIF
IF (FLAG.EQ.1.AND.{}) TAD=TIME-GIVEN
$ERROR
Y=F+TAD*EPS(1)"""


@pytest.mark.parametrize("table", [DOSED, DOSED.replace("\n2 0 100", "\n2 0 0 1 50\n2 0 0 1 50\n2 0 100")])
def test_time_after_dose_behind_a_flag(table):
    lines = statements(translated(FLAGGED.format("EVID.NE.1"), table))
    assert {"FLAG = last_dose(central) > 0", "GIVEN = dose_time(central)"} <= set(lines)
    assert "TAD = where(FLAG == 1, t - GIVEN, -1)" in lines
    with pytest.raises(StudyError, match=r"record before|NEWIND"):
        translated(FLAGGED.format("TIME.LT.2"), table)

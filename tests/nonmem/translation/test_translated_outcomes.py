"""Endpoints, likelihoods, occasions and subpopulations."""

import numpy as np
import pytest
from scipy.special import expit
from scipy.stats import norm
from support.translated import model_of, statements, translated, values_of

from ctsbayes.errors import StudyError
from ctsbayes.language.expressions.functions import evaluate

LIKE = "$THETA 0.5 1.5 0.7\n$OMEGA 0.1\n$ESTIMATION METHOD=1 LAPLACE {}"
POINT = {"THETA1": 0.3, "THETA2": 1.1, "THETA3": 0.4, "ETA1": -0.2, "DOSE": 2.0}
ETA = 0.3 + 0.4 * 2 - 0.2


def outcome(code, values=(0, 1), option="LIKE"):
    table = "ID DOSE DV\n" + "\n".join(f"{k} {k} {value}" for k, value in enumerate(values))
    return translated(f"$PRED\nL=THETA(1)+THETA(3)*DOSE+ETA(1)\n{code}", table, LIKE.format(option))


def drawn(translation, name="Y"):
    spec = model_of(translation).variables[name].distribution
    return spec.family, [evaluate(arg, values_of(translation, **POINT)) for arg in spec.args]


@pytest.mark.parametrize(
    ("code", "option", "chance"),
    [
        ("P=1/(1+EXP(-L))\nIF (DV.EQ.1) Y=P\nIF (DV.EQ.0) Y=1-P", "LIKE", expit(ETA)),
        ("Y=EXP(L*DV)/(1+EXP(L))", "LIKELIHOOD", expit(ETA)),
        ("P=PHI(L)\nY=P**DV*(1-P)**(1-DV)", "LIKE", norm.cdf(ETA)),
        ("P=PHI(L)\nY=-2*(DV*LOG(P)+(1-DV)*LOG(1-P))", "-2LL", norm.cdf(ETA)),
        ("F_FLAG=1\nY=PHI(L)\nIF (DV.GT.0.5) Y=1-Y", "", norm.sf(ETA)),
    ],
)
def test_binary_likelihood_however_it_is_spelt(code, option, chance):
    translation = outcome(code, option=option)
    assert drawn(translation) == ("bernoulli", [pytest.approx(chance)])
    assert translation.endpoints[0].distribution == "binary"


ORDERED = "L2=L-THETA(2)\nC1={0}\nC2={1}\nIF (DV.EQ.{2}) Y=1-C1\nIF (DV.EQ.{3}) Y=C1-C2\nIF (DV.EQ.{4}) Y=C2"


@pytest.mark.parametrize(("lowest", "name"), [(0, "Y"), (1, "Y_level")])
def test_proportional_odds(lowest, name):
    levels = range(lowest, lowest + 3)
    translation = outcome(ORDERED.format("EXP(L)/(1+EXP(L))", "1/(1+EXP(-L2))", *levels), levels[:2])
    family, (eta, *cutpoints) = drawn(translation, name)
    assert family == "ordered_logistic"
    assert expit(np.array(cutpoints) - eta) == pytest.approx(1 - expit(np.array([ETA, ETA - 1.1])))
    assert values_of(translation, **{name: 2.0})["Y"] == lowest + 2


def test_other_categories_are_drawn_from_a_uniform_quantile():
    translation = outcome(ORDERED.format("PHI(L)", "PHI(L2)", 1, 2, 5), (1, 2, 5))
    assert drawn(translation, "Y_quantile") == ("uniform", [0, 1])
    y = values_of(translation, **POINT, Y_quantile=(np.arange(10_000) + 0.5) / 10_000)["Y"]
    assert [np.mean(y >= 2), np.mean(y == 5)] == pytest.approx(norm.cdf([ETA, ETA - 1.1]), abs=1e-4)


@pytest.mark.parametrize("factorial", ["LF=GAMLN(DV+1)", "LF=0\nIF (DV.GT.1) LF=(DV+.5)*LOG(DV)-DV+.5*LOG(6.283185)"])
def test_counts(factorial):
    translation = outcome(f"M=EXP(L)\n{factorial}\nY=-2*(DV*LOG(M)-M-LF)", (0, 1, 4), "-2LL")
    assert drawn(translation) == ("poisson", [pytest.approx(np.exp(ETA))])


@pytest.mark.parametrize("code", ["H=EXP(L)\nY=EXP(-H)*H**DV", "Y=EXP(-(DV-L)**2)", "Y=PHI(L)"])
def test_a_likelihood_that_is_no_known_distribution_is_refused(code):
    with pytest.raises(StudyError, match="Y is a likelihood"):
        outcome(code)


ASSAY = (
    "ID TIME AMT DV BLQ LOQ DVID\n1 0 9 0 0 0.1 0\n1 1 0 2 0 0.1 1\n1 2 0 0.05 1 0.1 1\n1 2 0 1 0 0 2\n1 3 0 0 0 0 2"
)
PK = "$SUBROUTINES ADVAN1\n$PK\nK=THETA(1)\n$ERROR\nIPRED=F\n"


@pytest.mark.parametrize(
    ("censored", "measured", "score", "with_data"),
    [
        ("DV.LT.0.1", "IPRED+THETA(4)*EPS(1)", "(0.1-IPRED)/THETA(4)/0.2", True),
        ("BLQ.EQ.1", "IPRED*(1+EPS(1))+EPS(2)", "(LOQ-IPRED)/SQRT(SIGMA(1)*IPRED**2+SIGMA(2,2))", True),
        ("DV.LT.LOQ", "IPRED*EXP(EPS(1))", "LOG(LOQ/IPRED)/0.2", True),
        ("BLQ.EQ.1", "IPRED+EPS(1)", "(0.1-IPRED)/0.2", False),
    ],
)
def test_m3_is_a_limit_of_quantification(censored, measured, score, with_data):
    code = f"{PK}IF ({censored}) THEN\nF_FLAG=1\nY=PHI({score})\nELSE\nY={measured}\nENDIF"
    translation = translated(code, ASSAY.rsplit("\n", 2)[0], with_data=with_data)
    [endpoint] = translation.endpoints
    assert (endpoint.variable, endpoint.likelihood, endpoint.lloq) == ("Y", False, pytest.approx(0.1))
    assert list(evaluate(endpoint.censored, {"DV": np.array([2, 0.05]), "BLQ": np.arange(2), "LOQ": 0.1})) == [0, 1]
    assert values_of(translation, central=3.0, THETA4=1.0, EPS1=0.0, EPS2=0.0)["Y"] == 3


def test_censoring_that_is_not_m3_is_warned_of():
    code = f"{PK}Y=IPRED+EPS(1)\nIF (BLQ.EQ.1) F_FLAG=1\nIF (BLQ.EQ.1) Y=PHI(0.1-IPRED)"
    translation = translated(code, ASSAY)
    assert translation.endpoints[0].lloq is None
    assert "not that of M3" in translation.warnings[0]


def test_a_censored_and_a_binary_endpoint_together():
    code = f"{PK}IF (DVID.EQ.2) THEN\nF_FLAG=1\nY=PHI((2*DV-1)*IPRED)\nELSEIF (BLQ.EQ.1) THEN\nF_FLAG=1\nY=PHI((LOQ-IPRED)/0.2)\nELSE\nY=IPRED+EPS(1)\nENDIF"
    first, second = translated(code, ASSAY).endpoints
    assert (first.variable, first.lloq, second.variable, second.distribution) == ("Y_1", 0.1, "Y_2", "binary")


def test_a_likelihood_beside_another_endpoint_is_left_out_loudly():
    translation = translated(f"{PK}Y=IPRED+EPS(1)\nIF (DVID.EQ.2) THEN\nF_FLAG=1\nY=EXP(-F)*F**DV\nENDIF", ASSAY)
    assert [endpoint.variable for endpoint in translation.endpoints] == ["Y_1"]
    assert "Y_2 is a likelihood" in translation.warnings[0]


def test_indicators_select_endpoints_but_a_subjects_assay_does_not():
    table = "ID DV FLAG LAB\n1 1 0 1\n1 1 1 1\n2 1 0 2"
    translation = translated("$PRED\nW=1\nIF (LAB.EQ.2) W=2\nY=FLAG*(THETA(1)+EPS(2))+(1-FLAG)*W*EPS(1)", table)
    assert {"Y_0 = W * EPS1", "Y_1 = THETA1 + EPS2"} <= set(statements(translation))
    assert translation.items == {"LAB": "LAB"}


VISITS = "ID DV OCC\n1 1 1\n1 1 2\n1 1 3"
SAME = "$THETA 1\n$OMEGA 0.1\n$OMEGA BLOCK(2) 0.1 0.01 0.1\n$OMEGA BLOCK SAME(2)\n$SIGMA 1"


@pytest.mark.parametrize("with_data", [True, False])
@pytest.mark.parametrize(
    "code",
    [
        "X=0\nIF (OCC.EQ.1) X=ETA(2)\nIF (OCC.EQ.2) X=ETA(4)\nIF (OCC.EQ.3) X=ETA(6)",
        "IF (OCC==2) THEN\nX=ETA(4)\nELSEIF (OCC==3) THEN\nX=ETA(6)\nELSE\nX=ETA(2)\nENDIF",
        "".join(f"O{k}=0\nIF (OCC.EQ.{k}) O{k}=1\n" for k in (1, 2, 3)) + "X=O1*ETA(2)+O2*ETA(4)+O3*ETA(6)",
    ],
)
def test_same_blocks_are_drawn_per_occasion(code, with_data):
    translation = translated(f"$PRED\n{code}\nY=X+ETA(1)+EPS(1)", VISITS, SAME, with_data=with_data)
    assert statements(translation)[-2:] == ["X = ETA2", "Y = X + ETA1 + EPS1"]
    assert model_of(translation).variables["ETA3"].level == "occasion"
    assert (translation.occasion, translation.etas[7], translation.occasions[7]) == ("OCC", "ETA3", (3,))


@pytest.mark.parametrize("code", ["X=ETA(2)+ETA(4)", "X=ETA(2)\nIF (OCC.EQ.3) X=ETA(4)"])
def test_same_blocks_that_are_not_one_for_each_occasion_stay_apart(code):
    translation = translated(f"$PRED\n{code}\nY=X+EPS(1)", VISITS, SAME)
    assert translation.occasion is None
    assert model_of(translation).variables["ETA4"].distribution.uses == ("OMEGA_2_2",)


def test_subpopulations():
    code = "$MIX\nNSPOP=2\nP(1)=THETA(3)\nP(2)=1-P(1)\n$PRED\nX=THETA(1)\nIF (MIXNUM.EQ.2) X=THETA(2)\nY=X+EPS(1)"
    translation = translated(code)
    assert translation.mixture == "MIXNUM"
    assert "MIXNUM ~ mixture(P1, 1, P2, 2) per subject" in statements(translation)
    values = values_of(translation, **POINT, MIXNUM=np.array([1, 2]))
    assert (list(values["X"]), values["P2"]) == ([0.3, 1.1], 0.6)

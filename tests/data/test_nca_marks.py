"""NCA of records and CDISC tables: each mark is used or refused, and a slip splits no profile in silence."""

import re

import numpy as np
import pandas as pd
import pytest
from support import refusal

import ctsbayes

K, V = 0.2, 20.0  # So the clearance is 4.
TIMES = np.array([0.5, 1, 2, 4, 8, 12, 24])


def bolus(t, dose=100):
    return dose / V * np.exp(-K * t)


def infusion(t, dose, length):
    return dose / length / (K * V) * -np.expm1(-K * np.minimum(t, length)) * np.exp(-K * np.maximum(t - length, 0))


def oral_steady_state(t, tau=12, ka=8):
    return 100 / V * ka / (ka - K) * sum(s * np.exp(-k * t) / -np.expm1(-k * tau) for s, k in ((1, K), (-1, ka)))


def records(doses, time, conc):
    samples = pd.DataFrame({"TIME": time, "DV": conc, "EVID": 0})
    return pd.concat([pd.DataFrame([{"TIME": 0, "EVID": 1} | dose for dose in doses]), samples]).assign(ID=1)


def last(data, **options):
    return ctsbayes.nca(data, **options).table.iloc[-1]


@pytest.mark.parametrize("start", [8, 8.21, 8.04, 0.1])
def test_a_trough_at_an_additional_dose_is_its_predose_sample(start):
    t = np.r_[0, TIMES[:-1]]
    row = last(records([{"TIME": start, "AMT": 100, "II": 12, "ADDL": 6}], (start + 72 + t).round(2), 1 + t))
    assert (row.day, row.cpredose, row.tlast) == ("dose 7", 1, 12)


@pytest.mark.parametrize("kept", [slice(None), slice(1, None), slice(1, -30)])
def test_clearance_at_steady_state(kept):
    t = np.linspace(0, 12, 241)[kept]
    row = last(records([{"AMT": 100, "SS": 1, "II": 12}], t, oral_steady_state(t)))
    assert (row.clearance, row.volume, row.c0) == pytest.approx((4, V, oral_steady_state(0)), rel=2e-3)
    assert np.isnan(row.mrt)


def test_steady_state_in_a_plain_table_and_of_several_doses():
    plain = pd.DataFrame({"ID": 1, "TIME": TIMES, "DV": bolus(TIMES) / -np.expm1(-K * 8), "DOSE": 100, "SS": 1})
    assert last(plain.assign(II=8), route="iv-bolus").clearance == pytest.approx(4)
    assert "--columns ss=none" in refusal(lambda: ctsbayes.nca(plain))
    assert last(plain, columns={"ss": "none"}).cmax > 0
    both = [{"AMT": 100, "SS": 1, "II": 24}, {"TIME": 12, "AMT": 50, "SS": 2, "II": 24}]
    row = last(records(both, 12 + TIMES[:-1], bolus(TIMES[:-1])))
    assert np.isnan(row.clearance)
    assert "SS 2" in row.reason
    assert "SS" in refusal(lambda: ctsbayes.nca(records([{"AMT": 0, "RATE": 5, "SS": 1}], TIMES, 1.0)))


def test_an_earlier_dose_that_no_sample_shows_still_leaves_clearance_empty():
    data = records([{"AMT": 100, "II": 4, "ADDL": 1}], 4 + TIMES, bolus(TIMES) + bolus(4 + TIMES))
    assert np.isnan(last(data, route="iv-bolus").clearance)


@pytest.mark.parametrize("mark", [-1, -2])
def test_a_modelled_rate_is_an_infusion_of_unknown_length(mark):
    t = np.linspace(0, 30, 301)
    data = records([{"AMT": 100, "RATE": mark}], t, infusion(t, 100, 2))
    result = ctsbayes.nca(data)
    assert result.table.route[0] == "iv-infusion"
    assert np.isnan(result.table.mrt[0])
    assert "--duration" in result.warnings[0]
    assert last(data, duration=2).mrt == last(data.assign(DUR=2)).mrt == pytest.approx(5, rel=1e-3)


@pytest.mark.parametrize(
    "length",
    [
        {"ADOSEDUR": 120, "DOSEDURU": "MIN"},
        {"Duration (min)": 120},
        {"dur_min": 120},
        {"ADOSEDUR": "PT2H", "DOSEDURU": "MIN"},
        {"ADOSEDUR": 2 / 24, "DOSEDURU": "DAYS"},
        {"RATE": 50},
    ],
)
def test_a_duration_takes_the_unit_of_time(length):
    t = np.linspace(0, 30, 301)
    data = pd.DataFrame({"ID": 1, "ARRLT": t, "RRLTU": "Hours", "AVAL": infusion(t, 100, 2), "DOSEA": 100} | length)
    assert last(data).mrt == pytest.approx(5, rel=1e-3)


def test_a_duration_in_minutes_needs_the_unit_of_time():
    data = pd.DataFrame({"ID": 1, "TIME": TIMES, "DV": infusion(TIMES, 100, 0.5), "DUR (min)": 30})
    assert "'TIME (h)'" in refusal(lambda: ctsbayes.nca(data))
    assert last(data.rename(columns={"TIME": "TIME (h)"})).half_life == pytest.approx(np.log(2) / K)


def test_the_terminal_phase_follows_the_infusion():
    t = np.array([2, 6, 12, 18, 23, 26, 30, 36])
    conc = np.r_[6, 10.6, 10.1, 9.8, 9.5, 9.4 * np.exp(-0.01 * t[5:])]
    data = records([{"AMT": 1200, "RATE": 50}], t, conc)
    assert (last(data).lambda_z_points, last(data).lambda_z) == pytest.approx((3, 0.01))
    assert np.isnan(last(data.iloc[:-1]).half_life)


def test_a_loading_bolus_with_an_infusion():
    t = np.linspace(0.05, 40, 800)
    row = last(records([{"AMT": 50}, {"AMT": 200, "RATE": 50}], t, bolus(t, 50) + infusion(t, 200, 4)))
    assert (row.dose, row.route) == (250, "iv-infusion")
    assert (row.clearance, row.mrt, row.volume_ss) == pytest.approx((4, 5, V), rel=1e-3)


def test_doses_at_one_time_that_may_not_add_up():
    copied = ctsbayes.nca(records([{"AMT": 50}] * 2, TIMES, bolus(TIMES)), route="iv-bolus")
    assert copied.table.clearance[0] == pytest.approx(4)
    assert "copy" in copied.warnings[0]
    periods = [records([{"AMT": 100}], TIMES + shift, bolus(TIMES + shift)) for shift in (0, 0.1)]
    assert "PERIOD" in refusal(lambda: ctsbayes.nca(pd.concat(periods)))
    for key in ("PERIOD", "DAY", "analyte"):
        data = pd.concat([period.assign(**{key: k}) for k, period in enumerate(periods, 1)])
        assert ctsbayes.nca(data, route="iv-bolus").table.clearance.tolist() == pytest.approx([4, 4])


def test_comments_dates_and_the_codes_of_nlmixr2():
    data = pd.DataFrame({"C": ["", "", "C", "", "", ""], "ID": 1, "DAT1": ["31/01/2024"] * 5 + ["01/02/2024"]})
    data = data.assign(TIME=["8:00", "8:30", "9:00", "10:00", "20:00", "7:00"], AMT=[100, 0, 0, 0, 0, 0])
    data = data.assign(EVID=[101, 0, 0, 0, 0, 0], DV=bolus(np.array([0, 0.5, -9, 2, 12, 23])))
    row = last(data, route="iv-bolus")
    assert (row.tlast, row.clearance) == pytest.approx((23, 4))
    assert "EVID 7" in refusal(lambda: ctsbayes.nca(data.assign(EVID=[7, 0, 0, 0, 0, 0])))


def test_times_of_day_need_a_dose_to_count_from():
    data = pd.DataFrame({"ID": 1, "DATE": [1, 1, 1, 2], "TIME": [9, 10, 12, 7], "DV": [4, 3, 2, 1]})
    assert "--columns day=DATE" in refusal(lambda: ctsbayes.nca(data))
    assert len(ctsbayes.nca(data, columns={"day": "DATE"}).table) == 2


@pytest.mark.parametrize("doses", [(1, 29), (1, 2)])
@pytest.mark.parametrize(("day", "time"), [("VISITDY", "TIME"), ("DAY", "TAD"), ("ADY", "ARRLT")])
def test_samples_go_under_the_day_of_dosing(doses, day, time):
    parts = [pd.DataFrame({day: d + TIMES // 24, time: TIMES, "DV": bolus(TIMES, 100 * d)}) for d in doses]
    table = ctsbayes.nca(pd.concat(parts).assign(ID=1, PCTPTREF=""), route="iv-bolus").table
    assert table.day.tolist() == list(doses)
    assert table.tlast.tolist() == [24, 24]
    assert table.auc_inf.tolist() == pytest.approx([25 * d for d in doses])


def test_a_day_of_dosing_stays_and_a_visit_of_collection_does_not():
    parts = [(1, TIMES[:-1]), (13, np.zeros(1)), (14, np.r_[0, TIMES])]
    data = pd.concat([pd.DataFrame({"ID": 1, "VISITDY": d, "TIME": t, "DV": bolus(t)}) for d, t in parts])
    assert last(data)[["day", "tlast"]].tolist() == [14, 24]
    visits = pd.DataFrame({"ID": 1, "VISIT": ["Day 1"] * 6 + ["Day 2"], "TAD": TIMES, "DV": bolus(TIMES)})
    assert ctsbayes.nca(visits).table.tlast.tolist() == [24]


@pytest.mark.parametrize("key", ["DAY", "VISIT", "PERIOD"])
def test_the_remedy_for_times_that_run_on_works(key):
    t = np.r_[TIMES, 30, 36]
    data = pd.DataFrame({"ID": 1, key: 1 + t // 24, "TIME": t, "DV": bolus(t)})
    advice = dict(re.findall(r"--columns (\w+)=(none)", " ".join(ctsbayes.nca(data).warnings)))
    assert ctsbayes.nca(data, columns=advice).table.tlast.tolist() == [36]


def test_a_standard_adpc():
    data = pd.DataFrame({"USUBJID": "a", "PARAMCD": "X", "ARRLT": TIMES, "AVAL": bolus(TIMES), "AVALU": "mg/L"})
    data = data.assign(PCSTRESN=1000 * data.AVAL, PCSTRESU="ng/mL", PCLLOQ=10, DOSEA=100)
    dose = pd.DataFrame([{"USUBJID": "a", "PARAMCD": "DOSE", "ARRLT": 0, "AVAL": 100, "AVALU": "mg", "DOSEA": 100}])
    assert ctsbayes.nca(pd.concat([dose, data]), route="iv-bolus").table.clearance.tolist() == pytest.approx([4])


@pytest.mark.parametrize("word", ["ND", "n.d.", "N/D", "not detected", "NQ", "N.Q.", "<LOD", "BLD", "undetectable"])
def test_words_for_a_value_below_the_limit(word):
    row = last(pd.DataFrame({"ID": 1, "TIME": [0, 1, 2, 3], "DV": [word, word, 4, 2]}), auc="linear")
    assert (row.tlag, row.auc_last) == (1, 5)


def crossover():
    t = np.r_[0, TIMES]
    parts = [
        pd.DataFrame(
            {"ID": subject, "PERIOD": period, "TIME": t, "DV": infusion(t, dose, 1), "DOSE": dose, "TRT": name}
        )
        for subject in (1, 2)
        for period, dose, name in ((1, 100, "Test"), (2, 200, "Reference"))
    ]
    fixed = {"SEQ": "TR", "analyte": "parent", "DAY": 1, "unit": "mg/L", "ROUTE": "IV infusion", "DUR": 1}
    return pd.concat(parts, ignore_index=True).assign(**fixed)


SLIPS = {
    "ID": 21,
    "PERIOD": 11,
    "DOSE": 10,
    "TRT": "Tset",
    "SEQ": "TT",
    "analyte": "parnet",
    "DAY": 11,
    "unit": "mg/l.",
}


@pytest.mark.parametrize("row", [0, 3, 7])
@pytest.mark.parametrize(("column", "slip"), [*SLIPS.items(), ("ROUTE", "VI infusion"), ("DUR", 11)])
def test_one_mistyped_cell_is_never_silent(column, slip, row):
    data, right = crossover(), ctsbayes.nca(crossover())
    data.loc[row, column] = slip
    try:
        result = ctsbayes.nca(data)
        said = " ".join(result.warnings)
    except ctsbayes.StudyError as error:
        result, said = None, str(error)
    assert re.search(rf"row ({row + 1}|2):", said) or result.table.equals(right.table)


def test_a_mistyped_subject_among_records_is_never_silent():
    data = records([{"AMT": 100}], TIMES, bolus(TIMES)).reset_index(drop=True)
    assert "only this row" in refusal(lambda: ctsbayes.nca(data.assign(ID=[1, 1, 1, 7, 1, 1, 1, 1])))
    assert "no dose record" in ctsbayes.nca(data.assign(ID=[1, 1, 1, 1, 1, 1, 1, 7])).warnings[0]


def test_dose_proportionality_reads_the_same_records():
    parts = [
        records([{"AMT": dose, "EVID": 101}], TIMES, bolus(TIMES, dose) * scale).assign(ID=k)
        for k, (dose, scale) in enumerate([(10, 1.1), (10, 0.9), (40, 1.1), (40, 0.9)])
    ]
    data = pd.concat([*parts, parts[0].iloc[[3]].assign(TIME=3, DV=99, C="C")])
    table = ctsbayes.dose_proportionality(data, route="iv-bolus").tables["power_model"]
    assert table.estimate.tolist() == pytest.approx([1] * len(table))


def test_dose_proportionality_takes_the_remedy_for_times_that_run_on():
    t = np.r_[TIMES, 30, 36]
    parts = [
        pd.DataFrame({"ID": k, "DAY": 1 + t // 24, "TIME": t, "DV": bolus(t, dose) * scale, "DOSE": dose})
        for k, (dose, scale) in enumerate([(10, 1.1), (10, 0.9), (40, 1.1), (40, 0.9)])
    ]
    assert ctsbayes.dose_proportionality(pd.concat(parts), columns={"day": "none"}).tables["nca"].tlast.eq(36).all()


def test_a_mistyped_dose_among_metrics_gives_a_warning():
    data = pd.DataFrame({"dose": [10, 10, 10, 100, 30, 30, 30], "auc": [9, 10, 11, 10, 29, 30, 33]})
    assert "only one subject has, each taken as a group: 100" in ctsbayes.dose_proportionality(data).warnings[0]

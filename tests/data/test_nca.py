"""Non-compartmental analysis, against curves whose metrics have closed forms."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import command, load_text, refusal

import ctsbayes

TIMES = np.array([0, 0.5, 1, 2, 4, 8, 12, 24])


def profile(conc, time=TIMES, **columns):
    return pd.DataFrame({"ID": 1, "time": time, "conc": conc, **columns})


def one(data, **options):
    return ctsbayes.nca(data, **options).table.iloc[0]


def test_a_bolus_is_exact():
    t = TIMES[1:]
    row = one(profile(5 * np.exp(-0.2 * t), t, dose=100), route="iv-bolus", intervals=[(0.2, 3), (10, 30)])
    expected = {"c0": 5, "auc_inf": 25, "lambda_z_points": 7, "mrt": 5, "clearance": 4, "volume": 20, "volume_ss": 20}
    expected |= {f"auc_{a}_{b}": 25 * (np.exp(-0.2 * a) - np.exp(-0.2 * b)) for a, b in [(0.2, 3), (10, 30)]}
    assert row[list(expected)].tolist() == pytest.approx(list(expected.values()))


def test_an_infusion_loses_half_its_duration_from_the_mrt():
    t = np.linspace(0, 30, 601)
    data = profile((1 - np.exp(-0.2 * np.minimum(t, 2))) * np.exp(-0.2 * np.maximum(t - 2, 0)), t)
    assert one(data, duration=2).mrt == pytest.approx(5, rel=1e-4)
    assert "duration" in one(data, route="iv-infusion").reason


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(st.floats(0.01, 100), min_size=8, max_size=8), st.floats(0.1, 23))
def test_areas_add_up_and_match_numpy(conc, cut):
    assert one(profile(conc), auc="linear").auc_last == pytest.approx(np.trapezoid(conc, TIMES))
    row = one(profile(conc).iloc[::-1], intervals=[(0, cut), (cut, 24)])
    assert row[f"auc_0_{cut:g}"] + row[f"auc_{cut:g}_24"] == pytest.approx(row.auc_last)


def test_values_below_the_limit():
    written = one(profile(["BLQ", "<0.5", 4, "BQL", 2, 1, "BLQ", "NA"]), auc="linear")
    limited = one(profile([0.1, 0.2, 4, 0.4, 2, 1, 0.3, None]), auc="linear", lloq=0.5)
    for row in (written, limited):
        assert (row.auc_last, row.tlag, row.tlast) == (1 + 9 + 6, 0.5, 8)
        assert np.isnan(row.half_life)
        assert "terminal" in row.reason


def test_nonmem_records_are_split_by_dose():
    samples = [(start + t, 0, 8 * 0.5**t, 0, 0) for start in (0, 48) for t in (1, 2, 3, 4)]
    data = pd.DataFrame([(0, 10, 0, 2, 24), *samples], columns=["TIME", "AMT", "DV", "ADDL", "II"]).assign(ID=1)
    table = ctsbayes.nca(data, route="iv-bolus").table
    assert table.day.tolist() == ["dose 1", "dose 3"]
    assert table.clearance.tolist() == pytest.approx([10 * np.log(2) / 8] * 2)


def test_a_dose_written_once_covers_its_profile():
    table = ctsbayes.nca(profile([0, 1, 2, 3, 4, 3, 2, 1], dose=[10] + [0] * 7)).table
    assert (table.dose.tolist(), table.cmax.tolist()) == ([10], [4])


def test_a_pc_domain():
    data = pd.DataFrame(
        {"USUBJID": "a", "PCTPT": ["Predose", "", "", ""], "PCELTM": ["", "PT30M", "PT1H30M", "P1D"]}
        | {"PCSTRESC": ["BQL", "4", "2", "BQL"], "PCSTRESN": [None, 4, 2, None], "PCSTRESU": "ng/mL"}
    )
    table = ctsbayes.nca(pd.concat([data.assign(PCTESTCD=name) for name in "XY"]), auc="linear").table
    assert table.auc_last.tolist() == [4, 4]


def test_times_that_run_on_are_restarted_with_a_warning():
    conc = [0, 1, 2, 3, 4, 3, 2, 1]
    result = ctsbayes.nca(pd.concat([profile(conc, day=1), profile(conc, TIMES + 312, day=14)]))
    assert result.table.auc_last.nunique() == 1
    assert "run on" in result.warnings[0]


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (profile([1, 2], [1, 1]), "duplicate"),
        (profile([1, 2], [1, 2], unit=["ng/mL", "ug/mL"]), "mixes units"),
        (profile([1, "high"], [1, 2]), "'high'"),
        (profile([1, 2], [1, None]), "no time"),
    ],
)
def test_refusals(data, words):
    assert words in refusal(lambda: ctsbayes.nca(data))


def test_the_command(tmp_path):
    profile(np.exp(-0.2 * TIMES) - np.exp(-TIMES)).to_csv(tmp_path / "pk.csv", index=False)
    assert command("nca", "pk.csv", "--interval", "0-12", cwd=tmp_path).returncode == 0
    assert pd.read_csv(tmp_path / "pk-nca/nca.csv").auc_0_12[0] > 0
    assert "Terminal phase" in (tmp_path / "pk-nca/report.html").read_text("utf-8")


def study(folder, endpoint, curve="8 * exp(-0.2 * t)", cv=0):
    text = f"""
model: |
  y ~ lognormal(median={curve}, cv={cv})
  e = {endpoint}
design:
  times: [0, 1, 2, 4, 8, 12]
  arms: {{a: {{n: 20}}, b: {{n: 20}}}}
analyses:
  primary: {{method: t_test, endpoint: e, arms: [a, b]}}
compute: {{replicates: 200}}
"""
    return load_text(folder, text)


@pytest.mark.parametrize(
    ("endpoint", "expected"),
    [
        ("nca(y, auc_inf)", 40),
        ("nca(y, cmax, 2, 8)", 8 * np.exp(-0.4)),
        ("nca(y, auc, 3, 10)", 40 * (np.exp(-0.6) - np.exp(-2))),
    ],
)
def test_nca_in_model_text(tmp_path, endpoint, expected):
    assert study(tmp_path, endpoint).simulate(1).e.to_numpy() == pytest.approx(expected)


def test_a_missing_half_life_stops_nothing(tmp_path):
    noisy = study(tmp_path, "log(nca(y, half_life))", "exp(-0.05 * t)", cv=0.4)
    assert 0 < noisy.simulate(3).e.isna().mean() < 1
    noisy.run(workers=1).save(tmp_path / "out")
    summary = pd.read_csv(tmp_path / "out/summary.csv").iloc[0]
    assert summary.failed == 0
    assert summary.assurance < 0.025 + 4 * np.sqrt(0.025 * 0.975 / 200)


def test_an_unknown_metric_lists_the_valid_ones(tmp_path):
    assert "half_life" in refusal(lambda: study(tmp_path, "nca(y, clearance)").simulate(1))


def test_a_subject_spelt_in_two_ways_is_not_split():
    frame = pd.DataFrame({"id": ["S1", "S1", "s1"], "time": [0, 1, 2], "conc": [0, 4, 2]})
    with pytest.raises(ctsbayes.StudyError, match="row 3: column 'id' has both 'S1' and 's1'"):
        ctsbayes.nca(frame)

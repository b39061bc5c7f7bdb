"""Rows are joined by their point's number, and gain their labels only on the way out."""

import json
from dataclasses import replace

import h5py
import pandas as pd
import pytest
from support import assert_same_results, refusal, two_arms

import ctsbayes
from ctsbayes.report.page import Paragraph
from ctsbayes.report.pages.run import run_page
from ctsbayes.report.sections import registry
from ctsbayes.results import netcdf
from ctsbayes.results.result import with_labels


@pytest.fixture(scope="module")
def result():
    test = {"method": "z_test", "endpoint": "y", "arms": ["active", "control"]}
    study = two_arms(n="n").replace(
        settings={"n": 20},
        analyses={"loose": test | {"alpha": 0.2}, "strict": test},
        scenarios={"method": {"known": {"parameters": {"delta": 0.3}}, "vague": {}}},
        sweep={"n": [20, 80]},
    )
    return study.run(draws=64, workers=1)


def edit_description(path, change):
    with h5py.File(path, "r+") as file:
        stored = json.loads(file["report/json"][()])
        change(stored["about"])
        file["report/json"][()] = json.dumps(stored)


def test_labels_follow_the_index_and_give_way_to_the_tables_own_columns():
    labels = [{"mean": "a", "n": 1.5}, {"mean": "b", "n": 2.0}, {"mean": "c", "n": 3.0}]
    table = with_labels(pd.DataFrame({"mean": [0.1, 0.2, 0.3]}, [2, 1, 2]), labels)
    expected = pd.DataFrame({"setting_mean": ["c", "b", "c"], "n": [3, 2, 3], "mean": [0.1, 0.2, 0.3]})
    pd.testing.assert_frame_equal(table, expected)


def test_a_case_finds_its_own_rows_in_any_order(result):
    results = result._results
    shuffled = replace(results, tables={name: table[::-1] for name, table in results.tables.items()})
    for row in result.summary.to_dict("records"):
        labels = {"method": row["setting_method"], "n": row["n"]}
        (case,) = (r for r in results.summary if r.point.labels == labels and r.analysis == row["analysis"])
        (found,) = shuffled.records("summary", of=case)
        assert found["assurance"] == row["assurance"]
        assert found.case == f"method = {row['setting_method']}, n = {row['n']}, {row['analysis']}"


def test_the_histograms_do_not_depend_on_the_order_of_their_rows(result):
    results = result._results
    shuffled = replace(results, details=results.details | {"power": results.details["power"][::-1]})
    assert run_page(shuffled) == run_page(results)


def test_the_description_and_the_keys_survive_storage(result, tmp_path):
    netcdf.write_results(result._results, tmp_path / "results.nc")
    stored = ctsbayes.load_result(tmp_path)
    assert_same_results(result, stored)
    assert stored._results.info == result._results.info
    assert stored._results.tables["summary"].index.tolist() == [0, 0, 1, 1, 2, 2, 3, 3]


def test_a_field_that_was_not_stored_takes_its_default_and_an_unknown_one_is_ignored(result, tmp_path):
    def change(about):
        del about["warnings"], about["points"][0]["parts"]
        about["later"] = 1

    netcdf.write_results(result._results, tmp_path / "results.nc")
    edit_description(tmp_path / "results.nc", change)
    assert ctsbayes.load_result(tmp_path)._results.info == replace(result._results.info, warnings=())


def test_a_description_that_lacks_a_needed_field_is_refused(result, tmp_path):
    netcdf.write_results(result._results, tmp_path / "results.nc")
    edit_description(tmp_path / "results.nc", lambda about: about.pop("title"))
    assert "damaged" in refusal(lambda: ctsbayes.load_result(tmp_path))


def test_a_registered_section_reaches_the_page_and_the_headline(result):
    section = registry.ReportSection("More", lambda _: [Paragraph("Evidence.")], lambda _: ["An answer."])
    registry.SECTIONS.append(section)
    try:
        assert result.headline.endswith("\n\nAn answer.")
        assert run_page(result._results).sections[-1].blocks == [Paragraph("Evidence.")]
    finally:
        registry.SECTIONS.remove(section)

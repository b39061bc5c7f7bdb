import errno
import os

import pandas as pd
import pytest
import xarray as xr
from support import STUDY, load_text, refusal

import ctsbayes
from ctsbayes.report.numbers import percent, plain
from ctsbayes.results.folder import LOCK, MANIFEST, write_folder


def writers(text, *names):
    return dict.fromkeys(names, lambda path: path.write_text(text))


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir() if path.name not in (MANIFEST, LOCK)}


def test_stored_results_open_whole(tmp_path):
    extra = "scenarios: {a: {x: {}, y: {parameters: {delta: 0.2}}}}\nsweep:\n  n, k: [[20, 1], [30, 2]]"
    text = STUDY.replace("n: 100", "n: 100\n  k: 1") + extra
    result = load_text(tmp_path, text).run()
    result.save(tmp_path / "out")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "out/results.nc"), result.dataset)
    again = ctsbayes.load_result(tmp_path / "out")
    assert (again.headline, again.dataset.attrs["study"]) == (result.headline, text)
    pd.testing.assert_frame_equal(again.summary, result.summary)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out/summary.csv"), result.summary, check_dtype=False)
    assert again.save(tmp_path / "again").read_text("utf-8") == (tmp_path / "out/report.html").read_text("utf-8")


def test_a_new_run_removes_only_the_earlier_runs_files(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    (tmp_path / "a.csv").write_text("mine too")
    write_folder(tmp_path, "run", writers("old", "a.csv", "b.csv"))
    write_folder(tmp_path, "run", writers("new", "a.csv"))
    assert contents(tmp_path) == {"notes.txt": "mine", "a.csv.1.bak": "mine too", "a.csv": "new"}


@pytest.mark.parametrize("failing_move", range(6))
def test_a_failure_at_any_move_leaves_the_earlier_run(tmp_path, monkeypatch, failing_move):
    write_folder(tmp_path, "run", writers("old", "a", "b"))
    moves, real = iter(range(99)), os.replace

    def replace(source, target):
        if next(moves) == failing_move:
            raise OSError(errno.ENOSPC, "No space left")
        real(source, target)

    monkeypatch.setattr(os, "replace", replace)
    assert "No space" in refusal(lambda: write_folder(tmp_path, "run", writers("new", "a", "b")))
    assert contents(tmp_path) == {"a": "old", "b": "old"}


def test_another_commands_results_are_not_overwritten(tmp_path):
    write_folder(tmp_path, "fit", writers("fit", "report.html"))
    assert "ctsbayes fit" in refusal(lambda: write_folder(tmp_path, "run", writers("run", "report.html")))


def test_digits_follow_the_standard_error():
    assert [percent(0.8234, 0.02), percent(0.8234, 0.002), percent(0.99999), percent(1e-9)] == [
        "82%",
        "82.3%",
        ">99.9%",
        "<0.1%",
    ]
    assert percent(0.493, 0.0096) == "49%"  # Its standard error is shown as 1.0 points.


def test_a_number_that_rounds_up_keeps_its_form():
    assert [plain(999.7), plain(99.7, 2), plain(6766.2, 4), plain(-0.01234)] == ["1,000", "100", "6,766", "-0.0123"]


def test_an_edited_study_is_kept_when_it_is_written_again(tmp_path):
    writers = {name: lambda path: path.write_text("new") for name in ("run.yaml", "run.model")}
    write_folder(tmp_path, "import", writers)
    (tmp_path / "run.yaml").write_text("edited")
    write_folder(tmp_path, "import", writers)
    assert {path.name: path.read_text() for path in tmp_path.glob("run.*")} == {
        "run.yaml": "new",
        "run.model": "new",
        "run.yaml.1.bak": "edited",
    }

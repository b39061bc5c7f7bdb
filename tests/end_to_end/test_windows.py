"""As much of Windows' behaviour as another system can imitate."""

import io
import os
import re
import shlex
import sys
from pathlib import Path

import pytest
from support import ROOT, STUDY, command

import ctsbayes
from ctsbayes.cli.commands import app
from ctsbayes.cli.terminal import keep_readable
from ctsbayes.system import command_line, user_caches

WORDS = ["ctsbayes", "run", "my study.yaml", "--set", "n=2*(m+1)", "--set", "x=2^3", "a,b", "it's", "R&D"]


@pytest.mark.parametrize("platform", ["win32", "linux"])
def test_a_suggested_command_has_only_double_quotes(platform, monkeypatch):
    monkeypatch.setattr(sys, "platform", platform)
    line = command_line(*WORDS)
    assert line == """ctsbayes run "my study.yaml" --set "n=2*(m+1)" --set "x=2^3" "a,b" "it's" "R&D\""""
    assert shlex.split(line) == WORDS


def test_a_posix_shell_expands_nothing(monkeypatch):
    monkeypatch.setattr(sys, "platform", "linux")
    assert command_line("$HOME's.yaml") == r"'$HOME'\''s.yaml'"


def test_new_and_the_report_suggest_commands_for_cmd(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    app(["new", "first", "--out", "R&D work"], standalone_mode=False)
    assert 'Next: ctsbayes run "R&D work/first.yaml"' in capsys.readouterr().out
    Path("a b.yaml").write_text(STUDY)
    app(["run", "a b.yaml", "--set", "'n=2*50'", "--out", "out"], standalone_mode=False)
    assert "ctsbayes run &#34;a b.yaml&#34; --set &#34;n=2*50&#34;" in Path("out/report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("chosen", "expected"),
    [("", "ω Δ λ ≥ é ő 中".encode()), ("cp1252", b"omega Delta lambda >= \xe9 o \\u4e2d")],
)
def test_redirected_output_stays_readable(monkeypatch, chosen, expected):
    monkeypatch.setenv("PYTHONIOENCODING", chosen)
    stream = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    keep_readable(stream)
    stream.write("ω Δ λ ≥ é ő 中")
    assert stream.buffer.getvalue() == expected


def test_an_error_names_a_greek_letter_in_a_code_page(tmp_path):
    (tmp_path / "s.yaml").write_text(STUDY.replace("treated, sigma", "treated, σ"), "utf-8")
    done = command("check", "s.yaml", cwd=tmp_path, env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert (done.returncode, "'sigma'" in done.stderr, "'?'" in done.stderr) == (2, True, False)


def test_caches_go_to_local_app_data(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setenv("LOCALAPPDATA", str(tmp_path))
    assert user_caches() == tmp_path
    monkeypatch.delenv("LOCALAPPDATA")
    assert user_caches() is None


def test_the_source_uses_nothing_that_windows_lacks_or_gets_wrong():
    banned = ["fcntl", "os.access(", "os.fork", "os.getuid", "SIGKILL", "SIGALRM", "shlex.join", "read_text()", '"/tmp']
    for path in Path(ctsbayes.__file__).parent.rglob("*.py"):
        assert [word for word in banned if word in path.read_text("utf-8")] == [], path


def test_the_readmes_windows_commands_are_its_others():
    readme = (ROOT / "README.md").read_text("utf-8")
    posix, windows = ("".join(re.findall(rf"```{kind}\n(.*?)```", readme, re.DOTALL)) for kind in ("sh", "bat"))
    translated = windows.replace("\\", "/").replace("Scripts", "bin").replace("py -m", "python3 -m")
    assert set(translated.splitlines()) - {""} == set(re.split(" && |\n", posix.strip()))

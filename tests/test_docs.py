"""The manual's examples run, and its links lead somewhere."""

import doctest
import re

import pytest
from support import ROOT, load_text

import ctsbayes.api.study

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_resolve(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in blocks(page, "python"):
        exec(compile(code, page.name, "exec"), names)
    for text in blocks(page, "yaml"):
        if text.startswith("title:"):
            assert "no faults" in load_text(tmp_path, text).check()
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_docstring_examples():
    outcome = doctest.testmod(ctsbayes.api.study)
    assert outcome.attempted
    assert not outcome.failed

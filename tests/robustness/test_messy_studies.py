"""A study as people type, paste and save it gives the clean study's result, or a message that names the doubt."""

import json
import unicodedata

import pytest
from support import STUDY, load_text, refusal, row

import ctsbayes

LINE = "y ~ normal(delta * treated, sigma)"
MODEL = f"model: |\n  {LINE}"
SAME = [
    ("\n", "\r\n"), ("\n", "\r"), ("\n", "\u2028"), ("  ", "\t"), (": ", ":\t"), (", ", ",\t"),
    (" ", "\u00a0"), (" ", "\u3000"), ("100", "\u200e1\u00ad00"), (STUDY, f"```yaml\n{STUDY}```\n"),
    ("100", "１００"), ("100", "1000 × 10⁻¹"), ("100", "10¹² ÷ 1e10"), ("100", "101 — 1"), ("100", "100 * (2 ≥ −1)"),
    ("100", "100 # 1,000 or 10–20"), ("100", "min(100,200,300)"), ("0.3, 0.2", "30%, 20 %"),
    ("[active, control]", "[“active”, ‘control’]"), ("treated: 1}", "treated: 1, label: “High: 2, daily”}"),
    ("\n  delta: normal(0.3, 0.2)\n  sigma: 1", " {delta: normal(0.3, 0.2), sigma: max(0, 1)}"),
    (LINE, "m <- delta * treated\n  y ~ normal(m, sigma)"),
    (LINE, "m ← delta *  # effect\n    treated;\n  y ∼ normal(m, sigma);  # noise"),
    (MODEL, r'model: "my files\new\té.model"'), (MODEL, r'model: "my files\\new\\t\xE9.model"'),
    (MODEL, r"model: .\my files\new\té.model"), (MODEL, r"model: “my files\new\té.model”"),
    (MODEL, "model: ~/my files/pk.model"),
]  # fmt: skip
REFUSED = [
    ("100", "1,000", 2, "no separator"), ("100", "1\u202f000", 2, "no separator"), ("100", "1'000", 2, "no separator"),
    ("1024", "2.000", 14, "thousands"), ("sigma: 1", "sigma: 0·5", 5, "0.5, or 0 * 5"),
    ("sigma: 1", "sigma: max(0,5, 0.1)", 5, "'0,5' may be one number"), ("sigma: 1", "σ²: 1", 5, "cannot be a name"),
    ("0.3, 0.2", "0,05", 4, "'0,05' may be one number"), ("0.3, 0.2", "0,3; 0,2", 4, "with a point"),
    ("treated: 1", "treated: titrate(y, 2,5)", 11, "'2,5' may be one number"),
    ("compute:", "sweep: {n: [1,500, 2,250]}\ncompute:", 14, "'1,500' may be one number"),
    ("compute:", "sweep: {n: [1,000]}\ncompute:", 14, "'1,000' may be one number"),
    ("compute:", "sweep: {n: [10–20]}\ncompute:", 14, "two ways"),
    ("compute:", "sweep: {n: seq(10, 20)}\ncompute:", 14, "square brackets"),
    ("normal(0.3, 0.2)", "lognormal(median=0.3, cv=30)", 4, "write 0.3"),
    ("normal(0.3, 0.2)", "dnorm(0.3, 25)", 4, "precision"), ("delta: ", "delta ~ ", 4, "'name: value'"),
    ("  sigma", "\tsigma", 5, "tab"), ("treated: 1", "treated: TRUE", 11, "write 1"),
    ("treated: 1", "treated: 1, label: High, daily", 11, "quotes"),
    (LINE, "IF (treated.EQ.1) y = 1", 7, "where("), (LINE, "y = THETA(1)", 7, "'parameters'"),
    (LINE, "real y = 1;", 7, "no type"), (LINE, "y[i] ~ normal(0, 1);", 7, "index"),
    (LINE, f"{LINE} ; - 1", 7, "'#'"), (LINE, "y = delta\n    + 1", 8, "end the line above"),
    (LINE, "y = delta +", 7, "ends too soon"), (MODEL, "model: run1.mlxtran", 6, ".model file"),
    (MODEL, r'model: "Q:\Users\me\pk.model"', 6, "/Users/me/pk.model' does not exist"),
]  # fmt: skip


def answer(study):
    return row(study, workers=1)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return answer(load_text(tmp_path_factory.mktemp("clean"), STUDY))


@pytest.mark.parametrize(("old", "new"), SAME)
def test_other_ways_to_write_a_study(tmp_path, monkeypatch, clean, old, new):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "my files" / "new").mkdir(parents=True)
    for name in (unicodedata.normalize("NFD", "new/té.model"), "pk.model"):
        (tmp_path / "my files" / name).write_bytes(f"# Café\r\n{LINE}\r\n".encode("cp1252"))
    assert old in STUDY
    (tmp_path / "study.yaml").write_bytes(STUDY.replace(old, new).encode())
    assert answer(ctsbayes.load(tmp_path / "study.yaml")) == clean


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_encodings(tmp_path, clean, encoding):
    (tmp_path / "study.yaml").write_bytes(f"title: “Étude”\n{STUDY}".encode(encoding))
    study = ctsbayes.load(tmp_path / "study.yaml")
    assert "title: Étude\n" in study.to_yaml()
    assert answer(study) == clean


def test_text_that_a_json_writer_escaped(tmp_path):
    assert "é 💊" in load_text(tmp_path, json.dumps({"title": "é 💊"})).to_yaml()


@pytest.mark.parametrize(("old", "new", "line", "words"), REFUSED)
def test_doubts_and_other_languages_are_named(tmp_path, old, new, line, words):
    message = refusal(lambda: answer(load_text(tmp_path, STUDY.replace(old, new))))
    assert f"line {line}:" in message
    assert words in message


@pytest.mark.parametrize("values", ["[10,20,30]", "[10, 20, 30]", "[10,20, # a, b\n  30]", "[10.0,20.0, 30]"])
def test_lists_whose_commas_are_plain(tmp_path, values):
    study = load_text(tmp_path, f"{STUDY}sweep:\n n: {values}")
    assert study.run(draws=8, workers=1).summary["n"].tolist() == [10, 20, 30]


def test_a_damaged_model_file(tmp_path):
    for text, words in [("\n", "is empty"), (f"\x1b[32m{LINE}", "U+001B")]:
        (tmp_path / "pk.model").write_text(text)
        assert words in refusal(lambda: load_text(tmp_path, STUDY.replace(MODEL, "model: pk.model")))


def test_set_reads_values_as_a_file_does(tmp_path, clean):
    study = load_text(tmp_path, STUDY).set(n=5)
    assert answer(study.set(n="\u00a0−200 × –50%")) == clean
    assert "no separator" in refusal(lambda: study.set(n="1,000"))

"""The JSON Schema of the study file."""

import importlib
import json
import re
import runpy

import pytest
from jsonschema import Draft7Validator
from ruamel.yaml import YAML
from support import ROOT, command

PACKAGE = ROOT / "ctsbayes"
SCHEMA = json.loads((PACKAGE / "study.schema.json").read_text("utf-8"))


def faults(text):
    return [error.message for error in Draft7Validator(SCHEMA).iter_errors(YAML(typ="safe").load(text))]


def test_the_schema_is_current_and_the_command_prints_it(tmp_path):
    made = runpy.run_path(str(ROOT / "tests/scripts/make_schema.py"))["schema"]()
    assert made == SCHEMA, "Run tests/scripts/make_schema.py."
    Draft7Validator.check_schema(SCHEMA)
    assert json.loads(command("schema", cwd=tmp_path).stdout) == SCHEMA


def test_every_table_of_keys_is_in_the_schema():
    text, seen = json.dumps(SCHEMA), 0
    for path in PACKAGE.rglob("*.py"):
        for table in re.findall(r"^(\w+_KEYS): Keys", path.read_text("utf-8"), re.MULTILINE):
            module = importlib.import_module(".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts))
            for key, meaning in getattr(module, table).items():
                assert f'"{key}": {{"description": {json.dumps(meaning)}' in text, table
                seen += 1
    assert seen > 50


def test_every_built_in_study_is_valid():
    found = {path.stem: faults(path.read_text("utf-8")) for path in (ROOT / "analyses").glob("*.yaml")}
    assert "first" in found
    assert {name: messages for name, messages in found.items() if messages} == {}


@pytest.mark.parametrize(
    ("text", "right", "wrong"),
    [
        ("KEY: {n: 1}", "settings", "setings"),
        ("compute: {KEY: 100}", "draws", "drawz"),
        ("analyses: {a: {method: t_test, KEY: 0.05}}", "alpha", "alfa"),
        ("analyses: {a: {method: t_test, KEY: false}}", "equal_variance", "log"),
        ("analyses: {a: {method: bayesian, go: [{KEY: 0.9}]}}", "probability", "prob"),
        ("design: {arms: {a: {n: 1, dose: 2, options: {KEY: 1}}}}", "washout", "wash_out"),
        ("next_study: {candidates: {a: {KEY: [y]}}}", "observe", "observed"),
        ("scenarios: {axis: {a: {sensitivity: {factorial: {KEY: 2}}}}}", "repeats", "repeat"),
    ],
)
def test_a_misspelt_key_is_not(text, right, wrong):
    assert faults(text.replace("KEY", right)) == []
    (message,) = faults(text.replace("KEY", wrong))
    assert f"'{wrong}'" in message

"""Small studies, and ways to run them, that many tests share."""

import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ctsbayes
from ctsbayes.data.trials import Trials
from ctsbayes.methods.base import Scope
from ctsbayes.methods.registry import find_method
from ctsbayes.study.analysis import AnalysisSpec
from ctsbayes.study.items import from_python

ROOT = Path(__file__).resolve().parents[2]
STUDY = """\
settings:
  n: 100
parameters:
  delta: normal(0.3, 0.2)
  sigma: 1
model: |
  y ~ normal(delta * treated, sigma)
design:
  arms:
    control: {n: n, treated: 0}
    active: {n: n, treated: 1}
analyses:
  primary: {method: z_test, endpoint: y, arms: [active, control]}
compute: {draws: 1024, seed: 1}
"""


def two_arms(model="y ~ normal(delta * treated, 1)", n=100, parameters=None, sections=None, **analysis):
    """A trial of `active` against `control`. Keywords go to its one analysis."""
    sizes = n if isinstance(n, tuple) else (n, n)
    return ctsbayes.Study(
        **{
            "parameters": {"delta": "normal(0.3, 0.2)"} if parameters is None else parameters,
            "model": textwrap.dedent(model),
            "design": {"arms": {"active": {"n": sizes[0], "treated": 1}, "control": {"n": sizes[1], "treated": 0}}},
            "analyses": {"primary": {"method": "z_test", "endpoint": "y", "arms": ["active", "control"], **analysis}},
            **(sections or {}),
        }
    )


def row(study, **options):
    """The only row of a study's summary."""
    (only,) = study.run(**options).summary.to_dict("records")
    return only


def load_text(folder, text, name="study.yaml"):
    (folder / name).write_text(textwrap.dedent(text), "utf-8")
    return ctsbayes.load(folder / name)


def refusal(action):
    with pytest.raises(ctsbayes.StudyError) as caught:
        action()
    assert len(str(caught.value)) < 700
    return str(caught.value)


def command(*words, cwd, **options):
    words = [sys.executable, "-m", "ctsbayes", *map(str, words)]
    return subprocess.run(words, cwd=cwd, capture_output=True, text=True, check=False, **options)


def analyse_arrays(analysis, arm=None, **columns):
    """One method's outputs for given data. Columns are (subject,) or (trial, subject); `arm` holds arm names."""
    arrays = {name: np.atleast_2d(np.asarray(values, float))[:, :, None, None] for name, values in columns.items()}
    subjects = next(iter(arrays.values())).shape[1]
    arms, index = np.unique(["all"] * subjects if arm is None else arm, return_inverse=True)
    data = Trials(max(map(len, arrays.values())), tuple(map(str, arms)), index, arrays)
    spec = AnalysisSpec.read(from_python(analysis, "analysis"))
    _, kind = find_method(spec)
    method = kind(spec.options.read({"method": "", **kind.keys}, {}), Scope(data.arms, list(arrays), ()))
    with np.errstate(all="ignore"):
        return {name: np.broadcast_to(value, data.count) for name, value in method.analyse(data).items()}


def assert_same_results(first, second):
    assert first.dataset.equals(second.dataset)
    assert first.tables.keys() == second.tables.keys()
    for name, table in first.tables.items():
        pd.testing.assert_frame_equal(table, second.tables[name], check_exact=True, check_dtype=False)

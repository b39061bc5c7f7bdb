#!/usr/bin/env bash
# Test with the oldest release of each dependency that pyproject.toml allows, on the oldest Python.
# Arguments go to pytest. With none, it runs tests that between them use every dependency.
set -euo pipefail
cd "$(dirname "$0")/../.."

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
if ! uv=$(command -v uv); then
    python3 -m venv "$scratch/uv"
    "$scratch/uv/bin/pip" install --quiet uv
    uv=$scratch/uv/bin/uv
fi
"$uv" venv --quiet --python 3.11 "$scratch/venv"
"$uv" pip install --python "$scratch/venv" --resolution lowest-direct --editable ".[test]"

if [ $# -eq 0 ]; then
    set -- tests/compatibility tests/data tests/numerics tests/results tests/priors/test_{evidence_formats,python_priors}.py \
        tests/end_to_end/test_{command,step_by_step,windows}.py tests/execution/test_cluster.py \
        tests/fitting/test_fit_messages.py tests/questions/test_sensitivity.py tests/study/test_study_file.py
fi
"$scratch/venv/bin/pytest" "$@"

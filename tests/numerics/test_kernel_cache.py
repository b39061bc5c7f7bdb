"""Whatever has happened to the cache, a kernel gives the answer of the code as it stands."""

import importlib
import os
import subprocess
import sys
import time

import numpy as np
import pytest

from ctsbayes.numerics import kernel_cache
from ctsbayes.numerics.codegen import load_generated
from ctsbayes.numerics.fingerprint import fingerprint

FILES = {
    "numbers_used": "SHIFT = 1.0\nUNUSED = 5.0\n",
    "callee": """\
from typing import NamedTuple
import numpy as np
import numbers_used
from ctsbayes.numerics.jit import inlined

TABLE = np.array([0.0, 10.0])

class Pair(NamedTuple):
    first: float
    second: float

@inlined
def inner(x, scale=2.0):
    return scale * x + numbers_used.SHIFT + TABLE[1]
""",
    "caller": """\
from callee import inner
from ctsbayes.numerics.jit import kernel

@kernel
def outer(pair):
    return inner(pair.first)
""",
}


class Project:
    """Three modules, which `run` imports afresh as a new process would."""

    def __init__(self, folder):
        self.folder, self.cache = folder, folder / "caches/ctsbayes"
        for name, text in FILES.items():
            (folder / f"{name}.py").write_text(text)

    def edit(self, name, old, new):
        """Keeping the file's time, as a restored backup or a container's image does."""
        path = self.folder / f"{name}.py"
        before = path.stat()
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new))
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))

    def run(self):
        """The answer, and whether the compiler was needed."""
        for name in FILES:
            sys.modules.pop(name, None)
        outer = importlib.import_module("caller").outer
        return outer(sys.modules["callee"].Pair(3.0, 4.0)), bool(outer.stats.cache_misses)


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "caches"))
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setattr(kernel_cache, "_IN_INSTALLATION", tmp_path / "installation")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(tmp_path)
    yield Project(tmp_path)
    for name in FILES:
        sys.modules.pop(name, None)


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[: len(content) // 2],
        lambda content: b"garbage" * 100,
        lambda content: content[:900] + bytes(200) + content[1100:],
    ],
    ids=["empty", "truncated", "garbage", "holed"],
)
def test_a_damaged_cache_is_compiled_again_and_mended(project, damage):
    assert project.run() == (17.0, True)
    for path in project.cache.iterdir():
        path.write_bytes(damage(path.read_bytes()))
    assert [project.run(), project.run()] == [(17.0, True), (17.0, False)]


@pytest.mark.parametrize(
    ("name", "old", "new", "expected"),
    [
        ("callee", "scale * x", "scale + x", 16.0),
        ("callee", "scale=2.0", "scale=3.0", 20.0),
        ("callee", "10.0", "20.0", 27.0),
        ("callee", "first: float\n    second", "second: float\n    first", 19.0),
        ("numbers_used", "1.0", "2.0", 18.0),
    ],
)
def test_a_change_in_anything_that_a_kernel_reaches_is_noticed(project, name, old, new, expected):
    project.run()
    project.edit(name, old, new)
    assert project.run() == (expected, True)


def test_other_changes_need_no_compiler(project):
    project.run()
    project.edit("numbers_used", "5.0", "6.0")
    project.edit("caller", "@kernel", "# A comment.\n@kernel")
    os.utime(project.folder / "callee.py", (0, 0))
    assert project.run() == (17.0, False)
    assert not (project.folder / "installation").exists()


def test_with_no_cache_folder_the_installation_is_used(project):
    (project.folder / "caches").touch()  # Not even root can make a folder in a file.
    assert [project.run(), project.run()] == [(17.0, True), (17.0, False)]


def test_with_nowhere_to_write_each_run_compiles(project):
    (project.folder / "caches").touch()
    (project.folder / "installation").touch()
    assert [project.run(), project.run()] == [(17.0, True), (17.0, True)]


def test_only_old_kernels_are_dropped(project):
    project.cache.mkdir(parents=True)
    for name, days in {"old.kernel": 100, "recent.kernel": 10, "other.txt": 100}.items():
        (project.cache / name).touch()
        os.utime(project.cache / name, (time.time() - days * 86400,) * 2)
    project.run()
    assert [(project.cache / name).exists() for name in ("old.kernel", "recent.kernel", "other.txt")] == [0, 1, 1]


def test_generated_code_is_cached_with_no_source_on_disk(project):
    body = "\n@model_kernel\ndef model(t, y, p, out):\n    out[0] = 7.25 * y[0]\n"
    del sys.modules[load_generated(body).__name__]
    model = load_generated(body).model
    arrays = [np.full(1, 2.0) for _ in range(4)]
    model.ctypes(*(array.ctypes.data_as(model.ctypes.argtypes[0]) for array in arrays))
    assert (model.cache_hits, arrays[3][0]) == (1, 14.5)
    assert {path.suffix for path in project.cache.iterdir()} == {".kernel"}


def test_a_constant_that_a_kernel_encloses_is_part_of_its_key():
    def scaled(factor):
        return lambda x: factor * x

    assert fingerprint(scaled(2.0)) == fingerprint(scaled(2.0)) != fingerprint(scaled(3.0))


EVERY_KERNEL = """
import importlib, pathlib, re
import ctsbayes, callee, caller
from numba.core.dispatcher import Dispatcher
from ctsbayes.numerics.fingerprint import fingerprint

print(caller.outer(callee.Pair(3.0, 4.0)))
root = pathlib.Path(ctsbayes.__file__).parent
for path in sorted(root.rglob("*.py")):
    if re.search("^@(kernel|inlined|summing_kernel)", path.read_text("utf-8"), re.MULTILINE):
        module = importlib.import_module(".".join(path.relative_to(root.parent).with_suffix("").parts))
        for name, value in vars(module).items():
            if isinstance(value, Dispatcher):
                print(name, fingerprint(value.py_func, value.targetoptions))
"""


def test_two_processes_at_once_agree_on_every_key_and_leave_a_sound_cache(project):
    words, options = [sys.executable, "-c", EVERY_KERNEL], {"cwd": project.folder, "stdout": subprocess.PIPE}
    children = [subprocess.Popen(words, env=os.environ | {"PYTHONHASHSEED": seed}, **options) for seed in "12"]
    first, second = (child.communicate()[0].splitlines() for child in children)
    assert (first[0], first) == (b"17.0", second)
    assert len(first) > 50
    assert project.run() == (17.0, False)

"""PyTensor and ArviZ make folders in the user's home as they are imported, and fail if it is read-only."""

import os
import shlex
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from ctsbayes.system import can_write, user_caches


@cache
def _scratch_folder() -> tempfile.TemporaryDirectory[str]:
    """One that lasts for this process."""
    return tempfile.TemporaryDirectory(prefix="ctsbayes-", ignore_cleanup_errors=True)


def _pytensor_folder() -> Path:
    if sys.platform == "win32" and (local := os.environ.get("LOCALAPPDATA")):
        return Path(local, "PyTensor")
    return Path(os.path.expanduser("~/.pytensor"))


@contextmanager
def writable_caches() -> Iterator[None]:
    """For their first import: send them to the user's cache folder, or to one that lasts for this process."""
    caches, changes = user_caches(), {}
    if caches is None or not can_write(caches):
        caches = Path(_scratch_folder().name)
        changes["XDG_CACHE_HOME"] = str(caches)
    if not can_write(_pytensor_folder()):
        own = os.environ.get("PYTENSOR_FLAGS", "")  # Last, so that they win.
        # PyTensor splits its flags as a POSIX shell would, on every system.
        changes["PYTENSOR_FLAGS"] = f"base_compiledir={shlex.quote(str(caches / 'pytensor'))},{own}"
    before = {name: os.environ[name] for name in changes if name in os.environ}
    os.environ.update(changes)
    try:
        yield
    finally:
        for name in changes:
            del os.environ[name]
        os.environ.update(before)

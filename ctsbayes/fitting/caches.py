"""PyTensor and ArviZ make folders in the user's home as they are imported, and fail if it is read-only."""

import os
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ctsbayes.numerics.codegen import scratch_folder


def _can_write(folder: Path) -> bool:
    nearest = next(path for path in (folder.absolute(), *folder.absolute().parents) if os.path.exists(path))
    return nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)


@contextmanager
def writable_caches() -> Iterator[None]:
    """For their first import: send them to the user's cache folder, or to one that lasts for this process."""
    home, changes = Path(os.path.expanduser("~")), {}
    caches = Path(os.environ.get("XDG_CACHE_HOME") or home / ".cache")
    if not _can_write(caches):
        caches = Path(scratch_folder().name)
        changes["XDG_CACHE_HOME"] = str(caches)
    if not _can_write(home / ".pytensor"):
        own = os.environ.get("PYTENSOR_FLAGS", "")  # Last, so that they win.
        changes["PYTENSOR_FLAGS"] = f"base_compiledir={shlex.quote(str(caches / 'pytensor'))},{own}"
    before = {name: os.environ[name] for name in changes if name in os.environ}
    os.environ.update(changes)
    try:
        yield
    finally:
        for name in changes:
            del os.environ[name]
        os.environ.update(before)

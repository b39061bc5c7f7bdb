"""The release, and the exact build of it."""

import hashlib
import sys
from functools import cache
from pathlib import Path

__version__ = "0.1.0"


@cache
def build() -> str:
    """In words. Two commits may share a release number, so this includes a digest of the source."""
    digest, package = hashlib.sha256(), Path(__file__).parent
    for path in sorted(package.rglob("*.py"), key=Path.as_posix):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    major, minor = sys.version_info[:2]
    return f"ctsbayes version {__version__} (source {digest.hexdigest()[:12]}) on Python {major}.{minor}"

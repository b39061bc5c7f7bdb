"""What differs between Windows and other systems: where caches go, what can be written, and how a command is typed."""

import os
import re
import sys
import uuid
from pathlib import Path

_PLAIN_WORD = re.compile(r"[\w./:=+-]+")


def user_caches() -> Path | None:
    """The folder for all of a user's caches, unless the user has no home."""
    default = os.environ.get("LOCALAPPDATA", "") if sys.platform == "win32" else os.path.expanduser("~/.cache")
    folder = Path(os.environ.get("XDG_CACHE_HOME") or default)
    return folder if folder.is_absolute() else None


def nearest_existing(path: Path) -> Path | None:
    """The path, or the closest folder above it. There is none on a drive that does not exist."""
    return next((place for place in (path.absolute(), *path.absolute().parents) if os.path.exists(place)), None)


def can_write(folder: Path) -> bool:
    """Whether this folder can be written to, or made.

    It tries once. On Windows `os.access` ignores permissions, and `tempfile`, which believes it, retries for hours.
    """
    if (nearest := nearest_existing(folder)) is None:
        return False
    probe = nearest / f".ctsbayes-{uuid.uuid4().hex[:12]}"
    try:
        probe.mkdir()  # A user may make folders, but not files, at the top of a Windows drive.
        probe.rmdir()
    except OSError:
        return False
    return True


def command_line(*words: str | Path) -> str:
    """A command as cmd.exe, PowerShell and a POSIX shell all read it. Only double quotes mean the same to the three."""
    return " ".join(_shell_word(word.as_posix() if isinstance(word, Path) else word) for word in words)


def _shell_word(word: str) -> str:
    if _PLAIN_WORD.fullmatch(word):
        return word
    if sys.platform == "win32":
        return '"' + word.replace('"', '""') + '"'
    if re.search(r'["$`\\!]', word):  # A POSIX shell acts on these even in double quotes.
        return "'" + word.replace("'", "'\\''") + "'"
    return f'"{word}"'

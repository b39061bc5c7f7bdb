"""Writing a command's files into a folder, all of them or none, and never mixed with an earlier run's."""

import json
import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from ctsbayes.errors import StudyError, quoted

MANIFEST = ".ctsbayes.json"  # For each command, the files that it wrote here.
_PREVIOUS = ".ctsbayes-previous"
Writer = Callable[[Path], object]


def _manifest(folder: Path) -> dict[str, list[str]]:
    try:
        found = json.loads((folder / MANIFEST).read_text("utf-8"))
        return {str(command): [Path(name).name for name in names] for command, names in found.items()}
    except (OSError, ValueError, AttributeError, TypeError):
        return {}


def check_folder(folder: Path, command: str, names: tuple[str, ...] = ("report.html",)) -> None:
    """Refuse a folder that cannot take these files. Called before the work too, so that none is wasted."""
    nearest = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise StudyError(f"{quoted(nearest, 200)} is a file, so results cannot go there. Name a folder.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise StudyError(f"{quoted(nearest, 200)} cannot be written to. Choose another folder for the results.")
    for other, files in _manifest(folder).items():
        if other != command and any(name in files and (folder / name).exists() for name in names):
            raise StudyError(
                f"{quoted(folder, 200)} holds the results of 'ctsbayes {other}', which this would partly overwrite. "
                "Choose another folder."
            )


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """One writer at a time. Windows cannot lock a folder, and there two writers must be kept apart by the user."""
    if os.name == "nt":
        yield
        return
    import fcntl

    handle = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # Some network file systems have no locks.
            fcntl.flock(handle, fcntl.LOCK_EX)
        yield
    finally:
        os.close(handle)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handlers = {number: signal.signal(number, signal.SIG_IGN) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def _spare_name(path: Path) -> Path:
    count = 1
    while (spare := path.with_name(f"{path.name}.{count}.bak")).exists():
        count += 1
    return spare


def _swap(folder: Path, staged: Path, command: str, names: list[str]) -> None:
    """Every earlier file leaves before any new one arrives, and a failure undoes the moves."""
    manifest, previous = _manifest(folder), folder / _PREVIOUS
    own = [name for name in manifest.get(command, []) if (folder / name).is_file()]
    foreign = [name for name in names if name not in own and (folder / name).exists()]
    (staged / MANIFEST).write_text(json.dumps(manifest | {command: names}), "utf-8")
    previous.mkdir(exist_ok=True)
    moves = [(folder / name, previous / name) for name in own]
    moves += [(folder / name, _spare_name(folder / name)) for name in foreign]
    if (folder / MANIFEST).exists():
        moves.append((folder / MANIFEST, previous / MANIFEST))
    moves += [(staged / name, folder / name) for name in [MANIFEST, *names]]
    done: list[tuple[Path, Path]] = []
    try:
        for source, target in moves:
            os.replace(source, target)
            done.append((source, target))
    except OSError:
        for source, target in reversed(done):
            os.replace(target, source)
        previous.rmdir()
        raise
    shutil.rmtree(previous, ignore_errors=True)


def write_folder(folder: Path, command: str, writers: Mapping[str, Writer]) -> None:
    """Replace what `command` last wrote here. Any other file stays, renamed to `.bak` if it is in the way."""
    check_folder(folder, command, tuple(writers))
    existed = folder.exists()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with _locked(folder):
            for abandoned in folder.glob(".ctsbayes-new-*"):
                shutil.rmtree(abandoned, ignore_errors=True)
            with tempfile.TemporaryDirectory(prefix=".ctsbayes-new-", dir=folder) as staged:
                for name, write in writers.items():
                    write(Path(staged, name))
                with _uninterrupted():
                    _swap(folder, Path(staged), command, list(writers))
    except OSError as error:
        raise StudyError(
            f"the results could not be written to {quoted(folder, 200)}: {error.strerror or error}. Anything there is "
            "as it was. Free some space, close any of its files that are open, or choose another folder."
        ) from None
    finally:
        if not existed:
            with suppress(OSError):
                folder.rmdir()  # Succeeds only if nothing was written.

"""Printing, and the progress bar."""

import shutil
import sys
import textwrap
from collections.abc import Callable, Iterator
from contextlib import contextmanager


def say(text: str, error: bool = False) -> None:
    """Print plain text, wrapped on a terminal. Control characters from users' files never reach the screen."""
    stream = sys.stderr if error else sys.stdout
    lines = ["".join(c if c.isprintable() else " " for c in line) for line in text.split("\n")]
    if stream.isatty():
        width = min(shutil.get_terminal_size().columns, 110)
        lines = [textwrap.fill(line, width, break_long_words=False, break_on_hyphens=False) for line in lines]
    print("\n".join(lines), file=stream)


@contextmanager
def progress_bar() -> Iterator[Callable[[str, float], None] | None]:
    """A bar on a terminal, and nothing when the output goes to a file."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("Starting", total=1.0)
        yield lambda stage, share: bar.update(task, description=stage, completed=min(share, 0.999))

"""The command line: arguments, progress and exit codes."""

import io
import os
import sys

from ctsbayes.errors import StudyError


def main() -> None:
    """Exit 0 on success, 2 on bad input, and 130 when interrupted."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # The work is already shared among the cores.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    from ctsbayes.cli.commands import app
    from ctsbayes.cli.terminal import say

    try:
        app(prog_name="ctsbayes")
    except StudyError as error:
        say(f"Error: {error}", error=True)
        sys.exit(2)

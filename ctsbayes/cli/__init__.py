"""The command line: arguments, progress and exit codes."""

import gc
import os
import sys

from ctsbayes.errors import StudyError


def main() -> None:
    """Exit 0 on success, 1 if validation fails, 2 on bad input, and 130 when interrupted."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # The work is already shared among the cores.
    os.environ.setdefault("DASK_LOGGING__DISTRIBUTED", "critical")  # Its failures reach the user as our own errors.
    gc.set_threshold(200_000, 50, 50)  # Loading libraries makes many objects and little garbage.
    from ctsbayes.cli.commands import app
    from ctsbayes.cli.terminal import keep_readable, say

    keep_readable(sys.stdout)
    keep_readable(sys.stderr)
    try:
        app(prog_name="ctsbayes")
    except StudyError as error:
        say(f"Error: {error}", error=True)
        sys.exit(2)
    finally:
        gc.freeze()  # Spares a last sweep of every loaded library on the way out.

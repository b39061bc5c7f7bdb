"""Local worker processes, for long runs whose threads wait on the interpreter's lock.

Unlike those of `multiprocessing`, they never import the user's script, and they end when their parent does, however
it ends: each reads requests from a pipe until that closes.
"""

import os
import pickle
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from ctsbayes.errors import Interrupted, StudyError
from ctsbayes.execution.remote import Remote, run_batch

_START = f"import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); from {__name__} import serve; serve()"


def serve() -> None:
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # A user's function may print.
    with suppress(EOFError, OSError):
        while True:
            request = pickle.load(sys.stdin.buffer)
            try:
                reply: object = run_batch(*request)
            except (StudyError, Interrupted) as error:
                reply = error
            pickle.dump(reply, replies)
            replies.flush()


class Processes(Remote):
    """Each thread of a pool talks to a process of its own."""

    def __init__(self, count: int) -> None:
        super().__init__(ThreadPoolExecutor(count), count)
        self._own = threading.local()
        self._children: list[subprocess.Popen[bytes]] = []

    def _ask(self, *request: object) -> Any:
        try:
            if not hasattr(self._own, "child"):
                self._own.child = subprocess.Popen(
                    [sys.executable, "-P", "-c", _START],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,
                    env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
                )
                self._children.append(self._own.child)
                pickle.dump(sys.path, self._own.child.stdin)
            pickle.dump(request, self._own.child.stdin)
            self._own.child.stdin.flush()
            reply = pickle.load(self._own.child.stdout)
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            raise Interrupted("a local process ended.") from None
        if isinstance(reply, Exception):
            raise reply
        return reply

    def submit(self, *args: object) -> Any:
        return self.executor.submit(self._ask, *args)

    def close(self) -> None:
        self.executor.shutdown(wait=False, cancel_futures=True)
        for child in self._children:
            child.kill()
        self.executor.shutdown()
        for child in self._children:
            with suppress(OSError), child:  # Closes its pipes, and waits for it.
                child.kill()

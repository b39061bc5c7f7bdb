"""Tasks on a Dask cluster. Dask itself reruns those of a worker that is lost."""

import logging
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

import distributed

from ctsbayes.errors import Interrupted, quoted
from ctsbayes.execution.remote import Remote, other_build, run_batch
from ctsbayes.plugins import failure
from ctsbayes.version import build

_PATIENCE = 5.0  # Seconds, for an answer from the scheduler.
_LOST = (OSError, CancelledError, distributed.client.ClosedClientError)
_log = logging.getLogger("ctsbayes")


def _probe() -> Callable[[], str]:
    """A local function travels by value, so it runs on a worker that has another ctsbayes, or none."""

    def installed() -> str:
        try:
            import ctsbayes.version
        except ImportError:
            return "no ctsbayes"
        return ctsbayes.version.build()

    return installed


def _client(address: str) -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", distributed.versions.VersionMismatchWarning)
            return distributed.Client(address, timeout=_PATIENCE, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError, AssertionError):
        raise Interrupted(
            f"no Dask scheduler answers at {quoted(address)}. Start one with 'dask scheduler', and give the address "
            "that it prints, as in tcp://127.0.0.1:8786."
        ) from None


class Cluster(Remote):
    def __init__(self, given: Any) -> None:
        self._own = isinstance(given, str)
        if self._own and not given.strip():
            raise Interrupted("the scheduler's address is empty. Give one, as in tcp://127.0.0.1:8786.")
        super().__init__(_client(given) if self._own else given, 0)
        self._counted, self._idle = -_PATIENCE, False
        try:
            with self._connected():
                for worker, theirs in self.executor.run(_probe(), on_error="ignore").items():
                    if theirs != build():
                        raise other_build(f"the worker at {worker}", theirs)
        except BaseException:
            self.close()
            raise

    @contextmanager
    def _connected(self) -> Iterator[None]:
        try:
            yield
        except distributed.KilledWorker:
            raise Interrupted("one task killed several workers. Give them more memory, and run again.") from None
        except _LOST as error:
            raise Interrupted(f"the scheduler was lost ({failure(error)[:80]}). Restart it, and run again.") from None

    def slots(self) -> int:
        """Counted again now and then, since workers come and go."""
        if time.monotonic() - self._counted > 2.0:
            with self._connected():
                if self.executor.status != "running":
                    raise OSError("its connection closed")
                self._slots = sum(self.executor.nthreads().values())
            self._counted = time.monotonic()
            if not self._slots and not self._idle:
                _log.warning("The scheduler has no workers. Waiting for one; Ctrl-C stops.")
            self._idle = not self._slots
        return max(self._slots, 1)

    def submit(self, *args: object) -> Any:
        with self._connected():
            return self.executor.submit(run_batch, *args, pure=False)

    def wait(self, future: Any) -> Any:
        while True:
            with self._connected(), suppress(TimeoutError):
                return future.result(timeout=_PATIENCE)
            self.slots()

    def cancel(self, futures: Sequence[Any]) -> None:
        for future in futures:
            future.release()

    def close(self) -> None:
        if self._own:
            with suppress(*_LOST):
                self.executor.close(timeout=2)

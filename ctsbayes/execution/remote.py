"""Tasks on other processes or machines. Each batch carries all that it needs, so workers share no disk."""

import pickle
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor
from functools import lru_cache
from typing import Any

import cloudpickle

from ctsbayes.errors import Interrupted, StudyError
from ctsbayes.numerics.arrays import keep_freed_memory
from ctsbayes.plugins import failure
from ctsbayes.version import build

_BATCH_SECONDS = 0.5  # Long against the cost of sending, and short against the loss of a worker.


def other_build(worker: str, theirs: str) -> Interrupted:
    return Interrupted(
        f"{worker} has {theirs}, and this machine has {build()}. Install the same on both, and restart the worker."
    )


@lru_cache(maxsize=4)
def _unpacked(function: bytes) -> Any:
    keep_freed_memory()
    return pickle.loads(function)


def run_batch(wanted: str, function: bytes, tasks: bytes) -> tuple[str, list[Any], float]:
    """On a worker: its build, and if that is the wanted one, the results and the seconds that each took."""
    if build() != wanted:
        return build(), [], 0.0
    try:
        work, batch = _unpacked(function), pickle.loads(tasks)
    except (ImportError, AttributeError) as error:
        raise Interrupted(f"a worker cannot load your own function ({failure(error)}). Install it there.") from None
    start = time.perf_counter()
    return wanted, [work(task) for task in batch], (time.perf_counter() - start) / len(batch)


def _packed(value: Any) -> bytes:
    try:
        return bytes(cloudpickle.dumps(value))
    except (pickle.PicklingError, TypeError) as error:
        raise Interrupted(
            f"your own function cannot be sent to a worker ({failure(error)}). Let it hold no open file or connection."
        ) from None


class Remote:
    """Any `concurrent.futures` executor. It is the user's, so it is left running."""

    def __init__(self, executor: Any, slots: int) -> None:
        self.executor, self._slots = executor, slots

    def slots(self) -> int:
        """How many batches can run at once."""
        return self._slots

    def submit(self, *args: object) -> Any:
        try:
            return self.executor.submit(run_batch, *args)
        except RuntimeError as error:
            raise Interrupted(f"the executor takes no work ({failure(error)}). Start a new one.") from None

    def wait(self, future: Any) -> Any:
        try:
            return future.result()
        except BrokenExecutor as error:
            raise Interrupted(f"a worker died ({failure(error)}). Give it more memory, and run again.") from None

    def close(self) -> None:
        """Release what was opened for this run."""

    def run(self, function: Callable[[Any], Any], tasks: Sequence[Any], indices: range) -> Iterator[Any]:
        """Results in order. How tasks are batched follows their speed, and changes no result."""
        packed, size = _packed(function), 1
        waiting: deque[Any] = deque()
        try:
            while indices or waiting:
                slots = self.slots()
                while indices and len(waiting) < 3 * slots:
                    taken = max(1, min(size, len(indices) // slots))
                    waiting.append(self.submit(build(), packed, _packed([tasks[k] for k in indices[:taken]])))
                    indices = indices[taken:]
                theirs, results, seconds = self.wait(waiting[0])
                waiting.popleft()
                if theirs != build():
                    raise other_build("a worker", theirs)
                size = int(min(4 * size, max(1, _BATCH_SECONDS / max(seconds, 1e-4))))
                yield from results
        finally:
            self.cancel(waiting)

    def cancel(self, futures: Sequence[Any]) -> None:
        for future in futures:
            future.cancel()


def connect(executor: Any, count: int) -> Remote:
    if isinstance(executor, Executor):
        return Remote(executor, max(count, getattr(executor, "_max_workers", 0)))
    if not isinstance(executor, str) and not hasattr(executor, "scheduler_info"):
        raise StudyError("executor must be a Dask client, a scheduler's address, or a concurrent.futures executor.")
    try:
        from ctsbayes.execution.cluster import Cluster
    except ImportError:
        raise StudyError('a scheduler needs Dask. Install it with: pip install "ctsbayes[cluster]"') from None
    return Cluster(executor)

"""Running independent tasks on several cores or machines, reporting progress, and resuming."""

import os
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, TypeVar

from ctsbayes.errors import Interrupted, StudyError
from ctsbayes.execution.checkpoint import Checkpoint
from ctsbayes.numerics.arrays import keep_freed_memory

if TYPE_CHECKING:
    from ctsbayes.execution.remote import Remote

Task = TypeVar("Task")
Done = TypeVar("Done")
State = TypeVar("State")

# Called with what is being done, and the share of it that is finished.
Progress = Callable[[str, float], None]

_LONG_RUN, _BUSY = 15.0, 0.96  # Seconds; and the share of the cores' time above which threads are good enough.
_WORTH_KEEPING = 0.02  # Seconds. Quicker work is done again on resuming.


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Pace:
    """Watches threads at work, to tell when processes would repay their start."""

    def __init__(self, cores: int) -> None:
        self.cores, self.decided = cores, cores < 2
        self.wall = self.cpu = 0.0
        self.tasks, self.start, self.last = 0, 0.0, (0.0, 0.0)

    def calls_for_processes(self, restart: bool, tasks_left: int) -> bool:
        now = time.monotonic(), time.process_time()
        if restart:
            self.tasks, self.start, self.last = 0, now[0], now
        self.wall, self.cpu, self.last = self.wall + now[0] - self.last[0], self.cpu + now[1] - self.last[1], now
        self.tasks += 1
        ahead = (now[0] - self.start) / self.tasks * tasks_left * (now[0] - self.start > _LONG_RUN / 20)
        if self.decided or max(ahead, self.wall / 2) < _LONG_RUN or self.cpu > _BUSY * self.cores * self.wall:
            return False
        self.decided = True
        return True


class Workers:
    """Local work starts in threads, since NumPy and compiled code release the interpreter's lock. A long run that
    leaves cores idle moves to processes. Neither changes a result.

    `executor` is a Dask client, a scheduler's address, or a `concurrent.futures` executor.
    """

    def __init__(self, count: int | None = None, progress: Progress | None = None, executor: Any = None) -> None:
        self.count = count or available_cores()
        self.checkpoint: Checkpoint | None = None
        self._progress, self._folds = progress, 0
        keep_freed_memory()
        self._own_pool = self._pool = ThreadPoolExecutor(self.count)
        self._remote: Remote | None = None
        self._given = executor is not None
        self._pace = _Pace(1 if self._given else min(self.count, available_cores()))
        self._stage, self._finished, self._share, self._used = "", 0.0, 1.0, 0.0
        if isinstance(executor, ThreadPoolExecutor):
            self._pool, self.count = executor, max(self.count, 2)
        elif executor is not None:
            from ctsbayes.execution.remote import connect

            self._remote = connect(executor, self.count)

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, kind: object, error: object, trace: object) -> None:
        if self.checkpoint is not None:
            (self.checkpoint.discard if isinstance(error, StudyError) else self.checkpoint.finish)()
        self._own_pool.shutdown(cancel_futures=True)
        self._close_remote()

    def _close_remote(self) -> None:
        if self._remote is not None:
            self._remote.close()
        self._remote = None

    def stay_in_process(self) -> None:
        """For a function passed from Python, which may rely on state that a fresh process would lack."""
        self._pace.decided = True

    def each(self, stage: str, steps: Sequence[Task]) -> Iterator[Task]:
        """The steps of a stage, in turn, moving the progress bar."""
        self._stage, self._share = stage, 1 / max(len(steps), 1)
        for index, step in enumerate(steps):
            self._finished, self._used = index * self._share, 0.0
            self._report(0.0)
            yield step
        self._report(1.0)

    def _report(self, within: float) -> None:
        self._used = max(self._used, within)
        if self._progress is not None:
            self._progress(self._stage, self._finished + self._used * self._share)

    def fold(
        self,
        function: Callable[[Task], Done],
        tasks: Sequence[Task],
        state: State,
        merge: Callable[[State, int, Done], None],
    ) -> State:
        """Merge each task's result into `state`, in order. Only a few ever wait, so memory does not grow with the job.

        A run makes the same folds in the same order every time, so a fold's number finds its state in a checkpoint.
        A state is made of dicts, lists, tuples, text, numbers and arrays.
        """
        number, self._folds, first, began = self._folds, self._folds + 1, 0, time.monotonic()
        if self.checkpoint is not None:
            first, state = self.checkpoint.recall(number) or (0, state)
        for index, result in enumerate(self._run(function, tasks, range(first, len(tasks))), first):
            merge(state, index, result)
            if self.checkpoint is not None and (first or time.monotonic() - began > _WORTH_KEEPING):
                self.checkpoint.note(number, index + 1, state, finished=index + 1 == len(tasks))
            if len(tasks) > 1:
                self._report((index + 1) / len(tasks))
        return state

    def map(self, function: Callable[[Task], Done], tasks: Sequence[Task]) -> list[Done]:
        results: list[Done] = []
        return self.fold(function, tasks, results, lambda so_far, _, result: so_far.append(result))

    def _run(self, function: Callable[[Task], Done], tasks: Sequence[Task], indices: range) -> Iterator[Done]:
        done = 0
        while left := indices[done:]:
            try:
                for result in self._source(len(left))(function, tasks, left):
                    done += 1
                    yield result
            except Interrupted:
                if self._given:
                    raise
                self._close_remote()  # Our own processes failed, so threads take over.

    def _source(self, tasks: int) -> Callable[[Callable[[Task], Done], Sequence[Task], range], Iterator[Done]]:
        if self._remote is not None and tasks > 1:
            return self._remote.run
        if self.count > 1 and tasks > 1:
            return self._in_threads
        return lambda function, tasks, indices: (function(tasks[index]) for index in indices)

    def _in_threads(self, function: Callable[[Task], Done], tasks: Sequence[Task], indices: range) -> Iterator[Done]:
        """It stops early if processes take over. The first results are not timed, since they wait for the compiler."""
        waiting: deque[Future[Done]] = deque()
        for sent, index in enumerate(indices):
            waiting.append(self._pool.submit(function, tasks[index]))
            if len(waiting) > 2 * self.count:
                yield waiting.popleft().result()
            if sent >= 3 * self.count and self._pace.calls_for_processes(sent == 3 * self.count, len(indices) - sent):
                from ctsbayes.execution.processes import Processes

                self._remote = Processes(min(self.count, available_cores()))
                break
        while waiting:
            yield waiting.popleft().result()

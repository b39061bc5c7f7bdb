"""Running independent tasks on several cores, and reporting progress."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import numpy as np

Task = TypeVar("Task")
Done = TypeVar("Done")

# Called with what is being done, and the share of it that is finished.
Progress = Callable[[str, float], None]


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Workers:
    """Threads suffice: the work is inside NumPy and compiled code, which release the interpreter's lock."""

    def __init__(self, count: int | None = None, progress: Progress | None = None) -> None:
        self.count = count or available_cores()
        self._progress = progress
        np.empty(30_000_000, np.uint8)  # Once it has freed this much, glibc reuses chunk-sized arrays without faults.
        self._pool = ThreadPoolExecutor(self.count)
        self._stage, self._finished, self._share, self._used = "", 0.0, 1.0, 0.0

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(cancel_futures=True)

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

    def map(self, function: Callable[[Task], Done], tasks: Sequence[Task]) -> Iterator[Done]:
        """Results in the order of the tasks. Only a few are ever waiting, so memory does not grow with the job."""
        for index, result in enumerate(self._run(function, tasks)):
            if len(tasks) > 1:
                self._report((index + 1) / len(tasks))
            yield result

    def _run(self, function: Callable[[Task], Done], tasks: Sequence[Task]) -> Iterator[Done]:
        if self.count == 1 or len(tasks) == 1:
            yield from map(function, tasks)
            return
        waiting: deque[Future[Done]] = deque()
        for task in tasks:
            waiting.append(self._pool.submit(function, task))
            if len(waiting) > 2 * self.count:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()

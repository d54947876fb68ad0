"""Running chunks of work on threads or on an executor, with a progress bar.

Chunks depend only on the work and carry their own seeds, so any number of workers gives one result.
"""

import functools
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

import numba

from pl_espovm._core.errors import brief, warn
from pl_espovm._core.progress import watched
from pl_espovm._core.tensors import torch_threads

_Result = TypeVar("_Result")

_CHUNK_NANOSECONDS = 2e6
_MOST_TASKS = 32


def chunk_size(nanoseconds_each: float, least: int = 1) -> int:
    """Return how many items take about 2 ms: long beside the overhead, yet short for Ctrl-C."""
    return max(least, int(_CHUNK_NANOSECONDS / nanoseconds_each))


def thread_count() -> int:
    """Return how many threads to use: torch's number, or ``NUMBA_NUM_THREADS`` if that is less."""
    return min(torch_threads(), numba.config.NUMBA_NUM_THREADS)


@functools.cache
def _pool(threads: int, _process: int) -> ThreadPoolExecutor:
    # Plain threads sleep when idle and share no OpenMP runtime with torch or lightning. They do
    # not survive a fork, so each process has a pool of its own.
    return ThreadPoolExecutor(threads, thread_name_prefix="pl_espovm")


def _run_all(tasks: Sequence[Callable[[], _Result]]) -> list[_Result]:
    return [task() for task in tasks]


def _in_order(
    executor: Executor, bundles: Sequence[Sequence[Callable[[], _Result]]], window: int
) -> Iterator[_Result]:
    """Yield results in order, with at most ``window`` bundles submitted and not yet read."""
    waiting: deque[Future[list[_Result]]] = deque()
    submitted = finished = 0
    try:
        while finished < len(bundles):
            while submitted < min(len(bundles), finished + window):
                waiting.append(executor.submit(_run_all, bundles[submitted]))
                submitted += 1
            yield from waiting[0].result()
            waiting.popleft()
            finished += 1
    except BrokenExecutor as error:
        warn(f"the executor broke ({brief(error)}), so this process runs the rest.", RuntimeWarning)
        yield from (task() for bundle in bundles[finished:] for task in bundle)
    finally:
        for future in waiting:
            future.cancel()


@dataclass(frozen=True)
class Runner:
    """Where chunks run, and whether a bar shows: always, never, or (``None``) on long runs."""

    executor: Executor | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        if self.executor is not None and not isinstance(self.executor, Executor):
            raise TypeError(
                f"executor is {brief(self.executor)}, not a concurrent.futures.Executor. "
                "For a Dask client, pass client.get_executor()."
            )
        if self.progress is not None and not isinstance(self.progress, bool):
            raise ValueError(f"progress is {brief(self.progress)}. Use True, False or None.")

    def run(self, tasks: Sequence[Callable[[], _Result]], label: str) -> Iterator[_Result]:
        """Yield the tasks' results in order. With an executor, tasks must survive pickling."""
        threads = thread_count()
        if self.executor is not None:
            # Every task carries the state or the target, so few are sent.
            size = max(1, -(-len(tasks) // _MOST_TASKS))
            bundles = [tasks[start : start + size] for start in range(0, len(tasks), size)]
            results = _in_order(self.executor, bundles, _MOST_TASKS)
        elif threads > 1 and len(tasks) > 1:
            results = _in_order(_pool(threads, os.getpid()), [[t] for t in tasks], 4 * threads)
        else:
            results = (task() for task in tasks)
        return watched(results, len(tasks), label, self.progress)

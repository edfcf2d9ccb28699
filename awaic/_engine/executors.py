"""Running tasks in order, a bounded number at a time, in threads."""

import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import closing
from itertools import islice
from typing import Any, Protocol

from awaic._engine import forks
from awaic._model import cancel

# Waits are short so that Ctrl-C is seen on every platform.
POLL_SECONDS = 0.2
_GRACE_SECONDS = 0.7


class Executor(Protocol):
    def map(self, function: Callable[..., Any], arguments: Sequence[tuple[Any, ...]], room: int) -> Iterator[Any]:
        """Results in order. One process holds at most `room` running tasks and waiting results."""

    def close(self) -> None:
        """Stop the tasks that are left."""


def usable_cores() -> int:
    """The cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Threads:
    def __init__(self, threads: int, processes: int = 1) -> None:
        """Many short tasks go to so many forked `processes` instead."""
        self._threads, self._processes = threads, processes
        self._stop = threading.Event()
        self._started: list[threading.Thread] = []
        self._pool = ThreadPoolExecutor(threads, "awaic", self._start)

    def map(self, function: Callable[..., Any], arguments: Sequence[tuple[Any, ...]], room: int) -> Iterator[Any]:
        done = 0
        with closing(forks.start_of(function, arguments, min(self._processes, room))) as results:
            for result in results:
                done += 1
                yield result
        # Tasks differ in length, so some must be queued for the threads to stay busy behind a long one.
        window = min(room, 3 * self._threads)
        pending: deque[Future[Any]] = deque()
        try:
            for each in islice(arguments, done, None):
                pending.append(self._pool.submit(function, *each))
                if len(pending) >= window:
                    yield _outcome(pending.popleft())
            while pending:
                yield _outcome(pending.popleft())
        finally:
            for future in pending:
                future.cancel()

    def close(self) -> None:
        self._stop.set()
        self._pool.shutdown(wait=False, cancel_futures=True)
        # Tasks stop at their next read. One that is compiling cannot, and Ctrl-C must not wait for it.
        deadline = time.monotonic() + _GRACE_SECONDS
        for thread in list(self._started):
            thread.join(max(deadline - time.monotonic(), 0))

    def _start(self) -> None:
        cancel.watch(self._stop)
        self._started.append(threading.current_thread())


def _outcome(future: Future[Any]) -> Any:
    while not wait([future], POLL_SECONDS).done:
        pass
    return future.result()

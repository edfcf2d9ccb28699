"""Many short tasks in forked processes. They are mostly Python, so threads would only take turns.

Forking is safe only in a process that is all ours, so the command line allows it and the library does not.
"""

import logging
import os
import pickle
import signal
import sys
import time
import warnings
from collections.abc import Callable, Generator, Sequence
from contextlib import ExitStack, suppress
from typing import Any, BinaryIO, NoReturn

allowed = False

_FEWEST_TASKS, _TRIED = 48, 3
# In seconds: longer tasks spend their time in kernels, and less work would not pay for the forks.
_LONGEST_TASK, _LEAST_WORK = 0.02, 0.2
# A child's own copies of the pages that it touches, several times over.
_BYTES_EACH = 5e8


def workers_within(memory: float, threads: int) -> int:
    return min(threads, int(memory // _BYTES_EACH)) if allowed and sys.platform == "linux" else 1


def start_of(
    function: Callable[..., Any], arguments: Sequence[tuple[Any, ...]], workers: int
) -> Generator[Any, None, None]:
    """The results of the first tasks, in order: of none, of a few or of all. The caller runs the rest.

    That includes a task which fails in a child, so that its error is raised where it can be told.
    """
    if workers < 2 or len(arguments) < _FEWEST_TASKS:
        return
    # These also load the kernels, which the children then share.
    for tried, each in enumerate(arguments[:_TRIED]):
        started = time.perf_counter()
        result, seconds = function(*each), time.perf_counter() - started
        yield result
        if tried and seconds > 2 * _LONGEST_TASK:
            return
    rest = arguments[_TRIED:]
    if seconds > _LONGEST_TASK or seconds * len(rest) < _LEAST_WORK:
        return
    with ExitStack() as children:
        try:
            pipes = [_child(function, rest[n::workers], children) for n in range(workers)]
        except OSError:
            return
        for number in range(len(rest)):
            try:
                result = pickle.load(pipes[number % workers])
            except (EOFError, pickle.UnpicklingError):
                return
            yield result


def _child(function: Callable[..., Any], arguments: Sequence[tuple[Any, ...]], children: ExitStack) -> BinaryIO:
    import fcntl

    reading, writing = os.pipe()
    pipe = children.enter_context(os.fdopen(reading, "rb"))
    with os.fdopen(writing, "wb") as results:
        with suppress(OSError):
            fcntl.fcntl(writing, fcntl.F_SETPIPE_SZ, 1 << 20)
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            process = os.fork()
        if not process:
            # Once the parent is gone, nobody reads, and the next write ends the child.
            pipe.close()
            _serve(function, arguments, results)
    children.callback(os.waitpid, process, 0)
    children.callback(os.kill, process, signal.SIGKILL)
    return pipe


def _serve(function: Callable[..., Any], arguments: Sequence[tuple[Any, ...]], results: BinaryIO) -> NoReturn:
    try:
        logging.disable()
        for each in arguments:
            results.write(pickle.dumps(function(*each), pickle.HIGHEST_PROTOCOL))
            results.flush()
    finally:
        os._exit(0)

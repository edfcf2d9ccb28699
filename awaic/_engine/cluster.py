"""Running tasks on a dask.distributed cluster whose workers see the same files."""

import logging
import pickle
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from awaic._config.configuration import Configuration
from awaic._config.registry import describe
from awaic._engine.executors import POLL_SECONDS, usable_cores
from awaic._errors import AwaicError, InputError, PluginError
from awaic._version import __version__

log = logging.getLogger("awaic")

_CONNECT_SECONDS = 5
_FIRST_WORKER_SECONDS = 15
# Long enough for a batch system or a nanny to replace workers that died.
_NO_WORKER_SECONDS = 120
_MOST_PATHS_PROBED = 20

_running = 0
_gate = threading.Condition()


class Cluster:
    """An `Executor` over a dask client. dask places the tasks, and reruns those of a worker that dies."""

    def __init__(self, config: Configuration, work: Path, inputs: list[Path]) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError("run.scheduler needs dask: install awaic with its extra, awaic[cluster]") from None
        self._distributed = distributed
        self._pending: set[Any] = set()
        with ExitStack() as owned:
            self._client = self._connect(config, owned)
            self._check_workers(config, [work, *inputs[:: max(len(inputs) // _MOST_PATHS_PROBED, 1)]])
            self._owned = owned.pop_all()

    def map(self, function: Callable[..., Any], arguments: Sequence[tuple[Any, ...]], room: int) -> Iterator[Any]:
        import cloudpickle

        # Finished results wait on the workers, and come here one at a time.
        window = 2 * max(sum(min(threads, room) for threads in self._client.nthreads().values()), 1)
        queue: deque[Any] = deque()
        try:
            for each in arguments:
                # As bytes, so that the scheduler neither looks inside nor needs the plugins.
                task = cloudpickle.dumps((function, each))
                queue.append(self._client.submit(_perform, task, room, key=f"awaic-{uuid.uuid4().hex}"))
                self._pending.add(queue[-1])
                if len(queue) >= window:
                    yield self._outcome(queue.popleft())
            while queue:
                yield self._outcome(queue.popleft())
        finally:
            self._pending.difference_update(queue)

    def close(self) -> None:
        # dask cancels a task once nothing refers to it.
        for future in self._pending:
            future.release()
        self._owned.close()

    def _connect(self, config: Configuration, owned: ExitStack) -> Any:
        scheduler = config.run.scheduler
        if not isinstance(scheduler, str):
            return scheduler
        if scheduler == "local":
            scheduler = self._distributed.LocalCluster(
                n_workers=config.run.threads or usable_cores(),
                threads_per_worker=1,
                memory_limit=None,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
            )
            owned.callback(_stop_local, scheduler)
        elif config.run.threads:
            log.info("run.threads holds for this process alone; the workers have their own.")
        try:
            client = self._distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"run.scheduler: no dask scheduler answers at {scheduler} ({error})") from error
        owned.callback(client.close)
        return client

    def _check_workers(self, config: Configuration, paths: list[Path]) -> None:
        # Nested, so that it travels as code and can report a worker that has no awaic at all.
        def probe(modules: dict[str, str], names: list[str], version: str) -> str:
            import importlib
            import os

            for module, label in modules.items():
                try:
                    importlib.import_module(module)
                except Exception as error:
                    return f"cannot import {label} ({type(error).__name__}: {error}); install it there"
            if (found := importlib.import_module("awaic").__version__) != version:
                return f"has awaic {found}, not {version}"
            unseen = [name for name in names if not os.path.exists(name)]  # noqa: PTH110
            return f"cannot see {unseen[0]}; inputs and output must be on a shared file system" if unseen else ""

        modules = {"awaic.plugin": "awaic"}
        modules |= {type(choice.plugin).__module__: str(choice.offer) for choice in config.stages.values() if choice}
        modules.pop("__main__", None)  # its classes travel as code too
        address = self._client.scheduler.address
        try:
            self._client.wait_for_workers(1, timeout=_FIRST_WORKER_SECONDS)
        except TimeoutError:
            raise InputError(f"the dask scheduler at {address} has no workers: start `dask worker {address}`") from None
        faults = self._client.run(probe, modules, list(map(str, paths)), __version__, on_error="ignore")
        for worker, fault in faults.items():
            if fault:
                raise InputError(f"the dask worker at {worker} {fault}")

    def _outcome(self, future: Any) -> Any:
        last_worker_seen, said = time.monotonic(), False
        try:
            while not self._finished(future):
                if self._client.nthreads():
                    last_worker_seen, said = time.monotonic(), False
                elif not said:
                    said = True
                    log.warning("The dask cluster has no workers. Waiting up to %d s for one.", _NO_WORKER_SECONDS)
                elif time.monotonic() - last_worker_seen > _NO_WORKER_SECONDS:
                    raise AwaicError(f"the dask cluster has had no workers for {_NO_WORKER_SECONDS} s")
            return future.result()
        except self._distributed.KilledWorker as error:
            raise AwaicError("a task killed each worker that ran it; do they have run.memory to spare?") from error
        except (CancelledError, self._distributed.comm.CommClosedError) as error:
            raise AwaicError(f"the dask scheduler was lost ({describe(error)}); --resume goes on from here") from error
        finally:
            self._pending.discard(future)

    def _finished(self, future: Any) -> bool:
        with suppress(TimeoutError):
            future.exception(timeout=5 * POLL_SECONDS)
        return bool(future.done())


def _stop_local(cluster: Any) -> None:
    """The workers hold nothing of value, and a polite close would wait for their tasks."""
    import psutil

    for nanny in cluster.workers.values():
        nanny.close_gracefully()  # so that it does not restart its worker
        if nanny.pid:
            with suppress(psutil.Error):
                psutil.Process(nanny.pid).kill()
    cluster.close()


def _perform(task: bytes, room: int) -> Any:
    """On a worker. No more tasks run in its process at once than fit in run.memory."""
    global _running
    try:
        function, arguments = pickle.loads(task)
    except (ImportError, AttributeError) as error:
        raise PluginError(f"a dask worker lacks a plugin of this run ({describe(error)}); install it there") from error
    with _gate:
        _gate.wait_for(lambda: _running < room)
        _running += 1
    try:
        return function(*arguments)
    finally:
        with _gate:
            _running -= 1
            _gate.notify_all()

"""Locks, also on file systems that have none of their own."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLock

_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL)


def acquired(path: Path, timeout: float) -> BaseFileLock:
    """The system's lock, which ends with its process; or else a lock file, which a killed run leaves behind."""
    lock: BaseFileLock = (
        FileLock(path, thread_local=False) if _has_locks(path) else SoftFileLock(f"{path}-held", thread_local=False)
    )
    lock.acquire(timeout)
    return lock


@contextmanager
def locked(path: Path, timeout: float) -> Iterator[None]:
    lock = acquired(path, timeout)
    try:
        yield
    finally:
        lock.release()


def _has_locks(path: Path) -> bool:
    """filelock takes some refusals for a lock that another process holds, so this asks the system itself."""
    try:
        import fcntl
    except ImportError:
        return True
    with path.open("ab") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_UN)
        except OSError as error:
            return error.errno not in _UNSUPPORTED
    return True

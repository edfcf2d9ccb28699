"""The output directory: one run at a time, and products that appear whole or not at all."""

import hashlib
import json
import os
import shutil
import signal
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import Any

from filelock import Timeout

from awaic._errors import InputError, listing
from awaic._io.locks import acquired

MANIFEST = "result.json"
RECORD = "stages.toml"
WORK = ".awaic-work"
_LOCK = ".awaic-lock"
_USUAL = ("coadd-int.fits", "coadd-cov.fits", "coadd-unc.fits", "coadd-std.fits", "coadd-outliers.fits")
_USUAL_TOO = ("coadd-psf.fits", "coadd-msk.fits", "hires-int.fits", "hires-unc.fits", "hires-cfv.fits")
_USUAL_TEXT = ("frames.ecsv", "apertures.ecsv", "qa-regions.ecsv", "qa.json", "report.html", RECORD, MANIFEST)


def is_plain(name: str) -> bool:
    """Whether a product's name stays inside the directory."""
    parts = PurePosixPath(name).parts
    return bool(parts) and "\\" not in name and ":" not in name and not any(part[0] in "./" for part in parts)


def digest_of(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def flush_to_disk(path: Path) -> None:
    with path.open("r+b") as file:
        os.fsync(file.fileno())


class OutputDirectory:
    """Locked while it is open. `inputs` are files that must survive, whatever their names."""

    def __init__(self, path: Path, overwrite: bool, inputs: Iterable[Path] = ()) -> None:
        self.path = path
        self.work = path / WORK
        self.overwrite = overwrite
        self._inputs: set[str] = set()
        self.protect(inputs)

    def __enter__(self) -> "OutputDirectory":
        self._made = [folder for folder in (self.path, *self.path.parents) if not os.path.lexists(folder)]
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = acquired(self.path / _LOCK, timeout=0)
        except Timeout as held:
            advice = f". If none is, delete {held.lock_file}" * held.lock_file.endswith("-held")
            raise InputError(f"{self.path}: another awaic run is writing to this directory{advice}") from None
        except OSError as error:
            cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(f"{self.path}: cannot be used as the output directory ({cause})") from error
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):
            (self.path / _LOCK).unlink()
        self._lock.release()
        with suppress(OSError):
            for folder in (self.work, *self._made):
                if folder.exists():
                    folder.rmdir()  # only if empty

    def protect(self, inputs: Iterable[Path]) -> None:
        self._inputs.update(os.path.realpath(path) for path in inputs)

    def has_users_options(self) -> bool:
        """Whether there is a stages.toml here that no run wrote, or that was edited since."""
        try:
            return digest_of((self.path / RECORD).read_bytes()) != self._manifest().get("record_sha256")
        except OSError:
            return os.path.lexists(self.path / RECORD)

    def _is_users(self, name: str) -> bool:
        return self.has_users_options() if name == RECORD else os.path.realpath(self.path / name) in self._inputs

    def check(self, names: Iterable[str] = ()) -> None:
        """Refuse to replace an input, or a product unless asked. Without `names`, the usual products are meant."""
        planned = set(names) or {*_USUAL, *_USUAL_TOO, *_USUAL_TEXT, *self._earlier()}
        present = sorted(name for name in planned if os.path.lexists(self.path / name))
        # The user's own stages.toml is left alone: the run's record then gets another name.
        present = [name for name in present if not (name == RECORD and self._is_users(name))]
        if inputs := [name for name in present if self._is_users(name)]:
            raise InputError(f"{self.path}: the products would replace the input {listing(inputs)}; choose another -o")
        if folders := [name for name in present if (self.path / name).is_dir()]:
            raise InputError(f"{self.path}: a directory has the name of a product: {listing(folders)}")
        if present and not self.overwrite:
            raise InputError(
                f"{self.path} already holds {listing(present, 3)}. "
                "Choose another directory, or replace the products with --overwrite (output.overwrite)."
            )

    @contextmanager
    def staging(self) -> Iterator[Path]:
        """An empty folder on the same disk, which is removed afterwards."""
        folder = self.work / "staged"
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def publish(self, staged: Path, names: list[str]) -> None:
        """Move finished files into place, the manifest last, and remove those of an earlier run that are left."""
        self.check(names)
        stale = [name for name in set(self._earlier()) - set(names) if not self._is_users(name)]
        for name in names:
            flush_to_disk(staged / name)
            (self.path / name).parent.mkdir(parents=True, exist_ok=True)
        with _uninterrupted():
            for name in stale if self.overwrite else ():
                with suppress(OSError):
                    (self.path / name).unlink()
                    if "/" in name:
                        (self.path / name).parent.rmdir()
            for name in sorted(names, key=lambda name: name == MANIFEST):
                (staged / name).replace(self.path / name)

    def _earlier(self) -> list[str]:
        try:
            return [name for name in self._manifest()["files"] if is_plain(name)]
        except (KeyError, TypeError):
            return []

    def _manifest(self) -> dict[str, Any]:
        try:
            return dict(json.loads((self.path / MANIFEST).read_bytes()))
        except (OSError, ValueError, TypeError):
            return {}


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Ignore Ctrl-C for a moment, so that it cannot leave the products of two runs mixed."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or handler is None:
        yield
        return
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)

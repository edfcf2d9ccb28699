"""Planes in compressed files. A run unpacks each of them once, into its scratch directory."""

import hashlib
import os
import threading
import uuid
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO

import numpy as np
from astropy.io import fits

from awaic._errors import InputError
from awaic._io.hdus import DAMAGE, open_stream, scan
from awaic._io.locks import locked
from awaic._model import wcs_cards
from awaic._model.cancel import raise_if_cancelled
from awaic._model.grid import Window
from awaic._model.planes import RawPlane, physical

_CHUNK_BYTES = 1 << 20
_TURNS = [threading.Lock() for _ in range(251)]


@dataclass(frozen=True)
class StreamPlane:
    """An image in a file that gzip, bzip2 or xz compressed as a whole."""

    path: Path
    raw: RawPlane
    """Where it is once the file is decompressed."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.raw.shape

    def read(self, window: Window, /) -> np.ndarray:
        raw, rows = self.raw, window[0]
        stored = np.dtype(raw.dtype)
        line = raw.shape[1] * stored.itemsize
        try:
            with open_stream(self.path)[0] as stream:
                stream.seek(raw.offset + rows.start * line)
                values = np.frombuffer(stream.read((rows.stop - rows.start) * line), stored)
            values = values.reshape(rows.stop - rows.start, raw.shape[1])[:, window[1]]
        except (*DAMAGE, ValueError) as error:
            raise _damaged(self.path) from error
        return physical(values.astype(stored.newbyteorder("="), order="C"), raw.scale, raw.zero, raw.blank)

    def unpacked(self, directory: Path) -> RawPlane:
        """The plane in a plain copy of its file, which the first of the file's planes to be asked makes."""
        # A run that was killed may have left the copy of an earlier file of this name.
        status = self.path.stat()
        version = ascii((self.path, status.st_size, status.st_mtime_ns, status.st_ctime_ns))
        copy = directory / f"{hashlib.sha256(version.encode()).hexdigest()[:32]}.unpacked"
        # Threads take turns at a small file. Two processes may both unpack it: that spares thousands of lock files.
        small = status.st_size < _CHUNK_BYTES and os.name == "posix"
        with _TURNS[hash(version) % len(_TURNS)] if small else locked(copy.with_suffix(".lock"), timeout=-1):
            if not copy.exists():
                self._copy(part := copy.with_suffix(f".{uuid.uuid4().hex if small else 0}.part"))
                part.replace(copy)
        rows, columns = self.shape
        if copy.stat().st_size < self.raw.offset + rows * columns * np.dtype(self.raw.dtype).itemsize:
            raise _damaged(self.path)
        return replace(self.raw, path=copy)

    def _copy(self, target: Path) -> None:
        """Only as far as the headers lead: whatever follows the last HDU may be of any size."""
        with open_stream(self.path)[0] as stream, target.open("wb") as file:
            try:
                for _ in scan(_Copying(stream, file)):  # type: ignore[arg-type]
                    pass
            except InputError as error:
                raise _damaged(self.path) from error
            except _CannotWrite as error:
                raise error.args[0] from None


class _Copying:
    """A stream that only goes forwards, and writes all that it passes to a file."""

    def __init__(self, stream: IO[bytes], copy: IO[bytes]) -> None:
        self._stream, self._copy = stream, copy

    def read(self, count: int) -> bytes:
        raise_if_cancelled()
        chunk = self._stream.read(count)
        try:
            self._copy.write(chunk)
        except OSError as error:  # a full disk is no fault of the file
            raise _CannotWrite(error) from error
        return chunk

    def seek(self, place: int) -> None:
        while (ahead := place - self._copy.tell()) > 0 and self.read(min(ahead, _CHUNK_BYTES)):
            pass


class _CannotWrite(Exception):
    pass


@dataclass(frozen=True)
class TiledPlane:
    """A tile-compressed image, as fpack writes."""

    path: Path
    index: int
    number: int
    shape: tuple[int, int]
    scaling: tuple[float, float, int | None]

    def read(self, window: Window, /) -> np.ndarray:
        try:
            # Mapped, so that only the tiles of the window are read. As tables, the HDUs before it are quick to pass.
            with wcs_cards.quietly():
                hdus = fits.open(self.path, memmap=True, disable_image_compression=True)
            with hdus:
                with wcs_cards.quietly():
                    image = fits.CompImageHDU(bintable=hdus[self.index], do_not_scale_image_data=True)
                place = np.unravel_index(self.number, image.shape[:-2]) if len(image.shape) > 2 else ()
                stored = image.section[(*map(int, place), *window)]
        except MemoryError:
            raise
        except Exception as error:  # each of the codecs has its own
            raise _damaged(self.path) from error
        return physical(np.ascontiguousarray(stored, stored.dtype.newbyteorder("=")), *self.scaling)


def _damaged(path: Path) -> InputError:
    return InputError(f"{path}: it is truncated or damaged, and cannot be decompressed")

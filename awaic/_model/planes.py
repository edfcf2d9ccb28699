"""Sources of pixels: two-dimensional images that are read a window at a time."""

import io
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO, Protocol

import numpy as np

from awaic._errors import InputError
from awaic._jit import kernel
from awaic._model.grid import Window, window_shape

_CHUNK_BYTES = 1 << 19


class Plane(Protocol):
    """A two-dimensional image that is read on demand.

    A profile may return its own kind, for instance to decode a mask. The pipeline reads such a plane once, whole,
    and keeps the pixels in its scratch directory.
    """

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""

    def read(self, window: Window, /) -> np.ndarray:
        """A new C-contiguous array in native byte order, which the caller may change."""


@dataclass(frozen=True, eq=False)
class ArrayPlane:
    """A `Plane` over an array in memory, which is never changed."""

    array: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return self.array.shape[0], self.array.shape[1]

    def read(self, window: Window, /) -> np.ndarray:
        return np.array(self.array[window], dtype=self.array.dtype.newbyteorder("="), order="C")


@dataclass(frozen=True)
class ModelledNoise:
    """1-sigma priors that follow from the pixels: the sky's noise and, with a gain, the photons above the sky."""

    data: Plane
    level: float
    noise: float
    gain: float | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.data.shape

    def read(self, window: Window, /) -> np.ndarray:
        return self.of(self.data.read(window).astype(np.float32, copy=False))

    def of(self, values: np.ndarray) -> np.ndarray:
        if not self.gain:
            return np.full(values.shape, self.noise, np.float32)
        # In units of the sky's variance, which keeps any unit within float32.
        ratio = (values - np.float32(self.level)) * np.float32(1 / (self.gain * self.noise**2))
        ratio += np.float32(1)
        np.sqrt(np.fmax(ratio, np.float32(0.5), out=ratio), out=ratio)
        ratio *= np.float32(self.noise)
        return np.asarray(ratio)


@dataclass(frozen=True)
class RawPlane:
    """Uncompressed rows in a file. No handle or memory map is kept, so any number of these can exist."""

    path: Path
    offset: int
    shape: tuple[int, int]
    dtype: str
    scale: float = 1
    zero: float = 0
    blank: int | None = None
    stamp: tuple[int, int] | None = None

    def pinned(self) -> "RawPlane":
        """This plane, which refuses to be read once its file has been replaced."""
        return replace(self, stamp=_stamp(self.path.stat()))

    def read(self, window: Window, /) -> np.ndarray:
        return physical(self._read(window, np.dtype(self.dtype).newbyteorder("=")), self.scale, self.zero, self.blank)

    def read_floats(self, window: Window) -> np.ndarray:
        """The 16-bit integers of most cameras become float32 in one pass."""
        if self.dtype == ">i2" and self.scale == 1 and self.zero in (0, 32768) and self.blank is None:
            return self._read(window, np.dtype(np.float32))
        return as_float32(self.read(window))

    def _read(self, window: Window, kind: np.dtype) -> np.ndarray:
        stored, pixels = np.dtype(self.dtype), np.empty(window_shape(window), kind)
        rows, columns = window
        width = self.shape[1]
        batch = np.empty((min(max(_CHUNK_BYTES // (width * stored.itemsize), 1), len(pixels)), width), stored)
        try:
            with io.FileIO(self.path) as file:
                if self.stamp and self.stamp != _stamp(os.fstat(file.fileno())):
                    raise EOFError("it has been replaced since; Result.read loads what is there now")
                file.seek(self.offset + rows.start * width * stored.itemsize)
                for start in range(0, len(pixels), len(batch)):
                    part = pixels[start : start + len(batch)]
                    read_exactly(file, batch[: len(part)])
                    if stored.itemsize < kind.itemsize:
                        _widen(batch.view(np.uint16), columns.start, np.float32(self.zero), part)
                    elif stored.itemsize == 4 and not stored.isnative:
                        _swap_bytes(batch.view(np.uint32), columns.start, part.view(np.uint32))
                    else:
                        part[:] = batch[: len(part), columns]
        except (OSError, EOFError) as error:
            raise InputError(f"{self.path}: cannot be read any more ({error})") from error
        return pixels


def as_float32(values: np.ndarray) -> np.ndarray:
    if values.dtype == np.float32:
        return values
    with np.errstate(over="ignore"):
        return values.astype(np.float32)


def _stamp(status: os.stat_result) -> tuple[int, int]:
    return status.st_size, status.st_mtime_ns


def read_exactly(file: BinaryIO, target: np.ndarray) -> None:
    remaining = target.reshape(-1).view(np.uint8).data
    while len(remaining):
        count = file.readinto(remaining)  # type: ignore[attr-defined]
        if not count:
            raise EOFError("it ends before its data do")
        remaining = remaining[count:]


def physical(stored: np.ndarray, scale: float, zero: float, blank: int | None) -> np.ndarray:
    """Apply BSCALE, BZERO and BLANK. Unsigned integers stay integers, so that no bit of a mask is lost."""
    blanks = stored == blank if blank is not None and stored.dtype.kind in "iu" else None
    if scale == 1 and zero == 0:
        values = stored
    elif scale == 1 and stored.dtype.kind == "i" and zero == 2 ** (8 * stored.itemsize - 1):
        unsigned = stored.view(f"u{stored.itemsize}")
        values = unsigned ^ unsigned.dtype.type(zero)
    else:
        values = stored * np.float64(scale) + zero
    return np.where(blanks, np.nan, values) if blanks is not None and blanks.any() else values


@kernel
def _swap_bytes(source: np.ndarray, first_column: int, target: np.ndarray) -> None:
    for row in range(target.shape[0]):
        words, swapped = source[row, first_column:], target[row]
        for column in range(len(swapped)):
            word = np.uint32(words[column])
            halves = np.uint32(np.uint32(word << np.uint32(16)) | np.uint32(word >> np.uint32(16)))
            low, high = np.uint32(halves & np.uint32(0x00FF00FF)), np.uint32(halves & np.uint32(0xFF00FF00))
            swapped[column] = np.uint32(low << np.uint32(8)) | np.uint32(high >> np.uint32(8))


@kernel
def _widen(source: np.ndarray, first_column: int, zero: np.float32, target: np.ndarray) -> None:
    for row in range(target.shape[0]):
        words, values = source[row, first_column:], target[row]
        for column in range(len(values)):
            word = np.uint16(words[column])
            values[column] = (
                np.float32(np.int16(np.uint16(word << np.uint16(8)) | np.uint16(word >> np.uint16(8)))) + zero
            )

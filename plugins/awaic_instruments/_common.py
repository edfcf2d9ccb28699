"""What several profiles need."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import numpy as np

from awaic import InputError
from awaic.plugin import FitsFile, Plane, Window

SECONDS_PER_DAY = 86400
_MJD_ZERO = datetime(1858, 11, 17, tzinfo=UTC)


def text(file: FitsFile, *keys: str, hdu: int | None = None) -> str | None:
    value = file.keyword(*keys, hdu=hdu)
    return None if value is None else str(value)


def says(file: FitsFile, key: str, *values: str) -> bool:
    """Whether a keyword has one of these values, in any case."""
    return (text(file, key) or "").upper() in values


def bare_name(file: FitsFile) -> str:
    """The file's name as it stands in `FitsFile.inputs`."""
    return re.sub(r"\.(gz|fz|bz2|xz)$", "", file.name)


def beside(file: FitsFile, old: str, *new: str) -> FitsFile | None:
    """The sidecar whose name has one of `new` in place of the last `old`."""
    head, found, tail = file.name.rpartition(old)
    return file.sidecar(*(head + each + tail for each in new)) if found else None


def science(file: FitsFile) -> Sequence[int | None]:
    """The SCI extensions, or else the first image, which is all that a CCDData has."""
    return file.images("SCI") or (None,)


def extension(file: FitsFile, name: str, chip: int | None) -> int | None:
    """The image extension of this name that has the same EXTVER as a chip."""
    index = file.find((name, file.keyword("EXTVER", hdu=chip) or 1))
    return index if index in file.images() else None


def plane_named(file: FitsFile, name: str, chip: int | None) -> Plane | None:
    index = extension(file, name, chip)
    return None if index is None else file.plane(index)


def planes_like(planes: list[Plane], source: FitsFile | None, hdu: int | None = None) -> list[Plane] | list[None]:
    """The uncertainties or masks for the planes of a cube. A single image serves them all."""
    if source is None:
        return [None] * len(planes)
    found = source.planes(hdu)
    if len(found) not in (1, len(planes)):
        place = f"its sidecar {source.name}" if hdu is None else f"its HDU {hdu}"
        raise InputError(f"{place} holds {len(found)} planes for {len(planes)} of data")
    return found * (len(planes) // len(found))


def frame_name(file: FitsFile, *parts: object) -> str:
    """The file's name, with the chip and the plane where they are given."""
    given = ",".join(str(part) for part in parts if part is not None)
    return f"{file.name}[{given}]" if given else file.name


def middle(start: float | None, seconds: float | None) -> float | None:
    """The MJD half-way through an exposure."""
    return None if start is None else start + (seconds or 0) / 2 / SECONDS_PER_DAY


def mjd_of(stamp: str) -> float | None:
    """The MJD of an ISO date and time in UTC, or None if it is not one."""
    try:
        moment = datetime.fromisoformat(stamp)
    except (ValueError, OverflowError):
        return None
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _MJD_ZERO) / timedelta(days=1)


def per_exposure(zero_point: float | None, seconds: float | None) -> float | None:
    """The zero point of the counts of a whole exposure, from that of counts per second."""
    if zero_point is None:
        return None
    if seconds is None or seconds <= 0:
        raise InputError(f"its zero point is per second, but its exposure time (EXPTIME) is {seconds or 'unknown'}")
    return zero_point + 2.5 * math.log10(seconds)


@dataclass(frozen=True)
class Weighed:
    """A plane that is blank wherever its weight is not positive."""

    plane: Plane
    weights: Plane

    @property
    def shape(self) -> tuple[int, int]:
        return self.plane.shape

    def read(self, window: Window, /) -> np.ndarray:
        return np.where(self.weights.read(window) > 0, self.plane.read(window), np.float32(np.nan))


@dataclass(frozen=True)
class Between:
    """A plane that is blank wherever another is not strictly between two values."""

    plane: Plane
    low: float
    high: float

    @property
    def shape(self) -> tuple[int, int]:
        return self.plane.shape

    def read(self, window: Window, /) -> np.ndarray:
        values = self.plane.read(window)
        outside = (values <= self.low) | (values >= self.high)
        values = values.astype(np.float32, copy=False)
        values[outside] = np.nan
        return values

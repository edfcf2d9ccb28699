"""What stands between the stored pixels and the sky: transforms, overscan, and maps too wide for one frame."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from awaic.plugin import FitsFile, Geometry, Plane, Window, robust
from awaic_instruments._common import text
from awaic_instruments._keywords import lenient

# The asinh magnitude of a flux that is 1e12 times the softening.
_LARGEST_SOFTENED = 30
# In degrees of longitude.
_WIDEST_PIECE = 60


@dataclass(frozen=True)
class Unsoftened:
    """Fluxes from the asinh values of a Pan-STARRS stack."""

    plane: Plane
    softening: float
    offset: float

    @property
    def shape(self) -> tuple[int, int]:
        return self.plane.shape

    def read(self, window: Window, /) -> np.ndarray:
        stored = self.plane.read(window).astype(float)
        return (self.offset + 2 * self.softening * np.sinh(0.4 * math.log(10) * stored.clip(-80, 80))).astype(
            np.float32
        )


def linear(file: FitsFile, chip: int | None, plane: Plane) -> Plane:
    softening = file.number("BSOFTEN", hdu=chip)
    if not softening:
        return plane
    # Tools that undo the transform often leave its keywords behind.
    if np.fmax.reduce(np.abs(_middle_rows(plane)), axis=None, initial=0) > _LARGEST_SOFTENED:
        file.warn("it has BSOFTEN, but its values are too large to be asinh values. They were taken as fluxes.")
        return plane
    return Unsoftened(plane, softening, file.number("BOFFSET", hdu=chip) or 0.0)


def section_of(file: FitsFile, chip: int | None, plane: Plane) -> Window | None:
    """The part within TRIMSEC or DATASEC.

    Cutouts and trimmed images keep these keywords, so a section that does not fit holds only where the pixels show it.
    """
    match = re.fullmatch(
        r"\[(\d+):(\d+),(\d+):(\d+)\]", (text(file, "TRIMSEC", "DATASEC", hdu=chip) or "").replace(" ", "")
    )
    if not match:
        return None
    numbers = list(map(int, match.groups()))
    spans = [slice(max(min(pair) - 1, 0), max(pair)) for pair in (numbers[2:], numbers[:2])]
    moved = any(lenient(file, chip, key) for key in ("LTV1", "LTV2"))
    if moved or any(span.stop > size for span, size in zip(spans, plane.shape, strict=True)):
        first, last = spans[1].start, min(spans[1].stop, plane.shape[1])
        rows = _middle_rows(plane) if first < last else np.empty((0, 0))
        start = first if _is_darker(rows[:, :first], rows[:, first : first + 32]) else 0
        stop = last if _is_darker(rows[:, last:], rows[:, max(last - 32, 0) : last]) else plane.shape[1]
        spans = [slice(0, plane.shape[0]), slice(start, stop)]
    return None if [span.stop - span.start for span in spans] == list(plane.shape) else (spans[0], spans[1])


def _middle_rows(plane: Plane) -> np.ndarray:
    rows, columns = plane.shape
    return plane.read((slice(max(rows // 2 - 32, 0), min(rows // 2 + 32, rows)), slice(0, columns))).astype(np.float32)


def _is_darker(strip: np.ndarray, beside: np.ndarray) -> bool:
    """Whether the strip has no sky in it: it is lower than the image beside it, or much quieter."""
    strip, beside = strip[np.isfinite(strip)], beside[np.isfinite(beside)]
    if min(len(strip), len(beside)) < 32:
        return False
    quiet, noise = (robust.sigma(each - robust.median(each)) for each in (strip, beside))
    drop = robust.median(beside) - robust.median(strip)
    return drop > 3 * noise or (drop > 0.5 * noise and quiet < 0.6 * noise)


@dataclass(frozen=True)
class Columns:
    plane: Plane
    span: slice

    @property
    def shape(self) -> tuple[int, int]:
        return self.plane.shape[0], self.span.stop - self.span.start

    def read(self, window: Window, /) -> np.ndarray:
        return self.plane.read((window[0], slice(window[1].start + self.span.start, window[1].stop + self.span.start)))


def pieces_of(file: FitsFile, chip: int, shape: tuple[int, int]) -> Iterator[tuple[slice, Geometry]]:
    """A cylindrical map that goes far round the sky, as pieces with a longitude of their own. Nothing for others."""
    step = lenient(file, chip, "CD1_1") or (lenient(file, chip, "CDELT1") or 0) * (lenient(file, chip, "PC1_1") or 1)
    cylindrical = (text(file, "CTYPE1", hdu=chip) or "")[5:8] in ("CAR", "CEA", "MER", "CYP")
    tilted = any(lenient(file, chip, key) for key in ("CRVAL2", "CD1_2", "PC1_2", "CROTA2"))
    reference = lenient(file, chip, "CRPIX1") or 0
    if not cylindrical or tilted or abs(step) * max(abs(reference - 0.5), abs(shape[1] + 0.5 - reference)) < 100:
        return
    from astropy.wcs import WCS

    width = max(int(_WIDEST_PIECE / abs(step)), 1)
    for start in range(0, shape[1], width):
        wcs, stop = WCS(file.header(chip), naxis=2, fix=False), min(start + width, shape[1])
        middle = (stop - start + 1) / 2
        wcs.wcs.crval = [(wcs.wcs.crval[0] + step * (start + middle - reference)) % 360, 0]
        wcs.wcs.crpix = [middle, wcs.wcs.crpix[1]]
        wcs.wcs.set()
        yield slice(start, stop), Geometry(wcs, (shape[0], stop - start))

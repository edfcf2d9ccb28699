"""A second look at a line, across it and in the frame's own pixels."""

import math
from collections.abc import Sequence

import numpy as np

from awaic.plugin import Frame, Stack, robust
from awaic_stages.outliers.trails import Trail, binning_for

_PARTS, _SAMPLES = 12, 64
# In its own errors, and in those of one pixel.
_SIGMAS, _FAINTEST = 5.0, 0.15
# A line that the neighbouring frames have this much of, in the same pixels, is a latent image or stray light.
_LINGERING = 0.3
_NEIGHBOURS = 3


def neighbours_in_time(stack: Stack) -> list[list[Frame]]:
    """For each frame, a few of the same shape."""
    order = sorted(range(len(stack)), key=lambda n: (stack[n].shape, stack[n].mjd or 0, stack[n].raw_level))
    found: list[list[Frame]] = [[] for _ in stack]
    for rank, n in enumerate(order):
        near = [order[rank + step] for step in (1, -1, 2, -2, 3, -3) if 0 <= rank + step < len(order)]
        found[n] = [stack[k] for k in near if stack[k].shape == stack[n].shape and stack[k].noise][:_NEIGHBOURS]
    return found


def is_passing(trail: Trail, frame: Frame, neighbours: Sequence[Frame]) -> bool:
    """Whether it is a ridge, and not a broad smudge, and is in this frame alone."""
    fwhm, binning = max(frame.columns.get("fwhm", 3), 2), binning_for(frame.shape)
    flank = math.ceil(max(2 * fwhm, binning))
    lanes = np.arange(-flank - 2 * binning, flank + 2 * binning + 1)
    ridges, errors = _ridges(frame, trail, lanes, flank, round(fwhm))
    top = int(ridges.argmax())
    if ridges[top] < max(_SIGMAS * errors[top], _FAINTEST * frame.noise):
        return False
    others = [_ridges(other, trail, lanes, flank, round(fwhm))[0][top] for other in neighbours]
    return len(others) < 2 or robust.median(np.array(others)) < _LINGERING * ridges[top]


def _ridges(frame: Frame, trail: Trail, lanes: np.ndarray, flank: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """How far each lane along the line rises above those `flank` to either side, and the error of that."""
    length = abs(trail.end - trail.start)
    along, parts = np.linspace(0, length, min(round(length), _PARTS * _SAMPLES)), []
    for stretch in np.array_split(along, _PARTS):
        places = trail.start + (stretch + 1j * lanes[:, None]) * (trail.end - trail.start) / length
        x, y = np.rint([places.real, places.imag]).astype(int)
        if (inside := (x >= 0) & (x < frame.shape[1]) & (y >= 0) & (y < frame.shape[0])).any():
            rows, columns = (slice(int(at[inside].min()), int(at[inside].max()) + 1) for at in (y, x))
            pixels, values = frame.read((rows, columns), sigma=False).data, np.full(x.shape, np.nan)
            values[inside] = pixels[y[inside] - rows.start, x[inside] - columns.start]
            parts.append(values[flank:-flank] - (values[: -2 * flank] + values[2 * flank :]) / 2)
    # From the scatter between the parts, which knows of correlated noise and of structure in the sky.
    profiles = np.array([np.convolve(robust.row_medians(part), np.full(width, 1 / width), "same") for part in parts]).T
    counts, ridges = np.isfinite(profiles).sum(axis=1), robust.row_medians(profiles)
    scatter = np.nanmax([robust.row_medians(np.abs(profiles - ridges[:, None])), 0 * counts], axis=0)
    white = 1.5 * frame.noise / math.sqrt(len(along) * width)
    errors = np.maximum(1.25 * robust.SIGMA_PER_MAD * np.median(scatter) / np.sqrt(counts.clip(1)), white)
    return np.where(counts > _PARTS / 3, ridges, 0), errors

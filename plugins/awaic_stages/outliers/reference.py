"""What the frames are tested against: the median sky, and how far from it a good pixel may lie."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from awaic.plugin import Grid, Raster, Stack, Window, robust
from awaic_stages.outliers.statistics import stack_statistics

MEDIAN, SIGMA, SLACK, HEIGHT = range(4)
"""The planes of the reference.

MEDIAN is that of the stack. SIGMA is the regularised MAD, and is positive only where the stack is deep enough to test.
SLACK is how far sampling can move a good pixel from the median. HEIGHT is a source's above its background, or 0.
"""
PLANES = 4

_SMOOTHING_STEP, _BACKGROUND_STEP = 2, 8
HALO = 2 * _BACKGROUND_STEP
_INNER = (slice(HALO, -HALO),) * 2
_SLOPE_SHARE, _PEAK_SHARE = 0.5, 2.0
# In errors of the median. A smaller step is noise, and allowing for it would only hide faint outliers.
_REAL_SLOPE = 6.0
_MAD_OF_TWO = robust.SIGMA_PER_MAD * 2 / 1.2
_TINY = np.finfo(np.float32).tiny

RATIOS = np.linspace(0, 1, 257)
"""Bin edges for the stack's scatter over the frames' noise. The last bin also counts all that are above it."""


@dataclass(frozen=True)
class Summary:
    """What the whole run needs to know of a part of the reference."""

    covered: int
    tested: int
    """Pixels of the output's area that any frame covers, and that enough frames do."""
    brightest: float
    ratios: np.ndarray
    """Counts in the bins of `RATIOS`."""

    def __add__(self, other: "Summary") -> "Summary":
        brightest = max(self.brightest, other.brightest)
        return Summary(self.covered + other.covered, self.tested + other.tested, brightest, self.ratios + other.ratios)


NOTHING = Summary(0, 0, 0.0, np.zeros(len(RATIOS) - 1, int))


class _Held:
    """A copy in memory, which threads share. Workers elsewhere get none, and read the scratch image."""

    planes: np.ndarray | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Held, ()


@dataclass(frozen=True)
class Reference:
    """The planes over the common grid, side by side for each pixel in one scratch image."""

    grid: Grid
    raster: Raster
    held: _Held = field(default_factory=_Held)

    def hold_if_within(self, memory: float) -> None:
        if 4 * math.prod(self.raster.shape) <= min(memory, 2**31):
            self.held.planes = self.read((slice(0, self.grid.shape[0]), slice(0, self.grid.shape[1])))

    def write(self, tile: Grid, planes: np.ndarray) -> None:
        top, left = np.subtract(tile.origin, self.grid.origin).tolist()
        window = (slice(top, top + tile.shape[0]), slice(PLANES * left, PLANES * (left + tile.shape[1])))
        self.raster.write(window, planes.reshape(len(planes), -1))

    def read(self, window: Window) -> np.ndarray:
        planes = self.raster.read((window[0], slice(PLANES * window[1].start, PLANES * window[1].stop)))
        return planes.reshape(len(planes), -1, PLANES)


def make_tile(
    stack: Stack, tile: Grid, output: Window, min_depth: int, source_snr: float, noise: float, samples: int
) -> tuple[np.ndarray | None, Summary]:
    """The planes on a tile, or None if it is all too shallow.

    `output` is the products' area on the common grid, and `noise` the median of the frames'.
    """
    median, mad, depth = stack_statistics(stack, tile.padded(HALO), samples)
    if min_depth < 3:
        # Two frames have no majority, so the lower is believed; and so few cannot measure their own scatter.
        median -= np.where(depth == 2, mad / np.float32(_MAD_OF_TWO), 0)
        mad[depth > 1] = noise
    spans = zip(output, tile.origin, strict=True)
    counted = depth[_INNER][tuple(slice(max(s.start - first, 0), max(s.stop - first, 0)) for s, first in spans)]
    covered, tested = int(np.count_nonzero(counted)), int(np.count_nonzero(counted >= min_depth))
    if depth.max() < min_depth:
        return None, replace(NOTHING, covered=covered)
    mad[depth < min_depth] = np.nan
    smooth = _median_filter(mad, _SMOOTHING_STEP)
    deep, bins = ~np.isnan(smooth), len(RATIOS) - 1
    ratios = np.minimum(smooth[deep], noise) / noise if noise else np.empty(0)
    counts = np.bincount(np.minimum(ratios * bins, bins - 1).astype(int), minlength=bins)
    summary = Summary(covered, tested, float(np.abs(median[_INNER][deep]).max(initial=0)), counts)
    with np.errstate(over="ignore", invalid="ignore"):
        return _planes(median, mad[_INNER], smooth, depth[_INNER], source_snr), summary


def _planes(median: np.ndarray, mad: np.ndarray, smooth: np.ndarray, depth: np.ndarray, snr: float) -> np.ndarray:
    """The planes along the last axis. Only `median` has the halo."""
    height = median[_INNER] - _median_filter(median, _BACKGROUND_STEP)
    # The median of n samples has an error of 1.25 sigma / sqrt(n).
    error = 1.25 * smooth / np.sqrt(depth, dtype=np.float32)
    source = height > snr * error
    slope, peak = _slope_and_peak(median)
    real = source | ~(slope <= _REAL_SLOPE * error)
    planes = np.empty((*depth.shape, PLANES), np.float32)
    planes[..., MEDIAN] = median[_INNER]
    planes[..., SIGMA] = np.where(np.isnan(smooth), 0, np.maximum(np.fmax(smooth, mad * source), _TINY))
    planes[..., SLACK] = np.where(real, _SLOPE_SHARE * slope + _PEAK_SHARE * peak, 0)
    planes[..., HEIGHT] = np.where(source, height, 0)
    return planes


def _median_filter(image: np.ndarray, step: int) -> np.ndarray:
    """Medians of five pixels `step` apart, down and then across, less the halo. A plane comes through unchanged."""
    for _ in range(2):
        size = len(image) - 2 * HALO
        a, b, center, c, d = (image[HALO + n * step :][:size] for n in range(-2, 3))
        # A blank takes the value that faces it. Two that face each other drop out.
        low = np.fmax(np.fmin(a, d), np.fmin(b, c))
        high = np.fmin(np.fmax(a, d), np.fmax(b, c))
        middle = np.fmax(np.minimum(low, high), np.minimum(np.maximum(low, high), center))
        image = np.where(np.isnan(center), center, np.where(np.isnan(middle), center, middle)).T
    return image


def _slope_and_peak(median: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The steepest step to a neighbour, and the downward curvature, which tells how much projection took off a peak."""
    rows, columns = (size - 2 * HALO for size in median.shape)
    center = median[_INNER]
    slope, peak = np.zeros((2, rows, columns), np.float32)
    for down, across in ((1, 0), (0, 1)):
        before, after = (center - median[HALO + n * down :, HALO + n * across :][:rows, :columns] for n in (-1, 1))
        slope = np.fmax(slope, np.fmax(np.abs(before), np.abs(after)))
        peak += np.fmax(np.fmax(before, after) + np.fmin(before, after), 0)
    return slope, peak

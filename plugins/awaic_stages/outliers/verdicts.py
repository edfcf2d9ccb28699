"""The test of a frame's own pixels against the reference (the paper's equation 2)."""

import math
from dataclasses import dataclass

import numpy as np

from awaic.plugin import Pixels, Window, kernel, robust
from awaic_stages._simd import LANES, add_to, any_of, lane, load, maximum, minimum, store, total, where
from awaic_stages.outliers.blot import NODE_STEP
from awaic_stages.outliers.reference import HEIGHT, MEDIAN, SIGMA, SLACK
from awaic_stages.outliers.trails import CLIP

SEEN, TESTED, QUIET, SUM = range(4)
"""What is added up for each square between four nodes: its good pixels, those of them that were tested, those of them
that are away from bright stars, and the clipped scores of the last."""

_CLIP, _QUIET_SLACK = 5, 3
# A deviation is broad if a quarter of the pixels around it have this share of it.
_SHARED = 0.15
# A star may be this many times higher in one frame than in the median, through seeing or sampling alone.
_MOST_SHARPENING = 4.0
_BRIGHT = 30
_STRIDE, _MOST_STRIDES = 2, 16
SUSPECTS_AT_ONCE = 1 << 15


@dataclass(frozen=True)
class Limits:
    """The thresholds for one frame."""

    upper: float
    lower: float
    inflation: float
    noise: float
    """The frame's own, and the least sigma."""
    gain: float
    """What turns the scatter of projected pixels into that of the frame's own."""
    mismatch: float
    """How many times the frame's pixels are larger or smaller than the grid's, in area."""
    dimmest: float = 0.0
    """The least share of a star's height in the median image that this frame's seeing can leave it."""
    near_stars: bool = False
    trails: bool = False
    sharp_only: bool = False
    """For a shallow stack, in which a broad difference could be the fault of either frame."""


class Comparison:
    """A block of a frame beside what `blot` expects there, whose planes it takes over.

    Attributes
    ----------
    sums : array
        For each square between nodes, along the last axis: `SEEN`, `TESTED`, `QUIET` and `SUM`.
    """

    def __init__(self, pixels: Pixels, expected: np.ndarray, limits: Limits) -> None:
        self._pixels, self._limits = pixels, limits
        self.sums = np.zeros((expected.shape[1] // NODE_STEP, expected.shape[2] // NODE_STEP, 4))
        self._suspects = np.zeros(pixels.data.shape, bool)
        numbers = np.array([limits.upper, limits.lower, limits.noise, limits.gain, limits.mismatch], np.float32)
        _screen(pixels.data, expected, numbers, self._suspects, self.sums)
        self._expected = expected
        planes = expected[:, : pixels.data.shape[0], : pixels.data.shape[1]]
        self._scores, self._sigma, self._slack, self._height = (planes[n] for n in (MEDIAN, SIGMA, SLACK, HEIGHT))

    def outliers(self) -> np.ndarray:
        """True where a pixel is an outlier once the sources and the frame's own noisy parts are allowed for."""
        flags, suspects = self._suspects.copy(), np.flatnonzero(self._suspects)
        usual = _usual_prior(self._pixels) if len(suspects) else None
        for start in range(0, len(suspects), SUSPECTS_AT_ONCE):
            rows, columns = np.divmod(suspects[start : start + SUSPECTS_AT_ONCE], len(flags[0]))
            flags[rows, columns] = self._confirmed(rows, columns, usual)
        return flags

    def _confirmed(self, rows: np.ndarray, columns: np.ndarray, usual: float | None) -> np.ndarray:
        limits, data = self._limits, self._pixels.data
        score, sigma, slack, height, value = (
            plane[rows, columns].astype(float) for plane in (self._scores, self._sigma, self._slack, self._height, data)
        )
        sign, excess = np.sign(score), np.abs(score) * sigma
        if usual is not None and self._pixels.sigma is not None:
            # The neighbours' priors know of a noisy part of the frame. The pixel's own may be as wrong as its value.
            sigma = np.fmax(sigma, limits.noise / usual * _around(self._pixels.sigma, rows, columns, known=data))
        threshold = np.where(score > 0, limits.upper * np.where(height > 0, limits.inflation, 1), limits.lower)
        allowed = threshold * sigma + slack * limits.mismatch
        outlier = excess > allowed
        # A deviation that its neighbours share may be a star in other seeing.
        stands_out = sign * (value - _around(data, rows, columns)) > allowed
        shared = sign * _around(self._scores, rows, columns, 0.5 + sign / 4) > _SHARED * np.abs(score)
        broad = outlier & (shared | ~stands_out)
        # Seeing can spread a star's light, but cannot take a pixel below the background.
        outlier[broad & (score < 0) & (excess <= allowed + height)] = False
        high = (outlier if limits.sharp_only else broad) & (score > 0)
        outlier[high] = ~self._on_a_star(rows[high], columns[high])
        return np.asarray(outlier & ~broad & (score > 0) if limits.sharp_only else outlier)

    def confirm(self, indices: np.ndarray, flags: np.ndarray) -> None:
        """Flag those of these pixels that also differ from the stack by more than their noise."""
        rows, columns = np.divmod(indices, flags.shape[1])
        excess = np.abs(self._scores[rows, columns]) * self._sigma[rows, columns]
        noise = (
            self._limits.noise
            if self._pixels.sigma is None
            else self._pixels.sigma[rows, columns].clip(self._limits.noise)
        )
        flags[rows, columns] |= excess > 0.8 * self._limits.upper * noise

    def add_missing_stars(self, flags: np.ndarray, fwhm: float) -> None:
        """Flag the whole place of each bright star of the median image that this frame lacks."""
        limits, data, reach = self._limits, self._pixels.data, math.ceil(2.5 * fwhm)
        rows, columns = np.divmod(np.flatnonzero(self._scores < -limits.lower), data.shape[1])
        lack, height = -self._scores[rows, columns] * self._sigma[rows, columns], self._height[rows, columns]
        dark = (height > _BRIGHT * limits.noise) & (lack > (0.95 - limits.dimmest) * height)
        for row, column, top in zip(rows[dark], columns[dark], height[dark], strict=True):
            core, whole = (
                np.s_[max(row - n, 0) : row + n + 1, max(column - n, 0) : column + n + 1] for n in (1, reach)
            )
            expected = data[core] - self._scores[core] * self._sigma[core]
            summit = data[row, column] - self._scores[row, column] * self._sigma[row, column] >= expected.max()
            # One dark pixel is a dead one, and a star that is only a little off has left some light here.
            if summit and data[core].max() - data[row, column] < limits.dimmest * top:
                flags[whole] |= (self._height[whole] > 0) & np.isfinite(data[whole])

    def add_binned(self, part: Window, binning: int, binned: np.ndarray, corner: tuple[int, int]) -> None:
        """Add a part's clipped scores away from sources, and their count, to squares from `corner` on."""
        edges = (part[0].start, part[0].stop, part[1].start, part[1].stop)
        _bin(self._expected, edges, binning, np.float32(_QUIET_SLACK * self._limits.noise), binned, corner)

    def _on_a_star(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Whether going uphill in the frame ends on a source of the median image, at a height that it can have."""
        _climb(self._pixels.data, rows, columns)
        score, sigma, height = (
            plane[rows, columns].astype(float) for plane in (self._scores, self._sigma, self._height)
        )
        return np.asarray((height > 0) & ~(score * sigma > (_MOST_SHARPENING * self._limits.mismatch - 1) * height))


@kernel
def _screen(
    data: np.ndarray,
    expected: np.ndarray,
    limits: np.ndarray,
    suspects: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Equation 2 with the slack. It turns MEDIAN into the scores (p_i - med{p_i}) / sigma_j, and SIGMA into sigma_j."""
    upper, lower, noise, gain, mismatch = limits[0], limits[1], limits[2], limits[3], limits[4]
    plane, width, calm = expected[0].size, expected.shape[2], np.float32(_QUIET_SLACK) * noise
    values, tallies = np.full(width, np.nan, np.float32), np.zeros((sums.shape[1], 4, LANES), np.float32)
    for row in range(len(data)):
        for column in range(data.shape[1]):
            values[np.uint64(column)] = data[row, np.uint64(column)]
        for column in range(0, width, LANES):
            at, tally = row * width + column, column // NODE_STEP * 4 * LANES
            value, scatter = load(values, column), load(expected, at + SIGMA * plane)
            good = (value == value) & (scatter >= 0)
            deep = good & (scatter > 0)
            sigma, slack = maximum(scatter * gain, noise), load(expected, at + SLACK * plane) * mismatch
            excess = where(deep, value - load(expected, at + MEDIAN * plane), 0)
            score, away = where(deep, excess / sigma, 0), deep & (slack < calm)
            store(expected, at + MEDIAN * plane, score)
            store(expected, at + SIGMA * plane, sigma)
            add_to(tallies, tally + SEEN * LANES, where(good, 1, 0))
            add_to(tallies, tally + TESTED * LANES, where(deep, 1, 0))
            add_to(tallies, tally + QUIET * LANES, where(away, 1, 0))
            add_to(tallies, tally + SUM * LANES, where(away, minimum(maximum(score, -_CLIP), _CLIP), 0))
            marks = deep & ((excess > upper * sigma + slack) | (-excess > lower * sigma + slack))
            for n in range(min(LANES, data.shape[1] - column) if any_of(marks) else 0):
                suspects[row, column + n] = lane(where(marks, 1, 0), n) > 0
        if (row + 1) % NODE_STEP == 0 or row + 1 == len(data):
            for square in range(sums.shape[1]):
                for kind in range(4):
                    sums[row // NODE_STEP, square, kind] = total(load(tallies, (4 * square + kind) * LANES))
            tallies[:] = 0


@kernel
def _bin(
    expected: np.ndarray,
    edges: tuple[int, ...],
    binning: int,
    calm: np.float32,
    binned: np.ndarray,
    corner: tuple[int, int],
) -> None:
    top, bottom, left, right = edges
    plane, totals = expected[0].size, np.zeros((2, right - left + binning + LANES), np.float32)
    for row in range(top, bottom):
        # The planes are whole squares wide, and their scores are 0 beyond the frame.
        for n in range(0, right - left, LANES):
            at = row * expected.shape[2] + left + n
            score, slack = load(expected, at + MEDIAN * plane), load(expected, at + SLACK * plane)
            quiet = (slack < calm) & (abs(score) > 0)
            add_to(totals, n, where(quiet, minimum(maximum(score, -CLIP), CLIP), 0))
            add_to(totals, totals.shape[1] + n, where(quiet, 1, 0))
        if (row - top + 1) % binning == 0 or row + 1 == bottom:
            for kind in range(2):
                target = binned[kind, corner[0] + (row - top) // binning, corner[1] :]
                for square in range((right - left + binning - 1) // binning):
                    for k in range(binning):
                        target[square] += totals[kind, np.uint64(square * binning + k)]
            totals[:] = 0


def _usual_prior(pixels: Pixels) -> float | None:
    if pixels.sigma is None:
        return None
    sample = pixels.sigma[::7, ::7][np.isfinite(pixels.data[::7, ::7])]
    return robust.median(sample if len(sample) > 50 else pixels.sigma[np.isfinite(pixels.data)])


def _around(
    image: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    quantile: np.ndarray | float = 0.5,
    known: np.ndarray | None = None,
) -> np.ndarray:
    """The median, or another quantile, of the good pixels among the eight around each. NaN if there is none."""
    y, x = rows[:, None] + [-1, -1, -1, 0, 0, 1, 1, 1], columns[:, None] + [-1, 0, 1, -1, 1, -1, 0, 1]
    inside = (y >= 0) & (y < len(image)) & (x >= 0) & (x < image.shape[1])
    if known is not None:
        inside &= np.isfinite(known[y * inside, x * inside])
    values = np.sort(np.where(inside, image[y * inside, x * inside], np.nan), axis=1)
    rank, each = quantile * np.maximum(np.isfinite(values).sum(axis=1) - 1, 0), np.arange(len(values))
    return np.asarray(values[each, rank.astype(int)] / 2 + values[each, np.ceil(rank).astype(int)] / 2, float)


@kernel
def _climb(data: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> None:
    """Move each position uphill to its summit."""
    for n in range(len(rows)):
        for _ in range(_MOST_STRIDES):
            row, column = rows[n], columns[n]
            for y in range(max(row - _STRIDE, 0), min(row + _STRIDE + 1, len(data))):
                for x in range(max(column - _STRIDE, 0), min(column + _STRIDE + 1, data.shape[1])):
                    if data[y, x] > data[rows[n], columns[n]]:
                        rows[n], columns[n] = y, x
            if rows[n] == row and columns[n] == column:
                break

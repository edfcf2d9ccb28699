"""Running totals over the frames for each pixel of a tile, and the images that follow from them."""

import numpy as np

from awaic.plugin import TileImages, inline, kernel
from awaic_stages._simd import LANES, Vector, add_to, lane, load, sqrt, store, where
from awaic_stages.overlap_area.samples import Sums

# The totals of LANES pixels lie together, in strips as wide as a mesh box, so that a box is one run of memory.
_WEIGHT, _MEAN, _VARIANCE, _COVERAGE, _SQUARES, _SHARED, _BLOCK = range(0, 7 * LANES, LANES)
_STRIP = 64
# One frame leaves the effective depth at 1 give or take rounding.
_LEAST_DEPTH_FOR_SCATTER = 1.001


def new_totals(shape: tuple[int, int]) -> np.ndarray:
    """The totals of a tile before its first frame."""
    size = -(-shape[1] // _STRIP) * shape[0] * _STRIP // LANES * _BLOCK
    spare = np.zeros(size + 16, np.float32)
    # Aligned, so that no vector straddles two cache lines.
    start = -spare.ctypes.data % 64 // 4
    return spare[start : start + size].reshape(shape[0], -1)


def images_of(totals: np.ndarray, shape: tuple[int, int], magnitude: float, has_uncertainty: bool) -> TileImages:
    """The products, from totals in units of `magnitude`."""
    intensity, coverage, uncertainty, scatter = (np.empty(shape, np.float32) for _ in range(4))
    _finish(totals, np.float32(magnitude), (intensity, coverage, uncertainty, scatter))
    return TileImages(intensity, coverage, uncertainty if has_uncertainty else None, scatter)


@inline
def _block(totals: np.ndarray, row: int, column: int) -> int:
    return ((column // _STRIP * len(totals) + row) * _STRIP + column % _STRIP) // LANES * _BLOCK


@inline
def add_frame(totals: np.ndarray, row: int, column: int, sums: Sums, used: Vector, frame_weight: np.float32) -> None:
    """Add one frame's sums in the lanes that are `used`, from a column that is a multiple of `LANES`.

    The mean is the paper's f_j (equation 3). It is updated with the squared deviations from it by Welford's method,
    which loses no precision on a high background.
    """
    at = _block(totals, row, column)
    weight, coverage = where(used, sums[1] * frame_weight, 0), where(used, sums[3], 0)
    before, mean = load(totals, at + _WEIGHT), load(totals, at + _MEAN)
    deviation, after = where(used, sums[0] / sums[1] - mean, 0), before + weight
    step = where(used, weight / after, 0) * deviation
    variance = where(used, sums[2] * frame_weight * frame_weight, 0)
    store(totals, at + _WEIGHT, after)
    store(totals, at + _MEAN, mean + step)
    add_to(totals, at + _VARIANCE, variance)
    add_to(totals, at + _COVERAGE, coverage)
    add_to(totals, at + _SQUARES, before * step * deviation)
    add_to(totals, at + _SHARED, weight * coverage)


@inline
def put(image: np.ndarray, row: int, column: int, first: int, end: int, values: Vector) -> None:
    """Write the lanes, which begin at `column`, that lie from column `first` up to `end`."""
    if first <= column and column + LANES <= end:
        store(image, row * image.shape[1] + column, values)
    else:
        index = max(first, column)
        while index < min(end, column + LANES):
            image[row, index] = lane(values, index - column)
            index += 1


@kernel
def _finish(totals: np.ndarray, magnitude: np.float32, images: tuple[np.ndarray, ...]) -> None:
    """Intensity, coverage, sigma_j (equation 4), and the error of the mean from the scatter between frames."""
    rows, columns = images[0].shape
    for row in range(rows):
        for column in range(0, columns, LANES):
            at = _block(totals, row, column)
            weight, coverage = load(totals, at + _WEIGHT), load(totals, at + _COVERAGE)
            unit = where(weight > 0, magnitude, np.nan)
            depth = coverage * (weight / load(totals, at + _SHARED))
            scatter = sqrt(load(totals, at + _SQUARES) / weight / (depth - 1)) * unit
            scatter = where(depth > _LEAST_DEPTH_FOR_SCATTER, scatter, np.nan)
            put(images[0], row, column, 0, columns, load(totals, at + _MEAN) * unit)
            put(images[1], row, column, 0, columns, coverage)
            put(images[2], row, column, 0, columns, sqrt(load(totals, at + _VARIANCE)) / weight * unit)
            put(images[3], row, column, 0, columns, scatter)

"""Finding the peaks of an image that may be stars. Values are in units of the image's noise."""

import numpy as np

from awaic.plugin import kernel, robust

_CELL, _STRIDE = 48, 4
# A spike's two neighbours along an axis hold less than this share of it. Those of a star of FWHM 1 pixel hold 0.125.
_SPIKE_SHARE = 0.11
_THRESHOLD = 5.0
# In binned pixels.
_RING = 4
_MOST_PEAKS = 20_000


def sky_mesh(image: np.ndarray) -> np.ndarray:
    """The median of each square of `_CELL` pixels, from a sample."""
    side = _CELL // _STRIDE
    sample = image[::_STRIDE, ::_STRIDE]
    rows, columns = (-(-size // side) for size in sample.shape)
    padded = np.full((rows * side, columns * side), np.nan, np.float32)
    padded[: len(sample), : sample.shape[1]] = sample
    mesh = robust.row_medians(padded.reshape(rows, side, columns, side).swapaxes(1, 2).reshape(rows * columns, -1))
    known = np.isfinite(mesh)
    return np.where(known, mesh, robust.median(mesh[known]) if known.any() else 0).reshape(rows, columns).astype("f4")


@kernel
def remove_spikes(image: np.ndarray) -> None:
    """Replace hot pixels, hot columns and thin cosmic rays by the mean of two neighbours."""
    rows, columns = image.shape
    rough = np.empty(columns, np.uint8)
    for row in range(2, rows - 2):
        above, here, below = image[row - 1], image[row], image[row + 1]
        for n in range(2, columns - 2):
            rough[n] = here[n] - np.float32(0.5) * min(here[n - 1] + here[n + 1], above[n] + below[n]) > np.float32(4)
        for n in range(2, columns - 2):
            if not rough[n]:
                continue
            a, b, c, d = image[row - 2, n], image[row + 2, n], here[n - 2], here[n + 2]
            base = min(a + b, c + d) / 2
            beside = min(here[n - 1] + here[n + 1], above[n] + below[n])
            if beside - 2 * base < _SPIKE_SHARE * (here[n] - base) + min(2.0, 0.25 * (here[n] - base)):
                here[n] = beside / 2


@kernel
def _smoothed(image: np.ndarray, mesh: np.ndarray, binning: int) -> np.ndarray:
    """Less the sky, binned, and smoothed by [1, 2, 1] both ways. A blank counts as sky."""
    rows, columns = image.shape[0] // binning, image.shape[1] // binning
    width, zero = columns * binning, np.float32(0)
    levels = np.empty((len(mesh), width), np.float32)
    for n in range(width):
        along = min(max((n + 0.5) / _CELL - 0.5, 0.0), mesh.shape[1] - 1.0)
        left = int(along)
        for j in range(len(mesh)):
            levels[j, n] = mesh[j, left] + (along - left) * (mesh[j, min(left + 1, mesh.shape[1] - 1)] - mesh[j, left])
    total, line = np.empty(width, np.float32), np.zeros(columns + 2, np.float32)
    recent, result = np.zeros((3, columns), np.float32), np.zeros((rows, columns), np.float32)
    for row in range(rows + 1):
        total[:] = 0
        for y in range(row * binning, min(row + 1, rows) * binning):
            along = min(max((y + 0.5) / _CELL - 0.5, 0.0), len(mesh) - 1.0)
            low, high, share = levels[int(along)], levels[min(int(along) + 1, len(mesh) - 1)], np.float32(along % 1)
            values = image[y]
            for n in range(width):
                value = values[n] - (low[n] + share * (high[n] - low[n]))
                total[n] += value if value == value else zero
        inner = line[1:]
        if binning == 1:
            for n in range(columns):
                inner[n] = total[n]
        else:
            for n in range(columns):
                value = zero
                for k in range(binning):
                    value += total[np.uint64(n * binning + k)]
                inner[n] = value
        new, middle, old, after = recent[row % 3], recent[(row + 2) % 3], recent[(row + 1) % 3], line[2:]
        for n in range(columns):
            new[n] = line[n] + inner[n] + inner[n] + after[n]
        if row:
            target = result[row - 1]
            for n in range(columns):
                target[n] = old[n] + middle[n] + middle[n] + new[n]
    return result


@kernel
def _maxima(smooth: np.ndarray, threshold: np.float32, found: np.ndarray) -> int:
    """Fill in x, y and the height above the ring around it, for each peak."""
    rows, columns = smooth.shape
    count, ring = 0, np.empty(8, np.float32)
    for row in range(1, rows - 1):
        above, here, below = smooth[row - 1], smooth[row], smooth[row + 1]
        for n in range(1, columns - 1):
            value = here[np.uint64(n)]
            if value <= threshold or value <= max(here[n - 1], above[n - 1], above[n], above[n + 1]):
                continue
            if value < max(here[n + 1], below[n - 1], below[n], below[n + 1]) or count == len(found):
                continue
            for k, (dx, dy) in enumerate(((_RING, 0), (0, _RING), (3, 3), (3, -3))):
                for side in range(2):
                    y, x = row + dy * (2 * side - 1), n + dx * (2 * side - 1)
                    sample, place = smooth[min(max(y, 0), rows - 1), min(max(x, 0), columns - 1)], 2 * k + side
                    while place and ring[place - 1] > sample:
                        ring[place] = ring[place - 1]
                        place -= 1
                    ring[place] = sample
            height = value - max((ring[3] + ring[4]) / 2, 0)
            if height > 0.8 * threshold:
                found[count, 0], found[count, 1], found[count, 2] = n, row, height
                count += 1
    return count


def find_peaks(image: np.ndarray, mesh: np.ndarray, binning: int) -> np.ndarray:
    """Rows of x, y, height and excess noise, the highest first. It suits stars about 2.5 binned pixels wide.

    The excess is the noise on a star's scale over that of independent pixels.
    """
    if min(image.shape) < 4 * binning:
        return np.empty((0, 4))
    smooth = _smoothed(image, mesh, binning)
    sample = smooth[1:-1:5, 1:-1:7].ravel()
    # Resampled frames have more noise on a star's scale than their pixels' says. Stars add only to the high side.
    low = sample[sample < 0]
    white = 6.0 * binning
    threshold = _THRESHOLD * float(np.clip(robust.sigma(low) if len(low) > 50 else white, white, 2.5 * white))
    found, excess = np.empty((_MOST_PEAKS, 4)), threshold / (_THRESHOLD * white)
    while (count := _maxima(smooth, np.float32(threshold), found)) == len(found):
        threshold = max(2 * threshold, float(np.median(found[:, 2])))
    found = found[:count]
    found[:, 3] = excess
    found[:, :2] = (found[:, :2] + 0.5) * binning - 0.5
    return found[np.argsort(-found[:, 2], kind="stable")]

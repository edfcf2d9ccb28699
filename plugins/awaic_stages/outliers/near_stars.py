"""Hits on and beside stars, where the stack's median cannot say what a frame should hold.

The frame's own stars give its profile against distance, and how far pixels stray from that. So each pixel is predicted
from this frame's seeing and from where the star falls in its pixel.
"""

import math

import numpy as np

from awaic.plugin import Frame, Pixels, Window, kernel, robust
from awaic_stages.stars import flags

# In FWHM: how far from a star it is tested, and how far out every pixel helps to make the profile.
_REACH, _CORE = 2.8, 0.8
_LEAST_SNR, _MOST_STARS, _MODEL_STARS = 30, 150, 24
# Fewer stars cannot show the profile at every phase, and a narrower one looks like a hit.
_LEAST_STARS, _LEAST_FWHM = 5, 1.5
_LEAST_IN_RING, _RINGS = 8, 70
# As a share of the profile: the least that a pixel may stray, however alike the stars are.
_LEAST_STRAY = 0.04
# A hit's two neighbours along an axis hold less than this share of it, where those of the sharpest star hold more.
_SPIKE_SHARE = 0.2
# Entries of the profile's table for each pixel of distance.
_FINENESS = 16


def testable_stars(frame: Frame) -> np.ndarray:
    """Rows of x, y, flux in units of the noise, and room for the sky; the brightest first."""
    stars = frame.read_stars()
    stars = stars[(stars["flags"] & (flags.SATURATED | flags.WIDE) == 0) & (flags.signal_to_noise(stars) > _LEAST_SNR)]
    if not frame.noise or _width(frame) < _LEAST_FWHM:
        return np.empty((0, 4))
    return np.column_stack([stars["x"], stars["y"], stars["flux"] * frame.factor / frame.noise, np.zeros(len(stars))])


def _width(frame: Frame) -> float:
    return frame.columns.get("fwhm") or robust.median(frame.read_stars()["fwhm"])


def spikes_on_stars(frame: Frame, stars: np.ndarray, pixels: Pixels, window: Window, sigmas: float) -> np.ndarray:
    """Flat indices, in the window, of the pixels that stand far out of their star's profile, alone."""
    stars, (rows, columns) = stars - (window[1].start, window[0].start, 0, 0), pixels.data.shape
    stars = stars[((stars[:, :2] > 0) & (stars[:, :2] < (columns - 1, rows - 1))).all(axis=1)][:_MOST_STARS]
    if len(stars) < _LEAST_STARS:
        return np.empty(0, np.int64)
    fwhm, unit = _width(frame), 1 / frame.noise
    reach = math.ceil(_REACH * fwhm)
    samples = np.empty((2, _MODEL_STARS * (2 * reach + 1) ** 2))
    distances, shares = samples[:, : _sample(pixels.data, unit, stars, reach, _CORE * fwhm, samples)]
    size = max(len(shares) // _RINGS, _LEAST_IN_RING)
    if len(shares) < 4 * size:
        return np.empty(0, np.int64)
    order = np.argsort(distances)[: len(shares) // size * size].reshape(-1, size)
    distances, shares = distances[order], shares[order]
    middles, levels = distances[:, size // 2], np.sort(shares, axis=1)[:, size // 2]
    strays = np.sort(np.abs(shares - np.interp(distances, middles, levels)), axis=1)[:, int(0.8 * size)] / 1.28
    steps = np.arange(_FINENESS * (1.5 * reach + 3)) / _FINENESS
    # The brightest pixel of a star may be nearer its centre than any ring's middle, and is then hardly judged.
    table = np.array([np.interp(steps, middles, levels), np.interp(steps, middles, strays, left=0.3 * levels[0])])
    found = np.empty(4096, np.int64)
    return found[: _spikes(pixels.data, unit, stars, reach, table, float(sigmas), found)]


@kernel
def _sample(data: np.ndarray, unit: float, stars: np.ndarray, reach: int, core: float, samples: np.ndarray) -> int:
    """Set each star's sky, and gather the distance and the share of the flux of the brightest stars' pixels."""
    count, corners = 0, np.empty(8)
    for n in range(len(stars)):
        x, y, known = stars[n, 0], stars[n, 1], 0
        left, top = int(x + 0.5), int(y + 0.5)
        for k in range(8):
            far = reach - k // 4
            row, column = top + (far if k % 2 else -far), left + (far if k // 2 % 2 else -far)
            if 0 <= row < data.shape[0] and 0 <= column < data.shape[1] and data[row, column] == data[row, column]:
                place, known = known, known + 1
                while place and corners[place - 1] > data[row, column]:
                    corners[place], place = corners[place - 1], place - 1
                corners[place] = data[row, column]
        middle = (known - 1) // 2
        stars[n, 3] = (corners[middle - 1] + corners[middle] + corners[middle + 1]) / 3 if known > 2 else np.nan
        for row in range(max(top - reach, 0), min(top + reach + 1, data.shape[0]) if n < _MODEL_STARS else 0):
            for column in range(max(left - reach, 0), min(left + reach + 1, data.shape[1])):
                distance = math.sqrt((column - x) ** 2 + (row - y) ** 2)
                share = (data[row, column] - stars[n, 3]) * unit / stars[n, 2]
                # Far out the profile changes slowly, and a few of the many pixels will do.
                if share == share and (column + 3 * row + n) % (1 + int((distance / core) ** 2 / 2)) == 0:
                    samples[0, count], samples[1, count], count = distance, share, count + 1
    return count


@kernel
def _spikes(
    data: np.ndarray, unit: float, stars: np.ndarray, reach: int, table: np.ndarray, sigmas: float, found: np.ndarray
) -> int:
    count, side = 0, 2 * reach + 1
    residuals, limits = np.empty((side, side)), np.empty((side, side))
    for n in range(len(stars)):
        x, y, flux, sky = stars[n, 0], stars[n, 1], stars[n, 2], stars[n, 3]
        left, top = int(x + 0.5) - reach, int(y + 0.5) - reach
        residuals[:] = np.nan
        for j in range(max(-top, 0), min(side, data.shape[0] - top)):
            for i in range(max(-left, 0), min(side, data.shape[1] - left)):
                along = _FINENESS * math.sqrt((left + i - x) ** 2 + (top + j - y) ** 2)
                at = int(along)
                model = flux * (table[0, at] + (along - at) * (table[0, at + 1] - table[0, at]))
                residuals[j, i] = (data[top + j, left + i] - sky) * unit - model
                limits[j, i] = sigmas**2 * (1 + (flux * table[1, at]) ** 2 + (_LEAST_STRAY * model) ** 2)
        for j in range(1, side - 1):
            for i in range(1, side - 1):
                own = residuals[j, i]
                if own == own and own * own > limits[j, i] and count < len(found):
                    across = (residuals[j, i - 1] + residuals[j, i + 1]) / own
                    down = (residuals[j - 1, i] + residuals[j + 1, i]) / own
                    # A dip beside a neighbour is the neighbour's doing: a cold pixel has both pairs near the profile.
                    cold = abs(across) < _SPIKE_SHARE and abs(down) < _SPIKE_SHARE
                    if cold or (own > 0 and (across < _SPIKE_SHARE or down < _SPIKE_SHARE)):
                        found[count], count = (top + j) * data.shape[1] + left + i, count + 1
    return count

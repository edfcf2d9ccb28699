"""Satellite trails: lines in a frame less the static sky, also where no single pixel stands out."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from awaic.plugin import Frame, kernel, robust
from awaic_stages.stars import flags

CLIP = 3.0
"""Scores are cut off here before they are binned, so that hits count for little."""
_SIGMAS = 7.5
_MOST_TRIED = 6
# In frame pixels: the least length, and the most that a trail with its wings is wide on each side.
_SHORTEST, _WIDEST = 48, 64
# In sigmas of one frame pixel: the least that a trail rises, and where its wings end.
_FAINTEST, _WINGS = 0.25, 0.08


@dataclass(frozen=True)
class Trail:
    """In frame pixels, as complex numbers."""

    start: complex
    end: complex
    half_width: float
    significance: float

    def pixels(self, shape: tuple[int, int]) -> np.ndarray:
        """Flat indices of all within `half_width` of it."""
        length = abs(self.end - self.start)
        along = np.arange(-self.half_width, length + self.half_width, 0.6)[:, None]
        places = (
            self.start
            + (along + 1j * np.arange(-self.half_width, self.half_width, 0.6)) * (self.end - self.start) / length
        )
        x, y = np.rint(places.real).astype(np.int64), np.rint(places.imag).astype(np.int64)
        return np.unique((y * shape[1] + x)[(x >= 0) & (x < shape[1]) & (y >= 0) & (y < shape[0])])


def binning_for(shape: tuple[int, int]) -> int:
    """It divides the squares of the test, and keeps the search small."""
    return 2 if max(shape) <= 192 else 4 if max(shape) <= 1100 else 8 if max(shape) <= 4400 else 16


def find_trails(frame: Frame, sums: np.ndarray, counts: np.ndarray) -> list[Trail]:
    """From the sums and the counts of the scores, away from sources, in squares of `binning_for` pixels."""
    binning, trails = binning_for(frame.shape), list[Trail]()
    if min(sums.shape) < 12 or counts.sum() < 0.2 * math.prod(frame.shape):
        return trails
    means, weights = _flattened(sums, counts), counts / np.float32(binning**2)
    for _ in range(_MOST_TRIED):
        significance, point, direction = _strongest_line(means * weights)
        if significance < _SIGMAS:
            break
        places = np.arange(means.shape[1]) + 1j * np.arange(len(means))[:, None]
        for _ in range(2):
            local = (places - point) / direction
            span = _extent(local, means, weights)
            point, direction = _straightened(local, means * weights, span, point, direction)
        local = (places - point) / direction
        centre, half = _width(local, means, weights, span, binning)
        ends = [(point + (at + 1j * centre) * direction + 0.5 + 0.5j) * binning - 0.5 - 0.5j for at in span]
        if _is_a_trail(frame, local - 1j * centre, means, weights, span, ends):
            beyond = (ends[1] - ends[0]) * 0.08
            trails.append(Trail(ends[0] - beyond, ends[1] + beyond, half * binning, significance))
        weights = np.where(np.abs(local.imag - centre) < half + 1, 0, weights)
    return trails


def _flattened(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The mean scores less their broad background."""
    broad = [_boxed(_boxed(each, 8).T, 8).T for each in (sums.clip(-0.7 * counts, 0.7 * counts), counts)]
    return np.asarray(
        np.where(counts > 0, sums / np.maximum(counts, 1) - broad[0] / np.maximum(broad[1], 1), 0), np.float32
    )


def _boxed(image: np.ndarray, reach: int) -> np.ndarray:
    total = np.cumsum(np.pad(image, ((reach + 1, reach), (0, 0))), axis=0, dtype=np.float32)
    return np.asarray(total[2 * reach + 1 :] - total[: -2 * reach - 1])


@kernel
def _radon(image: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Sums along all lines that drift by 0 to n - 1 columns over n rows, by doubling (Brady 1998).

    Element (d, c) is for the line that starts in column c - n and drifts by d.
    """
    count, width = first.shape
    first[:] = 0
    for row in range(len(image)):
        for column in range(image.shape[1]):
            first[row, count + column] = image[row, column]
    height = 1
    while height < count:
        for start in range(0, count, 2 * height):
            for drift in range(2 * height):
                upper, lower = first[start + drift // 2], first[start + height + drift // 2, (drift + 1) // 2 :]
                target = second[start + drift]
                for column in range(len(lower)):
                    target[column] = upper[column] + lower[column]
                for column in range(len(lower), width):
                    target[column] = upper[column]
        first, second, height = second, first, 2 * height
    return first


def _strongest_line(image: np.ndarray) -> tuple[float, complex, complex]:
    """Its significance among the lines of its direction, a point on it, and that direction."""
    best = (0.0, 0j, 1 + 0j)
    for transposed, mirrored in ((False, False), (False, True), (True, False), (True, True)):
        view = image.T if transposed else image
        view = np.ascontiguousarray(view[:, ::-1] if mirrored else view, np.float32)
        count = 1 << (len(view) - 1).bit_length()
        sums = _radon(view, *np.empty((2, count, count + view.shape[1]), np.float32))
        scores = sums[:, 1:] + sums[:, :-1]
        scores *= _inverse_roots(view.shape, count)
        drift, column = np.unravel_index(scores.argmax(), scores.shape)
        # Stripes of the detector make all the lines of their direction uneven, and so raise the bar for them.
        sample = scores[:: max(count // 16, 1), count : count + view.shape[1] // 2]
        noise = max(
            robust.sigma(sample[sample != 0]), 0.8 * robust.sigma(scores[drift, count - drift // 2 :][: view.shape[1]])
        )
        if noise > 0 and (significance := float(scores[drift, column]) / noise) > best[0]:
            ends = np.array([column + 0.5 - count, column + 0.5 - count + drift + 1j * (count - 1)])
            ends = view.shape[1] - 1 - ends.conj() if mirrored else ends
            ends = 1j * ends.conj() if transposed else ends
            best = (significance, complex(ends[0]), complex((ends[1] - ends[0]) / abs(ends[1] - ends[0])))
    return best


@lru_cache(8)
def _inverse_roots(shape: tuple[int, int], count: int) -> np.ndarray:
    lengths = _radon(np.ones(shape, np.float32), *np.empty((2, count, count + shape[1]), np.float32))
    return np.asarray(1 / np.sqrt(np.maximum(lengths[:, 1:] + lengths[:, :-1], 24)), np.float32)


def _along(local: np.ndarray, values: np.ndarray) -> tuple[int, np.ndarray]:
    """The first step of the line, and the sum of the values beside each."""
    near = np.abs(local.imag) < 1.2
    steps = np.rint(local.real[near]).astype(int)
    return (int(steps.min()), np.bincount(steps - steps.min(), values[near])) if len(steps) else (0, np.zeros(2))


def _extent(local: np.ndarray, means: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The stretch of the line that is above half of its own mean."""
    (first, sums), (_, counts) = _along(local, means * weights), _along(local, weights)
    start, stop = 0, len(sums)
    for _ in range(3):
        gains = np.append(
            0, np.cumsum(sums - 0.4 * counts * sums[start:stop].sum() / max(counts[start:stop].sum(), 1e-9))
        )
        stop = max(int(np.argmax(gains - np.minimum.accumulate(gains))), 1)
        start = int(np.argmin(gains[:stop]))
    # What lies beyond was not tested, or is too short to say.
    tested = np.cumsum(counts)
    start, stop = (0 if tested[start] < 12 else start), (len(sums) if tested[-1] - tested[stop - 1] < 12 else stop)
    return first + start - 0.5, first + stop - 0.5


def _straightened(
    local: np.ndarray, values: np.ndarray, span: tuple[float, float], point: complex, direction: complex
) -> tuple[complex, complex]:
    """Through the centroids of its two halves."""
    middle, ends = sum(span) / 2, []
    for low, high in ((span[0], middle), (middle, span[1])):
        near = (np.abs(local.imag) < 2.5) & (local.real >= low) & (local.real < high)
        total = values[near].sum()
        ends.append(
            (low + high) / 2
            + 1j * (np.clip((values[near] * local.imag[near]).sum() / total, -1.5, 1.5) if total > 0 else 0)
        )
    turn = (ends[1] - ends[0]) / abs(ends[1] - ends[0])
    return complex(point + (ends[0] - ends[0].real * turn) * direction), complex(direction * turn)


def _width(
    local: np.ndarray, means: np.ndarray, weights: np.ndarray, span: tuple[float, float], binning: int
) -> tuple[float, float]:
    """The middle and the half-width, in squares, of the band in which its wings can be seen, with a margin."""
    reach = math.ceil(_WIDEST / binning)
    near = (np.abs(local.imag) < reach + 0.5) & (local.real > span[0]) & (local.real < span[1])
    lanes = np.rint(local.imag[near]).astype(int) + reach
    counts = np.bincount(lanes, weights[near], 2 * reach + 1)
    profile = np.bincount(lanes, (means * weights)[near], 2 * reach + 1) / np.maximum(counts, 1)
    # Flattening has dug a trough on each side, so the wings end where the profile stops falling towards it.
    floor = np.percentile(profile[max(reach - 8, 0) : reach + 9], 25)
    lit = profile - floor > np.maximum(_WINGS, 2 / (binning * np.sqrt(np.maximum(counts, 1))))
    below, above = (int(np.argmin(np.append(side, False))) for side in (lit[:reach][::-1], lit[reach + 1 :]))
    return (above - below) / 2, 0.65 * (above + below + 1) + max(0.5, 2.5 / binning)


def _is_a_trail(
    frame: Frame,
    local: np.ndarray,
    means: np.ndarray,
    weights: np.ndarray,
    span: tuple[float, float],
    ends: list[complex],
) -> bool:
    """A trail is long and even. A diffraction spike fades away from its star, and a bad column is one pixel wide."""
    near = (np.abs(local.imag) < 1.2) & (local.real > span[0]) & (local.real < span[1])
    parts = (5 * (local.real[near] - span[0]) / (span[1] - span[0])).astype(int)
    counts = np.bincount(parts, weights[near], 5)
    levels = (np.bincount(parts, (means * weights)[near], 5) / np.maximum(counts, 1e-9))[counts > 0.3 * counts.mean()]
    length, direction = abs(ends[1] - ends[0]), (ends[1] - ends[0]) / abs(ends[1] - ends[0])
    if length < max(_SHORTEST, 0.12 * min(frame.shape)) or len(levels) < 3 or levels.min() < 0.3 * levels.mean():
        return False
    if levels.mean() * 2.4 * binning_for(frame.shape) < 4 * _FAINTEST:
        return False
    stars = frame.read_stars()
    stars = stars[(flags.signal_to_noise(stars) > 300) | (stars["flags"] & flags.SATURATED > 0)]
    places = (stars["x"] + 1j * stars["y"] - ends[0]) / direction
    through_a_star = ((np.abs(places.imag) < 4) & (np.abs(places.real - length / 2) < length / 2 + 40)).any()
    along_an_axis = min(abs(direction.real), abs(direction.imag)) * length < 2 * binning_for(frame.shape)
    edges = [min(end.real, end.imag, frame.shape[1] - end.real, frame.shape[0] - end.imag) for end in ends]
    crosses = max(edges) < 0.08 * max(frame.shape) and levels.max() < 1.8 * levels.min()
    if through_a_star and not crosses:
        return False
    return not along_an_axis or _is_resolved(frame, ends, abs(direction.real) > 0.5)


def _is_resolved(frame: Frame, ends: list[complex], along_rows: bool) -> bool:
    """Whether a line along the detector's axis rises and falls over more than one pixel, as a star does."""
    middle, reach = (ends[0] + ends[1]) / 2, 3 * binning_for(frame.shape) + 6
    at, size = (round(middle.imag), frame.shape[0]) if along_rows else (round(middle.real), frame.shape[1])
    if not reach // 2 <= at < size - reach // 2:
        return False
    lanes, whole = slice(max(at - reach, 0), min(at + reach + 1, size)), slice(0, frame.shape[along_rows])
    strip = frame.read((lanes, whole) if along_rows else (whole, lanes), sigma=False).data
    profile = robust.row_medians(strip if along_rows else strip.T)
    profile -= np.nanpercentile(profile, 30)
    top = int(np.nanargmax(profile))
    beside = profile[max(top - 1, 0)] + profile[min(top + 1, len(profile) - 1)]
    return bool(
        profile[top] > 3 * _FAINTEST * frame.noise
        and beside > 0.45 * profile[top]
        and min(profile[[0, -1]]) > -profile[top]
        and max(profile[[0, -1]]) < 0.5 * profile[top]
    )

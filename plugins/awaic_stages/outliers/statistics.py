"""The median and the MAD of each pixel's stack on a tile (the paper's equation 1)."""

from functools import cache

import numpy as np

from awaic.plugin import Grid, Stack, inline, kernel, robust
from awaic_stages._simd import LANES, Vector, load, maximum, minimum, store, where
from awaic_stages.overlap_area import project

MOST_SAMPLES = 64
"""The most frames that a pixel's stack can hold."""

_STRIP = 64


def stack_statistics(stack: Stack, tile: Grid, most: int = MOST_SAMPLES) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Median, MAD as a standard deviation, and depth, of each pixel's first frames. They are NaN at a depth of 0."""
    size, room = tile.shape[0] * tile.shape[1], min(len(stack), most)
    strips = -(-size // _STRIP)
    samples, depth = np.empty((room, strips * _STRIP), np.float32), np.zeros(strips * _STRIP, np.uint8)
    image = np.empty(tile.shape, np.float32)
    for number, frame in enumerate(stack):
        wanted = depth[:size].reshape(tile.shape) < most if number >= most else None
        if wanted is not None and not wanted.any():
            break
        if project(frame, tile, image, rough=True, wanted=wanted) is not None:
            _push(image.reshape(-1), samples, depth)
    median, mad = np.empty((2, len(depth)), np.float32)
    _median_and_mad(samples, depth, *_networks(), np.empty((room, _STRIP), np.float32), median, mad)
    # A small sample's MAD is too low (Croux & Rousseeuw 1992); n / (n - 0.8) is their correction for long samples.
    counts = np.arange(MOST_SAMPLES + 1)
    mad *= (robust.SIGMA_PER_MAD * counts / (counts - 0.8)).astype(np.float32)[depth]
    return median[:size].reshape(tile.shape), mad[:size].reshape(tile.shape), depth[:size].reshape(tile.shape)


@cache
def _networks() -> tuple[np.ndarray, np.ndarray]:
    """Batcher's merge exchange for every length: the pairs to put in order, and where each length's pairs start."""
    pairs: list[tuple[int, int]] = []
    starts = [0, 0]
    for length in range(1, MOST_SAMPLES + 1):
        top = part = (1 << (length - 1).bit_length()) // 2
        while part:
            merge, rest, gap = top, 0, part
            while gap:
                pairs += [(first, first + gap) for first in range(length - gap) if first & part == rest]
                merge, rest, gap = merge // 2, part, merge - part
            part //= 2
        starts.append(len(pairs))
    return np.array(pairs, np.int64) * _STRIP, np.array(starts)


@kernel
def _push(image: np.ndarray, samples: np.ndarray, depth: np.ndarray) -> None:
    for pixel in range(len(image)):
        value, count = image[pixel], depth[pixel]
        if value == value and count < len(samples):
            samples[count, pixel] = value
            depth[pixel] = count + 1


@inline
def _strip_at(strip: np.ndarray, at: int) -> tuple[Vector, ...]:
    a, b, c, d = load(strip, at), load(strip, at + 8), load(strip, at + 16), load(strip, at + 24)
    return a, b, c, d, load(strip, at + 32), load(strip, at + 40), load(strip, at + 48), load(strip, at + 56)


@kernel
def _median_and_mad(
    samples: np.ndarray,
    depth: np.ndarray,
    pairs: np.ndarray,
    starts: np.ndarray,
    strip: np.ndarray,
    median: np.ndarray,
    mad: np.ndarray,
) -> None:
    """Equation 1 without its factor. A sorting network puts the stacks of a whole strip in order side by side."""
    half, depths = np.float32(0.5), np.empty(_STRIP, np.float32)
    for start in range(0, len(depth), _STRIP):
        counts = depth[start:]
        deepest = 0
        for pixel in range(_STRIP):
            deepest, depths[pixel] = max(deepest, counts[pixel]), counts[pixel]
        for deviations in range(2):
            for layer in range(deepest):
                for lane in range(0, _STRIP, LANES):
                    values = load(samples, layer * len(depth) + start + lane)
                    values = abs(values - load(median, start + lane)) if deviations else values
                    store(strip, layer * _STRIP + lane, where(load(depths, lane) > layer, values, np.inf))
            for pair in range(starts[deepest], starts[deepest + 1]):
                low, high = pairs[pair, 0], pairs[pair, 1]
                # Loading all before storing any is three times as fast.
                firsts, seconds = _strip_at(strip, low), _strip_at(strip, high)
                for n in range(_STRIP // LANES):
                    store(strip, low + n * LANES, minimum(firsts[n], seconds[n]))
                    store(strip, high + n * LANES, maximum(firsts[n], seconds[n]))
            target = mad[start:] if deviations else median[start:]
            for pixel in range(_STRIP):
                count = np.int64(counts[pixel])
                target[pixel] = np.nan
                if count:
                    target[pixel] = half * strip[(count - 1) >> 1, pixel] + half * strip[count >> 1, pixel]

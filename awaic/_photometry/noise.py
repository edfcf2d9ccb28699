"""The correlation of the co-add's noise, and what it does to the error of an aperture's sum.

Frame pixels have independent errors, so the covariance of two co-add pixels is the sum, over frame pixels, of the
variance times the two responses to that pixel. The responses are measured with single bright pixels.
"""

import math

import numpy as np

from awaic._model.interpolator import Interpolator
from awaic._photometry.stand_ins import SIDE, WIDEST_REACH, Bench, Placement

_MOST_CELLS_A_SIDE = 16
_NEGLIGIBLE = 1e-3


def kernel_reach(interpolator: Interpolator, placement: Placement, pixel_scale: float) -> int:
    """How many grid pixels from a frame pixel the interpolator spreads it."""
    cell = 2 * placement.reach + 1
    bench = Bench(interpolator, [placement], pixel_scale, cell)
    response = np.abs(_responses(bench, [0], 1, cell, np.zeros((1, 2)))[0])
    rings = np.abs(np.indices(response.shape) - placement.reach).max(axis=0)
    within = np.bincount(rings.ravel(), response.ravel()).cumsum()
    return int(np.searchsorted(within, (1 - _NEGLIGIBLE) * within[-1])) + 1


def layout(reach: int, stretch: float) -> tuple[int, int]:
    """The number of cells along a side of the test image, and their size."""
    cell = 2 * min(reach + math.ceil(stretch / 2), WIDEST_REACH) + 1
    count = min(int(SIDE * min(stretch, 1) / cell), _MOST_CELLS_A_SIDE)
    return max(count, 2 if cell < WIDEST_REACH else 1), cell


def covariance(bench: Bench, count: int, cell: int) -> np.ndarray:
    """The covariance of two co-add pixels by their offset, with zero in the middle. It sums to 1."""
    numbers = list(range(len(bench.placements)))[:: -(-len(bench.placements) // count**2)]
    jitter = np.random.default_rng(0).uniform(-0.5, 0.5, (count**2, 2))
    owners = np.arange(count**2) % len(numbers)
    responses = _responses(bench, numbers, count, cell, jitter)
    noises = np.array([bench.placements[n].frame.noise for n in numbers])[owners]
    # The frame pixels in each grid pixel that one response stands for.
    shares = np.array([bench.placements[n].density for n in numbers])[owners] / np.bincount(owners)[owners]
    if len(numbers) > 1 and abs((responses.sum(axis=(1, 2)) * shares / noises).sum() - 1) > 0.5:
        # A median or a clipped mean ignores a pixel that is bright in one frame only.
        responses, shares = _responses(bench, numbers[:1], count, cell, jitter), np.ones(count**2)
    size = (2 * cell, 2 * cell)
    power = np.einsum("n,nyx->yx", shares, np.abs(np.fft.rfft2(responses, size)) ** 2)
    if not power[0, 0] > 0:
        raise ValueError("a bright pixel left no trace in the co-add")
    return np.fft.fftshift(np.fft.irfft2(power / power[0, 0], size))[1:, 1:]


def _responses(bench: Bench, numbers: list[int], count: int, cell: int, jitter: np.ndarray) -> np.ndarray:
    """Each cell gets one pixel that is 1 sigma high, from each of the stand-ins in turn."""
    places, images = bench.centers(count, cell) + jitter, {}
    for turn, number in enumerate(numbers):
        placement = bench.placements[number]
        x, y = np.rint(placement.to_frame(places[turn :: len(numbers)])).astype(int).T
        images[number] = np.zeros(placement.frame.shape, np.float32)
        images[number][y, x] = placement.frame.noise
    return np.nan_to_num(bench.coadd(images, count, cell))


def with_correlated_frames(covariance: np.ndarray, correlation: np.ndarray, stretch: float) -> np.ndarray:
    """The covariance if the frames' own pixels correlate so, along each axis. A frame pixel spans `stretch`."""
    reach = math.ceil((len(correlation) + 1) * stretch)
    shares = np.interp(
        np.abs(np.arange(-reach, reach + 1)) / stretch, range(len(correlation) + 2), [1, *correlation, 0]
    )
    shares *= (1 + 2 * correlation.sum()) / shares.sum()
    for _ in range(2):
        covariance = np.array([np.convolve(row, shares) for row in covariance]).T
    return covariance


def noise_factors(covariance: np.ndarray, radii: np.ndarray, stated: float | None = None) -> np.ndarray:
    """The error of a circle's sum over the root of its summed variances, on average over its place in a pixel.

    Pixels are flat, so two points of the image have the covariance of the pixels, interpolated bilinearly. The
    variance of the sum is its integral over offsets, each times the area that the circle shares with its shifted copy.
    `stated` is the variance that a pixel is said to have, if that is not the middle of `covariance`.
    """
    middle = len(covariance) // 2
    parts = int(np.clip(200 // len(covariance), 1, 12))
    offsets = np.arange(-(middle + 1) * parts, (middle + 1) * parts + 1) / parts
    below, beyond = np.divmod(offsets + middle + 1, 1)
    fine = np.pad(covariance, (1, 2))
    for _ in range(2):
        fine = (fine[below.astype(int)] * (1 - beyond[:, None]) + fine[below.astype(int) + 1] * beyond[:, None]).T
    distances = np.hypot(offsets[:, None], offsets).ravel()
    rings = np.rint(distances * 2 * parts).astype(int)
    counts = np.bincount(rings)
    apart = np.minimum(np.bincount(rings, distances) / np.maximum(counts, 1) / (2 * radii[:, None]), 1)
    shared = (np.arccos(apart) - apart * np.sqrt(1 - apart**2)) * 2 / np.pi
    variance = (shared * np.bincount(rings, fine.ravel())).sum(axis=1) / parts**2
    return np.sqrt(variance.clip(0) / (stated or covariance[middle, middle]))

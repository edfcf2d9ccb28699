"""Point sources on the model's pixels. A point is a row of x, y and flux.

It is spread over a few pixels with the weights of Lagrange's interpolation, which any PRF that the pixels sample cannot
tell from a true point.
"""

import math

import numpy as np

from awaic.plugin import inline, kernel
from awaic_stages.stars.neighbours import pairs_within

_NODES = 8
REACH = _NODES // 2 + 1


@inline
def _weights(offset: float, spread: float, taps: np.ndarray) -> None:
    """For the pixels from 4 before a point's own to 5 after it. `spread` adds that much variance."""
    taps[:] = 0
    for n in range(_NODES):
        weight = 1.0
        for k in range(_NODES):
            weight *= 1.0 if k == n else (offset - (k - _NODES // 2 + 1)) / (n - k)
        taps[n] += weight * spread / 2
        taps[n + 1] += weight * (1 - spread)
        taps[n + 2] += weight * spread / 2


@kernel
def add_points(image: np.ndarray, points: np.ndarray, spread: float) -> None:
    across, down = np.empty(_NODES + 2), np.empty(_NODES + 2)
    for n in range(len(points)):
        left, top = math.floor(points[n, 0]), math.floor(points[n, 1])
        _weights(points[n, 0] - left, spread, across)
        _weights(points[n, 1] - top, spread, down)
        left, top = left - _NODES // 2, top - _NODES // 2
        for j in range(max(-top, 0), min(_NODES + 2, image.shape[0] - top)):
            for i in range(max(-left, 0), min(_NODES + 2, image.shape[1] - left)):
                image[top + j, left + i] += points[n, 2] * down[j] * across[i]


@kernel
def point_slopes(gradient: np.ndarray, points: np.ndarray, spread: float, slopes: np.ndarray) -> None:
    """From the gradient of anything by the pixels, that by each point's x, y and flux."""
    taps, step = np.empty((4, _NODES + 2)), 1e-5
    for n in range(len(points)):
        left, top = math.floor(points[n, 0]), math.floor(points[n, 1])
        for k in range(4):
            _weights((points[n, 1] - top if k // 2 else points[n, 0] - left) + k % 2 * step, spread, taps[k])
        left, top, plain, by_x, by_y = left - _NODES // 2, top - _NODES // 2, 0.0, 0.0, 0.0
        for j in range(max(-top, 0), min(_NODES + 2, gradient.shape[0] - top)):
            for i in range(max(-left, 0), min(_NODES + 2, gradient.shape[1] - left)):
                value = gradient[top + j, left + i]
                plain += value * taps[2, j] * taps[0, i]
                by_x += value * taps[2, j] * (taps[1, i] - taps[0, i])
                by_y += value * (taps[3, j] - taps[2, j]) * taps[0, i]
        slopes[n, 0], slopes[n, 1], slopes[n, 2] = by_x * points[n, 2] / step, by_y * points[n, 2] / step, plain


def beams(shape: tuple[int, int], points: np.ndarray, fwhm: float, errors: np.ndarray | None = None) -> np.ndarray:
    """The points as Gaussians, sampled at the pixels' centres; or, given the errors of flux and place, the variance."""
    image, sigma = np.zeros(shape, np.float32), fwhm / math.sqrt(8 * math.log(2))
    reach = math.ceil(5 * sigma)
    for n, (x, y, flux) in enumerate(points[:, :3].tolist()):
        rows, columns = (
            np.arange(max(round(at) - reach, 0), min(round(at) + reach + 1, size))
            for at, size in zip((y, x), shape, strict=True)
        )
        if len(rows) and len(columns):
            squared = ((rows[:, None] - y) ** 2 + (columns - x) ** 2) / sigma**2
            beam = np.exp(-squared / 2) / (2 * math.pi * sigma**2)
            values = (
                flux * beam
                if errors is None
                else beam**2 * (errors[n, 0] ** 2 + squared * (flux * errors[n, 1] / sigma) ** 2)
            )
            image[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1] += values
    return image


def shared_variances(points: np.ndarray, fwhm: float) -> np.ndarray:
    """By how much neighbours, whose places are as free as its own, raise the variance of each point's flux.

    It is the inverse of the Fisher matrix of Gaussians, whose overlaps have a closed form.
    """
    places, factors = points[:, 0] + 1j * points[:, 1], np.ones(len(points))
    own, other = pairs_within(places, places, 1.5 * fwhm)
    for n in np.flatnonzero(np.bincount(own) > 1):
        group = np.append(n, other[(own == n) & (other != n)])
        # In the sigma of two Gaussians' overlap.
        apart = (points[group, None, :2] - points[group, :2]) * 2 * math.sqrt(math.log(2)) / fwhm
        blocks = np.ones((len(group), len(group), 3, 3))
        blocks[..., 0, 1:], blocks[..., 1:, 0] = apart, -apart
        blocks[..., 1:, 1:] = np.eye(2) - apart[..., None] * apart[..., None, :]
        blocks *= np.exp(-(apart**2).sum(axis=-1) / 2)[..., None, None]
        fisher = blocks.transpose(0, 2, 1, 3).reshape(3 * len(group), -1)
        factors[n] = np.linalg.inv(fisher + 1e-7 * np.eye(len(fisher)))[0, 0]
    return factors

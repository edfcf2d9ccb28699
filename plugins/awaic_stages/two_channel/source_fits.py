"""Fitting a few sources on a quadratic background, in an image with white noise and one PSF.

A source is a row of x, y, flux, and how its profile is stretched: in all directions, along the axes, and along the
diagonals. The stretches are logarithms, and 0 for a point.
"""

import math

import numpy as np

from awaic.plugin import inline, kernel

X, Y, FLUX, SIZE, PLUS, CROSS = range(6)
OVERSAMPLING = 8
"""Of the table of the PSF."""
BACKGROUND, POINT, STRETCHED = 6, 3, 6
"""How many figures each has."""
_LIMITS = (-0.35, 0.9)


@inline
def _look_up(table: np.ndarray, x: float, y: float) -> tuple[float, float, float]:
    """The PSF and its slopes."""
    x, y = x * OVERSAMPLING + len(table) // 2, y * OVERSAMPLING + len(table) // 2
    if not (0 <= x < len(table) - 1 and 0 <= y < len(table) - 1):
        return 0.0, 0.0, 0.0
    i, j = int(x), int(y)
    a, b, c, d, u, v = table[j, i], table[j, i + 1], table[j + 1, i], table[j + 1, i + 1], x - i, y - j
    low, high = a + u * (b - a), c + u * (d - c)
    return low + v * (high - low), OVERSAMPLING * (b - a + v * (d - c - b + a)), OVERSAMPLING * (high - low)


@inline
def _unstretching(source: np.ndarray) -> tuple[float, float, float]:
    shrink, unit = math.exp(-source[SIZE]), math.sqrt(1 + source[PLUS] ** 2 + source[CROSS] ** 2)
    return shrink * (unit - source[PLUS]), shrink * (unit + source[PLUS]), -shrink * source[CROSS]


@kernel
def draw(image: np.ndarray, table: np.ndarray, sources: np.ndarray, sign: float) -> None:
    for source in sources:
        xx, yy, xy = _unstretching(source)
        reach, height = len(table) // 2 // OVERSAMPLING, sign * source[FLUX] * math.exp(-2 * source[SIZE])
        for row in range(max(int(source[Y]) - reach, 0), min(int(source[Y]) + reach + 2, image.shape[0])):
            for column in range(max(int(source[X]) - reach, 0), min(int(source[X]) + reach + 2, image.shape[1])):
                x, y = column - source[X], row - source[Y]
                image[row, column] += height * _look_up(table, xx * x + xy * y, yy * y + xy * x)[0]


@kernel
def _invert(matrix: np.ndarray, count: int) -> None:
    """In place, by Gauss and Jordan. The matrix is positive."""
    for k in range(count):
        pivot = 1 / matrix[k, k] if matrix[k, k] > 0 else 0.0
        matrix[k, k] = 1
        for i in range(count):
            matrix[k, i] *= pivot
        for j in range(count):
            if j != k:
                factor, matrix[j, k] = matrix[j, k], 0.0
                for i in range(count):
                    matrix[j, i] -= factor * matrix[k, i]


@kernel
def fit(
    image: np.ndarray,
    weights: np.ndarray,
    table: np.ndarray,
    sources: np.ndarray,
    free: np.ndarray,
    middle: complex,
    radius: float,
    errors: np.ndarray,
) -> float:
    """Adjust the first `free[n]` figures of source n. The image still holds the sources. Returns the chi-square.

    The pixels are those within `radius` of `middle`. `errors` gets each figure's.
    """
    count, owner, figure = BACKGROUND, np.full(BACKGROUND + sources.size, -1), np.full(BACKGROUND + sources.size, FLUX)
    for n in range(len(sources)):
        for k in range(free[n]):
            owner[count], figure[count] = n, k
            count += 1
    matrix, target, terms, background = (
        np.empty((count, count)),
        np.empty(count),
        np.empty(count),
        np.zeros(BACKGROUND),
    )
    middle_x, middle_y, chi_square, before = np.rint(middle.real), np.rint(middle.imag), 0.0, np.inf
    shapes = np.empty((len(sources), 3))
    for turn in range(14):
        matrix[:], target[:], chi_square = 0.0, 0.0, 0.0
        for n in range(len(sources)):
            shapes[n, 0], shapes[n, 1], shapes[n, 2] = _unstretching(sources[n])
        for row in range(max(int(middle_y - radius), 0), min(int(middle_y + radius) + 1, image.shape[0])):
            for column in range(max(int(middle_x - radius), 0), min(int(middle_x + radius) + 1, image.shape[1])):
                u, v = (column - middle_x) / radius, (row - middle_y) / radius
                if u * u + v * v > 1:
                    continue
                residual = float(image[row, column])
                for k, term in enumerate((1.0, u, v, u * u, v * v, u * v)):
                    terms[k] = term
                    residual -= term * background[k]
                at = BACKGROUND
                for n in range(len(sources)):
                    source, xx, yy, xy = sources[n], shapes[n, 0], shapes[n, 1], shapes[n, 2]
                    x, y = column - source[X], row - source[Y]
                    x, y, dimming = xx * x + xy * y, yy * y + xy * x, xx * yy - xy * xy
                    value, by_x, by_y = _look_up(table, x, y)
                    height = source[FLUX] * dimming
                    residual -= height * value
                    terms[at + X], terms[at + Y] = -height * (by_x * xx + by_y * xy), -height * (by_y * yy + by_x * xy)
                    terms[at + FLUX] = dimming * value
                    if free[n] > 3:
                        terms[at + SIZE] = -height * (2 * value + by_x * x + by_y * y)
                        terms[at + PLUS], terms[at + CROSS] = (
                            height * (by_y * y - by_x * x),
                            -height * (by_x * y + by_y * x),
                        )
                    at += free[n]
                weight = weights[row, column]
                chi_square += weight * residual * residual
                for a in range(count):
                    weighted = weight * terms[a]
                    target[a] += weighted * residual
                    for b in range(a + 1):
                        matrix[a, b] += weighted * terms[b]
        for a in range(count):
            for b in range(a):
                matrix[b, a] = matrix[a, b]
            # Only the fluxes and the background are linear. The rest are held back a little, and wholly at first.
            held = figure[a] != FLUX
            matrix[a, a] = matrix[a, a] * (1e6 if held and not turn else 1 + 1e-9) + (2.0 if held else 1e-30)
        _invert(matrix, count)
        if turn > 1 and abs(before - chi_square) < 0.05 + 1e-4 * chi_square:
            break
        before = chi_square
        for a in range(count):
            step = 0.0
            for b in range(count):
                step += matrix[a, b] * target[b]
            n, k = owner[a], figure[a]
            if a < BACKGROUND:
                background[a] += step
            elif k == FLUX:
                sources[n, k] += step
            elif k < FLUX:
                sources[n, k] += min(max(step, -0.1 * radius), 0.1 * radius)
            else:
                sources[n, k] = min(
                    max(sources[n, k] + min(max(step, -0.15), 0.15), _LIMITS[0]),
                    _LIMITS[1] if k == SIZE else -_LIMITS[0],
                )
    for a in range(BACKGROUND, count):
        errors[owner[a], figure[a]] = math.sqrt(max(matrix[a, a], 0.0))
    return chi_square

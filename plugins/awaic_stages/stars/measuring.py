"""The position, size, shape and flux of sources. Values are in units of the image's noise."""

from typing import Any

import numpy as np

from awaic.plugin import inline, kernel

X, Y, SKY, XX, YY, XY, FLUX, AREA, PEAK, MISSING, WIDE_FLUX, WIDE_AREA = range(12)
"""The columns of a measurement. XX, YY and XY are the second moments of the Gaussian that fits. An AREA is that of the
blank sky which would have the same variance. MISSING is 1 for a source that is cut, or whose centre is uncertain."""
FWHM_PER_SIGMA = 2.3548
# In FWHM.
_APERTURE, _WIDE_APERTURE = 1.25, 3.5
# A narrower weight would pull the centres of undersampled stars towards those of the pixels.
_LEAST_WEIGHT = 1.2
_SKY_SAMPLES = 400


def measure(image: np.ndarray, places: np.ndarray, sigma: float, adapt: bool = False) -> np.ndarray:
    """A row for each place, NaN where nothing can be measured.

    The weights are a Gaussian of `sigma` or, with `adapt`, each source's own.
    """
    rows = np.full((len(places), WIDE_AREA + 1), np.nan)
    rows[:, :2] = places[:, :2]
    _measure(image, rows, float(sigma), adapt, np.empty(_SKY_SAMPLES, np.float32), np.empty((2, 512)))
    return rows


def add_wide_fluxes(image: np.ndarray, rows: np.ndarray, chosen: np.ndarray, sigma: float) -> None:
    _wide_fluxes(image, rows, chosen, max(FWHM_PER_SIGMA * sigma, 2.0), np.empty(_SKY_SAMPLES, np.float32))


@inline
def _pixel(image: np.ndarray, row: int, column: int) -> Any:
    inside = 0 <= row < image.shape[0] and 0 <= column < image.shape[1]
    return image[np.uint64(row), np.uint64(column)] if inside else np.float32(np.nan)


@inline
def _part(values: np.ndarray, low: int, high: int, middle: int) -> None:
    """Hoare's selection: the lesser values go before `middle`. numba's own takes seconds to compile."""
    while low < high:
        pivot, i, j = values[middle], low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while values[j] > pivot:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        low, high = i if j < middle else low, j if middle < i else high


@kernel
def _sky(image: np.ndarray, x: float, y: float, inner: float, outer: float, samples: np.ndarray) -> tuple[float, int]:
    """The mean of the middle half of a ring's values, and how many pixels that is worth."""
    step = int(np.sqrt(np.pi * (outer * outer - inner * inner) / (0.7 * len(samples)))) + 1
    reach, count, column, row = int(outer / step) * step, 0, int(x + 0.5), int(y + 0.5)
    for dy in range(-reach, reach + 1, step):
        for dx in range(-reach, reach + 1, step):
            if inner * inner <= dx * dx + dy * dy <= outer * outer and count < len(samples):
                value = _pixel(image, row + dy, column + dx)
                samples[count] = value
                count += value == value
    if count < 8:
        return np.nan, count
    first, last, total = count // 4, count - 1 - count // 4, 0.0
    _part(samples, 0, count - 1, first)
    _part(samples, first, count - 1, last)
    for n in range(first, last + 1):
        total += samples[n]
    return total / (last + 1 - first), count * 5 // 6


@kernel
def _moments(image: np.ndarray, row: np.ndarray, sigma: float, weights: np.ndarray) -> tuple[float, ...]:
    """The weighted sum, and the first and second moments. A blank takes its opposite's value."""
    reach = min(int(3.5 * sigma) + 1, 250)
    left, top = int(row[X] + 0.5) - reach, int(row[Y] + 0.5) - reach
    for n in range(2 * reach + 1):
        weights[0, n] = np.exp(-0.5 * ((left + n - row[X]) / sigma) ** 2)
        weights[1, n] = np.exp(-0.5 * ((top + n - row[Y]) / sigma) ** 2)
    total = first_x = first_y = xx = yy = xy = 0.0
    for j in range(2 * reach + 1):
        dy, line, line_x, line_xx = top + j - row[Y], 0.0, 0.0, 0.0
        for i in range(2 * reach + 1):
            value, dx = _pixel(image, top + j, left + i), left + i - row[X]
            if value != value:
                value = _pixel(image, int(row[Y] - dy + 0.5), int(row[X] - dx + 0.5))
            weighted = (value - row[SKY]) * weights[0, i] if value == value else 0.0
            line, line_x, line_xx = line + weighted, line_x + weighted * dx, line_xx + weighted * dx * dx
        line, line_x, line_xx = line * weights[1, j], line_x * weights[1, j], line_xx * weights[1, j]
        total, first_x, first_y = total + line, first_x + line_x, first_y + line * dy
        xx, yy, xy = xx + line_xx, yy + line * dy * dy, xy + line_x * dy
    return total, first_x / total, first_y / total, xx / total, yy / total, xy / total


@inline
def _unweighted(xx: float, yy: float, xy: float, weight: float) -> tuple[float, float, float]:
    """The moments of the Gaussian that has these under a round weight of this variance."""
    mean, spread = (xx + yy) / 2, np.sqrt((xx - yy) ** 2 / 4 + xy * xy) + 1e-12
    long, short = (min(max(mean + spread, 0.02), 0.94 * weight), min(max(mean - spread, 0.02), 0.94 * weight))
    long, short = long * weight / (weight - long), short * weight / (weight - short)
    share = (long - short) / 2 / spread
    return (long + short) / 2 + share * (xx - mean), (long + short) / 2 + share * (yy - mean), share * xy


@kernel
def _measure(
    image: np.ndarray, rows: np.ndarray, start: float, adapt: bool, samples: np.ndarray, weights: np.ndarray
) -> None:
    for n in range(len(rows)):
        row, sigma, sky_for, count = rows[n], max(start, _LEAST_WEIGHT), 0.0, 0
        from_x, from_y, settled, total, xx, yy, xy = row[X], row[Y], False, 0.0, 0.0, 0.0, 0.0
        for _ in range(16 if adapt else 8):
            if not 0.75 * sky_for < sigma < 1.33 * sky_for:
                sky_for, fwhm = sigma, FWHM_PER_SIGMA * sigma
                row[SKY], count = _sky(image, row[X], row[Y], 2.4 * fwhm, 3.4 * fwhm + 1, samples[:200])
            total, dx, dy, xx, yy, xy = _moments(image, row, sigma, weights)
            if not total > 0:
                break
            xx, yy, xy = _unweighted(xx - dx * dx, yy - dy * dy, xy - dx * dy, sigma * sigma)
            gain = min(1 + (xx + yy) / (2 * sigma * sigma), 2.5)
            row[X] += min(max(gain * dx, -sigma), sigma)
            row[Y] += min(max(gain * dy, -sigma), sigma)
            size = min(max(np.sqrt((xx + yy) / 2), _LEAST_WEIGHT, sigma / 1.5), 1.5 * sigma, 20.0) if adapt else sigma
            settled, sigma = abs(dx) + abs(dy) < 0.003 * sigma and abs(size / sigma - 1) < 0.01, size
            if settled:
                break
        if not total > 0 or np.hypot(row[X] - from_x, row[Y] - from_y) > 2 * max(sigma, start) + 1:
            row[X] = row[Y] = np.nan
            continue
        row[XX], row[YY], row[XY] = xx, yy, xy
        _aperture(image, row, _APERTURE * max(FWHM_PER_SIGMA * (sigma if adapt else start), 1.6))
        row[AREA] += row[AREA] ** 2 / count
        row[MISSING] = max(row[MISSING], 1 - settled)


@kernel
def _aperture(image: np.ndarray, row: np.ndarray, radius: float) -> None:
    flux = area = missing = 0.0
    peak, reach = -np.inf, int(radius) + 2
    for y in range(int(row[Y] + 0.5) - reach, int(row[Y] + 0.5) + reach + 1):
        for x in range(int(row[X] + 0.5) - reach, int(row[X] + 0.5) + reach + 1):
            distance = np.sqrt((x - row[X]) ** 2 + (y - row[Y]) ** 2)
            share, value = min(radius + 0.5 - distance, 1.0), _pixel(image, y, x)
            if share <= 0:
                continue
            if value != value:
                value = _pixel(image, int(2 * row[Y] - y + 0.5), int(2 * row[X] - x + 0.5))
                missing = 1.0 if distance < 0.75 * radius or value != value else missing
            if value == value:
                flux, area = flux + share * (value - row[SKY]), area + share
                peak = max(peak, value) if distance < 0.6 * radius else peak
    row[FLUX], row[AREA], row[PEAK], row[MISSING] = flux, area, peak, missing


@kernel
def _wide_fluxes(image: np.ndarray, rows: np.ndarray, chosen: np.ndarray, fwhm: float, samples: np.ndarray) -> None:
    """A pixel that is much brighter than its opposite holds a neighbour's light, and takes the opposite's value."""
    radius = _WIDE_APERTURE * fwhm
    for n in chosen:
        row, reach = rows[n], int(radius) + 2
        sky, count = _sky(image, row[X], row[Y], 1.2 * radius, 1.8 * radius, samples)
        flux = area = 0.0
        for y in range(int(row[Y] + 0.5) - reach, int(row[Y] + 0.5) + reach + 1):
            for x in range(int(row[X] + 0.5) - reach, int(row[X] + 0.5) + reach + 1):
                distance = np.sqrt((x - row[X]) ** 2 + (y - row[Y]) ** 2)
                share, value = min(radius + 0.5 - distance, 1.0), _pixel(image, y, x) - sky
                if share <= 0:
                    continue
                opposite = _pixel(image, int(2 * row[Y] - y + 0.5), int(2 * row[X] - x + 0.5)) - sky
                if value != value or (distance > 1.5 * fwhm and value - opposite > 5 + 2 * abs(opposite)):
                    value = opposite
                flux, area = flux + share * value, area + share
        row[WIDE_FLUX], row[WIDE_AREA] = flux, area + area * area / max(count, 1)

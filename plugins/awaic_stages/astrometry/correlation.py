"""Aligning a frame by its whole image, where single stars are too faint or too crowded to match."""

import math

import numpy as np

from awaic.plugin import Frame, robust
from awaic_stages.stars.catalogue import in_noise_units

LARGEST = 2048
"""Of a larger frame, the middle is used."""
# In sigmas of the correlation at other offsets, of which there are millions.
_SIGNIFICANT, _PATCH_SIGNIFICANT = 9.0, 6.0
_SMOOTHING, _BACKGROUND = 1.5, 12.0
_PATCHES, _PATCH_REACH = 3, 12
_FLIPS = ((1, 1), (-1, -1), (1, -1), (-1, 1))


def correlate(frame: Frame, anchor: Frame) -> tuple[np.ndarray, np.ndarray] | None:
    """Pixel positions, as complex numbers, in the frame and in the anchor that show the same sky; None if unsure.

    The frame may be shifted, flipped or mirrored, and turned by a degree or so.
    """
    (image, corner), (target, origin) = _prepared(frame), _prepared(anchor)
    for down, across in _FLIPS:
        flipped = image[::down, ::across]
        shift, significance = _peak(flipped, target, None)
        if significance > _SIGNIFICANT:
            break
    else:
        return None
    factor, shift = _refined(flipped, target, shift)
    rows, columns = (size - 1 for size in image.shape)
    points = np.array([0, columns, 1j * rows, columns + 1j * rows])
    x, y = (
        at if way > 0 else last - at for at, way, last in ((points.real, across, columns), (points.imag, down, rows))
    )
    return x + 1j * y + corner, factor * points + shift + origin


def _prepared(frame: Frame) -> tuple[np.ndarray, complex]:
    """Without what belongs to the detector: hot pixels, stripes and the broad background."""
    from scipy.ndimage import uniform_filter

    rows, columns = (slice(max(size - LARGEST, 0) // 2, min((size + LARGEST) // 2, size)) for size in frame.shape)
    image = in_noise_units(frame, (rows, columns))
    known = np.isfinite(image)
    for view in (image, image.T):
        view -= np.nan_to_num(robust.row_medians(view))[:, None]
    image = np.where(known, np.arcsinh(image / 5), 0)
    side = int(2 * _BACKGROUND) + 1
    image -= uniform_filter(image, side) / uniform_filter(known.astype(np.float32), side).clip(0.1)
    return np.where(known, image, 0).astype(np.float32), complex(columns.start, rows.start)


def _peak(image: np.ndarray, target: np.ndarray, reach: int | None, fixed: complex = 0) -> tuple[complex, float]:
    """What to add to a position in the image to get that in the target, and how far the match stands out.

    At the offset `fixed`, the detector's pixels lie on themselves.
    """
    from scipy import fft
    from scipy.ndimage import gaussian_filter

    shape = [fft.next_fast_len(int(1.4 * max(a, b)), real=True) for a, b in zip(image.shape, target.shape, strict=True)]
    match = fft.fftshift(fft.irfft2(fft.rfft2(target, shape) * fft.rfft2(image, shape).conj(), shape))
    middle = np.array(shape) // 2
    y, x = middle + np.rint([fixed.imag, fixed.real]).astype(int)
    if 0 < y < shape[0] - 1 and 0 < x < shape[1] - 1:
        match[y, x] = (match[y - 1, x] + match[y + 1, x] + match[y, x - 1] + match[y, x + 1]) / 4
    match = gaussian_filter(match, _SMOOTHING * math.sqrt(2))
    noise = robust.sigma(
        match[tuple(slice(at - size // 6, at + size // 6, 2) for at, size in zip(middle, shape, strict=True))]
    )
    low = np.maximum(middle - (reach or max(shape)), 1)
    part = match[low[0] : -low[0], low[1] : -low[1]]
    y, x = np.unravel_index(part.argmax(), part.shape) + low
    top = float(match[y, x])
    dx, dy = (
        (after - before) / (2 * (2 * top - before - after) or 1)
        for before, after in ((match[y, x - 1], match[y, x + 1]), (match[y - 1, x], match[y + 1, x]))
    )
    # Chance pairs of bright sources make peaks too, but many of one height.
    match[max(y - 15, 0) : y + 16, max(x - 15, 0) : x + 16] = 0
    stands_out = noise > 0 and (reach is not None or top > 1.5 * match.max())
    return complex(x + dx - middle[1], y + dy - middle[0]), top / noise if stands_out else 0.0


def _refined(image: np.ndarray, target: np.ndarray, shift: complex) -> tuple[complex, complex]:
    """The turn and the shift, from the offsets of patches, if enough of them show one."""
    whole = np.rint([shift.imag, shift.real]).astype(int)
    low, high = np.maximum(-whole, 0), np.minimum(image.shape, target.shape - whole)
    edges = np.linspace(low, high, _PATCHES + 1).astype(int)
    found = []
    for j, i in np.ndindex(_PATCHES, _PATCHES) if (high - low).min() > 48 * _PATCHES else ():
        top, bottom, left, right = edges[j, 0], edges[j + 1, 0], edges[i, 1], edges[i + 1, 1]
        there = target[top + whole[0] : bottom + whole[0], left + whole[1] : right + whole[1]]
        offset, significance = _peak(image[top:bottom, left:right], there, _PATCH_REACH, -complex(*whole[::-1]))
        if significance > _PATCH_SIGNIFICANT:
            found.append(
                (complex(left + right - 1, top + bottom - 1) / 2, offset + complex(*whole[::-1]), significance)
            )
    if len(found) < 4:
        return 1, shift
    z, offsets, weights = np.array(found).T
    design = np.column_stack([z, np.ones(len(z))]) * weights[:, None]
    turn, start = np.linalg.lstsq(design, offsets * weights, rcond=None)[0]
    left_over, plain = (np.linalg.norm((offsets - model) * weights) for model in (turn * z + start, shift))
    return (1 + turn, start) if left_over < 0.4 * plain else (1, shift)

"""Filling masked pixels that lie on a source, before a frame is spread by its PRF.

The PRF-weighted average takes a masked pixel for one that is like its neighbours. On a star's core that loses flux.
"""

import numpy as np

from awaic.plugin import Frame, Pixels, Stack, Window, kernel

# In the sky's noise: a hole is on a source if a pixel beside it is this high.
_BRIGHT = 6.0
# In pixels: the widest hole that other frames fill, and how many of them are asked and used.
_WIDEST, _MOST_ASKED, _MOST_USED = 24, 8, 4
_MOST_HOLES = 2048


def fill_holes(frame: Frame, pixels: Pixels, window: Window, stack: Stack) -> None:
    """A lone pixel is interpolated, and a larger hole takes the mean of the frames that have no hole there."""
    if not frame.noise:
        return
    found = np.empty((_MOST_HOLES, 2), np.int64)
    sigma = np.empty((0, 0), np.float32) if pixels.sigma is None else pixels.sigma
    count = _fill_lone(pixels.data, sigma, np.float32(frame.level), np.float32(_BRIGHT * frame.noise), found)
    if not count or len(stack) < 2:
        return
    done = np.zeros(pixels.data.shape, bool)
    for row, column in found[:count].tolist():
        if not done[row, column]:
            rows, columns = _hole_at(pixels.data, row, column)
            done[rows, columns] = True
            if max(np.ptp(rows), np.ptp(columns)) < _WIDEST:
                _borrow(frame, pixels, (rows, columns), window, stack)


def _hole_at(data: np.ndarray, row: int, column: int) -> tuple[np.ndarray, np.ndarray]:
    from scipy.ndimage import label

    top, left = max(row - _WIDEST, 0), max(column - _WIDEST, 0)
    labels = label(np.isnan(data[top : row + _WIDEST + 1, left : column + _WIDEST + 1]))[0]
    rows, columns = np.nonzero(labels == labels[row - top, column - left])
    return rows + top, columns + left


def _borrow(frame: Frame, pixels: Pixels, hole: tuple[np.ndarray, np.ndarray], window: Window, stack: Stack) -> None:
    vectors = frame.geometry.to_sky(hole[1] + window[1].start, hole[0] + window[0].start)
    own, estimates, asked = frame.columns.get("fwhm", 0), [], 0
    for other in sorted(stack, key=lambda each: (abs(each.columns.get("fwhm", 0) - own), each.raw_noise)):
        if other is frame or np.linalg.norm(other.geometry.center - vectors[0]) > other.geometry.radius:
            continue
        x, y = other.geometry.to_pixels(vectors).T
        if not (x.min() >= 3 and y.min() >= 3 and x.max() < other.shape[1] - 4 and y.max() < other.shape[0] - 4):
            continue
        left, top, asked = int(x.min()) - 2, int(y.min()) - 2, asked + 1
        patch = other.read((slice(top, int(y.max()) + 4), slice(left, int(x.max()) + 4)), sigma=False).data
        across, down = (_lanczos(at, size) for at, size in ((x - left, patch.shape[1]), (y - top, patch.shape[0])))
        # A blank far from the hole has next to no weight.
        if np.einsum("ny,yx,nx->n", np.abs(down), np.isnan(patch).astype(float), np.abs(across)).max() < 0.03:
            estimates.append(np.einsum("ny,yx,nx->n", down, np.where(np.isnan(patch), other.level, patch), across))
        if len(estimates) == _MOST_USED or asked == _MOST_ASKED:
            break
    if estimates:
        pixels.data[hole] = np.mean(estimates, axis=0)
        if pixels.sigma is not None:
            pixels.sigma[hole] = np.where(np.isfinite(pixels.sigma[hole]), pixels.sigma[hole], 0).clip(
                frame.noise, 30 * frame.noise
            )


def _lanczos(places: np.ndarray, size: int) -> np.ndarray:
    apart = places[:, None] - np.arange(size)
    weights = np.sinc(apart) * np.sinc((apart / 3).clip(-1, 1))
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


@kernel
def _fill_lone(data: np.ndarray, sigma: np.ndarray, level: np.float32, bright: np.float32, found: np.ndarray) -> int:
    """Along each axis by a quartic or, where a star is well above the noise, one in the logarithm.

    Returns the number of pixels of larger holes on sources, whose rows and columns are put in `found`.
    """
    count, lone = 0, np.empty((len(found), 3))
    filled = 0
    for row in range(2, data.shape[0] - 2):
        values = data[row]
        for column in range(2, data.shape[1] - 2):
            if values[np.uint64(column)] == values[np.uint64(column)]:
                continue
            total, axes, highest = 0.0, 0, -np.inf
            for down in range(2):
                across = 1 - down
                a, b = data[row - down, column - across] - level, data[row + down, column + across] - level
                c, d = (
                    data[row - 2 * down, column - 2 * across] - level,
                    data[row + 2 * down, column + 2 * across] - level,
                )
                highest = max(highest, a if a == a else -np.inf, b if b == b else -np.inf)
                if a + b + c + d == a + b + c + d:
                    steep = min(a, b, c, d) > bright
                    guess = (
                        np.exp((4 * np.log(a * np.float64(b)) - np.log(c * np.float64(d))) / 6)
                        if steep
                        else (4 * (a + b) - c - d) / 6
                    )
                    total, axes = total + guess, axes + 1
            if highest > bright and axes == 2 and filled < len(lone):
                lone[filled, 0], lone[filled, 1], lone[filled, 2] = row, column, level + total / 2
                filled += 1
            elif highest > bright and count < len(found):
                found[count, 0], found[count, 1] = row, column
                count += 1
    for n in range(filled):
        row, column = int(lone[n, 0]), int(lone[n, 1])
        data[row, column] = lone[n, 2]
        if sigma.size:
            sigma[row, column] = max(sigma[row, column - 1], sigma[row, column + 1])
    return count

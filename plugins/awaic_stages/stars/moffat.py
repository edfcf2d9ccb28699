"""Cutting stars out, and fitting one elliptical Moffat profile to them all."""

from dataclasses import dataclass, replace

import numpy as np

from awaic.plugin import inline, kernel

FLUX, X, Y, SKY = range(4)
"""What is fitted of each star: its peak, its offset from the middle of its stamp, and the sky under it."""
# The least and the most of 1 / beta. The first is a Gaussian in all but name.
_WINGS = (0.005, 0.7)
# What is known before the fit, as errors: of log FWHM, 1 / beta and the two stretches.
_PRIOR = np.array([1.0, 0.25, 0.5, 0.5])
_USUAL = np.array([0.0, 0.25, 0.0, 0.0])


@dataclass(frozen=True)
class Stamps:
    """Squares of pixels about stars, in units of the noise. A weight is an inverse variance, and 0 on a blank."""

    values: np.ndarray
    weights: np.ndarray
    stars: np.ndarray

    def __len__(self) -> int:
        return len(self.stars)

    def part(self, chosen: np.ndarray) -> "Stamps":
        return Stamps(self.values[chosen], self.weights[chosen], self.stars[chosen])

    def inner(self, reach: int) -> "Stamps":
        """The middles of the stamps. The two share `stars`."""
        cut = max(self.values.shape[1] // 2 - reach, 0)
        window = np.s_[:, cut : self.values.shape[1] - cut, cut : self.values.shape[2] - cut]
        return replace(self, values=self.values[window].copy(), weights=self.weights[window].copy())


def cut_stamps(image: np.ndarray, x: np.ndarray, y: np.ndarray, sky: np.ndarray, reach: int, floor: float) -> Stamps:
    """`floor` is the share of a pixel's value by which even a perfect star departs from the profile."""
    steps = np.arange(-reach, reach + 1)
    columns, rows = np.rint(x).astype(int)[:, None] + steps, np.rint(y).astype(int)[:, None] + steps
    inside = ((rows >= 0) & (rows < len(image)))[:, :, None] & ((columns >= 0) & (columns < image.shape[1]))[:, None]
    values = image[rows.clip(0, len(image) - 1)[:, :, None], columns.clip(0, image.shape[1] - 1)[:, None]].astype(float)
    known = inside & np.isfinite(values)
    values = np.where(known, values - sky[:, None, None], 0)
    peaks = values[:, reach - 1 : reach + 2, reach - 1 : reach + 2].max(axis=(1, 2)).clip(1)
    # By the star's peak and not by each pixel's value, so that the weights do not follow the noise.
    weights = known / (1 + (floor * peaks[:, None, None]) ** 2)
    return Stamps(values, weights, np.column_stack([peaks, x - np.rint(x), y - np.rint(y), np.zeros(len(x))]))


def profile(shape: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """With a peak of 1. `shape` is log FWHM, 1 / beta, and the stretches along the axes and along the diagonals."""
    unit = np.sqrt(1 + shape[2] ** 2 + shape[3] ** 2)
    squared = 4 * np.exp(-2 * shape[0]) * ((unit - shape[2]) * x * x + (unit + shape[2]) * y * y - 2 * shape[3] * x * y)
    return np.asarray(np.exp(-np.log1p((2 ** shape[1] - 1) * squared) / shape[1]))


def fit(stamps: Stamps, start: np.ndarray, rounds: int = 6) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The shape, its inverse covariance, and each star's mean squared residual. The stars' own figures are updated."""
    shape, sums = start.copy(), np.empty((len(stamps), 9, 9))
    counts = np.maximum((stamps.weights > 0).sum(axis=(1, 2)), 1)
    for turn in range(rounds):
        _normal_equations(stamps.values, stamps.weights, stamps.stars, shape, sums)
        misfits = sums[:, 8, 8] / counts
        own = sums[:, :4, :4] * (1 + 1e-6 * np.eye(4)) + 1e-12 * np.eye(4)
        solved = np.linalg.solve(own, sums[:, :4, 4:])
        reduced = sums[:, 4:, 4:] - np.einsum("nia,nib->nab", sums[:, :4, 4:], solved)
        # A blend or a galaxy fits worse than the stars, and counts less.
        trust = 1 / np.maximum(misfits / (2 * np.median(misfits) + 1e-30), 1) ** 2 if turn else np.ones(len(stamps))
        total = np.einsum("n,nab->ab", trust, reduced)
        information = total[:4, :4] + np.diag(_PRIOR**-2)
        pull = total[:4, 4] - (shape - _USUAL) * _PRIOR**-2 * [0, 1, 1, 1]
        step = np.linalg.solve(information, pull)
        if not _WINGS[0] <= shape[1] + step[1] <= _WINGS[1]:
            free, step[1] = [0, 2, 3], np.clip(shape[1] + step[1], *_WINGS) - shape[1]
            step[free] = np.linalg.solve(information[np.ix_(free, free)], pull[free] - information[free, 1] * step[1])
        step /= max(np.abs(step).max() / 0.25, 1)
        shape += step
        change = solved[:, :, 4] - solved[:, :, :4] @ step
        change[:, FLUX] = change[:, FLUX].clip(-0.5 * stamps.stars[:, FLUX])
        change[:, X : Y + 1] = change[:, X : Y + 1].clip(-0.4, 0.4)
        stamps.stars[...] += change
        if turn and np.abs(step).max() < 2e-3:
            break
    return shape, information / max(float(np.median(misfits)), 1), misfits


@inline
def _add_outer(terms: np.ndarray, weight: float, sums: np.ndarray) -> None:
    for a in range(9):
        weighted = weight * terms[a]
        for b in range(9):
            sums[a, b] += weighted * terms[b]


@kernel
def _normal_equations(
    values: np.ndarray, weights: np.ndarray, stars: np.ndarray, shape: np.ndarray, sums: np.ndarray
) -> None:
    """For each star: the products of the slopes by its own four figures, by the shape's four, and the residual."""
    reach, wings, unit = values.shape[1] // 2, shape[1], np.sqrt(1 + shape[2] ** 2 + shape[3] ** 2)
    scale, half, terms = 4 * np.exp(-2 * shape[0]), 2**wings - 1, np.empty(9)
    sums[:] = 0
    for n in range(len(stars)):
        for j in range(2 * reach + 1):
            for i in range(2 * reach + 1):
                if not weights[n, j, i]:
                    continue
                x, y = i - reach - stars[n, X], j - reach - stars[n, Y]
                along_x, along_y = (unit - shape[2]) * x - shape[3] * y, (unit + shape[2]) * y - shape[3] * x
                squared = scale * (along_x * x + along_y * y)
                logarithm = np.log(1 + half * squared)
                height = np.exp(-logarithm / wings)
                slope = -stars[n, FLUX] * height * half / (wings * (1 + half * squared))
                terms[0], terms[1], terms[2] = height, -2 * slope * scale * along_x, -2 * slope * scale * along_y
                terms[3], terms[4] = 1, -2 * slope * squared
                terms[5] = (
                    stars[n, FLUX] * height * logarithm / wings**2 + slope * squared * (half + 1) * 0.693147 / half
                )
                terms[6] = slope * scale * ((x * x + y * y) * shape[2] / unit + y * y - x * x)
                terms[7] = slope * scale * ((x * x + y * y) * shape[3] / unit - 2 * x * y)
                terms[8] = values[n, j, i] - stars[n, SKY] - stars[n, FLUX] * height
                _add_outer(terms, weights[n, j, i], sums[n])

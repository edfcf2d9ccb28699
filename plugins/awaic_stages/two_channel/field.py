"""A block's frames as one image with white noise and one PSF, from which sources are taken off as they are fitted."""

import math

import numpy as np

from awaic_stages.two_channel.source_fits import BACKGROUND, OVERSAMPLING, fit
from awaic_stages.two_channel.transfer import Transfer

COMPANION = 0.05
"""A peak is believed above this share of the sources around it, whose PRF is never exact."""
# In FWHM: the radius of the PSF's table.
_TABLE = 4.0


class Field:
    def __init__(self, transfer: Transfer, image: np.ndarray) -> None:
        self._transfer, self.fwhm, self.left = transfer, transfer.fwhm, np.array(image, np.float32)
        self.weights = np.where(transfer.covered, transfer.weight / transfer.noisiness, 0).astype(np.float32)
        self.span, self.table = max(self.fwhm, 3.0), _table(transfer)
        self._band = float(np.mean((transfer.star**2 / (transfer.power + 1e-12))[:, 1:]))
        # The matched filter, less its part on larger scales.
        band = transfer.star * (1 - np.exp(-((transfer.frequencies * self.fwhm * 3.2) ** 2)))
        gain, noise = (float(np.fft.irfft2(band * each, transfer.size)[0, 0]) for each in (transfer.star, band))
        self._filter, self._sharpness = band.astype(np.float32) / np.float32(gain), np.float32(gain / math.sqrt(noise))

    def freedom(self, window: float, figures: int) -> float:
        """The noise is white only in the PSF's band, so a fit leaves fewer degrees of freedom than it has pixels."""
        return max(math.pi * (window * self.span) ** 2 * self._band - BACKGROUND - figures, 5)

    def matched(self) -> tuple[np.ndarray, np.ndarray]:
        """The flux and significance of a point at each pixel."""
        fluxes = self._transfer.convolved(self.left, self._filter)
        return fluxes, fluxes * np.sqrt(self.weights) * self._sharpness

    def fitted(
        self, start: np.ndarray, free: np.ndarray, middle: complex, window: float, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The sources, their errors, and the chi-square. `window` is a radius in FWHM."""
        sources, errors = start.copy(), np.zeros_like(start)
        return sources, errors, fit(self.left, weights, self.table, sources, free, middle, window * self.span, errors)


def _table(transfer: Transfer) -> np.ndarray:
    """The PSF of the ideal image, oversampled, and tapered to nothing at its edge."""
    reach = math.ceil(_TABLE * max(transfer.fwhm, 2.5))
    whole = np.fft.irfft2(transfer.star, transfer.size)
    steps = np.arange(-reach, reach + 1)
    stamp = whole[np.ix_(steps % whole.shape[0], steps % whole.shape[1])]
    stamp *= (2 * (1 - np.hypot(steps, steps[:, None]) / reach) / 0.5).clip(0, 1)
    fine = np.arange(-reach * OVERSAMPLING, reach * OVERSAMPLING + 1) / OVERSAMPLING
    weights = np.sinc(fine[:, None] - steps) * np.sinc(((fine[:, None] - steps) / 8).clip(-1, 1))
    return np.ascontiguousarray(np.einsum("ay,yb->ab", weights, np.einsum("yx,bx->yb", stamp, weights)))

"""The frames as one convolution, on a block of the domain.

The curvature of the chi-square, A'WA, is nearly S K S: S^2 is the map of weights, and K the frames' mean of the squared
Fourier transform of the PRF. That lets the fit iterate with FFTs, at a cost that does not grow with the frames.
"""

import math
from functools import cached_property

import numpy as np

from awaic.plugin import Frame, Grid, Stack, Window
from awaic_stages.two_channel.residuals import weight_of
from awaic_stages.two_channel.setting import Setting, Sheets

_MOST_FRAMES = 16
# Of K: frequencies that the frames pass less well than this are not raised to white.
_FLOOR = 2e-3
# In FWHM.
_KERNEL_REACH = 5
_FAINT = 1e-3


class Transfer:
    """The weights and the convolutions of one block."""

    def __init__(self, stack: Stack, setting: Setting, sheets: Sheets, block: Window) -> None:
        from scipy.fft import next_fast_len

        self.fwhm, self._sheets, self._block = setting.domain.fwhm, sheets, block
        self.weight = sheets.weight.read(block).clip(0)
        self.covered = self.weight > _FAINT * np.percentile(self.weight[::3, ::3], 99.5)
        self.root = np.sqrt(self.weight)
        reach = math.ceil(_KERNEL_REACH * self.fwhm)
        self.size = tuple(next_fast_len(max(side + reach, 2 * reach + 1), real=True) for side in self.weight.shape)
        tile = setting.domain.grid.cut(block)
        self.sampling = self.fwhm * tile.pixel_scale / stack.pixel_scale
        frames = sorted(stack, key=lambda frame: (frame.mjd or 0, frame.raw_noise, frame.raw_level))
        frames = frames[:: len(frames) // _MOST_FRAMES + 1]
        weights = [weight_of(frame, setting.unit) for frame in frames]
        # The autocorrelations are summed on a small array, and only their sum is brought to the block's size.
        small = (next_fast_len(4 * reach + 1, real=True),) * 2
        power = np.average(
            [np.abs(self._spectrum(_on_grid(frame, tile, reach), small)) ** 2 for frame in frames], 0, weights
        )
        lags = np.fft.fftshift(np.fft.irfft2(power, small))
        middle, half = small[0] // 2, min(2 * reach, (min(self.size) - 1) // 2)
        lags = lags[middle - half : middle + half + 1, middle - half : middle + half + 1]
        self.power = self._spectrum(lags, self.size).real.clip(0).astype(np.float32)
        self.curvature = self.power + self._aliased(stack, tile.pixel_scale, weight_of(frames[0], setting.unit))

    @staticmethod
    def _spectrum(kernel: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
        padded = np.zeros(size)
        padded[: len(kernel), : len(kernel)] = kernel
        return np.fft.rfft2(np.roll(padded, (-(len(kernel) // 2),) * 2, (0, 1)))

    @cached_property
    def frequencies(self) -> np.ndarray:
        """In cycles for each pixel."""
        return np.hypot(np.fft.fftfreq(self.size[0])[:, None], np.fft.rfftfreq(self.size[1])).astype(np.float32)

    def _aliased(self, stack: Stack, pixel_scale: float, one_weight: float) -> np.ndarray:
        """A frame's pixels tie each frequency to its alias, less so the more frames there are. This allows for it."""
        sampling = pixel_scale / stack.pixel_scale
        depth = (
            max(float(np.median(self.weight[self.covered])) / (one_weight * sampling**2), 1)
            if self.covered.any()
            else 1
        )
        rings = np.rint(self.frequencies * 100).astype(int).ravel()
        radial = np.bincount(rings, self.power.ravel()) / np.maximum(np.bincount(rings), 1)
        alias = np.interp(np.abs(sampling - self.frequencies) * 100, range(len(radial)), radial, right=0)
        return np.asarray(np.sqrt(self.power * alias / depth) + 1e-7, np.float32)

    def convolved(self, image: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
        from scipy import fft

        transform = fft.rfft2(image, self.size)
        transform *= spectrum
        return np.asarray(fft.irfft2(transform, self.size, overwrite_x=True)[: image.shape[0], : image.shape[1]])

    def normal(self, image: np.ndarray) -> np.ndarray:
        return np.asarray(self.root * self.convolved(self.root * image, self.curvature))

    @cached_property
    def _whitening(self) -> np.ndarray:
        return np.asarray(np.sqrt(self.power) * (1 + _FLOOR) / (self.power + _FLOOR))

    @cached_property
    def star(self) -> np.ndarray:
        """The spectrum of a point in the image that `ideal` makes."""
        return np.asarray(self.power * self._whitening)

    def mean(self, sums: np.ndarray) -> np.ndarray:
        return np.divide(sums, self.weight, out=np.zeros_like(sums), where=self.covered)

    def ideal(self, model: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """The frames as one image with white noise, of variance 1 / weight, and one PSF (Zackay & Ofek 2017)."""
        return self.convolved(model, self.star) + self.convolved(self.mean(residual), self._whitening)

    @cached_property
    def noisiness(self) -> np.ndarray:
        """The variance of `ideal` over what the weights say, as the photons of sources raise it."""
        ratios = self.mean(self._sheets.variance.read(self._block))
        usual = np.float32(np.percentile(ratios[self.covered], 30) if self.covered.any() else 1)
        excess = self.convolved(np.where(self.covered, ratios - usual, 0), self._whitening)
        return np.asarray(np.maximum(usual + excess, 0.5 * np.maximum(ratios, usual)))


def _on_grid(frame: Frame, tile: Grid, reach: int) -> np.ndarray:
    """A frame's PRF as the grid's pixels see it, with a sum of 1."""
    from scipy.ndimage import map_coordinates

    assert frame.prf
    jacobian, steps = frame.mapping(tile).jacobian, np.arange(-reach, reach + 1)
    places = np.einsum("ij,jyx->iyx", jacobian, np.array(np.meshgrid(steps, steps), float))
    step = max(frame.prf.fwhm / 8, np.abs(places).max() / 120)
    count = math.ceil(np.abs(places).max() / step) + 2
    offsets = np.arange(-count, count + 1) * step
    values = map_coordinates(
        frame.prf.profiles[len(frame.prf.profiles) // 2].sample(offsets, offsets), places[::-1] / step + count
    )
    return np.asarray(values / values.sum())

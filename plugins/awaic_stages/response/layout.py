"""How finely a PRF must be sampled, and where its core ends, found by trying."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from awaic.plugin import PRF

DENSITIES = (1, 2, 4, 8)

# The error of the spline through the samples, as a share of the peak: for a profile, and for its square.
_TOLERANCES = {1: 0.003, 2: 0.015}
# A profile with a step never meets the tolerance, and gains nothing from more nodes per FWHM than this.
_ENOUGH_PER_FWHM = 8
# The error that binning makes in the wings, as a share of the peak.
_WING_TOLERANCE = 0.0015
_MOST_PROBES = 9


@dataclass(frozen=True)
class Layout:
    """Lengths are in detector pixels."""

    density: int
    """Nodes per detector pixel along each axis."""
    squared_density: int
    """The same for the PRF's square, which is sharper."""
    fwhm: float
    binning: int = 0
    """The spacing of the wings' lattice. 0 if the core is the whole PRF."""
    core: int = 0
    """Where the core ends, along x or y."""


def choose_layout(prf: PRF, cell: float | None) -> Layout:
    """The cheapest layout that is true to the profiles. Of many zones, a few that are evenly spaced stand for all."""
    picks = np.linspace(0, len(prf.profiles) - 1, min(len(prf.profiles), _MOST_PROBES)).round().astype(int)
    probes = [prf.profiles[pick] for pick in picks]
    fwhm = replace(prf, profiles=tuple(probes)).fwhm
    if cell is None:
        density, finer = (max(_density(probe, fwhm, power) for probe in probes) for power in (1, 2))
    else:
        density = finer = next(each for each in DENSITIES if each * cell >= 1 - 1e-9)
    whole = Layout(density, max(density, finer), fwhm)
    binning = wing_binning(prf)
    if not binning:
        return whole
    samples = [sample(probe, density) for probe in probes]
    core = 4 * binning
    while core <= prf.radius / 2:
        layout = replace(whole, binning=binning, core=core)
        if all(_wing_error(each, layout) <= _WING_TOLERANCE for each in samples):
            return layout
        core += max(core // 4, 2)
    return whole


def wing_binning(prf: PRF) -> int:
    """The spacing of the lattice for the wings, or 0 if the PRF is too small to gain from one."""
    return 0 if prf.radius < 16 else 2 if prf.radius <= 64 else 4 if prf.radius <= 256 else 8


def sample(profile: Any, density: int) -> np.ndarray:
    """A square of values about the source, `density` to a pixel, with a volume of 1."""
    count = int(np.ceil(profile.radius * density))
    offsets = np.arange(-count, count + 1) / density
    values = profile.sample(offsets, offsets)
    return values * (density**2 / values.sum())


def prefilter(values: np.ndarray) -> np.ndarray:
    """Coefficients, with the same sum, of the cubic B-splines through each row."""
    size = values.shape[-1]
    return np.fft.irfft(np.fft.rfft(values) * 3 / (2 + np.cos(2 * np.pi * np.fft.rfftfreq(size))), size)


def b_spline(x: np.ndarray) -> np.ndarray:
    return ((2 - np.abs(x)).clip(0) ** 3 - 4 * (1 - np.abs(x)).clip(0) ** 3) / 6


def core_window(size: int, layout: Layout) -> np.ndarray:
    """The share of each sample that is in the core. It falls smoothly, so that the wings can be binned."""
    distance = np.abs(np.arange(size) - size // 2) / layout.density
    fall = np.sin(np.pi / 2 * ((layout.core - distance) / (2 * layout.binning)).clip(0, 1)) ** 2
    return np.outer(fall, fall)


def bin_wings(wings: np.ndarray, layout: Layout) -> np.ndarray:
    """The mean of the samples around each point of the wings' lattice."""
    step = layout.binning * layout.density
    shares = (step / 2 + 0.5 - np.abs(_distances(len(wings), step))).clip(0, 1) / step
    return on_both_axes(shares, wings)


def on_both_axes(matrix: np.ndarray, image: np.ndarray) -> np.ndarray:
    # Not with @, because BLAS starts threads of its own, which crawl while the run's threads hold the cores.
    return np.einsum("ay,yb->ab", matrix, np.einsum("yx,bx->yb", image, matrix))


def _distances(size: int, step: int) -> np.ndarray:
    """From each point of a coarse lattice (rows) to each sample (columns), in samples."""
    count = size // 2 // step + 1
    return np.arange(size) - size // 2 - step * np.arange(-count, count + 1)[:, None]


def _wing_error(samples: np.ndarray, layout: Layout) -> float:
    wings = samples * (1 - core_window(len(samples), layout))
    step = layout.binning * layout.density
    restore = prefilter(b_spline(_distances(len(wings), step) / step).T)
    return float(np.abs(on_both_axes(restore, bin_wings(wings, layout)) - wings).max() / samples.max())


def _density(profile: Any, fwhm: float, power: int) -> int:
    """The fewest nodes per pixel with which a spline gives a power of the profile halfway between them."""
    for density in DENSITIES[:-1]:
        if density * fwhm >= _ENOUGH_PER_FWHM:
            return density
        count = 2 * int(np.ceil(min(profile.radius + 1, 4 * fwhm + 2) * density))
        offsets = np.arange(-count, count + 1) / (2 * density)
        values = profile.sample(offsets, offsets) ** power
        restore = prefilter(b_spline((offsets[:, None] - offsets[::2]) * density))
        if np.abs(on_both_axes(restore, values[::2, ::2]) - values).max() <= _TOLERANCES[power] * values.max():
            return density
    return DENSITIES[-1]

"""The stars of one frame that can show its PRF, and the Moffat profile that fits them."""

import math
from dataclasses import dataclass

import numpy as np

from awaic.plugin import Frame, robust
from awaic_stages.blocks import blocks
from awaic_stages.stars import flags, moffat
from awaic_stages.stars.catalogue import BLOCK, in_noise_units, noise_of
from awaic_stages.stars.neighbours import pairs_within

REACH = 4.5
"""Of a stamp, in FWHM."""
LEAST_SNR = 12
_MOST_STARS, _MOST_PIXELS = 150, 250_000
# Of a star's peak: what the flat field and a PRF that varies leave unexplained in any pixel.
_FLOOR = 0.002


@dataclass(frozen=True)
class Sample:
    stamps: moffat.Stamps
    places: np.ndarray
    """The detector's x and y of each star."""
    shape: np.ndarray
    information: np.ndarray
    """The inverse covariance of `shape`."""


def candidates(frame: Frame) -> np.ndarray:
    stars = frame.read_stars()
    return stars[flags.good(stars, LEAST_SNR)]


def sample_of(frame: Frame, most: int = _MOST_STARS) -> Sample | None:
    stars = candidates(frame)
    if not len(stars):
        return None
    fwhm = max(robust.median(stars["fwhm"][:30]), 1.0)
    reach = math.ceil(REACH * max(fwhm, 1.6))
    stars = stars[: min(most, max(_MOST_PIXELS // (2 * reach + 1) ** 2, 12))]
    stamps, places = _cut(frame, stars, reach)
    _mask_neighbours(stamps, places, frame.read_stars(), fwhm)
    _settle_skies(stamps)
    core = stamps.inner(math.ceil(2.5 * fwhm) + 1)
    shape, information, _ = moffat.fit(core, np.array([math.log(fwhm), 0.2, 0, 0]), 4)
    # Pixel by pixel, now that a model says how much light is where.
    photons = min(1 / (frame.gain * noise_of(frame)), 1.0) if frame.gain and frame.gain > 0 else None
    _reweigh(stamps, shape, photons)
    shape, information, misfits = moffat.fit(stamps.inner(math.ceil(3.5 * fwhm) + 1), shape, 5)
    kept = (misfits < 4 * np.median(misfits)) & (np.abs(stamps.stars[:, moffat.X : moffat.Y + 1]).max(axis=1) < 1.5)
    return Sample(stamps.part(kept), places[kept], shape, information) if kept.any() else None


def offsets(stamps: moffat.Stamps) -> tuple[np.ndarray, np.ndarray]:
    """x and y of each pixel from its star, which broadcast to the stamps."""
    steps = np.arange(stamps.values.shape[1]) - stamps.values.shape[1] // 2
    return (steps - stamps.stars[:, moffat.X, None])[:, None], (steps - stamps.stars[:, moffat.Y, None])[:, :, None]


def _cut(frame: Frame, stars: np.ndarray, reach: int) -> tuple[moffat.Stamps, np.ndarray]:
    parts, places = [], []
    for (rows, columns), block in blocks(frame.shape, BLOCK, reach + 2):
        x, y = np.rint(stars["x"]), np.rint(stars["y"])
        own = stars[(x >= columns.start) & (x < columns.stop) & (y >= rows.start) & (y < rows.stop)]
        if len(own):
            image = in_noise_units(frame, block)
            local = own["x"] - block[1].start, own["y"] - block[0].start
            rough = moffat.cut_stamps(image, *local, np.zeros(len(own)), reach, 0)
            sky = robust.row_medians(np.where(rough.weights > 0, rough.values, np.nan).reshape(len(own), -1))
            parts.append(moffat.cut_stamps(image, *local, np.nan_to_num(sky), reach, 5 * _FLOOR))
            places.append(np.column_stack([own["x"], own["y"]]))
    joined = (np.concatenate([getattr(part, key) for part in parts]) for key in ("values", "weights", "stars"))
    return moffat.Stamps(*joined), np.concatenate(places)


def _mask_neighbours(stamps: moffat.Stamps, places: np.ndarray, others: np.ndarray, fwhm: float) -> None:
    x, y = offsets(stamps)
    own, theirs = places[:, 0] + 1j * places[:, 1], others["x"] + 1j * others["y"]
    for star, other in zip(*pairs_within(own, theirs, 1.42 * stamps.values.shape[1] / 2 + 3 * fwhm), strict=True):
        if abs(apart := theirs[other] - own[star]) > 0.5 * fwhm:
            # Out to where its wings sink into the noise.
            radius = fwhm * 0.75 * max(float(flags.signal_to_noise(others[other])), 10) ** 0.2
            inside = np.hypot(x[star] - apart.real, y[star] - apart.imag) < radius
            stamps.weights[star, inside & (np.hypot(x[star], y[star]) > 0.6 * abs(apart))] = 0


def _settle_skies(stamps: moffat.Stamps) -> None:
    side = stamps.values.shape[1]
    rim = np.hypot(*offsets(stamps)) > 0.4 * side
    levels = robust.row_medians(np.where(rim & (stamps.weights > 0), stamps.values, np.nan).reshape(len(stamps), -1))
    stamps.stars[:, moffat.SKY] = np.nan_to_num(levels)


def _reweigh(stamps: moffat.Stamps, shape: np.ndarray, photons: float | None) -> None:
    """Weights from the model's photon noise. Faint neighbours, which only add light, are masked."""
    x, y = offsets(stamps)
    peaks, skies = (stamps.stars[:, n, None, None] for n in (moffat.FLUX, moffat.SKY))
    model = peaks * moffat.profile(shape, x, y)
    residuals, known = stamps.values - skies - model, stamps.weights > 0
    if photons is None:
        bright = known & (model > 20)
        photons = (
            float(np.clip(robust.sigma(residuals[bright] / np.sqrt(model[bright])) ** 2, 0, 0.3))
            if bright.any()
            else 0.0
        )
    variance = 1 + photons * model + _FLOOR**2 * peaks * model
    scores = np.where(known, residuals / np.sqrt(variance + (0.5 * model) ** 2), 0)
    padded = np.pad(scores, ((0, 0), (1, 1), (1, 1)))
    side = scores.shape[1]
    around = [np.s_[:, j : j + side, i : i + side] for j, i in np.ndindex(3, 3)]
    stray = np.pad((sum(padded[each] for each in around) > 3 * 3.5) | (np.abs(scores) > 5), ((0, 0), (1, 1), (1, 1)))
    grown = np.logical_or.reduce([stray[each] for each in around]) & (np.hypot(x, y) > np.exp(shape[0]))
    stamps.weights[...] = (known & ~grown) / variance

"""One frame's catalogue: its sources, and which of them are stars."""

import math
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from awaic.plugin import PRF, Frame, Window, robust, strips
from awaic_stages.blocks import blocks
from awaic_stages.stars import detection, flags, moffat
from awaic_stages.stars.measuring import (
    AREA,
    FLUX,
    FWHM_PER_SIGMA,
    MISSING,
    PEAK,
    SKY,
    WIDE_AREA,
    WIDE_FLUX,
    XX,
    XY,
    YY,
    X,
    Y,
    add_wide_fluxes,
    measure,
)  # fmt: skip
from awaic_stages.stars.neighbours import pairs_within

BLOCK, MARGIN = 2048, 64
_BRIGHT = 40
_MOST_WIDE_FLUXES, _MOST_FITTED = 20, 10
# A neighbour this near, in FWHM, with this share of a star's height spoils it.
_NEAR, _RIVAL = 2.2, 0.08
# How far the widths of stars differ over a frame.
_LOCUS = 0.07


@dataclass(frozen=True)
class Catalogue:
    stars: dict[str, np.ndarray]
    columns: dict[str, float] = field(default_factory=dict)
    saturation: float | None = None


def in_noise_units(frame: Frame, window: Window | None) -> np.ndarray:
    """The stored pixels less their median, over their noise, without spikes."""
    unit = noise_of(frame)
    plain = replace(frame, scale=1 / unit, area_factor=1.0, background=np.full((1, 1), frame.raw_level / unit))
    image = plain.read(window, sigma=False).data
    detection.remove_spikes(image)
    return image


def noise_of(frame: Frame) -> float:
    """In stored units. A noiseless frame is taken to have a little, in proportion to its values."""
    if noise := max(frame.raw_noise, 1e-5 * abs(frame.raw_level)):
        return noise
    brightest = max(float(np.fmax.reduce(np.abs(strip), axis=None, initial=0)) for _, strip in strips(frame.data))
    return 1e-5 * brightest or 1.0


def catalogue_of(frame: Frame, most: int) -> Catalogue:
    middle = np.array(frame.shape) / 2
    parts = sorted(
        blocks(frame.shape, BLOCK, MARGIN),
        key=lambda part: math.dist(middle, [(s.start + s.stop) / 2 for s in part[0]]),
    )
    found, sigma, fwhm, clipped = [], math.nan, math.nan, math.inf
    for core, block in parts:
        image = in_noise_units(frame, block)
        mesh, peaks = detection.sky_mesh(image), None
        if first := math.isnan(sigma):
            sigma, peaks = _stellar_sigma(image, mesh)
            if math.isnan(sigma):
                continue
        peaks = detection.find_peaks(image, mesh, _binning(sigma)) if peaks is None else peaks
        share = math.prod(s.stop - s.start for s in core) / math.prod(frame.shape)
        rows, blended = _measured(image, peaks, sigma, math.ceil(most * share))
        clipped = min(clipped, _flat_top(image, rows) if frame.raw_noise else math.inf)
        usable = np.flatnonzero(
            ~blended & _on_locus(rows, sigma) & ~_saturated(rows, frame, min(_plateau(rows, sigma) or clipped, clipped))
        )
        usable = usable[rows[usable, FLUX] > 15 * np.sqrt(rows[usable, AREA])]
        add_wide_fluxes(image, rows, usable[:_MOST_WIDE_FLUXES], sigma)
        fwhm = _true_width(image, rows[usable[:_MOST_FITTED]], sigma) if first else fwhm
        rows[:, :2] += (block[1].start, block[0].start)
        x, y = np.rint(rows[:, :2].T)
        own = (x >= core[1].start) & (x < core[1].stop) & (y >= core[0].start) & (y < core[0].stop)
        found.append((rows[own], blended[own]))
    if not found:
        return Catalogue(dict.fromkeys(("x", "y", "flux", "flux_error", "fwhm"), np.empty(0)), {"stars": 0})
    rows, blended = (np.concatenate(each) for each in zip(*found, strict=True))
    return _classified(frame, rows, blended, (sigma, fwhm), clipped)


def _binning(sigma: float) -> int:
    return max(round(FWHM_PER_SIGMA * sigma / 2.4), 1)


def _sizes(rows: np.ndarray) -> np.ndarray:
    return np.asarray(np.sqrt((rows[:, XX] + rows[:, YY]) / 2))


def _size_errors(rows: np.ndarray) -> np.ndarray:
    """As a share."""
    return np.asarray(np.hypot(_LOCUS, 0.8 * np.sqrt(rows[:, AREA]) / rows[:, FLUX]))


def _on_locus(rows: np.ndarray, sigma: float) -> np.ndarray:
    # Where a star falls in its pixel changes the width of an undersampled one.
    return np.asarray(np.abs(np.log(_sizes(rows) / sigma)) < 2.5 * np.hypot(_size_errors(rows), 0.04 / sigma**2))


def _stellar_sigma(image: np.ndarray, mesh: np.ndarray) -> tuple[float, np.ndarray | None]:
    """The commonest size of the bright sources, and the peaks if they were found on the scale that suits it."""
    for binning in (2, 6):
        peaks = detection.find_peaks(image, mesh, binning)
        rows = measure(image, peaks[:_BRIGHT], 0.7 * binning, adapt=True)
        # What grows far past the scale of the search is a cluster or a nebula.
        rows = rows[(rows[:, FLUX] > 4 * np.sqrt(rows[:, AREA])) & (_sizes(rows) < 2.4 * binning)]
        if len(rows):
            break
    else:
        return math.nan, None
    whole = rows[(rows[:, MISSING] == 0) & ~(rows[:, PEAK] >= (_plateau(rows, None) or np.inf))]
    rows = whole if len(whole) else rows
    sizes, errors = np.log(_sizes(rows)), _size_errors(rows)
    # Galaxies and blends have all sizes and stars have one. Hot pixels in pairs have one too, but little flux.
    votes = np.log1p(rows[:, FLUX] / np.sqrt(rows[:, AREA]) / 5) * np.where(sizes < math.log(0.45), 0.2, 1) / errors
    near = np.exp(-0.5 * ((sizes[:, None] - sizes) / errors) ** 2) * votes
    best = near[near.sum(axis=1).argmax()]
    sigma = math.exp(robust.weighted_median(sizes, best))
    return sigma, peaks if _binning(sigma) == binning else None


def _measured(image: np.ndarray, peaks: np.ndarray, sigma: float, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The highest peaks, each once, and which of them have a neighbour or are cut."""
    rows = measure(image, peaks[:most], sigma)
    fwhm = FWHM_PER_SIGMA * max(sigma, 0.7)
    crowded = _has_rival(rows[:, :2], peaks, _NEAR * fwhm, _RIVAL)
    # Two peaks of one source come to one centre.
    twice = _has_rival(rows[:, :2], np.column_stack([rows[:, :2], -np.arange(1.0, len(rows) + 1)]), 0.5 * fwhm, 1)
    edge = (
        np.abs(rows[:, :2] + 0.5 - np.divide(image.shape[::-1], 2)) > np.divide(image.shape[::-1], 2) - 2 * fwhm
    ).any(axis=1)
    kept = ~twice & (rows[:, FLUX] > 3 * np.sqrt(rows[:, AREA]))
    rows[:, AREA] *= peaks[:most, 3] ** 2
    return rows[kept], (crowded | edge | (rows[:, MISSING] > 0))[kept]


def _has_rival(places: np.ndarray, peaks: np.ndarray, reach: float, share: float) -> np.ndarray:
    """For the first of the peaks, at these places: whether another within reach has over `share` of its height."""
    own, other = pairs_within(places[:, 0] + 1j * places[:, 1], peaks[:, 0] + 1j * peaks[:, 1], reach)
    return np.bincount(own[(own != other) & (peaks[other, 2] > share * peaks[own, 2])], minlength=len(places)) > 0


def _plateau(rows: np.ndarray, sigma: float | None) -> float | None:
    """The level from which pixels are saturated, if the brightest stars end at one height and only grow wider."""
    if len(rows) < 3 or rows[:, PEAK].max() < 100:
        return None
    top = rows[:, PEAK] > 0.93 * rows[:, PEAK].max()
    if top.all():
        return None
    fullness = rows[:, FLUX] / (rows[:, PEAK] - rows[:, SKY])
    usual, sizes = robust.median(fullness[~top][:20]), _sizes(rows)
    swollen = top & (fullness > 1.25 * usual) & (sizes > 1.08 * (sigma or robust.median(sizes[~top])))
    # Stars of one brightness, or two galaxies, would not differ in flux at one height.
    if swollen.sum() < 2 or np.ptp(np.log(rows[top, FLUX])) < 0.15:
        return None
    return 0.97 * float(rows[top, PEAK].min())


def _flat_top(image: np.ndarray, rows: np.ndarray) -> float:
    """Just under the highest star's peak if three of its pixels have that very value, and else infinity."""
    if not len(rows) or rows[:, PEAK].max() < 100:
        return math.inf
    x, y, peak = rows[rows[:, PEAK].argmax(), [X, Y, PEAK]]
    around = image[max(round(y) - 6, 0) : round(y) + 7, max(round(x) - 6, 0) : round(x) + 7]
    return float(peak - 0.01) if np.count_nonzero(around == np.float32(peak)) >= 3 else math.inf


def _saturated(rows: np.ndarray, frame: Frame, plateau: float | None) -> np.ndarray:
    stated = np.inf if frame.saturation is None else (frame.saturation - frame.raw_level) / noise_of(frame)
    return np.asarray(rows[:, PEAK] >= min(0.98 * stated, plateau or np.inf))


def _true_width(image: np.ndarray, rows: np.ndarray, sigma: float) -> float:
    """A Gaussian fitted to a star with wings is up to 15% wider than the star's half-power points."""
    plain = FWHM_PER_SIGMA * sigma
    if not len(rows):
        return plain / 1.05
    stamps = moffat.cut_stamps(image, rows[:, X], rows[:, Y], rows[:, SKY], math.ceil(1.6 * plain) + 1, 0.01)
    fitted = math.exp(moffat.fit(stamps, np.array([math.log(plain / 1.05), 0.15, 0, 0]), 4)[0][0])
    return float(np.clip(fitted, 0.7 * plain, 1.1 * plain))


def _classified(
    frame: Frame, rows: np.ndarray, blended: np.ndarray, widths: tuple[float, float], clipped: float
) -> Catalogue:
    (sigma, fwhm), unit, sizes = widths, noise_of(frame), _sizes(rows)
    plateau = clipped if clipped < math.inf else _plateau(rows, sigma)
    odd = np.where(sizes > sigma, flags.WIDE, flags.SHARP) * ~_on_locus(rows, sigma)
    marks = odd | flags.BLENDED * blended | flags.SATURATED * _saturated(rows, frame, plateau)
    stretch = (rows[:, XX] - rows[:, YY] + 2j * rows[:, XY]) / (rows[:, XX] + rows[:, YY])
    photons = 1 / (frame.gain * unit) if frame.gain and frame.gain > 0 else 0.0
    offset = _prf_offset(frame.prf, round(sigma, 1)) if frame.prf else (0.0, 0.0)
    stars = {
        "x": rows[:, X] - offset[0],
        "y": rows[:, Y] - offset[1],
        "flux": rows[:, FLUX] * unit,
        "flux_error": np.sqrt(rows[:, AREA] + min(photons, 1) * rows[:, FLUX]) * unit,
        "wide_flux": rows[:, WIDE_FLUX] * unit,
        "wide_flux_error": np.sqrt(rows[:, WIDE_AREA]) * unit,
        "fwhm": sizes * fwhm / sigma,
        "ellipticity": _ellipticity(np.abs(stretch)),
        "angle": np.angle(stretch) / 2,
        "flags": marks,
    }
    columns = {"stars": float(np.count_nonzero(marks == 0))}
    # A trailed star has several peaks, so blends count here.
    if (shaped := stretch[marks & ~flags.BLENDED == 0][:_BRIGHT]).size:
        typical = math.hypot(robust.median(shaped.real), robust.median(shaped.imag))
        columns |= {"fwhm": fwhm, "ellipticity": float(_ellipticity(typical))}
    found = math.inf if plateau is None else frame.raw_level + plateau * unit
    return Catalogue(stars, columns, found if found < (frame.saturation or math.inf) else None)


def _ellipticity(stretch: np.ndarray | float) -> np.ndarray:
    return np.asarray(1 - np.sqrt((1 - stretch) / (1 + stretch)))


@lru_cache(64)
def _prf_offset(prf: PRF, sigma: float) -> tuple[float, float]:
    """Where a lopsided PRF's source seems to be. Taking it off keeps the frames' WCS true to their PRF."""
    reach = math.ceil(9 * max(sigma, 1)) + 2
    offsets = []
    for phase in (-0.25, 0.25):
        steps = np.arange(-reach, reach + 1) - phase
        image = prf.profiles[len(prf.profiles) // 2].sample(steps, steps)
        row = measure((100 * image / image.max()).astype("f4"), np.full((1, 2), reach + phase), sigma)[0]
        offsets.append(row[:2] - reach - phase)
    x, y = np.nan_to_num(np.mean(offsets, axis=0))
    return float(x), float(y)

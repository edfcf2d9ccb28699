"""The co-add's point-source profile: the frames' PRFs, as stars, through the interpolator."""

import math
from dataclasses import dataclass

import numpy as np

from awaic._photometry.stand_ins import SIDE, WIDEST_REACH, Bench, Placement

# In samples. A profile that is narrower on the grid is oversampled, so that it can be interpolated.
_LEAST_FWHM = 2.5
_MOST_OVERSAMPLING = 4
# Stars times frames: enough to average over where a star falls within a frame's pixel.
_PHASES = 48


@dataclass(frozen=True)
class Stars:
    """A square of `count` x `count` test stars, each in a cell of its own."""

    count: int
    cell: int
    oversampling: int

    @classmethod
    def planned(cls, placements: list[Placement], reach: int) -> "Stars":
        """`reach` is that of the interpolator's kernel."""
        prfs = [(each.frame.prf, each.stretch) for each in placements if each.frame.prf]
        fwhm, radius = prfs[0][0].fwhm * prfs[0][1], max(prf.radius * stretch for prf, stretch in prfs)
        cell = 2 * min(math.ceil(radius + min(reach, 2 * fwhm + 4)), WIDEST_REACH) + 1
        # Resampling blurs by about 0.7 of each of the two pixels.
        blurred = math.hypot(fwhm, 0.7, 0.7 * prfs[0][1])
        oversampling = max(min(math.ceil(_LEAST_FWHM / blurred), _MOST_OVERSAMPLING, 2 * WIDEST_REACH // cell), 1)
        room = SIDE * min(prfs[0][1], 1) / cell
        repeats = min(math.ceil(math.sqrt(_PHASES / len(placements))), int(room / oversampling))
        # An even number meets both phases of the usual grid, whose pixels are halves of the frames'.
        return cls(oversampling * (repeats + repeats % 2 if repeats > 1 else 1), cell, oversampling)


def profile(bench: Bench, stars: Stars) -> np.ndarray:
    """The share of a star's flux in a co-add pixel, by the pixel's offset from the star."""
    parts = stars.oversampling
    phases = np.stack(np.divmod(np.arange(stars.count**2), stars.count)[::-1], axis=-1) // (stars.count // parts)
    places = bench.centers(stars.count, stars.cell) - phases / parts
    images = {number: _rendered(placement, places) for number, placement in enumerate(bench.placements)}
    stamps = bench.coadd(images, stars.count, stars.cell)
    total, seen = np.zeros((2, stars.cell * parts, stars.cell * parts))
    for stamp, (x, y) in zip(stamps, phases, strict=True):
        total[y::parts, x::parts] += np.nan_to_num(stamp)
        seen[y::parts, x::parts] += np.isfinite(stamp)
    side = (stars.cell - 1) * parts + 1
    return (total / np.maximum(seen, 1))[:side, :side]


def _rendered(placement: Placement, places: np.ndarray) -> np.ndarray:
    """Stars that would each sum to 1 on the grid."""
    frame, prf = placement.frame, placement.frame.prf
    assert prf is not None
    image = np.zeros(frame.shape, np.float32)
    for x, y in placement.to_frame(places):
        zone = np.argmin(((np.array(prf.centers) - (x, y)) ** 2).sum(axis=1)) if prf.centers else 0
        columns, rows = (np.arange(math.floor(at - prf.radius), math.ceil(at + prf.radius) + 1) for at in (x, y))
        star = prf.profiles[int(zone)].sample(columns - x, rows - y)
        keep_x, keep_y = (columns >= 0) & (columns < frame.shape[1]), (rows >= 0) & (rows < frame.shape[0])
        flux = placement.density / (star.sum() or 1)
        image[np.ix_(rows[keep_y], columns[keep_x])] += star[np.ix_(keep_y, keep_x)] * flux
    return image


def width_and_growth(psf: np.ndarray, oversampling: int, radii: np.ndarray) -> tuple[float, np.ndarray]:
    """The FWHM, and the share of the flux within each radius, in grid pixels.

    The FWHM is the diameter of a circle with the area above half the peak. The shares are those of sums over exact
    fractions of pixels, on average over a star's place in its pixel.
    """
    core = _middle(psf, 2 * math.ceil(math.sqrt(np.count_nonzero(psf > psf.max() / 2))) + 8)
    parts = max(400 // len(core), 1)
    fine = _upsampled(core, parts, 0)
    fwhm = 2 * math.sqrt(np.count_nonzero(fine > fine.max() / 2) / math.pi) / (parts * oversampling)
    inner = _growth(_middle(psf, 32), oversampling, 5, radii)
    outer = _growth(psf, oversampling, 1, radii)
    return fwhm, np.where(radii * oversampling < min(len(psf) // 2 - 1, 24), inner, outer)


def _middle(image: np.ndarray, half: int) -> np.ndarray:
    border = max(len(image) // 2 - half, 0)
    return image[border : len(image) - border, border : len(image) - border]


def _growth(psf: np.ndarray, oversampling: int, parts: int, radii: np.ndarray) -> np.ndarray:
    fine = _upsampled(np.pad(psf, oversampling), parts, oversampling) / (parts * oversampling) ** 2
    offsets = np.arange(len(fine)) - (len(psf) // 2 + oversampling) * parts
    distances = np.hypot(offsets[:, None], offsets).ravel()
    # Each sample is shared between two rings, so that the curve has no steps.
    rings, beyond = distances.astype(int), distances % 1
    flux = np.bincount(rings, fine.ravel() * (1 - beyond), rings.max() + 2) + np.bincount(
        rings + 1, fine.ravel() * beyond
    )
    edges = (np.arange(len(flux)) + 0.5) / (parts * oversampling)
    return np.interp(radii**2, np.append(0, edges**2), np.append(0, flux.cumsum()))


def _upsampled(image: np.ndarray, parts: int, box: int) -> np.ndarray:
    """Sinc interpolation of an image of odd side, after smoothing it with a square of `box` samples."""
    side = len(image)
    spectrum = np.fft.rfft2(image) * np.outer(np.sinc(box * np.fft.fftfreq(side)), np.sinc(box * np.fft.rfftfreq(side)))
    padded = np.insert(spectrum, [side // 2 + 1], np.zeros((side * (parts - 1), 1)), axis=0)
    return np.fft.irfft2(padded, (side * parts,) * 2) * parts**2

"""The stage that measures the PRFs."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from awaic import InputError
from awaic.plugin import PRF, Footprint, Frame, FrameUpdate, FrameUpdates, Job, Options, Products, Stack, robust
from awaic_stages.prf_building import residuals
from awaic_stages.prf_building.residuals import Equations, equations_of
from awaic_stages.prf_building.samples import LEAST_SNR, Sample, candidates, sample_of
from awaic_stages.stars import flags, moffat
from awaic_stages.stars.catalogue import BLOCK
from awaic_stages.wording import names

_LEAST_STARS, _LEAST_TOTAL_SNR = 5, 100
_MOST_POOLED = 24
_MOSTLY_EXTENDED = 0.6
# A frame whose width and stretches are this near the common ones, or within its errors of them, shares their PRF.
_ALIKE, _SIGMAS = 0.012, 3.5
_STARS_PER_ZONE, _MOST_ZONES = 14, 3
# Logs of the odds that a surface, or one for each zone, must have.
_OWN_SURFACE, _ZONES = 25.0, 40.0
_SAMPLES_PER_FWHM = 8
# The wings end where they hold this share of the flux, or at this many FWHM.
_LOST, _FARTHEST = 0.002, 8.0
_NOTHING = np.zeros(residuals.SIZE)


class FromStars(Options):
    """Measure each frame's PRF, oversampled and with its wings, from its own stars.

    A frame with few stars has its own width, and takes the finer shape from all the frames. One with many gets a PRF
    for each zone of the detector, if its stars differ. Frames whose stars are alike share one PRF.
    """

    needs_stars: ClassVar[bool] = True

    def footprint(self, stack: Stack, grid: None) -> Footprint:
        pixels = math.prod(min(size, BLOCK + 256) for size in stack.largest_shape)
        return Footprint(per_pixel=0, per_frame_pixel=0, fixed=12 * pixels + 6e7)

    def update(self, stack: Stack, job: Job) -> FrameUpdates:
        ratios = [flags.signal_to_noise(candidates(frame)) for frame in stack]
        strengths, count = np.array([each.clip(max=300).sum() for each in ratios]), sum(map(len, ratios))
        if count < _LEAST_STARS or strengths.sum() < _LEAST_TOTAL_SNR:
            faint = ", all faint" * (count >= _LEAST_STARS)
            raise InputError(
                f"the PRF cannot be measured from the frames' stars: that needs {_LEAST_STARS} lone, unsaturated ones "
                f"of S/N over {LEAST_SNR}, and the frames have {count}{faint}. "
                'Give a file with --prf FILE, or a FWHM with --prf "2.5 px"'
            )
        products = Products()
        if _may_be_no_stars(stack[int(strengths.argmax())]):
            products.warnings.append(
                "Most sources are extended, and even the narrowest differ in width. If those are clouds or galaxies, "
                "the measured PRF is too wide, and so are the beam and rings of HiRes. Give the true one with --prf."
            )
        return FrameUpdates(self._each(stack, job, strengths, products), products=products)

    def _each(
        self, stack: Stack, job: Job, strengths: np.ndarray, products: Products
    ) -> Iterator[tuple[str, FrameUpdate]]:
        cost, widths, keys = self.footprint(stack, None).fixed, [], set()
        # Cameras with other pixels have other PRFs.
        cameras: dict[tuple[str, int], list[int]] = {}
        for n, frame in enumerate(stack):
            cameras.setdefault(
                (frame.profile, round(10 * math.log(frame.geometry.pixel_scale / stack.pixel_scale))), []
            ).append(n)
        for members in cameras.values():
            pooled = sorted((n for n in members if strengths[n]), key=lambda n: (-strengths[n], stack[n].name))[
                :_MOST_POOLED
            ]
            found = [each for each in job.map(_first_look, [(stack[n],) for n in pooled], cost=cost) if each]
            if not found:
                raise InputError(f"the PRF cannot be measured for {names(stack, members)}, which show no good star")
            common = _Common(found)
            shared = prf_of([common.shape], [common.surface], ())
            own = [n for n in members if strengths[n] and (common.varies or _seems_other(stack[n], common))]
            made = job.map(_own_prf, [(stack[n], common) for n in own], label="Measuring PRFs", cost=cost)
            chosen, columns = set(own), _columns(shared, common.shape)
            for n in members:
                prf, measured = (next(made) if n in chosen else None) or (shared, columns)
                widths.append(measured["fwhm"])
                keys.add(prf.key)
                yield stack[n].name, FrameUpdate(prf=prf, columns=measured if strengths[n] else {})
            if common.varies and (blind := [n for n in members if not strengths[n]]):
                products.warnings.append(
                    f"The seeing varies, but {names(stack, blind)} show no good star, and got the median PRF."
                )
        products.metrics.update(prfs=len(keys), least_fwhm=min(widths), greatest_fwhm=max(widths))
        span = " to ".join(dict.fromkeys(f"{each:.3g}" for each in (min(widths), max(widths))))
        products.notes.append(
            f"{len(keys)} PRF{'s' * (len(keys) > 1)} came from the frames' stars, of FWHM {span} pixels."
        )


def _may_be_no_stars(frame: Frame) -> bool:
    """Among galaxies, stars still share one width. Where the narrowest sources do not, there may be none."""
    stars = candidates(frame)[:30]
    low, middle, high = np.percentile(stars["fwhm"], [16, 50, 84])
    doubt = max(0.05, 2 / robust.median(flags.signal_to_noise(stars)))
    extended = np.mean(frame.read_stars()["flags"][:40] & flags.WIDE > 0)
    return bool(extended > _MOSTLY_EXTENDED and high - low > 2 * doubt * middle)


class _Common:
    """What the frames share: a typical profile, how far the frames depart from it, and the mean surface."""

    def __init__(self, found: list[tuple[np.ndarray, np.ndarray, Equations, bool]]) -> None:
        shapes = np.array([each[0] for each in found])
        variances = np.array([np.diag(np.linalg.inv(each[1])) for each in found])
        middle = np.array(
            [robust.weighted_median(a, 1 / (b + _ALIKE**2)) for a, b in zip(shapes.T, variances.T, strict=True)]
        )
        self.spread = np.sqrt((np.mean((shapes - middle) ** 2, axis=0) - variances.mean(axis=0)).clip(0.005**2))
        self.shape = np.average(shapes, axis=0, weights=1 / (variances + self.spread**2))
        self.surface = sum((each[2] for each in found[1:]), found[0][2]).refined(_NOTHING)[0]
        self.varies = any(each[3] or self.differs(*each[:2]) for each in found)

    def differs(self, shape: np.ndarray, information: np.ndarray) -> bool:
        errors = np.sqrt(np.diag(np.linalg.inv(information)))
        return bool((np.abs(shape - self.shape) > np.maximum(_SIGMAS * errors, _ALIKE * np.array([1, 5, 1, 1]))).any())


def _first_look(frame: Frame) -> tuple[np.ndarray, np.ndarray, Equations, bool] | None:
    if (sample := sample_of(frame)) is None:
        return None
    equations = equations_of(sample.stamps, sample.shape, _NOTHING)
    zoned = len(sample.stamps) >= 4 * _STARS_PER_ZONE and _zones(frame, sample, equations.refined(_NOTHING)[0])
    return sample.shape, sample.information, equations, bool(zoned)


def _seems_other(frame: Frame, common: _Common) -> bool:
    """By its catalogue alone, which spares fitting every frame of a steady telescope."""
    stars = candidates(frame)
    error = 1.5 / np.sqrt((flags.signal_to_noise(stars).clip(max=100) ** 2).sum())
    return bool(abs(math.log(robust.median(stars["fwhm"][:10])) - common.shape[0]) > max(_SIGMAS * error, 0.06))


def _own_prf(frame: Frame, common: _Common) -> tuple[PRF, dict[str, float]] | None:
    """None if the common one serves."""
    if (sample := sample_of(frame)) is None:
        return None
    # Few stars give a width, but wings and stretches only with the help of the other frames.
    prior = np.diag((common.spread * [10, 1, 1.5, 1.5]) ** -2.0)
    shape = np.linalg.solve(sample.information + prior, sample.information @ sample.shape + prior @ common.shape)
    surface, odds = equations_of(sample.stamps, shape, common.surface).refined(common.surface)
    zones = _zones(frame, replace(sample, shape=shape), surface)
    if not (zones or odds > _OWN_SURFACE or common.differs(sample.shape, sample.information)):
        return None
    whole = prf_of([shape], [surface], ())
    return prf_of([shape] * len(zones[0]), *zones) if zones else whole, _columns(whole, shape)


def _zones(
    frame: Frame, sample: Sample, surface: np.ndarray
) -> tuple[list[np.ndarray], list[tuple[float, float]]] | None:
    """A surface and a centre for each zone, if the stars differ over the detector."""
    count = min(int(math.sqrt(len(sample.stamps) / _STARS_PER_ZONE)), _MOST_ZONES)
    if count < 2:
        return None
    sides = np.divide(frame.shape[::-1], count)
    across, down = (sample.places // sides).clip(0, count - 1).T
    surfaces, centers, odds = [], [], 0.0
    for j, i in np.ndindex(count, count):
        own = (across == i) & (down == j)
        found = (
            equations_of(sample.stamps.part(own), sample.shape, surface).refined(surface) if own.any() else (surface, 0)
        )
        surfaces.append(found[0])
        centers.append(((i + 0.5) * sides[0] - 0.5, (j + 0.5) * sides[1] - 0.5))
        odds += found[1]
    return (surfaces, centers) if odds > _ZONES else None


def prf_of(shapes: list[np.ndarray], surfaces: list[np.ndarray], centers: Sequence[tuple[float, float]]) -> PRF:
    fwhm, wings = math.exp(shapes[0][0]), shapes[0][1]
    # Where a Moffat profile has all but `_LOST` of its flux.
    squared = math.expm1(min(-math.log(_LOST) * wings / (1 - wings), 20)) / (2**wings - 1) / 4
    radius = float(np.clip(math.sqrt(squared) * (1 + math.hypot(*shapes[0][2:])), 3, _FARTHEST))
    oversampling = max(math.ceil(_SAMPLES_PER_FWHM / fwhm), 1)
    reach = math.ceil(radius * fwhm * oversampling)
    steps = np.arange(-reach, reach + 1) / oversampling
    inside = np.hypot(steps, steps[:, None]) <= radius * fwhm
    images = [
        (moffat.profile(shape, steps, steps[:, None]) + residuals.surface(surface, steps / fwhm, steps / fwhm)) * inside
        for shape, surface in zip(shapes, surfaces, strict=True)
    ]
    return PRF.from_array(np.array(images).clip(0), oversampling, zones=centers)


def _columns(prf: PRF, shape: np.ndarray) -> dict[str, float]:
    stretch = math.hypot(*shape[2:])
    return {"fwhm": prf.fwhm, "ellipticity": 1 - 1 / (math.hypot(1, stretch) + stretch)}

"""The a-posteriori uncertainty of the model, and the calibration of its factor c."""

import math

import numpy as np

from awaic.plugin import Grid
from awaic_stages.hires.correction import Levels
from awaic_stages.hires.domain import Field, Part, Reach, Sheet, crop
from awaic_stages.hires.invariants import Problem

# In FWHM: how far apart pixels are whose noise is independent, and how far a source's ringing reaches.
_LAG, _CLEARANCE = 3.0, 2.0
_SOURCE = 4.0
_LEAST_PIXELS = 500
_MAD_TO_SIGMA = 1.482602218505602
# Counts in bins add up over tiles, so the median needs no more memory on a larger grid.
_EDGES = np.linspace(-14, 10, 2401)


def calibration_halo(reach: Reach) -> int:
    return 2 * math.ceil(_LAG * reach.fwhm) + math.ceil(_CLEARANCE * reach.fwhm)


def uncalibrated(problem: Problem, levels: Levels, model: Sheet, variance: Sheet, tile: Grid) -> np.ndarray:
    """The paper's equation 13 with c = 1. The model is that which the correction factors are ratios of."""
    positive = (model.read(tile) + np.float32(levels.offset)).clip(0) + np.float32(levels.pedestal)
    coverage = problem.first_pass.coverage.read(tile)
    return positive * np.sqrt(variance.read(tile) / np.where(coverage > 0, coverage, np.float32(np.nan)))


def calibrate(problem: Problem, levels: Levels, model: Sheet, variance: Sheet, field: Field) -> tuple[float, str]:
    """The factor c of equation 14, and in a few words how it was found."""
    counted = field.map(_count_ratios, problem, levels, model, variance, label="HiRes uncertainty")
    on_sky, anywhere = sum((counts for _, counts in counted), np.zeros((2, len(_EDGES) - 1)))
    for counts, method in ((on_sky, "robust scatter on blank sky"), (anywhere, "robust scatter, sources included")):
        if counts.sum() >= _LEAST_PIXELS:
            median = np.interp(counts.sum() / 2, np.cumsum(counts), _EDGES[1:])
            return _MAD_TO_SIGMA * math.exp(median), method
    return 1.0, "not calibrated: too little sky"


def _count_ratios(problem: Problem, levels: Levels, model: Sheet, variance: Sheet, part: Part) -> np.ndarray:
    """Histograms of the logarithm of a pixel's departure from its surroundings over its uncalibrated uncertainty."""
    from scipy.ndimage import maximum_filter

    lag, clearance = math.ceil(_LAG * problem.reach.fwhm), math.ceil(_CLEARANCE * problem.reach.fwhm)
    tile = part.tile.padded(calibration_halo(problem.reach))
    first_pass, coverage = problem.first_pass, problem.first_pass.coverage.read(tile)
    coadd = first_pass.coadd.read(tile)
    neighbours = [np.roll(coadd, shift, axis) for shift in (lag, -lag) for axis in (0, 1)]
    # The middle two of the four neighbours, so that a source among them does not count.
    surroundings = (sum(neighbours) - np.maximum.reduce(neighbours) - np.minimum.reduce(neighbours)) / 2
    del neighbours
    sources = maximum_filter(coadd - surroundings > _SOURCE * first_pass.noise.read(tile), 2 * clearance + 1)
    sigma = np.where(coverage >= 0.5, uncalibrated(problem, levels, model, variance, tile), np.float32(np.nan))
    image = problem.product(model.read(tile), tile)
    counts = np.zeros((2, len(_EDGES) - 1))
    for down, across in ((lag, 0), (0, lag)):
        places = [part.tile.cut(_shifted(part.tile, n * down, n * across)) for n in (-1, 0, 1)]
        before, here, after = (crop(image, tile, place) for place in places)
        first, middle, last = (crop(sigma, tile, place) for place in places)
        # A second difference has no share of a gradient in the sky.
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.log(np.abs(here - (before + after) / 2) / np.hypot(middle, np.hypot(first, last) / 2))
        known = np.isfinite(ratios)
        clear = ~np.logical_or.reduce([crop(sources, tile, place) for place in places])
        for row, chosen in enumerate((known & clear, known)):
            counts[row] += np.histogram(ratios[chosen], len(_EDGES) - 1, (_EDGES[0], _EDGES[-1]))[0]
    return counts


def _shifted(tile: Grid, down: int, across: int) -> tuple[slice, slice]:
    return slice(down, tile.shape[0] + down), slice(across, tile.shape[1] + across)

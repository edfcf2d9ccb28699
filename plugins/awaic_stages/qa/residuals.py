"""The scatter between the frames, against their stated uncertainties.

Patches of blank sky are read from several frames, at the nearest pixels. Nothing is interpolated, so every sample has
exactly its stated sigma, and the test does not depend on the interpolator.
"""

import math
from dataclasses import dataclass

import numpy as np

from awaic.plugin import Frame, Grid, Job, Stack, robust
from awaic_stages.qa.pixel_statistics import Maps
from awaic_stages.qa.regions import Region
from awaic_stages.qa.sampling import grown, spread

EDGES = np.linspace(-6, 6, 49)
"""Of the histogram of residuals, in sigmas."""

_SIDE = 48
_FRAMES, _CANDIDATES = 8, 32
_PATCHES = 18
_LEAST_SHARED = 9
_TASK_BYTES = 1e7


@dataclass(frozen=True)
class Patch:
    residuals: np.ndarray
    """Of each frame from the frames' mean, in sigmas."""
    mismatch: float
    """The standard deviation of the frames' backgrounds, over a frame's noise."""


@dataclass(frozen=True)
class Scatter:
    """The patches of a region together."""

    samples: int
    width: float
    """The clipped standard deviation of the residuals."""
    mismatch: float
    histogram: np.ndarray
    stated: bool
    """Whether sigma is the frames' stated uncertainty. Otherwise it is their background noise."""


def compare_frames(stack: Stack, regions: list[Region], maps: Maps, job: Job, *, tiled: bool) -> list[Scatter]:
    """The first region is the whole grid. If it is `tiled` by the others, it takes their patches."""
    pitch = stack.pixel_scale / job.grid.pixel_scale
    owners: list[int] = []
    tasks: list[tuple[Stack, Grid, np.ndarray, np.ndarray]] = []
    for number, region in list(enumerate(regions))[int(tiled) :]:
        share = _PATCHES // (len(regions) - 1) if number else _PATCHES
        most = max(min(share, int(region.pixels / (_SIDE * pitch) ** 2)), 1)
        for x, y in _sites(region, maps, most):
            across, down = _lattice(x, region.window[1], pitch), _lattice(y, region.window[0], pitch)
            tasks.append((_frames_at(stack, job.grid, x, y, len(tasks)), job.grid, across, down))
            owners.append(number)
    patches: list[list[Patch]] = [[] for _ in regions]
    for owner, patch in zip(owners, job.map(_patch, tasks, cost=_TASK_BYTES), strict=True):
        if patch:
            patches[owner].append(patch)
            patches[0] += [patch] if tiled else []
    return [_together(each, stack.has_uncertainty) for each in patches]


def _sites(region: Region, maps: Maps, most: int) -> list[tuple[float, float]]:
    """Grid x and y of places where frames overlap, by preference deeply."""
    rows, columns = (slice(span.start // maps.step, math.ceil(span.stop / maps.step)) for span in region.window)
    depths = maps.images["coadd-cov"][rows, columns]
    y, x = np.nonzero(depths >= max(min(0.5 * depths.max(), _FRAMES), 1.5))
    # Evenly in y. In each band, a place part of the way along x.
    sites = []
    for turn, band in enumerate(np.array_split(np.arange(len(x)), min(most, len(x))) if len(x) else ()):
        line = np.flatnonzero(y == y[band[len(band) // 2]])
        chosen = line[int(len(line) * (0.15 + 0.7 * ((0.5 + 0.618 * turn) % 1)))]
        sites.append((float((x[chosen] + columns.start) * maps.step), float((y[chosen] + rows.start) * maps.step)))
    return sites


def _lattice(middle: float, span: slice, pitch: float) -> np.ndarray:
    """Positions a frame pixel apart, about `middle` but within the span."""
    count = int(np.clip((span.stop - span.start) / pitch, 1, _SIDE))
    half = pitch * (count - 1) / 2
    return np.clip(middle - half, span.start, max(span.stop - 1 - 2 * half, span.start)) + pitch * np.arange(count)


def _frames_at(stack: Stack, grid: Grid, x: float, y: float, turn: int) -> Stack:
    """Each patch takes other frames, in an order that spans the stack."""
    near = stack.near(grid.cut((slice(int(y), int(y) + 1), slice(int(x), int(x) + 1))))
    return near.select(np.random.default_rng(turn).permutation(len(near))[:_CANDIDATES].tolist())


def _patch(stack: Stack, grid: Grid, across: np.ndarray, down: np.ndarray) -> Patch | None:
    samples = []
    vectors = grid.to_sky(across[None, :], down[:, None])
    for frame in stack:
        if frame.noise and (sample := _nearest(frame, vectors, stack.has_uncertainty)):
            samples.append((*sample, frame.noise))
        if len(samples) == _FRAMES:
            break
    if len(samples) < 2:
        return None
    values, sigmas, noises = (np.array(each) for each in zip(*samples, strict=True))
    steps = values - values[np.isfinite(values).sum(axis=(1, 2)).argmax()]
    usable = np.isfinite(steps).sum(axis=(1, 2)) >= _LEAST_SHARED
    if usable.sum() < 2:
        return None
    offsets, noise = robust.row_medians(steps[usable].reshape(usable.sum(), -1)), float(np.median(noises))
    residuals = _residuals(values[usable] - offsets[:, None, None], sigmas[usable], noise)
    return Patch(residuals.astype(np.float32), float(np.std(offsets, ddof=1)) / noise)


def _nearest(frame: Frame, vectors: np.ndarray, stated: bool) -> tuple[np.ndarray, np.ndarray] | None:
    """The values and sigmas of the pixels that hold these sky positions."""
    x, y = np.moveaxis(np.rint(frame.geometry.to_pixels(vectors)), -1, 0)
    inside = (x >= 0) & (x < frame.shape[1]) & (y >= 0) & (y < frame.shape[0])
    if inside.sum() < max(inside.size / 8, _LEAST_SHARED):
        return None
    x, y = x[inside].astype(int), y[inside].astype(int)
    left, top = int(x.min()), int(y.min())
    pixels = frame.read((slice(top, int(y.max()) + 1), slice(left, int(x.max()) + 1)), sigma=stated)
    values, sigmas = np.full((2, *inside.shape), np.nan)
    values[inside] = pixels.data[y - top, x - left]
    sigmas[inside] = frame.noise if pixels.sigma is None else pixels.sigma[y - top, x - left]
    return values, sigmas


def _residuals(values: np.ndarray, sigmas: np.ndarray, noise: float) -> np.ndarray:
    """Blank sky is chosen by the weighted mean, which is independent of the residuals from it, so they are unbiased."""
    good = np.isfinite(values)
    depth = good.sum(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        weights = np.where(good, sigmas**-2.0, 0)
        mean = np.where(good, weights * values, 0).sum(axis=0) / weights.sum(axis=0)
        residuals = (values - mean) / np.sqrt(sigmas**2 - 1 / weights.sum(axis=0))
        bright = np.abs(mean - np.median(mean[depth > 0])) > noise * np.maximum(2.5 / np.sqrt(depth), 1)
    # On a source's slope, the nearest pixels of two frames see different sky.
    return residuals[good & np.isfinite(residuals) & (depth > 1) & ~grown(bright, 1)]


def _together(patches: list[Patch], stated: bool) -> Scatter:
    residuals = np.concatenate([np.empty(0, np.float32), *(patch.residuals for patch in patches)])
    residuals = residuals[spread(len(residuals), 400_000)]
    width = float(robust.clipped(residuals[None])[1][0]) if residuals.size else math.nan
    mismatch = float(np.median([patch.mismatch for patch in patches])) if patches else math.nan
    return Scatter(len(residuals), width, mismatch, np.histogram(residuals, len(EDGES) - 1, (-6, 6))[0], stated)

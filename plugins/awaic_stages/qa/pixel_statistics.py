"""One pass over the products, a tile at a time, for the statistics of regions and for small copies to draw."""

import math
from dataclasses import dataclass, field

import numpy as np

from awaic import Result
from awaic.plugin import Grid, Job, Plane, Stack, Window, robust
from awaic_stages.qa.regions import Region
from awaic_stages.qa.sampling import grown, spread

_TILE = 1024
_MAP_SIDE = 1024
_AVERAGED = ("coadd-int", "coadd-outliers", "hires-int", "hires-cfv")
# Samples along a block's side, about one for each frame pixel: wide beside the PRF, narrow beside gradients.
_BLOCK = 32
# A source stands this many sigmas high, and its wings reach this many samples farther.
_SOURCE, _WINGS = 4, 2
_BLOCKS_OF_ALL, _BLOCKS_OF_PART = 192, 32
_DEPTHS_OF_ALL, _DEPTHS_OF_PART = 200_000, 10_000


@dataclass
class Tally:
    """What is known of a region. Counts and extremes are exact; `depths` and `blocks` are samples."""

    covered: int = 0
    depth_sum: float = 0
    shallowest: float = math.inf
    deepest: float = 0
    struck: int = 0
    outlier_sum: float = math.nan
    depths: list[np.ndarray] = field(default_factory=list)
    blocks: list[np.ndarray] = field(default_factory=list)
    """Rows of weight, background, noise, stated sigma, and noise over stated sigma."""

    def add(self, other: "Tally") -> None:
        self.covered += other.covered
        self.depth_sum += other.depth_sum
        self.shallowest, self.deepest = min(self.shallowest, other.shallowest), max(self.deepest, other.deepest)
        self.struck += other.struck
        self.outlier_sum = other.outlier_sum + (0 if math.isnan(self.outlier_sum) else self.outlier_sum)
        self.depths += other.depths
        self.blocks += other.blocks


@dataclass(frozen=True)
class Maps:
    """Small copies of the images, by name, with one pixel for each `step` x `step` of the grid."""

    images: dict[str, np.ndarray]
    step: int


def task_bytes(grid: Grid) -> float:
    return 1e7 + 48 * min(grid.shape[0], _TILE) * min(grid.shape[1], _TILE)


def measure(result: Result, stack: Stack, regions: list[Region], job: Job) -> tuple[list[Tally], Maps]:
    """The first region is the whole grid. Tiles do not depend on the memory limit, so neither do the samples."""
    grid = result.grid
    sigma = "coadd-unc" if "coadd-unc" in result else "coadd-std"
    names = [name for name in ("coadd-cov", sigma, *_AVERAGED) if name in result and not result.images[name].grid]
    planes = {name: result.images[name].pixels for name in names}
    step = math.ceil(max(grid.shape) / _MAP_SIDE)
    stride = int(np.clip(round(stack.pixel_scale / grid.pixel_scale), 1, 8))
    windows = [(rows, columns) for rows in _spans(grid.shape[0], step) for columns in _spans(grid.shape[1], step)]
    tallies = [Tally() for _ in regions]
    maps = {name: np.empty([math.ceil(size / step) for size in grid.shape], np.float32) for name in names}
    tasks = [(planes, window, regions, step, stride) for window in windows]
    for window, (parts, copies) in zip(windows, job.map(_tile, tasks, cost=task_bytes(grid)), strict=True):
        for number, part in parts.items():
            tallies[number].add(part)
        for name, copy in copies.items():
            maps[name][tuple(slice(span.start // step, math.ceil(span.stop / step)) for span in window)] = copy
    return tallies, Maps(maps, step)


def _spans(size: int, step: int) -> list[slice]:
    side = math.ceil(size / math.ceil(size / _TILE) / step) * step
    return [slice(start, min(start + side, size)) for start in range(0, size, side)]


def _tile(
    planes: dict[str, Plane], window: Window, regions: list[Region], step: int, stride: int
) -> tuple[dict[int, Tally], dict[str, np.ndarray]]:
    images = {name: plane.read(window) for name, plane in planes.items()}
    parts = {}
    for number, region in enumerate(regions):
        if part := region.within(window):
            budget = (_BLOCKS_OF_PART, _DEPTHS_OF_PART) if number else (_BLOCKS_OF_ALL, _DEPTHS_OF_ALL)
            parts[number] = _tally({name: image[part] for name, image in images.items()}, region, stride, *budget)
    return parts, {
        name: averaged(image, step) if name in _AVERAGED else image[::step, ::step].copy()
        for name, image in images.items()
    }


def averaged(image: np.ndarray, step: int) -> np.ndarray:
    """The means of the finite pixels in squares of `step`."""
    if step == 1:
        return image
    good = np.isfinite(image)
    counts = _summed(good, step)
    return _summed(image if good.all() else np.where(good, image, 0), step) / np.where(counts, counts, np.nan)


def _summed(image: np.ndarray, step: int) -> np.ndarray:
    for _ in range(2):
        total = image[::step].astype(np.float32)
        for start in range(1, step):
            total[: len(image[start::step])] += image[start::step]
        image = total.T
    return image


def _tally(images: dict[str, np.ndarray], region: Region, stride: int, blocks: int, depths: int) -> Tally:
    coverage, outliers = images["coadd-cov"], images.get("coadd-outliers")
    covered = coverage > 0
    tally = Tally(covered=int(np.count_nonzero(covered)))
    if outliers is not None:
        tally.struck, tally.outlier_sum = int(np.count_nonzero(outliers > 0)), _total(outliers)
    if not tally.covered:
        return tally
    tally.depth_sum, tally.deepest = _total(coverage), float(coverage.max())
    tally.shallowest = float(coverage.min() if tally.covered == covered.size else coverage[covered].min())
    # Odd, so that it does not beat with the frames' pixels.
    every = math.isqrt(region.pixels // depths) | 1
    tally.depths.append(coverage[::every, ::every][covered[::every, ::every]])
    statistics = _blocks(images, covered, stride, math.ceil(blocks * covered.size / region.pixels))
    statistics[:, 0] *= tally.covered / (statistics[:, 0].sum() or 1)
    tally.blocks.append(statistics)
    return tally


def _total(image: np.ndarray) -> float:
    return float(image.sum(axis=1).sum(dtype=float))


def _blocks(images: dict[str, np.ndarray], covered: np.ndarray, stride: int, most: int) -> np.ndarray:
    """The statistics of some covered blocks, each about its own background."""
    stride = min(stride, max(min(covered.shape) // _BLOCK, 1))

    def cut(image: np.ndarray) -> np.ndarray:
        image = image[::stride, ::stride]
        down, across = (max(size // _BLOCK, 1) for size in image.shape)
        height, width = len(image) // down, image.shape[1] // across
        return image[: down * height, : across * width].reshape(down, height, across, width).swapaxes(1, 2)

    counts = cut(covered).sum(axis=(2, 3))
    places = np.argwhere(counts >= max(counts.max() / 2, 1))
    if not len(places):
        return np.empty((0, 5))
    rows, columns = places[spread(len(places), most)].T
    values = _without_sources(cut(images["coadd-int"])[rows, columns]).reshape(len(rows), -1)
    background, noise = robust.clipped(values)
    stated = ratio = np.full(len(rows), np.nan)
    if "coadd-unc" in images:
        sigmas = cut(images["coadd-unc"])[rows, columns].reshape(len(rows), -1)
        sigmas = np.where((sigmas > 0) & np.isfinite(values), sigmas, np.nan)
        stated, ratio = robust.row_medians(sigmas), robust.clipped((values - background[:, None]) / sigmas)[1]
    return np.column_stack([counts[rows, columns], background, noise, stated, ratio])


def _without_sources(blocks: np.ndarray) -> np.ndarray:
    """Blank the sources in each block, with their wings, which clipping alone would keep."""
    middle = robust.row_medians(blocks.reshape(len(blocks), -1))[:, None, None]
    sigma = robust.SIGMA_PER_MAD * robust.row_medians(np.abs(blocks - middle).reshape(len(blocks), -1))[:, None, None]
    sources = grown((blocks - middle > _SOURCE * sigma) & (sigma > 0), _WINGS)
    crowded = sources.mean(axis=(1, 2), keepdims=True) > 0.75
    return np.where(sources & ~crowded, np.nan, blocks)

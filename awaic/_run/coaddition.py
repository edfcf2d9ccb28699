"""Running an interpolator over the tiles of the grid."""

import math
from typing import Any

import numpy as np

from awaic._config.configuration import Choice
from awaic._engine.job import Job
from awaic._engine.tiling import Footprint, Tiles
from awaic._model.grid import Grid
from awaic._model.products import Image, Products, TileImages
from awaic._model.stack import Stack
from awaic._plan.gridding import missed
from awaic._plan.limits import footprint_of

# For each field of `TileImages`: the product, its FILETYPE, and its value where there are no frames.
_IMAGES = {
    "intensity": ("coadd-int", "intensity image", np.nan),
    "coverage": ("coadd-cov", "depth-of-coverage image", 0.0),
    "uncertainty": ("coadd-unc", "1-sigma uncertainty image", np.nan),
    "scatter": ("coadd-std", "1-sigma scatter image", np.nan),
}
_SAMPLE = 250_000
_BATCH = 16

Finished = tuple[dict[str, np.ndarray], tuple[int, float, float]]
"""A tile's images, and the number, the least depth and the greatest depth of its covered pixels."""


def coadd(choice: Choice, stack: Stack, job: Job) -> Products:
    footprint, state = footprint_of(choice.plugin, stack, job.grid) or Footprint(), job.load()
    whole = footprint.cost(max(job.grid.shape), stack, job.grid)
    small_and_deep = max(job.grid.shape) <= footprint.side and len(stack) >= 4 * _BATCH and 4 * whole <= job.memory
    # A checkpoint counts tiles, so a run goes on in the way in which it began.
    by_frames = small_and_deep and hasattr(choice.plugin, "from_sums") and (not state or state.get("by_frames"))
    tiles = Tiles([job.grid], whole) if by_frames else job.tiles(stack, footprint)
    near = [stack.near(tile) for tile in tiles]
    covered = [number for number, frames in enumerate(near) if frames]
    state = state or {"done": 0, "fields": {}, "deepest": 0.0, "shallowest": math.inf, "pixels": 0}
    state["by_frames"] = bool(by_frames)
    remaining = covered[state["done"] :]
    tasks = [(choice, near[number], tiles[number]) for number in remaining]
    if by_frames:
        results = (_tile_by_frames(*task, job, tiles.cost) for task in tasks)
    else:
        results = (each for each in job.map(_tile, tasks, label="Co-adding", cost=tiles.cost))
    for number, (arrays, depths) in zip(remaining, results, strict=True):
        for field, values in arrays.items():
            job.raster(_IMAGES[field][0]).write(tiles[number].window, values)
            state["fields"].setdefault(field, []).append(number)
        state["pixels"] += depths[0]
        state["shallowest"], state["deepest"] = min(state["shallowest"], depths[1]), max(state["deepest"], depths[2])
        state["done"] += 1
        job.save(state)
    if not state["pixels"]:
        raise missed(stack, job.grid)
    products = Products()
    for field, (name, description, blank) in _IMAGES.items():
        if field in state["fields"]:
            raster = job.raster(name)
            for number in set(range(len(tiles))) - set(state["fields"][field]) if blank else ():
                raster.write(tiles[number].window, np.full(tiles[number].shape, blank, np.float32))
            products.images[name] = Image(raster, description, calibrated=field != "coverage")
    if stack.has_uncertainty and "coadd-unc" not in products.images:
        products.notes.append(f"The {choice.offer.name} interpolator does not propagate uncertainties: no coadd-unc.")
    if choice.options.get("weights") == "inverse-variance" and _has_photon_noise(stack):
        products.warnings.append(
            "The uncertainties rise on sources, so inverse-variance weights make stars too faint, by tens of per cent "
            'if they are bright or the seeing varies. interpolator.weights = "frame" has no such bias.'
        )
    _describe_depth(products, state, job)
    return products


def _has_photon_noise(stack: Stack) -> bool:
    """Judged by the brightest pixels in the middle of a few frames."""
    for frame in stack[:: len(stack) // 3 + 1]:
        rows, columns = (slice(max(size // 2 - 256, 0), min(size // 2 + 256, size)) for size in frame.shape)
        pixels = frame.read((rows, columns))
        good = np.isfinite(pixels.data)
        if pixels.sigma is not None and good.any():
            sigma = pixels.sigma[good][np.argsort(pixels.data[good])]
            if np.median(sigma[-max(len(sigma) // 1000, 3) :]) > 1.1 * np.median(sigma):
                return True
    return False


def _tile(choice: Choice, stack: Stack, tile: Grid) -> Finished:
    with choice.blamed():
        images = choice.plugin.interpolate(stack, tile)
    return _checked(choice, images, tile)


def _tile_by_frames(choice: Choice, stack: Stack, tile: Grid, job: Job, cost: float) -> Finished:
    """The batches do not depend on the number of threads, so neither does the rounding."""
    count = len(stack) // _BATCH
    batches = [(choice, stack[len(stack) * n // count : len(stack) * (n + 1) // count], tile) for n in range(count)]
    results = job.map(_sums, batches, label="Co-adding", cost=cost)
    totals = next(results)
    for sums in results:
        totals = [total + more for total, more in zip(totals, sums, strict=True)]
    with choice.blamed():
        images = choice.plugin.from_sums(totals, stack)
    return _checked(choice, images, tile)


def _sums(choice: Choice, stack: Stack, tile: Grid) -> list[np.ndarray]:
    with choice.blamed():
        return list(choice.plugin.sums(stack, tile))


def _checked(choice: Choice, images: Any, tile: Grid) -> Finished:
    if not isinstance(images, TileImages):
        raise choice.broke(f"returned {type(images).__name__}, not TileImages")
    arrays = {}
    for field in _IMAGES:
        values = getattr(images, field)
        if values is None and field in ("uncertainty", "scatter"):
            continue
        if np.shape(values) != tile.shape:
            raise choice.broke(f"returned {field} of shape {np.shape(values)} for a tile of shape {tile.shape}")
        arrays[field] = np.asarray(values, np.float32)
    covered = arrays["coverage"] > 0
    shallowest = float(np.where(covered, arrays["coverage"], np.float32(np.inf)).min())
    return arrays, (int(np.count_nonzero(covered)), shallowest, float(arrays["coverage"].max()))


def _describe_depth(products: Products, state: dict[str, Any], job: Job) -> None:
    rows, columns = job.grid.shape
    coverage = products.images["coadd-cov"].pixels
    step = max(math.isqrt(state["pixels"] // _SAMPLE), 1)
    height = max((1 << 20) // (columns * step), 1) * step
    windows = [(slice(start, min(start + height, rows)), slice(0, columns)) for start in range(0, rows, height)]
    parts = (coverage.read(window)[::step, ::step] for window in windows)
    depths = np.concatenate([part[part > 0] for part in parts])
    median = float(np.median(depths)) if depths.size else state["deepest"]
    share = state["pixels"] / (rows * columns)
    products.metrics.update(median_depth=median, greatest_depth=state["deepest"], covered_fraction=share)
    products.cards.update(
        MEDCOV=(round(median, 4), "Median depth of the covered pixels"),
        MINCOV=(round(state["shallowest"], 4) if share == 1 else 0.0, "Least depth of coverage"),
        MAXCOV=(round(state["deepest"], 4), "Greatest depth of coverage"),
    )

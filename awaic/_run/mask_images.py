"""Products that mark pixels: where the outliers and the saturated pixels fall on the grid, and per-frame masks."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from awaic._engine.job import Job
from awaic._engine.tiling import Tiles
from awaic._model.frame import Frame
from awaic._model.grid import Grid, Window, window_shape
from awaic._model.products import Image, Products
from awaic._model.raster import Raster
from awaic._model.stack import Stack
from awaic._plan.limits import MASK_FOOTPRINT
from awaic._run.saturation import saturated_pixels

_SMALL_GRID = 1 << 21
_POINTS_AT_ONCE = 1 << 18
_MASK_PIXELS_AT_ONCE = 1 << 20

Finder = Callable[[Frame], Iterator[np.ndarray]]


def outlier_map(stack: Stack, job: Job) -> Image:
    struck = Stack(frame for frame in stack if frame.flagged is not None)
    return Image(_painted(struck, _outliers, job, "coadd-outliers", "float32"), "outlier count image")


def saturation_mask(stack: Stack, job: Job, by_value: bool) -> Products:
    """`by_value` says that some pixels are at their frame's level of saturation."""
    masked = Stack(f for f in stack if (f.mask is not None and f.saturation_bits) or (by_value and f.saturation))
    if not masked:
        return Products()
    cards = {"SATBITS": (masked[0].saturation_bits, "Template of the input bits that mean saturation")}
    image = Image(_painted(masked, _saturated, job, "coadd-msk", "uint8"), "saturation mask", cards=dict(cards))
    return Products(images={"coadd-msk": image})


def _outliers(frame: Frame) -> Iterator[np.ndarray]:
    yield frame.flagged_pixels()


def _saturated(frame: Frame) -> Iterator[np.ndarray]:
    yield saturated_pixels(frame)
    rows, columns = frame.shape
    height = max(_MASK_PIXELS_AT_ONCE // columns, 1)
    for start in range(0, rows, height) if frame.mask is not None and frame.saturation_bits else ():
        bits = frame.read_mask((slice(start, min(start + height, rows)), slice(0, columns)))
        assert bits is not None
        yield np.flatnonzero((bits & np.uint32(frame.saturation_bits)) != 0) + start * columns


def _painted(stack: Stack, finder: Finder, job: Job, name: str, dtype: str) -> Raster:
    """A float image counts the frames with such a pixel at each place. An integer one is 1 where any has."""
    raster = job.raster(name, dtype=dtype)
    if stack:
        tiles = job.tiles(stack, MASK_FOOTPRINT)
        # On a small grid the work is all in visiting the frames, which each tile would do again.
        if math.prod(job.grid.shape) <= _SMALL_GRID and len(tiles) * tiles.cost <= job.memory:
            tiles = Tiles([job.grid], len(tiles) * tiles.cost)
        tasks = [(near, tile, finder) for tile in tiles if (near := stack.near(tile))]
        for (_, tile, _), counts in zip(tasks, job.map(_count, tasks, cost=tiles.cost), strict=True):
            raster.write(tile.window, counts if dtype == "float32" else counts > 0)
    return raster


def _count(stack: Stack, tile: Grid, finder: Finder) -> np.ndarray:
    counts = np.zeros(tile.shape[0] * tile.shape[1], np.float32)
    last_frame = np.full(counts.shape, -1, np.int32)
    for number, frame in enumerate(stack):
        for pixels in finder(frame):
            for places in _places(frame, pixels, tile) if pixels.size else ():
                fresh = places[last_frame[places] != number]
                counts[fresh] += 1
                last_frame[fresh] = number
    return counts.reshape(tile.shape)


def _places(frame: Frame, pixels: np.ndarray, tile: Grid) -> Iterator[np.ndarray]:
    """Flat indices of the tile's pixels under these frame pixels, from points that are too close to miss one."""
    mapping = frame.mapping(tile)
    count = math.ceil(1.5 * frame.geometry.pixel_scale / tile.pixel_scale)
    steps = (np.arange(count) + 0.5) / count - 0.5
    offsets = np.einsum("ij,jn->in", np.linalg.pinv(mapping.jacobian), np.reshape(np.meshgrid(steps, steps), (2, -1)))
    at_once = max(_POINTS_AT_ONCE // count**2, 1)
    for start in range(0, len(pixels), at_once):
        rows, columns = np.divmod(pixels[start : start + at_once], frame.shape[1])
        x, y = mapping.to_grid(columns, rows)
        near = (x > -count) & (x < tile.shape[1] + count) & (y > -count) & (y < tile.shape[0] + count)
        x, y = (
            np.floor(at[near, None] + step + 0.5).astype(np.int64) for at, step in zip((x, y), offsets, strict=True)
        )
        yield (y * tile.shape[1] + x)[(x >= 0) & (x < tile.shape[1]) & (y >= 0) & (y < tile.shape[0])]


@dataclass(frozen=True)
class _OutlierMask:
    frame: Frame
    bit: int
    dropped: bool

    @property
    def shape(self) -> tuple[int, int]:
        return self.frame.shape

    def read(self, window: Window, /) -> np.ndarray:
        mask = np.full(window_shape(window), self.dropped << self.bit, np.int32)
        rows, columns = np.divmod(self.frame.flagged_pixels(), self.shape[1])
        rows, columns = rows - window[0].start, columns - window[1].start
        inside = (rows >= 0) & (rows < mask.shape[0]) & (columns >= 0) & (columns < mask.shape[1])
        mask[rows[inside], columns[inside]] = 1 << self.bit
        return mask


def frame_masks(frames: list[Frame], dropped: set[str], bit: int) -> dict[str, Image]:
    """One image for each frame that was tested. A dropped frame is flagged all over."""
    images: dict[str, Image] = {}
    for frame in frames:
        stem = re.sub(r"(?i)\.(fits?|fts)(\.(gz|fz|bz2))?(?=$|\[)", "", frame.name)
        stem = re.sub(r"[\[\]/\\:,]+", "-", stem).strip("-").lstrip(".")
        while f"masks/{stem}-outliers" in images:
            stem += "+"
        wcs = frame.wcs
        wcs.cpdis1 = wcs.cpdis2 = wcs.det2im1 = wcs.det2im2 = None
        cards = {"FRAME": (frame.name, "The frame that this mask is for"), "OUTLBIT": (bit, "The bit of an outlier")}
        mask = _OutlierMask(frame, bit, frame.name in dropped)
        images[f"masks/{stem}-outliers"] = Image(mask, "outlier mask", cards=dict(cards), grid=Grid(wcs, frame.shape))  # type: ignore[arg-type]
    return images

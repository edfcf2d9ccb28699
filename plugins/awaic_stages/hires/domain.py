"""The model's domain: the grid and a border around it, cut into parts, with its images on disk."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from awaic.plugin import Footprint, Grid, Job, Raster, Stack
from awaic_stages.hires.mappings import Regions, View, Views, map_frames
from awaic_stages.response import layout_of, representative_prfs

# In FWHM: the sigma of the Gaussian over which damping judges residuals together.
_NEIGHBOURHOOD = 0.5


@dataclass(frozen=True)
class Reach:
    """Lengths in grid pixels: the radius of the widest PRF, and the FWHM of a typical one."""

    radius: int
    fwhm: float

    @classmethod
    def of(cls, stack: Stack, grid: Grid) -> "Reach":
        scales = {frame.prf: frame.geometry.pixel_scale / grid.pixel_scale for frame in stack if frame.prf}
        radius = max(
            (frame.prf.radius + 1) * max(frame.geometry.pixel_scales) / grid.pixel_scale for frame in stack if frame.prf
        )
        widths = [layout_of(prf, None).fwhm * scales[prf] for prf in representative_prfs(stack)]
        return cls(math.ceil(radius) + 1, max(float(np.median(widths)), 1.0))

    @property
    def halo(self) -> int:
        """How far apart two model pixels can be that one detector pixel responds to, with its square PRF turned."""
        return math.ceil(2 * math.sqrt(2) * self.radius)

    @property
    def neighbourhood(self) -> float:
        return _NEIGHBOURHOOD * self.fwhm

    @property
    def damping_halo(self) -> int:
        return math.ceil(3 * self.neighbourhood)


@dataclass(frozen=True)
class Sheet:
    """An image on disk that covers the grid and `border` pixels around it."""

    raster: Raster
    border: int

    def read(self, tile: Grid) -> np.ndarray:
        """The pixels of any tile. Beyond the border, the outermost ones repeat."""
        wanted = self._window(tile)
        held = [slice(max(s.start, 0), min(s.stop, size)) for s, size in zip(wanted, self.raster.shape, strict=True)]
        missing = [(got.start - s.start, s.stop - got.stop) for s, got in zip(wanted, held, strict=True)]
        values = self.raster.read((held[0], held[1]))
        return np.pad(values, missing, mode="edge") if np.any(missing) else values

    def write(self, tile: Grid, values: np.ndarray) -> None:
        self.raster.write(self._window(tile), values)

    def _window(self, tile: Grid) -> tuple[slice, slice]:
        rows, columns = (slice(span.start + self.border, span.stop + self.border) for span in tile.window)
        return rows, columns


@dataclass(frozen=True)
class Part(Regions):
    """One task's part of the field, and the frames that respond to it."""

    batches: list[Views]

    def views(self, cell: float | None) -> Iterator[View]:
        for batch in self.batches:
            yield from batch.read(self, cell)


class Field:
    """The grid with a border of one PRF radius, so that a source just outside it is modelled like any other."""

    def __init__(self, stack: Stack, job: Job, reach: Reach, footprint: Footprint) -> None:
        self.job, self.reach = job, reach
        tiles = job.tiles(stack, footprint)
        self._cost = tiles.cost
        regions = [self._regions(tile) for tile in tiles]
        views = map_frames(stack, regions, job, tiles.cost)
        self._parts = [Part(**vars(each), batches=batches) for each, batches in zip(regions, views, strict=True)]

    def sheet(self, name: str) -> Sheet:
        rows, columns = self.job.grid.padded(self.reach.radius).shape
        return Sheet(self.job.raster(name, (rows, columns)), self.reach.radius)

    def map(self, task: Callable[..., Any], *shared: Any, label: str | None = None) -> Iterator[tuple[Part, Any]]:
        """Each part, with the result of ``task(*shared, part)``."""
        results = self.job.map(task, [(*shared, part) for part in self._parts], label=label, cost=self._cost)
        return zip(self._parts, results, strict=True)

    def _regions(self, tile: Grid) -> Regions:
        border = self.reach.radius
        rows, columns = (
            slice(span.start or -border, span.stop + border * (span.stop == size))
            for span, size in zip(tile.window, self.job.grid.shape, strict=True)
        )
        area = self.job.grid.cut((rows, columns))
        corrected = area.padded(self.reach.damping_halo)
        return Regions(tile, area, corrected, corrected.padded(self.reach.halo))


def crop(values: np.ndarray, outer: Grid, inner: Grid) -> np.ndarray:
    """The part on `inner` of an image on `outer`."""
    top, left = inner.origin[0] - outer.origin[0], inner.origin[1] - outer.origin[1]
    return values[top : top + inner.shape[0], left : left + inner.shape[1]]

"""Cutting a grid into tiles that fit the memory limit."""

from collections.abc import Iterable
from dataclasses import dataclass

from awaic._model.grid import Grid
from awaic._model.stack import Stack

_SIDES = (2048, 1536, 1024, 768, 512, 384, 256, 192, 128, 64)
_SMALLEST_FOR_THREADS = 256
_STEP = 64


@dataclass(frozen=True, kw_only=True)
class Footprint:
    """What a stage needs in order to work on one tile. The pipeline sizes tiles and counts threads from it."""

    per_pixel: float = 96
    """Bytes for each pixel of the tile and its halo, the returned arrays included."""
    per_frame_pixel: float = 48
    """Bytes for each pixel of the part of one frame that the tile and its halo can cover."""
    fixed: float = 0
    """Bytes whatever the tile's size."""
    halo: int = 0
    """Grid pixels around the tile that the task also works on."""
    side: int = 1024
    """The largest useful side of a tile."""
    rasters: float = 0
    """How many float32 images of the grid's size the stage keeps on disk, products included."""

    def cost(self, side: int, stack: Stack, grid: Grid) -> float:
        """Bytes for a tile of this side."""
        rows, columns = (min(side, size) + 2 * self.halo for size in grid.shape)
        # The box around a turned tile has at most this side.
        span = (rows + columns) * 0.7072 * grid.pixel_scale / stack.finest_pixel_scale + 16
        frame_pixels = min(span, stack.largest_shape[0]) * min(span, stack.largest_shape[1])
        return self.fixed + self.per_pixel * rows * columns + self.per_frame_pixel * frame_pixels

    def least_cost(self, stack: Stack, grid: Grid) -> float:
        """Bytes for the smallest tile."""
        return self.cost(_SIDES[-1], stack, grid)


class Tiles(list[Grid]):
    """The tiles of a grid, row by row.

    Attributes
    ----------
    cost : float
        Bytes that a task on one tile needs, to be passed to `Job.map`.
    """

    def __init__(self, tiles: Iterable[Grid], cost: float) -> None:
        super().__init__(tiles)
        self.cost = cost


def split(grid: Grid, stack: Stack, footprint: Footprint, memory: float) -> Tiles:
    """The choice never depends on the number of threads, so that neither do the results."""
    sides = [side for side in _SIDES if side <= max(footprint.side, _STEP)]
    # Room for two tasks and a waiting result, unless the halo would then be most of the work.
    roomy = [side for side in sides if 3 * footprint.cost(side, stack, grid) <= memory and side >= 2 * footprint.halo]
    tight = [side for side in sides if footprint.cost(side, stack, grid) <= memory]
    fitting = roomy or tight or sides[-1:]
    several = [side for side in fitting if _count(grid, side) >= 4 or side <= _SMALLEST_FOR_THREADS]
    side = next((side for side in several if side >= 4 * footprint.halo), fitting[0])
    windows = [(rows, columns) for rows in _spans(grid.shape[0], side) for columns in _spans(grid.shape[1], side)]
    return Tiles(map(grid.cut, windows), footprint.cost(side, stack, grid))


def _count(grid: Grid, side: int) -> int:
    return len(_spans(grid.shape[0], side)) * len(_spans(grid.shape[1], side))


def _spans(size: int, side: int) -> list[slice]:
    parts = -(-size // side)
    step = -(-size // (parts * _STEP)) * _STEP
    return [slice(start, min(start + step, size)) for start in range(0, size, step)]

"""What stays the same through a fit: the model's domain, its units, and its blocks."""

import math
from dataclasses import dataclass

import numpy as np

from awaic.plugin import Grid, Raster, Stack, Window
from awaic_stages.blocks import blocks
from awaic_stages.hires.domain import Reach

# In model pixels. A narrower PRF could not be moved between them exactly.
_LEAST_FWHM = 2.5
# In FWHM: the model beyond the grid, and the margin that a block is solved with.
_BORDER, _MARGIN = 3, 7
_BLOCK = 768


@dataclass(frozen=True)
class Domain:
    """The grid of the model: the products', with a border, and with finer pixels if the PRF needs them.

    Its blocks depend on nothing else, so the result is the same under any memory limit.
    """

    grid: Grid
    zoom: int
    border: int
    fwhm: float
    """Of a typical PRF, in the model's pixels."""
    radius: int
    """Of the widest PRF."""

    @classmethod
    def over(cls, stack: Stack, grid: Grid) -> "Domain":
        zoom = min(math.ceil(_LEAST_FWHM / Reach.of(stack, grid).fwhm), 3)
        fine = grid.rescaled(grid.pixel_scale / zoom) if zoom > 1 else grid
        reach = Reach.of(stack, fine)
        border = math.ceil(_BORDER * reach.fwhm / zoom) * zoom
        return cls(fine.padded(border), zoom, border, reach.fwhm, reach.radius)

    @property
    def margin(self) -> int:
        return math.ceil(_MARGIN * self.fwhm / self.zoom) * self.zoom

    @property
    def side(self) -> int:
        longest = max(self.grid.shape)
        return math.ceil(longest / math.ceil(longest / max(_BLOCK, 4 * self.margin)) / self.zoom) * self.zoom

    def blocks(self, margin: int | None = None) -> list[tuple[Window, Window]]:
        """Each without and with its margin."""
        return list(blocks(self.grid.shape, self.side, self.margin if margin is None else margin))


@dataclass(frozen=True)
class Sheets:
    """The images of a fit, on the domain. Values are above the sky, in units of `Setting.unit`."""

    weight: Raster
    """The sum over frame pixels of their weights times their responses: the inverse variance of a flat patch."""
    variance: Raster
    """The same with each pixel's own variance over that of its frame's sky."""
    residual: Raster
    """The same with each pixel's residual: minus the gradient of half the chi-square."""
    extended: Raster


@dataclass(frozen=True)
class Setting:
    domain: Domain
    unit: float
    sky: float
    """In the units of the products."""
    pedestal: float = 0.0
    """The extended light is exp(u) less this."""
    stiffness: float = 0.0
    """The weight of the curvature of u."""
    spread: float = 0.0
    """The variance, in square model pixels, by which stars are wider than the PRF."""


def within(points: np.ndarray, window: Window, margin: float = 0) -> np.ndarray:
    """Which rows of x, y and flux are in a window."""
    (rows, columns), x, y = window, points[:, 0] + 0.5, points[:, 1] + 0.5
    return (
        (x >= columns.start - margin)
        & (x < columns.stop + margin)
        & (y >= rows.start - margin)
        & (y < rows.stop + margin)
    )


def moved(points: np.ndarray, window: Window, way: int) -> np.ndarray:
    """From the domain's pixels to a window's (-1), or back (1)."""
    result = points.copy()
    result[:, :2] += (way * window[1].start, way * window[0].start)
    return result

"""The user's starting image, on any WCS."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from awaic import InputError
from awaic.plugin import FitsFile, Frame, Grid, Mesh
from awaic_stages.hires.correction import Levels
from awaic_stages.hires.domain import Part
from awaic_stages.hires.invariants import Problem

# A share of the flat model. A pixel that starts at zero would stay there.
_LEAST = 0.01


@dataclass(frozen=True)
class Start:
    """Values are taken as they are, in the units of the products."""

    image: Frame

    @classmethod
    def open(cls, path: Path, grid: Grid) -> "Start":
        try:
            with FitsFile(path) as file:
                image = Frame(path.name, file.plane(), file.geometry())
        except InputError as error:
            raise InputError(f"deconvolver.start: {path}: {error}") from error
        if not image.geometry.solved:
            raise InputError(f"deconvolver.start: {path}: it has no celestial WCS")
        if image.mapping(grid).mesh() is None:
            raise InputError(f"deconvolver.start: {path} does not overlap the grid")
        return cls(image)

    def model(self, problem: Problem, levels: Levels, part: Part) -> np.ndarray:
        """The first model of a part's area. It is flat where the image has no value."""
        values = self._on(part.area)
        known = np.isfinite(values) & (problem.first_pass.coverage.read(part.area) > 0)
        if problem.backgrounds:
            # Suppression cannot fill a hole, so none may be deeper than in the co-add.
            values -= problem.first_pass.background.read(part.area)
            values = np.maximum(values, problem.first_pass.coadd.read(part.area).clip(max=0))
        else:
            values = values.clip(np.float32(_LEAST * (levels.sky + levels.offset) - levels.offset))
        return np.where(known, values, np.float32(levels.sky))

    def _on(self, tile: Grid) -> np.ndarray:
        values = np.full(tile.shape, np.nan, np.float32)
        # In strips, since the image may be much finer than the grid.
        for top in range(0, tile.shape[0], 64):
            rows = slice(top, min(top + 64, tile.shape[0]))
            if mesh := self.image.mapping(tile.cut((rows, slice(0, tile.shape[1])))).mesh(1):
                self._interpolate(mesh, values[rows], tile.pixel_scale / self.image.geometry.pixel_scale)
        return values

    def _interpolate(self, mesh: Mesh, values: np.ndarray, side: float) -> None:
        """Bilinearly, and as the mean of several points where a grid pixel is larger than the image's."""
        from numpy.polynomial.polynomial import polygrid2d
        from scipy.ndimage import map_coordinates

        pixels, parts = self.image.read(mesh.window).data, min(max(round(side), 1), 8)
        (height, width), (first_y, first_x) = self.image.shape, (span.start for span in mesh.window)
        for (top, bottom, left, right), terms in zip(mesh.boxes, mesh.terms, strict=True):
            rows, columns = ((np.arange(size * parts) + 0.5) / parts - 0.5 for size in (bottom - top, right - left))
            x, y = (polygrid2d(rows, columns, axis) for axis in terms)
            found = map_coordinates(pixels, [y - first_y, x - first_x], order=1, mode="nearest")
            found[(np.minimum(x, y) < -0.5) | (x > width - 0.5) | (y > height - 0.5)] = np.nan
            values[top:bottom, left:right] = found.reshape(bottom - top, parts, -1, parts).mean(axis=(1, 3))

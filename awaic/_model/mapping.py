"""Pixel mapping: frame pixels to grid pixels and back, as points or as a mesh that kernels evaluate."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from awaic._jit import inline, kernel
from awaic._model import celestial
from awaic._model.geometry import Geometry
from awaic._model.grid import Grid, Window

LARGEST_CELL = 64
# In the smaller of the two pixels. With the frame's own mesh the total stays under 0.005.
_TOLERANCE = 0.001
# Where a cell is probed, in cells: its nine nodes, then the four points at which a quadratic fits worst.
_NODES = np.array([(x, y) for y in (-0.5, 0, 0.5) for x in (-0.5, 0, 0.5)])
_CHECKS = np.array([(x, y) for y in (-0.29, 0.29) for x in (-0.29, 0.29)])
_ALONG = np.stack([2 * _CHECKS * (_CHECKS - 0.5), 1 - 4 * _CHECKS**2, 2 * _CHECKS * (_CHECKS + 0.5)], axis=-1)
_CHECK_WEIGHTS = np.array([np.outer(along_y, along_x).ravel() for along_x, along_y in _ALONG])


@dataclass(frozen=True)
class Mesh:
    """The frame position of every grid pixel that is on or near a frame, as one quadratic per box of the grid.

    Attributes
    ----------
    boxes : int64 array (n, 4)
        First row, end row, first column, end column on the grid. Boxes are disjoint and at most 64 pixels a side.
    terms : float64 array (n, 2, 3, 3)
        Frame x (0) and y (1) of a pixel's centre are the sums of ``terms[box, axis, p, q] * row**p * column**q``,
        with row and column counted from the box's first pixel.
    extents : float64 array (n, 4)
        Least y, greatest y, least x and greatest x that each box reaches on the frame, pixel corners included.
    bounds : tuple of float
        The same over all the boxes.
    window : tuple of slice
        The frame pixels within the margin of the boxes: all that need be read.
    """

    boxes: np.ndarray
    terms: np.ndarray
    extents: np.ndarray
    bounds: tuple[float, float, float, float]
    window: Window


class PixelMapping:
    """The mapping between one frame and one grid or tile. Positions are zero-based pixel centres.

    Get it from `Frame.mapping`. The frame's WCS is not evaluated again, so a mapping is cheap to make.
    """

    def __init__(self, geometry: Geometry, grid: Grid) -> None:
        self._geometry = geometry
        self._grid = grid

    def to_grid(self, x: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
        """Grid x and y of frame positions."""
        pixels = self._grid.to_pixels(self._geometry.to_sky(x, y))
        return pixels[..., 0], pixels[..., 1]

    def to_frame(self, x: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
        """Frame x and y of grid positions."""
        pixels = self._geometry.to_pixels(self._grid.to_sky(x, y))
        return pixels[..., 0], pixels[..., 1]

    @property
    def jacobian(self) -> np.ndarray:
        """d(frame x, y) / d(grid x, y) near the frame's centre: the roll, any mirroring, and the ratio of scales."""
        return self._plan()[1]

    def mesh(self, margin: float = 0.0) -> Mesh | None:
        """The mesh over the grid pixels within `margin` frame pixels of the frame, or None if there are none."""
        geometry, cell = self._geometry, self._plan()[0]
        reach = geometry.radius + 2 * (margin * geometry.pixel_scale + cell * self._grid.pixel_scale) * celestial.ARCSEC
        # Cells are laid out on the whole grid, so a pixel gets the same polynomial whichever tile it is in.
        part = self._grid if cell >= 32 else self._part_near(reach)
        if part is None:
            return None
        first_row, first_column, vectors = _node_vectors(part, cell)
        nodes = geometry.to_pixels(vectors, reach)
        most = (nodes.shape[0] // 2) * (nodes.shape[1] // 2)
        boxes, terms, extents = np.empty((most, 4), np.int64), np.empty((most, 2, 3, 3)), np.empty((most + 1, 4))
        corner = (first_row - self._grid.origin[0], first_column - self._grid.origin[1])
        count = _fit_boxes(nodes, cell, corner, self._grid.shape, geometry.shape, float(margin), boxes, terms, extents)
        if not count:
            return None
        low_y, high_y, low_x, high_x = extents[-1].tolist()
        window = (_span(low_y, high_y, margin, geometry.shape[0]), _span(low_x, high_x, margin, geometry.shape[1]))
        return Mesh(boxes[:count], terms[:count], extents[:count], (low_y, high_y, low_x, high_x), window)

    def _plan(self) -> tuple[int, np.ndarray]:
        """The largest cell over which a quadratic is true to the WCS, and the Jacobian, once per frame and grid."""
        key = self._grid._lattice_key
        if key not in self._geometry._plans:
            grid = self._grid._changed(origin=(0, 0))
            centers = grid.to_pixels(self._geometry.to_sky(*self._geometry.lattice(6))).reshape(-1, 1, 2)
            centers = centers[np.isfinite(centers).all(axis=(1, 2))]
            tolerance = _TOLERANCE * min(1.0, grid.pixel_scale / self._geometry.pixel_scale)
            cell, jacobian = LARGEST_CELL, np.eye(2)
            while len(centers):
                probes = centers + cell * np.vstack([_NODES, _CHECKS])
                true = self._geometry.to_pixels(grid.to_sky(probes[..., 0], probes[..., 1]))
                error = np.abs(np.einsum("cn,pna->pca", _CHECK_WEIGHTS, true[:, :9]) - true[:, 9:])
                middle = true[len(true) // 2]
                jacobian = np.column_stack([middle[5] - middle[3], middle[7] - middle[1]]) / cell
                if cell == 1 or error.max() < tolerance:
                    break
                cell //= 2
            self._geometry._plans[key] = cell, np.nan_to_num(jacobian)
        return self._geometry._plans[key]

    def _part_near(self, reach: float) -> Grid | None:
        """The part of the grid around the frame, so that a fine mesh is not laid over all of it."""
        grid = self._grid
        first_row, first_column, vectors = _node_vectors(grid, LARGEST_CELL)
        step = LARGEST_CELL // 2
        # The frame's own points miss the rows around a projection's pole; the grid's nodes miss its limb.
        near = celestial.separation(vectors, self._geometry.center) < reach + step * grid.pixel_scale * celestial.ARCSEC
        nodes = np.argwhere(near) * step + (first_row - grid.origin[0], first_column - grid.origin[1])
        own = grid.to_pixels(self._geometry.to_sky(*self._geometry.lattice(8))).reshape(-1, 2)[:, ::-1]
        points = np.vstack([nodes, own[np.isfinite(own).all(axis=1)]])
        if not len(points):
            return None
        low = np.maximum(points.min(axis=0) - step, 0).astype(int).tolist()
        high = np.minimum(points.max(axis=0) + step, grid.shape).astype(int).tolist()
        return grid.cut((slice(low[0], high[0]), slice(low[1], high[1]))) if np.less(low, high).all() else None


def _span(low: float, high: float, margin: float, size: int) -> slice:
    start = min(max(int(np.floor(low - margin + 0.5)), 0), size - 1)
    return slice(start, max(min(int(np.floor(high + margin + 0.5)) + 1, size), start + 1))


def _node_vectors(grid: Grid, cell: int) -> tuple[int, int, np.ndarray]:
    """First row and column of the cells over a tile, and the sky positions of their corners and midpoints."""
    if cell not in grid._node_cache:
        first = [start // cell * cell for start in grid.origin]
        y, x = (
            np.arange(2 * -((begin - start - size) // cell) + 1) * (cell / 2) + begin - start - 0.5
            for begin, start, size in zip(first, grid.origin, grid.shape, strict=True)
        )
        grid._node_cache[cell] = first[0], first[1], grid.to_sky(x[None, :], y[:, None])
    return grid._node_cache[cell]


@inline
def _quadratic(start: float, middle: float, end: float, cell: int, offset: float) -> tuple[float, float, float]:
    """Terms, about `offset`, of the parabola through three values that span `cell`."""
    bend = 2 * (start - 2 * middle + end) / (cell * cell)
    slope = (end - start) / cell - bend * cell
    return start + offset * (slope + offset * bend), slope + 2 * bend * offset, bend


@inline
def _extent(terms: np.ndarray, rows: int, columns: int) -> tuple[float, float]:
    low, high = np.inf, -np.inf
    for j in range(3):
        for i in range(3):
            row, column = j * rows / 2 - 0.5, i * columns / 2 - 0.5
            value = 0.0
            for p in range(2, -1, -1):
                value = value * row + terms[p, 0] + column * (terms[p, 1] + column * terms[p, 2])
            low, high = min(low, value), max(high, value)
    bulge = (abs(terms[0, 2]) * columns * columns + abs(terms[2, 0]) * rows * rows) / 16
    return low - bulge, high + bulge


@kernel
def _fit_boxes(
    nodes: np.ndarray,
    cell: int,
    corner: tuple[int, int],
    grid_shape: tuple[int, int],
    frame_shape: tuple[int, int],
    margin: float,
    boxes: np.ndarray,
    terms: np.ndarray,
    extents: np.ndarray,
) -> int:
    """Fill in the cells that reach the frame, and return their number. The last row of `extents` bounds them all."""
    count = 0
    total = extents[-1]
    total[0] = total[2] = np.inf
    total[1] = total[3] = -np.inf
    for j in range(nodes.shape[0] // 2):
        top = corner[0] + j * cell
        row0, row1 = max(top, 0), min(top + cell, grid_shape[0])
        for i in range(nodes.shape[1] // 2):
            left = corner[1] + i * cell
            column0, column1 = max(left, 0), min(left + cell, grid_shape[1])
            for axis in range(2):
                t = terms[count, axis]
                for p in range(3):
                    line = nodes[2 * j + p]
                    t[p, 0], t[p, 1], t[p, 2] = _quadratic(
                        line[2 * i, axis], line[2 * i + 1, axis], line[2 * i + 2, axis], cell, column0 - left + 0.5
                    )
                for q in range(3):
                    t[0, q], t[1, q], t[2, q] = _quadratic(t[0, q], t[1, q], t[2, q], cell, row0 - top + 0.5)
            if not np.isfinite(terms[count, 0, 0, 0]):
                continue
            low_x, high_x = _extent(terms[count, 0], row1 - row0, column1 - column0)
            low_y, high_y = _extent(terms[count, 1], row1 - row0, column1 - column0)
            edge = 0.5 + margin
            if min(high_x, high_y) > -edge and low_x < frame_shape[1] - 1 + edge and low_y < frame_shape[0] - 1 + edge:
                boxes[count, 0], boxes[count, 1], boxes[count, 2], boxes[count, 3] = row0, row1, column0, column1
                extents[count, 0], extents[count, 1] = low_y, high_y
                extents[count, 2], extents[count, 3] = low_x, high_x
                total[0], total[1] = min(total[0], low_y), max(total[1], high_y)
                total[2], total[3] = min(total[2], low_x), max(total[3], high_x)
                count += 1
    return count

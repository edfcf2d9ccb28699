"""The paper's background matching: a robust plane for each frame, and one level or plane added back to all."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from awaic.plugin import Backgrounds, Footprint, Frame, Grid, Job, Options, Products, Stack, robust

# Pixels along each axis that are looked at; a larger frame is sampled evenly.
_MOST_ACROSS = 512
_STRIP_PIXELS = 1 << 21
_SMALLEST_CELL = 4
_QUANTILES = (np.arange(128) + 0.5) / 128
_ROUNDS = 20
_BIWEIGHT = 4.685
# The plane that is added back is flat on the grid, not on the frame, so a model has this many nodes a side.
_NODES = 5


@dataclass(frozen=True)
class _Fit:
    plane: np.ndarray
    """The level at the frame's centre, and the rise from there to its last column and to its last row."""
    extended: bool
    quantiles: np.ndarray
    """Of the pixels that fall on the grid."""
    pixels: float
    """How many those are."""


class RobustPlane(Options):
    """Subtract a robust plane from each frame, and add one common background back. This is the paper's method.

    It needs no overlaps, but takes emission that fills a frame for background.
    """

    restore: Literal["median", "plane"] = "median"
    """What is added back: the median of all pixels on the grid, or the median of the frames' planes."""
    cells: Annotated[int, Field(ge=2, le=64)] = 9
    """A frame is cut into this many cells along each axis, and the plane is fitted to their medians."""
    quantile_ratio: Annotated[float, Field(gt=0)] = 2.0
    """A frame holds extended structure if (q84 - q50) / (q50 - q16) of its pixels is above this."""
    lowest: Annotated[float, Field(gt=0, le=1)] = 0.4
    """The share of the cells, those with the lowest medians, to which the plane of such a frame is fitted."""

    def footprint(self, stack: Stack, grid: Grid) -> Footprint:
        return Footprint(per_pixel=0, per_frame_pixel=0, fixed=_cost(stack) + 48 * len(_QUANTILES) * len(stack))

    def match(self, stack: Stack, job: Job) -> Backgrounds:
        tasks = [(frame, job.grid) for frame in stack]
        fits = list(job.map(self._fit, tasks, label="Fitting backgrounds", cost=_cost(stack)))
        steps = np.linspace(-1, 1, _NODES)
        planes = np.array([fit.plane[0] + fit.plane[1] * steps + fit.plane[2] * steps[:, None] for fit in fits])
        common = _global_median(fits) if self.restore == "median" else _median_plane(planes, stack, job.grid)
        extended = sum(fit.extended for fit in fits)
        products = Products(metrics={"extended_frames": extended, "restored_level": float(np.mean(common))})
        added = "the median of all pixels" if self.restore == "median" else "the median plane"
        products.notes.append(f"A plane was subtracted from each frame, and {added} was added back.")
        if extended:
            products.warnings.append(
                f"{extended} of {len(stack)} frames hold extended structure, so their planes were fitted to their "
                'lowest cells. Some of it may be lost; background.plugin = "overlap" keeps it.'
            )
        return Backgrounds(list(planes - common), products=products)

    def _fit(self, frame: Frame, grid: Grid) -> _Fit:
        pixels, x, y = _sample(frame)
        if not np.isfinite(pixels).any():
            return _Fit(np.array([frame.level, 0, 0]), False, np.full(len(_QUANTILES), frame.level), 0)
        low, middle, high = np.quantile(pixels[np.isfinite(pixels)], [0.16, 0.5, 0.84])
        extended = bool(high - middle > self.quantile_ratio * (middle - low))
        x_scaled, y_scaled = (
            (2 * at - size + 1) / max(size - 1, 1) for at, size in zip((x, y), frame.shape[::-1], strict=True)
        )
        plane = np.zeros(3)
        # The second pass sees flat cells, whose medians neither a hole nor a star can pull along the slope.
        for _ in range(2):
            flat = pixels - (plane[0] + plane[1] * x_scaled + plane[2] * y_scaled[:, None])
            basis, medians = _cell_medians(flat, x_scaled, y_scaled, self.cells)
            count = max(round(self.lowest * len(medians)), 3) if extended else len(medians)
            chosen = np.argsort(medians + basis @ plane, kind="stable")[:count]
            plane += _robust_plane(basis[chosen], medians[chosen])
        used = pixels[np.isfinite(pixels) & _on_grid(frame, grid, x, y)]
        quantiles = np.quantile(used, _QUANTILES) if used.size else np.full(len(_QUANTILES), middle)
        return _Fit(plane, extended, quantiles, used.size / pixels.size * frame.shape[0] * frame.shape[1])


def _cost(stack: Stack) -> float:
    rows, columns = stack.largest_shape
    return 20 * min(rows * columns, _STRIP_PIXELS + columns) + 64 * min(rows, _MOST_ACROSS) * min(columns, _MOST_ACROSS)


def _sample(frame: Frame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Evenly spaced pixels, with their columns and rows."""
    rows, columns = frame.shape
    # Odd steps, so that a pattern of alternate rows or columns is averaged.
    step_y, step_x = (-(-size // _MOST_ACROSS) | 1 for size in frame.shape)
    height = max(_STRIP_PIXELS // columns // step_y, 1) * step_y
    windows = ((slice(start, min(start + height, rows)), slice(0, columns)) for start in range(0, rows, height))
    parts = [frame.read(window, sigma=False).data[::step_y, ::step_x].astype(float) for window in windows]
    return np.vstack(parts), np.arange(0, columns, step_x), np.arange(0, rows, step_y)


def _cell_medians(pixels: np.ndarray, x: np.ndarray, y: np.ndarray, cells: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows of 1, x and y at the centroid of each cell's good pixels, and their medians."""
    spans = [
        list(pairwise(np.linspace(0, size, min(cells, max(size // _SMALLEST_CELL, 1)) + 1).astype(int)))
        for size in pixels.shape
    ]
    found = []
    for top, bottom in spans[0]:
        for left, right in spans[1]:
            cell = pixels[top:bottom, left:right]
            rows, columns = np.nonzero(np.isfinite(cell))
            if len(rows):
                found.append(
                    (1, x[left + columns].mean(), y[top + rows].mean(), np.median(cell[rows, columns]), len(rows))
                )
    table = np.array(found)
    table = table[4 * table[:, 4] >= np.median(table[:, 4])]
    return table[:, :3], table[:, 3]


def _robust_plane(basis: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Least absolute deviations for a start, then Tukey's biweight. Cells in a line give no slope across it."""
    center = np.array([0, *basis[:, 1:].mean(axis=0)])
    basis, plane = basis - center, np.array([np.median(values), 0, 0])
    for round_number in range(2 * _ROUNDS):
        residuals = values - basis @ plane
        scatter = robust.sigma(residuals)
        if not scatter:
            break
        size = np.abs(residuals) / scatter
        roots = 1 / np.sqrt(size + 0.01) if round_number < _ROUNDS else np.maximum(1 - (size / _BIWEIGHT) ** 2, 0)
        plane += np.linalg.lstsq(basis * roots[:, None], residuals * roots, rcond=1e-2)[0]
    return np.array([plane[0] - plane @ center, plane[1], plane[2]])


def _on_grid(frame: Frame, grid: Grid, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Which of the sampled pixels fall on the grid, judged in blocks."""
    step_x, step_y = (-(-len(at) // 64) for at in (x, y))
    at_x, at_y = frame.mapping(grid).to_grid(x[::step_x], y[::step_y, None])
    inside = (np.abs(2 * at_x + 1 - grid.shape[1]) <= grid.shape[1]) & (
        np.abs(2 * at_y + 1 - grid.shape[0]) <= grid.shape[0]
    )
    return np.asarray(inside[np.ix_(np.arange(len(y)) // step_y, np.arange(len(x)) // step_x)])


def _global_median(fits: list[_Fit]) -> float:
    values = np.concatenate([fit.quantiles for fit in fits])
    weights = np.repeat([fit.pixels for fit in fits], len(_QUANTILES))
    weights = weights if weights.any() else np.ones(len(values))
    # From both ends, so that an even split gives the middle and not one side.
    sides = (sign * np.quantile(sign * values, 0.5, weights=weights, method="inverted_cdf") for sign in (1, -1))
    return float(sum(sides) / 2)


def _median_plane(planes: np.ndarray, stack: Stack, grid: Grid) -> np.ndarray:
    """At each frame's nodes: the plane on the grid that has the median of the frames' slopes and levels."""
    places, slopes = [], []
    for frame, plane in zip(stack, planes, strict=True):
        y, x = (np.linspace(0, size - 1, _NODES) for size in frame.shape)
        nodes = np.stack(frame.mapping(grid).to_grid(x, y[:, None]), axis=-1).reshape(-1, 2)
        known = np.isfinite(nodes).all(axis=1)
        nodes[~known] = nodes[known].mean(axis=0) if known.any() else np.divide(grid.shape[::-1], 2)
        places.append(nodes)
        slopes.append(np.linalg.lstsq(nodes - nodes.mean(axis=0), plane.ravel() - plane.mean(), rcond=1e-6)[0])
    tilt = (np.array(places) @ np.median(slopes, axis=0)).reshape(planes.shape)
    return np.asarray(tilt + np.median((planes - tilt).mean(axis=(1, 2))))

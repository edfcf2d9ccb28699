"""The loop over the output pixels that one frame reaches, compiled for each size of footprint when it is first met."""

from collections.abc import Callable
from functools import cache

import numpy as np

from awaic.plugin import Mesh, kernel
from awaic_stages._simd import LANES, ramp, where
from awaic_stages.overlap_area.lines import line_of
from awaic_stages.overlap_area.parallelograms import shifted, slightly_turned, three_by_three, two_by_two
from awaic_stages.overlap_area.quadrilaterals import any_size
from awaic_stages.overlap_area.samples import origin_of
from awaic_stages.overlap_area.totals import add_frame, put

_ANY_SPAN, _SHIFTED, _TURNED = 0, 1, 4
# How far an output pixel's sides may be from the frame's for it to count as only shifted: exactly, and roughly.
_SAME, _NEARLY_SAME = 1e-5, 0.01
# Beyond this, too many output pixels have a corner in a third row or column of the frame.
_MUCH_ALIKE = 0.03
# In units of an output pixel's side: a parallelogram then misplaces its corners by a quarter of this at most.
_MOST_TWIST = 1e-4


def add_overlaps(
    totals: np.ndarray, samples: np.ndarray, mesh: Mesh, *, inverse: bool, weight: float, pixfrac: float, least: float
) -> None:
    """Add a frame to a tile's totals, wherever its good pixels cover more than the share `least`."""
    sweep = _sweep(_span(mesh) if pixfrac == 1 else _ANY_SPAN, stacking=True)
    sweep(samples, mesh.boxes, mesh.terms, origin_of(mesh), *np.array([inverse, pixfrac, least, weight], "f4"), totals)


def write_average(image: np.ndarray, samples: np.ndarray, mesh: Mesh, *, least: float, rough: bool) -> None:
    """Write a frame's average into the mesh's boxes: NaN unless its good pixels cover more than the share `least`."""
    sweep = _sweep(_span(mesh, _NEARLY_SAME if rough else _SAME), stacking=False)
    sweep(samples, mesh.boxes, mesh.terms, origin_of(mesh), *np.array([0, 1, least, 1], "f4"), image)


def _span(mesh: Mesh, tolerance: float = _SAME) -> int:
    """How many frame pixels along an axis an output pixel can meet, if it is a small parallelogram."""
    extent, twist, unlike = _largest_pixel(mesh.boxes, mesh.terms)
    if unlike < tolerance:
        return _SHIFTED
    if twist > _MOST_TWIST * extent or extent > 2:
        return _ANY_SPAN
    return _TURNED if unlike < _MUCH_ALIKE else 2 if extent < 1 + 1e-6 else 3


@kernel
def _largest_pixel(boxes: np.ndarray, terms: np.ndarray) -> tuple[float, float, float]:
    """Bounds on an output pixel's extent along a frame axis, on the change of its sides from one to the next, and on
    their difference from a frame pixel's."""
    extent = twist = unlike = 0.0
    for box in range(len(boxes)):
        rows, columns = boxes[box, 1] - boxes[box, 0], boxes[box, 3] - boxes[box, 2]
        for axis in range(2):
            t = terms[box, axis]
            higher = 3 * (abs(t[1, 2]) * columns + abs(t[2, 1]) * rows) + 4 * abs(t[2, 2]) * rows * columns
            change = abs(t[1, 1]) + 2 * max(abs(t[0, 2]), abs(t[2, 0])) + higher
            extent = max(extent, abs(t[0, 1]) + abs(t[1, 0]) + change * (rows + columns))
            twist = max(twist, change)
            long, short = max(abs(t[0, 1]), abs(t[1, 0])), min(abs(t[0, 1]), abs(t[1, 0]))
            unlike = max(unlike, max(abs(long - 1), short) + change * (rows + columns))
    return extent, twist, unlike


@cache
def _sweep(span: int, stacking: bool) -> Callable[..., None]:
    """The kernel for one span. Both arguments are constants to numba, which compiles only the branches they take."""
    only_shifted, turned, two, three = span == _SHIFTED, span == _TURNED, span == 2, span == 3

    def sweep(
        samples: np.ndarray,
        boxes: np.ndarray,
        terms: np.ndarray,
        origin: tuple[float, float],
        inverse: np.float32,
        pixfrac: np.float32,
        least: np.float32,
        frame_weight: np.float32,
        target: np.ndarray,
    ) -> None:
        """The sums of the paper's equations 3 and 4, with the overlap areas a_ij as the responses r_ij."""
        by_variance = inverse if stacking else np.float32(0)
        for box in range(len(boxes)):
            first_row, first, end = boxes[box, 0], boxes[box, 2], boxes[box, 3]
            for row in range(first_row, boxes[box, 1]):
                x_line = line_of(terms, box, 0, row - first_row, origin[0])
                y_line = line_of(terms, box, 1, row - first_row, origin[1])
                for start in range(first - first % LANES, end, LANES):
                    column = ramp() + (start - first)
                    if only_shifted:
                        sums = shifted(samples, x_line, y_line, column, by_variance)
                    elif turned:
                        sums = slightly_turned(samples, x_line, y_line, column, by_variance)
                    elif two:
                        sums = two_by_two(samples, x_line, y_line, column, by_variance)
                    elif three:
                        sums = three_by_three(samples, x_line, y_line, column, by_variance)
                    else:
                        sums = any_size(samples, x_line, y_line, column, inverse, pixfrac)
                    # Exactly 1 where nothing is missing, so that depths can be compared with whole numbers.
                    coverage = where(abs(sums[3] - 1) < 1e-5, 1, sums[3])
                    if stacking:
                        used = (coverage > least) & (column >= 0) & (column < end - first)
                        add_frame(target, row, start, (sums[0], sums[1], sums[2], coverage), used, frame_weight)
                    else:
                        put(target, row, start, first, end, where(coverage > least, sums[0] / sums[3], np.nan))

    # numba names its cache files after the function.
    sweep.__qualname__ = f"sweep_{span}_{'stacking' if stacking else 'single'}"
    return kernel(sweep)

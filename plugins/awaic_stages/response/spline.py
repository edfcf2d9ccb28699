"""Between the nodes of a cubic B-spline on the detector and the pixels of the grid.

A `lattice` is the row and column of the first node, and the nodes per detector pixel. A grid pixel is the mean of
`parts` x `parts` points.
"""

import numpy as np

from awaic.plugin import inline, kernel
from awaic_stages._simd import (
    LANES,
    Vector,
    add_to,
    floor,
    gather4,
    lane,
    load,
    maximum,
    minimum,
    ramp,
    splat,
    store,
    to_ints,
)
from awaic_stages.response.intrinsics import CACHE_LINE, add_stencil, prefetch, transpose4

BORDER = 4
"""Nodes around a patch that stay outside every filter's support. Positions beyond the patch are moved onto them."""

# The most columns that a box of a mesh has.
_SIDE = 64
# Where things start in the scratch array: four weights along x, four along y, the areas J, and a row of values.
_X, _Y, _AREA, _VALUES = 0, 4 * _SIDE, 8 * _SIDE, 9 * _SIDE


def scratch() -> tuple[np.ndarray, np.ndarray]:
    """Room for the stencils of one row of a box: first nodes, and weights."""
    return np.zeros(_SIDE, np.int32), np.zeros(_VALUES + _SIDE, np.float32)


@inline
def _along_row(terms: np.ndarray, box: int, axis: int, row: float) -> tuple[float, ...]:
    """The three terms in the column of a frame coordinate, and the three of its slope from row to row."""
    return (
        terms[box, axis, 0, 0] + row * (terms[box, axis, 1, 0] + row * terms[box, axis, 2, 0]),
        terms[box, axis, 0, 1] + row * (terms[box, axis, 1, 1] + row * terms[box, axis, 2, 1]),
        terms[box, axis, 0, 2] + row * (terms[box, axis, 1, 2] + row * terms[box, axis, 2, 2]),
        terms[box, axis, 1, 0] + 2 * row * terms[box, axis, 2, 0],
        terms[box, axis, 1, 1] + 2 * row * terms[box, axis, 2, 1],
        terms[box, axis, 1, 2] + 2 * row * terms[box, axis, 2, 2],
    )


@inline
def _store_weights(position: Vector, low: int, high: int, weights: np.ndarray, at: int) -> Vector:
    """Store the B-spline's weights for four nodes, and return the first of those."""
    inside = minimum(maximum(position, low), high)
    first = floor(inside)
    after = inside - first
    before = 1 - after
    after_squared, before_squared = after * after, before * before
    store(weights, at, before_squared * (before * (1 / 6)))
    store(weights, at + _SIDE, 2 / 3 + after_squared * (0.5 * after - 1))
    store(weights, at + 2 * _SIDE, 2 / 3 + before_squared * (0.5 * before - 1))
    store(weights, at + 3 * _SIDE, after_squared * (after * (1 / 6)))
    return to_ints(first)


@kernel
def _lay_out_row(
    shape: tuple[int, int],
    lattice: tuple[int, int, int],
    terms: np.ndarray,
    box: int,
    start: tuple[float, float],
    steps: tuple[float, float],
    count: int,
    firsts: np.ndarray,
    weights: np.ndarray,
) -> int:
    """Fill in the stencils of `count` vectors, and return the index of the node that `firsts` count from.

    `start` is the row and column in the box, and `steps` the columns from lane to lane and from vector to vector.
    Doing this apart from the sums over nodes halves the time, as the CPU can then overlap several vectors.
    """
    (height, stride), (top, left, density) = shape, lattice
    x, x1, x2, x_down, x_down1, x_down2 = _along_row(terms, box, 0, start[0])
    y, y1, y2, y_down, y_down1, y_down2 = _along_row(terms, box, 1, start[0])
    area = x1 * y_down - y1 * x_down
    growth = 2 * x2 * y_down + x1 * y_down1 - 2 * y2 * x_down - y1 * x_down1
    bend = 2 * x2 * y_down1 + x1 * y_down2 - 2 * y2 * x_down1 - y1 * x_down2
    # Positions count from a whole node nearby, so that float32 holds them exactly enough.
    x, y = x * density - left - 1, y * density - top - 1
    near_x, near_y = int(x), int(y)
    columns = ramp() * steps[0] + start[1]
    for at in range(0, count * LANES, LANES):
        across = (x - near_x) + columns * (x1 * density + columns * (x2 * density))
        down = (y - near_y) + columns * (y1 * density + columns * (y2 * density))
        first_x = _store_weights(across, -near_x, stride - 4 - near_x, weights, _X + at)
        first_y = _store_weights(down, -near_y, height - 4 - near_y, weights, _Y + at)
        store(firsts, at, first_y * stride + first_x)
        store(weights, _AREA + at, abs(area + columns * (growth + columns * bend)))
        columns += steps[1]
    return near_y * stride + near_x


@inline
def _nodes_of(extents: np.ndarray, box: int, lattice: tuple[int, int, int], stride: int) -> tuple[int, int, int]:
    """The first index, the rows and the cache lines of the nodes under a box, for prefetching."""
    top, left, density = lattice
    first = (int(extents[box, 0] * density) - top - 1) * stride + int(extents[box, 2] * density) - left - 1
    rows, columns = (extents[box, 1] - extents[box, 0]) * density, (extents[box, 3] - extents[box, 2]) * density
    return first, min(int(rows) + 4, 2 * _SIDE), min(int(columns) // CACHE_LINE + 2, 10)


@inline
def _fetch_ahead(nodes: np.ndarray, ahead: tuple[int, int, int], row: int, image: np.ndarray, at: int) -> None:
    """Prefetch a share of the next box's nodes, and a later row of the image. No CPU foresees these jumps."""
    first, rows, lines = ahead
    for node_row in range(row * rows >> 6, (row + 1) * rows >> 6):
        for line in range(lines):
            prefetch(nodes, first + node_row * nodes.shape[1] + line * CACHE_LINE)
    for line in range(_SIDE // CACHE_LINE + 1):
        prefetch(image, at + 3 * image.shape[1] + line * CACHE_LINE)


@inline
def _add(image: np.ndarray, row: int, column: int, count: int, values: Vector) -> None:
    if count >= LANES:
        add_to(image, row * image.shape[1] + column, values)
    else:
        for n in range(count):
            image[row, column + n] += lane(values, n)


@kernel
def gather(
    nodes: np.ndarray,
    lattice: tuple[int, int, int],
    mesh: tuple[np.ndarray, np.ndarray, np.ndarray],
    parts: int,
    squared: bool,
    factor: float,
    image: np.ndarray,
    plain: np.ndarray,
    firsts: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Add the spline times `factor` times J, or J squared, to `image`, and the spline alone to `plain` unless empty."""
    (boxes, terms, extents), stride, share = mesh, nodes.shape[1], 1 / (parts * parts)
    for box in range(len(boxes)):
        top, left, width = boxes[box, 0], boxes[box, 2], boxes[box, 3] - boxes[box, 2]
        ahead = _nodes_of(extents, min(box + 1, len(boxes) - 1), lattice, stride)
        for part in range(parts * parts):
            down, across = (part // parts + 0.5) / parts - 0.5, (part % parts + 0.5) / parts - 0.5
            for row in range(boxes[box, 1] - top):
                _fetch_ahead(nodes, ahead, row, image, (top + row) * image.shape[1] + left)
                for line in range(_SIDE // CACHE_LINE + 1 if len(plain) else 0):
                    prefetch(plain, (top + row + 3) * image.shape[1] + left + line * CACHE_LINE)
                start, count = (row + down, across), (width + LANES - 1) // LANES
                near = _lay_out_row(nodes.shape, lattice, terms, box, start, (1.0, 8.0), count, firsts, weights)
                for at in range(0, width, LANES):
                    first, value = load(firsts, at), splat(0)
                    for k in range(4):
                        a, b, c, d = gather4(nodes, first, near + k * stride)
                        value += load(weights, _Y + k * _SIDE + at) * (
                            (a * load(weights, at) + b * load(weights, _SIDE + at))
                            + (c * load(weights, 2 * _SIDE + at) + d * load(weights, 3 * _SIDE + at))
                        )
                    area = load(weights, _AREA + at)
                    scaled = value * ((area * area if squared else area) * (share * factor))
                    _add(image, top + row, left + at, width - at, scaled)
                    if len(plain):
                        _add(plain, top + row, left + at, width - at, value * share)


@kernel
def scatter(
    nodes: np.ndarray,
    lattice: tuple[int, int, int],
    mesh: tuple[np.ndarray, np.ndarray, np.ndarray],
    parts: int,
    image: np.ndarray,
    firsts: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Add `image` times J to the nodes: the transpose of `gather`."""
    (boxes, terms, extents), stride, share = mesh, nodes.shape[1], 1 / (parts * parts)
    for box in range(len(boxes)):
        top, left, width = boxes[box, 0], boxes[box, 2], boxes[box, 3] - boxes[box, 2]
        ahead = _nodes_of(extents, min(box + 1, len(boxes) - 1), lattice, stride)
        for n in range(_SIDE):
            weights[_VALUES + n] = 0
        for row in range(boxes[box, 1] - top):
            _fetch_ahead(nodes, ahead, row, image, (top + row) * image.shape[1] + left)
            # The lanes are far apart, because adding to nodes that were only just stored stalls the CPU.
            if width == _SIDE:
                _store_transposed(image, (top + row) * image.shape[1] + left, weights)
            else:
                for n in range(width):
                    weights[_VALUES + n % LANES * LANES + n // LANES] = image[top + row, left + n]
            for part in range(parts * parts):
                start = (row + (part // parts + 0.5) / parts - 0.5, (part % parts + 0.5) / parts - 0.5)
                count = min(width, LANES)
                near = _lay_out_row(nodes.shape, lattice, terms, box, start, (8.0, 1.0), count, firsts, weights)
                for at in range(0, count * LANES, LANES):
                    _weigh_stencils(weights, at, share)
                for at in range(0, count * LANES, LANES):
                    for n in range(LANES):
                        first, across = near + firsts[np.uint64(at + n)], _X + n % 4 * _SIDE + at + n // 4 * 4
                        add_stencil(nodes, first, stride, weights, across, _Y + at + n, _SIDE)


@inline
def _weigh_stencils(weights: np.ndarray, at: int, share: float) -> None:
    """Multiply one vector's weights along x by its values, and put each pixel's four side by side."""
    value = load(weights, _VALUES + at) * load(weights, _AREA + at) * share
    a, b = load(weights, _X + at), load(weights, _X + _SIDE + at)
    c, d = load(weights, _X + 2 * _SIDE + at), load(weights, _X + 3 * _SIDE + at)
    rows = transpose4((a * value, b * value, c * value, d * value))
    for k in range(4):
        store(weights, _X + k * _SIDE + at, rows[k])


@inline
def _store_transposed(image: np.ndarray, at: int, weights: np.ndarray) -> None:
    for half in range(2):
        quarter = gather4(image, to_ints(ramp() * LANES), at + 4 * half)
        for k in range(4):
            store(weights, _VALUES + (4 * half + k) * LANES, quarter[k])

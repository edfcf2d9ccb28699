"""Overlap areas a_ij of output pixels that are parallelograms on the frame and meet at most 3 x 3 of its pixels.

By Green's theorem, the area left of x = X and under y = Y is the integral of min(y - Y, 0) dx round the outline.
Differences of that between the corners of the frame's pixels are the overlaps. Positions count from the centre of
the output pixel, and each lane of a vector is one output pixel.
"""

import numpy as np

from awaic.plugin import inline
from awaic_stages._simd import Vector, any_of, floor, gather4, maximum, minimum, splat, where
from awaic_stages.overlap_area.lines import Line, along
from awaic_stages.overlap_area.samples import BORDER, Sums, place, with_sample

ROUNDING = 2e-6
"""A share of an output pixel that float32 cannot tell from none."""

Side = tuple[Vector, Vector, Vector, Vector]
"""From left to right: width, rise, half the slope, and the inverse of the slope."""
Outline = tuple[Side, Side, Vector, Vector, Vector]
"""The two sides that leave the leftmost corner, that corner's x and y, and the inverse of the signed area."""
Piece = tuple[Vector, Vector, Vector, Vector]
"""The part of an edge under a level: its first x, its width, its first height above the level, half its slope."""
Pieces = tuple[Piece, Piece, Piece, Piece]


@inline
def _side(step_x: Vector, step_y: Vector) -> Side:
    width, rise = maximum(abs(step_x), 1e-12), where(step_x < 0, -step_y, step_y)
    return width, rise, 0.5 * rise / width, width / rise


@inline
def _locate(
    samples: np.ndarray, x_line: Line, y_line: Line, column: Vector
) -> tuple[Outline, Vector, Vector, Vector, Vector]:
    """The outline, its top, the first pixel boundaries in x and y that may cross it, and the first pixel's index."""
    x, x_per_column, x_per_row = along(x_line, column)
    y, y_per_column, y_per_row = along(y_line, column)
    first, second = _side(x_per_column, y_per_column), _side(x_per_row, y_per_row)
    left, top = -0.5 * (first[0] + second[0]), 0.5 * (abs(y_per_column) + abs(y_per_row))
    outline = (first, second, left, -0.5 * (first[1] + second[1]), 1 / (first[0] * second[1] - first[1] * second[0]))
    pixel_x, pixel_y = floor(x + left), floor(y - top)
    index = place(samples, pixel_y + y_line[0], pixel_x + x_line[0], BORDER)
    return outline, top, pixel_x - x + 1, pixel_y - y + 1, index


@inline
def _piece(side: Side, x: Vector, height: Vector) -> Piece:
    width, _, half_slope, run = side
    crossing = minimum(maximum(-height * run, 0), width)
    rising = run > 0
    return x + where(rising, 0, crossing), where(rising, crossing, width - crossing), minimum(height, 0), half_slope


@inline
def _under(outline: Outline, level: Vector) -> Pieces:
    first, second, x, y, _ = outline
    height = y - level
    return (
        _piece(second, x, height),
        _piece(first, x + second[0], height + second[1]),
        _piece(first, x, height),
        _piece(second, x + first[0], height + first[1]),
    )


@inline
def _whole(outline: Outline) -> Pieces:
    first, second, x, y, _ = outline
    return (
        (x, second[0], y, second[2]),
        (x + second[0], first[0], y + second[1], first[2]),
        (x, first[0], y, first[2]),
        (x + first[0], second[0], y + first[1], second[2]),
    )


@inline
def _integral(piece: Piece, limit: Vector) -> Vector:
    width = minimum(maximum(limit - piece[0], 0), piece[1])
    return width * (piece[2] + width * piece[3])


@inline
def _share_left(pieces: Pieces, limit: Vector, scale: Vector) -> Vector:
    one_way = _integral(pieces[0], limit) + _integral(pieces[1], limit)
    return (one_way - (_integral(pieces[2], limit) + _integral(pieces[3], limit))) * scale


@inline
def _share(pieces: Pieces, scale: Vector) -> Vector:
    a, b, c, d = pieces
    one_way = a[1] * (a[2] + a[1] * a[3]) + b[1] * (b[2] + b[1] * b[3])
    return (one_way - (c[1] * (c[2] + c[1] * c[3]) + d[1] * (d[2] + d[1] * d[3]))) * scale


@inline
def _with_pair(
    sums: Sums, samples: np.ndarray, index: Vector, row: int, left: Vector, both: Vector, inverse: np.float32
) -> Sums:
    """Add two neighbours in a row of the footprint, given the share in the left one and in both."""
    pair, least = gather4(samples, index, row * samples.shape[1]), splat(ROUNDING)
    sums = with_sample(sums, left, least, pair[0], pair[1], inverse)
    return with_sample(sums, both - left, least, pair[2], pair[3], inverse)


@inline
def shifted(samples: np.ndarray, x_line: Line, y_line: Line, column: Vector, inverse: np.float32) -> Sums:
    """The sums for output pixels that have the size and the axes of the frame's: the overlaps are rectangles."""
    x, y, zero = along(x_line, column)[0] - 0.5, along(y_line, column)[0] - 0.5, splat(0)
    pixel_x, pixel_y = floor(x), floor(y)
    index = place(samples, pixel_y + y_line[0], pixel_x + x_line[0], BORDER)
    left, lower = pixel_x - x + 1, pixel_y - y + 1
    sums = _with_pair((zero, zero, zero, zero), samples, index, 0, left * lower, lower, inverse)
    return _with_pair(sums, samples, index, 1, left * (1 - lower), 1 - lower, inverse)


@inline
def two_by_two(samples: np.ndarray, x_line: Line, y_line: Line, column: Vector, inverse: np.float32) -> Sums:
    """The sums for output pixels that are at most one frame pixel wide and high."""
    outline, top, x, y, index = _locate(samples, x_line, y_line, column)
    scale, zero = outline[4], splat(0)
    pieces = _under(outline, minimum(y, top))
    corner, lower = _share_left(pieces, x, scale), _share(pieces, scale)
    sums = _with_pair((zero, zero, zero, zero), samples, index, 0, corner, lower, inverse)
    return _with_pair(sums, samples, index, 1, _share_left(_whole(outline), x, scale) - corner, 1 - lower, inverse)


@inline
def _with_triple(
    sums: Sums,
    samples: np.ndarray,
    index: Vector,
    row: int,
    below: tuple[Vector, ...],
    above: tuple[Vector, ...],
    inverse: np.float32,
) -> Sums:
    """Add three neighbours in a row, given the cumulative shares at their lower and upper right corners."""
    two = above[1] - below[1]
    sums = _with_pair(sums, samples, index, row, above[0] - below[0], two, inverse)
    third = gather4(samples, index, row * samples.shape[1] + 4)
    return with_sample(sums, above[2] - below[2] - two, splat(ROUNDING), third[0], third[1], inverse)


@inline
def _corners(pieces: Pieces, x: Vector, scale: Vector) -> tuple[Vector, Vector, Vector]:
    return _share_left(pieces, x, scale), _share_left(pieces, x + 1, scale), _share(pieces, scale)


@inline
def three_by_three(samples: np.ndarray, x_line: Line, y_line: Line, column: Vector, inverse: np.float32) -> Sums:
    """The sums for output pixels that are at most two frame pixels wide and high."""
    outline, top, x, y, index = _locate(samples, x_line, y_line, column)
    scale, zero = outline[4], splat(0)
    lower = _corners(_under(outline, minimum(y, top)), x, scale)
    sums = _with_triple((zero, zero, zero, zero), samples, index, 0, (zero, zero, zero), lower, inverse)
    middle = _corners(_under(outline, minimum(y + 1, top)), x, scale)
    sums = _with_triple(sums, samples, index, 1, lower, middle, inverse)
    upper = _corners(_whole(outline), x, scale)
    return _with_triple(sums, samples, index, 2, middle, (upper[0], upper[1], splat(1)), inverse)


@inline
def slightly_turned(samples: np.ndarray, x_line: Line, y_line: Line, column: Vector, inverse: np.float32) -> Sums:
    """As `three_by_three`, for output pixels that are much like the frame's.

    Nearly always one boundary of the frame's pixels crosses two opposite sides, and one the other two. With the
    output pixel as the unit square, the overlaps are then four quadrilaterals around the point where those meet.
    """
    x, x_per_column, x_per_row = along(x_line, column)
    y, y_per_column, y_per_row = along(y_line, column)
    upright = abs(x_per_column) > 0.5
    width, rise = where(upright, x_per_column, x_per_row), where(upright, y_per_column, y_per_row)
    height, lean = where(upright, y_per_row, y_per_column), where(upright, x_per_row, x_per_column)
    width, rise, height, lean = abs(width), where(width < 0, -rise, rise), abs(height), where(height < 0, -lean, lean)
    pixel_x, pixel_y = floor(x - 0.5), floor(y - 0.5)
    across, up = pixel_x + 1 - x, pixel_y + 1 - y
    room_x = minimum(width - 2 * abs(across), 2 - 2 * abs(across) - width) - abs(lean)
    room_y = minimum(height - 2 * abs(up), 2 - 2 * abs(up) - height) - abs(rise)
    if any_of(minimum(room_x, room_y) < 0):
        return three_by_three(samples, x_line, y_line, column, inverse)
    left, lower, per_area = 0.5 + across / width, 0.5 + up / height, 1 / (width * height - lean * rise)
    meet_x, meet_y = 0.5 + (across * height - up * lean) * per_area, 0.5 + (up * width - across * rise) * per_area
    corner = 0.5 * ((left + 0.5 * lean / width) * meet_y + (lower + 0.5 * rise / height) * meet_x)
    index, zero = place(samples, pixel_y + y_line[0], pixel_x + x_line[0], BORDER), splat(0)
    sums = _with_pair((zero, zero, zero, zero), samples, index, 0, corner, lower, inverse)
    return _with_pair(sums, samples, index, 1, left - corner, 1 - lower, inverse)

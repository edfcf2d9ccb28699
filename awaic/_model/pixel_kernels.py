"""The corrections that are made to a frame's pixels as they are read."""

import numpy as np

from awaic._jit import kernel


@kernel
def correct(
    data: np.ndarray,
    sigma: np.ndarray,
    bits: np.ndarray,
    fatal: np.uint32,
    factor: np.float32,
    background: np.ndarray,
    corner: tuple[int, int],
    shape: tuple[int, int],
) -> None:
    """Scale, subtract the background and blank the bad pixels, in place. Empty `sigma` or `bits` mean none."""
    blank, infinite = np.float32(np.nan), np.float32(np.inf)
    rows, columns = data.shape
    # The background's node rows, each interpolated along x once.
    lines = np.empty((len(background), columns), np.float32)
    last_x, last_y = background.shape[1] - 1, len(background) - 1
    for column in range(columns):
        along = (corner[1] + column) * last_x / max(shape[1] - 1, 1)
        left = min(int(along), max(last_x - 1, 0))
        for node in range(len(background)):
            start = background[node, left]
            lines[node, column] = start + (along - left) * (background[node, min(left + 1, last_x)] - start)
    for row in range(rows):
        along = (corner[0] + row) * last_y / max(shape[0] - 1, 1)
        top = min(int(along), max(last_y - 1, 0))
        values, below, above, share = data[row], lines[top], lines[min(top + 1, last_y)], np.float32(along - top)
        for column in range(columns):
            value = values[column] * factor - (below[column] + share * (above[column] - below[column]))
            values[column] = value if abs(value) < infinite else blank
        if sigma.size:
            priors = sigma[row]
            for column in range(columns):
                prior = priors[column] * factor
                priors[column] = prior
                values[column] = values[column] if (prior > 0) & (prior < infinite) else blank
        if bits.size:
            flags = bits[row]
            for column in range(columns):
                values[column] = blank if flags[column] & fatal else values[column]


@kernel
def blank_flagged(data: np.ndarray, flagged: np.ndarray, first_row: int, first_column: int, width: int) -> None:
    for index in flagged:
        row, column = index // width - first_row, index % width - first_column
        if 0 <= row < data.shape[0] and 0 <= column < data.shape[1]:
            data[row, column] = np.nan


@kernel
def repair(data: np.ndarray, listed: np.ndarray, first_row: int, first_column: int, width: int) -> None:
    others = data.copy()
    blank_flagged(others, listed, first_row, first_column, width)
    for index in listed:
        row, column, total, weight = index // width - first_row, index % width - first_column, 0.0, 0.0
        if 0 <= row < data.shape[0] and 0 <= column < data.shape[1] and data[row, column] == data[row, column]:
            for j in range(max(row - 1, 0), min(row + 2, data.shape[0])):
                for i in range(max(column - 1, 0), min(column + 2, data.shape[1])):
                    if others[j, i] == others[j, i]:
                        share = 1.0 if j == row or i == column else 0.1
                        total, weight = total + share * others[j, i], weight + share
            data[row, column] = total / weight if weight else np.nan

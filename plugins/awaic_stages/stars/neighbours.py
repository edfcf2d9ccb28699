"""Near neighbours among points of a plane, which are complex numbers."""

import numpy as np

from awaic.plugin import kernel


def pairs_within(first: np.ndarray, second: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The indices of every pair that is less than `reach` apart, in the order of `first`."""
    order = np.argsort(second.real)
    x, y = second.real[order], second.imag[order]
    starts, found = np.searchsorted(x, first.real - reach), np.empty((2, 4 * len(first) + 64), np.int64)
    arguments = (first.real.copy(), first.imag.copy(), x, y, starts, float(reach))
    if (count := _pairs(*arguments, found)) > found.shape[1]:
        found = np.empty((2, count), np.int64)
        _pairs(*arguments, found)
    return found[0, :count], order[found[1, :count]]


def nearest(first: np.ndarray, second: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """Pairs within `reach`, with no point in two of them."""
    a, b = pairs_within(first, second, reach)
    distance = np.abs(first[a] - second[b]) + 1e-12 * np.arange(len(a))
    best_a, best_b = np.full(len(first), np.inf), np.full(len(second), np.inf)
    np.minimum.at(best_a, a, distance)
    np.minimum.at(best_b, b, distance)
    mutual = (distance == best_a[a]) & (distance == best_b[b])
    return a[mutual], b[mutual]


def has_neighbour(places: np.ndarray, reach: float) -> np.ndarray:
    return np.bincount(pairs_within(places, places, reach)[0]) > 1


@kernel
def _pairs(
    ax: np.ndarray, ay: np.ndarray, x: np.ndarray, y: np.ndarray, starts: np.ndarray, reach: float, found: np.ndarray
) -> int:
    count = 0
    for a in range(len(ax)):
        b = starts[a]
        while b < len(x) and x[b] < ax[a] + reach:
            if (x[b] - ax[a]) ** 2 + (y[b] - ay[a]) ** 2 < reach * reach:
                if count < found.shape[1]:
                    found[0, count], found[1, count] = a, b
                count += 1
            b += 1
    return count

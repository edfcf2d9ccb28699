"""Finding one set of stars in another: by a common offset, or by triangles of one shape."""

import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np

from awaic_stages.stars.neighbours import nearest, pairs_within

FALSE_ALARM = 1e-5
"""A match counts if chance would give as good a one less often than this."""
_NEIGHBOURS, _LIKENESS, _MOST_TRIED = 5, 0.012, 25
_CORNERS = np.array([(0, *pair) for pair in combinations(range(1, _NEIGHBOURS + 1), 2)])


def chance(count: int, expected: float) -> float:
    """An upper bound on the Poisson probability of `count` or more."""
    if count <= expected + 1:
        return 1.0
    first = math.exp(count * math.log(max(expected, 1e-12)) - expected - math.lgamma(count + 1))
    return first / (1 - expected / (count + 1))


def coincidence(first: np.ndarray, second: np.ndarray, tolerance: float, spent: int = 0) -> float:
    """How likely as many stars would meet by chance. `spent` of them were used to lay one set on the other."""
    reach = 12 * tolerance
    a, b = pairs_within(first, second, reach)
    close = np.abs(first[a] - second[b]) < tolerance
    met = min(len(set(a[close].tolist())), len(set(b[close].tolist())))
    # The pairs that just miss say how crowded the overlap is. In an empty field there may be none.
    extent = max(np.ptp(first.real) * np.ptp(first.imag), reach**2)
    sparse = min(len(first) * len(second) * np.pi * reach**2 / extent, 2.0)
    return chance(met - spent, (len(a) - met + sparse) * (tolerance / reach) ** 2)


def common_offset(first: np.ndarray, second: np.ndarray, reach: float, tolerance: float) -> complex | None:
    """What to add to the first so that they meet the second, if chance cannot explain it."""
    a, b = pairs_within(first, second, reach)
    if len(a) < 3:
        return None
    offsets = (second[b] - first[a])[:20_000]
    voter, candidate = pairs_within(offsets, offsets, tolerance)
    votes = np.bincount(voter)
    # Stars on a lattice meet at several offsets, of which the least is the likeliest.
    rivals = np.flatnonzero(votes >= 0.8 * votes.max())
    best = rivals[np.argmin(np.abs(offsets[rivals]))]
    for _ in range(2):
        offset = complex(offsets[candidate[voter == best]].mean())
        best = np.argmin(np.abs(offsets - offset))
    return offset if len(a) * coincidence(first + offset, second, tolerance, 1) < 100 * FALSE_ALARM else None


def similarity(first: np.ndarray, second: np.ndarray, tolerance: float) -> tuple[complex, complex, bool] | None:
    """A factor, a shift, and whether the first must be mirrored before those. Both start with the brightest."""
    for most_first, most_second in ((30, 30), (100, 100), (25, 150), (150, 25), (300, 300)):
        own, other = first[:most_first], second[:most_second]
        for factor, shift, mirrored, tried in _guesses(own, other, tolerance):
            z, within = own.conj() if mirrored else own, tolerance * max(abs(factor), 1)
            for _ in range(2):
                a, b = nearest(factor * z + shift, other, 1.5 * within)
                if len(a) >= 3:
                    factor, shift = np.linalg.lstsq(np.column_stack([z[a], np.ones(len(a))]), other[b], rcond=None)[0]
            if tried * coincidence(factor * z + shift, other, within, 2) < FALSE_ALARM:
                return complex(factor), complex(shift), mirrored
        if len(own) == len(first) and len(other) == len(second):
            break
    return None


def _triangles(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Corners, with the longest side from the first to the second; and the shape, which is the third on that scale."""
    order = np.argsort(np.abs(z[:, None] - z), axis=1)[:, : _NEIGHBOURS + 1]
    chosen = np.unique(np.sort(order[:, _CORNERS[_CORNERS.max(axis=1) < len(z)]].reshape(-1, 3), axis=1), axis=0)
    corners = z[chosen]
    opposite = np.abs(np.roll(corners, 1, axis=1) - np.roll(corners, 2, axis=1))
    corners = np.take_along_axis(corners, np.argsort(opposite, axis=1), axis=1)[opposite.min(axis=1) > 0]
    return corners, (corners[:, 2] - corners[:, 0]) / (corners[:, 1] - corners[:, 0])


def _guesses(first: np.ndarray, second: np.ndarray, tolerance: float) -> Iterator[tuple[complex, complex, bool, int]]:
    """The transformations that most pairs of like triangles agree on, each with the number that were considered."""
    if min(len(first), len(second)) < 3:
        return
    (corners, shapes), (targets, wanted) = _triangles(first), _triangles(second)
    guesses, tried = [], 0
    for mirrored in (False, True):
        own = corners.conj() if mirrored else corners
        a, b = pairs_within(shapes.conj() if mirrored else shapes, wanted, _LIKENESS)
        factors = (targets[b, 1] - targets[b, 0]) / (own[a, 1] - own[a, 0])
        shifts, tried = targets[b].mean(axis=1) - factors * own[a].mean(axis=1), tried + len(a)
        one, two = pairs_within(np.log(factors), np.log(factors), 0.03)
        agree = np.abs(shifts[one] - shifts[two]) < 0.03 * np.abs(first).max() * np.abs(factors[one]) + 2 * tolerance
        # Of equals, the largest triangle fixes the turn best.
        sides = np.abs(own[a, 1] - own[a, 0])
        votes = np.bincount(one[agree], minlength=len(a)) + sides / (2 * sides.max(initial=1))
        best = np.argsort(-votes, kind="stable")[:_MOST_TRIED]
        guesses += [(votes[n], factors[n], shifts[n], mirrored) for n in best if 1 / 8 < abs(factors[n]) < 8]
    for _, factor, shift, mirrored in sorted(guesses, key=lambda guess: -guess[0])[:_MOST_TRIED]:
        yield factor, shift, mirrored, tried

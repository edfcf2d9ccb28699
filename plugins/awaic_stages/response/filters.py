"""Filters between a lattice and one that is 1, 2, 4 or 8 times as fine, mostly as sums of separable terms."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from awaic.plugin import Window, inline, kernel
from awaic_stages._simd import LANES, load, splat, store
from awaic_stages.response.intrinsics import CACHE_LINE, prefetch

# Eight sums at a time keep the multipliers busy.
_BLOCK = 8 * LANES


@dataclass(frozen=True)
class Patch:
    """Values on a rectangle of an endless lattice, the first of them at `origin`."""

    values: np.ndarray
    origin: tuple[int, int]

    @classmethod
    def around(cls, window: Window) -> "Patch":
        """Zeros over a window, with room for the blocks of a filter to run past its last column."""
        rows, columns = window
        # An odd number of cache lines, so that a column is spread over the whole cache.
        width = ((columns.stop - columns.start + _BLOCK + 15) // 16 | 1) * 16
        return cls(np.zeros((rows.stop - rows.start, width), np.float32), (rows.start, columns.start))

    def __getitem__(self, window: Window) -> np.ndarray:
        (rows, columns), (top, left) = window, self.origin
        return self.values[rows.start - top : rows.stop - top, columns.start - left : columns.stop - left]


class Filter:
    """Joins point i of the coarse lattice to the points ``factor * i + u`` of the fine one.

    Parameters
    ----------
    down, across : array (terms, factor * (2 * half + 1))
        The weight at offsets u is ``down.T @ across``. Both start at u = -factor * half. Without `across`, `down` is
        the square of weights itself, which is cheaper for a filter that is narrow and needs many terms.
    """

    def __init__(self, down: np.ndarray, across: np.ndarray | None, factor: int) -> None:
        self.factor, self.sides = factor, (down, across)
        self.half = down.shape[1] // factor // 2
        # Along a row, each lane of a vector holds the tap of its own phase.
        if across is None:
            # A term is then the row itself, shifted by one more point than the last.
            by_lane = np.tile(down.reshape(len(down), -1, factor).swapaxes(0, 1), LANES // factor)
            self._across = np.ones((len(by_lane), 1, LANES), np.float32)
        else:
            by_lane = np.repeat(down[..., None], LANES, axis=-1)
            self._across = np.tile(across.reshape(len(down), -1, factor), LANES // factor).astype(np.float32, order="C")
        self._down = by_lane.astype(np.float32, order="C")
        by_phase = self._down.reshape(len(by_lane), -1, factor, LANES)[:, ::-1].swapaxes(0, 2)
        self._down_by_phase = np.ascontiguousarray(by_phase).reshape(factor, -1, LANES)
        self.cost = factor * (self._across.size + self._down.size) // LANES
        """The products for each coarse point."""

    @property
    def nbytes(self) -> int:
        return self._across.nbytes + 2 * self._down.nbytes

    def support(self, window: Window) -> Window:
        """The fine points that a window of coarse points is joined to."""
        return _support(window, self.factor, self.half)

    def spread(self, coarse: Patch, window: Window, fine: Patch) -> None:
        """Add a window of coarse values to the fine lattice."""
        rows, columns = _shape(window)
        blocks = -(-self.factor * (columns + 2 * self.half) // _BLOCK)
        repeated = np.zeros((rows, blocks * _BLOCK + 2 * self.half * self.factor), np.float32)
        strip = _aligned(rows * len(self._across) * _BLOCK)
        places = self._places(coarse, window, fine)
        _spread(coarse.values, fine.values, places, self._across, self._down_by_phase, repeated, strip)

    def collect(self, fine: Patch, window: Window, coarse: Patch) -> None:
        """Add fine values to a window of the coarse lattice: the transpose of `spread`."""
        length = (self.factor * (_shape(window)[1] + 2 * self.half) // _BLOCK + 2) * _BLOCK
        lines = _aligned((len(self._across) + 1) * length)
        _collect(coarse.values, fine.values, self._places(coarse, window, fine), self._across, self._down, lines)

    def _places(self, coarse: Patch, window: Window, fine: Patch) -> tuple[int, ...]:
        """The window's shape, its corner in `coarse`, the flat index of its support in `fine`, and the factor."""
        top, left = window[0].start, window[1].start
        row, column = (
            self.factor * (top - self.half) - fine.origin[0],
            self.factor * (left - self.half) - fine.origin[1],
        )
        first = row * fine.values.shape[1] + column
        return *_shape(window), top - coarse.origin[0], left - coarse.origin[1], first, self.factor


class Nested:
    """A filter as the sum of a narrow one, and a wide one on fewer nodes that is then refined."""

    def __init__(self, narrow: Filter, wide: Filter, refining: Filter) -> None:
        self._narrow, self._wide, self._refining = narrow, wide, refining
        self.half = max(narrow.half, wide.half + -(-refining.half // wide.factor))
        self.nbytes = narrow.nbytes + wide.nbytes
        self.cost = narrow.cost + wide.cost + refining.cost * wide.factor**2

    def support(self, window: Window) -> Window:
        return _support(window, self._narrow.factor, self.half)

    def spread(self, coarse: Patch, window: Window, fine: Patch) -> None:
        between = Patch.around(reached := self._wide.support(window))
        self._wide.spread(coarse, window, between)
        self._refining.spread(between, reached, fine)
        self._narrow.spread(coarse, window, fine)

    def collect(self, fine: Patch, window: Window, coarse: Patch) -> None:
        between = Patch.around(reached := self._wide.support(window))
        self._refining.collect(fine, reached, between)
        self._wide.collect(between, window, coarse)
        self._narrow.collect(fine, window, coarse)


@cache
def refinement(factor: int) -> Filter:
    """From the coefficients of a cubic B-spline to those of the same curve on a lattice `factor` times as fine."""
    box = np.ones(factor)
    taps = np.convolve(np.convolve(box, box), np.convolve(box, box)) / factor**3
    half = -(-(len(taps) // 2) // factor)
    before = factor * half - len(taps) // 2
    taps = np.pad(taps, (before, before + factor - 1))[None]
    return Filter(taps, taps, factor)


def _support(window: Window, factor: int, half: int) -> Window:
    rows, columns = (slice(factor * (span.start - half), factor * (span.stop + half)) for span in window)
    return rows, columns


def _shape(window: Window) -> tuple[int, int]:
    return window[0].stop - window[0].start, window[1].stop - window[1].start


def _aligned(size: int) -> np.ndarray:
    """Zeros that start on a cache line."""
    spare = np.zeros(size + 16, np.float32)
    return spare[-spare.__array_interface__["data"][0] // 4 % 16 :][:size]


@inline
def _weighted_sum(
    source: np.ndarray,
    at: int,
    step: int,
    taps: np.ndarray,
    tap: int,
    count: int,
    target: np.ndarray,
    to: int,
    add: bool,
) -> None:
    """One block of `target` becomes, or gains, the sum of `count` blocks of `source`, each times a vector of taps.

    Callers spell constant arguments as expressions, since numba would compile this anew for each literal.
    """
    a = b = c = d = e = f = g = h = splat(0)
    for n in range(count):
        weight, here = load(taps, (tap + n) * LANES), at + n * step
        a += weight * load(source, here)
        b += weight * load(source, here + LANES)
        c += weight * load(source, here + 2 * LANES)
        d += weight * load(source, here + 3 * LANES)
        e += weight * load(source, here + 4 * LANES)
        f += weight * load(source, here + 5 * LANES)
        g += weight * load(source, here + 6 * LANES)
        h += weight * load(source, here + 7 * LANES)
    sums = (a, b, c, d, e, f, g, h)
    for n in range(8):
        store(target, to + n * LANES, sums[n] + load(target, to + n * LANES) if add else sums[n])


@inline
def _repeat(values: np.ndarray, count: int, factor: int, copies: np.ndarray) -> None:
    for n in range(count):
        for phase in range(factor):
            copies[np.uint64(n * factor + phase)] = values[np.uint64(n)]


@inline
def _add_phases(phases: np.ndarray, count: int, factor: int, values: np.ndarray) -> None:
    for n in range(count):
        total = values[np.uint64(n)]
        for phase in range(factor):
            total += phases[np.uint64(n * factor + phase)]
        values[np.uint64(n)] = total


@kernel
def _spread(
    coarse: np.ndarray,
    fine: np.ndarray,
    places: tuple[int, ...],
    across: np.ndarray,
    down: np.ndarray,
    repeated: np.ndarray,
    strip: np.ndarray,
) -> None:
    """Along the rows, then down the columns, in strips of one block that stay in the cache."""
    rows, columns, top, left, first, factor = places
    terms, taps, length = across.shape[0], across.shape[1], down.shape[1] // len(across)
    shift = factor if taps < length else 0
    lead, width = (length - 1) * factor, repeated.shape[1]
    for row in range(rows):
        values, copies = coarse[top + row, left:], repeated[row, lead:]
        # The usual factor is spelled out, so that its loop is vectorised.
        if factor == 2:
            _repeat(values, columns, 2, copies)
        else:
            _repeat(values, columns, factor, copies)
    source, target = repeated.ravel(), fine.ravel()
    for start in range(0, width - lead, _BLOCK):
        for row in range(rows):
            at = row * width + lead + start
            for term in range(terms):
                to = (row * terms + term) * _BLOCK
                _weighted_sum(source, at - term * shift, -factor, across, term * taps, taps, strip, to, rows < 0)
        for row in range(rows + length - 1):
            low, high = max(row - length + 1, 0), min(row + 1, rows)
            for phase in range(factor):
                tap = ((phase + 1) * length - 1 - row + low) * terms
                to = first + (row * factor + phase) * fine.shape[1] + start
                for line in range(_BLOCK // CACHE_LINE + 1):
                    prefetch(fine, to + 4 * fine.shape[1] + line * CACHE_LINE)
                at, count = low * terms * _BLOCK, (high - low) * terms
                _weighted_sum(strip, at, np.int64(_BLOCK), down, tap, count, target, to, rows > 0)  # type: ignore[arg-type]


@kernel
def _collect(
    coarse: np.ndarray,
    fine: np.ndarray,
    places: tuple[int, ...],
    across: np.ndarray,
    down: np.ndarray,
    lines: np.ndarray,
) -> None:
    """Down the columns into one line for each term, then along those into the last line, whose phases are summed."""
    rows, columns, top, left, first, factor = places
    terms, taps, length = across.shape[0], across.shape[1], down.shape[1] // factor
    shift = factor if taps < length else 0
    width, stride, count = len(lines) // (terms + 1), fine.shape[1], length * factor
    source, sums = fine.ravel(), lines[terms * width :]
    for row in range(rows):
        for start in range(0, (columns + length - 1) * factor, _BLOCK):
            at = first + row * factor * stride + start
            for phase in range(factor):
                for line in range(_BLOCK // CACHE_LINE):
                    prefetch(fine, at + (count + factor + phase) * stride + line * CACHE_LINE)
            for term in range(terms):
                _weighted_sum(source, at, stride, down, term * count, count, lines, term * width + start, rows < 0)
        for start in range(0, columns * factor, _BLOCK):
            for term in range(terms):
                at = term * (width + shift) + start
                _weighted_sum(lines, at, factor, across, term * taps, taps, sums, start, term > 0)
        if factor == 2:
            _add_phases(sums, columns, 2, coarse[top + row, left:])
        else:
            _add_phases(sums, columns, factor, coarse[top + row, left:])

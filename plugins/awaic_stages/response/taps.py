"""A PRF as filters: a core that is placed finely, and for a wide PRF, wings on a coarser lattice."""

import os
import threading
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from awaic.plugin import PRF
from awaic_stages.response.filters import Filter, Nested
from awaic_stages.response.fitting import Accuracy, cheapest, fitted
from awaic_stages.response.layout import Layout, bin_wings, choose_layout, core_window, sample

CACHE_BYTES = 24 << 20
"""The most memory that a process keeps in filters, beyond those in use."""

# As shares of the peak: what the separable terms that are left out may add up to, at any point.
_CORE_TOLERANCE = 2e-3
_WING_TOLERANCE = 5e-4
# Squares only add up variances, whose sums along rows and columns are exact with any number of terms.
_SQUARED_TOLERANCE = 4e-3


@dataclass(frozen=True)
class Zone:
    """The filters of one profile. The wings sum to 1, and apply to `wing_share` of each pixel's value."""

    core: Filter | Nested
    wings: Filter | None = None
    wing_share: float = 0.0


@dataclass(frozen=True)
class Taps:
    """The filters of every profile of a PRF, or of its square."""

    layout: Layout
    zones: tuple[Zone, ...]
    squares: "Taps | None" = None

    @property
    def nbytes(self) -> int:
        own = sum(zone.core.nbytes + (zone.wings.nbytes if zone.wings else 0) for zone in self.zones)
        return own + (self.squares.nbytes if self.squares else 0)


class _Cache:
    """Keeps what was used last, up to `CACHE_BYTES`. A value is made once, while other threads wait for it."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._lock = threading.RLock()
        self._values: OrderedDict[Any, tuple[Any, int]] = OrderedDict()
        self._bytes = 0

    def get(self, key: Any, make: Callable[[], Any]) -> Any:
        with self._lock:
            if key not in self._values:
                value = make()
                self._values[key] = value, 2048 + getattr(value, "nbytes", 0)
                self._bytes += self._values[key][1]
                # One frame needs a layout and two sets of taps, however large.
                while self._bytes > CACHE_BYTES and len(self._values) > 4:
                    self._bytes -= self._values.popitem(last=False)[1][1]
            self._values.move_to_end(key)
            return self._values[key][0]


_cache = _Cache()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_cache.reset)


def layout_of(prf: PRF, cell: float | None) -> Layout:
    return _cache.get((prf.key, cell), lambda: choose_layout(prf, cell))


def taps_of(prf: PRF, cell: float | None) -> Taps:
    """The filters of the PRF, normalised to a volume of 1."""

    def make() -> Taps:
        layout = layout_of(prf, cell)
        finer, plain, squares = replace(layout, density=layout.squared_density), [], []
        # Sampling is most of the work, so the squares are made at the same time.
        for profile in prf.profiles:
            samples = sample(profile, layout.density)
            plain.append(_zone(samples, layout))
            squares.append(_zone((samples if finer == layout else sample(profile, finer.density)) ** 2, finer, True))
        return Taps(layout, tuple(plain), Taps(finer, tuple(squares)))

    return _cache.get((prf.key, cell, "taps"), make)


def squared_taps_of(prf: PRF, cell: float | None, parts: int, side: float) -> Taps:
    """The filters of the square of the PRF's mean over `parts` x `parts` points in a square of `side` pixels."""
    if parts == 1 and (squares := taps_of(prf, cell).squares):
        return squares
    side = float(f"{side:.3g}")

    def make() -> Taps:
        # A mean over a large square is too wide for the PRF's own core.
        layout = replace(layout_of(prf, cell), binning=0)
        means = (_mean_over(sample(each, layout.density), parts, side * layout.density) for each in prf.profiles)
        return Taps(layout, tuple(_zone(mean**2, layout, True) for mean in means))

    return _cache.get((prf.key, cell, parts, side), make)


def _mean_over(samples: np.ndarray, parts: int, side: float) -> np.ndarray:
    padded = np.pad(samples, int(side / 2) + 1)
    offsets = ((np.arange(parts) + 0.5) / parts - 0.5) * side
    transfer = np.cos(2 * np.pi * np.outer(np.fft.fftfreq(len(padded)), offsets)).mean(axis=1)
    return np.fft.ifft2(np.fft.fft2(padded) * np.outer(transfer, transfer)).real


def _zone(samples: np.ndarray, layout: Layout, squared: bool = False) -> Zone:
    # Node j lies at x_j - x_i from the pixel, which is the opposite of the profile's argument.
    samples = samples[::-1, ::-1]
    peak = samples.max()
    tolerance = _SQUARED_TOLERANCE if squared else _CORE_TOLERANCE
    core = samples * core_window(len(samples), layout) if layout.binning else samples
    core_filter = cheapest(core, layout.density, Accuracy.of(tolerance * peak, core.sum(), squared))
    if not (samples > core).any():
        return Zone(core_filter)
    wings = bin_wings(samples - core, layout)
    share = float(wings.sum()) * layout.binning**2
    # Wings pass through a B-spline on both sides. Squared ones fall too steeply to undo that and stay positive.
    sharpenings = 0 if squared else 2
    accuracy = Accuracy.of(_WING_TOLERANCE * peak / share, wings.sum() / share**2, squared)
    return Zone(core_filter, fitted(wings / share, 1, sharpenings, accuracy), share)

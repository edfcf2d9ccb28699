"""The PRF's convolution on the detector: from pixels to spline nodes, and its transpose."""

import math
from functools import lru_cache
from itertools import pairwise

import numpy as np

from awaic.plugin import PRF, Mesh, Window, kernel
from awaic_stages.response.filters import Filter, Patch, refinement
from awaic_stages.response.spline import BORDER
from awaic_stages.response.taps import Taps, Zone

# A large zone is cut into bands of about this many columns, so that the corners around a turned tile are skipped.
_BAND = 192


class Convolution:
    """Joins a window of a frame to the nodes under a mesh. A pixel has the profile of its own zone."""

    def __init__(self, taps: Taps, prf: PRF, shape: tuple[int, int], window: Window, mesh: Mesh) -> None:
        self.density = taps.layout.density
        self._binning = taps.layout.binning
        self._window = window
        edges, profiles = _rectangles(prf, shape, _BAND)
        zones = [taps.zones[index] for index in profiles]
        reach = max(zone.core.half for zone in zones) + 3
        self._cores = _pair(_near(_clipped(edges, window), mesh.extents, reach), zones)
        supports = [zone.core.support(part) for part, zone in self._cores] or [(slice(0, 0), slice(0, 0))]
        self._wings: list[tuple[Window, Filter]] = []
        if any(zone.wings for zone in zones):
            edges, profiles = _rectangles(prf, shape, shape[1])
            self._lay_out_wings(edges, [taps.zones[index] for index in profiles], shape, mesh)
            supports.append(refinement(self.density).support(self._wing_pixels))
        self._support = _grown(_bounding(supports), BORDER)

    def blank_nodes(self) -> Patch:
        return Patch.around(self._support)

    def to_nodes(self, values: np.ndarray) -> Patch:
        """The spline of the sum over pixels i of PRF(x_i - x) times their values."""
        pixels, nodes = Patch(values, (self._window[0].start, self._window[1].start)), self.blank_nodes()
        for part, zone in self._cores:
            zone.core.spread(pixels, part, nodes)
        if self._wings:
            shares, bins, blurred, unbinned = self._wing_patches()
            for part, zone in self._shares:
                np.multiply(pixels[part], zone.wing_share, out=shares[part])
            refinement(self._binning).collect(shares, self._bins, bins)
            for part, wings in self._wings:
                wings.spread(bins, part, blurred)
            refinement(self._binning).spread(blurred, self._wing_bins, unbinned)
            refinement(self.density).spread(unbinned, self._wing_pixels, nodes)
        return nodes

    def to_pixels(self, nodes: Patch) -> np.ndarray:
        """The transpose of `to_nodes`."""
        rows, columns = self._window
        values = np.zeros((rows.stop - rows.start, columns.stop - columns.start), np.float32)
        pixels = Patch(values, (rows.start, columns.start))
        if self._wings:
            shares, bins, blurred, unbinned = self._wing_patches()
            refinement(self.density).collect(nodes, self._wing_pixels, unbinned)
            refinement(self._binning).collect(unbinned, self._wing_bins, blurred)
            for part, wings in self._wings:
                wings.collect(blurred, part, bins)
            refinement(self._binning).spread(bins, self._bins, shares)
            for part, zone in self._shares:
                np.multiply(shares[part], zone.wing_share, out=pixels[part])
        for part, zone in self._cores:
            zone.core.collect(nodes, part, pixels)
        return values

    def _lay_out_wings(self, edges: np.ndarray, zones: list[Zone], shape: tuple[int, int], mesh: Mesh) -> None:
        self._shares = _pair(_clipped(edges, self._window), zones)
        binning, beyond = self._binning, refinement(self._binning).half
        self._bins = _grown(_in_bins(self._window, binning), beyond)
        # Bins off the detector go to the zone at its edge.
        binned = -(-edges // binning) - beyond * (edges == 0) + beyond * (edges == np.repeat(shape, 2))
        spare = next(zone.wings for zone in zones if zone.wings)
        self._wings = [(part, zone.wings or spare) for part, zone in _pair(_clipped(binned, self._bins), zones)]
        self._blurred = _bounding([wings.support(part) for part, wings in self._wings])
        # Only what lies under the mesh is refined, with room for the splines.
        under = np.array(mesh.bounds).astype(int) + np.array([-5, 6, -5, 6])
        top, bottom, left, right = _clipped(under, refinement(binning).support(self._blurred)).tolist()
        self._wing_pixels = (slice(top, bottom), slice(left, right))
        self._wing_bins = _grown(_in_bins(self._wing_pixels, binning), beyond + 1)

    def _wing_patches(self) -> list[Patch]:
        blurred = _bounding([self._wing_bins, self._blurred])
        support = refinement(self._binning).support
        windows = (support(self._bins), self._bins, blurred, support(self._wing_bins))
        return [Patch.around(window) for window in windows]


@lru_cache(maxsize=8)
def _rectangles(prf: PRF, shape: tuple[int, int], band: int) -> tuple[np.ndarray, list[int]]:
    """First row, end row, first column and end column of rectangles that fill a detector, and their profiles."""
    edges, profiles = [], []
    for (rows, columns), profile in prf.zones(shape):
        bands = max(round((columns.stop - columns.start) / band), 1)
        for left, right in pairwise(np.linspace(columns.start, columns.stop, bands + 1).astype(int)):
            edges.append((rows.start, rows.stop, left, right))
            profiles.append(profile)
    return np.array(edges), profiles


def _clipped(edges: np.ndarray, window: Window) -> np.ndarray:
    rows, columns = window
    lowest, highest = np.repeat([[rows.start, columns.start], [rows.stop, columns.stop]], 2, axis=1)
    return np.minimum(np.maximum(edges, lowest), highest)


def _near(edges: np.ndarray, extents: np.ndarray, reach: int) -> np.ndarray:
    """Each rectangle, shrunk to what is within `reach` of the boxes of a mesh."""
    shrunk = np.empty_like(edges)
    _shrink(edges, extents, reach, shrunk)
    return shrunk


@kernel
def _shrink(edges: np.ndarray, extents: np.ndarray, reach: int, shrunk: np.ndarray) -> None:
    for n in range(len(edges)):
        top, bottom, left, right = 1 << 30, 0, 1 << 30, 0
        for box in range(len(extents)):
            first_row = max(edges[n, 0], math.floor(extents[box, 0]) - reach)
            end_row = min(edges[n, 1], math.ceil(extents[box, 1]) + reach + 1)
            first = max(edges[n, 2], math.floor(extents[box, 2]) - reach)
            end = min(edges[n, 3], math.ceil(extents[box, 3]) + reach + 1)
            if first_row < end_row and first < end:
                top, bottom, left, right = min(top, first_row), max(bottom, end_row), min(left, first), max(right, end)
        shrunk[n, 0], shrunk[n, 1], shrunk[n, 2], shrunk[n, 3] = top, bottom, left, right


def _pair(edges: np.ndarray, zones: list[Zone]) -> list[tuple[Window, Zone]]:
    """The rectangles that are not empty, as windows with their zones."""
    return [
        ((slice(top, bottom), slice(left, right)), zone)
        for (top, bottom, left, right), zone in zip(edges.tolist(), zones, strict=True)
        if top < bottom and left < right
    ]


def _bounding(windows: list[Window]) -> Window:
    rows, columns = (
        slice(min(s.start for s in axis), max(s.stop for s in axis)) for axis in zip(*windows, strict=True)
    )
    return rows, columns


def _in_bins(window: Window, binning: int) -> Window:
    rows, columns = (slice(span.start // binning, -(-span.stop // binning)) for span in window)
    return rows, columns


def _grown(window: Window, by: int) -> Window:
    return slice(window[0].start - by, window[0].stop + by), slice(window[1].start - by, window[1].stop + by)

"""The output grid, and the tiles that are cut from it."""

import threading
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from awaic._errors import InputError
from awaic._model import celestial, wcs_cards
from awaic._model.zenithal import Zenithal

Window = tuple[slice, slice]
"""Rows and columns of an image, each a slice with a start and a stop inside it."""

_CAMERA_PROJECTIONS = ("TAN", "SIN", "ARC", "ZPN", "TPV", "TPD", "TNX", "ZPX")
_local = threading.local()


def whole(shape: tuple[int, ...]) -> Window:
    return slice(0, shape[0]), slice(0, shape[1])


def window_shape(window: Window) -> tuple[int, int]:
    return window[0].stop - window[0].start, window[1].stop - window[1].start


def states_pixel_area(wcs: WCS, measured: float) -> bool:
    """Whether the header's matrix gives the nominal area of a pixel, which measures so many square arcseconds.

    Zero points refer to the header's pixel, so a camera's distortion does not count. But distortion terms may carry
    the scale themselves, and many all-sky projections are not true to their CDELT.
    """
    stated = abs(np.linalg.det(wcs.pixel_scale_matrix)) * 3600**2
    return bool(abs(stated / measured - 1) < (0.15 if wcs.wcs.ctype[0][5:8] in _CAMERA_PROJECTIONS else 0.002))


def _areas(wcs: WCS, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Of the pixels at these positions, in square arcseconds."""
    steps = np.array([[-0.5, 0.5, 0.5, -0.5], [-0.5, -0.5, 0.5, 0.5]])[:, :, None]
    a, b, c, d = celestial.pixels_to_vectors(wcs, x + steps[0], y + steps[1])
    return np.asarray(np.linalg.norm(np.cross(c - a, d - b), axis=-1) / 2 / celestial.ARCSEC**2)


@lru_cache(maxsize=16)
def _zenithal(packed: bytes) -> Zenithal | None:
    return Zenithal.of(wcs_cards.unpack_wcs(packed))


class Grid:
    """A WCS and a shape on which images are made. A tile is a `Grid` too.

    It is immutable, cheap to pickle, and safe to share between threads.

    Parameters
    ----------
    wcs : `~astropy.wcs.WCS`
        Any two-dimensional celestial WCS without look-up tables.
    shape : tuple of int
        Rows and columns.

    Attributes
    ----------
    origin : tuple of int
        The row and column of a tile's first pixel in the whole grid.
    """

    def __init__(self, wcs: WCS, shape: tuple[int, int]) -> None:
        wcs = wcs if wcs.naxis == 2 else wcs.celestial
        if not wcs.has_celestial:
            raise InputError("the grid needs a celestial WCS")
        if wcs_cards.has_tables(wcs):
            raise InputError("the grid's WCS cannot hold distortion look-up tables")
        if len(shape) != 2 or min(shape) < 1:
            raise InputError(f"the grid's shape must be two positive numbers, not {shape}")
        self._packed = wcs_cards.pack_wcs(wcs)
        self._zoom = 1.0
        self.shape = (int(shape[0]), int(shape[1]))
        self.origin = (0, 0)
        self.pixel_area = float(abs(np.linalg.det(wcs.pixel_scale_matrix)) * 3600**2)
        """The nominal area of a pixel in square arcseconds."""
        # Not the very middle, which is a cusp of some projections.
        measured = float(_areas(wcs, np.array([shape[1] / 2 + 3.0]), np.array([shape[0] / 2]))[0])
        if measured > 0 and not states_pixel_area(wcs, measured):
            self.pixel_area = measured

    def __repr__(self) -> str:
        return f'<Grid {self.shape[1]} x {self.shape[0]} pixels of {self.pixel_scale:.4g}">'

    def __getstate__(self) -> dict[str, Any]:
        return {key: self.__dict__[key] for key in ("_packed", "_zoom", "shape", "origin", "pixel_area")}

    @property
    def pixel_scale(self) -> float:
        """The side of a pixel in arcseconds."""
        return float(np.sqrt(self.pixel_area))

    @property
    def on_sky(self) -> bool:
        """False for frames that have no WCS. An arcsecond then stands for a pixel of the best frame."""
        return celestial.is_on_sky(self._thread_wcs())

    @property
    def window(self) -> Window:
        """The slices that place this tile in the whole grid."""
        (row, column), (rows, columns) = self.origin, self.shape
        return slice(row, row + rows), slice(column, column + columns)

    @property
    def wcs(self) -> WCS:
        """A new WCS object for this grid or tile, the caller's own."""
        wcs = wcs_cards.unpack_wcs(self._packed)
        if self._zoom != 1 or self.origin != (0, 0):
            wcs.wcs.crpix = (wcs.wcs.crpix - 0.5) / self._zoom + 0.5 - self.origin[::-1]
            if wcs.wcs.has_cd():
                wcs.wcs.cd = wcs.wcs.cd * self._zoom
            else:
                wcs.wcs.cdelt = wcs.wcs.cdelt * self._zoom
            if wcs.sip is not None:
                a, b = (t * self._zoom ** (np.indices(t.shape).sum(axis=0) - 1.0) for t in (wcs.sip.a, wcs.sip.b))
                wcs.sip = type(wcs.sip)(a, b, None, None, wcs.wcs.crpix)
            wcs.wcs.set()
        wcs.array_shape = self.shape
        return wcs

    @property
    def header(self) -> fits.Header:
        """The WCS as FITS cards."""
        return wcs_cards.wcs_header(self.wcs)

    def cut(self, window: Window) -> "Grid":
        """The part of this grid in `window`, which may reach past its edges."""
        origin = (self.origin[0] + window[0].start, self.origin[1] + window[1].start)
        return self._changed(shape=window_shape(window), origin=origin)

    def padded(self, pixels: int) -> "Grid":
        """This grid with a border of `pixels` on every side."""
        return self.cut((slice(-pixels, self.shape[0] + pixels), slice(-pixels, self.shape[1] + pixels)))

    def rescaled(self, pixel_scale: float) -> "Grid":
        """A grid over the same sky, in the same projection, with pixels of `pixel_scale` arcseconds."""
        factor = pixel_scale / self.pixel_scale
        first = np.floor(np.divide(self.origin, factor) + 1e-9).astype(int)
        last = np.ceil(np.add(self.origin, self.shape) / factor - 1e-9).astype(int)
        shape, origin = tuple((last - first).tolist()), tuple(first.tolist())
        return self._changed(shape=shape, origin=origin, _zoom=self._zoom * factor, pixel_area=pixel_scale**2)

    def to_sky(self, x: Any, y: Any) -> np.ndarray:
        """ICRS unit vectors, along a new last axis, of zero-based pixel positions."""
        x, y = np.broadcast_arrays(np.add(x, self.origin[1] + 0.5), np.add(y, self.origin[0] + 0.5))
        x, y = x * self._zoom - 0.5, y * self._zoom - 0.5
        plain = _zenithal(self._packed)
        return plain.to_sky(x, y) if plain else celestial.pixels_to_vectors(self._thread_wcs(), x, y)

    def to_pixels(self, vectors: np.ndarray) -> np.ndarray:
        """x and y, along the last axis, of ICRS unit vectors."""
        if not vectors.size:
            return np.empty((*vectors.shape[:-1], 2))
        if plain := _zenithal(self._packed):
            pixels = plain.to_pixels(vectors)
        else:
            pixels = np.stack(celestial.vectors_to_pixels(self._thread_wcs(), vectors), axis=-1)
        return (pixels + 0.5) / self._zoom - 0.5 - self.origin[::-1]

    def _area_error(self, vectors: np.ndarray) -> float:
        """By what share, at most, the true area of the pixels at these places differs from the nominal one."""
        x, y = self.to_pixels(vectors).T
        inside = (x > -0.5) & (x < self.shape[1]) & (y > -0.5) & (y < self.shape[0])
        areas = _areas(self.wcs, x[inside], y[inside]) if inside.any() else np.empty(0)
        return float(np.abs(areas[np.isfinite(areas)] / self.pixel_area - 1).max(initial=0))

    @cached_property
    def _cap(self) -> tuple[np.ndarray, float]:
        """Centre and radius of a circle on the sky that holds the whole grid."""
        rows, columns = self.shape
        vectors = self.to_sky(*np.meshgrid(np.linspace(-0.5, columns - 0.5, 9), np.linspace(-0.5, rows - 0.5, 9)))
        if not np.isfinite(vectors).all():
            return np.array([0.0, 0.0, 1.0]), np.pi
        radius = float(celestial.separation(vectors, vectors[4, 4]).max())
        return vectors[4, 4], 1.02 * radius + self.pixel_scale * celestial.ARCSEC if radius < 1 else np.pi

    @cached_property
    def _node_cache(self) -> dict[int, Any]:
        return {}

    @property
    def _lattice_key(self) -> tuple[bytes, float]:
        """Equal for all the tiles of one grid."""
        return self._packed, self._zoom

    def _changed(self, **changes: Any) -> "Grid":
        grid = object.__new__(Grid)
        grid.__dict__.update(self.__getstate__(), **changes)
        return grid

    def _thread_wcs(self) -> WCS:
        """wcslib writes to its structures while it computes, so each thread has its own."""
        cache = _local.__dict__.setdefault("wcs", {})
        if self._packed not in cache:
            if len(cache) > 8:
                cache.clear()
            cache[self._packed] = wcs_cards.unpack_wcs(self._packed)
        return cache[self._packed]

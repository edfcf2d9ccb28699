"""The methods of the reproject package as an interpolator."""

from typing import Any, Literal

import numpy as np

from awaic.plugin import Footprint, Frame, Geometry, Grid, Pixels, Stack, TileImages, Window
from awaic_stages.interpolators.weights import Weighted
from awaic_stages.sky import degrees_of, unit_vectors

_LEAST_COVERAGE = 1e-4


class Reproject(Weighted):
    """Resample each frame with the reproject package, then average the frames.

    It is much slower than the other interpolators. Every method gives coverage. Only "interp" gives the uncertainty
    from the priors, because the package does not disclose its weights. No method gives coadd-std.
    """

    method: Literal["interp", "adaptive", "exact"] = "interp"
    """Which function: "interp" is bilinear, "adaptive" is anti-aliased with a Gaussian kernel, and "exact" uses
    overlap areas on the sphere. Only "exact" keeps the flux of stars on pixels larger than the frames' own."""

    def footprint(self, stack: Stack, grid: Grid) -> Footprint:
        return Footprint(per_pixel=480, per_frame_pixel=240, fixed=10e6, side=512, rasters=3)

    def interpolate(self, stack: Stack, tile: Grid) -> TileImages:
        propagate = stack.has_uncertainty and self.method == "interp"
        flux, weight, coverage, variance = np.zeros((4, *tile.shape))
        for frame in stack:
            # The adaptive kernel reaches furthest: two of the larger pixels along each axis.
            mesh = frame.mapping(tile).mesh(margin=1 + 3 * max(tile.pixel_scale / frame.geometry.pixel_scale, 1))
            if mesh is None:
                continue
            low, high = mesh.boxes.min(axis=0).tolist(), mesh.boxes.max(axis=0).tolist()
            part = slice(low[0], high[1]), slice(low[2], high[3])
            planes = self._planes(frame.read(mesh.window), self.frame_weight(frame, stack), propagate)
            sums = self._resample(planes, frame, mesh.window, tile.cut(part))
            sums[:, ~(sums[2] > _LEAST_COVERAGE)] = 0
            flux[part] += sums[0]
            weight[part] += sums[1]
            coverage[part] += sums[2]
            variance[part] += np.square(sums[3:]).sum(axis=0)
        weight[coverage == 0] = np.nan
        uncertainty = (np.sqrt(variance) / weight).astype(np.float32) if propagate else None
        return TileImages((flux / weight).astype(np.float32), coverage.astype(np.float32), uncertainty)

    def _planes(self, pixels: Pixels, frame_weight: np.float32, propagate: bool) -> np.ndarray:
        """Weighted values, weights and good pixels; then, to `propagate` them, four planes of weighted sigmas."""
        good = np.isfinite(pixels.data)
        sigma = np.where(good, 1 if pixels.sigma is None else pixels.sigma, 1).astype(np.float64)
        weight = good * float(frame_weight) * (sigma**-2 if self.weights == "inverse-variance" else 1)
        planes = np.zeros((7 if propagate else 3, *good.shape))
        planes[:3] = weight * np.where(good, pixels.data, 0), weight, good
        # A bilinear sample takes one pixel of each parity of row and column, so these resample to its four terms.
        for plane, (row, column) in zip(planes[3:], np.ndindex(2, 2), strict=False):
            plane[row::2, column::2] = (weight * sigma)[row::2, column::2]
        return planes

    def _resample(self, planes: np.ndarray, frame: Frame, window: Window, grid: Grid) -> np.ndarray:
        import reproject
        from astropy.wcs.wcsapi import HighLevelWCSWrapper, SlicedLowLevelWCS

        # Both WCS objects are new, so this thread's own. A wrapper, unlike a slice, holds for any distortion.
        own, target = frame.wcs, grid.wcs
        if {own.wcs.lngtyp, target.wcs.lngtyp} - {"RA", "GLON"}:
            own, target = _in_icrs(frame.geometry, frame.shape), HighLevelWCSWrapper(_in_icrs(grid, grid.shape))
        source = planes, HighLevelWCSWrapper(SlicedLowLevelWCS(own, window))
        shape = (len(planes), *grid.shape)
        if self.method == "exact":
            means, covered = reproject.reproject_exact(source, target, shape)
            return np.asarray(means * covered)
        if self.method == "adaptive":
            return np.asarray(reproject.reproject_adaptive(source, target, shape, boundary_mode="grid-constant")[0])
        return np.asarray(reproject.reproject_interp(source, target, shape)[0])


def _in_icrs(place: Geometry | Grid, shape: tuple[int, int]) -> Any:
    """A WCS for axes that astropy's shared interface would take for RA and Dec, such as ecliptic ones."""
    from astropy.wcs import WCS

    class InICRS(WCS):
        def pixel_to_world_values(self, x: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
            return degrees_of(place.to_sky(x, y))

        def world_to_pixel_values(self, ra: Any, dec: Any) -> tuple[np.ndarray, np.ndarray]:
            pixels = place.to_pixels(unit_vectors(*np.radians(np.broadcast_arrays(ra, dec))))
            return pixels[..., 0], pixels[..., 1]

    wcs = InICRS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.radesys, wcs.array_shape = ["RA---TAN", "DEC--TAN"], "ICRS", shape
    wcs.wcs.cdelt = [-place.pixel_scale / 3600, place.pixel_scale / 3600]
    wcs.wcs.set()
    return wcs

"""The table of apertures, and its values at any radius."""

from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np

from awaic._errors import InputError

if TYPE_CHECKING:
    from astropy.table import Row, Table

_RUNS = ((0.5, 2, 0.1), (2, 5, 0.25), (5, 10, 0.5), (10, 20, 1), (20, 40, 2), (40, 100, 5), (100, 1001, 100))
RADII = np.concatenate([np.arange(*run) for run in _RUNS]).round(2)
"""In grid pixels. They are close enough to interpolate between to about 0.2%."""

_COLUMNS = {
    "radius": "Of a circle, in co-add pixels",
    "radius_arcsec": "The same on the sky or, for frames with no WCS, in their pixels",
    "noise_factor": "Multiplies the root of the sum of the variances in the circle, to give the error of its sum",
    "error": "The 1-sigma error of its sum on blank sky, at the median depth",
    "correction": "Multiplies its sum to give the whole flux of a star at its centre",
}


def table_of(
    radii: np.ndarray, factors: np.ndarray, enclosed: np.ndarray, pixel_scale: float, pixel_sigma: float
) -> "Table":
    from astropy.table import Table

    errors = factors * radii * np.sqrt(np.pi) * pixel_sigma
    columns = (radii, radii * pixel_scale, factors, errors, 1 / np.where(enclosed > 0, enclosed, np.nan))
    return Table(columns, names=list(_COLUMNS), descriptions=_COLUMNS)


def look_up(table: "Table", radius: Any, on_sky: bool = True) -> "Row | Table":
    known = {name: np.asarray(table[name], float) for name in _COLUMNS}
    pixel_scale = known["radius_arcsec"][0] / known["radius"][0]
    radii = _in_pixels(radius, pixel_scale if on_sky else np.nan)
    wanted = np.atleast_1d(radii)
    # Well within a pixel the image is flat, so a sum and its error grow with the area.
    inside = np.minimum(wanted / known["radius"][0], 1)
    factors, corrections = (
        np.exp(np.interp(np.log(wanted), np.log(known["radius"]), np.log(known[name])))
        for name in ("noise_factor", "correction")
    )
    sigma = known["error"][0] / (known["noise_factor"][0] * known["radius"][0] * np.sqrt(np.pi))
    found = table_of(wanted, factors * inside, inside**2 / corrections, pixel_scale, sigma)
    return found if radii.ndim else found[0]


def _in_pixels(radius: Any, pixel_scale: float) -> np.ndarray:
    try:
        given = u.Quantity(radius)
        angle = given.unit.is_equivalent(u.arcsec)
        radii = (
            given.to_value(u.arcsec) / pixel_scale if angle else given.to_value(u.pix if given.unit == u.pix else "")
        )
    except (TypeError, ValueError):
        radii = np.nan
    if np.ndim(radii) > 1 or not np.all(np.isfinite(radii) & (radii > 0)):
        raise InputError(f"an aperture's radius is a positive number of pixels or an angle, not {radius!r:.80}")
    return np.asarray(radii, float)

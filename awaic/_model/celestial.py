"""astropy's WCS behind two operations: pixels to ICRS unit vectors, and back."""

from typing import Any

import numpy as np
from astropy import coordinates
from astropy.wcs import WCS
from astropy.wcs.utils import wcs_to_celestial_frame

from awaic._errors import InputError

ARCSEC = np.pi / 648000

_rotations: dict[tuple[Any, ...], np.ndarray | None] = {}


def stand_in_wcs(shape: tuple[int, ...], pixel_scale: float = 1.0) -> WCS:
    """For frames with no place on the sky. Its axes are of a kind that wcslib projects, but that names no sky."""
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["PXLN-TAN", "PXLT-TAN"], (180, 0)
    wcs.wcs.cdelt = [-pixel_scale / 3600, pixel_scale / 3600]
    # A whole number, so that the pixels of frames of any size lie on one lattice.
    wcs.wcs.crpix = [shape[1] // 2 + 1, shape[0] // 2 + 1]
    wcs.wcs.set()
    return wcs


def is_on_sky(wcs: WCS) -> bool:
    return not wcs.wcs.ctype[0].startswith("PXLN")


def celestial_frame(wcs: WCS) -> coordinates.BaseCoordinateFrame:
    if not is_on_sky(wcs):
        return coordinates.ICRS()
    if wcs.wcs.lngtyp == "ELON":
        equinox = wcs.wcs.equinox
        return coordinates.BarycentricMeanEcliptic(equinox=f"J{equinox if np.isfinite(equinox) else 2000}")
    if wcs.wcs.lngtyp == "SLON":
        return coordinates.Supergalactic()
    try:
        return wcs_to_celestial_frame(wcs)
    except ValueError:
        raise InputError(f"unknown celestial frame: {list(wcs.wcs.ctype)}, RADESYS {wcs.wcs.radesys!r}") from None


def _transform(vectors: np.ndarray, source: Any, target: Any) -> np.ndarray:
    result = np.full_like(vectors, np.nan)
    known = np.isfinite(vectors).all(axis=-1)
    direction = coordinates.CartesianRepresentation(vectors[known], xyz_axis=-1)
    moved = source.realize_frame(direction.represent_as(coordinates.UnitSphericalRepresentation)).transform_to(target)
    result[known] = moved.represent_as(coordinates.UnitSphericalRepresentation).to_cartesian().get_xyz(-1).value
    return result


def _rotation_to_icrs(wcs: WCS) -> np.ndarray | None:
    """The matrix that takes row vectors to ICRS, or None where the change is no rotation (FK4's E-terms)."""
    key = (wcs.wcs.lngtyp, wcs.wcs.radesys, str(wcs.wcs.equinox))
    if key not in _rotations:
        turned = _transform(np.vstack([np.eye(3), -np.eye(3)]), celestial_frame(wcs), coordinates.ICRS())
        _rotations[key] = turned[:3] if np.allclose(turned[:3], -turned[3:], rtol=0, atol=1e-12) else None
    return _rotations[key]


def unit_vectors(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    lon, lat = np.radians(longitude), np.radians(latitude)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def rotate(vectors: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`vectors @ matrix` without BLAS, whose own threads fight ours and whose rounding depends on the array's size."""
    return np.einsum("...i,ij->...j", vectors, matrix)


def pixels_to_vectors(wcs: WCS, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """ICRS unit vectors of zero-based pixel positions; NaN where they are off the sky."""
    world = wcs.all_pix2world(x, y, 0)
    vectors = unit_vectors(world[wcs.wcs.lng], world[wcs.wcs.lat])
    rotation = _rotation_to_icrs(wcs)
    if rotation is None:
        return _transform(vectors, celestial_frame(wcs), coordinates.ICRS())
    return rotate(vectors, rotation)


def vectors_to_world(wcs: WCS, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Longitude and latitude in degrees, in the celestial frame of `wcs`."""
    rotation = _rotation_to_icrs(wcs)
    if rotation is None:
        native = _transform(vectors, coordinates.ICRS(), celestial_frame(wcs))
    else:
        native = rotate(vectors, rotation.T)
    return degrees_of(native)


def degrees_of(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The longitude, from 0 to 360, and the latitude."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def vectors_to_pixels(wcs: WCS, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    lon, lat = vectors_to_world(wcs, vectors)
    world = (lon, lat) if wcs.wcs.lng == 0 else (lat, lon)
    if wcs.sip is None:
        x, y = wcs.wcs_world2pix(*world, 0)
    else:
        x, y = wcs.all_world2pix(*world, 0, tolerance=1e-6, quiet=True)
    return x, y


def separation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Angle in radians between unit vectors, accurate when it is small."""
    return 2 * np.arcsin(np.minimum(np.linalg.norm(first - second, axis=-1) / 2, 1))

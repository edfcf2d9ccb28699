"""A FITS WCS through given points: a correction of one that exists, or an approximation of any other kind."""

from typing import Any

import numpy as np
from astropy.wcs import WCS, Sip

from awaic._errors import InputError
from awaic._model import celestial, wcs_cards

# In pixels.
_TOLERANCE = 0.004
_HIGHEST_DEGREE = 9
_ZENITHAL = ("TAN", "SIN", "ARC", "STG", "ZEA", "ZPN", "AZP", "SZP", "AIR", "TPV", "TPD", "TNX", "ZPX")


def refitted(wcs: WCS, x: np.ndarray, y: np.ndarray, vectors: np.ndarray, degree: int) -> WCS:
    """See `Geometry.fitted_wcs`. `wcs` is changed."""
    shape, wanted = wcs.array_shape, _local(wcs, vectors)
    if not wcs.wcs.has_cd():
        matrix = wcs.pixel_scale_matrix
        if wcs.wcs.has_pc():
            del wcs.wcs.pc
        wcs.wcs.cdelt = [1, 1]
        wcs.wcs.cd = matrix
    elif wcs.wcs.has_pc():
        del wcs.wcs.pc
    if wcs.wcs.ctype[0][5:8] in _ZENITHAL:
        # A turn of the sphere and a change of the matrix nearly commute, so a second round is the last.
        for _ in range(2 if degree else 1):
            _turn(wcs, x, y, wanted)
            if degree:
                _stretch(wcs, x, y, wanted, degree)
        _absorb_pole(wcs)
        if _misfit(wcs, x, y, vectors) < 5 * _TOLERANCE:
            return wcs
    else:
        _stretch(wcs, x, y, wanted, 1)
        if _misfit(wcs, x, y, vectors) < 5 * _TOLERANCE:
            return wcs
    fitted = tangent_fit(x, y, vectors, shape, strict=False)
    if not celestial.is_on_sky(wcs):
        fitted.wcs.ctype = [own[:4] + new[4:] for own, new in zip(wcs.wcs.ctype, fitted.wcs.ctype, strict=True)]
    return fitted


def from_any(wcs: Any, shape: tuple[int, int]) -> WCS:
    """A FITS WCS that is true, over an image, to one that has only astropy's shared interface (APE 14)."""
    from astropy.coordinates import SkyCoord
    from astropy.wcs.wcsapi import HighLevelWCSWrapper

    if not hasattr(wcs, "pixel_to_world") and not hasattr(wcs, "pixel_to_world_values"):
        raise InputError(f"its WCS is a {type(wcs).__name__}, which is no WCS that astropy knows")
    x, y = (each.ravel() for each in np.meshgrid(*(np.linspace(-0.5, size - 0.5, 33) for size in shape[::-1])))
    # A gwcs gives NaN beyond its bounding box, which rounding can put the very edge outside.
    x, y = x.clip(-0.499, shape[1] - 0.501), y.clip(-0.499, shape[0] - 0.501)
    try:
        world = (wcs if hasattr(wcs, "pixel_to_world") else HighLevelWCSWrapper(wcs)).pixel_to_world(x, y)
    except Exception as error:  # each kind of WCS has its own
        raise InputError(f"its WCS cannot place two-dimensional pixels ({error})") from error
    places = [each for each in (world if isinstance(world, list | tuple) else [world]) if isinstance(each, SkyCoord)]
    if not places:
        raise InputError("its WCS has no celestial axes")
    vectors = celestial.unit_vectors(places[0].icrs.ra.deg, places[0].icrs.dec.deg)
    known = np.isfinite(vectors).all(axis=1)
    if known.mean() < 0.5:
        raise InputError("its WCS gives no position for most of the image")
    return tangent_fit(x[known], y[known], vectors[known], shape)


def tangent_fit(x: np.ndarray, y: np.ndarray, vectors: np.ndarray, shape: tuple[int, int], strict: bool = True) -> WCS:
    """TAN, with as few SIP terms as fit."""
    nearest = int(np.argmin(np.hypot(x - (shape[1] - 1) / 2, y - (shape[0] - 1) / 2)))
    highest = min(_HIGHEST_DEGREE, int(np.sqrt(len(x))) - 1)
    for degree in range(1, highest + 1):
        wcs = WCS(naxis=2)
        wcs.wcs.ctype, wcs.wcs.radesys, wcs.wcs.cd = ["RA---TAN", "DEC--TAN"], "ICRS", np.eye(2) / 3600
        wcs.wcs.crval = np.ravel(celestial.vectors_to_world(wcs, vectors[nearest][None]))
        wcs.wcs.crpix, wcs.wcs.lonpole, wcs.array_shape = (x[nearest] + 1, y[nearest] + 1), 180, shape
        _stretch(wcs, x, y, vectors, degree)
        if (misfit := _misfit(wcs, x, y, vectors)) < _TOLERANCE:
            return wcs
    if strict and misfit > 4 * _TOLERANCE:
        raise InputError(f"its WCS is too rough for a polynomial, which misses it by {misfit:.2g} pixel")
    return wcs


def _local(wcs: WCS, vectors: np.ndarray) -> np.ndarray:
    """Unit vectors in the celestial frame of the WCS."""
    return celestial.unit_vectors(*celestial.vectors_to_world(wcs, vectors))


def _misfit(wcs: WCS, x: np.ndarray, y: np.ndarray, vectors: np.ndarray) -> float:
    pixel = np.radians(np.sqrt(abs(np.linalg.det(wcs.pixel_scale_matrix))))
    return float(celestial.separation(celestial.pixels_to_vectors(wcs, x, y), vectors).max() / pixel)


def _turn(wcs: WCS, x: np.ndarray, y: np.ndarray, wanted: np.ndarray) -> None:
    """Turn the sphere under the frame: CRVAL moves, and LONPOLE takes the roll."""
    axes = [wcs.wcs.lng, wcs.wcs.lat]
    now = celestial.unit_vectors(*np.array(wcs.all_pix2world(x, y, 0))[axes])
    rotation = _rigid(now, wanted)
    pole, _, north = _triad(*wcs.wcs.crval[axes])
    moved = rotation @ pole
    place = np.degrees([np.arctan2(moved[1], moved[0]) % (2 * np.pi), np.arctan2(moved[2], np.hypot(*moved[:2]))])
    _, east, new_north = _triad(*place)
    roll = np.degrees(np.arctan2(rotation @ north @ east, rotation @ north @ new_north))
    lonpole = wcs.wcs.lonpole + roll
    wcs.wcs.crval, wcs.wcs.lonpole = place[axes], lonpole
    wcs.wcs.set()


def _triad(longitude: float, latitude: float) -> np.ndarray:
    """The directions out, east and north at a place."""
    return celestial.unit_vectors(
        np.array([longitude, longitude + 90, longitude]), np.array([latitude, 0, latitude + 90])
    )


def _rigid(now: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The rotation that takes the middle of one patch to that of another, with the roll that fits best.

    The usual solution by singular values loses the roll of a small field to rounding.
    """
    triads, offsets = [], []
    for points in (now, wanted):
        a, b, c = points.mean(axis=0)
        triads.append(_triad(np.degrees(np.arctan2(b, a)), np.degrees(np.arctan2(c, np.hypot(a, b)))))
        offsets.append(points @ triads[-1][1] + 1j * (points @ triads[-1][2]))
    roll = np.angle(np.vdot(*offsets))
    cos, sin = np.cos(roll), np.sin(roll)
    return np.asarray(triads[1].T @ np.array([[1, 0, 0], [0, cos, -sin], [0, sin, cos]]) @ triads[0])


def _stretch(wcs: WCS, x: np.ndarray, y: np.ndarray, wanted: np.ndarray, degree: int) -> None:
    """Change the matrix and, from the second degree, the SIP terms."""
    world = np.degrees([np.arctan2(wanted[:, 1], wanted[:, 0]), np.arctan2(wanted[:, 2], np.hypot(*wanted[:, :2].T))])
    wcs.wcs.set()
    pixels, origin = np.column_stack([x, y]), wcs.wcs.crpix - 1
    target = wcs.wcs_world2pix(world[:: 1 if wcs.wcs.lng == 0 else -1].T, 0) - origin
    distorted = wcs.sip is not None or wcs_cards.has_tables(wcs)
    now = (wcs.pix2foc(pixels, 0) if distorted else pixels) - origin
    curved = degree > 1 and not wcs_cards.has_tables(wcs) and not wcs.wcs.ctype[0].endswith(("TPV", "TPD"))
    powers = [(p, q) for p in range(degree + 1) for q in range(degree + 1 - p) if p + q > 1 and curved]
    u, v = (pixels - origin).T
    design = np.column_stack([now, np.ones(len(x)), *(u**p * v**q for p, q in powers)])
    sizes = np.abs(design).max(axis=0)
    solution = np.linalg.lstsq(design / sizes, target, rcond=None)[0] / sizes[:, None]
    wcs.wcs.cd = wcs.wcs.cd @ solution[:2].T
    shift, *terms = np.linalg.solve(solution[:2].T, solution[2:].T).T
    if not (powers or distorted):
        wcs.wcs.crpix = wcs.wcs.crpix - shift
    elif powers or (wcs.sip is not None and np.abs(shift).max() > _TOLERANCE / 4):
        old = (wcs.sip.a, wcs.sip.b) if wcs.sip else (np.zeros((3, 3)),) * 2
        side = max(degree + 1, *map(len, old))
        a, b = (np.pad(each, (0, side - len(each))) for each in old)
        for (p, q), (along_x, along_y) in zip([(0, 0), *powers], [shift, *terms], strict=True):
            a[p, q] += along_x
            b[p, q] += along_y
        wcs.sip = Sip(a, b, None, None, wcs.wcs.crpix)
        wcs.wcs.ctype = [f"{name[:8]}-SIP" for name in wcs.wcs.ctype]
    wcs.wcs.set()


def _absorb_pole(wcs: WCS) -> None:
    """Put the roll into the matrix, where all programs expect it. Terms that act after the matrix forbid that."""
    if wcs.wcs.get_pv() or wcs.wcs.ctype[0][5:8] not in ("TAN", "SIN", "ARC", "STG", "ZEA") or wcs.wcs.lng:
        return
    roll = np.radians(wcs.wcs.lonpole - 180)
    wcs.wcs.cd = np.array([[np.cos(roll), np.sin(roll)], [-np.sin(roll), np.cos(roll)]]) @ wcs.wcs.cd
    wcs.wcs.lonpole = 180
    wcs.wcs.set()

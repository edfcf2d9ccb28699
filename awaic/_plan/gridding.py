"""Choosing the grid: the user's header, or one laid over the frames."""

import os
import re
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from awaic._config.options import in_arcseconds
from awaic._config.paths import locate
from awaic._config.sections import GridOptions, spell_bytes
from awaic._config.text import read_text
from awaic._errors import InputError, listing
from awaic._io.fitsfile import FitsFile, naming
from awaic._io.sources import fits_wcs
from awaic._model import celestial, wcs_cards
from awaic._model.grid import Grid
from awaic._model.stack import Stack

_AXES = {"galactic": ("GLON", "GLAT"), "ecliptic": ("ELON", "ELAT")}
_CONICS = ("COP", "COE", "COD", "COO")
# An automatic grid beyond either of these is refused if it is nearly empty.
_LARGE_SIDE, _LARGE_AREA = 16384, 1 << 26
_LEAST_FILL = 0.01
_STRAY_FACTOR = 10


def choose_grid(stack: Stack, options: GridOptions, base: Path) -> Grid:
    if not stack[0].geometry.on_sky:
        require_no_sky(options)
        grid = _on_own_pixels(stack, options)
    elif options.header is None:
        grid = _automatic(stack, options)
    else:
        value = options.header
        value = locate(value, base) if isinstance(value, str | Path) else value
        with naming(f"grid.header {value}" if isinstance(value, Path) else "grid.header"):
            grid = _given(value)
    rows, columns = grid.shape
    if rows * columns > options.max_pixels:
        raise InputError(
            f'the grid would be {columns:,} x {rows:,} pixels of {grid.pixel_scale:.4g}", {rows * columns:,} in all '
            f"and {spell_bytes(4 * rows * columns)} for each image. The limit is grid.max_pixels = "
            f"{options.max_pixels:,}: check the size and the pixel scale, or raise it."
        )
    return grid


def _given(value: Any) -> Grid:
    if isinstance(value, Grid):
        return value
    if isinstance(value, Path):
        value = _read_header(value)
    if isinstance(value, tuple) and len(value) == 2:
        if isinstance(value[0], np.ndarray):
            value = (value[1], value[0].shape[-2:])
        wcs = wcs_cards.parse_wcs(value[0]) if isinstance(value[0], fits.Header) else fits_wcs(value[0], value[1])
        return Grid(wcs or WCS(naxis=2), value[1])
    if hasattr(getattr(value, "wcs", None), "pixel_to_world") and hasattr(value, "data"):
        return _given((value.wcs, np.shape(value.data)[-2:]))
    if isinstance(value, WCS):
        if not value.array_shape:
            raise InputError("the WCS has no array_shape: set it, or give a pair of WCS and shape")
        return Grid(value.deepcopy(), value.array_shape[-2:])
    header = getattr(value, "header", value)
    if not isinstance(header, fits.Header):
        raise InputError(f"needs a file, a header, a WCS or an image, not {type(value).__name__}")
    wcs = wcs_cards.parse_wcs(header)
    if not all(isinstance(header.get(key), int) for key in ("NAXIS1", "NAXIS2")):
        raise InputError("it has no NAXIS1 and NAXIS2 to give the size")
    return Grid(wcs, (header["NAXIS2"], header["NAXIS1"]))


def _read_header(path: Path) -> fits.Header:
    try:
        with FitsFile(path) as file:
            return file.header(None if file.images() else 0).copy()
    except InputError:
        if not os.access(path, os.R_OK) or path.is_dir():
            raise
    # In a header that was typed, the equals signs are seldom in column 9.
    text = re.sub(r"(?m)^[ \t]*([\w-]{1,8})[ \t]*=[ \t]*", lambda m: f"{m[1].upper():<8}= ", read_text(path))
    with wcs_cards.quietly():
        return fits.Header.fromstring(text, sep="\n" if "\n" in text.strip() else "")


def require_no_sky(options: GridOptions) -> None:
    """Refuse the options that mean nothing for frames without a WCS."""
    given = set(options.model_dump(exclude_defaults=True, warnings=False)) - {"max_pixels"}
    given -= {"size"} if all(isinstance(side, int) for side in options.size or ()) else set()
    given -= {"pixel_scale"} if options.pixel_scale is None or options.pixel_scale.unit == u.pix else set()
    if given:
        raise InputError(
            f"grid.{min(given)} is for the sky, and no frame has a WCS. Solve at least one frame, or leave it out: "
            'grid.size and grid.pixel_scale also take pixels, as in 512 and "0.5 px".'
        )


def _on_own_pixels(stack: Stack, options: GridOptions) -> Grid:
    """The pixels and axes of the frame that the others were aligned with, which kept the stand-in WCS."""
    scale = 1.0 if options.pixel_scale is None else float(options.pixel_scale.value)
    wcs = celestial.stand_in_wcs((1, 1), scale)
    outline = np.concatenate([frame.geometry.outline for frame in stack])
    # From the corner of one of that frame's pixels.
    offsets = np.column_stack(celestial.vectors_to_pixels(wcs, outline)) + 0.5 / scale
    low, high = np.floor(offsets.min(axis=0) + 0.01), np.ceil(offsets.max(axis=0) - 0.01)
    size = np.maximum(high - low, 1) if options.size is None else np.array(options.size)
    wcs.wcs.crpix = 0.5 / scale + 0.5 - (low + (high - low - size) // 2)
    return Grid(wcs, (int(size[1]), int(size[0])))


def _automatic(stack: Stack, options: GridOptions) -> Grid:
    scale = float(f"{stack.pixel_scale / 2:.6g}")
    scale = scale if options.pixel_scale is None else in_arcseconds(options.pixel_scale, 2 * scale)
    outline = np.concatenate([frame.geometry.outline for frame in stack])
    center = _center(outline, options, scale)
    if options.size:
        width, height = (s if isinstance(s, int) else max(round(s.to_value(u.arcsec) / scale), 1) for s in options.size)
        return Grid(_wcs(center, scale, (height, width), options), (height, width))
    reach = np.abs(_offsets(outline, center, scale, options)).max(axis=0)
    if not np.isfinite(reach).all():
        _refuse_strays(stack, "more than the projection can hold")
        raise InputError(
            f"the frames spread too far for the {options.projection} projection: choose another grid.projection, such "
            'as "ZEA" or "AIT", or give grid.center and grid.size'
        )
    width, height = np.ceil(2 * reach - 2e-3).astype(int).clip(1).tolist()
    if max(width, height) > _LARGE_SIDE or width * height > _LARGE_AREA:
        size = f"{width:,} x {height:,} pixels ({spell_bytes(4 * width * height)} for each image)"
        _refuse_strays(stack, size)
        fill = sum(np.prod(frame.shape) * frame.geometry.pixel_area for frame in stack) / (width * height * scale**2)
        if fill < _LEAST_FILL:
            raise InputError(
                f"the frames ({listing((frame.name for frame in stack), 4)}) lie so far from each other or from the "
                f"centre that the grid would be {size}, nearly all empty. Give grid.size if that is meant."
            )
    return Grid(_wcs(center, scale, (height, width), options), (height, width))


def given_center(options: GridOptions) -> tuple[float, float]:
    """In degrees, in the celestial frame of the grid."""
    if isinstance(options.center, tuple):
        return options.center
    assert options.center is not None
    place = options.center.transform_to(celestial.celestial_frame(_plain(options)), merge_attributes=False).spherical
    return float(place.lon.deg), float(place.lat.deg)


def _plain(options: GridOptions) -> WCS:
    return _wcs((0, 0), 1.0, (1, 1), options.model_copy(update={"projection": "TAN"}))


def _center(outline: np.ndarray, options: GridOptions, scale: float) -> tuple[float, float]:
    if options.center is not None:
        return given_center(options)
    plain = _plain(options)
    # From extremes and not from means, so that the order of the frames plays no part.
    middle = (outline.min(axis=0) + outline.max(axis=0)) / 2
    longitude, latitude = celestial.vectors_to_world(plain, middle[None] / (np.linalg.norm(middle) or 1))
    for _ in range(2):
        center = float(longitude[0]), float(latitude[0])
        offsets = _offsets(outline, center, scale, options)
        # Near a pole a step turns north, and with it the box that was to be centred.
        if not np.isfinite(offsets).all() or np.ptp(offsets, axis=0).max() * scale / 3600 > 90 - abs(center[1]):
            break
        x, y = (offsets.min(axis=0) + offsets.max(axis=0))[:, None] / 2
        longitude, latitude = _wcs(center, scale, (1, 1), options).wcs_pix2world(x, y, 0)
    return round(float(longitude[0]), 10) % 360, round(float(latitude[0]), 10)


def _offsets(vectors: np.ndarray, center: tuple[float, float], scale: float, options: GridOptions) -> np.ndarray:
    return np.column_stack(celestial.vectors_to_pixels(_wcs(center, scale, (1, 1), options), vectors))


def _wcs(center: tuple[float, float], scale: float, shape: tuple[int, int], options: GridOptions) -> WCS:
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = [f"{axis:-<5}{options.projection}" for axis in _AXES.get(options.frame, ("RA", "DEC"))]
    wcs.wcs.crval, wcs.wcs.cdelt = center, [-scale / 3600, scale / 3600]
    wcs.wcs.crpix = [(shape[1] + 1) / 2, (shape[0] + 1) / 2]
    if options.frame in ("icrs", "fk5", "fk4"):
        wcs.wcs.radesys = options.frame.upper()
    if options.rotation is not None:
        cos, sin = float(np.cos(options.rotation)), float(np.sin(options.rotation))
        wcs.wcs.pc = [[cos, sin], [-sin, cos]]
    if options.projection in (*_CONICS, "BON"):
        wcs.wcs.set_pv([(2, 1, float(np.copysign(np.clip(abs(center[1]), 10, 80), center[1])))])
    elif options.projection == "ZPN":
        wcs.wcs.set_pv([(2, 1, 1.0)])
    try:
        wcs.wcs.set()
    except ValueError as error:
        raise InputError(f"grid.projection {options.projection} needs parameters here: give grid.header") from error
    return wcs


def _refuse_strays(stack: Stack, size: str) -> None:
    centers = np.array([frame.geometry.center for frame in stack])
    middle = np.median(centers, axis=0)
    distances = celestial.separation(centers, middle / (np.linalg.norm(middle) or 1))
    usual = np.median(distances) + np.median([frame.geometry.radius for frame in stack])
    far = np.flatnonzero(distances > _STRAY_FACTOR * usual)
    if len(far):
        names = listing(f"{stack[n].name} ({np.degrees(distances[n]):.3g} degrees away)" for n in far.tolist())
        raise InputError(
            f"far from the other frames: {names}. A grid over them all would be {size}. "
            "Leave them out, or give grid.center and grid.size."
        )


def fixed_grid(stack: Stack, options: GridOptions, base: Path) -> Grid | None:
    """The grid, if the options say where it ends whatever the frames do."""
    fixed = options.header is not None or (options.center is not None and options.size)
    return choose_grid(stack, options, base) if fixed and stack else None


def touching(stack: Stack, grid: Grid) -> list[bool]:
    """Which frames reach the grid. It is an error if none does."""
    centers = np.array([frame.geometry.center for frame in stack])
    places = grid.to_pixels(centers)
    inside = np.asarray(((places > -0.5) & (places < np.subtract(grid.shape[::-1], 0.5))).all(axis=1))
    # Some projections fold the far side of the sky onto the near one.
    inside[inside] = (
        celestial.separation(grid.to_sky(*places[inside].T), centers[inside]) < 1e-6 if inside.any() else False
    )
    near = set(stack.near(grid).positions)
    touches = [
        bool(inside[n] or (n in near and frame.mapping(grid).mesh(frame.prf.radius if frame.prf else 0)))
        for n, frame in enumerate(stack)
    ]
    if not any(touches):
        raise missed(stack, grid)
    return touches


def missed(stack: Stack, grid: Grid) -> InputError:
    middle = grid.to_sky([(grid.shape[1] - 1) / 2], [(grid.shape[0] - 1) / 2])
    distances = np.degrees(celestial.separation(np.array([frame.geometry.center for frame in stack]), middle))
    return InputError(
        f"no frame covers the grid: the nearest, {stack[int(distances.argmin())].name}, is {distances.min():#.3g} "
        f"degrees from its centre, and the grid is {max(grid.shape) * grid.pixel_scale / 3600:.3g} degrees wide"
    )

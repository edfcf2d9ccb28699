"""Giving frames their PRFs, from files or from a width."""

import hashlib
import math
from dataclasses import dataclass, replace
from functools import cache

import astropy.units as u
import numpy as np

from awaic._config.options import in_arcseconds
from awaic._config.sections import PRFOptions, spell_bytes
from awaic._errors import InputError, listing
from awaic._io.fitsfile import FitsFile, naming
from awaic._io.sources import Source
from awaic._model.frame import Frame
from awaic._model.grid import whole
from awaic._model.planes import ArrayPlane, Plane, RawPlane
from awaic._model.prf import PRF, RADIUS_IN_WIDTHS, AnalyticProfile, ImageProfile

_OVERSAMPLING_RANGE = (0.25, 256)
_MOST_NEGATIVE = 0.25
_BYTES_PER_PIXEL = 48


@dataclass(frozen=True, eq=False)
class _Image:
    """One PRF file, before it is tied to a detector."""

    label: str
    plane: Plane
    digest: str
    scales: tuple[float, ...]
    """In arcseconds: along x and y, one for both, or none."""
    oversampling: float | None
    center: tuple[float, float]
    zone: tuple[float, float] | None
    """The middle of its zone, with the first pixel at 1."""
    array_side: float
    """For WISE's files, the last column of the zone. They count the reference pixels that frames lack."""
    remarks: tuple[str, ...]
    off_centre: float
    """How far its core is from `center`, in its own pixels."""


def from_width(frames: list[Frame], options: PRFOptions) -> tuple[list[Frame], list[str]]:
    """The frames with analytic PRFs, and notes for the user."""
    widths = options.fwhm or []
    if len(widths) not in (1, len(frames)):
        raise InputError(f"prf.fwhm has {len(widths)} values for {len(frames)} frames: give one, or one for each")
    made: dict[AnalyticProfile, PRF] = {}
    result = []
    for frame, width in zip(frames, widths * len(frames), strict=False):
        if width.unit != u.pix and not frame.geometry.on_sky:
            raise InputError(f'{frame.name} has no WCS to say what {width} is: give the FWHM in pixels, as "2.5 px"')
        x, y = (_rounded(in_arcseconds(width, scale) / scale) for scale in frame.geometry.pixel_scales)
        if not 0.5 <= min(x, y) <= 100:
            raise InputError(
                f"prf.fwhm = {width:g} is {min(x, y):.3g} pixels of {frame.name}. It includes the pixel, and must be "
                "from 0.5 to 100 pixels."
            )
        radius = options.radius or RADIUS_IN_WIDTHS[options.profile] * max(x, y)
        profile = AnalyticProfile(options.profile, (x, y), options.beta, radius)
        result.append(replace(frame, prf=made.setdefault(profile, PRF((profile,), repr(profile)))))
    worst = max(made, key=AnalyticProfile.flux_beyond_radius)
    return result, [_cut_note(f"The {options.profile} PRF", worst.radius, worst.flux_beyond_radius())]


def from_files(
    frames: list[Frame], sources: list[Source], options: PRFOptions, memory: float, warnings: list[str]
) -> tuple[list[Frame], list[str]]:
    """The frames with PRFs from files, and notes for the user. It adds to `warnings`."""
    images: list[_Image] = []
    problems = []
    for source in sources:
        try:
            with naming(f"PRF {source.label}"), source.open() as file:
                _require_room(file.planes()[0].shape, memory)
                images += [_read(file, plane, options) for plane in file.planes()]
        except InputError as error:
            problems.append(str(error))
    if problems:
        raise InputError("\n".join(problems))
    zones = {image.zone for image in images}
    zoned = len(images) > 1 and None not in zones and len(zones) == len(images)
    if not zoned and len(images) not in (1, len(frames)):
        raise InputError(
            f"input.prf has {len(images)} images for {len(frames)} frames. Give one, one for each frame, or one for "
            "each zone of the detector, placed by FPALOCX and FPALOCY or by XLO, XHI, YLO and YHI."
        )

    @cache
    def made(chosen: tuple[_Image, ...], ratios: tuple[tuple[float, float], ...], shape: tuple[int, int]) -> PRF:
        cut = options.radius or np.inf
        profiles = tuple(ImageProfile(i.plane, ratio, i.center, cut) for i, ratio in zip(chosen, ratios, strict=True))
        centers = _zone_centers(chosen, shape) if zoned else ()
        facts = ([(image.digest, image.center) for image in chosen], ratios, cut, centers)
        return PRF(profiles, hashlib.sha256(repr(facts).encode()).hexdigest()[:32], centers)

    result = []
    for number, frame in enumerate(frames):
        chosen = tuple(images) if zoned or len(images) == 1 else (images[number],)
        shape = (frame.cut_from[3], frame.cut_from[2]) if frame.cut_from else frame.shape
        prf = made(chosen, tuple(_oversampling(image, frame) for image in chosen), shape)
        result.append(replace(frame, prf=_for_cutout(prf, frame) if zoned and frame.cut_from else prf))
    notes = _remarks(images)
    profile = result[0].prf.profiles[0] if result[0].prf else None
    if (
        isinstance(profile, ImageProfile)
        and not zoned
        and (off := images[0].off_centre / min(profile.oversampling)) > 0.25
    ):
        warnings.append(
            f"The core of PRF {images[0].label} is {off:.2g} detector pixel from the centre that was taken, "
            "which moves every source by as much. If that is not meant, set prf.center."
        )
    if options.radius:
        profiles = {profile for frame in result if frame.prf for profile in frame.prf.profiles}
        notes.append(_cut_note("The PRF", options.radius, max(map(_flux_beyond_cut, profiles))))  # type: ignore[arg-type]
    return result, notes


def _for_cutout(prf: PRF, frame: Frame) -> PRF:
    """The zones that a cutout reaches, placed on its own pixels."""
    assert frame.cut_from
    centers = np.array(prf.centers) - frame.cut_from[:2]
    moved = replace(prf, centers=tuple(map(tuple, centers.tolist())))
    if frame.shape[::-1] == frame.cut_from[2:]:
        return prf
    kept = sorted({index for _, index in moved.zones(frame.shape)})
    places = tuple(moved.centers[n] for n in kept) if len(kept) > 1 else ()
    return PRF(tuple(prf.profiles[n] for n in kept), f"{prf.key} {kept} {places}", places)


def _read(file: FitsFile, plane: Plane, options: PRFOptions) -> _Image:
    pixels = plane.read(whole(plane.shape))
    values = np.nan_to_num(pixels.astype(float), posinf=0, neginf=0)
    positive, negative = values[values > 0].sum(), -values[values < 0].sum()
    if not positive > negative / _MOST_NEGATIVE:
        raise InputError("it is no point source: its pixels are zero, blank or largely negative")
    scales, oversampling = _sampling(file, options)
    rows, columns = plane.shape
    own = (file.number("CRPIX1"), file.number("CRPIX2")) if file._wcs is None else file._wcs.wcs.crpix.tolist()
    stated = options.center or tuple(at or None for at in own)
    x, y = ((size + 1) / 2 if at is None else at for at, size in zip(stated, (columns, rows), strict=True))
    core = _core(values)
    if None in stated and not (rows % 2 and columns % 2) and _is_symmetric(core):
        # Images from Fourier transforms have the source on the pixel after the middle.
        x, y = min(
            ((x + d * (1 - columns % 2), y + d * (1 - rows % 2)) for d in (0, 0.5, -0.5)),
            key=lambda at: math.dist(at, core),
        )
    if not (1 <= x <= columns and 1 <= y <= rows) or values[round(y - 1), round(x - 1)] <= 0.01 * values.max():
        peak = np.unravel_index(values.argmax(), values.shape)
        raise InputError(
            f"its centre ({x:g}, {y:g}) is far from its peak ({peak[1] + 1}, {peak[0] + 1}): set prf.center"
        )
    remarks = []
    if negative:
        remarks.append(f"negative values, {negative / positive:.2%} of the flux, were set to zero")
    if not np.isfinite(pixels).all():
        remarks.append("blank pixels were set to zero")
    if abs(values.sum() - 1) > 0.01:
        remarks.append(f"its sum of {values.sum():.4g} was normalised")
    if None in stated and not (rows % 2 and columns % 2):
        where = "between pixels" if x % 1 or y % 1 else "on its peak"
        remarks.append(f"it has an even side, so its centre was put {where}, at ({x:g}, {y:g})")
    low_x, high_x, low_y, high_y = bounds = [file.number(key) or 0.0 for key in ("XLO", "XHI", "YLO", "YHI")]
    zone_x, zone_y = file.number("FPALOCX"), file.number("FPALOCY")
    zone = (zone_x, zone_y) if zone_x is not None and zone_y is not None else None
    if all(bounds):
        zone = ((low_x + high_x) / 2, (low_y + high_y) / 2)
    digest = hashlib.sha256(values.data).hexdigest()
    kept = plane if isinstance(plane, RawPlane) else ArrayPlane(pixels)
    side = max(high_x, high_y) if all(bounds) else 0.0
    return _Image(
        file.name,
        kept,
        digest,
        scales,
        oversampling,
        (x - 1, y - 1),
        zone,
        side,
        tuple(remarks),
        math.dist(core, (x, y)),
    )


def _require_room(shape: tuple[int, int], memory: float) -> None:
    if (needed := _BYTES_PER_PIXEL * shape[0] * shape[1]) > max(memory, 5e7):
        raise InputError(
            f"it has {shape[1]} x {shape[0]} pixels, which need {spell_bytes(needed)} of run.memory: cut it down"
        )


def _is_symmetric(core: tuple[float, float]) -> bool:
    """Whether the core's centroid is exactly on a pixel, as only a symmetric one's is."""
    return all(abs(at - round(at)) < 0.05 for at in core)


def _core(values: np.ndarray) -> tuple[float, float]:
    """The centroid of what is above half the peak, with the first pixel at 1."""
    rows, columns = np.nonzero(values > values.max() / 2)
    weights = values[rows, columns] - values.max() / 2
    return float(np.average(columns, weights=weights)) + 1, float(np.average(rows, weights=weights)) + 1


def _sampling(file: FitsFile, options: PRFOptions) -> tuple[tuple[float, ...], float | None]:
    if options.oversampling:
        return (), options.oversampling
    if options.pixel_scale is not None:
        return (float(options.pixel_scale.to_value(u.arcsec)),), None
    if file._wcs is not None and file._wcs.has_celestial:
        return tuple(float(each.to_value(u.arcsec)) for each in file._wcs.celestial.proj_plane_pixel_scales()), None
    scales = []
    for axis in (1, 2):
        step = math.hypot(*(file.number(f"CD{row}_{axis}") or 0 for row in (1, 2)))
        turned = math.hypot(*(file.number(f"PC{row}_{axis}") or 0 for row in (1, 2))) or 1
        step = step or abs(file.number(f"CDELT{axis}") or 0) * turned
        unit = u.Unit(str(file.keyword(f"CUNIT{axis}") or "deg").lower(), parse_strict="silent")
        # One degree is the standard's default, and says nothing.
        if step and unit.is_equivalent(u.deg) and step * unit != 1 * u.deg:
            scales.append(float((step * unit).to_value(u.arcsec)))
    if not scales and (stated := file.number("SECPIX", "PIXSCALE", "PIXELSCL")):
        scales = [abs(stated)]
    oversampling = None if scales else file.number("OVERSAMP", "OVERSAMPLING")
    if not scales and not oversampling:
        raise InputError(
            "its header has no pixel scale (CDELT, CD, SECPIX, PIXSCALE or OVERSAMP): "
            "set prf.pixel_scale or prf.oversampling"
        )
    return tuple(scales), oversampling


def _oversampling(image: _Image, frame: Frame) -> tuple[float, float]:
    if image.oversampling:
        x = y = image.oversampling
    elif not frame.geometry.on_sky:
        raise InputError(f"PRF {image.label}: {frame.name} has no WCS to give its pixel scale: set prf.oversampling")
    elif len(set(image.scales)) == 2:
        x, y = (_rounded(ours / its) for ours, its in zip(frame.geometry.pixel_scales, image.scales, strict=True))
    else:
        x = y = _rounded(frame.geometry.pixel_scale / image.scales[0])
        # WISE's files are sampled at an exact fraction of a pixel, and state a nominal scale.
        if image.array_side and abs(x / max(round(x), 1) - 1) < 0.01:
            x = y = float(round(x))
    if not _OVERSAMPLING_RANGE[0] <= x <= _OVERSAMPLING_RANGE[1]:
        raise InputError(
            f"PRF {image.label}: its pixel scale puts {x:.3g} of its pixels on each pixel of {frame.name}, which "
            "cannot be right: set prf.pixel_scale or prf.oversampling"
        )
    return x, y


def _rounded(ratio: float) -> float:
    """So that frames whose scales differ only by the noise of their astrometry share one PRF."""
    return float(f"{ratio:.4g}")


def _zone_centers(images: tuple[_Image, ...], shape: tuple[int, int]) -> tuple[tuple[float, float], ...]:
    centers = np.array([image.zone for image in images], float) - 1
    side = max(image.array_side for image in images)
    if side > max(shape):
        binning = round(side / max(shape))
        centers = (centers + 0.5) / binning - 0.5 - (side / binning - np.array(shape[::-1])) / 2
    return tuple((x, y) for x, y in centers.tolist())


def _flux_beyond_cut(profile: ImageProfile) -> float:
    values = np.nan_to_num(profile.plane.read(whole(profile.plane.shape)), posinf=0, neginf=0).clip(0)
    rows, columns = np.indices(values.shape)
    x, y = (
        (at - mid) / per for at, mid, per in zip((columns, rows), profile.center, profile.oversampling, strict=True)
    )
    return float(values[np.hypot(x, y) > profile.cut].sum() / values.sum())


def _cut_note(subject: str, radius: float, lost: float) -> str:
    return f"{subject} ends at a radius of {radius:.3g} pixels, which drops {100 * lost:.2g}% of its flux."


def _remarks(images: list[_Image]) -> list[str]:
    altered = [image for image in images if image.remarks]
    if not altered:
        return []
    others = f" Likewise {listing((image.label for image in altered[1:]), 3)}." if len(altered) > 1 else ""
    return [f"PRF {altered[0].label}: {'; '.join(altered[0].remarks)}.{others}"]

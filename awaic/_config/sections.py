"""The sections of the configuration that belong to the framework. Those of the stages come from their plugins."""

import re
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, TypeAlias

import astropy.units as u
import numpy as np
from pydantic import AfterValidator, Field, PlainSerializer, PlainValidator, ValidationInfo, model_validator

from awaic._config.options import Angle, Bits, Length, Options, SignedAngle, spell_quantity, to_angle, to_length

Side: TypeAlias = int | u.Quantity
_IN_DEGREES = ("galactic", "ecliptic")


def _to_bytes(value: Any) -> int:
    match = re.fullmatch(r"(?i)\s*(\d+\.?\d*(?:e\+?\d+)?|\.\d+)\s*([kmgt]?)(i?)(b|byte)?\s*", str(value))
    if not match or not (match[2] or match[4]):
        raise ValueError('needs a size with its unit, such as "2 GB" or "512 MiB"')
    return int(float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2].lower() or " "))


def spell_bytes(size: float) -> str:
    """For messages: three significant digits."""
    power = min(max(int(np.log10(max(size * 1.0005, 1)) // 3), 1), 4)
    return f"{size / 1000**power:.3g} {' kMGT'[power]}B"


def _spell_exactly(size: int) -> str:
    return spell_bytes(size) if _to_bytes(spell_bytes(size)) == size else f"{size} B"


def _to_side(value: Any) -> Side:
    if isinstance(value, u.Quantity) and value.unit == u.pix:
        value = value.value
    pixels = re.fullmatch(r"\s*(\d+)(\.0*)?\s*(px|pix|pixels?)?\s*", str(value))
    try:
        side = int(pixels[1]) if pixels else to_angle(value)
    except ValueError:
        side = 0
    if side <= 0:
        raise ValueError('needs pixels or an angle, or a width and a height: 2048, "30 arcmin" or [2048, 1024]')
    return side


def _to_size(value: Any) -> tuple[Side, Side]:
    if isinstance(value, str):
        value = re.split(r",|(?<![a-z])x(?=\s*[\d.])|(?<=\d)\s+(?=\d)", value)
        shared = re.search(r"[a-z].*", value[-1])
        value = [f"{part} {shared[0]}" if shared and not re.search("[a-z]", part) else part for part in value]
    sides = list(value) if isinstance(value, list | tuple) or np.ndim(value) else [value]
    if len(sides) not in (1, 2):
        raise ValueError("needs one side, or a width and a height")
    return _to_side(sides[0]), _to_side(sides[-1])


def _spell_size(size: tuple[Side, Side]) -> list[int | str]:
    return [side if isinstance(side, int) else spell_quantity(side) for side in size]


def _to_center(value: Any, others: ValidationInfo) -> Any:
    """A SkyCoord as it is; anything else as longitude and latitude in degrees."""
    from astropy.coordinates import Angle as Sexagesimal
    from astropy.coordinates import SkyCoord

    if isinstance(value, SkyCoord) and value.isscalar:
        return value
    try:
        parts = re.findall(r"[^\s,]+(?:\s+[a-z]+\b)?", value) if isinstance(value, str) else list(value)
        if len(parts) == 6:
            parts = [":".join(parts[:3]), ":".join(parts[3:])]
        longitude, latitude = parts
        hours = isinstance(longitude, str) and ":" in longitude and others.data.get("frame") not in _IN_DEGREES
        center = (
            float(Sexagesimal(longitude, u.hourangle if hours else u.deg).deg),
            float(Sexagesimal(latitude, u.deg).deg),
        )
    except (TypeError, ValueError, u.UnitsError):
        raise ValueError('needs two coordinates, such as "210.80 54.35" or "14:03:12.6 +54:20:56"') from None
    if not (abs(center[1]) <= 90 and np.isfinite(center[0])):
        raise ValueError("its latitude must be between -90 and 90 degrees")
    return center


def _known_projection(code: str) -> str:
    from astropy.wcs import PRJ_CODES

    from awaic._errors import unknown

    if code.upper() not in PRJ_CODES:
        raise ValueError(unknown("projection", code.upper(), PRJ_CODES))
    return code.upper()


def _known_scheduler(value: Any) -> Any:
    if value in ("threads", "local") or hasattr(value, "submit") or re.search(r":\d+$|^\w+://", str(value)):
        return value
    raise ValueError('needs "threads", "local" or an address such as "tcp://host:8786"')


def _to_widths(value: Any) -> list[u.Quantity]:
    widths = [to_length(each) for each in (value if isinstance(value, list | tuple) or np.ndim(value) else [value])]
    if not widths:
        raise ValueError("needs a width")
    return widths


def _to_split(value: Any) -> str:
    words = set(re.findall(r"\w+", " ".join(map(str, value if isinstance(value, list | tuple) else [value])).lower()))
    if not words or not words <= {"band", "epoch"}:
        raise ValueError('needs "band", "epoch" or "band,epoch"')
    return ",".join(sorted(words))


def _to_days(value: Any) -> float:
    try:
        given = u.Quantity(re.sub(r"(?<=day|our|ear|ute)s\b", "", value) if isinstance(value, str) else value)
        days = float(given.to_value(u.day))
    except (TypeError, ValueError):
        days = np.nan
    if not 0 < days < np.inf:
        raise ValueError('needs a time with its unit, such as "10 d" or "2 h"')
    return days


Positive = Annotated[float, Field(gt=0)]
Memory = Annotated[int, PlainValidator(_to_bytes), PlainSerializer(_spell_exactly)]
Size = Annotated[tuple[Side, Side], PlainValidator(_to_size), PlainSerializer(_spell_size)]
Center = Annotated[Any, PlainValidator(_to_center)]
Days = Annotated[float, PlainValidator(_to_days), PlainSerializer(lambda days: f"{days!r} d")]
Widths = Annotated[list[u.Quantity], PlainValidator(_to_widths), PlainSerializer(lambda w: [*map(spell_quantity, w)])]


class InputOptions(Options):
    """The files to read. Each of the first four keys takes a path, a folder, a glob, "@list.txt", or a list."""

    formerly: ClassVar[dict[str, Any]] = {"noise": "none"}

    frames: Any = None
    """The images. Sidecars among them are recognised, and a file that is named twice counts once."""
    uncertainties: Any = None
    """1-sigma images, one for each file of frames and in the same order. Default: the instrument's sidecars."""
    masks: Any = None
    """Bit masks, one for each file of frames and in the same order. Default: the instrument's sidecars."""
    prf: Any = None
    """PRF images: one for all frames, one for each zone of the detector, or one for each frame. Or a FWHM, or "stars"
    to measure it from each frame's stars."""
    instrument: Any = "auto"
    """The profile that reads the files. "auto" detects it for each file."""
    fatal_bits: Bits | None = None
    """The mask bits that drop a pixel, as an integer template or a list of bits. Default: the instrument's."""
    noise: Literal["auto", "none", "background", "gain"] = "auto"
    """How to make uncertainties for frames that have none: from the measured background noise, or from the gain and
    read noise, which needs frames that still hold their sky. "auto" uses the gain if that agrees with the sky."""
    surface_brightness: bool | None = None
    """True averages the values. False also multiplies them by output area / input area, which keeps aperture sums.
    Default: true for a BUNIT per steradian, square arcsecond or beam."""
    skip_bad: bool = False
    """Leave out and list the files that cannot be used, instead of stopping."""


class PRFOptions(Options):
    """A PRF made from a width, or what the headers of PRF files do not say."""

    fwhm: Widths | None = None
    """Make the PRF from this width, such as "6 arcsec" or "2.5 px", which includes the pixel. A list gives one width
    for each frame."""
    profile: Literal["gaussian", "moffat", "airy"] = "gaussian"
    """The shape of a PRF that is made from `fwhm`."""
    beta: Annotated[float, Field(gt=1)] = 3.0
    """The exponent of the Moffat profile."""
    pixel_scale: Angle | None = None
    """The size of a pixel of the PRF files. Default: from their headers."""
    oversampling: Positive | None = None
    """The same, as PRF pixels for each detector pixel."""
    center: tuple[float, float] | None = None
    """Where the source is in the PRF files: x and y, with the first pixel at 1. Default: CRPIX, or the middle."""
    radius: Positive | None = None
    """Cut the wings off at this many detector pixels. The flux that this drops is logged. Default: files are used
    whole, and a profile ends at 2 (Gaussian) or 8 times its FWHM."""

    @model_validator(mode="after")
    def _consistent(self) -> "PRFOptions":
        given = self.model_dump(exclude_defaults=True)
        for key in ("pixel_scale", "oversampling", "center") if self.fwhm else ("profile",):
            if key in given:
                raise ValueError(f"{key} {'is for PRF files, not for fwhm' if self.fwhm else 'needs fwhm'}")
        if "beta" in given and self.profile != "moffat":
            raise ValueError('beta needs profile = "moffat"')
        if self.pixel_scale is not None and self.oversampling:
            raise ValueError("give pixel_scale or oversampling, not both")
        return self


class GridOptions(Options):
    """The grid of the products. By default it covers all the frames, north up, at half their pixel size."""

    header: Any = None
    """A FITS file or text header that gives the whole grid, in place of the keys below."""
    frame: Literal["icrs", "fk5", "fk4", "galactic", "ecliptic"] = "icrs"
    """The celestial frame of the grid and of `center`."""
    center: Center | None = None
    """Longitude and latitude in degrees, or sexagesimal: "210.80 54.35" or "14:03:12.6 +54:20:56"."""
    size: Size | None = None
    """Pixels or an angle, for a square; or a width and a height."""
    pixel_scale: Length | None = None
    """The side of a pixel, such as "1.375 arcsec", or "1 px" for that of the frames."""
    rotation: SignedAngle | None = None
    """Turns the grid as CROTA2 does: north appears this far anticlockwise from up."""
    projection: Annotated[str, AfterValidator(_known_projection)] = "TAN"
    """A FITS projection code."""
    max_pixels: Annotated[int, Field(gt=0)] = 1_000_000_000
    """A grid with more pixels is refused, as a likely mistake."""

    @model_validator(mode="after")
    def _header_alone(self) -> "GridOptions":
        given = [key for key in ("center", "size", "pixel_scale", "rotation") if getattr(self, key) is not None]
        given += [key for key, usual in (("projection", "TAN"), ("frame", "icrs")) if getattr(self, key) != usual]
        if self.header is not None and given:
            raise ValueError(f"header gives the whole grid, so it cannot go with {', '.join(given)}")
        return self


class OutputOptions(Options):
    """Where the products go."""

    directory: Path | None = None
    """Default: "awaic-out" on the command line; in Python nothing is written."""
    overwrite: bool = False
    """Replace the products of an earlier run."""
    masks: bool = False
    """Write a mask of the outliers for each frame."""
    outlier_bit: Annotated[int, Field(ge=0, le=30)] = 27
    """The bit that marks an outlier in those masks. The default is WISE's."""

    blank: float | None = None
    """The value of the pixels of the co-add and of HiRes that have no data. Default: NaN."""
    min_depth: Annotated[float, Field(ge=0)] = 0.0
    """Pixels that fewer frames cover are blank."""
    split: Annotated[str, PlainValidator(_to_split)] | None = None
    """Make a co-add for each "band", "epoch" or "band,epoch", all on one grid, each in a folder of its own."""
    epoch_length: Days | None = None
    """The longest epoch, such as "10 d". Default: epochs break at the gaps in time."""

    @property
    def by_band(self) -> bool:
        return "band" in (self.split or "")

    @property
    def by_epoch(self) -> bool:
        return "epoch" in (self.split or "")

    @model_validator(mode="after")
    def _consistent(self) -> "OutputOptions":
        if self.epoch_length and not self.by_epoch:
            raise ValueError('epoch_length has no effect without split = "epoch"')
        if not self.masks and "outlier_bit" in self.model_dump(exclude_defaults=True):
            raise ValueError("outlier_bit has no effect without masks = true")
        return self


class RunOptions(Options):
    """The resources of a run. They do not change its results beyond float32 rounding."""

    threads: Annotated[int, Field(gt=0)] | None = None
    """Default: the cores that the process may use."""
    memory: Memory = 2_000_000_000
    """The peak memory of the process stays within 1.25 times this. On a cluster it holds for each worker."""
    scheduler: Annotated[Any, PlainValidator(_known_scheduler)] = "threads"
    """One of "threads", "local" (a dask cluster on this machine), or the address of a dask scheduler."""
    resume: bool = False
    """Go on from where a stopped run in the same output directory got to."""
    scratch: Path | None = None
    """For a run without an output directory: where its working files go. Default: the system's temporary directory."""


SECTIONS: dict[str, type[Options]] = {
    "input": InputOptions,
    "prf": PRFOptions,
    "grid": GridOptions,
    "output": OutputOptions,
    "run": RunOptions,
}

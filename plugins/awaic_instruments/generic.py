"""Any FITS image."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar

from awaic import InputError
from awaic.plugin import FitsFile, Frame, Geometry, Plane
from awaic_instruments import _conventions as conventions
from awaic_instruments import _keywords as keywords
from awaic_instruments._common import Weighed, extension, frame_name, middle, planes_like, text
from awaic_instruments._conventions import named
from awaic_instruments._profile import Extension, Profile
from awaic_instruments._stored import Columns, pieces_of

_TIME_AXES = ("TIME", "UTC", "TAI", "TT", "TDB", "MJD")
_COLOURS = (("red", 0.64), ("green", 0.53), ("blue", 0.45))
# Some of these are per second and some are not, so the user has to say.
_OTHER_ZERO_POINTS = ("PHOTZP", "MAGZPT", "ZEROPT", "ZEROPNT", "ZPT", "ZP")
_ELECTRONS = re.compile(r"(?i)\s*(electrons?|e-?)\s*(?P<rate>/\s*s(ec(ond)?)?|s\W*-1)?\s*")

Place = tuple[FitsFile | None, int | None]
"""A file and its HDU. None for the file means that there is no such image."""


class Generic(Profile):
    """Any FITS image. Each extension with a WCS of its own is a frame.

    It knows the common extensions, sidecars and keywords, and can be told others. A keyword that is named, and that a
    file lacks, is an error.
    """

    priority: ClassVar[int] = -100

    image: Extension | None = None
    """The extension with the image. Default: those named SCI, or else all with a WCS."""
    cube: bool = False
    """Take the planes of a cube as exposures. Default: only if CTYPE3 is a time."""

    def detect(self, file: FitsFile) -> bool:
        return True

    def read(self, file: FitsFile) -> Iterator[Frame]:
        chips = self._chips(file)
        for place, chip in enumerate(chips):
            planes, colours = self._planes(file, chip)
            if file.keyword("BAYERPAT") and not colours:
                file.warn("BAYERPAT says that it is a colour mosaic, whose colours a co-add mixes. Debayer it first.")
            uncertainty, word = _companion(file, self.uncertainty, tuple(conventions.UNCERTAINTIES), place, len(chips))
            mask, _ = _companion(file, self.mask, conventions.MASKS, place, len(chips))
            if (
                len(planes) == 1
                and (weights := extension(file, "WHT", chip))
                and file.plane(weights).shape == planes[0].shape
            ):
                planes = [Weighed(planes[0], file.plane(weights))]
            pieces = list(pieces_of(file, chip, planes[0].shape))
            first = replace(
                self._described(file, chip, planes[0], pieces[0][1] if pieces else file.geometry(chip)),
                uncertainty_kind=_kind(uncertainty, word),
                fatal_bits=None if _marks_sources(mask) else Frame.fatal_bits,
            )
            triples = zip(planes, planes_like(planes, *uncertainty), planes_like(planes, *mask), strict=True)
            for number, (data, errors, flags) in enumerate(triples):
                name = frame_name(file, chip if len(chips) > 1 else None, number + 1 if len(planes) > 1 else None)
                frame = replace(first, name=name, data=data, uncertainty=errors, mask=flags)
                if colours:
                    frame = replace(frame, band=_COLOURS[number][0], wavelength=_COLOURS[number][1])
                else:
                    frame = replace(frame, mjd=middle(first.mjd, 2 * number * max(first.exposure or 0, 0)))
                yield from (_piece(frame, *each) for each in pieces) if pieces else [frame]

    def _companions(self, file: FitsFile, chip: int | None, plane: int) -> dict[str, Any]:
        return {}  # `read` has paired them with the chips

    def _chips(self, file: FitsFile) -> list[int]:
        if self.image is not None:
            return named(file, self.image)
        if science := file.images("SCI"):
            return science
        claimed = {n for key in (self.uncertainty, self.mask) if key not in (None, "none") for n in named(file, key)}
        images = [n for n in file.images() if n not in claimed and not conventions.is_side_extension(file, n)]
        if not images:
            held = ", ".join(conventions.extension_name(file, n).upper() for n in file.images())
            raise InputError(
                f"it holds no image of the sky, only {held}; see instrument.image" if held else "it holds no image"
            )
        # An extension that repeats or inherits another's WCS is a map of something else, not another chip.
        chips: dict[tuple[object, ...], int] = {}
        for hdu in images:
            if file.keyword("CTYPE1", hdu=hdu) is not None:
                keys = ("CRVAL1", "CRVAL2", "CRPIX1", "CRPIX2", "DATE-OBS", "MJD-OBS")
                if chips.setdefault(tuple(file.keyword(key, hdu=hdu) for key in keys), hdu) != hdu:
                    file.warn(f"HDU {hdu} has the WCS of an earlier one, and was left out. See instrument.image.")
        if not chips and len(images) > 1:
            file.warn(f"none of its {len(images)} images has a WCS, and only the first was used. See instrument.image.")
        return list(chips.values()) or images[:1]

    def _planes(self, file: FitsFile, chip: int) -> tuple[list[Plane], bool]:
        """And whether they are red, green and blue."""
        planes = file.planes(chip)
        axis = text(file, "CTYPE3", hdu=chip) or ""
        if len(planes) == 1 or self.cube or axis.upper().partition("-")[0] in _TIME_AXES:
            return planes, False
        if len(planes) == 3 and axis.upper() in ("", "RGB") and not self.band:
            return planes, True
        raise InputError(
            f"it has a third axis of {len(planes)} planes ({f'CTYPE3 = {axis!r}' if axis else 'with no CTYPE3'}). "
            "If they are exposures, set instrument.cube = true; if they are colours or channels, extract one"
        )

    def _described(self, file: FitsFile, chip: int, data: Plane, geometry: Geometry) -> Frame:
        exposure = (
            self.exposure
            if isinstance(self.exposure, float)
            else keywords.lenient(file, chip, self.exposure or "EXPTIME", *keywords.EXPOSURES)
        )
        zero_point = file.number("MAGZP", "MAGZERO", hdu=chip) if self.zero_point is None else None
        unit = self.unit or text(file, "BUNIT", hdu=chip)
        unused = (key for key in _OTHER_ZERO_POINTS if file.keyword(key, hdu=chip) is not None)
        if zero_point is None and self.zero_point is None and (key := next(unused, None)):
            file.warn(f"{key} was not used. If it is a magnitude zero point, set instrument.zero_point = {key!r}.")
        # In a file that is already in electrons, GAIN only records what was applied. Astronomical CMOS cameras write
        # their gain setting as GAIN, and the conversion as EGAIN.
        electrons = _ELECTRONS.fullmatch(unit or "")
        return Frame(
            file.name,
            data,
            geometry,
            unit=unit,
            zero_point=zero_point,
            zero_point_error=keywords.lenient(file, chip, "MAGZPUNC"),
            telescope=text(file, "TELESCOP", hdu=chip),
            band=keywords.band_of(file, chip),
            mjd=keywords.time_of(file, chip, max(exposure or 0, 0)),
            exposure=exposure,
            gain=(exposure if electrons["rate"] else 1.0)
            if electrons
            else keywords.lenient(file, chip, "EGAIN", "GAIN"),
            read_noise=keywords.lenient(file, chip, "RDNOISE", "READNOIS", "RONOISE"),
        )


def _piece(frame: Frame, span: slice, geometry: Geometry) -> Frame:
    planes: dict[str, Any] = {
        key: (plane := getattr(frame, key)) and Columns(plane, span) for key in ("data", "uncertainty", "mask")
    }
    return replace(frame, name=f"{frame.name}[{span.start + 1}:{span.stop}]", geometry=geometry, **planes)


def _companion(
    file: FitsFile, option: int | str | None, words: tuple[str, ...], place: int, chips: int
) -> tuple[Place, str]:
    """Where the uncertainty or the mask of the chip at `place` is, and the word in its file's name if it has one."""
    if option == "none":
        return (None, None), ""
    source, word = file, ""
    if option is not None:
        found = named(file, option)
    else:
        found = next(filter(None, ([n for n in file.images(each) if n] for each in words)), [])
    if not found and file.path:
        sidecars = ((each, file.sidecar(name)) for each, name in conventions.sidecar_names(file, words))
        word, source = next(((each, sidecar) for each, sidecar in sidecars if sidecar), ("", file))
        found = source.images() if word else []
    if (found or word) and len(found) != chips:
        what = f"its sidecar {source.name} holds" if word else f"its extensions named like HDU {found[0]} hold"
        raise InputError(f"{what} {len(found)} images for {chips} of data")
    return (source, found[place]) if found else (None, None), word


def _kind(place: Place, word: str) -> conventions.Kind:
    source, hdu = place
    if word or source is None or hdu is None:
        return conventions.UNCERTAINTIES.get(word, "sigma")
    return conventions.kind_of(source, hdu)


def _marks_sources(mask: Place) -> bool:
    """Masks in the style of the Rubin pipelines have a bit for the sources themselves, so not every bit is fatal."""
    source, hdu = mask
    return source is not None and source.keyword("MP_DETECTED", "MP_SOURCE", hdu=hdu) is not None

"""Hubble's ACS and WFC3."""

import math
import re
from collections.abc import Iterator

from awaic import InputError
from awaic.plugin import FitsFile, Frame, Geometry
from awaic_instruments._common import Weighed, bare_name, frame_name, per_exposure, plane_named, says, science, text
from awaic_instruments._profile import Profile

_FORM = re.compile(r"_([a-z]{3,4})\.fits$")
_NOT_FRAMES = {"raw", "ima", "spt", "asn", "trl", "jif", "jit", "hlet"}
_COMBINED = {"drz", "drc", "crj", "crc", "sfl"}
# The flags that AstroDrizzle keeps for the archive's mosaics: stable hot, warm and full-well pixels on the CCDs, and
# stable hot pixels and blobs in the infrared.
_KEPT = {"WFC": 16 | 64 | 256, "HRC": 16 | 64 | 256, "UVIS": 16 | 64 | 256, "IR": 16 | 512}
_FULL_WELL, _CONVERTER_FULL = 256, 2048


class HST(Profile):
    """Hubble ACS and WFC3 flt and flc files, with their ERR, DQ and distortion tables. Each chip is a frame.

    The zero point is in AB magnitudes.
    """

    def detect(self, file: FitsFile) -> bool:
        return says(file, "TELESCOP", "HST") and says(file, "INSTRUME", "ACS", "WFC3")

    def read(self, file: FitsFile) -> Iterator[Frame]:
        if _is_passed_over(file):
            stem = bare_name(file).rpartition("_")[0]
            file.pass_over(
                f"a {_form(bare_name(file))} file, not the calibrated exposure: use {stem}_flt.fits or its flc"
            )
            return
        if says(file, "OBSTYPE", "SPECTROSCOPIC"):
            raise InputError("it holds spectra (OBSTYPE = 'SPECTROSCOPIC'), not an image")
        chips, detector = science(file), text(file, "DETECTOR") or ""
        filters = [text(file, key) or "CLEAR" for key in ("FILTER", "FILTER1", "FILTER2")]
        start, end, exposure = map(file.number, ("EXPSTART", "EXPEND", "EXPTIME"))
        for chip in chips:
            data, geometry, pivot = file.plane(chip), file.geometry(chip), file.number("PHOTPLAM", hdu=chip)
            # A drizzled image has weights that are no inverse variances, and are 0 where it has no data.
            if not plane_named(file, "ERR", chip) and (weights := plane_named(file, "WHT", chip)):
                data = Weighed(data, weights)
            yield Frame(
                frame_name(file, *(("SCI", file.keyword("EXTVER", hdu=chip)) if len(chips) > 1 else ())),
                data,
                geometry,
                uncertainty=plane_named(file, "ERR", chip),
                mask=plane_named(file, "DQ", chip),
                fatal_bits=0xFFFF & ~_KEPT.get(detector, 0),
                saturation_bits=_FULL_WELL if detector == "IR" else _FULL_WELL | _CONVERTER_FULL,
                unit=text(file, "BUNIT", hdu=chip),
                zero_point=_zero_point(file, chip, geometry),
                telescope="HST",
                band="+".join(name for name in filters if not name.startswith(("CLEAR", "N/A"))) or None,
                wavelength=pivot / 1e4 if pivot else None,
                mjd=(start + end) / 2 if start and end else None,
                exposure=exposure,
            )


def _form(name: str) -> str:
    return match[1] if (match := _FORM.search(name)) else ""


def _is_passed_over(file: FitsFile) -> bool:
    """A download holds each exposure in several forms. The one that is corrected for charge transfer is best."""
    name = bare_name(file)
    if _form(name) in _COMBINED:
        return any(_form(other) in ("flt", "flc") for other in file.inputs)
    return _form(name) in _NOT_FRAMES or (_form(name) == "flt" and name.replace("_flt.", "_flc.") in file.inputs)


def _zero_point(file: FitsFile, chip: int | None, geometry: Geometry) -> float | None:
    flux, pivot = file.number("PHOTFLAM", hdu=chip), file.number("PHOTPLAM", hdu=chip)
    if not flux or not pivot or min(flux, pivot) < 0:
        return None
    per_second = -2.5 * math.log10(flux) - 5 * math.log10(pivot) - 2.408
    # The flat field makes the values those of a square reference pixel, which is up to 12% off a chip's own.
    reference = file.number("IDCSCALE", hdu=chip) if file.keyword("A_ORDER", hdu=chip) else None
    if reference:
        per_second -= 2.5 * math.log10(geometry.pixel_area / reference**2)
    if "/" in (text(file, "BUNIT", hdu=chip) or ""):
        return per_second
    return per_exposure(per_second, file.number("EXPTIME"))

"""Imaging with the James Webb Space Telescope."""

import re
from collections.abc import Iterator

from awaic import InputError
from awaic.plugin import FitsFile, Frame
from awaic_instruments._common import bare_name, extension, frame_name, planes_like, says, science, text
from awaic_instruments._profile import Profile

# DO_NOT_USE and NON_SCIENCE, as in the pipeline's own resampling.
FATAL_BITS = 513
_SATURATED = 2

_NAME = re.compile(r"(.*?)(?:_[oac]\d{3,4})?_([a-z0-9]+)\.fits$")
_NOT_FRAMES = {"uncal", "ramp", "rate", "rateints", "trapsfilled", "segm", "fitopt"}
# For each form of an exposure, those that a run prefers if it is given them too.
_BETTER = {"calints": ("cal",), "crf": ("cal",), "crfints": ("cal", "calints")}
_IMAGING = re.compile(r".*(IMAGE|CORON|4QPM|LYOT|TACQ|TACONFIRM)")
_FILTER = re.compile(r"F\d")


class JWST(Profile):
    """JWST NIRCam, MIRI and NIRISS cal files with their ERR and DQ. Each integration of a calints file is a frame.

    The astrometry is the SIP approximation in the header.
    """

    def detect(self, file: FitsFile) -> bool:
        return says(file, "TELESCOP", "JWST")

    def read(self, file: FitsFile) -> Iterator[Frame]:
        if _is_passed_over(file):
            file.pass_over("not the calibrated exposure: use its cal file")
            return
        if not _IMAGING.fullmatch(mode := text(file, "EXP_TYPE") or "IMAGE"):
            raise InputError(f"it is not an image (EXP_TYPE = {mode!r})")
        chip = science(file)[0]
        planes, geometry = file.planes(chip), file.geometry(chip)
        errors, flags = (
            planes_like(planes, None if index is None else file, index)
            for index in (extension(file, "ERR", chip), extension(file, "DQ", chip))
        )
        # A filter in the pupil wheel is the narrower of the two, and names the band.
        band = next((name for key in ("PUPIL", "FILTER") if _FILTER.match(name := text(file, key) or "")), None)
        cube = len(planes) > 1
        for number, (data, error, mask) in enumerate(zip(planes, errors, flags, strict=True)):
            yield Frame(
                frame_name(file, number + 1 if cube else None),
                data,
                geometry,
                uncertainty=error,
                mask=mask,
                fatal_bits=FATAL_BITS,
                saturation_bits=_SATURATED,
                unit=text(file, "BUNIT", hdu=chip),
                telescope="JWST",
                band=band,
                mjd=_integration_time(file, number, len(planes)) if cube else file.number("EXPMID", "MJD-AVG"),
                exposure=file.number("EFFINTTM") if cube else file.number("EFFEXPTM", "XPOSURE"),
            )


def _is_passed_over(file: FitsFile) -> bool:
    named = _NAME.match(bare_name(file))
    stem, form = named.groups() if named else ("", "")
    if form == "i2d":
        return any(name.endswith(("_cal.fits", "_crf.fits")) for name in file.inputs)
    return form in _NOT_FRAMES or any(f"{stem}_{other}.fits" in file.inputs for other in _BETTER.get(form, ()))


def _integration_time(file: FitsFile, number: int, count: int) -> float | None:
    """A long exposure is split into files, each with some of its integrations."""
    start, end, first, total = map(file.number, ("EXPSTART", "EXPEND", "INTSTART", "NINTS"))
    return start + (end - start) * ((first or 1) + number - 0.5) / (total or count) if start and end else None

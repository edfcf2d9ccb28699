"""Las Cumbres Observatory."""

import re
from collections.abc import Iterator

from awaic import InputError
from awaic.plugin import FitsFile, Frame
from awaic_instruments._common import frame_name, middle, per_exposure, plane_named, says, science, text
from awaic_instruments._profile import Profile

_NAME = re.compile(r"[a-z]{3}\dm\d\w+-\w+-\d{8}-\d{4}-[a-z](\d\d)\.fits")
_SATURATED = 2


class LCO(Profile):
    """Las Cumbres Observatory frames from the BANZAI pipeline (e91), with their ERR and BPM extensions."""

    def detect(self, file: FitsFile) -> bool:
        return bool(_NAME.match(file.name)) or says(file, "ORIGIN", "LCOGT", "LCO")

    def read(self, file: FitsFile) -> Iterator[Frame]:
        if (named := _NAME.match(file.name)) and named[1] == "00":
            file.pass_over("a raw frame: use its e91 file")
            return
        if status := file.number("WCSERR"):
            raise InputError(f"the pipeline could not solve its astrometry (WCSERR = {status:g})")
        chips, exposure = science(file), file.number("EXPTIME")
        for chip in chips:
            yield Frame(
                frame_name(file, chip if len(chips) > 1 else None),
                file.plane(chip),
                file.geometry(chip),
                uncertainty=plane_named(file, "ERR", chip),
                mask=plane_named(file, "BPM", chip),
                saturation_bits=_SATURATED,
                unit=text(file, "BUNIT", hdu=chip) or "electron",
                zero_point=per_exposure(file.number("L1ZP", hdu=chip), exposure),
                zero_point_error=file.number("L1ZPERR", hdu=chip),
                telescope="LCO",
                band=text(file, "FILTER"),
                mjd=middle(file.number("MJD-OBS"), exposure),
                exposure=exposure,
                gain=file.number("GAIN", hdu=chip),
                read_noise=file.number("RDNOISE", hdu=chip),
            )

"""The Zwicky Transient Facility."""

import re
from collections.abc import Iterator

from awaic.plugin import FitsFile, Frame
from awaic_instruments._common import bare_name, beside, middle, says, text
from awaic_instruments._profile import Profile

# Every bit from 0 to 12 but 1 and 11, which mark the sources themselves.
FATAL_BITS = 6141
_SATURATED = 1 << 8

_NAME = re.compile(r"(ztf_.*_q[1-4]_)([a-z]+)\.fits$")
_IMAGES = ("sciimg", "scimrefdiffimg", "refimg")


class ZTF(Profile):
    """ZTF science images (sciimg), with the mskimg files beside them. input.noise = "gain" makes uncertainties."""

    def detect(self, file: FitsFile) -> bool:
        return bool(_NAME.match(bare_name(file))) or says(file, "INSTRUME", "ZTF/MOSAIC")

    def read(self, file: FitsFile) -> Iterator[Frame]:
        named = _NAME.match(bare_name(file))
        form = named[2] if named else "sciimg"
        if form not in _IMAGES or (form != "sciimg" and any(name.endswith("_sciimg.fits") for name in file.inputs)):
            return
        mask = None if form == "refimg" else beside(file, form, "mskimg")
        exposure = file.number("EXPTIME", "EXPOSURE")
        yield Frame(
            file.name,
            file.plane(),
            file.geometry(),
            mask=mask.plane() if mask else None,
            fatal_bits=FATAL_BITS,
            saturation_bits=_SATURATED,
            unit=text(file, "BUNIT") or "DN",
            zero_point=file.number("MAGZP"),
            zero_point_error=file.number("MAGZPUNC"),
            telescope="Palomar 48-inch",
            band=(text(file, "FILTER") or "").replace(" ", "_") or None,
            mjd=middle(file.number("OBSMJD"), exposure),
            exposure=exposure,
            gain=file.number("GAIN"),
            read_noise=file.number("READNOI"),
        )

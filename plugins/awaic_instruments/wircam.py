"""The Canada-France-Hawaii Telescope's WIRCam."""

from collections.abc import Iterator

from awaic.plugin import FitsFile, Frame
from awaic_instruments._common import Between, frame_name, middle, per_exposure, says, text
from awaic_instruments._profile import Profile


class WIRCam(Profile):
    """CFHT WIRCam images from the 'I'iwi pipeline, which marks bad and saturated pixels by their values.

    Each chip, and each slice of a cube, is a frame.
    """

    def detect(self, file: FitsFile) -> bool:
        return says(file, "INSTRUME", "WIRCAM") and file.keyword("BDPIXVAL") is not None

    def read(self, file: FitsFile) -> Iterator[Frame]:
        chips = file.images()
        for chip in chips:
            keys = ("BDPIXVAL", "SATPXVAL", "EXPTIME", "MJD-OBS", "PHOT_C0")
            bad, saturated, exposure, start, zero_point = (file.number(key, hdu=chip) for key in keys)
            planes, geometry = file.planes(chip), file.geometry(chip)
            for number, plane in enumerate(planes, 1):
                yield Frame(
                    frame_name(file, chip if len(chips) > 1 else None, number if len(planes) > 1 else None),
                    Between(plane, bad or 0, saturated or 65535),
                    geometry,
                    unit=text(file, "BUNIT", hdu=chip) or "adu",
                    zero_point=per_exposure(zero_point, exposure),
                    zero_point_error=file.number("PHOT_C0S", hdu=chip),
                    telescope="CFHT",
                    band=text(file, "FILTER", hdu=chip),
                    mjd=middle(start, (2 * number - 1) * (exposure or 0)),
                    exposure=exposure,
                )

"""An instrument profile: which files are this camera's, and where their parts are."""

import math
from collections.abc import Iterator

from awaic import InputError
from awaic.plugin import FitsFile, Frame, Options

HOT, SATURATED, NEAR_STAR = 1, 2, 4


class Rooftop(Options):
    """An imaginary camera with two chips, whose flags are in a second file."""

    extinction: float = 0.15
    """Magnitudes that the air takes for each airmass."""

    def detect(self, file: FitsFile) -> bool:
        return file.keyword("INSTRUME") == "ROOFTOP"

    def frames(self, file: FitsFile) -> Iterator[Frame]:
        if file.keyword("CONTENT") == "FLAGS":
            return  # a sidecar is no frame
        flags = file.sidecar(file.name.replace(".fits", ".flags.fits"))
        per_second, seconds, airmass = file.number("ZP1SEC"), file.number("SHUTTER"), file.number("AIRMASS")
        if per_second is None or not seconds or not airmass:
            raise InputError("it lacks ZP1SEC, SHUTTER or AIRMASS")
        for chip in ("EAST", "WEST"):
            yield Frame(
                f"{file.name}[{chip}]",
                file.plane(chip),
                file.geometry(chip),
                uncertainty=file.plane(f"{chip}_VAR"),
                uncertainty_kind="variance",
                mask=flags.plane(chip) if flags else None,
                fatal_bits=HOT | SATURATED,
                unit="adu",
                zero_point=per_second + 2.5 * math.log10(seconds) - self.extinction * airmass,
                band=file.keyword("WHEEL"),
                exposure=seconds,
            )

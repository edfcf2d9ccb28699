"""The Two Micron All Sky Survey."""

from collections.abc import Iterator

from awaic.plugin import FitsFile, Frame
from awaic_instruments._common import mjd_of, says, text
from awaic_instruments._profile import Profile

_BANDS = {"j": ("J", 1.235), "h": ("H", 1.662), "k": ("Ks", 2.159)}
_EXPOSURE = 6 * 1.3


class TwoMASS(Profile):
    """2MASS Atlas images. They come with no uncertainties or masks."""

    def detect(self, file: FitsFile) -> bool:
        return says(file, "ORIGIN", "2MASS")

    def read(self, file: FitsFile) -> Iterator[Frame]:
        band, wavelength = _BANDS.get((text(file, "FILTER") or " ")[0].lower(), (None, None))
        yield Frame(
            file.name,
            file.plane(),
            file.geometry(),
            unit=text(file, "BUNIT") or "DN",
            zero_point=file.number("MAGZP"),
            telescope="2MASS",
            band=band,
            wavelength=wavelength,
            mjd=_mjd(text(file, "UT_DATE") or "", text(file, "UT") or ""),
            exposure=_EXPOSURE,
        )


def _mjd(yymmdd: str, time: str) -> float | None:
    """The survey ran from 1997 to 2001."""
    century = "19" if yymmdd.startswith("9") else "20"
    return mjd_of(f"{century}{yymmdd[:2]}-{yymmdd[2:4]}-{yymmdd[4:]}T{time}")

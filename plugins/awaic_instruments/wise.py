"""WISE and NEOWISE."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from awaic.plugin import PRF, FitsFile, Frame
from awaic_instruments._common import beside, says, text
from awaic_instruments._profile import Profile

# The template in the headers of the AllWISE Atlas: bits 0-3, 5, 10-18, 21, 27 and 28.
FATAL_BITS = 405273647
SATURATION_BITS = 523264
ATLAS_ZERO_POINTS = {1: 20.5, 2: 19.5, 3: 18.0, 4: 13.0}

_NAME = re.compile(r"-w([1-4])-(int|unc|msk|cov|std)-(1b|3)")
_SIDECAR_TYPE = re.compile(r"(?i)uncertainty|mask|coverage|scatter")
# A round model of each band's PSF: how many powers of ten it has fallen at these radii, in frame pixels. The figures
# were fitted to the encircled energy of unWISE's models (Meisner & Schlafly; Lang 2014; BSD-3-Clause).
_RADII = (0, 1, 2, 3, 4, 6, 10, 20, 48, 140)
_FALLS = {
    1: (0, 0.245, 0.922, 1.706, 2.055, 2.615, 3.177, 4.134, 4.826),
    2: (0, 0.218, 0.79, 1.536, 1.933, 2.54, 3.251, 4.109, 4.793),
    3: (0, 0.208, 0.702, 0.988, 1.283, 2.084, 2.731, 3.297, 3.99, 5.702),
    4: (0, 0.187, 0.872, 1.03, 1.129, 2.338, 2.684, 3.367, 4.275, 6.132),
}


@dataclass(frozen=True)
class _RoundProfile:
    falls: tuple[float, ...]

    @property
    def radius(self) -> float:
        return _RADII[len(self.falls) - 1]

    def sample(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        from scipy.interpolate import PchipInterpolator

        squared = x[None, :] ** 2 + y[:, None] ** 2
        curve = PchipInterpolator(np.log1p(np.square(_RADII[: len(self.falls)])), self.falls)
        return np.where(squared <= self.radius**2, 10 ** -curve(np.log1p(squared.clip(max=self.radius**2))), 0)


@cache
def nominal_prf(band: int) -> PRF:
    return PRF((_RoundProfile(_FALLS[band]),), f"WISE band {band}: {_FALLS[band]}")


class WISE(Profile):
    """WISE and NEOWISE Level-1b frames and Atlas images, with the unc and msk files that lie beside them."""

    def detect(self, file: FitsFile) -> bool:
        return bool(_NAME.search(file.name)) or says(file, "TELESCOP", "WISE", "NEOWISE")

    def read(self, file: FitsFile) -> Iterator[Frame]:
        named = _NAME.search(file.name)
        if (named and named[2] != "int") or _SIDECAR_TYPE.search(text(file, "FILETYPE") or ""):
            return
        uncertainty, mask = beside(file, "-int", "-unc"), beside(file, "-int", "-msk")
        digit = re.search("[1-4]", text(file, "BAND") or (named[1] if named else ""))
        band = int(digit[0]) if digit else 0
        geometry, full = file.geometry(), 508 if band == 4 else 1016
        single = abs(geometry.pixel_scale * full / (2.75 * 1016) - 1) < 0.03
        # A cutout keeps its reference pixel, which on a whole frame is the middle one.
        centre = (file.number("CRPIX1"), file.number("CRPIX2")) if single and band else ()
        x, y = (round((full + 1) / 2 - (at or 0)) for at in centre) if all(centre) and centre else (0, 0)
        on_detector = 0 <= x <= full - geometry.shape[1] and 0 <= y <= full - geometry.shape[0]
        yield Frame(
            file.name,
            file.plane(),
            geometry,
            uncertainty=uncertainty.plane() if uncertainty else None,
            mask=mask.plane() if mask else None,
            fatal_bits=FATAL_BITS,
            saturation_bits=SATURATION_BITS,
            unit=text(file, "BUNIT"),
            zero_point=file.number("MAGZP"),
            zero_point_error=file.number("MAGZPUNC"),
            target_zero_point=ATLAS_ZERO_POINTS.get(band),
            nominal_prf=nominal_prf(band) if band and single else None,
            cut_from=(x, y, full, full) if on_detector and centre else None,
            telescope="WISE",
            band=band or None,
            wavelength=file.number("WAVELEN"),
            mjd=file.number("MJD_OBS"),  # already the middle of the exposure
            exposure=file.number("EXPTIME"),
        )

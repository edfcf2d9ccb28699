"""Pan-STARRS1."""

import re
from collections.abc import Iterator

from awaic.plugin import FitsFile, Frame
from awaic_instruments._common import beside, middle, per_exposure, says, text
from awaic_instruments._profile import Profile
from awaic_instruments._stored import linear

_WAVELENGTHS = {"g": 0.481, "r": 0.617, "i": 0.752, "z": 0.866, "y": 0.962, "w": 0.608}
_BY_PRODUCT = re.compile(r"\.(wt|mask|num|exp|expwt)\.fits")


class PanSTARRS(Profile):
    """Pan-STARRS1 warps and stacks, whole or as cutouts, with the wt (variance) and mask files beside them."""

    def detect(self, file: FitsFile) -> bool:
        return says(file, "FPA.TELESCOPE", "PS1", "PS2") or says(file, "TELESCOP", "PS1", "PS2")

    def read(self, file: FitsFile) -> Iterator[Frame]:
        if _BY_PRODUCT.search(file.name):
            file.pass_over("a variance, mask or exposure map, by its name")
            return
        variance, mask = beside(file, ".fits", ".wt.fits"), beside(file, ".fits", ".mask.fits")
        band, exposure = (text(file, "FPA.FILTER", "FILTER") or "").partition(".")[0], file.number("EXPTIME")
        yield Frame(
            file.name,
            file.plane(),
            file.geometry(),
            uncertainty=linear(variance, None, variance.plane()) if variance else None,
            uncertainty_kind="variance",
            mask=mask.plane() if mask else None,
            # The pipeline has made the bad pixels blank, and the other bits only advise.
            fatal_bits=0,
            unit=text(file, "BUNIT"),
            zero_point=per_exposure(file.number("FPA.ZP"), exposure),
            telescope="Pan-STARRS",
            band=band or None,
            wavelength=_WAVELENGTHS.get(band),
            mjd=middle(file.number("MJD-OBS"), exposure),
            exposure=exposure,
        )

"""Spitzer's IRAC and MIPS."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from awaic.plugin import FitsFile, Frame
from awaic_instruments._common import bare_name, beside, frame_name, middle, planes_like, says, text
from awaic_instruments._profile import Profile

_SUFFIX = re.compile(r"(.*)_(\w+?)(\.fits?)$")
_BY_PRODUCT = re.compile(r"[a-z]*(unc|msk|mask|cov|std)(2d|s)?|slope|diff|lut|list")
# For each form of an exposure, those that a run prefers if it is given them too.
_BETTER = {
    "dce": ("bcd", "cbcd", "ebcd"),
    "sub2d": ("bcd",),
    "bcd": ("cbcd", "ebcd"),
    "fbcd": ("bcd",),
}
_UNCERTAINTIES = {
    "bcd": ("bunc",),
    "cbcd": ("cbunc",),
    "ebcd": ("ebunc", "bunc"),
    "fbcd": ("bunc",),
    "sub2d": ("unc2d",),
    "maic": ("munc",),
}


@dataclass(frozen=True)
class _Mask:
    suffix: str
    fatal_bits: int | None
    saturation_bits: int = 0


class _Spitzer(Profile):
    instrument: ClassVar[str]
    bands: ClassVar[dict[int, tuple[str, float]]]
    """The name and wavelength for each CHNLNUM."""
    masks: ClassVar[tuple[_Mask, ...]]
    """The kinds of mask, the best first."""

    def detect(self, file: FitsFile) -> bool:
        named = re.match(rf"SPITZER_{self.instrument[0]}\d_", file.name)
        return bool(named) or (says(file, "TELESCOP", "SPITZER", "SIRTF") and says(file, "INSTRUME", self.instrument))

    def read(self, file: FitsFile) -> Iterator[Frame]:
        parts = _SUFFIX.match(bare_name(file))
        stem, form, ending = parts.groups() if parts else ("", "", "")
        better = (f"{stem}_{other}{ending}" for other in _BETTER.get(form, ()))
        if _BY_PRODUCT.fullmatch(form) or not file.inputs.isdisjoint(better):
            file.pass_over(f"a {form} file, which is a by-product or another form of the exposure")
            return
        if re.fullmatch("m?(maic|filt)s?", form) and any(name.endswith("bcd.fits") for name in file.inputs):
            file.pass_over("a mosaic of the exposures")
            return
        planes, geometry = file.planes(), file.geometry()
        uncertainties = planes_like(
            planes, beside(file, form, *_UNCERTAINTIES[form]) if form in _UNCERTAINTIES else None
        )
        kind, mask_file = self._mask(file, form)
        band, wavelength = self.bands.get(int(file.number("CHNLNUM") or 0), (None, None))
        start, exposure = file.number("MJD_OBS"), file.number("EXPTIME")
        step = file.number("FRAMTIME") or exposure or 0
        gain, read_noise, conversion = map(file.number, ("GAIN", "RONOISE", "FLUXCONV"))
        unit = text(file, "BUNIT")
        calibrated = (unit or "").lower() == "mjy/sr"
        triples = zip(planes, uncertainties, planes_like(planes, mask_file), strict=True)
        for number, (data, uncertainty, mask) in enumerate(triples):
            yield Frame(
                frame_name(file, number + 1 if len(planes) > 1 else None),
                data,
                geometry,
                uncertainty=uncertainty,
                mask=mask,
                fatal_bits=kind.fatal_bits,
                saturation_bits=kind.saturation_bits,
                unit=unit,
                telescope="Spitzer",
                band=band,
                wavelength=wavelength,
                mjd=middle(start, (2 * number + 1) * step),
                exposure=exposure,
                # FLUXCONV is in MJy/sr for each DN/s.
                gain=gain * exposure / conversion if gain and exposure and conversion and calibrated else None,
                read_noise=read_noise,
            )

    def _mask(self, file: FitsFile, form: str) -> tuple[_Mask, FitsFile | None]:
        for kind in self.masks if form.endswith("bcd") else ():
            if found := beside(file, form, kind.suffix):
                return kind, found
        return self.masks[0], None


class IRAC(_Spitzer):
    """Spitzer IRAC bcd and cbcd frames and subarray cubes, with the bunc or cbunc and bimsk files beside them."""

    instrument: ClassVar[str] = "IRAC"
    bands: ClassVar = {1: ("IRAC1", 3.6), 2: ("IRAC2", 4.5), 3: ("IRAC3", 5.8), 4: ("IRAC4", 8.0)}
    # The Spitzer Science Center's templates for MOPEX: bits 3 and 8-14, and bits 5 and 8-14.
    masks: ClassVar = (_Mask("bimsk", 32520, 1 << 13), _Mask("bdmsk", 32544, 1 << 10))


class MIPS(_Spitzer):
    """Spitzer MIPS bcd and ebcd frames, with the bunc and bbmsk files beside them. Masks need input.fatal_bits."""

    instrument: ClassVar[str] = "MIPS"
    bands: ClassVar = {1: ("MIPS24", 24.0), 2: ("MIPS70", 70.0), 3: ("MIPS160", 160.0)}
    masks: ClassVar = (_Mask("bbmsk", None), _Mask("bmask", None))

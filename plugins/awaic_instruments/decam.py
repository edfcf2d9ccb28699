"""The Dark Energy Camera and the other mosaics that NOIRLab's Community Pipeline calibrates."""

import re
from collections.abc import Iterator, Set
from dataclasses import dataclass

import numpy as np

from awaic import InputError
from awaic.plugin import FitsFile, Frame, Plane, Window
from awaic_instruments._common import bare_name, beside, frame_name, middle, says, text
from awaic_instruments._profile import Profile

# After the "o": the step of processing, then i(mage), w(eight), d(ata quality) or e(xposure map).
_PRODUCT = re.compile(r"_o([a-z])([iwde])(?=[_.])")
_NAME = re.compile(r"(ksb|k4m|k4n|c4n|kww)_\d{6}_\d{6}_o[a-z][iwde]_")
_FIRST_VERSION_WITH_CODES = (3, 5)
_SATURATED_CODE = 3
_SATURATED_BIT = 1


class DECam(Profile):
    """DECam images from the Community Pipeline (ooi), with their weight (oow) and quality (ood) files.

    Each chip is a frame. Since version 3.5 the quality map holds codes; code n is read as bit n.
    """

    def detect(self, file: FitsFile) -> bool:
        # The Dark Energy Survey's own files have another layout, which `generic` can be told.
        return says(file, "INSTRUME", "DECAM") and file.keyword("PLVER", "PRODTYPE") is not None

    def read(self, file: FitsFile) -> Iterator[Frame]:
        named = _PRODUCT.search(file.name)
        if named and named[2] != "i":
            file.pass_over("a weight, quality or exposure map, by its name")
            return
        # A sky-subtracted image (oki) shares the sidecars of the plain one.
        step = named[1].replace("k", "o") if named else ""
        if named and (better := _better_form(bare_name(file), file.inputs)):
            file.pass_over(f"another form of {better}")
            return
        weights, quality = (beside(file, named[0], f"_o{step}{kind}") if named else None for kind in "wd")
        if not says(file, "WCSCAL", "SUCCESSFUL", ""):
            file.warn("the pipeline's astrometric fit failed its checks (WCSCAL). See that its stars line up.")
        version = tuple(map(int, re.findall(r"\d+", text(file, "PLVER") or "")))
        coded = not says(file, "INSTRUME", "DECAM") or not version or version >= _FIRST_VERSION_WITH_CODES
        chips, exposure = file.images(), file.number("EXPTIME")
        # The chips of some cameras still say ADU once the pipeline has made them rates.
        rate = text(file, "BUNIT", hdu=0) or ""
        for place, chip in enumerate(chips):
            name = text(file, "EXTNAME", hdu=chip)
            flags = _chip_of(quality, name, place)
            yield Frame(
                frame_name(file, (name or chip) if len(chips) > 1 else None),
                file.plane(chip),
                file.geometry(chip),
                uncertainty=_chip_of(weights, name, place),
                uncertainty_kind="weight",
                mask=_CodesAsBits(flags) if flags and coded else flags,
                saturation_bits=1 << (_SATURATED_CODE if coded else _SATURATED_BIT),
                unit=rate if "/" in rate else text(file, "BUNIT", hdu=chip),
                zero_point=file.number("MAGZERO", hdu=chip),  # with the exposure time in it, unlike MAGZPT
                telescope="Blanco" if says(file, "INSTRUME", "DECAM") else text(file, "TELESCOP"),
                band=(text(file, "FILTER") or "").partition(" ")[0] or None,
                mjd=middle(file.number("MJD-OBS"), exposure),
                exposure=exposure,
            )


class CommunityPipeline(DECam):
    """Images of the Community Pipeline's other cameras (Bok's 90Prime, Mosaic, NEWFIRM), laid out as DECam's are."""

    def detect(self, file: FitsFile) -> bool:
        stamped = file.keyword("PLVER") is not None and file.keyword("PRODTYPE") is not None
        return not says(file, "INSTRUME", "DECAM") and (stamped or bool(_NAME.match(file.name)))


def _better_form(name: str, inputs: Set[str]) -> str | None:
    """The plain image holds over the sky-subtracted and the resampled ones, and a later version over an earlier."""
    if not (parts := re.fullmatch(r"(.*_o)([okp])(i_.*?)(?:_v(\d+))?(\.fits.*)?", name)):
        return None
    steps, own = "okp"[: "okp".index(parts[2]) + 1], int(parts[4] or 0)
    versions = [f"_v{n}" for n in range(9, 0, -1)] + [""]
    rivals = ((step, each) for step in steps for each in versions if step != parts[2] or int(each[2:] or 0) > own)
    return next(filter(inputs.__contains__, (f"{parts[1]}{a}{parts[3]}{b}{parts[5] or ''}" for a, b in rivals)), None)


def _chip_of(sidecar: FitsFile | None, name: str | None, place: int) -> Plane | None:
    if sidecar is None:
        return None
    found = sidecar.images(name) if name else sidecar.images()[place:]
    if not found:
        raise InputError(f"its sidecar {sidecar.name} lacks chip {name or place + 1}")
    return sidecar.plane(found[0])


@dataclass(frozen=True)
class _CodesAsBits:
    codes: Plane

    @property
    def shape(self) -> tuple[int, int]:
        return self.codes.shape

    def read(self, window: Window, /) -> np.ndarray:
        codes = self.codes.read(window)
        known = np.where((codes >= 0) & (codes < 15), codes, 15).astype(np.uint16)
        return (known > 0).astype(np.uint16) << known

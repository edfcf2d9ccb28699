"""How files that no profile knows commonly name their uncertainties and masks."""

import re
from collections.abc import Iterator
from typing import Literal

from awaic import InputError
from awaic.plugin import FitsFile
from awaic_instruments._common import bare_name, text

Kind = Literal["sigma", "variance", "weight"]

UNCERTAINTIES: dict[str, Kind] = {
    **dict.fromkeys(("unc", "err", "error", "uncert", "sigma", "sig", "rms"), "sigma"),
    **dict.fromkeys(("var", "variance"), "variance"),
    **dict.fromkeys(("weight", "ivar", "invvar"), "weight"),
}
MASKS = ("msk", "mask", "dq", "bpm", "flags", "flag")
# Not frames, and of no use here: their weights need not be inverse variances.
_OTHERS = ("wht", "wgt", "cov", "std", "ctx", "con", "area", "exp", "psf", "sat", "outliers")
# As the last word of a name, or as an extension's, these say what an image is whether or not its frame is there.
_BY_PRODUCTS = {
    **dict.fromkeys(("weight", "weights", "wht", "wgt", "wt", "ivar", "invvar", "wtmap", "expwt"), "a weight map"),
    **dict.fromkeys(("msk", "mask", "dq", "bpm", "flags", "dqmask", "badpix", "aperture", "quality"), "a mask"),
    **dict.fromkeys(("unc", "err", "error", "uncert", "sigma", "rms", "var", "variance", "noise"), "a noise map"),
    **dict.fromkeys(("bkg", "back", "background", "skymodel", "skyflat"), "a background map"),
    **dict.fromkeys(("cov", "coverage", "expmap", "num", "nexp", "ctx", "samp", "time"), "a coverage map"),
    **dict.fromkeys(("seg", "segm", "segmentation"), "a segmentation map"),
}
_KINDS_IN_HEADERS = {
    "a weight map": r"wtmap|weight.*|inverse variance",
    "a mask": r"dqmask|.*mask( image)?|bad ?pix.*",
    "a noise map": r".*(uncertainty|scatter) image.*",
    "a coverage map": r"expmap|.*coverage image|outlier count image",
    "a calibration frame": r"(master ?)?(bias|zero|dark|(dome |sky |twilight )?flat( ?field)?)( frame)?",
}
_TABLES = ("d2imarr", "wcsdvarr")
_IMAGES = ("int", "sci", "img", "image")

_SIDE_WORDS = frozenset((*UNCERTAINTIES, *MASKS, *_OTHERS))
_CCDDATA_KINDS: dict[str, Kind] = {"VarianceUncertainty": "variance", "InverseVariance": "weight"}
_ENDING = re.compile(r"(?i)(.*?)(\.(?:fits?|fts))?")


def extension_name(file: FitsFile, hdu: int) -> str:
    return (text(file, "EXTNAME", hdu=hdu) or "").lower()


def is_side_extension(file: FitsFile, hdu: int) -> bool:
    name = extension_name(file, hdu)
    return hdu > 0 and (name in _SIDE_WORDS or name in _BY_PRODUCTS or name in _TABLES)


def named(file: FitsFile, extension: int | str | None) -> list[int]:
    found = file.images(extension) if isinstance(extension, str) else [n for n in file.images() if n == extension]
    if not found:
        raise InputError(f"it has no image in an HDU {extension!r}")
    return found


def by_product(file: FitsFile) -> str:
    """What the file is if its header or its name says that it holds no sky, and else an empty string."""
    for key in ("PRODTYPE", "IMAGETYP", "FILETYPE", "OBSTYPE") if file.path else ():
        stated = (text(file, key) or "").lower()
        if what := next(
            (what for what, words in _KINDS_IN_HEADERS.items() if stated and re.fullmatch(words, stated)), ""
        ):
            return f"{what}, by its {key}"
    if (
        file.path
        and (text(file, "CREATOR") or "").startswith("awaic ")
        and "intensity" not in (text(file, "FILETYPE") or "")
    ):
        return "a by-product of an earlier run"
    what = _by_name(file.name)
    if is_sidecar(file):
        return f"{what or 'a sidecar'}, by its name"
    # If all the files are so named, the user means them.
    return f"{what}, by its name" if what and not all(map(_by_name, file.inputs)) else ""


def _by_name(name: str) -> str:
    last = re.search(r"(?i)[._-]([a-z]+)\.(fits?|fts|img)(\.\w+)?$", name)
    return _BY_PRODUCTS.get(last[1].lower(), "") if last else ""


def kind_of(file: FitsFile, hdu: int) -> Kind:
    """What an uncertainty extension holds, by astropy's UTYPE or else by its name."""
    stated = _CCDDATA_KINDS.get(text(file, "UTYPE", hdu=hdu) or "")
    return stated or UNCERTAINTIES.get(extension_name(file, hdu), "sigma")


def sidecar_names(file: FitsFile, words: tuple[str, ...]) -> Iterator[tuple[str, str]]:
    """Each word with a name for it: ``a-int-1.fits`` has ``a-unc-1.fits``, and ``a.fits`` has ``a_unc.fits``."""
    parts, ending = _parts(file)
    place = next((n for n in reversed(range(len(parts))) if parts[n] in _IMAGES), None)
    for word in words:
        if place is not None:
            yield word, "".join([*parts[:place], word, *parts[place + 1 :], ending])
        yield from ((word, "".join([*parts, mark, word, ending])) for mark in "._-")


def is_sidecar(file: FitsFile) -> bool:
    """Whether the name is a sidecar's, and the image that it would belong to is there too."""
    parts, ending = _parts(file)
    for place in (n for n, part in enumerate(parts) if part in _SIDE_WORDS):
        owners = ["".join([*parts[:place], word, *parts[place + 1 :], ending]) for word in _IMAGES]
        owners += ["".join([*parts[:-2], ending])] * (0 < place == len(parts) - 1)
        if not file.inputs.isdisjoint(owners):
            return True
    return False


def _parts(file: FitsFile) -> tuple[list[str], str]:
    """The words of the name with the marks between them, and its ending."""
    match = _ENDING.fullmatch(bare_name(file))
    stem, ending = match.groups("") if match else (file.name, "")
    return re.split(r"([._-])", stem), ending

"""BUNIT as archives spell it, and what it means for resampling."""

import re
from functools import lru_cache

import astropy.units as u

from awaic._model import wcs_cards

_SPELLINGS = {
    "dn": "DN",
    "adu": "adu",
    "adus": "adu",
    "count": "ct",
    "counts": "ct",
    "e": "electron",
    "electron": "electron",
    "electrons": "electron",
    "sec": "s",
    "second": "s",
    "seconds": "s",
    "pixel": "pix",
    "pixels": "pix",
    "nanomaggy": "nmgy",
    "nanomaggies": "nmgy",
    "nmgy": "nmgy",
    "jy": "Jy",
    "ujy": "uJy",
    "njy": "nJy",
    "ster": "sr",
    "str": "sr",
    "sterad": "sr",
    "cnt": "ct",
    "cnts": "ct",
    "cts": "ct",
    "cps": "ct / s",
    "dns": "DN",
    "photon": "ph",
    "photons": "ph",
    "elec": "electron",
    "px": "pix",
    "secs": "s",
    "unitless": "",
    "dimensionless": "",
    "steradian": "sr",
    "kelvin": "K",
    "sr": "sr",
    "beam": "beam",
    "arcsec": "arcsec",
}
# Capitals throughout lose the case that tells milli from mega, and a second from a siemens.
_CAPITALS = {"S": "s", "MJY": "MJy"}
_DETECTOR_COUNTS = (u.adu, u.ct)
_UNPARSED_BRIGHTNESS = re.compile(
    r"(?i)(/|per)\s*\(?(ster|sq|arcsec|arcmin|deg)|(?<![a-z])(sr|beam)(?![a-z])|rayleigh|^\s*[mu]?K(?![a-z])"
)


@lru_cache(maxsize=64)
def parse_unit(text: str | None) -> u.UnitBase:
    """The unit that a BUNIT means: dimensionless for none, and an `UnrecognizedUnit` if it is not plain."""
    if not text or not text.strip():
        return u.dimensionless_unscaled
    spelled = re.sub(r"(?i)\be-(?!\d)", "electron", text.strip())
    spelled = re.sub(r"(?i)\b(data|digital)[ _]?(value|number|unit)s?\b", "DN", spelled)
    spelled = re.sub(r"(?i)\s+per\s+", "/", spelled)
    spelled = re.sub(r"(?i)\bMJY(?=\s*/\s*(beam|pix))", lambda m: "mJy" if m[0].isupper() else m[0], spelled)
    spelled = re.sub(
        r"\b[A-Za-z]+(?![A-Za-z])", lambda m: _CAPITALS.get(m[0]) or _SPELLINGS.get(m[0].lower(), m[0]), spelled
    )
    with wcs_cards.quietly(), u.add_enabled_units(u.photometric):
        unit = u.Unit(spelled, parse_strict="silent")
    # Magnitudes and decibels are no multiples of anything.
    return unit if isinstance(unit, u.UnitBase) else u.UnrecognizedUnit(spelled)


def is_logarithmic(text: str | None) -> bool:
    return bool(re.match(r"(?i)\s*((ab|st|vega)?\s?mag(nitude)?s?|dB|dex|log(10)?|ln)(?![a-z])", text or ""))


def is_known(text: str | None) -> bool:
    return not isinstance(parse_unit(text), u.UnrecognizedUnit)


def is_surface_brightness(text: str | None) -> bool:
    """Whether values are per solid angle or beam, and so do not depend on the size of a pixel."""
    unit = parse_unit(text)
    if isinstance(unit, u.UnrecognizedUnit):
        return bool(_UNPARSED_BRIGHTNESS.search(text or ""))
    plain = unit.decompose()
    powers = dict(zip(plain.bases, plain.powers, strict=True))
    # A brightness temperature is a surface brightness too.
    return powers.get(u.rad, 0) == -2 or powers.get(u.beam, 0) == -1 or u.K in powers


def conversion(source: str | None, target: str | None) -> float | None:
    """The factor from one BUNIT to another, or None if there is none. DN, ADU and counts are the same thing."""
    first, second = parse_unit(source), parse_unit(target)
    if isinstance(first, u.UnrecognizedUnit) or isinstance(second, u.UnrecognizedUnit):
        return 1.0 if (source or "").strip().lower() == (target or "").strip().lower() else None
    try:
        return float(_canonical(first).to(_canonical(second)))
    except u.UnitsError:
        return None


def _canonical(unit: u.UnitBase) -> u.UnitBase:
    result = u.Unit(unit.scale)
    for base, power in zip(unit.bases, unit.powers, strict=True):
        if base != u.pix:
            result *= (u.DN if base in _DETECTOR_COUNTS else base) ** power
    return result

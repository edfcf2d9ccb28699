"""Reading a WCS from header cards, and writing it as cards or bytes."""

import io
import math
import os
import re
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import numpy as np
from astropy import wcs as astropy_wcs
from astropy.io import fits
from astropy.wcs import WCS

from awaic._errors import InputError
from awaic._model import wcs_readings

_KEYWORDS = {
    "number": re.compile(
        r"C(RVAL|RPIX|DELT|ROTA)[12]|(CD|PC)0*[12]_0*[12]|(CD|PC)00[12]00[12]|PV0*[12]_\d+|PROJP\d|LONPOLE|LATPOLE"
        r"|[AB]_(ORDER|\d+_\d+)"
    ),
    "epoch": re.compile(r"EQUINOX|EPOCH|MJD-OBS"),
    "text": re.compile(r"C(TYPE|UNIT)[12]|RADEC?SYS"),
    "verbatim": re.compile(
        r"PS[12]_\d+|C[PQ](DIS|ERR)[12]|D[PQ][12]|D2IM.*|AXISCORR|WAT[012]_\d+"
        r"|PLT(RA|DEC).*|AMD[XY]\d+|PPO\d|[XY]PIXELSZ|CNPIX[12]"
    ),
}
_TABLE_KEYWORDS = ("CPDIS", "D2IM", "AXISCORR")
_UNSOLVED = "no celestial WCS on the first two axes (CTYPE1, CTYPE2); solve its astrometry first"
_NOT_SKY = ("FREQ", "WAVE", "AWAV", "WAVN", "ENER", "VELO", "VRAD", "VOPT", "FELO", "LAMB", "STOK", "TIME")
_BARE = ("RA", "DEC", "GLON", "GLAT", "ELON", "ELAT")
_FULL_PRECISION = astropy_wcs.WCSHDO_all | astropy_wcs.WCSHDO_P17
_parser_lock = threading.RLock()


class Unsolved(InputError):
    """A header has no WCS, as opposed to a faulty one."""


def _renew_lock() -> None:
    global _parser_lock
    _parser_lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


@contextmanager
def quietly() -> Iterator[None]:
    """Silence astropy's remarks on archive headers, one thread at a time: warning filters are global."""
    with _parser_lock, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def has_tables(wcs: WCS) -> bool:
    return any(table is not None for table in (wcs.cpdis1, wcs.cpdis2, wcs.det2im1, wcs.det2im2))


def is_wcs_keyword(keyword: str) -> bool:
    return _role(keyword) is not None


def parse_wcs(header: fits.Header, hdus: fits.HDUList | None = None) -> WCS:
    """Build the celestial WCS of the first two axes. `hdus` holds any distortion look-up tables."""
    with quietly():
        return parse_cards([card.image for card in header.cards if is_wcs_keyword(card.rawkeyword)], lambda: hdus)


def parse_cards(
    cards: Iterable[str],
    tables: Callable[[], fits.HDUList | None] = lambda: None,
    remarks: list[str] | None = None,
    resampled: bool = False,
) -> WCS:
    """The same from the text of the cards. `tables` is called only if they refer to look-up tables.

    astropy is given the WCS cards alone, which is several times faster and spares it unrelated faulty cards. Where
    they contradict each other, `remarks` is told which reading was taken. A `resampled` image has no distortion left.
    """
    values: dict[str, Any] = {}
    verbatim, faults, told = [], {}, [] if remarks is None else remarks
    for card in cards:
        key = card[:8].rstrip().upper()
        if (role := _role(key)) == "verbatim":
            verbatim.append(card)
        elif role:
            key = "RADESYS" if key == "RADECSYS" and "RADESYS" not in values else wcs_readings.standard_name(key)
            try:
                value = _value(key, card, role)
            except InputError as error:
                faults[key], value = error, None
            if value is not None:
                if role == "number" and not math.isclose(values.get(key, value), float(value), rel_tol=1e-7):
                    told.append(f"it gives {key} twice, with different values. The later one was taken.")
                values[key] = value
    sip = {key: values.pop(key) for key in list(values) if key[:2] in ("A_", "B_")}
    if not any(card.startswith("AMD") for card in verbatim):
        _require_axes(values)
    for key, fault in faults.items():
        if not wcs_readings.is_superseded(key, values):
            raise fault
    _require_scale(values, verbatim)
    told += wcs_readings.matrix_conflicts(values)
    if not wcs_readings.settle_distortion(values, sip, resampled, told):
        sip = {}
    verbatim = wcs_readings.without_zero_terms(verbatim)
    if not str(values.get("RADESYS", "")).startswith("FK4"):
        values.pop("MJD-OBS", None)
    values["PLATEID"] = "DSS"  # without one, wcslib names a plate solution from uninitialised memory
    text = "".join([*(_card(key, value) for key, value in values.items()), *verbatim])
    with quietly():
        try:
            wcs = _build(text, tables() if any(card.startswith(_TABLE_KEYWORDS) for card in verbatim) else None)
        except Exception as error:  # wcslib and astropy raise many kinds, MemoryError among them
            raise InputError(f"unusable WCS: {' '.join(str(error).split())}") from error
    if wcs.naxis != 2 or not wcs.has_celestial:
        raise Unsolved(_UNSOLVED)
    if sip:
        wcs.sip = _forward_sip(sip, wcs)
    return wcs


@lru_cache(maxsize=4096)
def _role(keyword: str) -> str | None:
    return next((role for role, pattern in _KEYWORDS.items() if pattern.fullmatch(keyword)), None)


def _value(key: str, card: str, role: str) -> str | float | None:
    """wcslib drops a card that it cannot read and goes on with a default, which would misplace the frame."""
    text = card[8:].split("/")[0].strip(" ='\"")
    if role == "text":
        return (text if key.startswith("CUNIT") else text.upper()) or None
    try:
        number = float(text.upper().lstrip("BJ" if role == "epoch" else "").replace("D", "E"))
    except ValueError:
        number = math.nan
    if math.isfinite(number):
        return number
    if role == "epoch" and (not text or key != "EQUINOX"):
        return None
    raise InputError(f"WCS keyword {key} = {text!r} is not a number")


def _card(key: str, value: str | float) -> str:
    return (f"{key:<8}= '{value}'" if isinstance(value, str) else f"{key:<8}= {value!r:>20}".upper()).ljust(80)[:80]


def _require_axes(values: dict[str, Any]) -> None:
    kinds = [values.get(key, "") for key in ("CTYPE1", "CTYPE2")]
    if other := next((kind for kind in kinds if kind[:4] in _NOT_SKY), None):
        raise InputError(f"no celestial WCS: an axis is {other!r}, so it is no image of the sky")
    if not all(kind[4:5] == "-" and len(kind) >= 8 for kind in kinds) and not all(kind[:4] in _BARE for kind in kinds):
        raise Unsolved(_UNSOLVED)


def _require_scale(values: dict[str, Any], verbatim: list[str]) -> None:
    if not any(card.startswith("AMD") for card in verbatim) and not any(key.startswith(("CD", "PC")) for key in values):
        raise Unsolved("the WCS has no pixel scale (CDELT, CD or PC keywords); solve its astrometry first")


def _build(text: str, tables: fits.HDUList | None) -> WCS:
    if tables is not None or "LOOKUP" in text.upper():
        return WCS(fits.Header.fromstring(text), fobj=tables, relax=True)
    # Straight to wcslib: astropy would parse and print the header twice more, in search of tables and SIP.
    wcs = WCS(naxis=2, fix=False)
    wcs.wcs = astropy_wcs.Wcsprm(header=text.encode("ascii", "replace"), relax=True)
    wcs.wcs.fix()
    wcs.wcs.set()
    return wcs


def _forward_sip(cards: dict[str, float], wcs: WCS) -> astropy_wcs.Sip:
    """The inverse terms are left out on purpose: they are approximate, and often wrong."""
    orders = {axis: cards.pop(f"{axis}_ORDER", None) for axis in "AB"}
    terms = {}
    for axis, order in orders.items():
        if order is None or not 0 <= order < 100:
            raise InputError(f"WCS keyword {axis}_ORDER is missing or is not the order of a SIP polynomial")
        terms[axis] = np.zeros((int(order) + 1,) * 2)
    for key, value in cards.items():
        axis, p, q = key.split("_")
        if int(p) + int(q) < len(terms[axis]):
            terms[axis][int(p), int(q)] = value
    return astropy_wcs.Sip(terms["A"], terms["B"], None, None, wcs.wcs.crpix)


def wcs_header(wcs: WCS) -> fits.Header:
    """The WCS as cards at full precision, with one form of the matrix."""
    with quietly():
        header = wcs.to_header(relax=_FULL_PRECISION | astropy_wcs.wcs.WCSHDO_SIP)
    for key in ("MJDREF", "DATEREF", "MJDREFI", "MJDREFF"):
        header.remove(key, ignore_missing=True)
    return header


def pack_wcs(wcs: WCS) -> bytes:
    """The WCS as bytes, which unlike the object are small and safe to share between threads."""
    if not has_tables(wcs):
        with quietly():
            cards = _split(wcs.wcs.to_header(_FULL_PRECISION))
        kept = [card for card in cards if is_wcs_keyword(card[:8].rstrip())]
        for axis, terms in (("A", wcs.sip.a), ("B", wcs.sip.b)) if wcs.sip else ():
            kept.append(_card(f"{axis}_ORDER", len(terms) - 1))
            kept += [_card(f"{axis}_{p}_{q}", float(terms[p, q])) for p, q in np.argwhere(terms).tolist()]
        return "".join(kept).encode()
    buffer = io.BytesIO()
    with quietly():
        wcs.to_fits(relax=True).writeto(buffer)
    return buffer.getvalue()


def unpack_wcs(packed: bytes) -> WCS:
    if not packed.startswith(b"SIMPLE"):
        return parse_cards(_split(packed.decode()))
    with fits.open(io.BytesIO(packed)) as hdus:
        return parse_wcs(hdus[0].header, hdus)


def _split(text: str) -> list[str]:
    return [text[start : start + 80] for start in range(0, len(text), 80)]

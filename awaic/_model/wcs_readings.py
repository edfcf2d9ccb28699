"""WCS cards that are old, incomplete or at odds with each other, and the reading that is taken of them."""

import math
import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

_PLACES = ("1_1", "1_2", "2_1", "2_2")
_WAT_WIDTH = 68


@lru_cache(maxsize=4096)
def standard_name(key: str) -> str:
    """PC001002 and PC01_02 are PC1_2."""
    match = re.fullmatch(r"(CD|PC)00(\d)00(\d)", key) or re.fullmatch(r"(CD|PC|PV)0*(\d)_0*(\d+)", key)
    return f"{match[1]}{match[2]}_{match[3]}" if match else key


def is_superseded(key: str, values: dict[str, Any]) -> bool:
    """Whether a faulty card plays no part anyway."""
    has_cd, has_pc = (any(f"{kind}{place}" in values for place in _PLACES) for kind in ("CD", "PC"))
    return (key.startswith("CDELT") and has_cd and not has_pc) or (key.startswith("CROTA") and (has_cd or has_pc))


def matrix_conflicts(values: dict[str, Any]) -> Iterator[str]:
    """Of several forms of the matrix, PC holds over CD, and CD over CDELT with CROTA2, as in wcslib."""
    if not any(f"CD{place}" in values for place in _PLACES):
        return
    cd = np.reshape([values.get(f"CD{place}", 0.0) for place in _PLACES], (2, 2))
    steps, size = np.array([values.get(key, 1.0) for key in ("CDELT1", "CDELT2")]), np.abs(cd).max()
    if any(f"PC{place}" in values for place in _PLACES):
        pc = np.reshape([values.get(f"PC{place}", float(place[0] == place[2])) for place in _PLACES], (2, 2))
        if np.abs(steps[:, None] * pc - cd).max() > 1e-4 * size:
            if "CDELT1" not in values and np.abs(pc).max() > 0.5 > size:
                for place in _PLACES:
                    values.pop(f"PC{place}", None)
                yield "its CD and PC matrices differ. CD was taken, since PC has no pixel scale."
            else:
                yield "its CD and PC matrices differ. PC with CDELT was taken, as astropy does."
    elif "CDELT1" in values and (np.abs(steps) != 1).all() and np.all(steps) and (area := abs(np.linalg.det(cd))):
        turn = math.degrees(math.atan2(-cd[0, 1], cd[1, 1])) - values.get("CROTA2", math.nan)
        # Programs differ in the sign of CROTA2 and of CDELT, so only what no sign explains is a conflict.
        turned = min(abs((each + 90) % 180 - 90) for each in (turn, turn + 2 * values.get("CROTA2", 0))) > 2
        if abs(math.sqrt(area / abs(steps[0] * values.get("CDELT2", steps[0]))) - 1) > 0.03 or turned:
            yield "its CD matrix differs from its CDELT and CROTA2. CD was taken, as the FITS standard says."


def settle_distortion(values: dict[str, Any], sip: dict[str, float], resampled: bool, remarks: list[str]) -> bool:
    """Whether the SIP terms hold. A header may give one distortion twice, as SIP and as PV: CTYPE then decides."""
    has_sip = "A_ORDER" in sip or "B_ORDER" in sip
    terms, code = [key for key in values if key.startswith("PV")], values.get("CTYPE1", "")[5:]
    # TAN has no parameters of its own, so these are SCAMP's, from before TPV had its name.
    if code.startswith("TAN") and any(key.startswith("PV2") or int(key[4:]) >= 5 for key in terms):
        if (has_sip and code.endswith("SIP")) or not any(values[key] for key in terms):
            for key in terms:
                del values[key]
        else:
            code = "TPV"
    if code == "TPV":
        if terms:
            _as_cd(values)
        for axis in "12":
            values[f"CTYPE{axis}"] = values[f"CTYPE{axis}"][:5] + ("TPV" if terms else "TAN")
            if terms:
                values.setdefault(f"PV{axis}_1", 1.0)
        return has_sip and not terms
    if has_sip and not code.endswith("SIP") and any(value for key, value in sip.items() if "ORDER" not in key):
        taken = "ignored, since the image was resampled" if resampled else "applied, as astropy does"
        remarks.append(f"it has SIP terms, but no -SIP in CTYPE. They were {taken}.")
        return not resampled
    return has_sip


def _as_cd(values: dict[str, Any]) -> None:
    """TPV's polynomial is in degrees. wcslib applies it before CDELT, and loses CROTA2, so it is given CD alone."""
    has_cd, has_pc = (any(f"{kind}{place}" in values for place in _PLACES) for kind in ("CD", "PC"))
    if has_cd and not has_pc:
        return
    turn, x, y = math.radians(values.pop("CROTA2", 0)), values.pop("CDELT1", 1.0), values.pop("CDELT2", 1.0)
    cd = [x * math.cos(turn), -y * math.sin(turn), x * math.sin(turn), y * math.cos(turn)]
    if has_pc:
        cd = [(x, y)[at[0] == "2"] * values.pop(f"PC{at}", float(at[0] == at[2])) for at in _PLACES]
    values.update({f"CD{place}": value for place, value in zip(_PLACES, cd, strict=True)})


def without_zero_terms(cards: list[str]) -> list[str]:
    """wcslib stops reading an IRAF polynomial (TNX, ZPX) at a coefficient of exactly 0, so those become tiny."""
    result = [card for card in cards if not card.startswith(("WAT1", "WAT2"))]
    for axis in "12":
        parts = sorted(card for card in cards if card.startswith(f"WAT{axis}"))
        text = "".join(card[10:].partition("'")[2].rpartition("'")[0].ljust(_WAT_WIDTH) for card in parts)
        text = re.sub(r'(cor\s*=\s*")([^"]*)', _nudged, text).rstrip()
        starts = enumerate(range(0, len(text), _WAT_WIDTH), 1)
        result += [f"WAT{axis}_{n:03}= '{text[at : at + _WAT_WIDTH]}'".ljust(80) for n, at in starts]
    return result


def _nudged(match: re.Match[str]) -> str:
    words = match[2].split()
    terms = ["1E-30" if re.fullmatch(r"[-+]?0*\.?0*([eEdD][-+]?\d+)?", word) else word for word in words[8:]]
    return f"{match[1]}{' '.join(words[:8] + terms)} "

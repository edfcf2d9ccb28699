"""WISE and NEOWISE Level-1b frames at IRSA: finding them, and leaving out the spoilt ones."""

import math
import re
import zlib
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np

from awaic import InputError
from awaic.plugin import Query, RemoteFrame, robust

_URL, _ALL_PHASES = "https://irsa.ipac.caltech.edu", "wise/merge/merge_p1bm_frm"
# The MJD at which each ended.
_PHASES = {"4-band": 55414.44, "3-band": 55468.78, "post-cryo": 56000.0, "neowise": math.inf}
_ALIASES = {"allsky": "4band", "cryo3band": "3band", "2band": "postcryo", "neowiser": "neowise"}
_REQUIRED = ("scan_id", "frame_num", "band", "mjd_obs")
_FIGURES = ("qual_frame", "dtanneal", "moon_sep", "modeint")
# As in unWISE (Lang 2014): seconds after an anneal, and the scans of a test of W4's bias.
_ANNEAL, _W4_TEST = 2000, ("03752a", "03761b")
# In degrees from the Moon: a frame within the first always goes, and one within the second if its sky is bright.
_MOONLIT, _NEAR_THE_MOON = 15, 45

Row = dict[str, Any]


class IRSA:
    """Cutouts of WISE and NEOWISE single exposures, with their uncertainties and masks, from IRSA's image server."""

    # The wording is the archive's and the projects' own.
    credit: ClassVar[str] = (
        "If you publish with these frames, IRSA asks for these words, and for the DOI of each data set, which its "
        "pages give.\n\n"
        "This research has made use of the NASA/IPAC Infrared Science Archive, which is funded by the National "
        "Aeronautics and Space Administration and operated by the California Institute of Technology.\n\n"
        "This publication makes use of data products from the Wide-field Infrared Survey Explorer, which is a joint "
        "project of the University of California, Los Angeles, and the Jet Propulsion Laboratory/California Institute "
        "of Technology, and NEOWISE, which is a project of the Jet Propulsion Laboratory/California Institute of "
        "Technology. WISE and NEOWISE are funded by the National Aeronautics and Space Administration.\n"
    )

    def search(self, query: Query) -> Iterator[RemoteFrame]:
        bands, phases = sorted(set(map(_band, query.bands))) or [1, 2, 3, 4], set(map(_phase, query.phases))
        parameters = {
            "POS": f"{query.ra:.6f},{query.dec:.6f}",
            "SIZE": f"{query.size:.6f}",
            "INTERSECT": "OVERLAPS",
            "where": f"band in ({','.join(map(str, bands))})",
        }
        rows = query.get(f"{query.url or _URL}/ibe/search/{_ALL_PHASES}", parameters, _rows)
        for band in bands:
            own = [row for row in rows if row["band"] == band and (not phases or _phase_of(row) in phases)]
            bright = _bright_sky(own)
            yield from (_frame(row, query, _flaw(row, bright, "3-band" in phases)) for row in own)


def _band(word: str) -> int:
    if not re.fullmatch(r"(?i)w?[1-4]", word):
        raise InputError(f"WISE has no band {word!r}. Allowed: W1, W2, W3, W4")
    return int(word[-1])


def _phase(word: str) -> str:
    known, plain = {name.replace("-", ""): name for name in _PHASES}, re.sub(r"[-_]", "", word.lower())
    if (key := _ALIASES.get(plain, plain)) not in known:
        raise InputError(f"WISE has no phase {word!r}. Allowed: {', '.join(_PHASES)}")
    return known[key]


def _phase_of(row: Row) -> str:
    return next((name for name, end in _PHASES.items() if row["mjd_obs"] < end), "")


def _rows(reply: bytes) -> list[Row]:
    """Of an IPAC table, cut at the header's bars. It is read here so that a reply which is cut short is noticed."""
    lines = [line for line in reply.decode("latin-1").splitlines() if line.strip() and not line.startswith("\\")]
    if not lines or not lines[0].startswith("|"):
        raise ValueError(f"the reply is no table: {' '.join(reply[:200].decode('latin-1').split())!r}")
    bars = [match.start() for match in re.finditer(r"\|", lines[0])]
    cells = [[line[a + 1 : b + 1].strip(" |") for a, b in pairwise(bars)] for line in lines]
    if lacking := [name for name in _REQUIRED if name not in cells[0]]:
        raise ValueError(f"the table has no column {lacking[0]}")
    if not reply.endswith(b"\n") and len(lines[-1]) < bars[-1]:
        raise ValueError("the table is cut short")
    texts = [dict(zip(cells[0], each, strict=True)) for line, each in zip(lines, cells, strict=True) if line[0] != "|"]
    return [row | {key: _number(row.get(key, "")) for key in (*_REQUIRED[1:], *_FIGURES)} for row in texts]


def _number(text: str) -> float:
    return math.nan if text in ("", "null") else float(text)


def _near_the_moon(row: Row) -> bool:
    return bool(row["moon_sep"] < _NEAR_THE_MOON or row.get("moon_masked", "")[int(row["band"]) - 1 :][:1] == "1")


def _bright_sky(rows: list[Row]) -> float:
    """The level, in DN, that frames far from the Moon do not reach."""
    dark = np.array([row["modeint"] for row in rows if not _near_the_moon(row) and not row["qual_frame"] <= 0])
    if len(dark := dark[np.isfinite(dark)]) < 3:
        return math.inf
    usual = robust.median(dark)
    return usual + max(5 * robust.sigma(dark - usual), 0.1 * abs(usual))


def _flaw(row: Row, bright: float, warm: bool) -> str:
    """A figure that is null is no flaw."""
    if row["qual_frame"] <= 0:
        return "its quality score is 0"
    if row["band"] >= 3 and row["dtanneal"] <= _ANNEAL:
        return f"it was taken within {_ANNEAL} s of an anneal"
    if row["band"] == 4 and _W4_TEST[0] <= row["scan_id"] <= _W4_TEST[1]:
        return "it was taken during a test of W4's bias voltage"
    if row["band"] >= 3 and _phase_of(row) == "3-band" and not warm:
        return "the telescope was warming up (the phase 3-band asks for such frames)"
    if row["moon_sep"] < _MOONLIT:
        return f"the Moon was within {_MOONLIT} degrees"
    return "the Moon was near and its sky is bright" if _near_the_moon(row) and row["modeint"] > bright else ""


def _frame(row: Row, query: Query, flaw: str) -> RemoteFrame:
    scan, band = row["scan_id"], int(row["band"])
    # Paths are made of these, so nothing else may pass.
    if not (re.fullmatch(r"[0-9]{5}[a-z]", scan) and row["frame_num"] in range(1000)):
        name = f"unnamed-{zlib.crc32(repr(row).encode()):08x}.fits"
        flaw = "the archive gave it no valid scan and frame number"
        return RemoteFrame(files={name: ""}, band=f"W{band}", mjd=row["mjd_obs"], megabytes=0, skipped=flaw)
    stem = f"{scan}{row['frame_num']:03.0f}-w{band}"
    place = f"{query.url or _URL}/ibe/data/{_ALL_PHASES}/{scan[-2:]}/{scan}/{stem[6:9]}/{stem}"
    cut = f"?center={query.ra:.6f},{query.dec:.6f}&size={query.size * 3600:.6g}arcsec"
    kinds = {"int": "", "unc": ".gz", "msk": ".gz"}
    side = min(query.size * 3600 / 2.75 + 1, 1016) / (2 if band == 4 else 1)
    return RemoteFrame(
        files={f"{stem}-{kind}-1b.fits": f"{place}-{kind}-1b.fits{end}{cut}" for kind, end in kinds.items()},
        band=f"W{band}",
        mjd=row["mjd_obs"],
        megabytes=len(kinds) * (4 * side**2 + 3e4) / 1e6,
        skipped=flaw,
        columns={key: row[key] for key in _FIGURES},
    )

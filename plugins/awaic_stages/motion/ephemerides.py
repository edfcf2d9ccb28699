"""Reading a track: a table of mjd, ra and dec, or a reply of JPL Horizons or of IRSA's MOST."""

import re
from datetime import datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from awaic import InputError
from awaic_stages.tables import column, directions, read_table, text_of

if TYPE_CHECKING:
    from astropy.table import Table

_JD_OF_MJD_ZERO = 2400000.5
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_DATE = re.compile(r"\s*(\d{4})-([A-Z][a-z]{2})-(\d\d) (\d\d):(\d\d)(?::([\d.]+))?")
_JD = re.compile(r"[\s,]*(2\d{6}\.\d+)")
_SEXAGESIMAL = re.compile(r"(\d\d) (\d\d) (\d\d\.\d+)[ ,]+([-+])(\d\d) (\d\d) (\d\d\.\d+)")
_DEGREES = re.compile(r"(\d{1,3}\.\d{4,})[ ,]+([-+]?\d{1,2}\.\d{4,})")


def read_track(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Rising times as MJD in UTC, and ICRS unit vectors."""
    try:
        text = text_of(path) or ""
        table = _horizons(text) if "$$SOE" in text or "Horizons API" in text else read_table(path)
        times = column(table, "mjd", "mjd_obs", "mjd-obs", "datetime_jd", "jd")
        if times is None:
            raise InputError(f"it has no column mjd; its columns are {', '.join(table.colnames[:12])}")
        if times.dtype.kind not in "iuf":
            odd = next((each for each in map(str, times) if not re.fullmatch(r"[0-9]+\.?[0-9]*", each)), "")
            raise InputError(f"its column {times.name} holds {odd!r}, which is not a number")
        vectors = directions(table, ("ra_obj", "ra"), ("dec_obj", "dec"))
        times = np.ma.filled(np.ma.asarray(times, float), np.nan)
        known = np.isfinite(times) & np.isfinite(vectors).all(axis=1)
        if not known.all():
            raise InputError(f"its row {np.argmin(known) + 1} lacks a time or a position")
        # MOST has a row for each band of an exposure.
        times, first = np.unique(np.where(times > _JD_OF_MJD_ZERO, times - _JD_OF_MJD_ZERO, times), return_index=True)
        if len(times) < 2:
            raise InputError("a track needs positions at two times or more")
    except InputError as error:
        raise InputError(f"the track {path}: {error}") from error
    return np.asarray(times), vectors[first]


def _horizons(text: str) -> "Table":
    """An observer table whose first quantity is the astrometric position, with or without commas."""
    from astropy.table import Table

    head, start, rest = text.replace("\\n", "\n").partition("$$SOE")
    if not start:
        raise InputError(f"Horizons gave no table, but: {' '.join(head.split()[-16:])}")
    titles = next((line for line in reversed(head.splitlines()) if "Date_" in line), "")
    first = re.search(r"R\.A\.\S*", titles)
    if not (first and re.search("ICRF|J2000", first[0]) and "UT" in titles):
        raise InputError("Horizons's table needs times in UT, and the astrometric RA and Dec (quantity 1) in the ICRF")
    return Table(
        rows=[_row(line) for line in rest.partition("$$EOE")[0].splitlines() if re.match(r"\s*\d", line)] or None,
        names=("mjd", "ra", "dec"),
    )


def _row(line: str) -> tuple[float, float, float]:
    mjd, rest = np.nan, line
    if (date := _DATE.match(rest)) and date[2] in _MONTHS:
        day = datetime(int(date[1]), _MONTHS.index(date[2]) + 1, int(date[3]), int(date[4]), int(date[5]))
        mjd, rest = (day - datetime(1858, 11, 17)) / timedelta(days=1) + float(date[6] or 0) / 86400, rest[date.end() :]
    if julian := _JD.match(rest):
        mjd, rest = float(julian[1]) - _JD_OF_MJD_ZERO, rest[julian.end() :]
    # Before the position there are only marks for daylight and the Moon.
    rest = re.sub(r"^\D*", "", rest)
    if angles := _SEXAGESIMAL.match(rest):
        hours, degrees = (
            float(a) + float(b) / 60 + float(c) / 3600 for a, b, c in (angles.group(1, 2, 3), angles.group(5, 6, 7))
        )
        return mjd, 15 * hours, -degrees if angles[4] == "-" else degrees
    if angles := _DEGREES.match(rest):
        return mjd, float(angles[1]), float(angles[2])
    raise InputError(f"this row of Horizons's table has no position: {line.strip()[:60]!r}")

"""Reading the tables of positions that users give."""

import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from awaic import InputError
from awaic_stages.sky import unit_vectors

if TYPE_CHECKING:
    from astropy.table import Table

MOST_BYTES = 200_000_000


def text_of(path: Path) -> str | None:
    """None for a binary file."""
    try:
        if path.stat().st_size > MOST_BYTES:
            raise InputError(f"it is over {MOST_BYTES // 10**6} MB; keep the rows that you need")
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror})") from error
    if raw.startswith((b"SIMPLE", b"\x1f\x8b")):
        return None
    text = raw.decode("utf-16" if raw.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig", "replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_table(path: Path) -> "Table":
    """CSV, ECSV, IPAC, VOTable, FITS, or columns parted by spaces."""
    from astropy.table import Table

    text = text_of(path)
    start = (text or "").lstrip()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if text is None:
                return Table.read(path, format="fits")
            if start.startswith("<"):
                return Table.read(path, format="votable", table_id=0)
            lines = [line for line in text.split("\n") if line.strip(" \t,;")]
            if start.startswith(("# %ECSV", "\\", "|")):
                return Table.read(lines, format="ascii.ecsv" if start[0] == "#" else "ascii.ipac")
            return _delimited(lines)
    except Exception as error:  # each of astropy's readers has its own
        raise InputError(f"it is not a table that can be read ({' '.join(str(error).split())[:120]})") from error


def _delimited(lines: list[str]) -> "Table":
    """The header is the line that names ra, also under a title or in a comment. A row of units may follow it."""
    from astropy.table import Table

    if not lines:
        raise ValueError("it is empty")
    plain = [n for n, line in enumerate(lines) if not re.match(r"\s*(#(?![A-Z/0]+[!?]|N/A)|```)", line)]
    numbers = next((n for n in plain if len(re.findall(r"\d[.,]\d", lines[n])) > 1), len(lines))
    named = [n for n in range(numbers) if re.search(r"(?i)(?<![a-z])ra(j2000)?(?![a-z]).*de|dec.*\bra\b", lines[n])]
    first = next((n for n in named if n in plain), named[-1] if named else plain[0])
    header, rows = lines[first].lstrip("# "), [lines[n] for n in plain if n > first]
    mark = next((each for each in ";\t," if each in header), " ")
    if rows and not re.search(r"\d", rows[0]):
        if re.search(r"(?i)rad|hour|\bh\b|arc", rows[0]):
            raise ValueError(f"its units must be degrees, and are {rows[0].strip()!r}")
        rows = rows[1:]
    rows = rows if mark == "," else [re.sub(r"(?<=\d),(?=\d)", ".", row) for row in rows]
    return Table.read([header, *rows], format="ascii.basic", delimiter=mark, guess=False)


def column(table: "Table", *names: str) -> Any:
    """The first of these, in any case; None if there is none."""
    known = {name.strip().lower(): name for name in table.colnames}
    return next((table[known[name]] for name in names if name in known), None)


def directions(table: "Table", ra: tuple[str, ...], dec: tuple[str, ...]) -> np.ndarray:
    """Unit vectors, from degrees, any stated unit, or sexagesimal text. A blank gives NaN."""
    from astropy.coordinates import Angle

    angles = []
    for names, sexagesimal in ((ra, "hourangle"), (dec, "deg")):
        values = column(table, *names)
        if values is None:
            raise InputError(
                f"it has no column {min(names, key=len)}; its columns are {', '.join(table.colnames[:12])}"
            )
        try:
            if values.dtype.kind in "US":
                angles.append(Angle([str(each).strip() for each in values], sexagesimal).rad)
            else:
                unit = values.unit if values.unit is not None and values.unit.is_equivalent("deg") else "deg"
                angles.append(Angle(np.ma.filled(np.ma.asarray(values, float), np.nan), unit).rad)
        except (TypeError, ValueError) as error:
            raise InputError(f"its column {values.name} does not hold angles ({str(error)[:80]})") from error
    longitude, latitude = angles
    if (np.abs(latitude) > np.pi / 2 + 1e-9).any():
        raise InputError("a declination is beyond the pole")
    return unit_vectors(longitude, latitude)

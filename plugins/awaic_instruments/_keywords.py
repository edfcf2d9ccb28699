"""The many spellings of what every header says: time, exposure, band, gain and saturation."""

import math
import re
import warnings
from contextlib import suppress

from awaic import InputError
from awaic.plugin import FitsFile
from awaic_instruments._common import SECONDS_PER_DAY, middle, mjd_of, text

EXPOSURES = ("EXPTIME", "EXPOSURE", "XPOSURE", "EXP_TIME", "EXPOS", "ITIME", "INTTIME")
_BANDS = (
    "FILTER",
    "BAND",
    "FILTNAM",
    "FILTNAME",
    "FILTERID",
    "FPA.FILTER",
    "INSFLNAM",
    "FILTER01",
    "ESO INS FILT1 NAME",
)
_WHEELS = ("FILTER1", "FILTER2", "FILTNAM1", "FILTNAM2")
_STARTS = ("MJD-OBS", "MJD_OBS", "MJD-BEG", "MJDOBS", "OBSMJD", "MJDATE", "EXPSTART")
_CLOCKS = ("TIME-OBS", "UTSTART", "UT", "UTC-OBS", "UTC", "TIME_OBS")
_SATURATIONS = ("SATURATE", "SATLEVEL", "SATURATION", "SATUR", "SAT_LEV", "CELL.SATURATION")
_JD_OF_MJD_ZERO = 2400000.5
# Seconds ahead of TAI.
_SCALES = {"TAI": 0.0, "IAT": 0.0, "TT": 32.184, "TDT": 32.184, "ET": 32.184, "TDB": 32.184, "GPS": -19.0}


def lenient(file: FitsFile, chip: int | None, *keys: str) -> float | None:
    """A keyword that nobody asked for, and that does not change the co-add, must not stop a run."""
    with suppress(InputError):
        return file.number(*keys, hdu=chip)
    return None


def as_mjd(value: object) -> float | None:
    """From an MJD, a JD, or an ISO date with its time."""
    try:
        days = float(str(value))
    except ValueError:
        return mjd_of(str(value)) if len(str(value)) > len("2000-01-01") else None
    return None if not 0 < days < math.inf else days - _JD_OF_MJD_ZERO if days > _JD_OF_MJD_ZERO else days


def time_of(file: FitsFile, chip: int | None, exposure: float | None) -> float | None:
    """The middle of the exposure, on the header's own time scale."""
    for keys, is_start in ((("MJD-AVG", "MJD-MID", "DATE-AVG"), False), ((*_STARTS, "DATE-OBS", "DATE-BEG"), True)):
        if mjd := next(filter(None, (as_mjd(file.keyword(key, hdu=chip)) for key in keys)), None):
            return middle(mjd, exposure) if is_start else mjd
    day = text(file, "DATE-OBS", hdu=chip) or ""
    if old := re.fullmatch(r"(\d\d)/(\d\d)/(\d\d)", day):
        day = f"19{old[3]}-{old[2]}-{old[1]}"
    starts = [
        mjd_of(f"{day}T{clock.zfill(8)}") for key in _CLOCKS if (clock := text(file, key, hdu=chip)) and ":" in clock
    ]
    starts += [as_mjd(file.keyword(key, hdu=chip)) for key in ("MJD", "JD-OBS", "JD")]
    return middle(next(filter(None, starts), None), exposure)


def in_utc(file: FitsFile, chip: int | None, mjd: float | None) -> float | None:
    ahead = _SCALES.get((text(file, "TIMESYS", hdu=chip) or "").upper())
    if mjd is None or ahead is None or not 36934 < mjd < 1e5:
        return mjd
    import erfa

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of years beyond the table of leap seconds
        return float(erfa.taiutc(_JD_OF_MJD_ZERO, mjd - ahead / SECONDS_PER_DAY)[1])


def band_of(file: FitsFile, chip: int | None) -> str | int | None:
    band = file.keyword(*_BANDS, hdu=chip)
    if band is None:
        names = (text(file, key, hdu=chip) for key in _WHEELS)
        band = "+".join(name for name in names if name and not re.match(r"(?i)clear|open|empty|none", name)) or None
    if band is not None:
        return band if type(band) is int else str(band)
    if wavelength := lenient(file, chip, "WAVELNTH", "WAVELEN", "WAVELENG"):
        return f"{wavelength:g}"
    spectral = next((n for n in (3, 4) if (text(file, f"CTYPE{n}", hdu=chip) or "").upper().startswith("FREQ")), None)
    if (hertz := lenient(file, chip, *([f"CRVAL{spectral}"] if spectral else ["RESTFRQ", "RESTFREQ"])) or 0) > 0:
        # Maps of one survey differ a little in their mean frequency.
        return f"{float(f'{hertz / 1e9:.2g}'):g} GHz"
    return None


def saturation_of(file: FitsFile, chip: int | None) -> float | None:
    """The stated level, or the most that the integers can hold if that is less."""
    levels = [level for level in [lenient(file, chip, *_SATURATIONS)] if level and level > 0]
    bits = lenient(file, chip, "ZBITPIX", "BITPIX")
    if bits in (8, 16) and lenient(file, chip, "BSCALE") in (None, 1) and lenient(file, chip, "ZSCALE") is None:
        levels.append((255 if bits == 8 else 32767) + (lenient(file, chip, "BZERO") or 0))
    return min(levels, default=None)


def is_combined(file: FitsFile, chip: int | None) -> bool:
    maker = text(file, "SOFTNAME", "CREATOR", hdu=chip) or ""
    counts = (lenient(file, chip, key) or 0 for key in ("NCOMBINE", "NDRIZIM", "STACKCNT", "NUMFRMS", "NINPUTS"))
    return max(counts) > 1 or maker.startswith("awaic ")

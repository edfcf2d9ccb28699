"""What the user asks for, checked before anything is sent."""

import datetime
import math
import re
from typing import Any
from urllib.parse import urlsplit

from astropy.coordinates import SkyCoord, name_resolve
from astropy.time import Time
from pydantic import ValidationError

from awaic._config.options import to_angle
from awaic._config.sections import GridOptions
from awaic._errors import InputError

_LARGEST_DEGREES = 5


def position_of(target: Any) -> tuple[float, float]:
    """ICRS degrees. Only what cannot be coordinates is sent to the name service."""
    try:
        place: Any = GridOptions(center=target).center
    except ValidationError as error:
        if not isinstance(target, str) or re.fullmatch(r"[\d\s.,:+-]*", target):
            raise InputError(f"the target {target!r} {error.errors()[0]['ctx']['error']}, or a name") from None
        try:
            place = name_resolve.get_icrs_coordinates(target, cache=False)
        except (name_resolve.NameResolveError, OSError) as failure:
            raise InputError(
                f'the name {target!r} could not be resolved. Check it, or give coordinates such as "202.47 47.195". '
                f"The name service said: {failure}"
            ) from None
    ra, dec = (place.icrs.ra.deg, place.icrs.dec.deg) if isinstance(place, SkyCoord) else place
    return float(ra) % 360, float(dec)


def degrees_of(size: Any) -> float:
    try:
        degrees = float(to_angle(size).to_value("deg"))
    except ValueError:
        raise InputError(f'the size {size!r} needs to be an angle with its unit, such as "10 arcmin"') from None
    if not 0 < degrees <= _LARGEST_DEGREES:
        raise InputError(f"the size must be above 0 and at most {_LARGEST_DEGREES} deg, not {degrees:g} deg")
    return degrees


def words_of(given: Any) -> tuple[str, ...]:
    """From "1,2", 1 or ["W1", "W2"]."""
    parts = () if given is None else given if isinstance(given, list | tuple | set) else [given]
    return tuple(word for part in parts for word in re.split(r"[\s,]+", str(part)) if word)


def span_of(start: Any, end: Any) -> tuple[float, float]:
    """As MJD. An end that is a plain date includes that day."""
    first, last = -math.inf if start is None else _mjd(start), math.inf if end is None else _mjd(end)
    last += bool(re.fullmatch(r"\d{4}-\d\d-\d\d", str(end)))
    if first >= last:
        raise InputError(f"the start, {start}, is not before the end, {end}")
    return first, last


def _mjd(moment: Any) -> float:
    try:
        if not re.fullmatch(r"[\d.]+", str(moment)):
            return float(Time(moment.isoformat() if isinstance(moment, datetime.date) else moment).mjd)
        if 15_000 < float(moment) < 100_000:
            return float(moment)
    except ValueError:
        pass
    raise InputError(f"{moment!r} is neither a date such as 2014-06-30 nor an MJD")


def address_of(url: str | None) -> str | None:
    if url is None:
        return None
    try:
        parts = urlsplit(url)
        usable = parts.scheme in ("http", "https") and parts.hostname and not parts.query and parts.port != 0
    except ValueError:
        usable = False
    if not usable:
        raise InputError(f"the archive's address {url!r} must be like https://host or http://host:port")
    return url.rstrip("/")

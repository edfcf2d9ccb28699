"""How options are declared: typed, documented fields, from which TOML keys, validation and help all come."""

import re
from typing import Annotated, Any

import astropy.units as u
import numpy as np
from pydantic import BaseModel, ConfigDict, PlainSerializer, PlainValidator

_PIXELS = "(px|pix|pixels?)"


class Options(BaseModel):
    '''Base class of plugins. Each annotated attribute is an option, and the string under it is its help.

    Instances are immutable, and an unknown option is an error. A `~pathlib.Path` option in a TOML file is relative
    to that file. Constraints and validators are pydantic's.

    Examples
    --------
    >>> class Smooth(Options):
    ...     width: float = 2.0
    ...     """Width of the kernel in pixels."""
    >>> Smooth(width=3).width
    3.0
    '''

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        use_attribute_docstrings=True,
        arbitrary_types_allowed=True,
        allow_inf_nan=False,
        defer_build=True,
    )


def to_angle(value: Any) -> u.Quantity:
    if isinstance(value, str):
        value = re.sub(rf"(?i)\s*(/|\bper\b)\s*{_PIXELS}\s*$", "", value)
        value = re.sub(r"(?i)\b(arcsec|arcmin|deg)(ond|ute|ree)?s?\b", lambda match: match[1].lower(), value)
        value = value.replace("''", '"').replace('"', " arcsec").replace("'", " arcmin")
    elif isinstance(value, u.Quantity) and (value.unit * u.pix).is_equivalent(u.deg):
        value = value * u.pix
    try:
        angle = u.Quantity(value)
    except (TypeError, ValueError):
        angle = None
    if angle is None or not angle.unit.is_equivalent(u.deg) or not angle.isscalar or not np.isfinite(angle):
        raise ValueError('needs an angle with its unit, such as "1.375 arcsec" or "30 deg"')
    return angle


def _to_positive_angle(value: Any) -> u.Quantity:
    angle = to_angle(value)
    if angle <= 0:
        raise ValueError("must be greater than zero")
    return angle


def to_length(value: Any) -> u.Quantity:
    """An angle, or a number of frame pixels."""
    if isinstance(value, str) and (pixels := re.fullmatch(rf"(?i)\s*(\d+\.?\d*|\.\d+)\s*{_PIXELS}\s*", value)):
        value = float(pixels[1]) * u.pix
    if not (isinstance(value, u.Quantity) and value.unit == u.pix and value.isscalar):
        try:
            value = to_angle(value)
        except ValueError:
            raise ValueError(
                'needs an angle with its unit, such as "1.375 arcsec", or frame pixels: "2.5 px"'
            ) from None
    if not 0 < value.value < np.inf:
        raise ValueError("must be greater than zero")
    return value


def in_arcseconds(length: u.Quantity, pixel_scale: float) -> float:
    return float(length.value * pixel_scale if length.unit == u.pix else length.to_value(u.arcsec))


def spell_quantity(quantity: u.Quantity) -> str:
    return f"{float(quantity.value)!r} {quantity.unit}"


def _to_template(value: Any) -> int:
    if isinstance(value, str) and re.fullmatch(r"\s*\d+(\s*[, ]\s*\d+)+\s*|\s*\d+,\s*", value):
        value = [int(bit) for bit in re.findall(r"\d+", value)]
    if isinstance(value, list | tuple) and all(isinstance(bit, int | np.integer) and 0 <= bit < 32 for bit in value):
        return sum(1 << int(bit) for bit in set(value))
    if isinstance(value, int | np.integer) and not isinstance(value, bool) and 0 <= value < 2**32:
        return int(value)
    raise ValueError("needs a template from 0 to 4294967295, or a list of bits from 0 to 31")


Angle = Annotated[u.Quantity, PlainValidator(_to_positive_angle), PlainSerializer(spell_quantity)]
"""The type of an option that is a positive angle: a quantity in Python, a string such as "6 arcsec" in TOML."""

Length = Annotated[u.Quantity, PlainValidator(to_length), PlainSerializer(spell_quantity)]
"""The type of an option that is a positive angle or a number of frame pixels."""

SignedAngle = Annotated[u.Quantity, PlainValidator(to_angle), PlainSerializer(spell_quantity)]

Bits = Annotated[int, PlainValidator(_to_template)]
"""The type of an option that selects mask bits: an integer template, or a list of bit numbers."""

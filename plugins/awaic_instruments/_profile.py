"""What all the built-in profiles share: the user's overrides, and the conventions that hold for any instrument."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated, Any, Self

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, model_validator

from awaic import InputError
from awaic.plugin import FitsFile, Frame, Options
from awaic_instruments import _conventions as conventions
from awaic_instruments import _keywords as keywords
from awaic_instruments._common import Between, middle, per_exposure
from awaic_instruments._stored import linear, section_of

# A number is a number even in quotes.
_NUMBER_FIRST = Field(union_mode="left_to_right")
Extension = Annotated[NonNegativeInt | str, _NUMBER_FIRST]


class Profile(Options):
    """A subclass gives `detect` and `read`."""

    uncertainty: Extension | None = None
    """The extension with the uncertainty, by name or number, or "none". Default: the profile's."""
    uncertainty_kind: conventions.Kind | None = None
    """What the uncertainty holds: "sigma", "variance", or "weight" for an inverse variance. Default: the profile's."""
    mask: Extension | None = None
    """The extension with the mask, or "none". Default: the profile's."""
    valid_range: tuple[float, float] | None = None
    """Drop the pixels at or beyond these two values, such as [0, 60000]."""
    saturation: Annotated[PositiveFloat | str, _NUMBER_FIRST] | None = None
    """The value from which pixels are saturated, or its keyword. Default: SATURATE or the like, or the most that the
    file's integers hold."""
    unit: str | None = None
    """The unit of the pixels, such as "adu". Default: BUNIT."""
    zero_point: Annotated[float | str, _NUMBER_FIRST] | None = None
    """The magnitude of one unit, or its keyword. Here and below, "none" reads no keyword."""
    zero_point_per_second: bool = False
    """The zero point is that of one unit per second, while the pixels hold the whole exposure."""
    band: str | None = None
    """The keyword that names the band; "none" lets bands be mixed."""
    time: str | None = None
    """The keyword with the start of the exposure, as an MJD, a JD or an ISO date."""
    exposure: Annotated[PositiveFloat | str, _NUMBER_FIRST] | None = None
    """Seconds, or their keyword."""
    gain: Annotated[PositiveFloat | str, _NUMBER_FIRST] | None = None
    """Electrons per unit, or their keyword, from which uncertainties are made."""
    read_noise: Annotated[NonNegativeFloat | str, _NUMBER_FIRST] | None = None
    """Electrons, or their keyword."""

    @model_validator(mode="after")
    def _range_rises(self) -> Self:
        if self.valid_range and self.valid_range[0] >= self.valid_range[1]:
            raise ValueError("valid_range needs the lower value first")
        return self

    def read(self, file: FitsFile) -> Iterator[Frame]:
        """The frames as the instrument's documents describe them."""
        raise NotImplementedError

    def frames(self, file: FitsFile) -> Iterator[Frame]:
        if getattr(self, "image", None) is None and (what := conventions.by_product(file)):
            file.pass_over(what)
            return
        shared: dict[int | None, dict[str, Any]] = {}
        planes: dict[int | None, int] = {}
        for frame in self.read(file):
            chip = file.hdu_of(frame.geometry)
            if chip not in shared:
                shared[chip] = _by_convention(file, chip, frame)
            planes[chip] = planes.get(chip, -1) + 1
            frame = replace(
                frame, mjd=keywords.in_utc(file, chip, frame.mjd), data=linear(file, chip, frame.data), **shared[chip]
            )
            yield self._overridden(file, chip, frame, planes[chip])

    def _overridden(self, file: FitsFile, chip: int | None, frame: Frame, plane: int) -> Frame:
        changes: dict[str, Any] = {
            key: _number(file, chip, value)
            for key in ("saturation", "zero_point", "exposure", "gain", "read_noise")
            if (value := getattr(self, key)) is not None
        }
        changes |= {key: value for key in ("unit", "uncertainty_kind") if (value := getattr(self, key))}
        if self.band:
            band = _required(file, chip, self.band)
            changes["band"] = band if band is None or type(band) is int else str(band)
        if self.valid_range:
            changes["data"] = Between(frame.data, *self.valid_range)
        frame = replace(frame, **changes, **self._companions(file, chip, plane))
        if self.time:
            frame = replace(frame, mjd=self._time(file, chip, (2 * plane + 1) * (frame.exposure or 0)))
        if self.zero_point_per_second:
            if frame.zero_point is None:
                file.warn("instrument.zero_point_per_second has no effect without a zero point.")
            frame = replace(frame, zero_point=per_exposure(frame.zero_point, frame.exposure))
        return frame

    def _companions(self, file: FitsFile, chip: int | None, plane: int) -> dict[str, Any]:
        changes: dict[str, Any] = {}
        for key in ("uncertainty", "mask"):
            if (extension := getattr(self, key)) == "none":
                changes[key] = None
            elif extension is not None:
                found = conventions.named(file, extension)
                alike = [n for n in found if file.keyword("EXTVER", hdu=n) == file.keyword("EXTVER", hdu=chip)]
                planes = file.planes((alike or found)[0])
                changes[key] = planes[plane % len(planes)]
        return changes

    def _time(self, file: FitsFile, chip: int | None, seconds: float) -> float | None:
        value = _required(file, chip, self.time or "none")
        if value is not None and keywords.as_mjd(value) is None:
            raise InputError(f"keyword {self.time} = {value!r} is not an MJD, a JD or an ISO date")
        return keywords.in_utc(file, chip, middle(keywords.as_mjd(value), seconds))


def _by_convention(file: FitsFile, chip: int | None, frame: Frame) -> dict[str, Any]:
    changes: dict[str, Any] = {"combined": keywords.is_combined(file, chip)}
    if frame.exposure is not None and frame.exposure <= 0:
        file.warn(
            f"its exposure time of {frame.exposure:g} cannot be right, and was not used. See instrument.exposure."
        )
        changes["exposure"] = None
    if (scale := keywords.lenient(file, chip, "FLXSCALE")) is not None:
        if scale <= 0:
            raise InputError(f"its FLXSCALE is {scale:g}, which means that it could not be calibrated")
        changes["flux_scale"] = scale
    major, minor, angle = (keywords.lenient(file, chip, key) for key in ("BMAJ", "BMIN", "BPA"))
    if major and major > 0:
        changes["beam"] = (major, minor or major, angle or 0.0)
    if chip is not None:
        changes["section"] = section_of(file, chip, frame.data)
    # A level in counts says nothing of pixels that were turned into rates or fluxes.
    in_counts = not re.search(r"(?i)/|jy|mag", frame.unit or "")
    if in_counts and not (frame.mask is not None and frame.saturation_bits) and not file.keyword("BSOFTEN", hdu=chip):
        changes["saturation"] = keywords.saturation_of(file, chip)
    return changes


def _required(file: FitsFile, chip: int | None, key: str) -> object:
    if key == "none":
        return None
    if (value := file.keyword(key, hdu=chip)) is None:
        raise InputError(f"it has no keyword {key}")
    return value


def _number(file: FitsFile, chip: int | None, option: float | str) -> float | None:
    if isinstance(option, str):
        return None if _required(file, chip, option) is None else file.number(option, hdu=chip)
    return option

"""Telling bands apart, and bringing the frames of one band to one unit."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from awaic._errors import InputError, listing
from awaic._model import units
from awaic._model.frame import Frame


def by_band(frames: list[Frame]) -> dict[str | None, list[Frame]]:
    return _groups(frames, band_key)


def harmonise(frames: list[Frame]) -> list[Frame]:
    """Refuse mixed bands, and bring the frames to their commonest unit."""
    bands = by_band(frames)
    bands.pop(None, None)
    if len(bands) > 1:
        found = "".join(f"\n  band {each[0].band}: {listing((f.name for f in each), 4)}" for each in bands.values())
        found += "\nIf the planes are exposures, not colours, set instrument.cube = true." * ("green" in bands)
        raise InputError(
            f"the frames are in {len(bands)} bands; co-add one at a time, or all on one grid with --split band:{found}"
        )
    spellings = _groups(frames, lambda frame: frame.unit or None)
    common = max(spellings, key=lambda unit: (len(spellings[unit]), unit or ""))
    factors = {unit: 1.0 if unit == common else units.conversion(unit, common) for unit in spellings}
    if None in factors.values():
        found = "".join(
            f"\n  {unit or 'no unit'}: {listing((f.name for f in each), 4)}" for unit, each in spellings.items()
        )
        raise InputError(f"the frames' units (BUNIT) cannot be converted to one another:{found}")
    return [_converted(frame, common, factors[frame.unit or None] or 1.0) for frame in frames]


def band_key(frame: Frame) -> str | None:
    """Case tells Cousins R from Sloan r, but not Ha from HA."""
    band = None if frame.band is None else str(frame.band)
    return re.sub(r"[\s_-]+", "", band.lower()) if band and len(band) > 1 else band


def _converted(frame: Frame, unit: str | None, factor: float) -> Frame:
    zero_point = None if frame.zero_point is None else frame.zero_point + 2.5 * float(np.log10(factor))
    return replace(frame, unit=unit, scale=factor, zero_point=zero_point)


def _groups(frames: list[Frame], key: Callable[[Frame], Any]) -> dict[Any, list[Frame]]:
    groups: dict[Any, list[Frame]] = {}
    for frame in frames:
        groups.setdefault(key(frame), []).append(frame)
    return groups

"""Scaling by what the headers say: zero points and exposure times."""

import math
import re
from collections.abc import Sequence
from statistics import median
from typing import Annotated

from pydantic import Field

from awaic import InputError
from awaic.plugin import Grid, Job, Options, Products, Scaling, Stack
from awaic_stages.wording import names

_MOST_NAMED = 20
_PHYSICAL_UNIT = re.compile(r"(?i)jy|mgy|magg|\berg|\bW\b")


def is_physical(unit: str | None) -> bool:
    """Whether the unit itself is a calibration."""
    return bool(_PHYSICAL_UNIT.search(unit or "") or re.fullmatch(r"\s*[mu]?K(?![a-z]).*", unit or ""))


def exposure_factors(stack: Stack) -> list[float]:
    """To the median exposure, for pixels that hold a whole one. They are 1 for rates, and where a time is unknown."""
    unit, times = stack[0].unit or "", [frame.exposure or 0.0 for frame in stack]
    if min(times) <= 0 or is_physical(unit) or re.search(r"(?i)/|\bper\b|s\W*-1|cps|rate", unit):
        return [1.0] * len(stack)
    middle = median(times)
    # Shutters and clocks jitter.
    return [middle / time for time in times] if max(times) > 1.002 * min(times) else [1.0] * len(stack)


class Exposure(Options):
    """Scales each frame to the median exposure time. Frames whose unit is a rate are left as they are."""

    def check(self, stack: Stack, grid: Grid) -> None:
        if lacking := [n for n, frame in enumerate(stack) if not frame.exposure or frame.exposure < 0]:
            raise InputError(
                f'scaler "exposure" needs times, and {names(stack, lacking)} have none: set instrument.exposure'
            )

    def scale(self, stack: Stack, job: Job) -> Scaling:
        factors = exposure_factors(stack)
        return Scaling(factors, zero_point=common_zero_point(stack, factors))


def common_zero_point(stack: Stack, factors: Sequence[float]) -> float | None:
    """The median of the zero points that the frames have once they are scaled."""
    pairs = zip(stack, factors, strict=True)
    scaled = [frame.zero_point + 2.5 * math.log10(factor) for frame, factor in pairs if frame.zero_point is not None]
    return round(median(scaled), 6) if scaled else None


class ZeroPoint(Options):
    """Multiplies each frame so that all have one magnitude zero point. Frames without any are left as they are."""

    target: Annotated[float, Field(gt=-60, lt=60)] | None = None
    """The zero point of the products. Default: the instrument's custom (WISE: the Atlas's), or the frames' median."""

    def check(self, stack: Stack, grid: Grid) -> None:
        lacking = [frame.name for frame in stack if frame.zero_point is None]
        if lacking and len(lacking) < len(stack):
            names = ", ".join(lacking[:_MOST_NAMED]) + (" and others" if len(lacking) > _MOST_NAMED else "")
            raise InputError(
                f"{len(lacking)} of {len(stack)} frames have no zero point (MAGZP or the instrument's keyword), "
                f"while the others do: {names}. Leave them out, or scale by the stars with --set scaler.plugin=stars."
            )
        if lacking and self.target is not None:
            raise InputError("scaler.target needs zero points (MAGZP), and no frame has one")
        moved = self.target is not None and any(abs((f.zero_point or 0) - self.target) > 1e-6 for f in stack)
        if moved and _PHYSICAL_UNIT.search(stack[0].unit or ""):
            raise InputError(f"scaler.target would scale the values out of their unit, {stack[0].unit}; leave it out")
        for frame in stack:
            if frame.zero_point is not None and abs(frame.zero_point) > 60:
                raise InputError(f"{frame.name}: its zero point (MAGZP) of {frame.zero_point:g} cannot be a magnitude")

    def scale(self, stack: Stack, job: Job) -> Scaling:
        zero_points = [frame.zero_point for frame in stack if frame.zero_point is not None]
        if not zero_points:
            return Scaling([1.0] * len(stack), products=Products(warnings=_unequal_exposures(stack)))
        customary = {frame.target_zero_point for frame in stack}
        target = customary.pop() if self.target is None and len(customary) == 1 else self.target
        target = median(zero_points) if target is None else target
        return Scaling([10 ** (0.4 * (target - zero_point)) for zero_point in zero_points], zero_point=target)


def _unequal_exposures(stack: Stack) -> list[str]:
    times = [frame.exposure for frame in stack if frame.exposure]
    counts = (stack[0].unit or "adu").lower().rstrip("s") in ("adu", "dn", "ct", "count", "electron", "e-")
    if not (counts and times and max(times) > 1.02 * min(times)):
        return []
    return [
        f"The exposures run from {min(times):g} to {max(times):g} s, but the frames have no zero points, so they were "
        'not scaled. Set scaler.plugin = "auto".'
    ]

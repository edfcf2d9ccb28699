"""Scaling by the frames' own stars, and the choice between that and the headers."""

from typing import ClassVar

import numpy as np

from awaic import InputError
from awaic.plugin import Grid, Job, Options, Products, Scaling, Stack
from awaic_stages.scaling.zero_point import ZeroPoint, common_zero_point, exposure_factors, is_physical
from awaic_stages.stars.photometry import Brightness, brightness_of, mismatched, transparencies
from awaic_stages.wording import names

# Frames that agree this well are left exactly as they are.
_SIGMAS, _LEAST_DIFFERENCE = 4.5, 0.01


class Stars(Options):
    """Scales the frames so that the stars which they share agree, over all overlaps together.

    The scale is that of the clearest frames or, if frames have zero points, that of their median.
    """

    needs_stars: ClassVar[bool] = True

    def scale(self, stack: Stack, job: Job) -> Scaling:
        brightness = brightness_of(stack)
        if not np.isfinite(brightness.logs).any():
            raise InputError(
                'scaler "stars" needs three unsaturated stars that overlapping frames share, and found too few. '
                'Use scaler.plugin = "auto".'
            )
        return _by_stars(stack, brightness, always=True)


class Auto(ZeroPoint):
    """Scales by zero points or FLXSCALE if all frames have them, else by the stars, else by exposure times.

    It says which. Zero points are checked against the stars, and frames in a physical unit are left as they are.
    """

    def needs_stars(self, stack: Stack) -> bool:
        return len(stack) > 1 and not _calibration(stack)

    def check(self, stack: Stack, grid: Grid) -> None:
        known = [n for n, frame in enumerate(stack) if frame.zero_point is not None]
        super().check(stack.select(known) if known else stack, grid)

    def scale(self, stack: Stack, job: Job) -> Scaling:
        brightness, source = brightness_of(stack), _calibration(stack)
        if not source:
            return self._to_target(_by_stars(stack, brightness, always=False))
        if source == "zero points":
            stated = super().scale(stack, job)
            stated = _per_second(stack, stated, brightness)
        else:
            factors = [frame.flux_scale or 1.0 for frame in stack]
            stated = Scaling(factors, zero_point=common_zero_point(stack, factors))
        if len(set(stated.factors)) > 1 and not stated.products.notes:
            stated.products.notes.append(f"The frames were scaled by their {source}.")
        stated.products.metrics["method"] = source
        stated.products.warnings += mismatched(stack, brightness, np.array(stated.factors), source)
        columns = {"transparency": transparencies(brightness, np.array(exposure_factors(stack))).tolist()}
        return Scaling(stated.factors, zero_point=stated.zero_point, columns=columns, products=stated.products)

    def _to_target(self, scaling: Scaling) -> Scaling:
        if self.target is None or scaling.zero_point is None:
            return scaling
        factors = (np.array(scaling.factors) * 10 ** (0.4 * (self.target - scaling.zero_point))).tolist()
        return Scaling(factors, zero_point=self.target, columns=scaling.columns, products=scaling.products)


def _calibration(stack: Stack) -> str:
    """What puts every frame on one scale without the stars, if anything does."""
    scales, zero_points = ({getattr(frame, key) for frame in stack} for key in ("flux_scale", "zero_point"))
    if None not in zero_points and (len(zero_points) > 1 or None in scales or len(scales) == 1):
        return "zero points"
    if None not in scales and scales != {1}:
        return "FLXSCALE"
    return "unit" if is_physical(stack[0].unit) else ""


def _per_second(stack: Stack, stated: Scaling, brightness: Brightness) -> Scaling:
    """One zero point for unequal exposures is that of a count per second, unless the stars say otherwise."""
    by_time, zero_points = np.array(exposure_factors(stack)), [frame.zero_point or 0.0 for frame in stack]
    if np.ptp(np.log(by_time)) < 0.05 or np.ptp(zero_points) > 0.25 * 2.5 * np.ptp(np.log10(by_time)):
        return stated
    as_stated, timed = (np.abs(brightness.beyond(np.array(stated.factors) * each)) for each in (1, by_time))
    if not np.isfinite(timed).any():
        stated.products.warnings.append(
            "The exposures differ but the zero points hardly do, and too few stars can check them. If a zero point is "
            "that of one count per second, set instrument.zero_point_per_second = true."
        )
    elif np.nanmean(timed) < 0.5 * np.nanmean(as_stated):
        seconds = float(np.median([frame.exposure or 0 for frame in stack]))
        warning = (
            "The stars show that the zero points do not allow for the unequal exposures. They were taken to be those "
            "of one count per second; instrument.zero_point_per_second = true says so."
        )
        zero_point = (stated.zero_point or 0) + 2.5 * float(np.log10(seconds))
        return Scaling(
            (stated.factors * by_time).tolist(), zero_point=zero_point, products=Products(warnings=[warning])
        )
    return stated


def _by_stars(stack: Stack, brightness: Brightness, always: bool) -> Scaling:
    by_time = np.array(exposure_factors(stack))
    clear, known = transparencies(brightness, by_time), np.isfinite(brightness.logs)
    differ = np.abs(brightness.beyond(by_time)) > np.maximum(_SIGMAS * brightness.errors, _LEAST_DIFFERENCE)
    products, factors = Products(), by_time
    if always or differ.any():
        factors = by_time / np.where(known, clear, np.nanmedian(clear))
        products.metrics["method"] = "stars"
        products.notes.append(
            f"The frames were scaled by their stars: the least transparency is {np.nanmin(clear):.2f}."
        )
        if not known.all():
            products.warnings.append(
                f"Too few stars were matched to scale {names(stack, np.flatnonzero(~known).tolist())}, so they were "
                "taken to have the median transparency."
            )
    elif np.ptp(by_time) > 0:
        products.metrics["method"] = "exposure"
        products.notes.append(
            f"The frames were scaled by their exposure times{', and their stars agree' * bool(known.any())}."
        )
    lacking = [n for n, frame in enumerate(stack) if frame.zero_point is None]
    if 0 < len(lacking) < len(stack) and not known[lacking].all():
        raise InputError(
            f"{len(lacking)} of {len(stack)} frames have no zero point (MAGZP or the instrument's keyword), while the "
            f"others do, and too few stars can scale them: {names(stack, lacking)}. Leave them out, or co-add unscaled "
            "with --set scaler.plugin=none."
        )
    if not known.any() and len(stack) > 1:
        products.notes.append("The frames share too few stars to tell whether their transparency differs.")
    zero_point = common_zero_point(stack, factors.tolist())
    return Scaling(factors.tolist(), zero_point=zero_point, columns={"transparency": clear.tolist()}, products=products)

"""Choosing the frames: those that would do harm go, and any that the user's cuts name."""

import math
from collections.abc import Iterator
from itertools import islice
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from awaic import InputError
from awaic.plugin import Frame, FrameUpdate, FrameUpdates, Job, Options, Products, Stack
from awaic_stages.scaling.zero_point import exposure_factors
from awaic_stages.sky import degrees_of
from awaic_stages.stars import flags
from awaic_stages.stars.photometry import brightness_of, transparencies
from awaic_stages.wording import names

_OWN = ("mjd", "exposure", "zero_point", "level", "noise", "ra", "dec", "weight")
_OF_STARS = ("stars", "fwhm", "ellipticity", "transparency")
_LATER = ("scale", "background_offset", "outliers", "outlier_fraction")
# Stars that are twice as long as they are wide, where the other frames' are much rounder.
_TRAILED, _ROUNDER = 0.5, 0.25
# A frame is starless if it shows none of so many stars that it should show this clearly.
_EXPECTED_STARS, _EXPECTED_SNR = 5, 20


class Cuts(Options):
    """Drops the frames that would do harm, and those that fail the cuts."""

    harmful: bool = True
    """Drop frames that are wholly saturated, starless where the others have stars, or badly trailed."""
    at_least: dict[str, float] = {}  # noqa: RUF012
    """The least value of a column of frames.ecsv or of a header keyword, such as {transparency = 0.5}."""
    at_most: dict[str, float] = {}  # noqa: RUF012
    """The greatest value, such as {fwhm = 4.5, AIRMASS = 2}."""
    best: Annotated[float, Field(gt=0, le=1)] = 1.0
    """Keep this share of the frames: those in which faint stars have the highest signal-to-noise ratio."""

    _columns: ClassVar[tuple[str, ...]] = (*_OWN, *_OF_STARS, *_LATER, "shift")

    @property
    def keywords(self) -> list[str]:
        return [key for key in {**self.at_least, **self.at_most} if key not in self._columns]

    def needs_stars(self, stack: Stack) -> bool:
        return self.best < 1 or any(key in _OF_STARS for key in (*self.at_least, *self.at_most))

    def check(self, stack: Stack, grid: None) -> None:
        for key in (key for key in (*self.at_least, *self.at_most) if key in _LATER):
            raise InputError(f"[selection] cannot cut on {key}, which is measured only after the frames are chosen")

    def update(self, stack: Stack, job: Job) -> FrameUpdates:
        reasons = dict(_harmful(stack)) if self.harmful else {}
        products = Products()
        if reasons:
            products.notes.append(f"Dropped as harmful: {names(stack, sorted(reasons))}. frames.ecsv says why.")
        clear = np.full(len(stack), np.nan)
        if self.best < 1 or "transparency" in (*self.at_least, *self.at_most):
            clear = transparencies(brightness_of(stack), np.array(exposure_factors(stack)))
        for option, cuts, fails in (("at_least", self.at_least, np.less), ("at_most", self.at_most, np.greater)):
            for key, limit in cuts.items():
                values = clear if key == "transparency" else np.array([_value(frame, key) for frame in stack])
                if np.isnan(values).all():
                    raise InputError(f"selection.{option}: no frame has a value for the column or keyword {key!r}")
                if unknown := [n for n in np.flatnonzero(np.isnan(values)).tolist() if n not in reasons]:
                    products.warnings.append(f"{key} is unknown for {names(stack, unknown)}, so it did not cut them.")
                for n in np.flatnonzero(fails(values, limit)).tolist():
                    reasons.setdefault(n, f"its {key} is {values[n]:.6g}, and selection.{option} asks for {limit:g}")
        if self.best < 1:
            reasons |= self._worst(stack, clear, reasons)
        updates = {
            frame.name: FrameUpdate(
                dropped=reasons.get(n, ""), columns={"transparency": clear[n]} if clear[n] > 0 else {}
            )
            for n, frame in enumerate(stack)
        }
        return FrameUpdates(updates, products=products)

    def _worst(self, stack: Stack, clear: np.ndarray, gone: dict[int, str]) -> dict[int, str]:
        """A faint star's signal-to-noise ratio goes as its flux, over the sky's noise and its width."""
        widths = np.array([frame.columns.get("fwhm", np.nan) for frame in stack])
        if np.isnan(widths).all():
            raise InputError("selection.best ranks frames by their stars, and none were found")
        fluxes = np.where(np.isnan(clear), np.nanmin(clear) if np.isfinite(clear).any() else 1, clear)
        noises = np.array([frame.raw_noise * frame.scale or 1 for frame in stack]) * exposure_factors(stack)
        depths = np.nan_to_num(fluxes / (noises * widths))
        ranked = [n for n in np.argsort(-depths, kind="stable").tolist() if n not in gone]
        share = {n: depths[n] / (depths[ranked[0]] or 1) for n in ranked[max(round(self.best * len(ranked)), 1) :]}
        return {
            n: f"its stars have {each:.0%} of the best frame's S/N, which selection.best cuts"
            for n, each in share.items()
        }


def _value(frame: Frame, key: str) -> float:
    if key in ("ra", "dec"):
        return float(degrees_of(frame.geometry.center)[key == "dec"]) if frame.geometry.on_sky else math.nan
    value = getattr(frame, key) if key in _OWN else frame.columns.get(key, frame.keywords.get(key))
    try:
        return math.nan if value is None else float(value)
    except ValueError:
        raise InputError(f"{frame.name}: [selection] needs a number, and {key} = {value!r:.40}") from None


def _harmful(stack: Stack) -> Iterator[tuple[int, str]]:
    shapes = np.array([frame.columns.get("ellipticity", np.nan) for frame in stack])
    counts = np.array([frame.columns.get("stars", np.nan) for frame in stack])
    usual = float(np.nanmedian(shapes)) if np.isfinite(shapes).sum() >= 3 else np.nan
    starry = [n for n in np.argsort(-np.nan_to_num(counts), kind="stable").tolist() if counts[n] >= _EXPECTED_STARS]
    highest = max((frame.raw_level + 10 * frame.raw_noise for frame in stack if frame.raw_noise), default=0.0)
    by_time = exposure_factors(stack)
    for n, frame in enumerate(stack):
        flooded = not frame.raw_noise and frame.raw_level > 1.2 * highest > 0
        if flooded or (frame.saturation is not None and frame.raw_level >= frame.saturation and len(stack) > 1):
            yield n, "it is wholly saturated"
        elif shapes[n] > max(_TRAILED, usual + _ROUNDER) and usual >= 0 and len(frame.read_stars()) >= 3:
            yield n, f"its stars are trailed: their ellipticity is {shapes[n]:.2f}, and usually {usual:.2f}"
        elif counts[n] < 3 and (missing := _missing_stars(stack, n, starry, by_time)):
            yield n, f"it shows none of {missing} bright stars that other frames have there"


def _missing_stars(stack: Stack, position: int, starry: list[int], by_time: list[float]) -> int:
    """How many stars the frame should show clearly, if it shows none of them; else 0."""
    frame = stack[position]
    own = frame.read_stars()
    beside = (
        n for n in starry if np.linalg.norm(stack[n].geometry.center - frame.geometry.center) < frame.geometry.radius
    )
    for n in islice(beside, 3):
        other = stack[n]
        stars = other.read_stars()
        gain = by_time[n] / by_time[position]
        if frame.zero_point is not None and other.zero_point is not None:
            gain = 10 ** (0.4 * (frame.zero_point - other.zero_point))
        noisier = frame.raw_noise * frame.scale / ((other.raw_noise or np.inf) * other.scale * gain)
        stars = stars[flags.good(stars, _EXPECTED_SNR * max(min(noisier, 3), 1))]
        x, y = frame.geometry.to_pixels(other.geometry.to_sky(stars["x"], stars["y"])).T
        inside = (x > 8) & (x < frame.shape[1] - 9) & (y > 8) & (y < frame.shape[0] - 9)
        if inside.sum() >= _EXPECTED_STARS and len(own[own["flags"] & flags.SHARP == 0]) < 0.3 * inside.sum():
            places = np.rint([y[inside], x[inside]]).astype(int).T[:12].tolist()
            patches = (frame.read((slice(j - 8, j + 9), slice(i - 8, i + 9)), sigma=False).data for j, i in places)
            # A star that is badly out of focus is not found, but its light is there.
            excess = [np.mean(each[4:-4, 4:-4]) - np.median(each) for each in patches if np.isfinite(each).all()]
            if len(excess) >= 3 and np.median(excess) <= 0.4 * frame.noise:
                return int(inside.sum())
    return 0

"""Outliers against the median and the MAD of each pixel's stack: the paper's method."""

import math
from dataclasses import replace
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from awaic import InputError
from awaic.plugin import Angle, ArrayPlane, Footprint, Frame, Grid, Job, Outliers, Products, Stack
from awaic_stages.outliers.accounts import tell_of_defects, tell_of_trails
from awaic_stages.outliers.flags import Flagger, FlagStore, dropped_warnings
from awaic_stages.outliers.hot_pixels import Defects, defects_of
from awaic_stages.outliers.inspection import Findings, inspect, working_bytes
from awaic_stages.outliers.layout import common_grid, may_be_deep, shuffled
from awaic_stages.outliers.reference import HALO, NOTHING, PLANES, RATIOS, Reference, Summary, make_tile
from awaic_stages.outliers.static_sky import stars_in
from awaic_stages.outliers.statistics import MOST_SAMPLES
from awaic_stages.outliers.trail_profiles import neighbours_in_time
from awaic_stages.outliers.verdicts import Limits
from awaic_stages.wording import names

_TILE_SIDE = 512
_HELD_SHARE = 0.06
_MOST_SCALE_RATIO = 4
# Projection and the MAD's own bias leave at least this share of a frame's noise.
_LEAST_RATIO = 0.5
# A share of the largest value in play. A deviation below it may be rounding.
_ROUNDING = 1e-6
_GLOW_OVER_TYPICAL = 4.0
# The shallow test is made unless this share of the area is deep. It is given up for a frame with more outliers.
_DEEP_ENOUGH, _MOST_SHALLOW_SHARE = 0.7, 0.03
# The lower of two frames has a noise of its own, and is low on average. Faint stars are looked for more warily.
_SHALLOW_GAIN, _WARY_SNR = 1.3, 3.0


class MAD(Flagger):
    """Flag the pixels that lie far from the median of all frames at their place on the sky.

    Sigma is the smoothed scatter between the frames, and at least a frame's own noise. The test allows for gradients
    and for changes of seeing, so stars survive even when they are undersampled.
    """

    upper: Annotated[float, Field(gt=0)] = 5.0
    """Flag a pixel that is this many sigma above the median."""
    lower: Annotated[float, Field(gt=0)] = 5.0
    """Flag a pixel that is this many sigma below the median."""
    min_depth: Annotated[int, Field(ge=3, le=MOST_SAMPLES)] = 5
    """Outliers of any shape are looked for where at least this many frames overlap."""
    samples: Annotated[int, Field(ge=16, le=MOST_SAMPLES)] = 32
    """The most frames that make the median at one place. Every frame is tested against it."""
    pixel_scale: Angle | None = None
    """Of the common grid on which the frames are compared. Default: the frames' median."""
    source_snr: Annotated[float, Field(gt=0)] = 5.0
    """The median image holds a source where it is this many times its own noise above its local background."""
    source_inflation: Annotated[float, Field(ge=1)] = 1.25
    """On sources, `upper` is multiplied by this."""
    max_glow: Annotated[float, Field(gt=0)] = 1.0
    """Drop a frame with a broad pattern of more than this many sigma that the others lack. 5 keeps every frame."""

    trails: bool = True
    """Find satellite trails as lines, also those that no single pixel shows, and mask them with their wings."""
    near_stars: bool = True
    """Test the pixels on and beside stars against the profile of that frame's own stars."""
    hot_pixels: bool = True
    """Find the pixels that are hot or dead at one place on the detector. In frames that are not dithered they are
    replaced by their neighbours, since no other frame can stand in for them."""
    shallow: bool = True
    """If much of the stack has two frames but fewer than `min_depth`, look there for what is sharper than a star."""

    formerly: ClassVar[dict[str, int]] = {"samples": MOST_SAMPLES} | dict.fromkeys(
        ("trails", "near_stars", "hot_pixels", "shallow"), False
    )

    def needs_stars(self, stack: Stack) -> bool:
        return len(stack) > 1 and (self.near_stars or self.trails or self.hot_pixels)

    def check(self, stack: Stack, grid: Grid) -> None:
        if not 1 / _MOST_SCALE_RATIO <= self._scale(stack) / stack.pixel_scale <= _MOST_SCALE_RATIO:
            raise InputError(
                f"outliers.pixel_scale = {self.pixel_scale} must be within a factor of {_MOST_SCALE_RATIO} of the "
                f"frames' pixels, which are {stack.pixel_scale:.4g} arcsec"
            )

    def footprint(self, stack: Stack, grid: Grid) -> Footprint:
        if len(stack) < (2 if self.shallow else self.min_depth):
            return Footprint(per_pixel=0, per_frame_pixel=0)
        common = common_grid(stack, grid, self._scale(stack))
        least = max(_tile_footprint(stack).least_cost(stack, common), _frame_cost(stack, common))
        # Tiles that no frame is near are never written.
        near = sum(
            (sum(frame.shape) * frame.geometry.pixel_scale / common.pixel_scale + _TILE_SIDE) ** 2 for frame in stack
        )
        rasters = (
            (1 + self.shallow + 4 * any(frame.sidereal for frame in stack))
            * PLANES
            * min(common.shape[0] * common.shape[1], near)
            / (grid.shape[0] * grid.shape[1])
        )
        return Footprint(per_pixel=0, per_frame_pixel=0, fixed=least, rasters=rasters)

    def flag(self, stack: Stack, job: Job) -> Outliers:
        defects: list[Defects | None] = defects_of(stack, job) if self.hot_pixels else [None] * len(stack)
        given, stack = stack, Stack(_without(frame, own) for frame, own in zip(stack, defects, strict=True))
        deep = self._reference(stack, job, job.grid, self.min_depth, "reference")
        thin = deep is None or deep[1].tested < _DEEP_ENOUGH * deep[1].covered
        shallow = self._reference(stack, job, job.grid, 2, "shallow") if self.shallow and thin else None
        references = [each for each in (deep, shallow) if each]
        static = self._static_sky(stack, job) if any(frame.sidereal for frame in stack) else None
        tasks = [
            (f, [(r[0], self._limits(f, stack, *r, r is shallow)) for r in references], self.grow, static, neighbours)
            for f, neighbours in zip(stack, neighbours_in_time(stack), strict=True)
        ]
        cost = _frame_cost(stack, references[0][0].grid) / (1 - 3 * _HELD_SHARE) if references else 0
        store, rows, trails, unsure = FlagStore(job), [], [], []
        for position, (flagged, struck, found) in enumerate(
            job.map(_inspect, tasks, label="Flagging outliers" if references else None, cost=cost)
        ):
            own = defects[position]
            store.append(flagged if own is None or own.still else np.union1d(flagged, own.indices))
            first = found[0] if deep else None
            counts = (struck, max((each.tested for each in found), default=0))
            rows.append(
                (*counts, *((first.outliers, first.seen, first.tested, first.glow) if first else (0, 0, 0, np.nan)))
            )
            trails += [(position, trail) for trail in (found[-1].trails if found else ())]
            unsure += [position] * (bool(shallow) and _is_swamped(found[-1]))
        outliers, tested, *of_deep = np.array(rows).T
        dropped, kept = self._judge_frames(*of_deep)
        used = [position not in dropped for position in range(len(stack))]
        products = self._account(
            references[-1][1] if references else NOTHING,
            int(outliers[used].sum()),
            int(tested[used].sum()),
            bool(shallow),
        )
        products.warnings += dropped_warnings(given, dropped)
        if kept:
            products.warnings.append(
                f"A broad pattern that the other frames lack is in {names(given, kept)}. Too little of them could be "
                "tested to drop them: look at them, and leave them out if it is stray light."
            )
        if unsure:
            products.warnings.append(
                f"Too many pixels of {names(given, unsure)} differ from so few other frames to be hits, and none were "
                "rejected where the stack is shallow. Check their alignment, scale and background."
            )
        tell_of_trails(given, [each for each in trails if each[0] not in dropped], products)
        tell_of_defects(given, defects, products)
        repaired = [own.indices if own and own.still else np.empty(0, np.int64) for own in defects]
        return Outliers(store, dropped=dropped, repaired=repaired, products=products)

    def _scale(self, stack: Stack) -> float:
        return stack.pixel_scale if self.pixel_scale is None else float(self.pixel_scale.to_value("arcsec"))

    def _reference(self, stack: Stack, job: Job, grid: Grid, depth: int, name: str) -> tuple[Reference, Summary] | None:
        """None if the stack is nowhere so deep."""
        if len(stack) < depth:
            return None
        common, ordered = common_grid(stack, grid, self._scale(stack)), shuffled(stack)
        tiles = job.tiles(stack, _tile_footprint(stack), common)
        work = [(near, tile) for tile in tiles if (near := ordered.near(tile.padded(HALO)))]
        if not any(may_be_deep(near, tile, depth) for near, tile in work):
            return None
        reference = Reference(common, job.raster(name, (common.shape[0], PLANES * common.shape[1])))
        snr = self.source_snr if name == "reference" else min(self.source_snr, _WARY_SNR)
        shared = (grid.rescaled(common.pixel_scale).window, depth, snr, _median_noise(stack), max(self.samples, depth))
        results = job.map(make_tile, [(*each, *shared) for each in work], label="Stacking medians", cost=tiles.cost)
        total = NOTHING
        for (_, tile), (planes, summary) in zip(work, results, strict=True):
            if planes is not None:
                reference.write(tile, planes)
            total += summary
        reference.hold_if_within(_HELD_SHARE * job.memory)
        return reference, total

    def _static_sky(self, stack: Stack, job: Job) -> Reference | None:
        """The median of the frames as they lie among the stars."""
        moves = [np.linalg.norm(f.geometry.center - (f.sidereal or f.geometry).center) * 206265 for f in stack]
        # Frames that are far apart on the sky share no stars, and the ordinary test deals with those.
        grid = job.grid.padded(min(math.ceil(max(moves) / job.grid.pixel_scale), 2 * max(job.grid.shape)))
        made = self._reference(Stack(map(_among_stars, stack)), job, grid, 3, "static")
        return made[0] if made else None

    def _limits(self, frame: Frame, stack: Stack, reference: Reference, summary: Summary, shallow: bool) -> Limits:
        rounding = _ROUNDING * max(summary.brightest, abs(frame.raw_level * frame.factor))
        gain = _SHALLOW_GAIN if shallow else _gain(summary, reference.grid.pixel_scale / stack.pixel_scale)
        plain = Limits(
            self.upper,
            self.lower,
            self.source_inflation,
            max(frame.noise, rounding),
            gain,
            _mismatch(frame, reference.grid),
        )
        width = frame.columns.get("fwhm", 0) * frame.geometry.pixel_scale
        dimmest = min(0.25, 0.4 * (stack.fwhm / width) ** 2) if self.near_stars and stack.fwhm and width else 0
        # Where the frames have no noise to judge by, every difference in sampling would be a hit.
        noise = plain.noise if frame.noise or not shallow else max(summary.brightest, plain.noise)
        return replace(
            plain, noise=noise, dimmest=dimmest, near_stars=self.near_stars, trails=self.trails, sharp_only=shallow
        )

    def _judge_frames(
        self, outliers: np.ndarray, seen: np.ndarray, tested: np.ndarray, glows: np.ndarray
    ) -> tuple[dict[int, str], list[int]]:
        """The frames to drop, and those that glow but are mostly where nothing could replace them."""
        typical = np.median(glows[np.isfinite(glows)]) if np.isfinite(glows).any() else 0
        glowing = glows > max(self.max_glow, _GLOW_OVER_TYPICAL * typical)
        dropped = {}
        for position in range(len(glows)):
            if reason := self._too_many(outliers[position], seen[position]):
                dropped[position] = reason
            elif glowing[position] and 2 * tested[position] >= seen[position]:
                dropped[position] = f"it has a broad pattern of {glows[position]:.1f} sigma that the other frames lack"
        return dropped, [position for position in np.flatnonzero(glowing).tolist() if position not in dropped]

    def _account(self, summary: Summary, outliers: int, tested: int, shallow: bool) -> Products:
        untested, depth = (
            1 - summary.tested / summary.covered if summary.covered else 1.0,
            2 if self.shallow else self.min_depth,
        )
        products = Products(metrics={"untested_fraction": untested, "outliers": outliers, "tested_pixels": tested})
        if tested:
            products.notes.append(f"{outliers:,} of {tested:,} tested pixels ({outliers / tested:.3%}) are outliers.")
        if shallow and tested:
            products.notes.append(
                f"Where fewer than {self.min_depth} frames overlap, only sharp hits and trails were looked for."
            )
        if untested == 1:
            products.notes.append(f"No outliers were looked for: that needs {depth} overlapping frames.")
        elif untested:
            share, depth = f"{untested:.1%}" if untested >= 0.001 else "Under 0.1%", 2 if shallow else self.min_depth
            products.notes.append(
                f"{share} of the covered area has fewer than {depth} frames, and was not tested for outliers."
            )
        return products


def _inspect(
    frame: Frame, tests: list[tuple[Reference, Limits]], grow: int, static: Reference | None, neighbours: list[Frame]
) -> tuple[np.ndarray, int, list[Findings]]:
    found = [inspect(frame, reference, limits, grow, neighbours) for reference, limits in tests]
    trusted = [each for each, test in zip(found, tests, strict=True) if not (test[1].sharp_only and _is_swamped(each))]
    lists = [each.flagged for each in trusted]
    if static:
        lists.append(stars_in(frame, _among_stars(frame), static, tests[0][0] if tests else None))
    flagged, none = _union(lists), np.empty(0, np.int64)
    return (
        flagged,
        len(_union([each.struck for each in trusted])),
        [replace(f, flagged=none, struck=none) for f in found],
    )


def _union(lists: list[np.ndarray]) -> np.ndarray:
    return lists[0] if len(lists) == 1 else np.unique(np.concatenate([np.empty(0, np.int64), *lists]))


def _is_swamped(found: Findings) -> bool:
    return found.outliers > _MOST_SHALLOW_SHARE * max(found.tested, 1000)


def _among_stars(frame: Frame) -> Frame:
    return replace(frame, geometry=frame.sidereal or frame.geometry)


def _without(frame: Frame, defects: Defects | None) -> Frame:
    if defects is None:
        return frame
    listed = ArrayPlane(defects.indices[None])
    return replace(frame, repaired=listed) if defects.still else replace(frame, flagged=listed)


def _tile_footprint(stack: Stack) -> Footprint:
    return Footprint(per_pixel=4 * min(len(stack), MOST_SAMPLES) + 80, per_frame_pixel=24, halo=HALO, side=_TILE_SIDE)


def _frame_cost(stack: Stack, grid: Grid) -> float:
    return working_bytes(stack.largest_shape, max(_mismatch(frame, grid) for frame in stack))


def _mismatch(frame: Frame, grid: Grid) -> float:
    ratio = frame.geometry.pixel_area / grid.pixel_area
    return max(ratio, 1 / ratio)


def _median_noise(stack: Stack) -> float:
    return float(np.median([frame.noise for frame in stack]))


def _gain(summary: Summary, coarseness: float) -> float:
    """Projection averages pixels and so lowers the scatter. This puts its median back on the frames' noise."""
    if not summary.ratios.any():
        return 1.0
    counts = np.cumsum(summary.ratios)
    ratio = RATIOS[1 + np.searchsorted(counts, counts[-1] / 2)]
    return float(1 / max(ratio, _LEAST_RATIO / max(coarseness, 1)))

"""The frames' stars against each other, in position, flux and width, and against the stated PRF."""

from collections.abc import Iterator

import numpy as np

from awaic import Result
from awaic.plugin import Stack, robust
from awaic_stages.astrometry.islands import Island, find_islands
from awaic_stages.astrometry.pose import FramePose
from awaic_stages.interpolators.weights import seeing_weight
from awaic_stages.qa.findings import Finding
from awaic_stages.qa.pixel_statistics import Maps
from awaic_stages.qa.sampling import grown
from awaic_stages.stars import flags
from awaic_stages.stars.photometry import brightness_of, mismatched
from awaic_stages.wording import names

# In FWHM. A frame that is this far out makes a star 10% wider in a stack of two.
_MOST_OFFSET = 0.2
_MOST_WIDTH_RATIO, _MOST_SEEING_RATIO = 1.15, 1.6
_MOST_SIGHTINGS, _MOST_PRFS = 100_000, 32


def check_stars(stack: Stack, result: Result) -> Iterator[Finding]:
    if all(frame.stars is None for frame in stack):
        yield Finding("note", "stars", "Stars were not looked for, so alignment, scale and PRF were not checked.")
        return
    poses = [FramePose(frame, max(_MOST_SIGHTINGS // len(stack), 40)) for frame in stack]
    islands = find_islands(poses, blind=len(stack) <= 200)
    if len(stack) > 1:
        yield from _positions(stack, poses, islands, result)
        yield from _fluxes(stack, islands, result)
    yield from _widths(stack, result)


def _positions(stack: Stack, poses: list[FramePose], islands: list[Island], result: Result) -> Iterator[Finding]:
    offsets, numbers = np.full(len(stack), np.nan), {id(pose): n for n, pose in enumerate(poses)}
    for island in (island for island in islands if len(island.poses) > 1):
        offsets[[numbers[id(pose)] for pose in island.poses]] = _offsets(island)
    limits = np.array([max(_MOST_OFFSET * pose.width, 0.5) for pose in poses])
    aligned = result.cards.get("ALIGNED", ("none",))[0] == "stars"
    advice = "Leave them out, or cut on shift in [selection]." if aligned else 'Set astrometry.plugin = "stars".'
    if wrong := sorted(np.flatnonzero(offsets > limits).tolist(), key=lambda n: -offsets[n]):
        text = f"The stars of {len(wrong)} of {len(stack)} frames are up to {offsets[wrong[0]]:.2g} pixels out"
        yield Finding("warning", "alignment", f"{text}, which blurs and dims them: {names(stack, wrong)}. {advice}")
    if lost := [n for n in np.flatnonzero(np.isnan(offsets)).tolist() if _should_match(poses[n], poses)]:
        text = f"The stars of {names(stack, lost)} match none in the frames that overlap them"
        advice = "Leave them out." if aligned else advice
        yield Finding("warning", "unmatched", f"{text}: their WCS is wrong, or they show another field. {advice}")
    if np.isnan(offsets).all():
        yield Finding("note", "alignment", "The frames share too few stars to check their alignment and scale.")
    elif not wrong and not lost:
        # An offset that the noise explains counts as none, but cannot be known better than that noise.
        noise = robust.median(np.concatenate([pose.errors[:30] for pose in poses]))
        text = (
            f"The stars of {np.isfinite(offsets).sum()} frames line up to {max(np.nanmax(offsets), noise):.2f} pixel."
        )
        yield Finding("good", "alignment", text)


def _offsets(island: Island) -> list[float]:
    """How far each frame's stars are from where most frames have them, beyond what their noise explains."""
    ids = np.concatenate([pose.ids for pose in island.poses])
    stated = np.concatenate([pose.geometry.to_sky(pose.stars["x"], pose.stars["y"]) for pose in island.poses])
    counts = np.bincount(ids)
    starts, usual = np.cumsum(counts) - counts, np.empty((len(counts), 3))
    for axis in range(3):
        ordered = stated[np.lexsort((stated[:, axis], ids)), axis]
        usual[:, axis] = (ordered[starts + (counts - 1) // 2] + ordered[starts + counts // 2]) / 2
    # Of two frames, each is only half their distance from the middle.
    apart = np.linalg.norm(stated - usual[ids], axis=1) * np.where(counts[ids] == 2, 2, 1)
    found = []
    for pose, own in zip(island.poses, np.split(apart, np.cumsum([len(p.ids) for p in island.poses])), strict=False):
        shared = np.flatnonzero(counts[pose.ids] > 1)[:30]
        distance, noise = robust.median(own[shared]) / pose.base.unit, 1.7 * robust.median(pose.errors[shared])
        found.append(float(np.sqrt(max(distance**2 - noise**2, 0))) if len(shared) else np.nan)
    return found


def _should_match(pose: FramePose, poses: list[FramePose]) -> bool:
    """Whether it has many bright stars where another frame has many too."""

    def bright_within(own: FramePose, other: FramePose) -> int:
        stars = own.stars[flags.good(own.stars, 20)]
        x, y = other.geometry.to_pixels(own.geometry.to_sky(stars["x"], stars["y"])).T
        return int(((x > 5) & (x < other.frame.shape[1] - 5) & (y > 5) & (y < other.frame.shape[0] - 5)).sum())

    if flags.good(pose.stars, 20).sum() < 8:
        return False
    others = sorted((p for p in poses if p is not pose), key=lambda p: -float(p.geometry.center @ pose.geometry.center))
    return any(min(bright_within(pose, other), bright_within(other, pose)) >= 8 for other in others[:4])


def _fluxes(stack: Stack, islands: list[Island], result: Result) -> Iterator[Finding]:
    if any("differ in flux" in warning for warning in result.warnings):
        return
    brightness = brightness_of(stack, islands)
    if warnings := mismatched(stack, brightness, np.ones(len(stack)), ""):
        yield Finding("warning", "scale", warnings[0])
    elif np.isfinite(left := brightness.beyond(np.ones(len(stack)))).any():
        # Frames that were scaled by these stars agree exactly, so the errors are the true measure.
        within = max(np.nanstd(left), np.nanmedian(brightness.errors))
        yield Finding("good", "scale", f"The frames' stars agree in flux to {within:.1%}.")


def _widths(stack: Stack, result: Result) -> Iterator[Finding]:
    measured = np.full(len(stack), np.nan)
    for n, frame in enumerate(stack):
        stars = frame.read_stars()
        if len(stars := stars[flags.good(stars, 20)]) >= 3:
            measured[n] = frame.columns.get("fwhm", robust.median(stars["fwhm"]))
    known = np.flatnonzero(np.isfinite(measured)).tolist()
    with_prf = [n for n in known if stack[n].prf] if "prf_builder" not in result.metrics else []
    if len({stack[n].prf for n in with_prf}) > _MOST_PRFS:
        with_prf = with_prf[:: len(with_prf) // _MOST_PRFS + 1]
    stated = {n: prf.fwhm for n in with_prf if (prf := stack[n].prf)}
    # The width of an undersampled star is known only to a fraction of a pixel.
    wrong = [
        n
        for n, width in stated.items()
        if abs(np.log(width / measured[n])) > np.log(_MOST_WIDTH_RATIO) and abs(width - measured[n]) > 0.45
    ]
    if len(wrong) > 0.2 * len(stated):
        worst = sorted(wrong, key=lambda n: abs(np.log(stated[n] / measured[n])))[len(wrong) // 2]
        yield Finding(
            "warning",
            "prf",
            f"The PRF has a FWHM of {stated[worst]:.2f} pixels, but the stars {measured[worst]:.2f}, so aperture "
            f"corrections and HiRes are wrong. They differ in {names(stack, wrong)}. Use --prf stars.",
        )
    elif stated:
        ratio = robust.median(np.array([measured[n] / width for n, width in stated.items()]))
        yield Finding("good", "prf", f"The stars are {ratio:.2f} times as wide as the PRF.")
    on_sky = measured * [frame.geometry.pixel_scale for frame in stack]
    if known and (soft := [n for n in known if on_sky[n] > _MOST_SEEING_RATIO * np.nanmedian(on_sky)]):
        yield Finding(
            "note",
            "seeing",
            f"The stars of {names(stack, soft)} are over {_MOST_SEEING_RATIO} times as wide as usual. For a sharper "
            f"co-add, set selection.at_most = {{fwhm = {1.3 * np.nanmedian(measured):.2g}}}.",
        )


def check_depth(stack: Stack, result: Result) -> Iterator[Finding]:
    """What optimal weights would gain on faint stars, for Gaussians of the frames' widths."""
    weighting, stack = result.cards.get("WEIGHTS", ("",))[0], stack[:: len(stack) // 300 + 1]
    deep = result.metrics["interpolator"]["median_depth"] >= max(len(stack) / 3, 1.5)
    if weighting not in ("uniform", "frame") or not deep or not all(frame.noise for frame in stack):
        return
    variances = np.array([(frame.noise / stack.magnitude) ** 2 for frame in stack])
    widths = np.array([frame.columns.get("fwhm", 0) * frame.geometry.pixel_scale or stack.fwhm or 1 for frame in stack])
    matched = result.cards["INTERP"][0] == "prf"

    def snr(weights: np.ndarray) -> float:
        if matched:
            return float((weights / widths**2).sum() / np.sqrt((weights**2 * variances / widths**2).sum()))
        return float(np.sqrt(weights @ (1 / (widths[:, None] ** 2 + widths**2)) @ weights / (weights**2 @ variances)))

    best = np.array([1 if matched else seeing_weight(frame, stack) for frame in stack]) / variances
    if (gain := snr(best) / snr(1 / variances if weighting == "frame" else np.ones(len(stack)))) > 1.02:
        text = f"would reach stars {2.5 * np.log10(gain):.2f} mag fainter, with {gain - 1:.0%} more signal-to-noise."
        yield Finding("note", "depth", f'interpolator.weights = "optimal" {text}')


def check_cores(maps: Maps, stack: Stack, result: Result) -> Iterator[Finding]:
    """Bright sources under which nearly every frame is masked."""
    image, depth = maps.images["coadd-int"], maps.images["coadd-cov"]
    noise, sky = (float(result.cards.get(key, (np.nan,))[0]) for key in ("ROBSIG", "MEDINT"))
    reach = max(round(4 * stack.pixel_scale / result.grid.pixel_scale / maps.step), 2)
    if min(depth.shape) <= 2 * reach or not noise > 0:
        return
    sides = (
        np.s_[: -2 * reach, reach:-reach],
        np.s_[2 * reach :, reach:-reach],
        np.s_[reach:-reach, : -2 * reach],
        np.s_[reach:-reach, 2 * reach :],
    )
    middle = np.s_[reach:-reach, reach:-reach]
    holes = depth[middle] < 0.45 * np.minimum.reduce([depth[side] for side in sides])
    if holes.any() and (cores := holes & grown(image[middle] > sky + 50 * noise, 2)).any():
        y, x = (np.argwhere(cores)[0] + reach) * maps.step
        yield Finding(
            "warning" if result.cards["INTERP"][0] == "prf" else "note",
            "cores",
            f"The cores of some bright sources are masked in nearly every frame, as at x {x + 1}, y {y + 1}, so their "
            "fluxes are too low. coadd-cov dips there.",
        )

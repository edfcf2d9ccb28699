"""The stage that aligns the frames."""

import math
from pathlib import Path
from typing import ClassVar

import numpy as np
from astropy.wcs import WCS

from awaic import InputError
from awaic.plugin import Footprint, FrameUpdate, FrameUpdates, Job, Options, Products, Stack
from awaic_stages.astrometry.correlation import LARGEST, correlate
from awaic_stages.astrometry.islands import LEAST_STARS, Island, find_islands, merit
from awaic_stages.astrometry.pose import ARCSEC, FramePose
from awaic_stages.astrometry.reference import read_reference, tie
from awaic_stages.astrometry.solution import Solution
from awaic_stages.wording import names

_SIGHTING_BYTES = 600


class AlignStars(Options):
    """Align all the frames together by their stars, with a rough WCS or with none.

    A WCS keeps its distortion, and changes only if the stars prove it wrong. A frame without one is found by the
    pattern of its stars or else by correlating its image, and is dropped if neither is sure.
    """

    needs_stars: ClassVar[bool] = True

    reference: Path | None = None
    """A table of true positions, with the columns ra and dec, to tie the frames to. Default: they keep their mean
    position on the sky."""

    def check(self, stack: Stack, grid: None) -> None:
        if self.reference:
            read_reference(self.reference)

    def footprint(self, stack: Stack, grid: None) -> Footprint:
        unsolved = not all(frame.geometry.solved for frame in stack)
        return Footprint(per_pixel=0, per_frame_pixel=0, fixed=_correlation_bytes(stack) * unsolved)

    def update(self, stack: Stack, job: Job) -> FrameUpdates:
        most = max(int(job.memory / _SIGHTING_BYTES / len(stack)), 30)
        poses = [FramePose(frame, most) for frame in stack]
        islands, products = find_islands(poses), Products()
        if not any(frame.geometry.solved for frame in stack):
            islands = islands[:1]
        on_sky = any(frame.geometry.on_sky for frame in stack)
        terms, tied = self._solve(islands, products)
        placed = [pose for pose in poses if pose.frame.geometry.solved or id(pose) in terms]
        anchor = max(placed or poses, key=lambda pose: (id(pose) in terms, merit(pose), -pose.frame.raw_noise))
        terms.setdefault(id(anchor), 0)
        lost = [pose for pose in poses if not pose.frame.geometry.solved and id(pose) not in terms]
        tasks = [(pose.frame, anchor.frame) for pose in lost]
        correlated = 0
        for pose, found in zip(
            lost, job.map(correlate, tasks, label="Correlating", cost=_correlation_bytes(stack)), strict=True
        ):
            if found is not None:
                _place_by_points(pose, anchor, *found)
                terms[id(pose)], correlated = 2, correlated + 1
        moved = [
            pose for pose in poses if terms.get(id(pose)) or (id(pose) in terms and not pose.frame.geometry.solved)
        ]
        systems = {id(pose): _wcs_of(pose, terms[id(pose)], tied, on_sky) for pose in moved}
        matched = {id(pose) for island in islands for pose in island.poses if len(island.poses) > 1 or tied}
        updates = {}
        for pose in poses:
            if id(pose) in systems or id(pose) in matched:
                shift = _shift(pose, anchor) if id(pose) in systems else 0.0
                updates[pose.frame.name] = FrameUpdate(wcs=systems.get(id(pose)), columns={"shift": shift})
            elif not pose.frame.geometry.solved:
                updates[pose.frame.name] = FrameUpdate(dropped=_why_lost(pose))
        _account(stack, updates, correlated, products)
        return FrameUpdates(updates, products=products)

    def _solve(self, islands: list[Island], products: Products) -> tuple[dict[int, int], bool]:
        """The number of terms of each pose, by its id, and whether any was tied to the reference."""
        reference = read_reference(self.reference) if self.reference else None
        terms, scatters, ties = dict[int, int](), list[float](), 0
        for island in islands:
            anchors = None if reference is None else tie(island, reference)
            solution = Solution(island, anchors)
            terms.update(zip(map(id, island.poses), solution.terms, strict=True))
            scatters += [solution.scatter] * len(island.poses)
            ties += len(island.poses) * bool(anchors)
        if np.isfinite(scatters).any():
            products.metrics["scatter"] = float(np.nanmedian(scatters))
        if reference is not None and ties < max(len(terms), 1):
            products.warnings.append(
                f"{len(terms) - ties if ties else 'The'} frames could not be tied to the reference: too few of "
                "its stars were found in them. They keep their mean position."
            )
        return terms, bool(ties)


def _correlation_bytes(stack: Stack) -> float:
    return 64 * math.prod(min(size, LARGEST) for size in stack.largest_shape)


def _place_by_points(pose: FramePose, anchor: FramePose, own: np.ndarray, theirs: np.ndarray) -> None:
    z, target = pose.place(own.real, own.imag), anchor.corrected(anchor.place(theirs.real, theirs.imag))
    fits = [np.linalg.lstsq(np.column_stack([each, np.ones(len(z))]), target, rcond=None) for each in (z, z.conj())]
    mirrored = bool(fits[1][1][0] < fits[0][1][0])
    pose.set_beside(anchor, fits[mirrored][0][0], fits[mirrored][0][1], mirrored)


def _wcs_of(pose: FramePose, terms: int, tied: bool, on_sky: bool) -> WCS:
    x, y = pose.geometry.lattice(6)
    vectors = pose.vectors(pose.place(x, y))
    if pose.geometry.solved:
        return pose.geometry.fitted_wcs(x, y, vectors, 0 if terms == 1 and pose.trusted else 1 + (terms > 3))
    # A plain projection about its own centre, from which the fit has only small steps to take.
    wcs = pose.geometry.wcs
    if on_sky or tied:
        wcs.wcs.ctype, wcs.wcs.radesys = ["RA---TAN", "DEC--TAN"], "ICRS"
    a, b, c = pose.vectors(pose.place(*np.reshape(wcs.wcs.crpix - 1, (2, 1))))[0]
    wcs.wcs.crval = np.degrees([math.atan2(b, a) % (2 * math.pi), math.atan2(c, math.hypot(a, b))])
    wcs.wcs.latpole = 90
    wcs.wcs.set()
    return type(pose.geometry)(wcs, pose.frame.shape).fitted_wcs(x, y, vectors, 1 + (terms > 3))


def _shift(pose: FramePose, anchor: FramePose) -> float:
    """The rms over the frame; for a frame that had no WCS, how far its centre is from the best frame's."""
    if not pose.frame.geometry.solved:
        return float(abs(pose.plane.project(anchor.plane.axes[2])))
    x, y = pose.geometry.lattice(4)
    apart = np.linalg.norm(pose.vectors(pose.place(x, y)) - pose.frame.geometry.to_sky(x, y), axis=-1)
    return float(np.sqrt(np.mean(apart**2)) / (pose.frame.geometry.pixel_scale * ARCSEC))


def _why_lost(pose: FramePose) -> str:
    frame = pose.frame
    if frame.saturation is not None and frame.raw_level >= frame.saturation:
        return "it is wholly saturated"
    stars = "too few stars to match" if len(pose.z) < LEAST_STARS else "its stars match no other frame's"
    return f"it has no WCS, and {stars}; nor does its image correlate with the best frame's"


def _account(stack: Stack, updates: dict[str, FrameUpdate], correlated: int, products: Products) -> None:
    own = [updates.get(frame.name, FrameUpdate()) for frame in stack]
    lost = [n for n, update in enumerate(own) if update.dropped]
    found = [n for n, update in enumerate(own) if update.wcs and not stack[n].geometry.solved]
    shifts = [
        update.columns["shift"]
        for frame, update in zip(stack, own, strict=True)
        if update.wcs and frame.geometry.solved
    ]
    if lost and len(lost) == len(stack) - 1 and found:
        raise InputError(
            f"the frames have no WCS and could not be aligned with each other ({names(stack, lost)}): neither their "
            "stars nor their images match. Check that they show one field, or solve their astrometry first."
        )
    products.metrics.update(corrected=len(shifts), placed=len(found), unmatched=sum(not each.columns for each in own))
    if shifts:
        products.notes.append(
            f"The stars corrected the WCS of {len(shifts)} frames, by {np.median(shifts):.2g} pixels at the median and "
            f"{max(shifts):.2g} at most."
        )
    if found and len(stack) > 1:
        how = f" ({correlated} by correlating their images)" * bool(correlated)
        products.notes.append(f"{len(found)} frames had no WCS, and were aligned with the others{how}.")
    if lost:
        products.warnings.append(f"Dropped for want of a WCS or a match with the other frames: {names(stack, lost)}.")

"""Recognising the stars from frame to frame.

Each frame is matched once, to the stars of all the frames before it, so the work grows with the frames and not with
their pairs. An island is a set of frames that stars tie together.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from copy import copy

import numpy as np

from awaic_stages.astrometry import patterns
from awaic_stages.astrometry.pose import FramePose, Pose, robust_weights, supported
from awaic_stages.stars import flags
from awaic_stages.stars.neighbours import nearest, pairs_within

LEAST_STARS = 3
# In frame pixels: how wrong a header usually is at worst, and how far a blind offset is looked for.
_NEAR, _FAR = 30.0, 300.0
_BEYOND_DOUBT = 20
_MOST_ATTEMPTS, _MOST_CANDIDATES, _BRIGHT, _BRIGHTEST = 3, 1500, 70, 20


class Island:
    """Frames that are matched with each other, and the mean places of their stars."""

    def __init__(self) -> None:
        self.poses: list[FramePose] = []
        self._rows = np.empty((1024, 5))
        self.count = 0

    @property
    def vectors(self) -> np.ndarray:
        return self._rows[: self.count, :3]

    @property
    def prominence(self) -> np.ndarray:
        """High for stars that are bright and often seen."""
        return self._rows[: self.count, 4]

    def add(self, pose: Pose) -> None:
        """Its stars that have no id yet get new ones."""
        new = np.flatnonzero(pose.ids < 0)
        if self.count + len(new) > len(self._rows):
            self._rows = np.concatenate([self._rows, np.empty((len(self._rows) + len(new), 5))])
        pose.ids[new] = self.count + np.arange(len(new))
        self._rows[pose.ids[new]], self.count = 0, self.count + len(new)
        rows, weights = self._rows[pose.ids], (pose.errors * pose.base.unit) ** -2
        rows[:, :3] = rows[:, :3] * rows[:, 3:4] + pose.vectors() * weights[:, None]
        rows[:, :3] /= np.sqrt((rows[:, :3] ** 2).sum(axis=1, keepdims=True))
        rows[:, 3] += weights
        rows[:, 4] += 1 / (10 + np.arange(len(rows)))
        self._rows[pose.ids] = rows
        if isinstance(pose, FramePose):
            self.poses.append(pose)

    def near(self, pose: Pose, margin: float) -> tuple[np.ndarray, np.ndarray]:
        """The ids of the stars around a pose, the most prominent first, and their places on its plane."""
        plane = pose.plane
        ids = np.flatnonzero(self.vectors @ plane.axes[2] > np.cos(min((pose.radius + margin) * plane.unit, 1.0)))
        ids = ids[np.argsort(-self.prominence[ids], kind="stable")][: max(_MOST_CANDIDATES, 4 * len(pose.z))]
        return ids, plane.project(self.vectors[ids])

    def search(self, pose: Pose, far: bool = True) -> bool:
        """Find a pose's stars at or near the place that it has, and move it there."""
        ids, z = self.near(pose, _NEAR)
        own, tolerance = pose.corrected(), pose.tolerance
        if len(ids) < LEAST_STARS:
            return False
        a, b = nearest(own, z, tolerance)
        inside = int(np.count_nonzero(np.abs(z) < 0.7 * pose.radius))
        if len(a) >= max(0.6 * min(len(own), max(inside, 0.5 * len(z))), LEAST_STARS) and (
            patterns.coincidence(own[:_BRIGHT], z, tolerance) < patterns.FALSE_ALARM
        ):
            if np.median(np.abs(own[a] - z[b])) < 0.25 * tolerance and len(a) > 0.8 * min(len(own), len(z)):
                pose.ids[a] = ids[b]
                return True
            return self.settle(pose)
        # Clumps of warm pixels can outnumber the stars, and match each other, but they do not outshine them.
        offset = patterns.common_offset(own[:_BRIGHTEST], z[: 2 * _BRIGHTEST], _NEAR, tolerance)
        if offset is None:
            offset = patterns.common_offset(own, z, _NEAR, tolerance)
        if offset is None and far:
            offset = patterns.common_offset(own[:_BRIGHT], self.near(pose, _FAR)[1][: 4 * _BRIGHT], _FAR, tolerance)
        if offset is None:
            return False
        pose.terms[0] += offset
        return self.settle(pose)

    def settle(self, pose: Pose) -> bool:
        """From a rough match, fit and match again until no more stars are found."""
        ids, z = self.near(pose, _NEAR)
        vectors, before = self.vectors[ids], 0
        for _ in range(8):
            a, b = nearest(pose.corrected(), z, pose.tolerance)
            if len(a) < LEAST_STARS:
                return False
            if len(a) <= 1.02 * before:
                break
            residuals, before = z[b] - pose.corrected()[a], len(a)
            weights = robust_weights(residuals, np.hypot(pose.errors[a], 0.1))
            pose.fit(pose.z[a], vectors[b], weights, supported(pose.z[a] / pose.radius))
            z = pose.plane.project(vectors)
        # Stars in rows, or a few by chance, can meet within the tolerance; only the same stars meet exactly.
        miss = np.median(np.abs(z[b] - pose.corrected()[a]) / np.hypot(5 * pose.errors[a], 0.08 * max(pose.width, 2)))
        if len(a) < _BEYOND_DOUBT and miss > 1 and np.abs(pose.terms).max() > 2 * pose.tolerance * pose.trusted:
            return False
        pose.ids[:], pose.ids[a] = -1, ids[b]
        return True

    def recognise(self, pose: FramePose, moving: dict[int, np.ndarray]) -> bool:
        """Find a pose among the frames' stars, wherever and however it lies."""
        latest = min(self.poses, key=lambda other: abs((other.frame.mjd or 0) - (pose.frame.mjd or 0)) or np.inf)
        others = dict.fromkeys([latest, self.poses[-1], self.poses[0], *self.poses[:: len(self.poses) // 4 + 1]])
        # Hot pixels stay where they are on the detector, so what does not is tried first.
        for mobile_only in (True, False):
            for other in others:
                own, theirs = (
                    z[moving[id(each)]] if mobile_only else z
                    for each, z in ((pose, pose.z), (other, other.corrected()))
                )
                if min(len(own), len(theirs)) < LEAST_STARS or (found := _pattern(own, theirs, pose, other)) is None:
                    continue
                trial = copy(pose)
                trial.terms, trial.ids = pose.terms.copy(), pose.ids.copy()
                trial.set_beside(other, *found)
                if self.settle(trial):
                    _borrow_distortion(trial, self)
                    vars(pose).update(vars(trial))
                    return True
            if all(moving[id(each)].all() for each in (pose, *others)):
                break
        return False


def _pattern(own: np.ndarray, theirs: np.ndarray, pose: Pose, other: Pose) -> tuple[complex, complex, bool] | None:
    """A night's frames mostly differ by a shift, which needs fewer stars to be sure of than a triangle does."""
    tolerance = max(pose.tolerance, other.tolerance)
    shift = patterns.common_offset(own[:25], theirs[:25], 2 * pose.radius, tolerance)
    if shift is not None and len(nearest(own[:25] + shift, theirs, tolerance)[0]) >= 0.6 * min(
        len(own), len(theirs), 25
    ):
        return 1, shift, False
    if found := patterns.similarity(own, theirs, tolerance):
        return found
    for factor in (1, -1):
        shift = patterns.common_offset(factor * own[:_BRIGHT], theirs[:_BRIGHT], 2 * pose.radius, tolerance)
        if shift is not None:
            return factor, shift, False
    return None


def _borrow_distortion(pose: FramePose, island: Island) -> None:
    """An unsolved frame of the same camera as a solved one has its distortion."""
    model = island.poses[0]
    alike = model.frame.shape == pose.frame.shape and abs(pose.base.unit / model.base.unit - 1) < 0.02
    if pose.frame.geometry.solved or not (model.geometry.solved and alike):
        return
    matched = np.flatnonzero(pose.ids >= 0)
    vectors, x, y = island.vectors[pose.ids[matched]], pose.stars["x"][matched], pose.stars["y"][matched]
    trial = copy(pose)
    trial.terms = np.zeros_like(pose.terms)
    trial.shape_like(model.geometry)
    misfits = []
    for each in (pose, trial):
        design = np.column_stack([each.place(x, y), np.ones(len(x))])
        solution = np.linalg.lstsq(design, pose.plane.project(vectors), rcond=None)[0]
        misfits.append(np.median(np.abs(design @ solution - pose.plane.project(vectors))))
    if misfits[1] <= 1.2 * misfits[0]:
        trial.base = pose.plane.moved(solution[1], solution[0])
        vars(pose).update(vars(trial))
        island.settle(pose)


def _moving(poses: Sequence[FramePose]) -> dict[int, np.ndarray]:
    """For each pose, True for the sources that are not at the same pixel in most other frames."""
    places = {id(pose): pose.stars["x"] + 1j * pose.stars["y"] for pose in poses}
    sample = poses[:: len(poses) // 8 + 1]
    found = {}
    for pose in poses:
        others = [places[id(other)] for other in sample if other is not pose]
        again = pairs_within(places[id(pose)], np.concatenate([np.empty(0, complex), *others]), 0.5)[0]
        found[id(pose)] = np.bincount(again, minlength=len(pose.z)) < max(0.6 * len(others), 1)
    return found


def merit(pose: FramePose) -> float:
    """High for a frame with many sharp stars."""
    snr = flags.signal_to_noise(pose.stars[pose.stars["flags"] & flags.WIDE == 0])
    return float(np.log1p(snr / 10).sum() / pose.width)


def find_islands(poses: Sequence[FramePose], blind: bool = True) -> list[Island]:
    """The largest first. Unless `blind`, a frame is looked for only near the place that its WCS gives it."""
    waiting = sorted((pose for pose in poses if len(pose.z) >= LEAST_STARS), key=lambda p: (-merit(p), p.frame.name))
    solved, attempts = any(pose.trusted for pose in poses), Counter[int]()
    moving: dict[int, np.ndarray] = {}

    def join(island: Island, pose: FramePose) -> bool:
        if pose.trusted and island.search(pose, far=blind):
            return True
        pose.terms[:] = 0
        if not blind:
            return False
        if not moving:
            moving.update(_moving(poses))
        return island.recognise(pose, moving)

    islands: list[Island] = []
    while seed := next((pose for pose in waiting if pose.trusted or not solved), None):
        island = Island()
        island.add(seed)
        waiting.remove(seed)
        while True:
            size = len(island.poses)
            eager = [pose for pose in waiting if attempts[id(pose)] < _MOST_ATTEMPTS]
            for pose in _outwards(island, eager):
                if join(island, pose):
                    island.add(pose)
                else:
                    attempts[id(pose)] += 1
            members = set(map(id, island.poses))
            waiting = [pose for pose in waiting if id(pose) not in members]
            if len(island.poses) == size:
                break
        islands.append(island)
    return sorted(islands, key=lambda island: -len(island.poses))


def _outwards(island: Island, poses: list[FramePose]) -> Iterator[FramePose]:
    """Solved frames that overlap the island as it grows, the nearest first; then the others, by time."""
    solved = [pose for pose in poses if pose.trusted]
    centers = np.array([pose.base.axes[2] for pose in solved]).reshape(-1, 3)
    radii = np.array([pose.radius * pose.base.unit for pose in solved])
    gaps, left, seen = np.full(len(solved), np.inf), np.ones(len(solved), bool), 0
    while left.any():
        for member in island.poses[seen:]:
            apart = np.sqrt((2 - 2 * (centers @ member.base.axes[2])).clip(0))
            gaps = np.minimum(gaps, np.where(left, apart / (radii + member.radius * member.base.unit), np.inf))
        seen, nearest_one = len(island.poses), int(gaps.argmin())
        if gaps[nearest_one] > 0.95:
            break
        gaps[nearest_one], left[nearest_one] = np.inf, False
        yield solved[nearest_one]
    start = island.poses[0].frame.mjd or 0
    unsolved = (pose for pose in poses if not pose.frame.geometry.solved)
    yield from sorted(unsolved, key=lambda pose: abs((pose.frame.mjd or 0) - start))

"""A test bench for the interpolator: stand-ins for the frames, with their scales, rolls, phases, PRFs and weights."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from astropy.wcs import WCS

from awaic._model.frame import Frame
from awaic._model.geometry import Geometry
from awaic._model.grid import Grid
from awaic._model.interpolator import Interpolator
from awaic._model.planes import ArrayPlane
from awaic._model.stack import Stack
from awaic._plan.first_look import ConstantPlane

WIDEST_REACH = 400
"""In grid pixels: no profile is followed farther from its centre."""
SIDE = 192
"""In the smaller of the two pixels: a test image is about this wide, unless one profile is wider."""

_KERNEL_REACH = 6
# In frame pixels. Larger grid pixels behave like these, and would only need larger stand-ins.
_COARSEST = 16
_FRAMES, _FRAMES_WITH_OWN_PRFS, _CANDIDATES = 16, 64, 128
# Beyond this side, distortion makes a frame's phases differ from place to place, so several places are tried.
_LARGE_FRAME = 256
# Beyond this radius each place is costly.
_WIDE_PRF = 12


@dataclass(frozen=True)
class Placement:
    """How a frame lies on the grid around one grid pixel."""

    frame: Frame
    position: np.ndarray
    """Frame x and y of that pixel."""
    jacobian: np.ndarray
    """d(frame x, y) / d(grid x, y)."""

    @property
    def density(self) -> float:
        """Frame pixels in a grid pixel."""
        return abs(float(np.linalg.det(self.jacobian)))

    @property
    def stretch(self) -> float:
        """The most grid pixels that one frame pixel spans."""
        return 1 / float(np.linalg.svd(self.jacobian, compute_uv=False)[-1])

    @property
    def reach(self) -> int:
        """In grid pixels: how far an interpolator may spread one frame pixel."""
        radius = self.frame.prf.radius if self.frame.prf else 0
        return min(math.ceil(radius * self.stretch + _KERNEL_REACH * max(self.stretch, 1)), WIDEST_REACH)

    def to_frame(self, offsets: np.ndarray) -> np.ndarray:
        """Frame x and y of offsets in grid pixels."""
        return self.position + np.einsum("ij,nj->ni", self.jacobian, offsets)


def groups_of(stack: Stack, grid: Grid, depth: float) -> list[list[Placement]]:
    """A sample of the frames that spans their rolls, in groups as deep as the co-add."""
    candidates = sorted(_evenly(stack, _CANDIDATES), key=lambda frame: _roll(frame, grid))
    frames = _evenly(candidates, _FRAMES if len({frame.prf for frame in candidates}) == 1 else _FRAMES_WITH_OWN_PRFS)
    count = max(round(len(frames) / max(depth, 1)), 1)
    zoned = any(frame.prf and len(frame.prf.profiles) > 1 for frame in frames)
    most = 4 if any(frame.prf and frame.prf.radius > _WIDE_PRF for frame in frames) else _FRAMES
    places = min(_FRAMES // len(frames), most) if zoned or max(stack.largest_shape) > _LARGE_FRAME else 1
    groups = (_placed(frames[number % count :: count], grid, number) for number in range(count * max(places, 1)))
    return [group for group in groups if group]


def _evenly(frames: Sequence[Frame], most: int) -> list[Frame]:
    count = min(most, len(frames))
    return [frames[(2 * number + 1) * len(frames) // (2 * count)] for number in range(count)]


def _roll(frame: Frame, grid: Grid) -> tuple[bool, float]:
    jacobian = frame.mapping(grid).jacobian
    return bool(np.linalg.det(jacobian) > 0), math.atan2(jacobian[1, 0], jacobian[0, 0])


def _placed(frames: list[Frame], grid: Grid, number: int) -> list[Placement]:
    """The frames that cover one place share it, and so keep their dither pattern."""
    share = 0.15 + 0.7 * ((0.5 + number * np.array([0.7549, 0.5698])) % 1)

    def own_site(frame: Frame) -> np.ndarray:
        return np.rint(frame.mapping(grid).to_grid(*(share * frame.shape[::-1])))

    common = np.clip(own_site(frames[0]), 0, np.subtract(grid.shape[::-1], 1))
    placements = []
    for frame in frames:
        placement = _at(frame, grid, common)
        if not placement or (placement.position < -1).any() or (placement.position > frame.shape[::-1]).any():
            placement = _at(frame, grid, own_site(frame))
        placements += [placement] if placement else []
    return placements


def _at(frame: Frame, grid: Grid, site: np.ndarray) -> Placement | None:
    if not np.isfinite(site).all():
        return None
    points = site + np.array([[0, 0], [0.5, 0], [0, 0.5], [-0.5, 0], [0, -0.5]])
    seen = np.array(frame.mapping(grid).to_frame(*points.T))
    jacobian = seen[:, 1:3] - seen[:, 3:]
    if not np.isfinite(seen).all() or not np.linalg.det(jacobian):
        return None
    return Placement(frame, seen[:, 0], jacobian * min(_COARSEST / np.abs(jacobian).max(), 1))


def tangent_wcs(matrix: np.ndarray, pixel: Sequence[float] | np.ndarray, center: Sequence[float] = (180, 0)) -> WCS:
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], center
    wcs.wcs.cd, wcs.wcs.crpix = matrix, np.add(pixel, 1)
    return wcs


class Bench:
    """Clean, undistorted stand-ins for a group of frames, which cover a square of `side` grid pixels and a margin."""

    def __init__(self, interpolator: Interpolator, group: list[Placement], pixel_scale: float, side: int) -> None:
        self._interpolator, self._middle = interpolator, side // 2
        matrix = np.diag([-pixel_scale, pixel_scale]) / 3600
        self._grid = Grid(tangent_wcs(matrix, (self._middle,) * 2), (side, side))
        noises = [each.frame.noise for each in group]
        noises = [noise / max(noises) for noise in noises] if all(noises) else [1.0] * len(group)
        self.placements = [_stand_in(each, noise, matrix, side) for each, noise in zip(group, noises, strict=True)]

    def centers(self, count: int, cell: int) -> np.ndarray:
        """Offsets in x and y of the middles of `count` x `count` cells, row by row. `cell` is odd."""
        steps = np.arange(count) * cell + cell // 2 - count * cell // 2
        return np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2).astype(float)

    def coadd(self, images: dict[int, np.ndarray], count: int, cell: int) -> np.ndarray:
        """The co-add of these stand-ins, given by number with their pixels, cut into cells. Holes are NaN."""
        frames = (replace(self.placements[n].frame, data=ArrayPlane(image)) for n, image in images.items())
        # The squares of a wide PRF are most of the work, and only the intensity is wanted.
        idle = getattr(self._interpolator, "_ignores_priors", False)
        stack = Stack(replace(frame, uncertainty=None) if idle else frame for frame in frames)
        span = slice(self._middle - count * cell // 2, self._middle - count * cell // 2 + count * cell)
        tile = self._interpolator.interpolate(stack, self._grid.cut((span, span)))
        image = np.where(np.asarray(tile.coverage) > 0, np.asarray(tile.intensity, float), np.nan)
        return image.reshape(count, cell, count, cell).swapaxes(1, 2).reshape(-1, cell, cell)


def _stand_in(placement: Placement, noise: float, matrix: np.ndarray, side: int) -> Placement:
    frame, jacobian = placement.frame, placement.jacobian
    room = np.ceil(np.abs(jacobian).sum(axis=1) * (side / 2 + 1) + placement.reach / placement.stretch)
    position = room + placement.position % 1
    if frame.prf and len(frame.prf.profiles) > 1:
        # The place on the detector decides the zone.
        position = position + np.floor(placement.position - room).clip(0)
    shape = (int(position[1] + room[1]) + 1, int(position[0] + room[0]) + 1)
    stand_in = replace(
        frame,
        data=ConstantPlane(shape, 0),
        geometry=Geometry(tangent_wcs(matrix @ np.linalg.inv(jacobian), position), shape),
        uncertainty=None if frame.uncertainty is None else ConstantPlane(shape, noise),
        uncertainty_kind="sigma",
        mask=None,
        raw_level=0.0,
        raw_noise=noise,
        scale=1.0,
        area_factor=1.0,
        background=None,
        flagged=None,
        repaired=None,
        saturated=None,
        section=None,
        stars=None,
        sidereal=None,
    )
    return Placement(stand_in, position, jacobian)

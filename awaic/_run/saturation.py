"""Saturated pixels that only their values give away. One is left out where another frame has a good pixel.

Where every frame is saturated they stay, since a flat top is nearer the truth than a hole. ``coadd-msk`` marks both.
"""

from dataclasses import replace

import numpy as np

from awaic._engine.job import Job
from awaic._engine.workspace import Folder
from awaic._model.frame import Frame
from awaic._model.products import Products
from awaic._model.raster import strips
from awaic._model.stack import Stack
from awaic._run.pixel_lists import read_lists, write_lists
from awaic._run.steps import State

_FOUND, _LEFT_OUT = "found.int64", "left-out.int64"
# The frames that are asked for a good pixel: those that saturate least.
_MOST_ASKED = 24
_MOST_GROWN = 100_000
_TASK_BYTES = 3e7


def saturated_pixels(frame: Frame) -> np.ndarray:
    """Sorted flat indices."""
    if frame.saturation is None:
        return np.empty(0, np.int64)
    parts = (
        np.flatnonzero(strip >= frame.saturation) + rows.start * frame.shape[1]
        for (rows, _), strip in strips(frame.data)
    )
    return np.concatenate(list(parts))


def _with_surroundings(frame: Frame) -> np.ndarray:
    """A hole that ended on the star's steep side would leave its rim too faint, and the response bends there anyway."""
    reach = int(np.clip(round(1.3 * frame.columns.get("fwhm", 2)), 2, 8))
    (rows, columns), steps, found, tops = frame.shape, np.arange(-reach, reach + 1), [], []
    if frame.saturation is None:
        return np.empty(0, np.int64)
    for window, strip in strips(frame.data):
        own = np.flatnonzero(strip >= frame.saturation)
        # A pixel beside a dark one is a hot one, not the top of a star.
        beside = strip.take(np.add.outer(own, [-1, 1]), mode="clip").min(axis=1)
        found.append(own + window[0].start * columns)
        tops.append(found[-1][beside > 0.9 * frame.raw_level + 0.1 * frame.saturation])
    if len(indices := np.concatenate(found)) > _MOST_GROWN or not len(indices):
        return indices
    y, x = np.divmod(np.concatenate(tops), columns)
    y, x = np.divmod(np.unique(y[:, None] * columns + (x[:, None] + steps).clip(0, columns - 1)), columns)
    return np.union1d(indices, (y[:, None] + steps).clip(0, rows - 1) * columns + x[:, None])


def find(stack: Stack, job: Job, folder: Folder) -> tuple[Products, State]:
    found = write_lists(
        job.map(_with_surroundings, [(frame,) for frame in stack], cost=_TASK_BYTES), folder.path / _FOUND
    )
    marked = Stack(_with(stack, found, folder, _FOUND))
    ranked = marked.select(np.argsort(found / [np.prod(frame.shape) for frame in stack], kind="stable").tolist())
    tasks = [
        (frame, _overlapping(frame, ranked) if count else ranked[:0])
        for frame, count in zip(marked, found, strict=True)
    ]
    left_out = write_lists(job.map(_replaceable, tasks, cost=_TASK_BYTES), folder.path / _LEFT_OUT)
    products = Products()
    if found.any():
        products.metrics.update(pixels=int(found.sum()), left_out=int(left_out.sum()))
        products.notes.append(
            f"{found.sum():,} pixels of {np.count_nonzero(found)} frames are saturated (coadd-msk) or beside such. "
            f"{left_out.sum():,} were left out; the rest are where no frame is unsaturated, and fluxes there are low."
        )
    return products, {"counts": left_out}


def apply(stack: Stack, state: State, folder: Folder) -> list[Frame]:
    return _with(stack, state["counts"], folder, _LEFT_OUT)


def _with(stack: Stack, counts: np.ndarray, folder: Folder, name: str) -> list[Frame]:
    return [replace(f, saturated=own) for f, own in zip(stack, read_lists(counts, folder.path / name), strict=True)]


def _overlapping(frame: Frame, ranked: Stack) -> Stack:
    centers, radii = ranked._circles
    near = np.flatnonzero(np.linalg.norm(centers - frame.geometry.center, axis=1) < radii + frame.geometry.radius)
    return ranked.select([n for n in near[: _MOST_ASKED + 1].tolist() if ranked[n].name != frame.name])


def _listed(frame: Frame) -> np.ndarray:
    plane = frame.saturated
    return np.empty(0, np.int64) if plane is None else plane.read((slice(0, 1), slice(0, plane.shape[1])))[0]


def _replaceable(frame: Frame, others: Stack) -> np.ndarray:
    """Its saturated pixels around which another frame has none."""
    own = _listed(frame)
    vectors, good = frame.geometry.to_sky(*np.divmod(own, frame.shape[1])[::-1]), np.zeros(len(own), bool)
    for other in others:
        if not len(asked := np.flatnonzero(~good)):
            break
        (rows, columns), theirs = other.shape, np.append(_listed(other), -1 + 2**62)
        x, y = np.nan_to_num(other.geometry.to_pixels(vectors[asked]), nan=-9).T
        usable = (x >= 0) & (x <= columns - 1) & (y >= 0) & (y <= rows - 1)
        for across, down in ((np.floor, np.floor), (np.ceil, np.floor), (np.floor, np.ceil), (np.ceil, np.ceil)):
            index = (down(y.round(2)) * columns + across(x.round(2))).clip(0, rows * columns).astype(np.int64)
            usable &= theirs[np.searchsorted(theirs, index)] != index
        good[asked] = usable
    return own[good]

"""Pixels that only fill an image out: zeros around a turned or drizzled field, or a value such as -9999."""

from dataclasses import dataclass

import numpy as np

from awaic._model import robust
from awaic._model.grid import Window
from awaic._model.planes import Plane
from awaic._model.raster import strips

_LEAST_PIXELS = 16
# Padding comes in patches, where a value that the data happen to have is scattered.
_CLUSTERED = 0.8
# Counts that an empty corner would be expected to hold, if it were sky.
_EXPECTED = 30


@dataclass(frozen=True, eq=False)
class Unpadded:
    """Blank where the plane has `value` or, with `spans`, beyond each row's first and last column."""

    plane: Plane
    value: float
    spans: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.plane.shape

    def read(self, window: Window, /) -> np.ndarray:
        values = self.plane.read(window).astype(np.float32, copy=False)
        if self.spans is None:
            values[values == np.float32(self.value)] = np.nan
        else:
            columns, spans = np.arange(window[1].start, window[1].stop), self.spans[window[0]]
            values[(columns < spans[:, :1]) | (columns > spans[:, 1:])] = np.nan
        return values


def without_padding(plane: Plane, sample: np.ndarray, values: np.ndarray) -> Unpadded | None:
    """None if the sample, whose finite pixels are `values`, shows no padding."""
    for value in dict.fromkeys((0.0, float(values.min()))):
        if not _LEAST_PIXELS <= (count := np.count_nonzero(values == value)) <= len(values) - _LEAST_PIXELS:
            continue
        others = values[values != value]
        sizes = np.abs(others - np.float32(value))
        typical = robust.median(sizes)
        # The wings of noiseless stars die away to zero.
        if np.count_nonzero(sizes < 1e-3 * typical) > 0.01 * len(sizes):
            continue
        same = sample == value
        beside = max(np.count_nonzero(same[:, 1:] & same[:, :-1]), np.count_nonzero(same[1:] & same[:-1])) / count
        # Few counts, resampled or not, leave true zeros among them.
        changes = np.count_nonzero(same[:, 1:] != same[:, :-1]) / len(others)
        if value == 0 and changes > 0.06 and others.min() > 0 and typical < 100 * sizes.min():
            if changes * len(others) > 200:
                return _outside_hull(plane)
            if changes > 0.3:
                return None
        if (
            beside > _CLUSTERED
            and _is_noisy(sample, value)
            and (value == 0 or sizes.min() > 20 * robust.sigma(others - robust.median(others)))
        ):
            return Unpadded(plane, value)
    return None


def _is_noisy(sample: np.ndarray, value: float) -> bool:
    """Whether the other pixels go up and down from one to the next, as a model's do not."""
    steps = np.diff(np.where(sample == value, np.nan, sample))
    turns = np.sign(steps[:, 1:]) * np.sign(steps[:, :-1])
    return bool(
        np.count_nonzero(turns < 0) >= 0.25 * np.count_nonzero(np.isfinite(turns)) and np.any(np.abs(steps) > 0)
    )


def _outside_hull(plane: Plane) -> Unpadded | None:
    """The field is the convex hull of the pixels that hold a count."""
    rows, columns = plane.shape
    ends, hits = np.empty((rows, 2)), 0
    for window, strip in strips(plane):
        lit = strip > 0
        ends[window[0]] = np.column_stack([lit.argmax(axis=1), columns - 1 - lit[:, ::-1].argmax(axis=1)])
        ends[window[0]][~lit.any(axis=1)], hits = np.nan, hits + int(lit.sum())
    spans = np.column_stack([np.ceil(_lower_hull(ends[:, 0]) - 1e-6), -np.ceil(_lower_hull(-ends[:, 1]) - 1e-6)])
    inside = (spans[:, 1] - spans[:, 0] + 1).clip(0).sum()
    expected = hits * (rows * columns - inside) / max(inside, 1)
    return Unpadded(plane, 0.0, spans) if expected > _EXPECTED + 8 * np.log(hits + 1) + 0.01 * hits else None


def _lower_hull(values: np.ndarray) -> np.ndarray:
    """Infinite beyond the first and the last that are finite."""
    hull: list[tuple[int, float]] = []
    for at in np.flatnonzero(np.isfinite(values)).tolist():
        while len(hull) > 1 and (hull[-1][1] - hull[-2][1]) * (at - hull[-1][0]) >= (values[at] - hull[-1][1]) * (
            hull[-1][0] - hull[-2][0]
        ):
            hull.pop()
        hull.append((at, values[at]))
    rows, corners = np.transpose(hull)
    return np.asarray(np.interp(np.arange(len(values)), rows, corners, left=np.inf, right=np.inf))

"""What the outlier plugins share: growing the flags, keeping them on disk, and dropping frames with too many."""

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from awaic.plugin import Job, Options, Raster, Stack, Window
from awaic_stages.wording import names

_ROW, _LEAST_ROWS = 256, 1024
# One hit on a corner that just touches the grid says nothing about its frame.
_FEWEST_PIXELS = 100


class Flagger(Options):
    """The options that every outlier plugin has."""

    grow: Annotated[int, Field(ge=0, le=50)] = 0
    """Also flag the pixels within this many of an outlier, along rows, columns and diagonals."""
    max_fraction: Annotated[float, Field(gt=0, le=1)] = 0.25
    """Drop a frame if more than this share of its good pixels are outliers, before growing. 1 keeps every frame."""

    def _too_many(self, outliers: int, pixels: int) -> str | None:
        """The reason to drop a frame, if its count of outliers is one."""
        if outliers <= self.max_fraction * max(pixels, _FEWEST_PIXELS):
            return None
        return f"{outliers / pixels:.1%} of its pixels are outliers, more than outliers.max_fraction allows"


class FlagStore(Sequence[np.ndarray]):
    """Each frame's flat indices, in scratch images, so that memory does not grow with the frames."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._rasters: list[Raster] = []
        self._used = 0
        self._places: list[tuple[Raster, Window, int] | None] = []

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, index: Any) -> Any:
        place = self._places[index]
        return np.empty(0, np.int64) if place is None else place[0].read(place[1]).ravel()[: place[2]]

    def append(self, indices: np.ndarray) -> None:
        rows = -(-len(indices) // _ROW)
        if not rows:
            self._places.append(None)
            return
        if not self._rasters or self._used + rows > self._rasters[-1].shape[0]:
            shape = (max(rows, _LEAST_ROWS), _ROW)
            self._rasters.append(self._job.raster(f"flags-{len(self._rasters)}", shape, "int64"))
            self._used = 0
        window = (slice(self._used, self._used + rows), slice(0, _ROW))
        self._rasters[-1].write(window, np.pad(indices, (0, rows * _ROW - len(indices))).reshape(rows, _ROW))
        self._places.append((self._rasters[-1], window, len(indices)))
        self._used += rows


def grown(flags: np.ndarray, reach: int) -> np.ndarray:
    """The flags, each widened to a square."""
    if not reach:
        return flags
    from scipy.ndimage import maximum_filter

    return np.asarray(maximum_filter(flags, 2 * reach + 1))


def dropped_warnings(stack: Stack, dropped: dict[int, str]) -> list[str]:
    """A sentence about the frames that were dropped, if any were."""
    if not dropped:
        return []
    return [
        f"Outlier rejection dropped {len(dropped)} of {len(stack)} frames: {names(stack, sorted(dropped))}. "
        "The table of frames gives each one's reason."
    ]

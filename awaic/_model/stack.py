"""The frames of a run, and the questions that are asked of them together."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, overload

import numpy as np

from awaic._model import celestial
from awaic._model.frame import Frame
from awaic._model.grid import Grid

# In frame pixels beyond any PRF: room for an interpolation kernel.
_KERNEL_REACH = 8


class Stack(Sequence[Frame]):
    """An immutable sequence of frames.

    Attributes
    ----------
    positions : list of int
        Where each frame stands in the stack from which `near` or `select` took it.
    magnitude : float
        A power of two near the noise of the run's frames. Kernels divide by it, so that squares and inverse squares
        fit in float32 whatever the unit.
    fwhm : float
        The median width of the stars of the run's frames in arcseconds, or 0 if none was measured.
    has_uncertainty : bool
        Whether every frame of the run has 1-sigma priors.
    """

    def __init__(self, frames: Iterable[Frame]) -> None:
        self._frames = tuple(frames)
        self.positions = list(range(len(self._frames)))
        self.has_uncertainty = all(frame.uncertainty is not None for frame in self._frames)
        widths = [f.columns["fwhm"] * f.geometry.pixel_scale for f in self._frames if "fwhm" in f.columns]
        self.fwhm = float(np.median(widths)) if widths else 0.0
        sizes = [size for frame in self._frames if (size := frame.noise or abs(frame.raw_level * frame.factor))]
        self.magnitude = float(2 ** np.round(np.log2(np.median(sizes)))) if sizes else 1.0

    def __len__(self) -> int:
        return len(self._frames)

    def __iter__(self) -> Iterator[Frame]:
        return iter(self._frames)

    @overload
    def __getitem__(self, index: int) -> Frame: ...
    @overload
    def __getitem__(self, index: slice) -> "Stack": ...
    def __getitem__(self, index: int | slice) -> "Frame | Stack":
        return self.select(range(len(self))[index]) if isinstance(index, slice) else self._frames[index]

    def select(self, indices: Iterable[int]) -> "Stack":
        """Some of the frames, which keep their `positions` and the run's `magnitude`."""
        chosen = list(indices)
        part = object.__new__(Stack)
        part._frames = tuple(self._frames[index] for index in chosen)
        part.positions = [self.positions[index] for index in chosen]
        part.has_uncertainty, part.magnitude, part.fwhm = self.has_uncertainty, self.magnitude, self.fwhm
        return part

    def near(self, grid: Grid) -> "Stack":
        """The frames that may touch a grid or tile, PRFs included. `PixelMapping.mesh` says which really do."""
        if not self._frames:
            return self
        centers, radii = self._circles
        center, radius = grid._cap
        return self.select(np.flatnonzero(celestial.separation(centers, center) <= radii + radius).tolist())

    @cached_property
    def pixel_scale(self) -> float:
        """The median pixel size of the frames in arcseconds."""
        return float(np.median([frame.geometry.pixel_scale for frame in self._frames]))

    @cached_property
    def finest_pixel_scale(self) -> float:
        """The least pixel size of the frames in arcseconds."""
        return min(frame.geometry.pixel_scale for frame in self._frames)

    @cached_property
    def largest_shape(self) -> tuple[int, int]:
        """The most rows and the most columns that a frame has."""
        return max(frame.shape[0] for frame in self._frames), max(frame.shape[1] for frame in self._frames)

    @cached_property
    def _circles(self) -> tuple[np.ndarray, np.ndarray]:
        reach: list[Any] = [_KERNEL_REACH + (frame.prf.radius if frame.prf else 0) for frame in self._frames]
        shapes = [frame.geometry for frame in self._frames]
        margins = 1.5 * celestial.ARCSEC * np.multiply(reach, [shape.pixel_scale for shape in shapes])
        return np.array([shape.center for shape in shapes]), margins + [shape.radius for shape in shapes]

"""What stages hand back to the pipeline."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from awaic._model.grid import Grid
from awaic._model.planes import Plane

if TYPE_CHECKING:
    from astropy.table import Table

Cards = dict[str, tuple[str | int | float | bool, str]]
"""FITS keywords, each with its value and comment."""


@dataclass(frozen=True)
class Image:
    """One image product."""

    pixels: Plane
    """Usually a `Raster`; an `ArrayPlane` for a small image."""
    description: str
    """A few words, written as FILETYPE."""
    _: KW_ONLY
    calibrated: bool = False
    """Whether it is in the co-add's unit, and so carries BUNIT and MAGZP."""
    cards: Cards = field(default_factory=dict)
    """Keywords for this image alone."""
    grid: Grid | None = None
    """Its own grid, if it is not on the run's."""


@dataclass(kw_only=True)
class Products:
    """Files and facts that a stage adds to the `Result`."""

    images: dict[str, Image] = field(default_factory=dict)
    """Written as ``<name>.fits``."""
    tables: dict[str, "Table"] = field(default_factory=dict)
    """Written as ``<name>.ecsv``."""
    documents: dict[str, str] = field(default_factory=dict)
    """Text files, by file name."""
    cards: Cards = field(default_factory=dict)
    """Keywords for every image of the run."""
    metrics: dict[str, Any] = field(default_factory=dict)
    """Plain JSON values, kept in ``Result.metrics`` under the stage's section name."""
    notes: list[str] = field(default_factory=list)
    """Sentences for the summary and the report."""
    warnings: list[str] = field(default_factory=list)
    """The same for things that the user should act on."""


@dataclass(frozen=True)
class Scaling:
    """What a `Scaler` returns."""

    factors: Sequence[float]
    """One for each frame. It multiplies the data and the uncertainties."""
    _: KW_ONLY
    zero_point: float | None = None
    """The zero point that the frames have once they are scaled."""
    columns: Mapping[str, Sequence[float]] = field(default_factory=dict)
    """Figures for ``frames.ecsv``, one for each frame."""
    products: Products = field(default_factory=Products)


@dataclass(frozen=True)
class Backgrounds:
    """What a `BackgroundMatcher` returns."""

    models: Sequence[float | np.ndarray]
    """What to subtract from each frame, in the units of `Frame.read`.

    A number, or a small array of nodes that run evenly from the frame's first pixel to its last and are interpolated
    bilinearly: 2 x 2 nodes make a plane.
    """
    _: KW_ONLY
    dropped: Mapping[int, str] = field(default_factory=dict)
    """Frames to leave out, by position in the stack, each with the reason."""
    products: Products = field(default_factory=Products)


@dataclass(frozen=True)
class Outliers:
    """What an `OutlierFlagger` returns."""

    flagged: Sequence[np.ndarray]
    """For each frame, the flat indices of the pixels to leave out. It is read one frame at a time, so may be lazy."""
    _: KW_ONLY
    repaired: Sequence[np.ndarray] = ()
    """The same for pixels that take the mean of their neighbours instead, because no other frame covers them."""
    dropped: Mapping[int, str] = field(default_factory=dict)
    """Frames to leave out, by position in the stack, each with the reason."""
    products: Products = field(default_factory=Products)


@dataclass(frozen=True)
class TileImages:
    """What an `Interpolator` returns: arrays with the shape of the tile."""

    intensity: np.ndarray
    """NaN where nothing covers a pixel."""
    coverage: np.ndarray
    """Depth in frames: N clean frames give N."""
    uncertainty: np.ndarray | None = None
    """1-sigma from the priors. None if the frames have none, or if the method cannot propagate them."""
    scatter: np.ndarray | None = None
    """1-sigma of the mean from the scatter between frames, if the method gives it."""

"""The built-in kernels, for plugins."""

from dataclasses import replace
from functools import cache
from typing import Any

from awaic._config.registry import installed
from awaic._model.frame import Frame
from awaic._model.grid import Grid
from awaic._model.interpolator import Interpolator
from awaic._model.products import TileImages
from awaic._model.stack import Stack


def resample(frame: Frame, tile: Grid, interpolator: str | Interpolator = "area") -> TileImages:
    """Put one frame on a tile, with every correction so far applied.

    Parameters
    ----------
    frame : Frame
    tile : Grid
    interpolator : str or Interpolator
        The name of an interpolator, such as "area", "lanczos" or "prf", or an instance.

    Returns
    -------
    TileImages
        The intensity is NaN, and the coverage 0, where the frame has no good pixel.

    Examples
    --------
    >>> from awaic.testing import Camera, Sky, stack_of
    >>> (frame,) = stack_of(Camera(noise=0).observe(Sky(level=7), 1))
    >>> images = resample(frame, Grid(Sky().wcs(1.0, (8, 8)), (8, 8)), "lanczos")
    >>> round(float(images.intensity.mean()), 3)
    7.0
    """
    plugin = _named(interpolator) if isinstance(interpolator, str) else interpolator
    return plugin.interpolate(Stack([replace(frame, weight=1.0)]), tile)


@cache
def _named(name: str) -> Any:
    return installed().find("interpolator", name).load()()

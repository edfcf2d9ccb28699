"""The interface of an interpolator, which other stages borrow through their `Job`."""

from typing import Protocol, runtime_checkable

from awaic._model.grid import Grid
from awaic._model.products import TileImages
from awaic._model.stack import Stack


@runtime_checkable
class Interpolator(Protocol):
    """Resamples and combines the frames, one tile at a time.

    The pipeline cuts the tiles, by the interpolator's ``footprint`` or else by the default `Footprint`.

    One that only adds frames up may also define ``sums(stack, tile)``, which returns a list of arrays, and
    ``from_sums(sums, stack)``, which returns the `TileImages`. On a small, deep grid the frames are then shared out.
    """

    def interpolate(self, stack: Stack, tile: Grid) -> TileImages:
        """Co-add the frames near a tile, of which there is at least one. It runs in any thread or process."""

"""The stage that finds the stars, once, for all the stages that need them."""

from collections.abc import Iterator
from typing import Annotated

from pydantic import Field

from awaic.plugin import Footprint, FrameUpdate, FrameUpdates, Job, Options, Stack
from awaic_stages.stars.catalogue import BLOCK, MARGIN, catalogue_of


class Peaks(Options):
    """Find each frame's brightest sources, and measure their positions, fluxes, widths and shapes.

    Hot pixels and cosmic rays are passed over. Saturated stars, blends and galaxies are flagged.
    """

    most: Annotated[int, Field(ge=10, le=20_000)] = 400
    """The most sources that are kept of a frame."""

    def footprint(self, stack: Stack, grid: None) -> Footprint:
        rows, columns = (min(size, BLOCK + 2 * MARGIN) for size in stack.largest_shape)
        return Footprint(per_pixel=0, per_frame_pixel=0, fixed=20 * rows * columns + 2e6)

    def update(self, stack: Stack, job: Job) -> FrameUpdates:
        return FrameUpdates(self._each(stack, job))

    def _each(self, stack: Stack, job: Job) -> Iterator[tuple[str, FrameUpdate]]:
        tasks, cost = [(frame, self.most) for frame in stack], self.footprint(stack, None).fixed
        for frame, found in zip(stack, job.map(catalogue_of, tasks, label="Finding stars", cost=cost), strict=True):
            yield frame.name, FrameUpdate(stars=found.stars, columns=found.columns, saturation=found.saturation)

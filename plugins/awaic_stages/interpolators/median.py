"""The median of the frames at each pixel, as SWarp combines by default."""

import numpy as np

from awaic import InputError
from awaic.plugin import Footprint, Grid, Options, Stack, TileImages, robust
from awaic_stages.overlap_area import average

_LEAST_COVER = 0.5


class Median(Options):
    """Put each frame on the grid by its areas of overlap, and take the median of the frames at each pixel.

    It needs no outlier rejection, but is up to 25% noisier than the mean, and in changing seeing a star's flux is no
    longer exact. It gives coverage and the uncertainty from the priors.
    """

    def check(self, stack: Stack, grid: Grid) -> None:
        if len({frame.weight for frame in stack}) > 1:
            raise InputError('interpolator "median" cannot use the weights that an earlier stage gave the frames')

    def footprint(self, stack: Stack, grid: Grid) -> Footprint:
        return Footprint(per_pixel=90 + 9 * len(stack), per_frame_pixel=40, side=512, rasters=3)

    def interpolate(self, stack: Stack, tile: Grid) -> TileImages:
        values = np.empty((len(stack), tile.shape[0] * tile.shape[1]), np.float32)
        count, sharpness = np.zeros((2, *tile.shape), np.float32)
        for number in range(len(stack)):
            alone = average(stack.select([number]), tile, [1.0], inverse=False)
            covered = alone.coverage >= _LEAST_COVER
            values[number] = np.where(covered, alone.intensity, np.nan).ravel()
            count += covered
            if alone.uncertainty is not None:
                sharpness += np.where(covered, np.float32(stack.magnitude) / alone.uncertainty, 0)
        intensity = robust.row_medians(values.T).reshape(tile.shape)
        with np.errstate(divide="ignore", invalid="ignore"):
            # The variance of the median of n Gaussian values, to 1%. That of an even number is a mean of two.
            spare = np.where(count % 2, 0.57 - 0.2 * (1 - 1 / count), 1.14 + 0.3 * (1 - 2 / count))
            uncertainty = np.sqrt(np.pi / 2 / (count + spare)) * count / sharpness * stack.magnitude
        return TileImages(intensity, count, uncertainty.astype(np.float32) if stack.has_uncertainty else None)

"""An interpolator: the co-add of one tile, from the frames that are near it."""

import numpy as np

from awaic.plugin import Footprint, Grid, Options, Stack, TileImages


class Bilinear(Options):
    """Average the frames, each sampled bilinearly. It keeps flux on pixels smaller than the frames' own."""

    least_depth: float = 0.0
    """Leave blank the pixels that no more than this many frames cover."""

    def footprint(self, stack: Stack, grid: Grid) -> Footprint:
        return Footprint(per_pixel=250, side=512)

    def interpolate(self, stack: Stack, tile: Grid) -> TileImages:
        total, depth, variance = np.zeros((3, *tile.shape))
        rows, columns = np.indices(tile.shape)
        for frame in stack:
            mapping = frame.mapping(tile)
            if (mesh := mapping.mesh(margin=2)) is None:
                continue
            pixels = frame.read(mesh.window)  # scaled, matched, and NaN where masked or flagged
            x, y = mapping.to_frame(columns, rows)
            x, y = x - mesh.window[1].start + 1, y - mesh.window[0].start + 1
            data = np.pad(pixels.data, 1, constant_values=np.nan)
            sigma = np.zeros_like(data) if pixels.sigma is None else np.pad(pixels.sigma, 1)
            for row, column in ((np.floor(y) + j, np.floor(x) + i) for j, i in np.ndindex(2, 2)):
                at = row.clip(0, len(data) - 1).astype(int), column.clip(0, data.shape[1] - 1).astype(int)
                good = np.isfinite(data[at])
                weight = (1 - abs(y - row)) * (1 - abs(x - column)) * good
                total += weight * np.where(good, data[at], 0)
                variance += (weight * np.where(good, sigma[at], 0)) ** 2
                depth += weight
        divisor = np.where(depth > self.least_depth, depth, np.nan)
        return TileImages(total / divisor, depth, np.sqrt(variance) / divisor if stack.has_uncertainty else None)

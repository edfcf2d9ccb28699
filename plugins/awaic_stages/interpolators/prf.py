"""The paper's section 4: co-addition with the PRF as the interpolation kernel."""

from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from awaic.plugin import Footprint, Frame, Grid, Pixels, Stack, TileImages, kernel
from awaic_stages.interpolators.holes import fill_holes
from awaic_stages.interpolators.weights import Weighted
from awaic_stages.response import CACHE_BYTES, LEAST_COVERAGE, Response, bytes_per_frame_pixel, require_prfs

Cell = Annotated[float, Field(ge=0.125, le=1)] | None

_NO_SIGMA = np.empty((0, 0), np.float32)


class PRFWeighted(Weighted):
    """The PRF-weighted average: a matched filter for point sources, which widens them by about the root of 2."""

    cell: Cell = None
    """How exactly the PRF is placed: the spacing, in frame pixels, of the points between which it is interpolated.
    It is rounded down to 1, 0.5, 0.25 or 0.125. By default, the widest that is true to 0.3% of the PRF's peak."""
    fill: bool = True
    """Fill masked pixels that lie on a source, from their neighbours or from other frames, so that it keeps its flux.
    False gives the paper's sums."""

    formerly: ClassVar[dict[str, bool]] = {"fill": False}
    _filters_by_prf: ClassVar[bool] = True

    @property
    def _ignores_priors(self) -> bool:
        return self.weights != "inverse-variance" and type(self) is PRFWeighted

    def check(self, stack: Stack, grid: Grid) -> None:
        require_prfs(stack, 'interpolator "prf"')
        super().check(stack, grid)

    def footprint(self, stack: Stack, grid: Grid) -> Footprint:
        per_frame_pixel = 28 + bytes_per_frame_pixel(stack, self.cell)
        # The frames are read a PRF's radius beyond each tile, so wide wings call for large tiles.
        radius = max(frame.prf.radius * frame.geometry.pixel_scale for frame in stack if frame.prf) / grid.pixel_scale
        side = int(np.clip(32 * radius, 1024, 2048))
        return Footprint(per_pixel=20, per_frame_pixel=per_frame_pixel, fixed=CACHE_BYTES / 2, side=side, rasters=3)

    def interpolate(self, stack: Stack, tile: Grid) -> TileImages:
        """The paper's equations 3 and 4, and the depth of coverage."""
        return self.from_sums(self.sums(stack, tile), stack)

    def sums(self, stack: Stack, tile: Grid) -> list[np.ndarray]:
        sums = Sums(tile, stack, self, stack.has_uncertainty)
        for frame in stack:
            if response := Response.between(frame, tile, self.cell):
                pixels = frame.read(response.window, sigma=stack.has_uncertainty)
                if self.fill:
                    fill_holes(frame, pixels, response.window, stack)
                sums.add(frame, response, pixels)
        return [sums.total, sums.weight, sums.coverage, sums.variance]

    def from_sums(self, sums: list[np.ndarray], stack: Stack) -> TileImages:
        return _finished(*sums, stack.magnitude, LEAST_COVERAGE)


class Sums:
    """The sums over detector pixels in the paper's equations 3 and 4, on one tile."""

    def __init__(self, tile: Grid, stack: Stack, weighting: Weighted, with_variance: bool) -> None:
        self.total, self.weight, self.coverage = (np.zeros(tile.shape, np.float32) for _ in range(3))
        self.variance = np.zeros(tile.shape, np.float32) if with_variance else _NO_SIGMA
        self._stack, self._weighting = stack, weighting

    def add(self, frame: Frame, response: Response, pixels: Pixels) -> np.ndarray:
        """Add the pixels of the response's window, which are overwritten. Return their weights within the frame."""
        own_weights = self._weighting.weights == "inverse-variance"
        data, weights = pixels.data, np.empty_like(pixels.data)
        sigma = _NO_SIGMA if pixels.sigma is None else pixels.sigma
        _weigh(data, sigma, weights, np.float32(1 / self._stack.magnitude), own_weights)
        factor = float(self._weighting.frame_weight(frame, self._stack))
        response.add_adjoint(data, self.total, factor)
        response.add_adjoint(weights, self.weight, factor, None if own_weights else self.coverage)
        if own_weights:
            response.add_adjoint((weights > 0).astype(np.float32), self.weight, 0, self.coverage)
        if sigma.size:
            response.add_squared(sigma, self.variance, factor**2)
        return weights

    def finish(self, least_coverage: float) -> TileImages:
        """The co-add, made in place: `total` becomes the intensity, and `variance` the uncertainty."""
        return _finished(self.total, self.weight, self.coverage, self.variance, self._stack.magnitude, least_coverage)


def _finished(*arguments: Any) -> TileImages:
    total, _, coverage, variance, *_ = arguments
    _finish(*arguments)
    return TileImages(total, coverage, variance if variance.size else None)


@kernel
def _weigh(data: np.ndarray, sigma: np.ndarray, weights: np.ndarray, unit: np.float32, own_weights: bool) -> None:
    """Fill in the weights, and turn `data` and `sigma` into the weighted data and their variances; 0 where bad."""
    zero, one = np.float32(0), np.float32(1)
    for row in range(len(data)):
        values, shares = data[row], weights[row]
        for n in range(len(values)):
            good = values[n] == values[n]
            shares[n] = one if good else zero
            values[n] = values[n] * unit if good else zero
        if sigma.size:
            priors = sigma[row]
            for n in range(len(values)):
                variance = (priors[n] * unit) * (priors[n] * unit) if shares[n] else one
                share = shares[n] / variance if own_weights else shares[n]
                shares[n] = share
                values[n] *= share
                priors[n] = share if own_weights else share * variance


@kernel
def _finish(
    total: np.ndarray, weight: np.ndarray, coverage: np.ndarray, variance: np.ndarray, unit: float, least: float
) -> None:
    """Turn `total` into the intensity and `variance`, unless it is empty, into the uncertainty."""
    for row in range(total.shape[0]):
        for n in range(total.shape[1]):
            spread = variance[row, n] if variance.size else np.float32(1)
            covered = (coverage[row, n] >= least) & (weight[row, n] > 0) & (spread > 0)
            factor = np.float32(unit) / weight[row, n] if covered else np.float32(np.nan)
            total[row, n] *= factor
            coverage[row, n] = coverage[row, n] if covered else np.float32(0)
            if variance.size:
                variance[row, n] = np.sqrt(spread) * factor

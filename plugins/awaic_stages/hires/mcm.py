"""The Maximum Correlation Method as a stage: its options, and what it needs."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field as Constraint
from pydantic import model_validator

from awaic import Result
from awaic.plugin import Angle, Footprint, Grid, Job, Options, Products, Stack, strips
from awaic_stages.hires.background import FrameBackgrounds
from awaic_stages.hires.domain import Field, Reach
from awaic_stages.hires.invariants import FirstPass, Problem
from awaic_stages.hires.run import Run
from awaic_stages.hires.start import Start
from awaic_stages.hires.uncertainty import calibration_halo
from awaic_stages.interpolators.prf import Cell
from awaic_stages.interpolators.weights import Weighted
from awaic_stages.response import CACHE_BYTES, bytes_per_frame_pixel, require_prfs

Count = Annotated[int, Constraint(ge=1)]

_DAMPING = 3.0
# In FWHM: the least and the most for a block of the background, which otherwise is as wide as the PRF.
_BLOCK_SIDES = (7, 16)
# As shares of the brightest value: the noise below which a frame has none, and what it is then taken to have.
_NOISELESS, _NOMINAL_NOISE = 1e-12, 1e-6
# Bytes on disk for each grid pixel that a frame covers.
_MAPPING_BYTES = 0.2
_MOST_EXTENDED = 0.02


class MCM(Options):
    """The paper's HiRes: the sharper sky that, seen through each frame's PRF, gives the frames."""

    iterations: Count = 40
    """The most iterations. The first gives the PRF co-add."""
    converge: bool = True
    """Stop once the model fits the pixels on sources, or fits them no better. If false, run all the iterations."""
    accelerate: bool = True
    """Start each iteration from an extrapolation of the last two."""
    suppress_ringing: bool = True
    """Sharpen only what stands above a median-filtered background, and only until it fits within the noise.
    With this and `accelerate` off, the method is the paper's plain one."""
    damping: Annotated[float, Constraint(ge=0)] = _DAMPING
    """With `suppress_ringing`: residuals below this many sigmas are corrected only in part, and below half of it not
    at all. Less is sharper on faint sources, and more speckled. 0 turns damping off."""
    background_scale: Angle | None = None
    """With `suppress_ringing`: the side of the blocks whose medians make the background. By default the PRF's width,
    but from 7 to 16 FWHM."""
    weights: Literal["uniform", "inverse-variance", "frame"] | None = None
    """How the correction factors are weighted. By default, as the interpolator weights the pixels.
    "inverse-variance" leaves bright stars too faint if the uncertainties include photon noise."""
    cell: Cell = None
    """How exactly the PRF is placed, as for the "prf" interpolator."""
    start: Path | None = None
    """A FITS image to start from, on any WCS and in the units of the products. By default, a flat image."""
    keep: tuple[Count, ...] = ()
    """Iterations whose model and mean correction factors are also written, as hires-int-005 and hires-cor-005."""
    cfv_threshold: Annotated[float, Constraint(gt=0)] | None = None
    """Write hires-mask, which is 1 where the correction-factor variance is above this."""

    @model_validator(mode="after")
    def _refuse_what_would_be_ignored(self) -> Self:
        if not self.suppress_ringing and (self.damping not in (0, _DAMPING) or self.background_scale is not None):
            raise ValueError("damping and background_scale apply only with suppress_ringing = true")
        if max(self.keep, default=0) > self.iterations:
            raise ValueError(f"keep asks for iteration {max(self.keep)}, but iterations = {self.iterations}")
        return self

    def check(self, stack: Stack, grid: Grid) -> None:
        require_prfs(stack, "HiRes")
        Weighted(weights=self.weights or "uniform").check(stack, grid)
        if self.start:
            Start.open(self.start, grid)

    def footprint(self, stack: Stack, grid: Grid) -> Footprint:
        reach = Reach.of(stack, grid)
        sheets = 8 + 2 * self.accelerate
        border = (1 + 2 * reach.radius / grid.shape[0]) * (1 + 2 * reach.radius / grid.shape[1])
        covered = sum(math.prod(frame.shape) * frame.geometry.pixel_scale**2 for frame in stack) / grid.pixel_area
        mappings = _MAPPING_BYTES / 4 * min(covered / math.prod(grid.shape), len(stack))
        return Footprint(
            per_pixel=64,
            per_frame_pixel=40 + bytes_per_frame_pixel(stack, self.cell),
            fixed=CACHE_BYTES / 2,
            halo=max(reach.radius + reach.halo + reach.damping_halo, calibration_halo(reach)),
            side=2048,
            rasters=sheets * border + mappings + 3 + (self.cfv_threshold is not None) + 2 * len(set(self.keep)),
        )

    def deconvolve(self, stack: Stack, coadd: Result, job: Job) -> Products:
        """Fit the frames. The run's co-add is not deconvolved."""
        stack, reach, backgrounds = _with_noise(stack, coadd), Reach.of(stack, job.grid), None
        if self.suppress_ringing:
            backgrounds = FrameBackgrounds.reserve(stack, job, self._block_side(reach, job.grid))
            stack = backgrounds.measure(stack, job)
        field = Field(stack, job, reach, self.footprint(stack, job.grid))
        inherited = job.interpolator.weights if isinstance(job.interpolator, Weighted) else "uniform"
        weighting = Weighted(weights=self.weights or ("frame" if inherited == "optimal" else inherited))
        problem = Problem(stack.select(()), weighting, self.cell, reach, FirstPass.reserve(field), backgrounds)
        products = Run(self, stack, field, problem).complete()
        if self.suppress_ringing and (share := _extended_share(coadd, reach)) > _MOST_EXTENDED:
            products.warnings.append(
                f"Bright extended emission covers {share:.0%} of the field, where ringing suppression invents "
                'filaments and erases dark lanes. Use deconvolver.plugin = "two-channel".'
            )
        return products

    def _block_side(self, reach: Reach, grid: Grid) -> float:
        """In arcseconds. A block much narrower than the PRF would take the wings of bright stars for background."""
        if self.background_scale is not None:
            return float(self.background_scale.to_value("arcsec"))
        return float(np.clip(2 * reach.radius / reach.fwhm, *_BLOCK_SIDES)) * reach.fwhm * grid.pixel_scale


def _extended_share(coadd: Result, reach: Reach) -> float:
    """The share of the squares, 4 FWHM wide, in which even the darker pixels are far above the sky."""
    pixels, side = coadd.images["coadd-int"].pixels, math.ceil(4 * reach.fwhm)
    rows, columns = (size // side for size in pixels.shape)
    floors = np.empty((rows, columns))
    for row in range(rows if columns else 0):
        strip = pixels.read((slice(row * side, (row + 1) * side), slice(0, columns * side)))
        floors[row] = np.percentile(strip.reshape(side, columns, side), 15, axis=(0, 2))
    floors, noise = floors[np.isfinite(floors)], coadd.cards.get("MEDUNC", coadd.cards.get("ROBSIG", (0,)))[0]
    return float(np.mean(floors > np.percentile(floors, 15) + 10 * float(noise))) if floors.size and noise else 0.0


def _with_noise(stack: Stack, coadd: Result) -> Stack:
    """The frames, of which the noiseless ones get a little noise, since every threshold is a multiple of it."""
    parts = (np.abs(values) for _, values in strips(coadd.images["coadd-int"].pixels))
    peak = max(float(np.fmax.reduce(part, axis=None, initial=0)) for part in parts) or 1.0
    return Stack(
        frame if frame.noise > _NOISELESS * peak else replace(frame, raw_noise=_NOMINAL_NOISE * peak / frame.factor)
        for frame in stack
    )

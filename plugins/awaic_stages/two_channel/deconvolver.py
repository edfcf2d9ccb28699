"""The two-channel method as a stage: its options, and what it needs."""

import math
from dataclasses import replace
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from awaic import InputError, Result
from awaic.plugin import Footprint, Frame, Grid, Job, Length, Options, Products, Stack, strips
from awaic_stages.hires.domain import Reach
from awaic_stages.response import require_prfs
from awaic_stages.two_channel.residuals import task_bytes
from awaic_stages.two_channel.run import Run, block_bytes
from awaic_stages.two_channel.setting import Domain

# In pixels of the products: a narrower Gaussian does not keep its flux on them.
_LEAST_BEAM = 2.0
# As a share of the brightest value: the least noise that a frame is taken to have.
_LEAST_NOISE = 1e-5


class TwoChannel(Options):
    """HiRes: point sources at free positions plus extended light, fitted together to the frames through their PRFs.

    Both are shown through one Gaussian beam, so the image has one resolution and can be measured. Without a PRF it is
    measured from the stars, or else taken from the instrument's profile.
    """

    needs_prf: ClassVar[bool] = True

    beam: Length | None = None
    """The FWHM of the beam, on the sky or in frame pixels. Default: from 0.55 to 0.9 of the PRF's, as the depth and the
    sampling allow."""
    smoothing: Annotated[float, Field(gt=0)] = 1.0
    """Multiplies the stiffness of the extended light, which is set from the noise. More is smoother."""

    def check(self, stack: Stack, grid: Grid) -> None:
        require_prfs(stack, "HiRes")
        if self.beam is not None and (beam := self._given(stack, grid)) < _LEAST_BEAM * 0.999:
            raise InputError(
                f"deconvolver.beam = {self.beam} is {beam:.2g} pixels of the grid, and needs at least {_LEAST_BEAM:g}: "
                "widen it, or give a smaller grid.pixel_scale"
            )

    def footprint(self, stack: Stack, grid: Grid) -> Footprint:
        domain = Domain.over(stack, grid)
        rasters = 6 + 7 * math.prod(domain.grid.shape) / math.prod(grid.shape)
        return Footprint(
            per_pixel=0, per_frame_pixel=0, fixed=max(block_bytes(domain), task_bytes(stack, domain)), rasters=rasters
        )

    def deconvolve(self, stack: Stack, coadd: Result, job: Job) -> Products:
        parts = (np.abs(values) for _, values in strips(coadd.images["coadd-int"].pixels))
        peak = max(float(np.fmax.reduce(part, axis=None, initial=0)) for part in parts) or 1.0
        stack = Stack(_with_sky_noise(frame, _LEAST_NOISE * peak) for frame in stack)
        fwhm, depth = Reach.of(stack, job.grid).fwhm, max(coadd.metrics["interpolator"]["median_depth"], 1)
        # Few frames cannot show what is finer than their own pixels.
        sampled = max(2 / math.sqrt(depth), 0.8) * stack.pixel_scale / job.grid.pixel_scale
        supported = min(max(fwhm * max(0.9 - 0.06 * math.log2(depth), 0.55), sampled), fwhm)
        beam = float(f"{max(supported, _LEAST_BEAM):.3g}") if self.beam is None else self._given(stack, job.grid)
        products = Run(stack, coadd, job, beam, self.smoothing).complete()
        if self.beam is None and beam > 1.25 * supported:
            finer = supported / _LEAST_BEAM * job.grid.pixel_scale / stack.pixel_scale
            advice = f'try --pixel-scale "{math.floor(100 * finer) / 100} px"'
            products.warnings.append(f"The grid is too coarse for HiRes to gain all it could: {advice}.")
        return products

    def _given(self, stack: Stack, grid: Grid) -> float:
        assert self.beam is not None
        if self.beam.unit == "pix":
            return float(self.beam.value) * stack.pixel_scale / grid.pixel_scale
        if not grid.on_sky:
            raise InputError('the frames have no WCS, so give deconvolver.beam in their pixels, as "2 px"')
        return float(self.beam.to_value("arcsec")) / grid.pixel_scale


def _with_sky_noise(frame: Frame, least: float) -> Frame:
    """On a galaxy the measured noise is mostly structure, so the frame's own uncertainties bound it."""
    if frame.noise < 1e-3 * least:
        return replace(frame, raw_noise=least / frame.factor)
    if frame.uncertainty is None or frame.uncertainty_origin:
        return frame
    rows, columns = (slice(max(size // 2 - 64, 0), min(size // 2 + 64, size)) for size in frame.shape)
    pixels = frame.read((rows, columns))
    good = np.isfinite(pixels.data)
    stated = float(np.percentile(pixels.sigma[good], 20)) if pixels.sigma is not None and good.any() else frame.noise
    return replace(frame, raw_noise=min(stated, frame.noise) / frame.factor)

"""The frames and the grid of the contract suites, and how they measure a star."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from astropy.nddata import CCDData, StdDevUncertainty
from astropy.wcs import WCS

from awaic._engine import job
from awaic.testing.simulator import Camera, Exposure, Sky

DEPTH = 8
LEVEL = 40.0
FLUX = 1e5
CAMERA = Camera(shape=(64, 64), fwhm=2.6, distortion=0.2, gain=20)
# The star is on the corner of four of the small tiles.
STAR = Sky(stars=np.array([[-11.3, -10.6, FLUX]]), level=LEVEL)
FLAT = Sky(level=LEVEL)
SHAPE = (144, 144)
PIXEL_SCALE = CAMERA.pixel_scale / 2
MIDDLE = (slice(48, 96), slice(48, 96))
"""The part of the grid that every frame covers."""


def grid() -> WCS:
    return STAR.wcs(PIXEL_SCALE, SHAPE)


@cache
def exposures(*, star: bool = True, noise: bool = True, **effects: float) -> tuple[Exposure, ...]:
    camera = CAMERA if noise else replace(CAMERA, noise=0, gain=None)
    options: dict[str, Any] = {"dither": 12, "roll": 180, "mirror": True, "hit_sigmas": (50, 300), **effects}
    return tuple(camera.observe(STAR if star else FLAT, DEPTH, **options))


def frames(taken: tuple[Exposure, ...], factor: float = 1.0) -> list[CCDData]:
    """New arrays each time. Noiseless frames claim a sigma of 1."""
    made = []
    for exposure in taken:
        sigma = np.ones_like(exposure.data) if exposure.sigma is None else exposure.sigma
        uncertainty = StdDevUncertainty(sigma * np.float32(factor))
        mask = np.zeros(exposure.data.shape, bool)
        data = exposure.data * np.float32(factor)
        made.append(CCDData(data, unit="adu", wcs=exposure.wcs.deepcopy(), uncertainty=uncertainty, mask=mask))
    return made


def photometry(image: np.ndarray) -> tuple[float, float]:
    """The star's flux above the sky around it, and how far its centroid is from the truth, in pixels of the grid."""
    x, y = STAR.star_pixels(grid())[0]
    rows, columns = np.indices(SHAPE)
    distance = np.hypot(columns - x, rows - y)
    excess = np.where(distance < 20, image - np.nanmean(image[(distance > 22) & (distance < 32)], dtype=float), 0)
    flux = float(excess.sum())
    return flux, float(np.hypot((excess * (columns - x)).sum(), (excess * (rows - y)).sum()) / flux)


@contextmanager
def small_tiles() -> Iterator[None]:
    """Make every stage work on tiles of 64 pixels, as a tight memory limit would."""
    from unittest import mock

    usual = job.split

    def split(grid: Any, stack: Any, footprint: Any, memory: float) -> Any:
        return usual(grid, stack, replace(footprint, side=64), memory)

    with mock.patch.object(job, "split", split):
        yield

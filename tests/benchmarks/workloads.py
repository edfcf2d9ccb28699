"""The simulated inputs of the benchmarks. Each is made once in the work directory, and kept for later runs."""

import gzip
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from scipy.interpolate import RectBivariateSpline

from awaic.testing.simulator import Camera, Exposure, Sky, galaxy, star_field

PIXEL_SCALE = 1.375
STARS_PER_SQUARE_DEGREE = 6000


@dataclass(frozen=True)
class Workload:
    folder: Path

    @property
    def frames(self) -> list[Path]:
        return sorted([*self.folder.glob("*-int-1b.fits*"), *self.folder.glob("light-*.fits")])

    @property
    def prf(self) -> Path:
        return self.folder / "prf.fits"

    @property
    def grid(self) -> Path:
        return self.folder / "grid.hdr"


def uncertainty_of(frame: Path) -> Path:
    return frame.with_name(frame.name.replace("-int-", "-unc-"))


def tile(work: Path, frames: int = 96, side: int = 1016) -> Workload:
    """WISE-like frames at any roll, all inside a grid of 4095 x 4095 pixels."""
    camera, sky = _camera(side), _sky(4095)
    dither = (4095 * PIXEL_SCALE - np.sqrt(2) * side * camera.pixel_scale) / 2 - 10
    return _made(work / f"tile-{frames}-{side}", camera, sky, 4095, _observe(camera, sky, frames, dither))


def night(work: Path, frames: int = 60, side: int = 1400) -> Workload:
    """Raw 16-bit frames with no WCS, in changing seeing and cloud, drifting and turning a little."""
    workload, random = Workload(work / f"night-{frames}-{side}"), np.random.default_rng(0)
    if len(workload.frames) < frames:
        workload.folder.mkdir(parents=True, exist_ok=True)
        camera = Camera(
            shape=(side, side), pixel_scale=1, beta=3, noise=12, gain=1.5, saturation=65535, hot_pixels=2e-4
        )
        sky = Sky(stars=star_field(side**2 // 1600, 1.1 * side, (600, 6e5)), level=900)
        weather = {"seeing": random.uniform(3, 4.2, frames), "transparency": random.uniform(0.8, 1, frames)}
        camera = replace(camera, fwhm=4.2)
        for n, each in enumerate(camera.observe(sky, frames, dither=15, roll=0.1, offsets=20, hits=2e-5, **weather)):
            cards = fits.Header({"EXPTIME": 60.0, "MJD-OBS": 60000 + n / 1000})
            fits.writeto(workload.folder / f"light-{n:05}.fits", each.data.round().astype("u2"), cards, overwrite=True)
    return workload


def cutouts(work: Path, data: Path, frames: int = 400) -> Workload:
    """Gzipped WISE cutouts of one field, with their uncertainties, seen through the real PSF of W1."""
    workload, sky = Workload(work / f"cutouts-{frames}"), _sky(700)
    if not workload.grid.exists():
        camera = _RealCamera(shape=(219, 219), distortion=0.1, noise=2.5, gain=3.75, psf=_psf(data))
        sky = replace(sky, diffuse=galaxy(150, 25, (40, -30)))
        _made(
            workload.folder, camera, sky, 436, camera.observe(sky, frames, dither=1.4, roll=180, offsets=5, hits=1e-3)
        )
        for path in workload.folder.glob("*-1b.fits"):
            path.with_name(f"{path.name}.gz").write_bytes(gzip.compress(path.read_bytes(), 6))
            path.unlink()
    return workload


@dataclass(frozen=True, eq=False)
class _RealCamera(Camera):
    psf: Any = None

    def prf(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.psf(*np.broadcast_arrays(y, x), grid=False) * (np.hypot(x, y) < 20)

    @property
    def prf_radius(self) -> int:
        return 18


def _psf(data: Path) -> RectBivariateSpline:
    image = fits.getdata(data / "wise-psf" / "psf_model_w1.fits").astype(float)
    steps = np.arange(len(image)) - len(image) // 2
    return RectBivariateSpline(steps, steps, image / image.sum(), kx=5, ky=5)


def spot(work: Path, frames: int = 5000) -> Workload:
    """Small frames that all overlap."""
    camera, sky = _camera(64), _sky(256)
    return _made(work / f"spot-{frames}", camera, sky, 256, _observe(camera, sky, frames, 30))


def mosaic(work: Path, side: int = 16000) -> Workload:
    """Full frames scattered over the whole of a large grid, to a mean depth of 3."""
    camera, sky = _camera(1016), _sky(side)
    frames = round(3 * (side / 2032) ** 2)
    return _made(work / f"mosaic-{side}", camera, sky, side, _observe(camera, sky, frames, 0.46 * side * PIXEL_SCALE))


def _camera(side: int) -> Camera:
    return Camera(shape=(side, side), distortion=1.5 * side / 1016, noise=2.5, gain=3.75)


def _sky(side: int) -> Sky:
    width = side * PIXEL_SCALE
    return Sky(stars=star_field(round(STARS_PER_SQUARE_DEGREE * (width / 3600) ** 2), width, (30, 20000)), level=60)


def _observe(camera: Camera, sky: Sky, frames: int, dither: float) -> Iterable[Exposure]:
    return camera.observe(sky, frames, dither=dither, roll=180, offsets=5, hits=1e-3)


def _made(folder: Path, camera: Camera, sky: Sky, side: int, exposures: Iterable[Exposure]) -> Workload:
    workload = Workload(folder)
    if not workload.grid.exists():
        folder.mkdir(parents=True, exist_ok=True)
        for number, exposure in enumerate(exposures):
            exposure.write(folder, number)
        camera.prf_hdu().writeto(workload.prf, overwrite=True)
        header = sky.wcs(PIXEL_SCALE, (side, side)).to_header()
        for key, value in (("NAXIS2", side), ("NAXIS1", side), ("NAXIS", 2), ("BITPIX", -32), ("SIMPLE", True)):
            header.insert(0, (key, value))
        header.totextfile(workload.grid, endcard=True)
    return workload

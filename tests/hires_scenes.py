"""True skies, the frames that a WISE-like camera takes of them, and the measures of a HiRes image."""

from dataclasses import replace

import numpy as np
from astropy.io import fits
from astropy.nddata import CCDData, StdDevUncertainty
from scipy.ndimage import gaussian_filter, map_coordinates
from scipy.signal import fftconvolve

import awaic
from awaic.testing import Camera, Sky

SCALE, BEAM = 1.375, 3.0
"""In arcseconds, and in pixels of the grid."""
CAMERA = Camera(noise=10)
SIGMA = BEAM / 2.3548
PLAIN_MCM = {"plugin": "mcm", "iterations": 20, "converge": False, "accelerate": False, "suppress_ringing": False}


def m51(folder):
    image = fits.getdata(folder / "truth" / "M51.fits").astype(float)[64:-64, 64:-64]
    return 4 * gaussian_filter(image - 40, 0.6).clip(0)


def turbulence(side, slope, seed):
    frequencies = np.hypot(*np.meshgrid(*[np.fft.fftfreq(side)] * 2)) + 1 / side
    field = np.fft.ifft2(np.fft.fft2(np.random.default_rng(seed).normal(size=(side, side))) * frequencies**-slope).real
    return gaussian_filter(field / field.std(), 0.8, mode="wrap")


def nebula(side=160, seed=0):
    """Smooth and bright, with dark clouds."""
    radii = np.hypot(*(np.indices((side, side)) - side / 2))
    clouds = 1 - 0.85 / (1 + np.exp(-6 * (turbulence(side, 1.6, seed) - 0.9)))
    return 2500 * np.exp(-((radii / (0.45 * side)) ** 2) + 0.2 * turbulence(side, 2.2, seed + 1)) * clouds


def spiral(side=160, seed=0):
    """Arms with knots and dust lanes."""
    y, x = np.indices((side, side)) - side / 2
    radii, angles = np.hypot(x, y) + 2, np.arctan2(y, x)
    arms = np.cos(2 * angles - 5 * np.log(radii))
    dust = 1 - 0.6 * np.exp(-((np.cos(2 * angles - 5 * np.log(radii) + 0.9) - 1) ** 2) / 0.004)
    return gaussian_filter(
        2000 * np.exp(-radii / (0.16 * side)) * np.exp(0.6 * arms + 0.35 * turbulence(side, 1.2, seed)) * dust, 0.6
    )


def flux_at(snr, frames=16):
    """The flux of a star with this signal-to-noise ratio in the frames together."""
    steps = np.arange(-8, 9)
    return snr * CAMERA.noise / np.sqrt(frames * (CAMERA.prf(steps, steps[:, None]) ** 2).sum())


def observe(truth, stars=(), frames=16, seed=0, camera=CAMERA):
    """`truth` is for each frame pixel, and a star is x and y on the grid, and a flux. The dithers are fixed."""
    side = len(truth)
    camera, stars = replace(camera, shape=(side // 2 + 24,) * 2), np.reshape(stars, (-1, 3))
    steps = np.arange(-14, 15) / 2
    blurred = fftconvolve(np.pad(truth, 60, "reflect"), camera.prf(steps, steps[:, None]) / 4, "same")

    def diffuse(x, y):
        return map_coordinates(
            blurred, [y / SCALE + (side - 1) / 2 + 60, x / SCALE + (side - 1) / 2 + 60], mode="nearest"
        )

    sky = Sky(stars=np.column_stack([(stars[:, :2] - (side - 1) / 2) * SCALE, stars[:, 2]]), level=50, diffuse=diffuse)
    random, made = np.random.default_rng(seed), []
    for each in replace(camera, noise=0, gain=None).observe(sky, frames, dither=8, roll=6):
        sigma = np.sqrt(camera.noise**2 + (each.data - 50).clip(0) / (camera.gain or np.inf))
        data = each.data + sigma * random.standard_normal(sigma.shape)
        made.append(CCDData(data, unit="adu", wcs=each.wcs, uncertainty=StdDevUncertainty(sigma)))
    return made


def sharpen(frames, side, deconvolver=None, prf=None, **keywords):
    off = dict.fromkeys(("astrometry", "scaler", "background", "outliers", "qa"))
    deconvolver = deconvolver or {"plugin": "two-channel", "beam": f"{BEAM * SCALE} arcsec"}
    grid, prf = Sky().wcs(SCALE, (side, side)), CAMERA.prf_hdu() if prf is None else prf
    return awaic.coadd(frames, grid=grid, prf=prf, interpolator="area", deconvolver=deconvolver, **off | keywords)


def error(image, truth, through_beam=False):
    """The rms of result over truth, both with the sky and through the beam. The grid has 4 pixels to a frame's."""
    seen = gaussian_filter(image, SIGMA) if through_beam else image
    return float(np.sqrt(np.mean((4 * seen / (gaussian_filter(truth, SIGMA) + 50) - 1)[12:-12, 12:-12] ** 2)))


def star_lattice(side, fluxes, step=32, seed=0):
    random = np.random.default_rng(seed)
    y, x = (np.mgrid[step // 2 + 4 : side - step // 2 : step, step // 2 + 4 : side - step // 2 : step]).reshape(2, -1)
    return np.column_stack([x + random.random(len(x)), y + random.random(len(x)), np.resize(fluxes, len(x))])


def points_near(result, x, y, reach):
    table = result.tables["hires-points"]
    return table[np.hypot(table["x"] - x, table["y"] - y) < reach]

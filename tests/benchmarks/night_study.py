"""Print the tables of docs/night.md: real stacks beside Siril's, and the PRF beside PSFEx's and EPSFBuilder's."""

import os
import shutil
import subprocess
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import sep
from astropy.io import fits
from astropy.nddata import NDData
from astropy.table import Table
from hires_measures import fitted_width, stamp
from photutils.psf import EPSFBuilder, extract_stars
from processes import print_table
from scipy.interpolate import RectBivariateSpline
from scipy.optimize import least_squares

import awaic
from awaic.plugin import FrameUpdates
from awaic.testing import Camera, Sky, star_field


def star_width(image: np.ndarray, count: int = 30) -> float:
    """The median FWHM of Gaussians fitted to bright stars, less the very brightest."""
    image = np.nan_to_num(image, nan=np.nanmedian(image)).astype("f4")
    sky = sep.Background(image)
    found = sep.extract(image - sky.back(), 8, err=sky.globalrms, minarea=9)
    inside = (np.abs(found["x"] / image.shape[1] - 0.5) < 0.43) & (np.abs(found["y"] / image.shape[0] - 0.5) < 0.43)
    found = np.sort(found[inside], order="peak")[::-1][2 : count + 2]
    return float(np.median([fitted_width(image - sky.back(), each["x"], each["y"], 6) for each in found]))


def sirils_stack(folder: Path, scratch: Path) -> np.ndarray | None:
    for n, path in enumerate(sorted(folder.iterdir()), 1):
        fits.writeto(scratch / f"light_{n:05}.fit", fits.getdata(path).clip(0, 65535).astype("u2"))
    (scratch / "s.ssf").write_text("requires 1.0.0\nregister light\nstack r_light rej 3 3 -norm=addscale -out=stack\n")
    command = ["siril-cli", "-d", scratch, "-s", scratch / "s.ssf"]
    subprocess.run(command, capture_output=True, env=os.environ | {"HOME": str(scratch)})
    return fits.getdata(scratch / "stack.fit") if (scratch / "stack.fit").exists() else None


def widths(data: Path):
    for folder in sorted(data.glob("night-*")):
        with tempfile.TemporaryDirectory() as scratch:
            theirs, used = sirils_stack(folder, Path(scratch)), len(list(Path(scratch).glob("r_light*.fit")))
        result = awaic.coadd(folder, qa=None, pixel_scale="1 px")
        ours = star_width(result["coadd-int"])
        peer = (
            ("no stack", "", "")
            if theirs is None
            else (used, f"{star_width(theirs):.2f}", f"{ours / star_width(theirs):.2f}")
        )
        yield (f"`{folder.name}`", result.header()["NUMFRMS"], f"{ours:.2f}", *peer)


def _spline(image: np.ndarray, step: float):
    offsets = (np.arange(len(image)) - (len(image) - 1) / 2) * step
    curve = RectBivariateSpline(offsets, offsets, image / image.max(), kx=5, ky=5)
    return lambda x, y: curve(y, x, grid=False)


def our_prf(image: np.ndarray, places: np.ndarray, fwhm: float):
    class Keeper:
        def update(self, stack, job):
            offsets = np.arange(-80, 81) * fwhm / 20
            self.model = _spline(stack[0].prf.profiles[0].sample(offsets, offsets), fwhm / 20)
            return FrameUpdates({})

    awaic.prepare([image], astrometry="stars", prf_builder="stars", selection=(keeper := Keeper()))
    return keeper.model


def epsf(image: np.ndarray, places: np.ndarray, fwhm: float):
    stars = extract_stars(NDData(image - 200), Table(rows=places, names=("x", "y")), size=2 * round(3.5 * fwhm) + 1)
    model = EPSFBuilder(oversampling=2, maxiters=10, progress_bar=False)(stars)
    return _spline((getattr(model, "epsf", None) or model[0]).data, 0.5)


def psfex(image: np.ndarray, places: np.ndarray, fwhm: float):
    with tempfile.TemporaryDirectory() as folder:
        fits.writeto(Path(folder, "a.fits"), image, fits.Header({"GAIN": 2.0}))
        wanted = "X_IMAGE Y_IMAGE FLUX_RADIUS FLUX_APER(1) FLUXERR_APER(1) ELONGATION FLAGS SNR_WIN VIGNET(45,45)"
        Path(folder, "a.param").write_text("\n".join(wanted.split()) + "\n")
        find = "a.fits -CATALOG_TYPE FITS_LDAC -CATALOG_NAME a.cat -PARAMETERS_NAME a.param -FILTER N -DETECT_THRESH 5"
        fit = (
            "a.cat -PSF_SIZE 55,55 -PSFVAR_DEGREES 0 -SAMPLE_FWHMRANGE 1,10 -CHECKPLOT_TYPE NONE -CHECKIMAGE_TYPE NONE"
        )
        for line in (f"{shutil.which('source-extractor') or 'sex'} {find} -PHOT_APERTURES 20", f"psfex {fit}"):
            subprocess.run(line.split(), cwd=folder, capture_output=True, check=True)
        table, header = fits.getdata(Path(folder, "a.psf"), header=True)
        return _spline(np.squeeze(table[0][0]).astype(float), header["PSF_SAMP"])


def residual(model, image: np.ndarray, places: np.ndarray, fwhm: float) -> float:
    """The median, over stars, of the rms residual within 2 FWHM as a share of the peak."""
    found = []
    for place in places:
        values, x, y = stamp(image - 200, *place, round(2 * fwhm))
        values /= values.max()
        fit = least_squares(lambda p, x=x, y=y, v=values: (p[0] * model(x - p[1], y - p[2]) - v).ravel(), [1, 0, 0])
        found.append(np.sqrt(np.mean(fit.fun**2)))
    return float(np.median(found))


def prfs():
    for fwhm in (1.6, 2.2, 4.0):
        camera = Camera(shape=(512, 512), pixel_scale=1, fwhm=fwhm, beta=3, elongation=1.15, angle=30, noise=5, gain=2)
        sky = Sky(stars=star_field(90, 470, (5e3, 3e5)), level=200)
        apart = np.column_stack(
            [star_field(36, 1, (1, 1))[:, :2] + 70 * (np.indices((6, 6)).reshape(2, -1).T - 2.5), [3e5] * 36]
        )
        seen, new = (
            next(camera.observe(each, 1, dither=0, seed=n)) for n, each in enumerate((sky, replace(sky, stars=apart)))
        )
        places = sky.star_pixels(seen.wcs)
        lone = np.sort(np.hypot(*(places[:, None] - places).T), axis=1)[:, 1] > 4 * fwhm
        left_out = Sky(stars=apart).star_pixels(new.wcs)
        models = [
            *(build(seen.data, places[lone], fwhm) for build in (our_prf, psfex, epsf)),
            lambda x, y, c=camera: c.prf(x, y) / c.prf(0, 0),
        ]
        yield (fwhm, *(f"{residual(model, new.data, left_out, fwhm):.3%}" for model in models))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    columns = ("Folder", "Frames", "FWHM", "Siril's frames", "Siril's FWHM", "Ratio")
    print_table(columns, widths(Path(os.environ["AWAIC_TEST_DATA"])))
    print_table(("FWHM", "awaic", "PSFEx", "EPSFBuilder", "The true PRF"), prfs())

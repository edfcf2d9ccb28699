"""The paper's plain method, against sparse matrices."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from benchmarks.hires_measures import centroid
from brute_force import PaperSums, same_everywhere
from support import plain_coadd

from awaic.testing import Camera, Sky, star_field

PLAIN = {"plugin": "mcm", "accelerate": False, "suppress_ringing": False, "converge": False}
CAMERA = Camera(shape=(28, 30), lopsided=0.2, distortion=0.1, gain=4.0)
SKY = Sky(stars=star_field(7, 60, (300, 2e4)), level=25)
GRID = SKY.wcs(1.375, (130, 133))


def observed(cameras):
    frames = [list(each.observe(SKY, n + 1, dither=8, roll=180, mirror=True))[n] for n, each in enumerate(cameras)]
    frames[1].data[10:13, 12:15] = np.nan
    return frames


def hires(frames, prf, weights="uniform", **options):
    return plain_coadd(
        frames,
        prf=prf,
        grid=GRID,
        weights=weights,
        surface_brightness=True,
        deconvolver=PLAIN | options,
        interpolator={"fill": False},
    )


def assert_close(found, expected, sums, share):
    covered = sums.coverage > 1
    np.testing.assert_allclose(found[covered], expected[covered], atol=share * expected[covered].max())


@pytest.mark.parametrize("weights", ["uniform", "inverse-variance"])
def test_it_equals_a_sparse_matrix_mcm(weights):
    frames = observed([CAMERA] * 5)
    result = hires(frames, CAMERA.prf_hdu(), weights, iterations=20, keep=[1, 5])
    sums = PaperSums(frames, GRID, [same_everywhere(CAMERA)] * 5, 6, weights)
    model, _, variance, chi_square = sums.mcm(20)
    np.testing.assert_allclose(result["hires-int-001"], result["coadd-int"], rtol=1e-4)
    assert_close(result["hires-int"], model, sums, 0.005)
    assert_close(result["hires-cfv"], variance, sums, 0.02)
    early, correction, *_ = sums.mcm(5)
    assert_close(result["hires-int-005"], early, sums, 0.005)
    assert_close(result["hires-cor-005"], correction, sums, 0.005)
    assert result.tables["hires-history"]["chi_square"][-1] == pytest.approx(chi_square, rel=0.02)
    factor = result.header("hires-unc")["MCMCFACT"]
    assert_close(result["hires-unc"], factor * model * np.sqrt(variance.clip(0) / (sums.coverage + 1e-9)), sums, 0.02)


def test_each_frame_may_have_its_own_prf():
    cameras = [replace(CAMERA, fwhm=fwhm) for fwhm in (1.6, 2.2, 3.0)]
    frames = observed(cameras)
    sums = PaperSums(frames, GRID, list(map(same_everywhere, cameras)), 9)
    result = hires(frames, [each.prf_hdu() for each in cameras], iterations=20)
    assert_close(result["hires-int"], sums.mcm(20)[0], sums, 0.02)


def test_the_prf_may_have_zones():
    cameras = [replace(CAMERA, fwhm=fwhm) for fwhm in (2.0, 2.5)]
    hdus = [camera.prf_hdu() for camera in cameras]
    for hdu, x in zip(hdus, (8, 23), strict=True):
        hdu.header.update(FPALOCX=x, FPALOCY=14)

    def zoned(x, y, column, _):
        return np.where(column < 15, cameras[0].prf(x, y), cameras[1].prf(x, y))

    frames = observed([CAMERA] * 3)
    sums = PaperSums(frames, GRID, [zoned] * 3, 7)
    assert_close(hires(frames, hdus, iterations=20)["hires-int"], sums.mcm(20)[0], sums, 0.02)


@pytest.mark.parametrize("scale", [0.5, 2.0])
def test_it_starts_from_an_image_on_another_wcs(tmp_path, scale):
    def brightness(wcs):
        world = wcs.all_pix2world(*np.indices(wcs.array_shape)[::-1], 0)
        x, y = SKY.wcs(1.0).wcs_world2pix(*world, 0)
        return 30 + 20 * np.sin(x / 5) * np.cos(y / 7)

    wcs = Camera(shape=(int(270 / scale),) * 2, pixel_scale=scale).pointing(SKY, 3, -2, roll=35, mirrored=True)
    fits.writeto(tmp_path / "start.fits", brightness(wcs), wcs.to_header())
    frames = observed([CAMERA] * 2)
    sums = PaperSums(frames, GRID, [same_everywhere(CAMERA)] * 2, 6)
    found = hires(frames, CAMERA.prf_hdu(), iterations=1, start=tmp_path / "start.fits")["hires-int"]
    expected, covered = sums.mcm(1, brightness(GRID))[0], sums.coverage > 1
    np.testing.assert_allclose(found[covered], expected[covered], rtol=0.01 + 0.01 * scale**2)
    assert np.abs(expected[covered] / sums.mcm(1)[0][covered] - 1).max() > 0.1


def test_it_converges_on_the_true_position_through_a_lopsided_prf():
    sky, camera = Sky(stars=np.array([[0.4, -0.7, 1e4]])), replace(CAMERA, noise=0, gain=None)
    frames = camera.observe(sky, 4, dither=4, roll=20, mirror=True)
    image = hires(frames, camera.prf_hdu(), iterations=30)["hires-int"]
    place = sky.star_pixels(GRID)[0]
    np.testing.assert_allclose(centroid(image, *place, 6), place, atol=0.02)


def test_acceleration_fits_in_under_half_the_iterations_and_keeps_the_flux():
    frames = observed([CAMERA] * 4)
    slow = hires(frames, CAMERA.prf_hdu(), iterations=50)
    fast = hires(frames, CAMERA.prf_hdu(), iterations=20, accelerate=True)
    assert fast.tables["hires-history"]["chi_square"][-1] < slow.tables["hires-history"]["chi_square"][-1]
    covered = slow["coadd-cov"] > 2
    fluxes = [(each["hires-int"][covered] - SKY.level).sum() for each in (fast, slow)]
    assert fluxes[0] == pytest.approx(fluxes[1], rel=0.003)

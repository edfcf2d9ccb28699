"""The PRF-weighted co-add on simulated frames."""

from dataclasses import replace

import numpy as np
import pytest
from awaic_stages.interpolators.prf import PRFWeighted
from benchmarks.hires_measures import centroid
from brute_force import PaperSums, same_everywhere
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_same_images, plain_coadd

from awaic import InputError
from awaic.plugin import Grid, Stack
from awaic.testing import Camera, Sky, star_field
from awaic.testing.harness import stack_of

CAMERA = Camera(shape=(32, 36), lopsided=0.2, distortion=0.3, gain=2.0)
SKY = Sky(stars=star_field(8, 70, (100, 2e4)), level=20)
GRID = SKY.wcs(1.375, (96, 101))


def papers_coadd(frames, interpolator=None, **keywords):
    return plain_coadd(frames, interpolator={"fill": False, **(interpolator or {})}, **keywords)


def exposures(sky=SKY, cameras=(CAMERA,) * 4):
    """Turned and mirrored, with scattered bad pixels and a hole."""
    found = [list(each.observe(sky, n + 1, dither=12, roll=180, mirror=True))[n] for n, each in enumerate(cameras)]
    for number, each in enumerate(found):
        each.data[np.random.default_rng(number).random(each.data.shape) < 0.02] = np.nan
    found[0].data[10:14, 20:25] = np.nan
    return found


def assert_equals_the_sums(result, sums):
    covered, intensity = sums.coverage > 0.5, sums.mean(sums.data)
    assert 0.3 < covered.mean() < 1
    np.testing.assert_allclose(result["coadd-int"][covered], intensity[covered], atol=5e-3 * intensity[covered].max())
    np.testing.assert_allclose(result["coadd-unc"][covered], sums.uncertainty()[covered], rtol=0.01)
    np.testing.assert_allclose(result["coadd-cov"][covered], sums.coverage[covered], rtol=0.01)
    np.testing.assert_allclose(result["coadd-cov"][~covered], sums.coverage[~covered], atol=0.011)
    assert (np.isfinite(result["coadd-int"]) == (result["coadd-cov"] > 0)).all()


@pytest.mark.parametrize("weights", ["uniform", "inverse-variance"])
@pytest.mark.parametrize("center", [(150.0, 30.0), (40.0, 89.999), (0.0, -90.0)])
def test_it_equals_the_papers_sums(center, weights):
    sky = replace(SKY, center=center)
    frames, grid = exposures(sky), sky.wcs(1.375, GRID.array_shape)
    result = papers_coadd(frames, prf=CAMERA.prf_hdu(), grid=grid, weights=weights, surface_brightness=True)
    assert_equals_the_sums(result, PaperSums(frames, grid, [same_everywhere(CAMERA)] * 4, 6, weights))


def test_each_frame_may_have_its_own_prf():
    cameras = [replace(CAMERA, fwhm=fwhm) for fwhm in (1.2, 2.2, 3.0, 4.5)]
    frames = exposures(cameras=cameras)
    result = papers_coadd(frames, prf=[each.prf_hdu() for each in cameras], grid=GRID, surface_brightness=True)
    assert_equals_the_sums(result, PaperSums(frames, GRID, list(map(same_everywhere, cameras)), 12))


def test_each_pixel_has_the_prf_of_its_zone():
    zones = {(9, 8): 1.8, (28, 8): 2.2, (9, 25): 2.6, (28, 25): 3.0}
    cameras = [replace(CAMERA, fwhm=fwhm) for fwhm in zones.values()]
    hdus = [camera.prf_hdu() for camera in cameras]
    for hdu, (x, y) in zip(hdus, zones, strict=True):
        hdu.header.update(FPALOCX=x, FPALOCY=y)

    def zoned(x, y, column, row):
        return np.choose((column >= 18) + 2 * (row >= 16), [camera.prf(x, y) for camera in cameras])

    frames = exposures()[:3]
    result = papers_coadd(frames, prf=hdus, grid=GRID, surface_brightness=True)
    assert_equals_the_sums(result, PaperSums(frames, GRID, [zoned] * 3, 9))


def test_a_width_stands_for_a_gaussian():
    camera = replace(CAMERA, wings=0, lopsided=0)
    frames = exposures(cameras=[camera] * 3)
    result = papers_coadd(frames, prf="6.05 arcsec", grid=GRID, surface_brightness=True)
    assert_equals_the_sums(result, PaperSums(frames, GRID, [same_everywhere(camera)] * 3, 6))


@pytest.mark.parametrize("mirrored", [False, True])
def test_a_star_seen_through_a_lopsided_prf_is_symmetric_about_its_true_position(mirrored):
    camera, sky = replace(CAMERA, noise=0, gain=None), Sky(stars=np.array([[0, 0, 1e3]]))
    frame = list(camera.observe(sky, 2, dither=3, roll=180, mirror=True))[mirrored]
    image = papers_coadd([frame], prf=camera.prf_hdu(), grid=sky.wcs(1.375, (31, 31)))["coadd-int"]
    np.testing.assert_allclose(image, image[::-1, ::-1], atol=5e-3 * image.max())
    np.testing.assert_allclose(centroid(image, 15, 15, 15), 15, atol=0.02)


@pytest.mark.parametrize("fwhm", [1.5, 2.2])
@pytest.mark.parametrize("ratio", [0.25, 0.5, 1, 1.7, 3, 8])
def test_a_star_keeps_its_flux_on_any_grid(ratio, fwhm):
    camera, side = Camera(shape=(80, 80), fwhm=fwhm, lopsided=0.1, noise=0), int(40 / ratio)
    for seed in range(3):
        sky = Sky(stars=star_field(1, 12, (1e3, 1e3), seed))
        frames = camera.observe(sky, 2, dither=5, roll=180, mirror=True, seed=seed)
        result = papers_coadd(frames, prf=camera.prf_hdu(), grid=sky.wcs(2.75 * ratio, (side, side)))
        assert result["coadd-int"].sum() == pytest.approx(1e3, rel=5e-3)


@pytest.mark.parametrize("ratio", [0.5, 3])
def test_blank_sky_scatters_as_the_uncertainty_says_and_coverage_counts_frames(ratio):
    camera, side = Camera(shape=(260, 260)), int(160 / ratio)
    frames = camera.observe(Sky(), 3, roll=180)
    result = papers_coadd(frames, prf=camera.prf_hdu(), grid=SKY.wcs(2.75 * ratio, (side, side)))
    assert np.std(result["coadd-int"] / result["coadd-unc"]) == pytest.approx(1, abs=0.05)
    np.testing.assert_allclose(result["coadd-cov"], 3, rtol=2e-3)


def test_frame_weights_follow_the_noise():
    cameras = [replace(CAMERA, noise=noise, gain=None) for noise in (1, 3)]
    stack = stack_of([next(c.observe(Sky(level=10 * c.noise), 1, dither=0)) for c in cameras], CAMERA.prf_hdu())
    image = PRFWeighted(weights="frame").interpolate(stack, Grid(SKY.wcs(1.375, (50, 50)), (50, 50))).intensity
    assert image.mean() == pytest.approx(np.average([10, 30], weights=[each.noise**-2 for each in stack]), abs=0.1)


@settings(max_examples=10)
@given(st.permutations(range(4)), st.integers(0, 70), st.integers(0, 70), st.integers(1, 26))
def test_neither_the_order_of_the_frames_nor_the_tile_matters(order, top, left, side):
    stack, grid = stack_of(exposures(), CAMERA.prf_hdu()), Grid(GRID, GRID.array_shape)
    window = (slice(top, top + side), slice(left, left + side))
    whole = PRFWeighted().interpolate(stack, grid)
    part = PRFWeighted().interpolate(Stack(stack[n] for n in order), grid.cut(window))
    for name in ("intensity", "coverage", "uncertainty"):
        np.testing.assert_allclose(getattr(part, name), getattr(whole, name)[window], rtol=2e-4, err_msg=name)


def test_the_number_of_threads_changes_no_bit():
    keywords = {"prf": CAMERA.prf_hdu(), "grid": SKY.wcs(0.25, (600, 600))}
    assert_same_images(*(papers_coadd(exposures(), threads=threads, **keywords) for threads in (1, 3)))


@pytest.mark.parametrize("factor", [1e-13, 1e13])
def test_the_unit_only_scales_the_products(factor):
    frames, keywords = exposures(), {"prf": CAMERA.prf_hdu(), "grid": GRID, "weights": "inverse-variance"}
    scaled = papers_coadd([replace(e, data=e.data * factor, sigma=e.sigma * factor) for e in frames], **keywords)
    plain = papers_coadd(frames, **keywords)
    for name, scale in (("coadd-int", factor), ("coadd-unc", factor), ("coadd-cov", 1)):
        np.testing.assert_allclose(scaled[name] / scale, plain[name], rtol=1e-4)


def test_without_a_prf_it_says_how_to_give_one():
    with pytest.raises(InputError, match="--prf"):
        plain_coadd(exposures(), interpolator="prf")

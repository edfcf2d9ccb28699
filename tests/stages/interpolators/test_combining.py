"""Masked cores, optimal weights, the median, and blank pixels."""

from dataclasses import replace

import numpy as np
import pytest
from nights import CAMERA, GRID, SKY, aperture_sums, frames_of
from scipy.ndimage import map_coordinates
from support import plain_coadd

import awaic
from awaic.testing import Camera, Sky, star_field


def with_masked_cores(masked, radius):
    sky = Sky(stars=np.array([[0.0, 0.0, 1e5]]), level=30)
    exposures = list(Camera(shape=(64, 64)).observe(sky, 6, dither=6, roll=180))
    for each in exposures[:masked]:
        offsets = np.indices((64, 64)) - np.rint(sky.star_pixels(each.wcs)[0, ::-1, None, None])
        each.data[np.hypot(*offsets) <= radius] = np.nan
    return plain_coadd(exposures, prf=Camera().prf_hdu(), grid=sky.wcs(1.375, (81, 81)), qa="report")


@pytest.mark.parametrize(("masked", "radius"), [(1, 0), (1, 1.5), (1, 2.5), (3, 1.5)])
def test_prf_keeps_the_flux_of_a_star_whose_core_is_masked_in_some_frames(masked, radius):
    result = with_masked_cores(masked, radius)
    assert aperture_sums(result["coadd-int"], [[40, 40]], 16)[0] == pytest.approx(1e5, rel=0.01)
    assert not result.warnings


def test_a_core_that_is_masked_in_all_is_told():
    assert any("masked in nearly every frame" in warning for warning in with_masked_cores(6, 1.5).warnings)


SEEING, CLEAR = np.linspace(2.2, 6, 8), np.array([1, 0.5, 0.9, 1, 0.4, 0.8, 1, 0.7])
NOISES = np.array([5, 9, 5, 14, 6, 5, 8, 5.0])


def night(sky, take):
    for n in range(8):
        camera = replace(CAMERA, fwhm=SEEING[n], noise=0, gain=None)
        each = next(camera.observe(sky, 1, dither=6, transparency=CLEAR[n:], seed=n))
        yield replace(
            each, data=each.data + np.random.default_rng([take, n]).normal(0, NOISES[n], each.data.shape).astype("f4")
        )


def test_optimal_weights_reach_the_matched_filters_bound():
    faint = np.column_stack([22 * (np.indices((6, 6)).reshape(2, -1).T - 2.5), np.full(36, 60.0)])
    options = {"grid": SKY.wcs(0.5, (320, 320)), "prf": "stars", "outliers": None, "qa": None}
    skies = (SKY, SKY, replace(SKY, stars=np.vstack([SKY.stars, faint])))
    steps = np.arange(-30, 31)
    powers = [(replace(CAMERA, fwhm=fwhm).prf(steps, steps[:, None]) ** 2).sum() for fwhm in SEEING]
    bound, reached = 60 * np.sqrt((powers * (CLEAR / NOISES) ** 2).sum()), {}
    for weights in ("optimal", "uniform"):
        first, second, more = (
            awaic.coadd(frames_of(night(sky, take)), weights=weights, **options)
            for sky, take in zip(skies, (0, 1, 0), strict=True)
        )
        both = first["coadd-int"] + second["coadd-int"]
        blank = both < np.percentile(both, 70)
        noise = np.std((first["coadd-int"] - second["coadd-int"])[blank]) / 2**0.5
        x, y = Sky(stars=faint).star_pixels(options["grid"]).T
        reached[weights] = np.median(map_coordinates(more["coadd-int"] - first["coadd-int"], [y, x])) / noise / bound
        assert noise == pytest.approx(np.median(first["coadd-unc"]), rel=0.1)
    assert reached["uniform"] < 0.9 < 0.95 < reached["optimal"] < 1.05


def test_the_report_says_what_optimal_weights_would_gain():
    plain, best = (awaic.coadd(frames_of(night(SKY, 0)), grid=GRID, weights=each) for each in ("uniform", "optimal"))
    assert "mag fainter" in plain.documents["report.html"]
    assert "mag fainter" not in best.documents["report.html"]
    assert best.frames["weight"][0] > 1.5 * best.frames["weight"][7] / CLEAR[7] ** 2


@pytest.mark.parametrize("frames", [2, 5, 16])
def test_the_medians_uncertainty_is_its_scatter(frames):
    exposures = Camera().observe(Sky(level=40), frames, dither=4, roll=180, hits=1e-3 * (frames > 5))
    result = plain_coadd(exposures, interpolator="median", size=120)
    assert np.std((result["coadd-int"] - 10) / result["coadd-unc"]) == pytest.approx(1, abs=0.05)


def test_the_median_is_numpys():
    data = np.random.default_rng(0).normal(size=(6, 20, 20)).astype("f4")
    data[0, 3] = np.nan
    wcs = Sky().wcs(1.0, (20, 20))
    result = plain_coadd([(each, wcs) for each in data], interpolator="median", grid=wcs)
    np.testing.assert_allclose(result["coadd-int"], np.nanmedian(data, axis=0), atol=1e-5)


def test_blank_pixels_have_the_users_value_and_depth(tmp_path):
    exposures = list(Camera().observe(Sky(stars=star_field(5, 200, (100, 900)), level=40), 4, dither=60))
    plain = plain_coadd(exposures)
    plain_coadd(exposures, output=tmp_path, options={"output": {"blank": -99, "min_depth": 3}})
    result, shallow = awaic.Result.read(tmp_path), plain["coadd-cov"] < 2.99
    np.testing.assert_array_equal(result["coadd-int"], np.where(shallow, -99, plain["coadd-int"]))
    np.testing.assert_array_equal(result.image.mask, shallow)

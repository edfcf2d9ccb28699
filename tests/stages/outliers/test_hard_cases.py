"""Trails, hits on stars, shallow stacks and hot pixels, against what was put in."""

from dataclasses import replace

import numpy as np
import pytest
from nights import CAMERA, GRID, SKY, aperture_sums, frames_of, lone_stars
from scipy.ndimage import binary_dilation
from support import plain_coadd

import awaic
from awaic.testing import Camera, Sky, galaxy, star_field

INNER = (slice(None), slice(6, -6), slice(6, -6))


def distance_from_line(wcs, shape, angle, offset):
    """Of each pixel, in arcseconds across a line on the sky and along it."""
    x, y = SKY.wcs(1.0).wcs_world2pix(*wcs.all_pix2world(*np.indices(shape)[::-1], 0), 0)
    turned = (x + 1j * y) * np.exp(-1j * np.radians(angle))
    return turned.imag - offset, turned.real


@pytest.mark.parametrize(
    ("peak", "angle", "ends"), [(2, 31, None), (4, 0, None), (10, 118, None), (30, 77, None), (5, 160, 20)]
)
def test_a_trail_leaves_no_trace(peak, angle, ends):
    exposures = list(CAMERA.observe(SKY, 8, dither=8))
    across, along = distance_from_line(exposures[2].wcs, CAMERA.shape, angle, 23)
    trail = peak * CAMERA.noise * (1 + 0.26 * (2 * across / 3.0) ** 2) ** -2.5 * (along < (ends or np.inf))
    frames = frames_of(exposures)
    frames[2].data = frames[2].data + trail.astype("f4")
    result = awaic.coadd(frames, grid=GRID)
    assert list(result.tables["trails"]["frame"]) == ["frames[2]"]
    assert "frames[2]" in result.documents["report.html"].partition("trail")[2][:80]
    # The same pixels are masked in a run without the trail, so that the noise cancels.
    masks = [frame.mask for frame in awaic.prepare(frames, background="overlap", outliers="mad", grid=GRID)]
    left = trail * ~masks[2] / 8
    lanes = np.rint(across[along < (ends or np.inf)]).astype(int)
    profile = np.bincount(lanes - lanes.min(), left[along < (ends or np.inf)]) / np.maximum(
        np.bincount(lanes - lanes.min()), 20
    )
    assert profile.max() < 0.15 * np.nanmedian(result["coadd-unc"])
    assert masks[2].mean() < 0.15


@pytest.mark.slow
def test_clean_runs_spikes_edge_on_galaxies_and_bad_columns_have_no_trail():
    for seed in range(50):
        camera = Camera(shape=(128, 128), fwhm=1.6 + seed % 4, gain=4, beta=(None, 3.0)[seed % 2])
        stars = np.vstack([star_field(40, 400, (50, 3e4), seed), [[20, -30, 2e6]]])
        sky = Sky(stars=stars, level=30, diffuse=galaxy(60, 45, (-40, 60), 0.06, 7 * seed))
        exposures = list(camera.observe(sky, 3 + seed % 6, roll=180, hits=1e-3, seed=seed))
        for each in exposures:
            y, x = np.indices(camera.shape) - sky.star_pixels(each.wcs)[-1, ::-1, None, None]
            for a, b in ((x + y, x - y), (x - y, x + y)):
                each.data[...] += 3000 / (30 + b**2) * np.exp(-(a**2) / 5)
        exposures[0].data[:, 40] += 2
        result = awaic.coadd([each.to_ccddata() for each in exposures], size=128, pixel_scale="1 px", qa=None)
        assert "trails" not in result.tables, seed


def flagged_shares(exposures):
    masks = np.array(
        [f.mask for f in awaic.prepare([e.to_ccddata() for e in exposures], background="overlap", outliers="mad")]
    )
    hits = np.array([each.hits for each in exposures])
    return masks[INNER][hits[INNER]].mean(), binary_dilation(hits, np.ones((1, 3, 3)))[INNER][masks[INNER]].mean()


def flux_ratios(camera, sky, frames, **effects):
    """With hits and rejection, over those with neither."""
    grid = sky.wcs(1.375, (460, 460))
    stars = lone_stars(sky, grid, 1000, apart=24, border=24)
    struck = plain_coadd(
        camera.observe(sky, frames, dither=4, **effects), grid=grid, background="overlap", outliers="mad"
    )
    clean = plain_coadd(camera.observe(sky, frames, dither=4), grid=grid)
    return aperture_sums(np.nan_to_num(struck["coadd-int"]), stars, 9) / aperture_sums(clean["coadd-int"], stars, 9)


@pytest.mark.parametrize("gain", [None, 4])
def test_hits_are_found_in_a_starry_field(gain):
    camera = Camera(shape=(256, 256), gain=gain)
    places = 75 * (np.indices((9, 9)).reshape(2, -1).T - 4) + np.random.default_rng(0).uniform(-6, 6, (81, 2))
    sky = Sky(stars=np.column_stack([places, np.full(81, 2500 / camera.prf(0, 0))]), level=30)
    found, true = flagged_shares(list(camera.observe(sky, 8, dither=4, hits=1e-3)))
    assert (found >= 0.95, true >= 0.99) == (True, True), (found, true)
    ratios = flux_ratios(camera, sky, 8, hits=1e-3)
    assert np.sqrt(np.mean((ratios - 1) ** 2)) < 0.005


@pytest.mark.parametrize("frames", [2, 3, 4])
def test_a_few_undersampled_frames_lose_their_hits_and_keep_their_stars(frames):
    camera, sky = Camera(shape=(256, 256), fwhm=1.3, gain=4), Sky(stars=star_field(60, 700, (50, 5e4)), level=30)
    found, true = flagged_shares(list(camera.observe(sky, frames, dither=4, hits=1e-3, hit_sigmas=(30, 30))))
    assert (found >= 0.9, true >= 0.98) == (True, True), (found, true)
    assert np.abs(flux_ratios(camera, sky, frames, hits=1e-3, hit_sigmas=(30, 30)) - 1).max() < 0.01


def test_lacosmic_warns_when_it_eats_stars_and_the_advice_works():
    sky = Sky(stars=star_field(25, 220, (2000, 5e4)), level=30)
    frames = list(Camera(fwhm=1.2, gain=4).observe(sky, 3))
    assert any('outliers.plugin = "mad"' in each for each in plain_coadd(frames, outliers="lacosmic").warnings)
    result = plain_coadd(frames, outliers="mad", qa="report")
    assert not result.frames["outliers"].any()
    assert "lacosmic" not in result.documents["qa.json"]


@pytest.mark.parametrize("dither", [0.2, 10])
def test_hot_pixels_go_with_or_without_dithers_and_stars_stay_whole(dither):
    hot, clean = (
        awaic.coadd(frames_of(replace(CAMERA, hot_pixels=share).observe(SKY, 6, dither=dither)), grid=GRID)
        for share in (0.01, 0)
    )
    assert hot.metrics["outliers"]["hot_pixels"] > 0.9 * 0.01 * 256**2
    assert "hot_pixels" not in clean.metrics["outliers"]
    excess = (hot["coadd-int"] - clean["coadd-int"])[clean["coadd-int"] < 215]
    assert np.isfinite(hot["coadd-int"]).all()
    assert (excess > 4 * CAMERA.noise).mean() < 3e-4
    stars = lone_stars(SKY, GRID, border=18)
    assert np.median(
        aperture_sums(hot["coadd-int"], stars) / aperture_sums(clean["coadd-int"], stars)
    ) == pytest.approx(1, abs=0.005)


def test_the_hole_that_a_misplaced_frame_leaves_on_a_star_is_rejected_too():
    frames = frames_of(replace(CAMERA, beta=None, fwhm=2.5).observe(SKY, 8, dither=4))
    true, stars = plain_coadd(frames, grid=GRID)["coadd-int"], lone_stars(SKY, GRID, border=22, apart=20)
    frames[0].wcs.wcs.crpix += (5, 0)
    result = plain_coadd(frames, grid=GRID, astrometry=None, background="overlap", outliers="mad")
    assert np.median(aperture_sums(result["coadd-int"], stars, 9) / aperture_sums(true, stars, 9)) == pytest.approx(
        1, abs=0.04
    )


def test_a_detector_with_half_of_its_pixels_warm_is_mended_and_the_user_warned():
    camera, stars = replace(CAMERA, fwhm=3.5), lone_stars(SKY, GRID, 5e4, border=18)
    warm = np.random.default_rng(0).exponential(60, camera.shape) * (
        np.random.default_rng(1).random(camera.shape) < 0.5
    )
    frames = frames_of(camera.observe(SKY, 6, dither=0.2))
    clean = awaic.coadd(frames, grid=GRID)["coadd-int"]
    for frame in frames:
        frame.data = frame.data + warm.astype("f4")
    mended, raw = (awaic.coadd(frames, grid=GRID, outliers=each) for each in ("mad", None))
    assert np.std((mended["coadd-int"] - clean)[clean < 205]) < 0.25 * np.std((raw["coadd-int"] - clean)[clean < 205])
    assert np.median(aperture_sums(mended["coadd-int"], stars) / aperture_sums(clean, stars)) == pytest.approx(
        1, abs=0.05
    )
    assert any("dark frame" in warning for warning in mended.warnings)


@pytest.mark.parametrize(
    "folder", ["2mass-m101", "irac-ch1-dither", "neowise-l1b-w2", "night-crowded", "night-part-solved"]
)
def test_real_frames_have_no_trail(real_data, folder):
    assert "trails" not in awaic.coadd(real_data / folder, pixel_scale="1 px", interpolator="area", qa=None).tables

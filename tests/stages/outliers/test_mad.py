from dataclasses import replace

import numpy as np
import pytest
from awaic_stages.outliers import inspection, mad
from awaic_stages.outliers.mad import MAD
from scipy.ndimage import binary_dilation
from support import ccd, plain_coadd, tan_wcs

import awaic
from awaic.plugin import Grid
from awaic.testing import Camera, Sky, galaxy, job_for, stack_of, star_field

STARRY = Sky(stars=star_field(20, 400, (100, 1e5)), level=30)
WISE = Camera(shape=(128, 128), gain=4, distortion=0.2)
CLEANING = {"background": "overlap", "outliers": "mad"}


def flags(frames, *, grid=None, memory=1e9, threads=1, **options):
    """Each frame's flags as an image."""
    stack = stack_of(frames)
    with job_for(grid or Grid(STARRY.wcs(1.375), (1, 1)).padded(600), memory=memory, threads=threads) as job:
        found = MAD(**options).flag(stack, job)
        assert not found.dropped
        masks = [np.zeros(frame.shape, bool) for frame in stack]
        for mask, indices in zip(masks, found.flagged, strict=True):
            mask.flat[indices] = True
    return masks


def places(masks):
    return [tuple(place) for place in np.argwhere(masks).tolist()]


def noise(count, shape=(64, 64), seed=0):
    return np.random.default_rng(seed).normal(0, 1, (count, *shape))


def aperture_sums(result, sky, radius):
    image = result["coadd-int"].astype(float)
    rows, columns = np.indices(image.shape)
    distances = [np.hypot(columns - x, rows - y) for x, y in sky.star_pixels(result.grid.wcs)]
    return np.array([(image[each < radius] - np.nanmedian(image)).sum() for each in distances])


@pytest.mark.slow
def test_wise_like_frames_lose_their_hits_and_keep_their_stars():
    sky, camera = Sky(stars=star_field(60, 950, (2000, 1e5), seed=2), level=30), replace(WISE, shape=(384, 384))
    struck, clean = (list(camera.observe(sky, 8, dither=6, roll=1, offsets=5, hits=hits)) for hits in (1e-3, 0))
    flagged = np.array([frame.mask for frame in awaic.prepare([each.to_ccddata() for each in struck], **CLEANING)])
    hits = np.array([each.hits for each in struck])
    assert flagged[hits].mean() >= 0.92
    assert binary_dilation(hits, np.ones((1, 3, 3)))[flagged].mean() >= 0.98
    for each, mask in zip(struck, flagged, strict=True):
        missed = np.argwhere((each.hits & ~mask)[7:-7, 7:-7])[:, None, ::-1] + 7
        assert (np.hypot(*(missed - sky.star_pixels(each.wcs)).T).min(axis=0) < 2.5 * camera.fwhm).all()
    cleaned = plain_coadd(struck, **CLEANING)
    truth = aperture_sums(plain_coadd(clean, background="overlap"), sky, 10)
    np.testing.assert_allclose(aperture_sums(cleaned, sky, 10), truth, rtol=0.005)


@pytest.mark.parametrize("seed", range(4))
def test_an_undersampled_star_survives_and_a_ray_does_not(seed):
    camera = Camera(shape=(64, 64), pixel_scale=1, fwhm=1.2, wings=0)
    sky = Sky(stars=np.array([[0, 0, 1000 / camera.prf(0, 0)]]))
    frames = list(camera.observe(sky, 8, dither=0.5, seed=seed))
    before = plain_coadd(frames)
    frames[3].data[10, 50] += 50
    after = plain_coadd(frames, **CLEANING)
    assert after.frames["outliers"].tolist() == [0, 0, 0, 1, 0, 0, 0, 0]
    assert aperture_sums(after, sky, 10) == pytest.approx(aperture_sums(before, sky, 10), rel=0.005)


@pytest.mark.parametrize(
    "widths",
    [[1.0] * 5, [1.2] * 20, [2.2] * 7 + [4], [4] * 7 + [2.2], [2.2] * 7 + [1.3], [5] * 6 + [8], np.linspace(2, 5, 6)],
)
def test_no_star_is_clipped_whatever_the_sampling_and_seeing(widths):
    frames = [next(replace(WISE, fwhm=each).observe(STARRY, 1, roll=180, seed=n)) for n, each in enumerate(widths)]
    assert not np.any(flags(frames))


@pytest.mark.parametrize("ratios", [[1] * 6 + [2, 3], [1] * 6 + [0.5, 0.4], [1, 2] * 4])
def test_mixed_pixel_scales(ratios):
    cameras = [Camera(shape=(int(96 / r),) * 2, pixel_scale=2.75 * r, fwhm=3 / r, gain=4) for r in ratios]
    frames = [next(each.observe(replace(STARRY, level=0), 1, dither=3, seed=n)) for n, each in enumerate(cameras)]
    for frame in frames[0], frames[-1]:
        frame.data[len(frame.data) // 2, len(frame.data) // 2] += 1000
    assert plain_coadd(frames, **CLEANING).frames["outliers"].tolist() == [1, 0, 0, 0, 0, 0, 0, 1]


def test_a_frame_that_is_a_third_of_a_pixel_off_keeps_its_stars():
    frames = list(WISE.observe(STARRY, 8, dither=0))
    frames[0].wcs.wcs.crval += 0.33 * 2.75 / 3600
    assert not np.any(flags(frames))


@pytest.mark.parametrize("depth", [5, 8])
@pytest.mark.parametrize("dither", [0, 5])
def test_plain_noise_is_hardly_flagged(depth, dither):
    """The raw MAD would flag 2.9% at depth 5, and 0.7% at depth 8."""
    assert np.mean(flags(Camera(shape=(200, 200)).observe(Sky(), depth, dither=dither))) < 2e-5


@pytest.mark.parametrize("mean", [0.01, 0.1, 0.5, 2])
def test_single_photons_are_not_outliers(mean):
    cube = 0.37 * np.random.default_rng(0).poisson(mean, (8, 64, 64))
    cube[2, 20, 30] = 20
    flagged = np.array(flags([ccd(data) for data in cube]))
    assert flagged[2, 20, 30]
    assert cube[flagged].sum() - 20 < 0.002 * cube.sum()


def test_faint_undersampled_stars_survive():
    sky = Sky(stars=star_field(300, 350, (4, 80)))
    assert np.mean(flags(replace(WISE, fwhm=1.2, wings=0, gain=None).observe(sky, 6, roll=180))) < 3e-5


def test_a_pixel_cannot_hide_behind_its_own_uncertainty():
    cube, sigma = noise(8), np.ones((8, 64, 64))
    cube[2, 20, 30], sigma[2, 20, 30] = 30, 10
    assert places(flags([ccd(data, sigma=prior) for data, prior in zip(cube, sigma, strict=True)])) == [(2, 20, 30)]


def test_a_noisy_frame_or_a_noisy_part_of_one_is_judged_by_its_own_noise():
    sigma = np.ones((8, 64, 64))
    sigma[0], sigma[1, :, :16] = 6, 6
    assert not np.any(flags([ccd(data, sigma=prior) for data, prior in zip(noise(8) * sigma, sigma, strict=True)]))


@pytest.mark.parametrize("sigma", [0, 1])
def test_spikes_go_where_the_depth_allows_and_the_rest_is_reported(sigma):
    cube = 10 + sigma * noise(10, (40, 100))
    for number in range(10):
        cube[number, :, : 10 * number] = np.nan
    cube[0, 20, 5::10] += 100
    frames = [ccd(data) for data in cube]
    assert places(flags(frames, shallow=False)) == [(0, 20, column) for column in range(45, 100, 10)]
    assert places(flags(frames, min_depth=3, shallow=False)) == [(0, 20, column) for column in range(25, 100, 10)]
    assert places(flags(frames)) == [(0, 20, column) for column in range(15, 100, 10)]
    result = plain_coadd(frames, grid=frames[0].wcs, background="overlap", outliers={"shallow": False})
    assert result.metrics["outliers"]["untested_fraction"] == pytest.approx(0.4)
    assert any(note.startswith("40.0% of the covered area") for note in result.notes)
    assert places(result["coadd-outliers"]) == [(20, column) for column in range(45, 100, 10)]


@pytest.mark.parametrize("shifts", [[0], [0] * 4, [0, 0, 0, 300, 300, 300]])
def test_a_shallow_stack_is_not_even_projected(shifts, monkeypatch):
    monkeypatch.delattr(mad, "make_tile")
    frames = [ccd(data, tan_wcs(shift=(shift, 0))) for data, shift in zip(noise(6), shifts, strict=False)]
    result = plain_coadd(frames, outliers={"shallow": len(shifts) == 1})
    assert result.metrics["outliers"]["untested_fraction"] == 1
    assert any("No outliers were looked for" in note for note in result.notes)


ROWS, COLUMNS = np.indices((64, 64))
GLOWS = {
    "blob": np.exp(-((ROWS - 30) ** 2 + (COLUMNS - 36) ** 2) / 500),
    "corner": np.exp(-(ROWS**2 + COLUMNS**2) / 1200),
    "arc": np.exp(-((np.hypot(ROWS + 10, COLUMNS + 10) - 55) ** 2) / 150),
    "bowl": ((ROWS - 32) ** 2 + (COLUMNS - 32) ** 2) / 2048,
}


@pytest.mark.parametrize("background", ["overlap", None])
@pytest.mark.parametrize("glow", GLOWS)
def test_frames_with_a_broad_glow_are_dropped_and_listed(glow, background):
    frames = list(Camera(shape=(64, 64)).observe(replace(STARRY, stars=STARRY.stars[:8]), 12, dither=8))
    for number in (2, 5, 9):
        frames[number].data[...] += 10 * GLOWS[glow]
    result = plain_coadd(frames, background=background, outliers="mad")
    assert np.flatnonzero(~result.frames["used"]).tolist() == [2, 5, 9]
    assert all(result.frames["reason"][[2, 5, 9]])
    assert any("frames[2], frames[5], frames[9]" in warning for warning in result.warnings)


def test_a_glowing_frame_stays_if_asked_or_if_most_of_it_is_the_only_cover():
    cube = noise(8)
    cube[0] += 6 * GLOWS["blob"]
    frames = [ccd(data) for data in cube]
    assert plain_coadd(frames, outliers=MAD(max_glow=5)).frames["used"].all()
    frames[0] = ccd(np.pad(cube[0], 32) + np.pad(0 * cube[0], 32, constant_values=1) * noise(1, (128, 128))[0])
    result = plain_coadd(frames, outliers="mad")
    assert result.frames["used"].all()
    assert any("broad pattern" in warning and "frames[0]" in warning for warning in result.warnings)


def test_gradients_that_all_frames_have_drop_none():
    slopes = np.random.default_rng(1).normal(0, 0.1, (12, 2))
    frames = [ccd(data + x * COLUMNS + y * ROWS) for data, (x, y) in zip(noise(12), slopes, strict=True)]
    assert plain_coadd(frames, **CLEANING).frames["used"].all()


def test_masked_pixels_stay_masked_and_the_inputs_unchanged():
    cube, masks = noise(8), np.zeros((8, 64, 64), bool)
    cube[1, 5, 6], masks[3, 20, 21] = 99, True
    frames = [ccd(data.copy(), sigma=1, mask=mask.copy()) for data, mask in zip(cube, masks, strict=True)]
    assert places([frame.mask for frame in awaic.prepare(frames, **CLEANING)]) == [(1, 5, 6), (3, 20, 21)]
    np.testing.assert_array_equal([frame.data for frame in frames], cube)
    np.testing.assert_array_equal([frame.mask for frame in frames], masks)


def test_trails_asteroids_and_cold_patches_go_even_on_a_galaxy():
    frames = list(Camera(shape=(64, 64)).observe(Sky(diffuse=galaxy(60, 80)), 8, dither=3))
    trail, asteroid = np.abs(ROWS - 0.4 * COLUMNS - 10) < 1.5, 2000 * Camera().prf(ROWS - 45, COLUMNS - 20)
    frames[0].data[trail] += 30
    frames[1].data[...] += asteroid
    frames[2].data[40:48, 40:48] -= 30
    masks = flags(frames)
    assert masks[0][trail].mean() > 0.9
    assert masks[1][asteroid > 12].all()
    assert masks[2][40:48, 40:48].all()
    assert not np.any(masks[3:])


def test_thresholds_and_growing():
    cube = noise(9)
    cube[0, 10, 10], cube[1, 30, 30], cube[2, 0, 63] = 12, -12, 40
    frames = [ccd(data) for data in cube]
    assert places(flags(frames)) == [(0, 10, 10), (1, 30, 30), (2, 0, 63)]
    assert places(flags(frames, upper=20)) == [(1, 30, 30), (2, 0, 63)]
    assert places(flags(frames, lower=20)) == [(0, 10, 10), (2, 0, 63)]
    np.testing.assert_array_equal(flags(frames, grow=2), binary_dilation(flags(frames), np.ones((1, 5, 5))))


def test_the_upper_threshold_is_inflated_on_sources_alone():
    cube = noise(9) + 8 * np.exp(-((ROWS - 30) ** 2 + (COLUMNS - 30) ** 2) / 20)
    cube[0, 30, 30] += 25
    cube[0, 10, 50] += 25
    frames = [ccd(data) for data in cube]
    assert places(flags(frames)) == [(0, 10, 50), (0, 30, 30)]
    assert places(flags(frames, source_inflation=8)) == [(0, 10, 50)]
    assert places(flags(frames, source_inflation=8, source_snr=100)) == [(0, 10, 50), (0, 30, 30)]


def test_a_frame_with_too_many_outliers_is_dropped():
    cube = noise(8)
    cube[4, ::5, ::5] += 50
    frames = [ccd(data) for data in cube]
    assert plain_coadd(frames, outliers="mad").frames["used"].all()
    table = plain_coadd(frames, outliers=MAD(max_fraction=0.03)).frames
    assert table["used"].tolist() == [number != 4 for number in range(8)]
    assert table["reason"][4].startswith("4.1% of its pixels")


def test_a_few_outliers_drop_no_frame_however_little_of_it_there_is():
    cube = noise(8)
    cube[0, 3:], cube[0, :, 1:], cube[0, 1, 0] = np.nan, np.nan, 1e3
    cube[0, 0, 0:8] = cube[1, 0, 0:8]
    cube[0, 0, 4] = cube[0, 2, 0] = 1e3
    assert len(places(flags([ccd(data) for data in cube]))) == 3


@pytest.mark.parametrize("scale", ["1.375 arcsec", "4 arcsec"])
def test_a_common_grid_of_another_pixel_scale(scale):
    frames = list(replace(WISE, fwhm=1.3).observe(STARRY, 8, dither=1, hits=2e-3))
    flagged, hits = np.array(flags(frames, pixel_scale=scale)), np.array([each.hits for each in frames])
    assert flagged[hits].mean() > 0.9
    assert not flagged[~hits].any()


def test_a_senseless_pixel_scale_is_refused():
    with pytest.raises(awaic.InputError, match=r"outliers\.pixel_scale .* factor of 4"):
        plain_coadd([ccd(data) for data in noise(5)], outliers=MAD(pixel_scale="1 deg"))


@pytest.mark.parametrize("level", [0, 30])
@pytest.mark.parametrize("diffuse", [None, galaxy(40, 60), lambda x, y: 100.0 * (x > 0), lambda x, y: x - y])
def test_noiseless_frames_are_left_whole(level, diffuse):
    sky = Sky(stars=STARRY.stars[:6], level=level, diffuse=diffuse)
    frames = list(Camera(noise=0, shape=(64, 64)).observe(sky, 7, dither=10, roll=180, offsets=level / 10))
    table = plain_coadd(frames, **CLEANING).frames
    assert table["used"].all()
    assert not table["outliers"].any()


@pytest.mark.parametrize("sigma", [0, 1])
@pytest.mark.parametrize("shape", [(2, 2), (4, 4), (3, 40)])
def test_tiny_frames(shape, sigma):
    cube = 5 + sigma * noise(8, shape)
    assert not np.any(flags([ccd(data) for data in cube]))
    cube[3, 1, 1] = 1e4
    assert places(flags([ccd(data) for data in cube])) == [(3, 1, 1)] or shape == (2, 2)


def test_stars_with_blank_cores_and_frames_with_holes():
    frames = list(WISE.observe(STARRY, 8, roll=180))
    for number, frame in enumerate(frames):
        frame.data[(frame.data > 2000) | (np.random.default_rng(number).random(WISE.shape) < 0.03)] = np.nan
        frame.data[40:60, 50:70] = np.nan
    assert not np.any(flags(frames))


def test_values_near_the_limits_of_float32_are_flagged():
    cube = 1e-3 * noise(6)
    cube[0, 9, 9], cube[1, 9, 10] = 3e38, -3e38
    assert places(flags([ccd(data) for data in cube])) == [(0, 9, 9), (1, 9, 10)]


def test_units_tiles_blocks_order_and_threads_change_nothing(monkeypatch):
    frames = [each.to_ccddata() for each in WISE.observe(STARRY, 7, dither=40, roll=180, hits=5e-3, hit_sigmas=(3, 30))]
    expected = flags(frames)
    assert np.sum(expected) > 150
    np.testing.assert_array_equal(flags(frames, memory=3e6, threads=3), expected)
    np.testing.assert_array_equal(flags(frames[::-1])[::-1], expected)
    for factor in (1e-13, 1e13):
        scaled = [ccd(each.data * factor, each.wcs, each.uncertainty.array * factor) for each in frames]
        np.testing.assert_array_equal(flags(scaled), expected)
    monkeypatch.setattr(inspection, "_MOST_GRID_PIXELS", 110**2)
    np.testing.assert_array_equal(flags(frames), expected)


@pytest.mark.parametrize("corner", [(0, 0), (-90, 30), (70, 70), (-30, -130)])
def test_a_cutout_gets_the_flags_of_the_whole_and_none_outside(corner):
    frames = list(WISE.observe(replace(STARRY, diffuse=galaxy(400, 30)), 8, roll=180, hits=0.01, hit_sigmas=(50, 300)))
    cutout = Grid(STARRY.wcs(1.375), (1, 1)).cut(tuple(slice(start, start + 50) for start in corner))
    whole, part = np.array(flags(frames, shallow=False)), np.array(flags(frames, grid=cutout, shallow=False))
    rows, columns = np.indices(WISE.shape)
    x, y = np.swapaxes([frame.mapping(cutout).to_grid(columns, rows) for frame in stack_of(frames)], 0, 1)
    beyond = np.maximum(np.abs(x - 24.5), np.abs(y - 24.5)) - 25
    assert part[beyond < 10].sum() > 20
    # Sigma is calibrated over the grid, so a cutout on the galaxy may find a few more of the hits.
    assert not (whole & ~part)[beyond < 10].any()
    assert not (part & ~np.array([frame.hits for frame in frames])).any()
    assert not part[beyond > 20].any()


def test_every_frame_of_a_very_deep_stack_is_tested_in_any_order():
    cube = noise(150, (16, 16))
    cube[:, 8, 8] += np.where(np.arange(150) % 10 == 0, 20, 0)
    cube[:, 3, 3] += np.where(np.arange(150) % 10 == 1, 5, 0)
    frames = [ccd(data) for data in cube]
    masks = np.array(flags(frames))
    assert np.flatnonzero(masks[:, 8, 8]).tolist() == list(range(0, 150, 10))
    np.testing.assert_array_equal(flags(frames[::-1])[::-1], masks)


def test_frames_on_the_seam_of_an_all_sky_grid():
    frames = list(Camera(shape=(64, 64), pixel_scale=900).observe(Sky(center=(180, 10)), 6, dither=1000))
    frames[0].data[30, 10] = frames[0].data[30, 55] = 100
    wcs = tan_wcs((360, 720), 1800, center=(0, 0))
    wcs.wcs.ctype = ["RA---CAR", "DEC--CAR"]
    assert places(flags(frames, grid=Grid(wcs, (360, 720)))) == [(0, 30, 10), (0, 30, 55)]

"""Aligning, against the true pointing of simulated frames."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.nddata import CCDData
from astropy.table import Table
from nights import CAMERA, GRID, SKY, aperture_sums, fit_stars, frames_of, lone_stars
from scipy.ndimage import gaussian_filter, shift

import awaic
from awaic import InputError
from awaic.testing import Sky, star_field


def aligned(frames, **options):
    return awaic.prepare(frames, astrometry={"plugin": "stars", **options})


def errors_of(prepared, exposures):
    """In arcseconds: for each frame, x and y of the errors at some pixels."""
    x, y = np.meshgrid(*(np.linspace(0.15, 0.85, 3) * size for size in exposures[0].data.shape[::-1]))
    on_plane = lambda wcs: np.array(SKY.wcs(1.0).wcs_world2pix(*wcs.all_pix2world(x.ravel(), y.ravel(), 0), 0))  # noqa: E731
    return np.array(
        [on_plane(frame.wcs) - on_plane(each.true_wcs) for frame, each in zip(prepared, exposures, strict=True)]
    )


def rms_about_the_mean(errors):
    return np.sqrt(((errors - errors.mean(axis=(0, 2), keepdims=True)) ** 2).sum(axis=1).mean())


@pytest.fixture(scope="module")
def rough():
    return list(replace(CAMERA, distortion=1.0).observe(SKY, 12, roll=180, wcs_error=3 / 2**0.5, hits=5e-4))


def test_a_rough_wcs_is_refined_and_keeps_its_mean_and_its_distortion(rough):
    prepared = aligned(frames_of(rough))
    errors, before = errors_of(prepared, rough), errors_of(rough, rough)
    assert rms_about_the_mean(errors) < 0.03
    np.testing.assert_allclose(errors.mean(axis=(0, 2)), before.mean(axis=(0, 2)), atol=0.05)
    np.testing.assert_allclose(prepared[3].wcs.sip.a, rough[3].wcs.sip.a, rtol=1e-9)


def test_the_stack_is_as_sharp_and_bright_as_with_the_true_wcs(rough):
    mended, true = (awaic.coadd(frames_of(rough, true=true), grid=GRID) for true in (False, True))
    stars = lone_stars(SKY, GRID, border=20)
    ours, theirs = (fit_stars(each["coadd-int"], stars) for each in (mended, true))
    assert np.median(ours[:, 2] / theirs[:, 2]) == pytest.approx(1, abs=0.005)
    ratios = aperture_sums(mended["coadd-int"], ours) / aperture_sums(true["coadd-int"], theirs)
    np.testing.assert_allclose(ratios, 1, atol=0.01)
    assert not mended.warnings
    assert (true.frames["shift"] == 0).all()


def test_with_alignment_off_the_verdict_names_the_option(rough):
    result = awaic.coadd(frames_of(rough), grid=GRID, astrometry=None)
    assert any('astrometry.plugin = "stars"' in warning and "frames[" in warning for warning in result.warnings)


@pytest.mark.parametrize(("slip", "turn"), [(5, 0), (90, 0), (3, 180), (0, 2)])
def test_one_wrong_header_moves_no_other_frame(slip, turn):
    exposures = list(CAMERA.observe(SKY, 6))
    frames = frames_of(exposures)
    frames[1].wcs = CAMERA.pointing(SKY, *(SKY.wcs(1.0).wcs_world2pix([exposures[1].wcs.wcs.crval], 0)[0] + slip), turn)
    errors = np.abs(errors_of(aligned(frames), exposures)).max(axis=(1, 2))
    assert errors[1] < 0.05
    assert np.delete(errors, 1).max() < 1e-6


def test_a_mosaic_is_solved_as_one():
    sky, random = Sky(stars=star_field(900, 800, (3000, 2e5)), level=200), np.random.default_rng(1)
    exposures = []
    for j, i in np.ndindex(3, 3):
        true = CAMERA.pointing(sky, 190 * (i - 1), 190 * (j - 1))
        stated = CAMERA.pointing(sky, *(190 * np.array([i - 1, j - 1]) + random.normal(0, 2, 2)))
        (blank,) = CAMERA.observe(Sky(), 1, seed=3 * j + i)
        exposures.append(replace(blank, data=blank.data + CAMERA.render(sky, true), wcs=stated, true_wcs=true))
    assert rms_about_the_mean(errors_of(aligned(frames_of(exposures)), exposures)) < 0.06


def test_frames_with_no_wcs_stack_in_any_orientation():
    exposures = list(CAMERA.observe(SKY, 12, roll=1))
    frames = [each.data[::-1, ::-1] if n % 2 else each.data for n, each in enumerate(exposures)]
    frames[2], frames[4] = frames[2][:, ::-1], np.rot90(frames[4])
    result, true = awaic.coadd(frames), awaic.coadd(frames_of(exposures), grid=GRID)
    assert result.frames["used"].all()
    assert result.image.wcs is None
    assert not {"CTYPE1", "CRVAL1", "GLON"} & set(result.header())
    assert np.isnan(result.frames["ra"]).all()
    assert not result.warnings
    image = np.where(result["coadd-cov"] > 11.5, result["coadd-int"], 0)
    y, x = np.nonzero(
        (image > 2000)
        & (image == np.lib.stride_tricks.sliding_window_view(np.pad(image, 9), (19, 19)).max(axis=(2, 3)))
    )
    width = np.median(fit_stars(result["coadd-int"], np.column_stack([x, y]))[:, 2])
    assert width / np.median(fit_stars(true["coadd-int"], lone_stars(SKY, GRID))[:, 2]) < 1.03


def test_the_grid_has_the_best_frames_own_pixels():
    (exposure,) = CAMERA.observe(SKY, 1)
    np.testing.assert_allclose(awaic.coadd([exposure.data[:201]], qa=None)["coadd-int"], exposure.data[:201], rtol=1e-5)
    with pytest.raises(InputError, match="no frame has a WCS"):
        awaic.coadd([exposure.data], pixel_scale="1 arcsec")


def test_solved_frames_carry_unsolved_ones_of_another_scale_and_lend_their_distortion():
    camera = replace(CAMERA, distortion=1.5)
    exposures = [*camera.observe(SKY, 4, roll=180), *replace(CAMERA, pixel_scale=1.4).observe(SKY, 1, roll=90, seed=5)]
    frames = frames_of(exposures[:2]) + frames_of(exposures[2:], solved=False)
    errors = np.abs(errors_of(aligned(frames), exposures)).max(axis=(1, 2))
    assert errors[:2].max() < 1e-6
    assert errors[2:].max() < 0.08


def test_hot_pixels_do_not_hold_the_frames_still():
    sky = Sky(stars=star_field(12, 220, (4000, 4e4)), level=200)
    exposures = list(replace(CAMERA, hot_pixels=0.004).observe(sky, 5, dither=8))
    clumps = np.random.default_rng(0).random(CAMERA.shape) < 6e-4
    frames = frames_of(exposures[:1]) + frames_of(exposures[1:], solved=False)
    for frame in frames:
        frame.data = frame.data + 4000 * gaussian_filter(clumps.astype("f4"), 1.2)
    assert np.abs(errors_of(aligned(frames), exposures)).max() < 0.2


def test_a_frame_of_another_field_is_dropped_and_never_matched():
    for seed in range(4):
        other = Sky(stars=star_field(90, 300, (1500, 3e5), seed=20 + seed), level=200)
        frames = [each.data for each in (*CAMERA.observe(SKY, 3), *CAMERA.observe(other, 1, seed=seed + 1))]
        table = awaic.coadd(frames, qa=None, background=None).frames
        assert list(table["used"]) == [True, True, True, False]
        assert "match no other" in table["reason"][3]
    with pytest.raises(InputError, match="could not be aligned"):
        awaic.coadd(frames[2:])


def test_a_nebula_without_stars_is_aligned_by_correlation():
    random = np.random.default_rng(2)
    cloud = 25 * gaussian_filter(random.normal(size=(340, 340)), 4) * 2
    moves = [(0, 0), (7.3, -11.6), (-4.5, 3.2)]
    frames = [shift(cloud, move)[20:-20, 20:-20] + random.normal(100, 3, (300, 300)) for move in moves]
    frames[2] = frames[2][::-1, ::-1]
    result = awaic.coadd(frames, qa=None, options={"stars": {"most": 10}})
    best = int(np.argmin(result.frames["shift"]))
    np.testing.assert_allclose(result.frames["shift"], np.hypot(*(np.array(moves) - moves[best]).T), atol=0.3)


@pytest.mark.parametrize("solved", [True, False])
def test_a_reference_gives_true_positions(rough, tmp_path, solved):
    ra, dec = SKY.wcs(1.0).wcs_pix2world(*SKY.stars[:, :2].T, 0)
    Table({"ra": ra, "dec": dec, "flux": SKY.stars[:, 2]}).write(tmp_path / "gaia.csv")
    exposures = rough[:4] if solved else list(CAMERA.observe(SKY, 4, roll=180, mirror=True))
    errors = errors_of(aligned(frames_of(exposures, solved), reference=tmp_path / "gaia.csv"), exposures)
    assert np.sqrt((errors**2).mean()) < 0.03


def test_a_reference_without_positions_is_refused(tmp_path):
    (tmp_path / "bad.csv").write_text("x,y\n1,2\n")
    with pytest.raises(InputError, match=r"bad\.csv: it has no column ra"):
        aligned([CCDData(np.ones((9, 9)), unit="adu", wcs=GRID)], reference=tmp_path / "bad.csv")


def test_the_order_of_the_frames_changes_nothing(rough):
    forwards, backwards = aligned(frames_of(rough[:5])), aligned(frames_of(rough[4::-1]))[::-1]
    np.testing.assert_allclose(errors_of(forwards, rough[:5]), errors_of(backwards, rough[:5]), atol=1e-4)

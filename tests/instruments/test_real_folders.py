"""Whole folders of real frames, with no option."""

import numpy as np
import pytest
from fits_samples import frames_of
from nights import aperture_sums, fit_stars
from scipy.ndimage import maximum_filter
from support import plain_coadd

import awaic
from awaic import InputError

pytestmark = pytest.mark.slow
AS_THE_HEADERS_SAY = {"astrometry": None, "selection": None, "scaler": "zero-point", "qa": None}


def bright_stars(result, count=12):
    image = np.where(result["coadd-cov"] > 0.9, np.nan_to_num(result["coadd-int"]), 0)
    whole = maximum_filter(~np.isfinite(result["coadd-int"]), 61, mode="constant", cval=True) == 0
    y, x = np.nonzero((image == maximum_filter(image, 41)) & whole)
    return np.column_stack([x, y])[np.argsort(-image[y, x])[:count]]


@pytest.mark.parametrize("folder", ["night-crowded", "night-faint", "night-hot-pixels", "night-part-solved"])
def test_a_night_stacks(real_data, folder):
    result = awaic.coadd(real_data / folder)
    assert result.frames["used"].all()
    assert result.metrics["interpolator"]["median_depth"] > 0.95 * len(result.frames)
    assert not [warning for warning in result.warnings if "pixels out" in warning or "differ in flux" in warning]


@pytest.mark.parametrize("folder", ["neowise-l1b-w2", "irac-ch1-dither", "2mass-m101"])
def test_measuring_the_stars_does_survey_frames_no_harm(real_data, folder):
    before = awaic.coadd(real_data / folder, pixel_scale="1 px", **AS_THE_HEADERS_SAY)
    after, stars = awaic.coadd(real_data / folder, grid=before.grid), bright_stars(before)
    old, new = (fit_stars(each["coadd-int"], stars) for each in (before, after))
    assert np.median(new[:, 2] / old[:, 2]) < 1.003
    assert np.median(np.hypot(*(new - old)[:, :2].T)) < 0.05
    assert np.median(
        aperture_sums(after["coadd-int"], stars) / aperture_sums(before["coadd-int"], stars)
    ) == pytest.approx(1, abs=0.003)
    assert not [warning for warning in after.warnings if "pixels out" in warning or "differ in flux" in warning]


def test_a_saturated_frame_is_dropped_with_its_true_reason(real_data):
    table = awaic.coadd(real_data / "neossat-saturated", qa=None, outliers=None).frames
    assert list(table["reason"]) == [""] * 12 + ["it is wholly saturated"]


def test_overscan_is_left_out_where_the_section_is_too_tall(real_data):
    pixels = frames_of(real_data / "neossat-comet")[0].read().data
    assert np.isnan(pixels[:, :16]).all()
    assert np.isfinite(pixels[:, 16:]).all()


@pytest.mark.parametrize(("folder", "bands"), [("ps1-warps", ["g", "i"]), ("herschel-spire", ["350", "500"])])
def test_two_bands_are_two_and_split_onto_one_grid(real_data, folder, bands):
    with pytest.raises(InputError, match="2 bands"):
        awaic.coadd(real_data / folder)
    result = awaic.coadd(real_data / folder, split="band", pixel_scale="1 px")
    assert sorted(result.groups) == [f"band-{band}" for band in bands]
    assert len({group["coadd-int"].shape for group in result.groups.values()}) == 1
    assert result.pictures["color.png"].startswith(b"\x89PNG")
    assert not np.nansum(result.frames["shift"])


def test_pan_starrs_zero_points_put_a_star_on_one_scale(real_data):
    frames = [frame for frame in frames_of(real_data / "ps1-warps") if frame.band == "i"]
    sums = np.array([np.nansum(frame.read().data[40:80, 40:80]) for frame in frames])
    raw, scaled = (
        np.log(each[sums > 0]) for each in (sums, sums * [10 ** (-0.4 * frame.zero_point) for frame in frames])
    )
    assert np.median(np.abs(scaled - np.median(scaled))) < min(0.05, 0.5 * np.median(np.abs(raw - np.median(raw))))


def test_the_community_pipelines_maps_are_sidecars(real_data):
    frames = frames_of(real_data / "bok-90prime")
    assert [(frame.profile, frame.unit, len(frame.files)) for frame in frames] == [
        ("community-pipeline", "counts/s", 3)
    ] * 3
    pixels = frames[0].read()
    assert np.median(pixels.sigma) == pytest.approx(np.nanstd(pixels.data), rel=0.1)


def test_a_tess_cutout_gives_its_cadences(real_data):
    from astropy.io import fits

    (path,) = (real_data / "odd-files").glob("tess*")
    result = plain_coadd([path], pixel_scale="1 px")
    assert result.header()["NUMFRMS"] > 1000
    total = np.nansum(result["coadd-int"] * result["coadd-cov"] / result["coadd-cov"].max())
    assert total == pytest.approx(np.nanmean(fits.getdata(path, 1)["FLUX"].sum(axis=(1, 2))), rel=0.03)


def test_uvot_exposures_are_scaled_and_their_padding_is_blank(real_data):
    (path,) = (real_data / "odd-files").glob("sw*")
    result = plain_coadd([path], pixel_scale="1 px")
    assert np.ptp(np.log(result.frames["scale"] * result.frames["exposure"])) < 0.1
    assert 0.5 < np.isfinite(result["coadd-int"]).mean() < 0.8


def test_a_radio_maps_beam_is_carried(real_data):
    from astropy.io import fits

    (path,) = (real_data / "odd-files").glob("GRB*")
    assert plain_coadd([path], size=32).header()["BMAJ"] == fits.getval(path, "BMAJ")

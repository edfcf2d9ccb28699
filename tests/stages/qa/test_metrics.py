"""The figures of qa.json, against the truth of simulations and against plain numpy."""

import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from awaic_stages.qa.pixel_statistics import averaged
from hypothesis import given
from hypothesis import strategies as st
from support import ccd, plain_coadd, tan_wcs

import awaic
from awaic.plugin import robust
from awaic.testing import Camera, Sky, galaxy, star_field


def record_of(result):
    return json.loads(result.documents["qa.json"], parse_constant=pytest.fail)


@pytest.fixture(scope="module")
def result(field, field_frames):
    """Its grid takes several tiles, and reaches past the frames."""
    return awaic.coadd(field_frames, pixel_scale="0.45 arcsec", size=[1203, 1100])


def test_counts_and_depths_of_every_region_are_those_of_its_pixels(result):
    record = record_of(result)
    assert [row["name"] for row in record["regions"]] == [f"x{i}y{j}" for j in (1, 2, 3) for i in (1, 2, 3)]
    assert sum(row["outlier_pixels"] for row in record["regions"]) == record["whole"]["outlier_pixels"] > 0
    for row in (record["whole"], *record["regions"]):
        window = np.s_[row["y_first"] - 1 : row["y_last"], row["x_first"] - 1 : row["x_last"]]
        depth, outliers = result["coadd-cov"][window].astype(float), result["coadd-outliers"][window]
        covered = depth[depth > 0]
        assert row["covered_fraction"] == covered.size / depth.size
        assert (row["depth_min"], row["depth_max"]) == (covered.min(), covered.max())
        assert row["depth_mean"] == pytest.approx(covered.mean(), rel=1e-5)
        assert row["depth_median"] == pytest.approx(np.median(covered), abs=0.1)
        assert row["outlier_pixels"] == np.count_nonzero(outliers)
        assert row["outlier_fraction"] == pytest.approx(outliers.sum() / (outliers.sum() + depth.sum()), rel=1e-5)
        middle = result.grid.wcs.wcs_pix2world([[(row[f"{a}_first"] + row[f"{a}_last"]) / 2 for a in "xy"]], 1)[0]
        assert [row["ra"], row["dec"]] == pytest.approx(middle, abs=1e-7)


def test_the_tables_hold_what_the_json_holds(result):
    record = record_of(result)
    assert record["format_version"] == 1
    for rows, table in (
        ([record["whole"], *record["regions"]], result.tables["qa-regions"]),
        (record["frames"], result.frames),
    ):
        for row, same in zip(rows, table, strict=True):
            assert row == {key: None if value != value else value for key, value in dict(same).items()}


def test_the_manual_names_every_field(result):
    record, docs = record_of(result), Path(__file__).parents[3] / "docs"
    text = "".join((docs / f"{page}.md").read_text() for page in ("qa", "products", "photometry"))
    names = {*record, *record["whole"], *record["frames"][0], *record["residuals"], *record["findings"][0]}
    names |= set(result.tables["apertures"].colnames) | set(result.cards)
    assert not [name for name in names if f"`{name}`" not in text]


@pytest.mark.parametrize("interpolator", ["area", "prf"])
def test_background_noise_and_chi_squares_among_stars_and_a_galaxy(interpolator):
    camera = Camera(shape=(420, 420), noise=2, gain=4)
    sky = Sky(stars=star_field(150, 800, (100, 1e4)), level=40, diffuse=galaxy(60, 12))
    keywords = {"interpolator": interpolator, "prf": camera.prf_hdu(), "size": 560}
    whole = plain_coadd(camera.observe(sky, 5, roll=180), qa="report", **keywords).metrics["qa"]
    blank = plain_coadd(camera.observe(Sky(), 5, roll=180), **keywords)
    assert whole["background"] == pytest.approx(10, abs=0.02)
    assert whole["noise"] == pytest.approx(blank["coadd-int"].std(), rel=0.05)
    assert whole["uncertainty"] == pytest.approx(np.median(blank["coadd-unc"]), rel=0.01)
    assert whole["coadd_sigma_ratio"] == pytest.approx(1, abs=0.05)
    assert whole["frames_chi_square"] == pytest.approx(1, abs=0.03)
    assert whole["background_mismatch"] < 0.05


def test_boxes_tell_a_bad_corner_from_a_good_one():
    noise = np.random.default_rng(0).normal(size=(4, 200, 300))
    noise[:, :100, :100] = 5 + 3 * noise[:, :100, :100]
    frames = [ccd(each, sigma=1) for each in noise]
    qa = {"plugin": "report", "boxes": [[1, 100, 1, 100], [151, 300, 101, 200], [7, 7, 9, 9]]}
    bad, good, pixel = record_of(plain_coadd(frames, grid=tan_wcs((200, 300)), qa=qa))["regions"]
    for row, level, sigma in ((bad, 5, 3), (good, 0, 1)):
        assert row["background"] == pytest.approx(level, abs=0.06)
        assert [2 * row["noise"], row["frames_sigma_ratio"], row["coadd_sigma_ratio"]] == pytest.approx(
            [sigma] * 3, rel=0.04
        )
    assert pixel["background"] == pytest.approx(noise[:, 8, 6].mean())
    assert pixel["noise"] is None


@pytest.mark.parametrize("box", [[0, 5, 1, 5], [1, 9, 1, 5], [5, 2, 1, 5], [1, 2, 3]])
def test_a_box_that_is_not_on_the_grid_is_refused(box):
    with pytest.raises(awaic.InputError, match=r"qa\.boxes"):
        plain_coadd([ccd(np.ones((8, 8)))], grid=tan_wcs((8, 8)), qa={"plugin": "report", "boxes": [box]})


def test_threads_change_no_byte(field, field_frames):
    first, second = (
        awaic.coadd(field_frames, prf=field / "prf.fits", threads=threads, size=200).documents for threads in (1, 3)
    )
    assert first["qa.json"] == second["qa.json"]
    assert first["report.html"] == second["report.html"]


@pytest.mark.parametrize("factor", [1e-13, 1e13])
def test_the_unit_only_scales_the_figures(factor):
    exposures = list(Camera(shape=(64, 64)).observe(Sky(level=20), 5, offsets=0.3))
    plain, scaled = (
        plain_coadd([ccd(by * each.data, each.wcs, by * each.sigma) for each in exposures], qa="report")
        for by in (1, factor)
    )
    for key, value in plain.metrics["qa"].items():
        expected = value * factor if key in ("background", "noise", "uncertainty") else value
        assert scaled.metrics["qa"][key] == (expected and pytest.approx(expected, rel=2e-3, abs=0)), key
    assert scaled.aperture(5)["error"] == pytest.approx(factor * plain.aperture(5)["error"], rel=1e-4, abs=0)


@given(st.integers(1, 30), st.integers(1, 30), st.integers(1, 7))
def test_a_small_copy_holds_the_means_of_the_finite_pixels(rows, columns, step):
    random = np.random.default_rng(rows)
    image = np.where(random.random((rows, columns)) < 0.3, np.nan, random.random((rows, columns))).astype(np.float32)
    for (row, column), value in np.ndenumerate(averaged(image, step)):
        part = image[row * step : (row + 1) * step, column * step : (column + 1) * step]
        assert value == pytest.approx(np.nanmean(part) if np.isfinite(part).any() else np.nan, rel=1e-5, nan_ok=True)


def test_clipping_is_unbiased_on_gaussians_and_copes_with_the_rest():
    values = np.random.default_rng(0).normal(1e6, 2, (5, 200_000))
    values[1, ::50], values[2], values[3], values[4] = 1e9, np.nan, 3, np.rint(values[4] / 5)
    means, sigmas = robust.clipped(values)
    assert means[:4] == pytest.approx([1e6, 1e6, np.nan, 3], abs=0.02, nan_ok=True)
    assert sigmas[:4] == pytest.approx([2, 2, np.nan, 0], rel=0.005, nan_ok=True)
    assert sigmas[4] == pytest.approx(values[4].std(), rel=0.03)


def test_four_reports_at_once_are_the_serial_one(field, field_frames):
    def documents(_):
        return awaic.coadd(field_frames, prf=field / "prf.fits", size=120).documents

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(documents, range(4))) == [documents(0)] * 4

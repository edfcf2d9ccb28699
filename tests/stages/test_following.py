"""Stacks on a moving object."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table
from awaic_stages.motion.ephemerides import read_track
from comet import write_track
from nights import CAMERA, SKY, aperture_sums, fit_star, frames_of
from scipy.ndimage import median_filter

import awaic
from awaic import InputError

START, STEP = 60000.0, 0.002


def place_at(frames, speed):
    """In arcseconds, along a bent path."""
    return speed * 0.8 * frames, speed * (0.6 * frames + 0.004 * frames**2)


def moving(folder, count, flux, speed, **effects):
    times = np.linspace(-1, count, 4)
    ra, dec = SKY.wcs(1.0).wcs_pix2world(*place_at(times - count / 2, speed), 0)
    Table({"mjd": START + STEP * times, "ra": ra, "dec": dec}).write(folder / "track.csv")
    frames = []
    for n in range(count):
        sky = replace(SKY, stars=np.vstack([SKY.stars, [[*place_at(n - count / 2, speed), flux]]]))
        meta = {"MJD-OBS": START + STEP * n - 30 / 86400, "EXPTIME": 60.0}
        frames += frames_of(CAMERA.observe(sky, 1, dither=6, seed=n, **effects), **meta)
    return frames


def test_the_object_stands_still_at_the_centre_and_the_stars_go(tmp_path):
    result = awaic.coadd(moving(tmp_path, 16, 2e4, 8), follow=tmp_path / "track.csv", size=121, pixel_scale="1 px")
    image = result["coadd-int"]
    assert fit_star(image, 60, 60)[:2] == pytest.approx((60, 60), abs=0.1)
    assert aperture_sums(image, [[60, 60]], 8)[0] / 0.984 == pytest.approx(2e4, rel=0.03)
    away = np.hypot(*(np.indices(image.shape) - 60)) > 15
    assert ((image - np.median(image)) > 4 * result["coadd-unc"])[away].mean() < 0.002
    assert result.header()["WCSMJD"] == pytest.approx(START + 8 * STEP, abs=1e-7)
    assert not result.warnings


def test_an_object_that_no_frame_shows_comes_out_after_the_frames_are_aligned(tmp_path):
    steps = np.arange(-12, 13)
    profile = CAMERA.prf(steps, steps[:, None])
    flux = 2 * CAMERA.noise / np.sqrt((profile**2).sum())
    frames = moving(tmp_path, 36, flux, 3, wcs_error=0.5)
    result = awaic.coadd(frames, follow=tmp_path / "track.csv", size=101, pixel_scale="1 px", prf="stars", qa=None)
    image = result["coadd-int"]
    assert (image[49:52, 49:52].max() - np.median(image)) / result["coadd-unc"][50, 50] > 10


def test_frames_that_the_track_cannot_place_are_refused_by_name(tmp_path):
    frames, track = moving(tmp_path, 3, 1e4, 3), tmp_path / "track.csv"
    frames[1].meta["MJD-OBS"] += 1
    with pytest.raises(InputError, match=r"track\.csv runs from.*frames\[1\] were taken outside"):
        awaic.coadd(frames, follow=track)
    del frames[2].meta["MJD-OBS"]
    with pytest.raises(InputError, match=r"frames\[2\] have none"):
        awaic.coadd(frames, follow=track)


def first_row(path):
    times, vectors = read_track(path)
    return times[0], np.degrees(np.arctan2(vectors[0, 1], vectors[0, 0])) % 360, np.degrees(np.arcsin(vectors[0, 2]))


def test_horizons_default_table(tmp_path):
    rows = (
        " 2022-Jun-10 00:00 *m  06 46 56.02 -00 47 07.9   8.741\n 2022-Jun-10 06:00     06 47 00.00 -00 47 00.0   8.7"
    )
    (tmp_path / "h.txt").write_text(
        f" Date__(UT)__HR:MN     R.A._____(ICRF)_____DEC    APmag\n****\n$$SOE\n{rows}\n$$EOE\n"
    )
    assert first_row(tmp_path / "h.txt") == pytest.approx((59740, 101.733417, -0.785528), abs=1e-6)


def test_recorded_replies_are_read_as_they_come(real_data):
    folder = real_data / "archive-replies"
    assert first_row(folder / "horizons-ceres-geocentric.txt") == pytest.approx((59740, 101.73343, 26.78554), abs=1e-6)
    for name in ("results.tbl", "gator.tbl", "metadata.tbl", "votable.xml"):
        assert first_row(folder / f"most-victoria-{name}") == pytest.approx(
            (56798.299271, 330.347004, -2.774481), abs=1e-5
        )
    with pytest.raises(InputError, match="Horizons gave no table"):
        read_track(folder / "horizons-error.txt")


def test_a_real_comet_stands_out_and_its_stars_go(real_data, tmp_path):
    folder = real_data / "neossat-comet"
    moving = awaic.coadd(
        folder, follow=write_track(folder, tmp_path / "track.csv"), size=301, pixel_scale="1 px", qa=None
    )
    fixed = awaic.coadd(folder, grid=moving.grid, outliers=None, qa=None)
    # The first frame is trailed, and its warm pixels match those of frames that were pointed 33 pixels away.
    assert max(moving.frames["shift"]) < 10
    assert np.isnan(moving["coadd-int"]).mean() < 0.001
    sharp, smeared = (
        median_filter(np.nan_to_num(r["coadd-int"] - np.nanmedian(r["coadd-int"])), 5) for r in (moving, fixed)
    )
    near = np.hypot(*(np.indices(sharp.shape) - 150)) < 45
    assert np.unravel_index(sharp.argmax(), sharp.shape) == pytest.approx((150, 150), abs=2)
    assert sharp.max() > 1.5 * smeared[near].max()
    assert sharp[~near].max() < 0.1 * smeared[~near].max()


@pytest.mark.parametrize(
    "text",
    [
        "Ephemeris of 2021\n\nmjd,ra,dec\n59000.5,10.5,-2.25\n59001.5,10.6,-2.5\n",
        "sep=;\nMJD;RA;Dec\n59000,5;10,5;-2,25\n59001,5;10,6;-2,5\n",
        "mjd,ra,dec\nd,deg,deg\n59000.5,10.5,-2.25\n59001.5,10.6,-2.5\n",
        "# ra and dec are ICRS\n# mjd ra dec\n59000.5 10.5 -2.25\n59001.5 10.6 -2.5\n",
    ],
)
def test_tracks_as_people_save_them(tmp_path, text):
    (tmp_path / "t.csv").write_text(text)
    assert first_row(tmp_path / "t.csv") == pytest.approx((59000.5, 10.5, -2.25))


@pytest.mark.parametrize(("cell", "cause"), [("", "row 2 lacks"), ("N/A", "holds 'N/A'")])
def test_a_bad_cell_of_a_track_is_named(tmp_path, cell, cause):
    (tmp_path / "t.csv").write_text(f"mjd,ra,dec\n59000.5,10.5,2.5\n{cell},10.6,2.5\n59002.5,10.7,2.5\n")
    with pytest.raises(InputError, match=cause):
        read_track(tmp_path / "t.csv")

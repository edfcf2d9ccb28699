"""Scales against the true transparency, and the frames that are dropped."""

from dataclasses import replace

import numpy as np
import pytest
from nights import CAMERA, GRID, SKY, frames_of

import awaic
from awaic import InputError
from awaic.testing import Camera, Sky, galaxy, star_field

CLEAR = np.random.default_rng(0).uniform(0.7, 1, 12)
QUICK = {"grid": GRID, "background": None, "outliers": None}


def spread(scales, clear):
    return np.std(np.log(np.asarray(scales) * clear))


@pytest.mark.parametrize("betas", [(2.5,), (None,), (2.5, 4.5)])
def test_scales_follow_the_cloud_and_not_the_seeing(betas):
    seeing = np.linspace(2.4, 5, 12)
    exposures = [
        next(
            replace(CAMERA, beta=betas[n % len(betas)], fwhm=seeing[n]).observe(SKY, 1, transparency=CLEAR[n:], seed=n)
        )
        for n in range(12)
    ]
    result = awaic.coadd(frames_of(exposures), **QUICK)
    # Where the wings change too, a little of their light is beyond even the wide aperture.
    assert spread(result.frames["scale"], CLEAR) < (0.005 if len(betas) == 1 else 0.012)
    np.testing.assert_allclose(result.frames["transparency"], CLEAR / CLEAR.max(), rtol=0.015 * len(betas))
    assert any("scaled by their stars" in note for note in result.notes)


def test_wrong_zero_points_are_named_and_the_advice_mends_them():
    frames = frames_of(CAMERA.observe(SKY, 12), MAGZP=25.0)
    for frame in frames[:4]:
        frame.meta["MAGZP"] = 25.4
    (warning,) = (each for each in awaic.coadd(frames, **QUICK).warnings if "differ in flux" in each)
    assert 'scaler.plugin = "stars"' in warning
    assert [f"frames[{n}]" in warning for n in range(12)] == [True] * 4 + [False] * 8
    mended = awaic.coadd(frames, scaler="stars", **QUICK)
    assert spread(mended.frames["scale"], 1) < 0.003
    assert mended.header()["MAGZP"] == pytest.approx(25, abs=0.01)
    assert not mended.warnings


def test_with_scaling_off_the_verdict_still_sees_cloud():
    result = awaic.coadd(frames_of(CAMERA.observe(SKY, 6, transparency=[1, 1, 1, 1, 1, 0.7])), scaler=None, **QUICK)
    assert any("frames[5]" in warning and "scaler.plugin" in warning for warning in result.warnings)


@pytest.mark.parametrize("steady", [0, 1, 5])
def test_a_variable_star_is_not_cloud(steady):
    others = star_field(steady, 150, (8000, 2e4), seed=1)
    skies = [Sky(stars=np.vstack([[[3, 40, 3e5 * level]], others]), level=200) for level in np.linspace(0.5, 1, 6)]
    frames = frames_of(next(CAMERA.observe(sky, 1, seed=n)) for n, sky in enumerate(skies))
    assert (awaic.coadd(frames, qa=None, **QUICK).frames["scale"] == 1).all()


@pytest.mark.parametrize("scaler", ["auto", "exposure"])
def test_without_stars_exposure_times_scale_the_frames(scaler):
    frames = frames_of(CAMERA.observe(Sky(level=200), 3))
    for frame, seconds in zip(frames, (10, 20, 40), strict=True):
        frame.meta["EXPTIME"] = seconds
    assert list(awaic.coadd(frames, scaler=scaler, qa=None, **QUICK).frames["scale"]) == [2, 1, 0.5]


def test_harmful_frames_are_dropped_each_with_its_reason():
    exposures = [
        *CAMERA.observe(SKY, 5),
        *CAMERA.observe(SKY, 1, transparency=[0], seed=1),
        *replace(CAMERA, elongation=3.5, fwhm=5).observe(SKY, 1, seed=2),
        *replace(CAMERA, saturation=150).observe(SKY, 1, seed=3),
        *CAMERA.observe(SKY, 1, seeing=[7], transparency=[0.4], seed=4),
    ]
    frames = frames_of(exposures)
    frames[7].meta["SATURATE"] = 150
    reasons = awaic.coadd(frames, qa=None, **QUICK).frames["reason"]
    assert [bool(reason) for reason in reasons] == [False] * 5 + [True] * 3 + [False]
    assert ["none of" in reasons[5], "trailed" in reasons[6], "wholly saturated" in reasons[7]] == [True] * 3
    assert awaic.coadd(frames[:7], qa=None, selection=None, **QUICK).frames["used"].all()


@pytest.mark.parametrize(
    ("cuts", "kept"),
    [
        ({"at_most": {"fwhm": 3.5}}, [1, 1, 0, 1]),
        ({"at_least": {"transparency": 0.8}}, [1, 0, 1, 1]),
        ({"at_most": {"AIRMASS": 2.5}, "at_least": {"airmass": 0.5}}, [0, 1, 1, 0]),
        ({"best": 0.5}, [1, 0, 0, 1]),
    ],
)
def test_cuts(cuts, kept):
    frames = frames_of(CAMERA.observe(SKY, 4, seeing=[3, 3, 5, 3], transparency=[1, 0.6, 1, 1]))
    for n, frame in enumerate(frames):
        frame.meta["AIRMASS"] = n
    table = awaic.coadd(frames, selection=cuts, qa=None, **QUICK).frames
    assert list(table["used"]) == kept
    assert all("selection." in reason for reason in table["reason"][~table["used"]])


def test_a_cut_on_what_no_frame_has_is_refused():
    with pytest.raises(InputError, match="no frame has a value for the column or keyword 'AIRMAS'"):
        awaic.coadd(frames_of(CAMERA.observe(SKY, 2)), selection={"at_most": {"AIRMAS": 2}})


@pytest.mark.slow
def test_clean_runs_are_left_exactly_as_they_are():
    for seed in range(50):
        random = np.random.default_rng(seed)
        camera = Camera(
            shape=(96, 96), fwhm=random.uniform(1.8, 4.5), beta=(None, 3.0)[seed % 2], distortion=0.3, gain=4
        )
        stars = star_field(int(random.choice([0, 3, 15, 60, 200])), 330, (50, 10 ** random.uniform(3, 5)), seed)
        sky = Sky(stars=stars, level=30, diffuse=galaxy(20, 15) if seed % 3 == 0 else None)
        frames = [each.to_ccddata() for each in camera.observe(sky, 8, dither=15, roll=180 * (seed % 4 > 1), seed=seed)]
        result = awaic.coadd(frames, size=64, pixel_scale="1 px")
        assert not result.warnings, seed
        assert result.frames["used"].all(), seed
        assert not np.nansum(result.frames["shift"]), seed
        assert (result.frames["scale"] == 1).all(), seed

"""Inputs that could be co-added to a wrong number in silence."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from support import assert_same_images, ccd, plain_coadd, tan_wcs

import awaic
from awaic.testing import Camera, Sky, star_field

GRID = tan_wcs((32, 32))


def sky(seed=0, level=100.0, **cards):
    header = GRID.to_header()
    header.update(cards)
    return fits.PrimaryHDU(np.random.default_rng(seed).normal(level, 1, (32, 32)).astype("f4"), header)


def warned(result, words):
    return any(words in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("name", "instrument", "sigma"),
    [("a.weight.fits", {}, 0.05), ("a.weight.fits", {"uncertainty_kind": "weight"}, 0.05), ("b.weight.fits", {}, 400)],
)
def test_weight_maps_that_are_named_as_uncertainties(tmp_path, name, instrument, sigma):
    sky().writeto(tmp_path / "a.fits")
    fits.writeto(tmp_path / name, np.full((32, 32), 400.0))
    options = {"instrument": instrument}
    result = plain_coadd([tmp_path / "a.fits"], uncertainties=tmp_path / name, grid=GRID, options=options)
    np.testing.assert_allclose(result["coadd-unc"], sigma, rtol=1e-5)
    assert warned(result, "uncertainty_kind") == (sigma == 400)


def test_uncertainties_in_another_unit_are_refused():
    with pytest.raises(awaic.InputError, match="it is in mJy, and the image in Jy"):
        plain_coadd([sky(BUNIT="Jy")], uncertainties=[np.ones((32, 32)) * u.mJy])


@pytest.mark.parametrize(("name", "frames"), [("a.flag.fits", 1), ("a_sig.fits", 1), ("a_thing.fits", 1)])
def test_a_map_among_the_frames_is_left_out(tmp_path, name, frames):
    sky().writeto(tmp_path / "a.fits")
    fits.writeto(tmp_path / name, np.full((32, 32), "flag" not in name, "i2"), GRID.to_header())
    result = plain_coadd([tmp_path / "*.fits"])
    assert result.header()["NUMFRMS"] == frames


@pytest.mark.parametrize("level", [0, 100])
def test_zero_padding_in_memory_is_no_data(level):
    frame = sky(level=level)
    assert not plain_coadd([frame]).warnings
    frame.data[:, :18] = 0
    assert np.isnan(plain_coadd([frame], grid=GRID)["coadd-int"]).sum() == 18 * 32


def test_true_zeros_are_data():
    counts = np.random.default_rng(0).poisson(1.0, (64, 64))
    stars = next(Camera(noise=0).observe(Sky(stars=star_field(20, 250, (10, 1000))), 1))
    for frame in (ccd(counts), ccd(counts * 1e-13), stars):
        assert not [note for note in plain_coadd([frame]).notes if "pad" in note]


def test_a_target_zero_point_cannot_falsify_a_physical_unit():
    with pytest.raises(awaic.InputError, match="out of their unit, Jy"):
        plain_coadd([sky(BUNIT="Jy", MAGZP=8.9)], scaler={"target": 23.9})


@pytest.mark.parametrize("gain", [None, 2.0])
def test_inverse_variance_weights_are_warned_of_if_sigma_rises_on_stars(gain):
    frames = Camera(gain=gain).observe(Sky(stars=star_field(20, 200, (100, 9000))), 2)
    assert warned(plain_coadd(frames, weights="inverse-variance"), "too faint") == bool(gain)


@pytest.mark.parametrize("unit", ["W/m^2-sr", "W/m2-sr", "K_CMB", "K (Tmb)", "Rayleighs", "kRayleigh"])
def test_odd_spellings_of_surface_brightness_are_averaged(unit):
    assert np.nanmean(plain_coadd([sky(BUNIT=unit)])["coadd-int"]) == pytest.approx(100, rel=0.01)


@pytest.mark.parametrize(("unit", "sigma"), [("adu", 5), ("electron", 10), ("ELECTRONS/S", 1)])
def test_photon_noise_follows_the_unit(unit, sigma):
    result = plain_coadd([sky(BUNIT=unit, GAIN=4.0, RDNOISE=0.0, EXPTIME=100.0)], noise="gain", grid=GRID)
    assert result["coadd-unc"].mean() == pytest.approx(sigma, rel=0.01)


@pytest.mark.parametrize(
    ("cards", "keywords", "words"),
    [
        ({"BUNIT": "furlongs of cheese"}, {}, "input.surface_brightness"),
        ({"PHOTZP": 25.0}, {}, "instrument.zero_point = 'PHOTZP'"),
        ({}, {"options": {"instrument": {"gain": 2}}, "noise": "none"}, 'input.noise = "gain"'),
        ({}, {"options": {"instrument": {"uncertainty_kind": "weight"}}}, "has no effect"),
        ({}, {"options": {"instrument": {"zero_point_per_second": True}}}, "has no effect"),
        ({}, {"masks": [np.eye(32, dtype=bool)], "fatal_bits": [0]}, "has no effect"),
    ],
)
def test_what_was_not_used_is_said(cards, keywords, words):
    assert warned(plain_coadd([sky(**cards)], **keywords), words)


def test_options_that_contradict_each_other_are_refused():
    with pytest.raises(awaic.InputError, match="outlier_bit has no effect"):
        awaic.coadd([sky()], options={"output": {"outlier_bit": 3}})
    with pytest.raises(awaic.InputError, match="needs a deconvolver"):
        awaic.coadd([sky()], hires=True, deconvolver=None)
    with pytest.raises(awaic.InputError, match="takes no output"):
        awaic.prepare([sky()], options={"output": {"masks": True}})


def test_a_prf_as_ccddata_keeps_its_scale_and_centre():
    hdu = Camera(pixel_scale=1.0, lopsided=0.2).prf_hdu()
    hdu.data = hdu.data[:-6, :-10].copy()
    wcs = tan_wcs(hdu.data.shape, 1 / 8)
    wcs.wcs.crpix = hdu.header["CRPIX1"], hdu.header["CRPIX2"]
    assert_same_images(plain_coadd([sky()], prf=hdu), plain_coadd([sky()], prf=ccd(hdu.data, wcs)))

"""Two-channel HiRes against known skies."""

from dataclasses import replace

import numpy as np
import pytest
from awaic_stages.two_channel import residuals, setting
from hires_scenes import (
    BEAM,
    CAMERA,
    PLAIN_MCM,
    SIGMA,
    error,
    flux_at,
    m51,
    nebula,
    observe,
    points_near,
    sharpen,
    spiral,
    star_lattice,
)  # fmt: skip
from nights import fit_star
from scipy.ndimage import gaussian_filter
from support import assert_same_images

import awaic
from awaic import InputError
from awaic.testing import Camera, Sky, star_field

pytestmark = pytest.mark.slow
BLANK = np.zeros((160, 160))
PHOTONS = replace(CAMERA, gain=3.75)


def ratio_to_mcm(truth):
    frames = observe(truth)
    result = sharpen(frames, len(truth))
    assert not result.warnings
    assert len(result.tables["hires-points"]) <= len(truth) ** 2 / 3000
    return error(result["hires-int"], truth) / error(sharpen(frames, len(truth), PLAIN_MCM)["hires-int"], truth, True)


def test_m51_is_truer_than_by_mcm(real_data):
    assert ratio_to_mcm(m51(real_data)) <= 0.7


@pytest.mark.parametrize("sky", [nebula, spiral])
def test_other_skies_are_truer_than_by_mcm(sky):
    assert ratio_to_mcm(sky()) <= 0.8


@pytest.mark.parametrize("camera", [CAMERA, PHOTONS], ids=["sky noise", "photon noise"])
@pytest.mark.parametrize("truth", [BLANK, gaussian_filter(spiral() / 4, 2.5)], ids=["blank", "galaxy"])
def test_stars_have_the_beam_their_flux_and_no_ring(truth, camera):
    stars = star_lattice(160, [flux_at(snr) for snr in (50, 200, 1000, 5000, 20000)])
    result = sharpen(observe(truth, stars, camera=camera), 160)
    alone = result["hires-int"] - (gaussian_filter(truth, SIGMA) + 50) / 4
    plain = sharpen(observe(truth, camera=camera), 160)["hires-int"] - (gaussian_filter(truth, SIGMA) + 50) / 4
    # The faintest star beside the nucleus cannot be told from a knot, and stays in the extended light.
    for x, y, flux in (star for star in stars if star[2] > flux_at(60) or truth[round(star[1]), round(star[0])] < 300):
        (point,) = points_near(result, x, y, 6)
        assert abs(point["flux"] - flux) < max(0.03 * flux, 3 * point["flux_error"]), (x, y)
        assert fit_star(alone, x, y)[2] == pytest.approx(BEAM, rel=0.05)
        radii = np.hypot(*(np.indices(alone.shape) - np.array([y, x])[:, None, None]))
        ring, peak = (radii > 2 * BEAM) & (radii < 5 * BEAM), flux / (2 * np.pi * SIGMA**2)
        assert np.abs(alone[ring]).max() < max(0.003 * peak, 2 * np.abs(plain[ring]).max()), (x, y)
    assert result.header("hires-int")["BMAJ"] == pytest.approx(BEAM * 1.375 / 3600)
    assert not result.warnings


def test_close_pairs_are_two_and_lone_stars_one():
    middles = star_lattice(330, flux_at(200), step=22)
    half = 0.3 * 2 * 2.25 * np.exp(1j * np.random.default_rng(0).uniform(0, np.pi, len(middles)))
    paired = np.arange(len(middles)) % 3 == 0
    sides = [middles + way * np.column_stack([half.real, half.imag, 0 * paired]) for way in (-1, 1)]
    result = sharpen(
        observe(np.zeros((330, 330)), np.vstack([middles[~paired], *(each[paired] for each in sides)])), 330
    )
    counts = np.array([len(points_near(result, x, y, 5)) for x, y, _ in middles])
    assert (counts[paired] == 2).mean() >= 0.9
    assert (counts[~paired] != 1).mean() < 0.02


def test_stated_errors_are_the_scatter_over_repeated_noise():
    truth, stars = (
        gaussian_filter(spiral(112) / 4, 2.5),
        star_lattice(112, [flux_at(snr) for snr in (60, 300, 3000, 100)], step=24),
    )
    results = [sharpen(observe(truth, stars, seed=seed, camera=PHOTONS), 112) for seed in range(10)]
    nearest = [[points_near(each, x, y, 2) for x, y, _ in stars] for each in results]
    points = [[(rows["flux"].sum(), rows["flux_error"].min()) for rows in run] for run in nearest]
    fluxes, errors = np.transpose(points, (2, 0, 1))
    assert 0.8 < np.sqrt(np.mean(fluxes.var(axis=0, ddof=1) / np.mean(errors**2, axis=0))) < 1.25
    scatter = np.var([each["hires-int"] for each in results], axis=0, ddof=1)
    ratios = scatter / np.mean([each["hires-unc"] ** 2 for each in results], axis=0)
    on_stars = (
        np.min([np.hypot(*(np.indices(truth.shape) - np.array([y, x])[:, None, None])) for x, y, _ in stars], 0) < 2
    )
    for part in (on_stars, ~on_stars & (truth > 100), ~on_stars & (truth < 30)):
        assert 0.8 < np.sqrt(ratios[part].mean()) < 1.25


@pytest.mark.parametrize("width", [0.95, 1.05])
def test_a_wrong_prf_makes_no_companion_and_a_warning(width):
    stars = star_lattice(160, [flux_at(snr) for snr in (200, 2000, 20000)])
    result = sharpen(observe(BLANK, stars), 160, prf=replace(CAMERA, fwhm=width * CAMERA.fwhm).prf_hdu())
    for x, y, flux in stars:
        assert list(points_near(result, x, y, 14)["flux"] > 0.02 * flux)[:2] in ([True], [True, False])
    assert any("does not fit the stars" in warning for warning in result.warnings)


@pytest.mark.parametrize("masked", [False, True])
def test_a_saturated_star_does_not_break_into_a_cluster(masked):
    frames = observe(np.zeros((96, 96)), [[47.3, 48.6, flux_at(20000)]])
    for frame in frames:
        frame.mask, frame.data = (frame.data > 9000) & masked, frame.data.clip(max=9000)
    assert (points_near(sharpen(frames, 96), 47, 48, 20)["flux"] > 0.02 * flux_at(20000)).sum() <= 1


def test_blocks_leave_no_seam_and_a_negative_sky_does_no_harm(monkeypatch):
    truth, stars = spiral(200), [[99.6, 30.2, 5e4], [150.1, 100.4, 5e3], [113.4, 113.6, 2e4]]
    frames = observe(truth, stars)
    whole = sharpen(frames, 200)
    monkeypatch.setattr(setting, "_BLOCK", 120)
    for frame in frames:
        frame.data -= 4000
    parts = sharpen(frames, 200)
    assert [len(points_near(parts, x, y, 3)) for x, y, _ in stars] == [1, 1, 1]
    assert np.abs((parts["hires-int"] + 1000 - whole["hires-int"]) / whole["hires-unc"])[108:120, :90].max() < 1


def test_a_stopped_fit_resumes_to_the_same_bits(tmp_path, monkeypatch):
    frames, calls = observe(spiral(64), [[20.3, 41.2, 2e4]], frames=6), []
    whole = sharpen(frames, 64)
    usual = residuals._batch

    def failing(*arguments):
        calls.append(1)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return usual(*arguments)

    monkeypatch.setattr(residuals, "_batch", failing)
    with pytest.raises(KeyboardInterrupt):
        sharpen(frames, 64, output=tmp_path)
    assert_same_images(sharpen(frames, 64, output=tmp_path, resume=True), whole)
    assert len(calls) == 6


def test_a_grid_of_the_frames_own_pixels_keeps_flux_and_place():
    sky = Sky(stars=np.array([[3.1, -7.7, 5e4]]), level=40)
    frames = [each.to_ccddata() for each in Camera(shape=(48, 48)).observe(sky, 8, dither=6)]
    grid = sky.wcs(2.75, (36, 36))
    result = awaic.coadd(frames, grid=grid, prf=Camera().prf_hdu(), hires=True, qa=None)
    x, y, _, flux = fit_star(result["hires-int"], 19, 15, 4)
    point = result.tables["hires-points"][0]
    np.testing.assert_allclose([(x, y), (point["x"], point["y"])], [sky.star_pixels(grid)[0]] * 2, atol=0.02)
    assert (flux, point["flux"]) == pytest.approx((5e4, 5e4), rel=0.01)
    assert "too coarse" in result.warnings[0]


def test_the_prf_is_the_given_one_else_the_stars_else_the_profiles_else_refused(tmp_path):
    starry, quick = Sky(stars=star_field(25, 200, (2000, 5e4)), level=30), {"hires": True, "size": 48, "qa": None}
    measured = awaic.coadd([each.to_ccddata() for each in Camera().observe(starry, 5)], **quick)
    assert measured.metrics["prf_builder"]["prfs"] == 1
    assert (measured.header()["INTERP"], "hires-points" in measured.tables) == ("area", True)
    blank = list(Camera().observe(Sky(level=30), 5))
    with pytest.raises(InputError, match="HiRes needs a PRF"):
        awaic.coadd([each.to_ccddata() for each in blank], **quick)
    modelled = awaic.coadd([each.write(tmp_path, n) for n, each in enumerate(blank)], **quick)
    assert any("wise profile's round model" in warning for warning in modelled.warnings)


def test_options_of_mcm_still_choose_it(field_frames, field):
    result = awaic.coadd(
        field_frames, prf=field / "prf.fits", size=32, hires=True, deconvolver={"iterations": 2}, qa=None
    )
    assert result.header("hires-int")["MCMITER"] == 2


def test_mcm_warns_of_extended_emission_and_names_the_other():
    warnings = sharpen(observe(spiral(96), frames=6), 96, {"plugin": "mcm", "iterations": 3}).warnings
    assert any("two-channel" in warning for warning in warnings)


@pytest.mark.parametrize("band", [1, 2, 3, 4])
def test_the_wise_model_has_the_encircled_energy_of_the_psfs(real_data, band):
    from astropy.io import fits
    from awaic_instruments.wise import nominal_prf

    true = fits.getdata(real_data / "wise-psf" / f"psf_model_w{band}.fits").astype(float)
    steps = np.arange(len(true)) - len(true) // 2
    model, radii = nominal_prf(band).profiles[0].sample(1.0 * steps, 1.0 * steps), np.hypot(steps, steps[:, None])
    for radius in (1, 1.5, 2, 3, 5, 8, 12, 20, 40):
        assert model[radii <= radius].sum() / model.sum() == pytest.approx(
            true[radii <= radius].sum() / true.sum(), rel=0.02
        )


@pytest.mark.parametrize("given", [True, False])
def test_irac_points_from_odd_frames_are_in_the_even_ones(real_data, given):
    paths = sorted((real_data / "irac-ch1-dither").glob("*.fits"))
    prf = real_data / "irac-prf" / "irac_ch1_flight.fits" if given else None
    grid = awaic.coadd(paths, size=360, qa=None, outliers=None).grid
    odd, even = (awaic.coadd(paths[n::2], grid=grid, prf=prf, hires=True, qa=None) for n in (0, 1))
    strong = odd.tables["hires-points"][
        odd.tables["hires-points"]["flux"] > 20 * odd.tables["hires-points"]["flux_error"]
    ]
    assert len(strong) > 30
    assert np.mean([len(points_near(even, row["x"], row["y"], 1.5)) > 0 for row in strong]) >= 0.9

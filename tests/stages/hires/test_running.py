"""HiRes as a stage: options, tiles, threads, checkpoints and units."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from awaic_stages.hires.mcm import MCM
from support import assert_same_images, plain_coadd

from awaic import InputError
from awaic.plugin import Job, PixelMapping
from awaic.testing import Camera, Sky, galaxy, star_field

PLAIN = {"accelerate": False, "suppress_ringing": False}
CAMERA = Camera(shape=(72, 72), gain=3.75, lopsided=0.1, distortion=0.3)
SKY = Sky(stars=star_field(40, 200, (50, 3e4)), level=25, diffuse=galaxy(30, 15))
FRAMES = list(CAMERA.observe(SKY, 3, dither=20, roll=180, mirror=True))
IMAGES = ("hires-int", "hires-unc", "hires-cfv")


def hires(frames=FRAMES, options=None, **keywords):
    keywords = {"prf": CAMERA.prf_hdu(), "grid": SKY.wcs(1.375, (150, 170)), **keywords}
    return plain_coadd(frames, deconvolver={"plugin": "mcm", "iterations": 8, **(options or {})}, **keywords)


@pytest.fixture
def small_tiles(monkeypatch):
    def use():
        footprint = MCM.footprint
        monkeypatch.setattr(MCM, "footprint", lambda *arguments: replace(footprint(*arguments), side=64))

    return use


@pytest.mark.parametrize("options", [{}, PLAIN], ids=str)
def test_tiles_leave_no_seam(options, small_tiles):
    whole = hires(options=options)
    small_tiles()
    tiled = hires(options=options)
    for name in IMAGES:
        np.testing.assert_allclose(tiled[name], whole[name], rtol=2e-3 if name != "hires-int" else 2e-4, err_msg=name)
    for column in whole.tables["hires-history"].colnames:
        np.testing.assert_allclose(*(each.tables["hires-history"][column] for each in (tiled, whole)), rtol=1e-4)


def test_threads_change_no_bit_and_the_tasks_pickle(small_tiles, monkeypatch):
    small_tiles()
    alone, mapper = hires(options={"iterations": 4}, threads=1), Job.map

    def pickling(job, function, arguments, **keywords):
        return mapper(job, *pickle.loads(pickle.dumps((function, arguments))), **keywords)

    monkeypatch.setattr(Job, "map", pickling)
    assert_same_images(alone, hires(options={"iterations": 4}, threads=3))


@pytest.mark.parametrize("saves", [0, 1, 4, 7, 8])
def test_a_run_that_dies_before_any_checkpoint_resumes_to_the_same_bits(saves, tmp_path, monkeypatch):
    paths = [frame.write(tmp_path, number) for number, frame in enumerate(FRAMES[:2])]
    keywords = {"options": {"keep": [2]}, "grid": SKY.wcs(1.375, (60, 60))}
    save, saved = Job.save, []

    def dying(job, state):
        if "tallies" in state:
            saved.append(len(state["tallies"]))
            if len(saved) == saves + 1:
                raise KeyboardInterrupt
        save(job, state)

    monkeypatch.setattr(Job, "save", dying)
    with pytest.raises(KeyboardInterrupt):
        hires(paths, output=tmp_path / "out", **keywords)
    resumed = hires(paths, output=tmp_path / "out", resume=True, **keywords)
    assert saved == [*range(saves + 1), *range(saves, 9)]
    unbroken = hires(paths, **keywords)
    assert_same_images(resumed, unbroken)
    assert resumed.metrics["deconvolver"] == unbroken.metrics["deconvolver"]


def test_the_mappings_are_not_made_again_in_every_iteration(monkeypatch):
    mesh, calls = PixelMapping.mesh, []
    monkeypatch.setattr(PixelMapping, "mesh", lambda *arguments: calls.append(1) or mesh(*arguments))
    hires(options={"iterations": 1})
    once = len(calls)
    hires(options={"iterations": 5})
    assert len(calls) == 2 * once


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize("options", [{"weights": "inverse-variance"}, PLAIN], ids=str)
def test_the_unit_only_scales_the_products(options, noise):
    sky = SKY if noise else Sky(stars=SKY.stars[:2] * [0.3, 0.3, 1])
    frames = list(replace(CAMERA, noise=noise, gain=None).observe(sky, 2, roll=180))
    options = options if noise else {**options, "weights": "uniform"}
    plain = hires(frames, options)
    for factor in (2.0**-43, 2.0**43):
        scaled = [replace(e, data=e.data * factor, sigma=e.sigma * factor if noise else None) for e in frames]
        result = hires(scaled, options)
        for name, scale in zip(IMAGES, (factor, factor, 1), strict=True):
            np.testing.assert_allclose(result[name] / scale, plain[name], rtol=1e-5, atol=1e-12, err_msg=name)


def test_the_order_of_the_frames_does_not_matter():
    np.testing.assert_allclose(hires(FRAMES[::-1])["hires-int"], hires()["hires-int"], rtol=2e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"damping": 0},
        {"background_scale": "100 arcsec"},
        {"weights": "frame"},
        {"cell": 1},
        {"accelerate": False},
    ],
    ids=str,
)
def test_an_option_changes_the_model_but_not_its_flux(options):
    usual, changed = (hires(options=each)["hires-int"][30:-30, 30:-30] for each in (None, options))
    assert np.abs(changed - usual).max() > 0.1
    assert changed.sum() == pytest.approx(usual.sum(), rel=0.02)


def test_one_switch_gives_the_products_with_their_units():
    result = plain_coadd(FRAMES[:1], prf=CAMERA.prf_hdu(), deconvolver="mcm", interpolator="area", size=24)
    assert {*IMAGES} == {name for name in result.images if name.startswith("hires")}
    assert result.hires.unit == result.image.unit
    assert result.header("hires-int")["MCMITER"] == result.metrics["deconvolver"]["iterations"]
    assert result.header("hires-unc")["MCMCFACT"] == pytest.approx(result.metrics["deconvolver"]["uncertainty_factor"])


@pytest.mark.parametrize(("shape", "side"), [((2, 3), 9), ((72, 72), 1)])
def test_tiny_frames_and_grids_work(shape, side):
    frames = replace(CAMERA, shape=shape, distortion=0).observe(Sky(level=25), 3, dither=1)
    result = hires(frames, grid=SKY.wcs(1.375, (side, side)), surface_brightness=True)
    assert result["hires-int"][side // 2, side // 2] == pytest.approx(25, abs=2)
    assert "not calibrated" in result.header("hires-unc")["MCMCMETH"]


def test_it_warns_of_a_coarse_grid_and_of_iterations_that_it_did_not_reach():
    blank = CAMERA.observe(Sky(level=25), 2)
    warnings = " ".join(hires(blank, {"keep": [8]}, grid=SKY.wcs(5.5, (20, 20))).warnings)
    assert "too coarse" in warnings
    assert "did not keep 8" in warnings


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": [9]}, "keep asks for iteration 9"),
        ({"iterations": 0}, "iterations"),
        ({"damping": 1, **PLAIN}, "only with suppress_ringing"),
        ({"start": "absent.fits"}, "absent.fits"),
        ({"start": "far.fits"}, "far.fits does not overlap"),
        ({"start": "bare.fits"}, "bare.fits.*WCS"),
        ({"weights": "inverse-variance"}, "needs uncertainties"),
    ],
)
def test_bad_options_are_refused(options, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fits.writeto("far.fits", np.ones((9, 9)), Sky(center=(10, 10)).wcs(1.0).to_header())
    fits.writeto("bare.fits", np.ones((9, 9)))
    with pytest.raises(InputError, match=message):
        hires([replace(FRAMES[0], sigma=None)], options, noise="none")


def test_without_a_prf_it_says_how_to_give_one():
    with pytest.raises(InputError, match=r"HiRes needs a PRF.*--prf"):
        hires(prf=None)

"""Stages that run before the grid, as a plugin's author meets them."""

import doctest
import inspect
import os
from pathlib import Path

import numpy as np
import pytest
from astropy.nddata import Cutout2D, NDData
from fits_samples import noise, write
from support import assert_same_images, ccd, plain_coadd, run_awaic, tan_wcs

import awaic
import awaic.plugin
import awaic.testing
from awaic import InputError, PluginError
from awaic.plugin import PRF, FrameUpdate, FrameUpdates, Products

EXAMPLE = Path(__file__).parents[2] / "plugins" / "example"


class Giving:
    def __init__(self, *updates):
        self.updates = updates

    def update(self, stack, job):
        return FrameUpdates((frame.name, update) for frame, update in zip(stack, self.updates, strict=False))


@pytest.mark.parametrize("weights", ["uniform", "inverse-variance"])
@pytest.mark.parametrize("interpolator", ["area", "lanczos", "prf", "reproject"])
def test_weights_prfs_and_columns_reach_the_products(interpolator, weights):
    frames = [ccd(np.full((32, 32), level), sigma=1) for level in (10.0, 50.0)]
    prf = PRF.from_fwhm(2.5)
    stage = Giving(FrameUpdate(weight=3, prf=prf, columns={"airmass": 1.5}), FrameUpdate(prf=prf))
    result = plain_coadd(frames, selection=stage, grid=tan_wcs((32, 32)), interpolator=interpolator, weights=weights)
    np.testing.assert_allclose(result["coadd-int"], 20, rtol=1e-5)
    np.testing.assert_array_equal(result.frames["airmass"], [1.5, np.nan])
    assert list(result.frames["weight"]) == [1.5, 0.5]
    assert "coadd-psf" in result


def test_stars_reach_a_later_stage_that_asks_for_them():
    class Counting:
        needs_stars = True

        def assess(self, stack, result, job):
            return Products(metrics={"x": stack[0].read_stars()["x"].tolist()})

    stars = {"x": [1, 2], "y": [1, 1], "flux": [5, 9], "flux_error": [1, 1], "fwhm": [2, 2]}
    result = plain_coadd([ccd(noise())], stars=Giving(FrameUpdate(stars=stars)), qa=Counting())
    assert result.metrics["qa"]["x"] == [2, 1]
    assert "stars" not in plain_coadd([ccd(noise())], astrometry=None).timings


def test_a_frame_may_lack_a_wcs_until_the_lay_out():
    result = plain_coadd([noise(), noise(1)], astrometry=Giving(FrameUpdate(wcs=tan_wcs())), prf="3 arcsec")
    assert list(result.frames["reason"]) == ["", "it has no WCS"]
    assert result.image.wcs.has_celestial
    with pytest.raises(InputError, match="no celestial WCS"):
        plain_coadd([noise()], astrometry=None)


@pytest.mark.parametrize(
    ("update", "complaint"),
    [
        (FrameUpdate(weight=0), "must be positive"),
        (FrameUpdate(wcs="TAN"), "no celestial"),
        (FrameUpdate(columns={"used": 1}), "cannot be a new column"),
        (FrameUpdate(stars={"x": [1]}), "lack the column y"),
        ("moved", "not a FrameUpdate"),
    ],
)
def test_a_faulty_update_names_its_plugin(update, complaint):
    with pytest.raises(PluginError, match=f"Giving.*{complaint}"):
        plain_coadd([ccd(noise())], selection=Giving(update))


@pytest.mark.slow
def test_the_example_corrects_and_drops_frames_from_toml_resumed_and_on_dask(tmp_path, monkeypatch):
    for n in range(3):
        write(tmp_path / f"f{n}.fits", noise(n), shift=(2.0 * n, 0))
    (tmp_path / "log.csv").write_text("name,dx,dy,bad\nf1.fits,-2,0,0\nf2.fits,0,0,1\n")
    config = tmp_path / "run.toml"
    config.write_text(
        '[input]\nframes = "*.fits"\n[astrometry]\nplugin = "awaic_example.pointing:PointingLog"\ntable = "log.csv"'
    )
    monkeypatch.syspath_prepend(EXAMPLE)
    whole = awaic.coadd(config=config)
    assert whole.grid.shape == (128, 128)
    assert list(whole.frames["reason"]) == ["", "", "the log calls it bad"]
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("awaic._run.coaddition.coadd", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        awaic.coadd(config=config, output=tmp_path / "out")
    with monkeypatch.context() as patch:
        patch.setattr("awaic_example.pointing.PointingLog.update", lambda *_: pytest.fail("it ran again"))
        assert_same_images(awaic.coadd(config=config, output=tmp_path / "out"), whole)
    environment = os.environ | {"PYTHONPATH": str(EXAMPLE)}
    done = run_awaic("run", "-c", config, "-o", tmp_path / "dask", "--set", "run.scheduler=local", env=environment)
    assert done.returncode == 0, done.stderr
    assert_same_images(awaic.Result.read(tmp_path / "dask"), whole)


def test_every_way_of_holding_an_image_gives_one_result():
    data, wcs = noise(), tan_wcs()
    expected = plain_coadd([ccd(data)], grid=wcs)["coadd-int"]
    forms = ((data, wcs), (data, wcs.to_header()), NDData(data, wcs=wcs), Cutout2D(data, (31.5, 31.5), 64, wcs))
    for form in forms:
        for frames in (form, [form]):
            result = awaic.coadd(frames, grid=wcs, qa=None, outliers=None)
            np.testing.assert_allclose(result["coadd-int"], expected, rtol=1e-6)


def test_a_gwcs_places_pixels_as_reproject_does():
    from astropy import coordinates, units
    from astropy.modeling import models
    from astropy.modeling.fitting import LinearLSQFitter
    from gwcs import WCS, coordinate_frames
    from reproject import reproject_interp

    bend = [models.Polynomial2D(3, c1_0=1, c2_0=4e-4, c1_2=6e-6), models.Polynomial2D(3, c0_1=1, c1_1=-3e-4, c0_3=5e-6)]
    sky = coordinate_frames.CelestialFrame(reference_frame=coordinates.FK5(), unit=(units.deg,) * 2, name="sky")
    detector = coordinate_frames.Frame2D(name="detector", unit=(units.pix,) * 2)

    def made(bent):
        chain = (models.Shift(-31) & models.Shift(-33)) | bent | models.Rotation2D(25)
        chain = chain | (models.Scale(1 / 3600) & models.Scale(1 / 3600)) | models.Pix2Sky_TAN()
        wcs = WCS([(detector, chain | models.RotateNative2Celestial(150, 30, 180)), (sky, None)])
        wcs.bounding_box = ((-0.5, 63.5), (-0.5, 63.5))
        return wcs

    grid, ours_only = tan_wcs((36, 36)), made(models.Mapping((0, 1, 0, 1)) | (bend[0] & bend[1]))
    # reproject asks where the grid's pixels are, so its copy gets an inverse, fitted here.
    y, x = np.mgrid[-36:37:4, -36:37:4].astype(float)
    back = [LinearLSQFitter()(models.Polynomial2D(6), bend[0](x, y) / 30, bend[1](x, y) / 30, at) for at in (x, y)]
    bent = models.Mapping((0, 1, 0, 1)) | (bend[0] & bend[1])
    bent.inverse = (models.Scale(1 / 30) & models.Scale(1 / 30)) | models.Mapping((0, 1, 0, 1)) | (back[0] & back[1])
    wcs = made(bent)
    # The co-add of a ramp shows which frame position each grid pixel was given.
    for ramp in np.indices((64, 64), float):
        ours = plain_coadd([(ramp, ours_only)], grid=grid, surface_brightness=True, interpolator="reproject")[
            "coadd-int"
        ]
        theirs = reproject_interp((ramp, wcs), grid, (36, 36), roundtrip_coords=False)[0]
        assert np.abs(ours - theirs).max() < 0.02


def test_public_names_are_documented_and_their_examples_run():
    finder, runner, ran = doctest.DocTestFinder(), doctest.DocTestRunner(), 0
    for module in (awaic, awaic.plugin, awaic.testing):
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.isfunction(value) or inspect.isclass(value):
                assert value.__doc__, name
                for test in finder.find(value, name, extraglobs=vars(awaic.plugin)):
                    ran += runner.run(test).attempted
    assert (runner.failures, ran > 15) == (0, True)

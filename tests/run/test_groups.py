"""Runs that are split by band or by epoch."""

import json
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from nights import CAMERA, SKY, aperture_sums, fit_star, fit_stars, frames_of, lone_stars
from PIL import Image

import awaic

GRID = SKY.wcs(1.0, (160, 160))
STARS = lone_stars(SKY, GRID, border=18)


def written(folder, frames):
    for n, frame in enumerate(frames):
        frame.write(folder / f"{n:02}.fits")
    return folder


def test_bands_are_aligned_with_each_other_and_keep_their_own_scale_and_seeing(tmp_path):
    blue = frames_of(CAMERA.observe(SKY, 5), FILTER="B")
    red = frames_of(CAMERA.observe(SKY, 5, seed=1, seeing=[4.5] * 5, transparency=[0.5] * 5), FILTER="<b>/../R")
    for frame in red:
        frame.wcs.wcs.crpix += (2, -1)
    awaic.coadd(blue + red, split="band", grid=GRID, prf="stars", interpolator="area", output=tmp_path)
    groups = awaic.Result.read(tmp_path).groups
    first, second = (
        fit_stars(each["coadd-int"], STARS) for each in sorted(groups.values(), key=lambda g: g.cards["PSFFWHM"])
    )
    assert np.abs(np.median(first[:, :2] - second[:, :2], axis=0)).max() < 0.03
    assert [set(each.frames["scale"]) for each in groups.values()] == [{1}, {1}]
    assert sorted(each.cards["PSFFWHM"][0] for each in groups.values()) == pytest.approx([3.2, 4.6], rel=0.06)
    page = (tmp_path / "index.html").read_text()
    assert all(f"{name}/report.html" in page for name in groups) and "<b>/" not in page
    assert all(json.loads((tmp_path / name / "qa.json").read_text())["verdict"] == "good" for name in groups)
    assert Image.open(tmp_path / "color.png").size == (160, 160)


def epochs():
    """A source that triples and moves, under changing cloud."""
    for epoch in range(3):
        sky = replace(SKY, stars=np.vstack([SKY.stars, [[-20.5 + 1.5 * epoch, 45.5, 1e4 * (1 + epoch)]]]))
        for n, each in enumerate(CAMERA.observe(sky, 5, seed=epoch, transparency=[1 - 0.2 * epoch] * 5, wcs_error=0.7)):
            yield from frames_of([each], **{"MJD-OBS": 57000.0 + 182 * epoch + n / 8})


def test_epochs_share_a_scale_and_keep_a_sources_change_and_motion():
    groups = awaic.coadd(list(epochs()), split="epoch", grid=GRID, qa=None).groups
    assert list(groups) == ["epoch-1", "epoch-2", "epoch-3"]
    images = [each["coadd-int"] for each in groups.values()]
    assert np.median(aperture_sums(images[2], STARS) / aperture_sums(images[0], STARS)) == pytest.approx(1, abs=0.01)
    fits_ = np.array([fit_star(image, 59 + 1.5 * n, 125, 4) for n, image in enumerate(images)])
    np.testing.assert_allclose(np.diff(fits_[:, 0]), 1.5, atol=0.1)
    np.testing.assert_allclose(fits_[:, 3] / fits_[0, 3], [1, 2, 3], rtol=0.05)


def test_the_user_may_give_the_length_of_an_epoch():
    options = {"output": {"epoch_length": "300 days"}}
    groups = awaic.coadd(list(epochs()), split="epoch", size=16, qa=None, outliers=None, options=options).groups
    assert [each.cards["NUMFRMS"][0] for each in groups.values()] == [10, 5]


class Fickle:
    failing, calls = True, 0

    def assess(self, stack, result, job):
        Fickle.calls += 1
        if Fickle.failing and stack[0].mjd < 57100:
            raise RuntimeError("not today")
        return awaic.plugin.Products()


def test_a_group_that_fails_loses_no_other_and_resume_does_the_rest(tmp_path):
    keywords = {"split": "epoch", "size": 32, "qa": Fickle(), "output": tmp_path / "out"}
    with pytest.raises(awaic.AwaicError, match=r"(?s)1 of 3 groups failed.*epoch-1.*not today"):
        awaic.coadd(written(tmp_path, epochs()), **keywords)
    assert len(list(tmp_path.glob("out/*/coadd-int.fits"))) == 2
    Fickle.failing, Fickle.calls = False, 0
    assert len(awaic.coadd(tmp_path, resume=True, **keywords).groups) == 3
    assert Fickle.calls == 1


def test_colour_cubes_split_into_their_colours(tmp_path):
    for n, each in enumerate(CAMERA.observe(SKY, 3)):
        cube = each.data * np.float32([3, 2, 1])[:, None, None] + np.random.default_rng(n).normal(0, 5, (3, 256, 256))
        fits.writeto(tmp_path / f"{n}.fits", cube.astype("f4"), fits.Header({"CTYPE3": "RGB"}))
    with pytest.raises(awaic.InputError, match="--split band"):
        awaic.coadd(tmp_path)
    result = awaic.coadd(tmp_path, split="band", qa=None)
    levels = {name[5:].lower()[0]: np.nanmedian(each["coadd-int"]) for name, each in result.groups.items()}
    assert [levels[key] / levels["b"] for key in "rg"] == pytest.approx([3, 2], rel=0.02)
    assert "color.png" in result.pictures

"""The star finder against the truth and against sep."""

from dataclasses import replace

import numpy as np
import pytest
import sep
from awaic_stages.stars import catalogue, flags
from nights import CAMERA, SKY, lone_stars

from awaic.testing import Sky, galaxy, stack_of


def found_in(camera=CAMERA, sky=SKY, **effects):
    (exposure,) = camera.observe(sky, 1, **effects)
    return exposure, catalogue.catalogue_of(stack_of([exposure])[0], 400)


def distances(stars, places):
    return np.hypot(stars["x"] - places[:, :1], stars["y"] - places[:, 1:2])


@pytest.mark.parametrize(("fwhm", "beta"), [(1.5, None), (2.2, 2.5), (3.5, None), (6, 3)])
def test_places_widths_and_fluxes_are_true(fwhm, beta):
    exposure, found = found_in(replace(CAMERA, fwhm=fwhm, beta=beta, wings=0))
    truth = lone_stars(SKY, exposure.wcs, apart=3.5 * fwhm, border=3 * fwhm)
    apart = distances(found.stars, truth)
    assert np.median(apart.min(axis=1)) < 0.012 * max(fwhm, 2)
    assert found.columns["fwhm"] == pytest.approx(fwhm, rel=0.03)
    assert np.std(np.log(found.stars["flux"][apart.argmin(axis=1)] / truth[:, 2])) < 0.025


def test_it_agrees_with_sep():
    exposure, found = found_in()
    image = exposure.data - sep.Background(exposure.data).back()
    theirs = sep.extract(image, 50.0)
    x, y, _ = sep.winpos(image, theirs["x"], theirs["y"], 1.4)
    ours = {key: values[found.stars["flags"] == 0][:25] for key, values in found.stars.items()}
    assert np.median(distances(ours, np.column_stack([x, y])).min(axis=0)) < 0.01
    sums = sep.sum_circle(image, ours["x"], ours["y"], 4.0)[0]
    assert np.std(ours["flux"] / sums) < 0.01


def test_hot_pixels_and_cosmic_rays_that_outnumber_the_stars_are_not_stars():
    exposure, found = found_in(replace(CAMERA, hot_pixels=0.01), hits=2e-3)
    good = found.stars["flags"] == 0
    assert good.sum() > 30
    assert (distances(found.stars, SKY.star_pixels(exposure.wcs)).min(axis=0)[good] < 1).mean() > 0.95
    assert found.columns["fwhm"] == pytest.approx(3, rel=0.04)


def test_saturated_stars_are_known_without_a_keyword():
    exposure, found = found_in(replace(CAMERA, saturation=6000))
    peaks = exposure.data[tuple(np.rint(found.stars[key]).astype(int).clip(0, 255) for key in "yx")]
    assert (found.stars["flags"][peaks == 6000] & flags.SATURATED).all()
    assert 5400 < found.saturation <= 6000
    assert found.columns["fwhm"] == pytest.approx(3, rel=0.03)
    assert found_in()[1].saturation is None


def test_a_galaxy_is_flagged_and_elongation_is_measured():
    sky = Sky(stars=SKY.stars, level=200, diffuse=galaxy(900, 3, at=(12, -31)))
    _, found = found_in(replace(CAMERA, elongation=1.4, angle=30), sky, dither=0)
    nearest = distances(found.stars, np.array([[127.5 + 12, 127.5 - 31]])).argmin()
    assert found.stars["flags"][nearest] & flags.WIDE
    assert found.columns["ellipticity"] == pytest.approx(1 - 1 / 1.4, abs=0.04)
    assert np.degrees(np.median(found.stars["angle"])) == pytest.approx(30, abs=2)


def test_a_frame_in_blocks_has_the_same_stars(monkeypatch):
    whole = found_in()[1].stars
    monkeypatch.setattr(catalogue, "BLOCK", 144)
    parts = found_in()[1].stars
    bright = np.column_stack([whole["x"], whole["y"]])[whole["flags"] == 0][:40]
    assert ((distances(parts, bright) < 0.05).sum(axis=1) == 1).all()


def test_blank_sky_has_no_stars():
    assert found_in(sky=Sky(level=200))[1].columns["stars"] == 0

"""PRFs from stars, against the true ones."""

from dataclasses import replace

import numpy as np
import pytest
from nights import CAMERA, GRID, SKY, frames_of

import awaic
from awaic import InputError
from awaic.plugin import ArrayPlane, Products
from awaic.testing import Camera, Sky, star_field

QUICK = {"background": None, "outliers": None, "interpolator": "area"}


class Keeper:
    def assess(self, stack, result, job):
        def held(profile):
            return replace(
                profile, plane=ArrayPlane(profile.plane.read(tuple(slice(0, n) for n in profile.plane.shape)))
            )

        # Their images are in the run's scratch directory, which is about to go.
        self.prfs = [replace(frame.prf, profiles=tuple(map(held, frame.prf.profiles))) for frame in stack]
        return Products()


def measured(frames):
    keeper = Keeper()
    awaic.coadd(frames, prf="stars", qa=keeper, size=32, **QUICK)
    return keeper.prfs


def worst_error(profile, camera):
    """As a share of the peak."""
    steps = np.arange(-12, 13) * camera.fwhm / 6
    ours, true = profile.sample(steps, steps), camera.prf(steps, steps[:, None])
    return np.abs(ours / ours.sum() - true / true.sum()).max() * true.sum() / true.max()


def test_widths_and_aperture_corrections_in_changing_seeing_with_saturated_stars():
    seeing, camera = np.linspace(2.2, 6, 8), replace(CAMERA, saturation=7000)
    frames = frames_of(camera.observe(SKY, 8, seeing=seeing))
    result = awaic.coadd(frames, prf="stars", grid=GRID, **QUICK)
    np.testing.assert_allclose(result.frames["fwhm"], seeing, rtol=0.03)
    true = awaic.coadd(frames, prf=[replace(camera, fwhm=each).prf_hdu(4) for each in seeing], grid=GRID, **QUICK)
    radii = [2, 4, 8, 15]
    np.testing.assert_allclose(result.aperture(radii)["correction"], true.aperture(radii)["correction"], rtol=0.02)


@pytest.mark.parametrize("fwhm", [1.3, 2.5])
def test_a_lopsided_prf_is_recovered_without_a_chequerboard_and_shared(fwhm):
    camera = Camera(shape=(200, 200), pixel_scale=1, fwhm=fwhm, wings=0.25, elongation=1.2, angle=20, noise=5, gain=2)
    prfs = measured(frames_of(camera.observe(SKY, 6)))
    assert len(set(prfs)) == 1
    assert worst_error(prfs[0].profiles[0], camera) < 0.01


def test_frames_with_one_star_each_lend_each_other_their_shape():
    seeing, sky = np.linspace(3, 5, 10), Sky(stars=np.array([[0, 0, 6e4]]), level=200)
    camera = replace(CAMERA, shape=(80, 80))
    prfs = measured(frames_of(camera.observe(sky, 10, seeing=seeing, dither=5)))
    np.testing.assert_allclose([prf.fwhm for prf in prfs], seeing, rtol=0.03)


def test_a_prf_that_varies_over_the_detector_gets_zones():
    sky, camera = Sky(stars=star_field(260, 500, (1e4, 2e5)), level=200), replace(CAMERA, shape=(480, 480))
    narrow, wide = (next(replace(camera, fwhm=fwhm).observe(sky, 1)) for fwhm in (2.9, 3.2))
    data = np.where(np.arange(480) < 240, narrow.data, wide.data)
    (prf,) = measured([(data, narrow.wcs)])
    left, right = (prf.profiles[int(pick(np.array(prf.centers)[:, 0]))] for pick in (np.argmin, np.argmax))
    for profile, own, other in ((left, 2.9, 3.2), (right, 3.2, 2.9)):
        assert worst_error(profile, replace(camera, fwhm=own)) < worst_error(profile, replace(camera, fwhm=other)) / 4


def test_too_few_stars_are_refused_with_the_ways_out():
    with pytest.raises(InputError, match=r"cannot be measured.*have 0.*--prf FILE"):
        measured(frames_of(CAMERA.observe(Sky(level=200), 3)))


def test_a_prf_that_is_too_wide_gets_a_warning_with_both_widths_and_advice_that_works():
    frames = frames_of(CAMERA.observe(SKY, 5))
    (warning,) = awaic.coadd(frames, prf="6 arcsec", grid=GRID, **QUICK).warnings
    assert "FWHM of 6.0" in warning
    assert "stars 3.0" in warning or "stars 2.9" in warning
    assert "--prf stars" in warning
    assert not awaic.coadd(frames, prf="stars", grid=GRID, **QUICK).warnings


def test_a_prf_from_the_cores_of_clouds_is_doubted_and_the_advice_works(real_data):
    """Herschel's beam is 25 arcseconds here, and the narrowest sources are 37."""
    path, part = next(real_data.glob("herschel-spire/*PMP350*")), {"size": 64, "qa": None}
    assert any("clouds or galaxies" in each for each in awaic.coadd(path, prf="stars", **part).warnings)
    assert not awaic.coadd(path, prf="25 arcsec", **part).warnings

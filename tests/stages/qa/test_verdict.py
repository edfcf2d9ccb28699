"""The report warns when something is wrong, says what to do, and otherwise keeps quiet."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
from support import ccd, plain_coadd

import awaic
from awaic.plugin import Options, Outliers
from awaic.testing import Camera, Sky, galaxy, star_field

SKY = Sky(stars=star_field(60, 400, (100, 2e4)), level=30, diffuse=galaxy(40, 12))
CAMERA = Camera(shape=(128, 128), gain=4)


def observed(frames=8, priors=1.0, camera=CAMERA, **keywords):
    exposures = camera.observe(SKY, frames, **{"dither": 10, "roll": 180, **keywords})
    return [replace(each, sigma=priors * each.sigma).to_ccddata() for each in exposures]


def warnings_of(result):
    record = json.loads(result.documents["qa.json"])
    found = {each["code"]: each["text"] for each in record["findings"] if each["level"] == "warning"}
    assert record["verdict"] == ("warnings" if found else "good")
    assert set(found.values()) <= set(result.warnings)
    return found


@pytest.mark.parametrize(("seed", "interpolator"), list(enumerate(["area", "prf", "drizzle", "lanczos"])))
def test_good_data_raise_no_warning(seed, interpolator):
    # Few frames at any roll leave shallow corners, which do deserve a warning, so their grid leaves those out.
    roll, size = (180, 280) if seed % 2 else (3, None)
    frames = observed(10, offsets=5, hits=1e-3, seed=seed, roll=roll)
    result = awaic.coadd(frames, prf=CAMERA.prf_hdu(), interpolator=interpolator, size=size)
    assert not warnings_of(result)
    assert "No problems were found" in result.documents["report.html"]


@pytest.mark.parametrize(
    ("folder", "pattern", "expected"),
    [
        ("irac-ch1-dither", "*.fits", set()),
        ("irac-cbcd", "*I1*cbcd.fits", set()),
        ("irac-subarray", "*46467840_0000*_bcd.fits", set()),
        ("neowise-l1b-w2", "*.fits", {"shallow"}),
    ],
)
def test_nor_do_real_data(real_data, folder, pattern, expected):
    coarse = {"pixel_scale": "5.5 arcsec"} if "wise" in folder else {}
    result = awaic.coadd(str(real_data / folder / pattern), **coarse)
    assert set(warnings_of(result)) == expected
    if "coadd-unc" in result:
        assert "The stated uncertainties agree" in result.documents["report.html"]


@pytest.mark.parametrize("interpolator", ["area", "prf"])
def test_halved_priors_are_reported_with_the_factor(interpolator):
    result = awaic.coadd(observed(priors=0.5, offsets=5, hits=1e-3), prf=CAMERA.prf_hdu(), interpolator=interpolator)
    assert result.metrics["qa"]["frames_sigma_ratio"] == pytest.approx(2, rel=0.02)
    assert "uncertainties are 2.0x too small" in warnings_of(result)["uncertainties"]
    assert "uncertainties are 2.0x too small" in result.documents["report.html"]


@pytest.mark.parametrize(
    ("frames", "priors", "words"),
    [(2, 0.5, "2.0x too small"), (4, 3, "3.0x too large"), (1, 0.5, r"2\.[01]x too small, judged by the co-add's own")],
)
def test_wrong_priors_in_shallow_stacks(frames, priors, words):
    assert re.search(words, warnings_of(plain_coadd(observed(frames, priors), qa="report"))["uncertainties"])


def test_structure_that_the_frames_share_is_not_blamed_on_their_priors():
    random = np.random.default_rng(0)
    confusion = random.normal(size=(100, 100))
    result = plain_coadd([ccd(confusion + random.normal(size=(100, 100)), sigma=1) for _ in range(9)], qa="report")
    assert result.metrics["qa"]["coadd_sigma_ratio"] == pytest.approx(np.sqrt(10), rel=0.05)
    assert not warnings_of(result)
    assert "faint sources or structure that they share" in result.documents["report.html"]


def test_copies_of_one_exposure_are_noticed():
    data = np.random.default_rng(0).normal(size=(40, 40))
    assert list(warnings_of(plain_coadd([ccd(data + 0, sigma=1) for _ in range(6)], qa="report"))) == ["copies"]


def test_unmatched_backgrounds_are_measured_and_do_not_spoil_the_chi_square():
    exposures = list(CAMERA.observe(SKY, 6, dither=5, offsets=4))
    result = plain_coadd(exposures, qa="report")
    spread = np.std([each.offset for each in exposures], ddof=1) / np.median(result.frames["noise"])
    assert result.metrics["qa"]["background_mismatch"] == pytest.approx(spread, rel=0.03)
    assert list(warnings_of(result)) == ["backgrounds"]
    assert 'background.plugin = "overlap"' in result.warnings[0]


def test_shallow_coverage_is_reported_with_its_share():
    result = awaic.coadd(observed(6, dither=90), outliers={"shallow": False})
    depth = result["coadd-cov"]
    share = re.match(r"(\d+)% of the area is too shallow for outlier rejection", warnings_of(result)["shallow"])[1]
    assert int(share) == pytest.approx(100 * np.mean(depth[depth > 0] < 4.5), abs=3)


def test_the_gain_from_weighting_is_foretold():
    frames = observed(4, dither=2) + observed(2, camera=replace(CAMERA, noise=5), dither=2, seed=1)
    uniform, weighted = (plain_coadd(frames, qa="report", weights=each, size=170) for each in ("uniform", "frame"))
    gain = float(re.search(r"about ([\d.]+)x less noise", warnings_of(uniform)["weights"])[1])
    assert gain == pytest.approx(uniform.metrics["qa"]["uncertainty"] / weighted.metrics["qa"]["uncertainty"], rel=0.15)
    assert not warnings_of(weighted)


class Greedy(Options):
    frames: int

    def flag(self, stack, job):
        return Outliers([np.arange(3000 * (number < self.frames)) for number in range(len(stack))])


@pytest.mark.parametrize(("frames", "words"), [(5, "A typical frame lost 18.3%"), (1, "in 1 of 5 frames")])
def test_a_strangers_flagger_that_takes_too_much(frames, words):
    result = plain_coadd(observed(5), outliers=Greedy(frames=frames), qa="report")
    assert words in warnings_of(result)["outliers"]


def test_many_skipped_frames_and_earlier_warnings_reach_the_verdict_once():
    frames = observed(4)
    frames[0].data[:] = frames[1].data[:] = np.nan
    frames[2].uncertainty = None
    result = plain_coadd(frames, qa="report")
    found = warnings_of(result)
    assert found["skipped"].startswith("2 of 4 frames were skipped")
    assert "have no uncertainties" in found["earlier-stage"]
    assert len(result.warnings) == len(set(result.warnings)) == 2
    assert "every pixel is NaN" in result.documents["report.html"]

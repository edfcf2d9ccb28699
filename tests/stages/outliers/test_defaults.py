"""The two default stages together: on random clean frames and grids, through the products, and on real frames."""

import numpy as np
import pytest
from astropy.io import fits
from awaic_stages.outliers.mad import MAD
from scipy.ndimage import binary_dilation
from support import ccd, plain_coadd

import awaic
from awaic.testing import Camera, Sky, galaxy, star_field


def random_run(seed):
    """Frames without outliers, and the keywords of a grid."""
    random = np.random.default_rng(seed)
    center = (random.uniform(0, 360), random.choice([-89.99, 0, 30, 60]))
    stars = star_field(random.choice([0, 5, 25]), 300, (10, 1e5), seed)
    sky = Sky(
        center, stars, random.choice([0, -50, 1e4]), galaxy(random.choice([0, 40, 4000]), random.uniform(20, 200))
    )
    noise = random.choice([0, 1, 1])
    camera = Camera(
        shape=tuple(random.choice([12, 33, 64, 90], 2)),
        fwhm=random.uniform(1.2, 4),
        distortion=random.choice([0, 0.3]),
        noise=noise,
        gain=random.choice([None, 4]) if noise else None,
    )
    pointing = {"dither": random.choice([0, 1, 30]), "roll": random.choice([0, 180]), "mirror": random.random() < 0.3}
    exposures = list(camera.observe(sky, random.integers(5, 12), offsets=5, seed=seed, **pointing))
    holes, priors, factor = random.choice([0, 0.02]), random.random() < 0.5, random.choice([1e-13, 1, 1e13])
    frames = [
        ccd(
            np.where(random.random(camera.shape) < holes, np.nan, each.data * factor),
            each.wcs,
            each.sigma * factor if priors and noise else None,
        )
        for each in exposures
    ]
    grid = {
        "center": f"{center[0]} {center[1]}",
        "size": int(random.choice([7, 40, 150])),
        "pixel_scale": f"{random.choice([0.7, 2.75, 9])} arcsec",
        "rotation": f"{random.uniform(0, 360)} deg",
    }
    return frames, grid


@pytest.mark.parametrize("seed", [*range(20), 145, 238, 265, 55300])
def test_clean_frames_are_left_alone(seed):
    frames, grid = random_run(seed)
    before = awaic.prepare(frames, **grid)
    after = awaic.prepare(frames, background="overlap", outliers="mad", **grid)
    assert len(after) == len(before)
    assert sum(frame.mask.sum() for frame in after) - sum(frame.mask.sum() for frame in before) <= 1


def test_masks_map_and_table_agree(field_frames, tmp_path):
    options = {"output": {"masks": True, "outlier_bit": 5}}
    result = plain_coadd(field_frames, output=tmp_path, options=options, background="overlap", outliers="mad")
    masks = [fits.getdata(tmp_path / "masks" / f"{path.stem}-outliers.fits") for path in field_frames]
    assert set(np.unique(masks)) == {0, 1 << 5}
    assert [np.count_nonzero(mask) for mask in masks] == result.frames["outliers"].tolist()
    assert result.frames["outliers"].sum() == result.metrics["outliers"]["outliers"] > 40
    assert fits.getdata(tmp_path / "coadd-outliers.fits").sum() >= 4 * result.frames["outliers"].sum()


@pytest.mark.parametrize(
    ("pattern", "options"),
    [("irac-ch1-dither/*", {}), ("irac-subarray/*16_0000*bcd*", {}), ("decam-tpv/*ooi*", {"min_depth": 3})],
)
def test_real_stars_keep_their_flux(real_data, pattern, options):
    keywords = {"background": "overlap", "scaler": None}
    before, after = (
        plain_coadd(str(real_data / pattern), outliers=each, **keywords) for each in (None, MAD(**options))
    )
    assert after.frames["used"].all()
    assert after.metrics["outliers"]["untested_fraction"] < 0.3
    assert after.frames["outlier_fraction"].mean() < 1e-3
    first, second = (each["coadd-int"] - np.nanmedian(before["coadd-int"]) for each in (before, after))
    stars = binary_dilation(second > np.nanquantile(second, 0.995), iterations=3)
    assert np.nansum(second[stars]) == pytest.approx(np.nansum(first[stars]), rel=0.005)

"""Stars beside other stars in two-channel HiRes."""

import numpy as np
import pytest
from awaic_stages.two_channel.points import shared_variances
from hires_scenes import CAMERA, flux_at, observe, points_near, sharpen, star_lattice
from scipy.spatial import KDTree

FWHM = 2 * CAMERA.fwhm


def matched(result, stars):
    """Whether each star has a point, and that point's miss in flux over its error."""
    table = result.tables["hires-points"]
    distances, rows = KDTree(np.column_stack([table["x"], table["y"]])).query(stars[:, :2])
    return distances < 1.2, np.array((table["flux"][rows] - stars[:, 2]) / table["flux_error"][rows])


@pytest.mark.slow
@pytest.mark.parametrize(("bright", "faint", "gaps"), [(200, 200, (0.6, 0.9, 1.2)), (2000, 80, (0.9, 1.2, 1.5))])
def test_pairs_are_two_points_with_honest_errors_at_any_gap(bright, faint, gaps):
    stars = star_lattice(320, flux_at(bright), step=24, seed=3)
    gap = np.resize([*gaps, 0, 0, 0, 0], len(stars))
    offsets = gap * FWHM * np.exp(2j * np.pi * np.random.default_rng(4).random(len(gap)))
    companions = (stars * [1, 1, faint / bright] + np.column_stack([offsets.real, offsets.imag, 0 * gap]))[gap > 0]
    result = sharpen(observe(np.zeros((320, 320)), np.vstack([stars, companions]), seed=5), 320)
    found, misses = matched(result, companions)
    assert min(found[gap[gap > 0] == each].mean() for each in gaps) >= 0.85
    assert 0.7 < np.sqrt(np.mean(misses[found] ** 2)) < 1.4
    assert {len(points_near(result, x, y, 8)) for x, y, _ in stars[gap == 0]} == {1}


@pytest.mark.slow
def test_a_lobe_that_every_star_has_is_no_companion():
    stars = star_lattice(160, [flux_at(snr) for snr in (500, 2000, 10000)])
    lobes = stars * [1, 1, 0.04] + [0.9 * FWHM, 0, 0]
    result = sharpen(observe(np.zeros((160, 160)), np.vstack([stars, lobes])), 160)
    assert {(points_near(result, x, y, 12)["flux"] > 0.02 * flux).sum() for x, y, flux in stars} == {1}


@pytest.mark.slow
@pytest.mark.parametrize(("count", "crowded"), [(40, False), (220, True)])
def test_a_crowd_has_no_false_point_and_a_warning(count, crowded):
    random = np.random.default_rng(6)
    snr = (8 * random.random(count) ** (-1 / 0.6)).clip(max=20000)
    stars = np.column_stack([random.uniform(8, 192, (count, 2)), snr * flux_at(1)])
    result = sharpen(observe(np.zeros((200, 200)), stars), 200)
    table = result.tables["hires-points"]
    assert matched(result, stars)[0][snr > 50].mean() >= 0.9
    assert KDTree(stars[:, :2]).query(np.column_stack([table["x"], table["y"]]))[0].max() < FWHM / 2
    assert any("crowded" in warning for warning in result.warnings) == crowded


def test_shared_variances_are_those_of_a_least_squares_fit():
    points = np.array([[20.0, 20.0, 1.0], [22.5, 21.0, 3.0], [18.0, 22.5, 0.2], [50.0, 20.0, 1.0]])
    y, x = np.indices((44, 70))
    columns = []
    for at_x, at_y, _ in points:
        star = np.exp(-4 * np.log(2) * ((x - at_x) ** 2 + (y - at_y) ** 2) / 4.5**2)
        columns += [star, star * (x - at_x), star * (y - at_y)]
    design = np.reshape(columns, (len(columns), -1))
    variances = np.diag(np.linalg.inv(design @ design.T))[::3]
    np.testing.assert_allclose(shared_variances(points, 4.5), variances / variances[-1], rtol=1e-3)

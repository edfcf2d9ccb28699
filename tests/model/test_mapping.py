"""The interpolated pixel mapping against astropy's true WCS."""

import pickle

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS, Sip
from hypothesis import given
from hypothesis import strategies as st
from support import tan_wcs

from awaic.plugin import Geometry, Grid, PixelMapping
from awaic.testing import Camera, Sky, job_for


def worst_error(wcs, shape, grid):
    """Over all the mesh's pixels on the frame, in frame pixels. Also checks that none is missing."""
    mesh = PixelMapping(pickle.loads(pickle.dumps(Geometry(wcs, shape))), grid).mesh()
    places = np.full((2, *grid.shape), np.nan)
    for (top, bottom, left, right), terms in zip(mesh.boxes, mesh.terms, strict=True):
        rows, columns = np.mgrid[: bottom - top, : right - left]
        places[:, top:bottom, left:right] = [np.polynomial.polynomial.polyval2d(rows, columns, t) for t in terms]
    x, y = np.random.default_rng(0).uniform(0, 1, (2, 500)) * (np.array(shape[::-1])[:, None] - 1)
    columns, rows = np.rint(grid.wcs.world_to_pixel(wcs.pixel_to_world(x, y))).astype(int)
    inside = (columns >= 0) & (columns < grid.shape[1]) & (rows >= 0) & (rows < grid.shape[0])
    columns, rows = columns[inside], rows[inside]
    assert inside.sum() > 20
    # Forwards through the frame's WCS only: its inverse is not to be trusted.
    back = grid.wcs.world_to_pixel(wcs.pixel_to_world(*places[:, rows, columns]))
    return np.hypot(back[0] - columns, back[1] - rows).max() * grid.pixel_scale / Geometry(wcs, shape).pixel_scale


@given(st.floats(-180, 180), st.booleans(), st.sampled_from([0, 30, 89.99, -90]), st.sampled_from([0.4, 1.375, 9]))
def test_the_mesh_is_true_to_a_distorted_frame(roll, mirrored, declination, scale):
    sky, camera = Sky(center=(359.99, declination)), Camera(distortion=2)
    grid = Grid(sky.wcs(scale, (300, 280)), (300, 280))
    assert worst_error(camera.pointing(sky, 10, -20, roll, mirrored), camera.shape, grid) < 0.005


def test_wrong_inverse_sip_terms_are_ignored():
    wcs = Camera(distortion=2).pointing(Sky())
    wcs.sip = Sip(wcs.sip.a, wcs.sip.b, 5 * wcs.sip.a, -3 * wcs.sip.b, wcs.wcs.crpix)
    assert worst_error(wcs, (96, 96), Grid(tan_wcs((200, 200), 1.5), (200, 200))) < 0.005


def test_a_wide_field_on_an_all_sky_grid():
    sky = WCS(naxis=2)
    sky.wcs.ctype, sky.wcs.cdelt, sky.wcs.crpix = ["GLON-AIT", "GLAT-AIT"], [-0.5, 0.5], [360.5, 180.5]
    assert worst_error(tan_wcs((100, 100), 1200, (280, -10)), (100, 100), Grid(sky, (360, 720))) < 0.005


@pytest.mark.filterwarnings("ignore")
def test_a_real_wise_frame_with_constant_and_linear_sip_terms(real_data):
    wcs = WCS(fits.getheader(real_data / "neowise-l1b-w2/04915r025-w2-int-1b.fits"))
    assert worst_error(wcs, (1016, 1016), Grid(tan_wcs((1500, 1500), 2.75, wcs.wcs.crval), (1500, 1500))) < 0.005


def test_points_go_there_and_back():
    sky, camera = Sky(), Camera(distortion=3)
    mapping = PixelMapping(Geometry(camera.pointing(sky, roll=33), camera.shape), Grid(sky.wcs(1, (9, 9)), (9, 9)))
    x, y = np.random.default_rng(1).uniform(-5, 100, (2, 100))
    np.testing.assert_allclose(mapping.to_frame(*mapping.to_grid(x, y)), [x, y], atol=1e-4)


@pytest.mark.parametrize("change", [lambda g: g.cut((slice(3, 9), slice(-4, 7))), lambda g: g.padded(5).rescaled(2.3)])
def test_a_tiles_wcs_agrees_with_its_own_positions(change):
    tile = change(Grid(Camera(distortion=1).pointing(Sky(), roll=20), (96, 96)))
    true = tile.wcs.pixel_to_world([0, 5.5], [2, 3]).cartesian.xyz.value.T
    np.testing.assert_allclose(tile.to_sky([0, 5.5], [2, 3]), true, atol=1e-11)


@given(st.lists(st.tuples(*[st.integers(0, 599)] * 4), min_size=1, max_size=4))
def test_a_raster_holds_what_an_array_would(corners):
    expected = np.zeros((30, 600), np.float32)
    with job_for(Grid(tan_wcs(expected.shape), expected.shape)) as job:
        raster = job.raster("test")
        for a, b, c, d in corners:
            window = (slice(min(a, b) // 20, max(a, b) // 20 + 1), slice(min(c, d), max(c, d) + 1))
            expected[window] = np.random.default_rng(a).random(expected[window].shape)
            raster.write(window, expected[window])
            np.testing.assert_array_equal(raster.read(window), expected[window])
        np.testing.assert_array_equal(raster.read(), expected)


@pytest.mark.parametrize("code", ["TAN", "SIN"])
@pytest.mark.parametrize(
    ("system", "axes"), [("ICRS", "RA---{} DEC--{}"), ("FK4", "RA---{} DEC--{}"), ("", "GLAT-{} GLON-{}")]
)
@pytest.mark.parametrize(("scale", "latitude"), [(1e-5, 20), (4e-4, 90), (0.05, -70)])
def test_a_plain_grid_has_astropys_positions_and_no_far_side(code, system, axes, scale, latitude):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.radesys = axes.format(code, code).split(), system
    wcs.wcs.crval, wcs.wcs.crpix = (33, latitude) if system else (latitude, 33), (300.3, -40)
    wcs.wcs.cd = np.array([[-0.8, 0.55], [0.6, 0.9]]) * scale
    grid, (x, y) = Grid(wcs, (500, 700)), np.random.default_rng(0).uniform(0, 500, (2, 50))
    true = wcs.pixel_to_world(x, y).icrs.cartesian.xyz.value.T
    np.testing.assert_allclose(grid.to_sky(x, y), true, atol=1e-12, rtol=0)
    np.testing.assert_allclose(grid.to_pixels(true), np.column_stack([x, y]), atol=1e-4, rtol=0)
    assert np.isnan(grid.to_pixels(-true)).all()

"""The response operator by itself."""

from dataclasses import replace

import numpy as np
import pytest
from awaic_stages.response import Response, layout_of
from awaic_stages.response.filters import Nested, Patch
from awaic_stages.response.layout import sample
from awaic_stages.response.taps import taps_of
from brute_force import responses, same_everywhere
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import convolve

from awaic.plugin import Grid
from awaic.testing import Camera, Sky
from awaic.testing.harness import stack_of

SKY = Sky()
CAMERA = Camera(shape=(30, 37), pixel_scale=1.0, lopsided=0.2, distortion=0.3)


def winged_prf(zone=None, fwhm=2.4):
    """A lopsided core on wings that are 41 pixels wide, and so get a lattice of their own."""
    hdu = replace(CAMERA, fwhm=fwhm).prf_hdu(4)
    y, x = np.mgrid[-80:81, -80:81] / 4
    wings = 2e-4 * (1 + ((x - 1) ** 2 + y**2) / 25) ** -1.5
    hdu.data = np.pad(hdu.data, (161 - len(hdu.data)) // 2) + wings
    hdu.header.update(CRPIX1=81, CRPIX2=81)
    if zone:
        hdu.header.update(FPALOCX=zone[0], FPALOCY=zone[1])
    return hdu


def spiked_prf():
    """A sharp core with faint, smooth arms that need many separable terms, as a real telescope's has."""
    hdu = replace(CAMERA, fwhm=1.5).prf_hdu(4)
    y, x = np.mgrid[-44:45, -44:45] / 4
    arms = np.exp(-((y - x) ** 2) / 4) + np.exp(-((y + 2 * x - 1) ** 2) / 12) + np.cos(np.hypot(x, y) / 2) ** 2
    hdu.data = np.pad(hdu.data, (89 - len(hdu.data)) // 2) + 0.008 * hdu.data.max() * arms * np.exp(-(x**2 + y**2) / 30)
    hdu.header.update(CRPIX1=45, CRPIX2=45)
    return hdu


PRFS = {
    "spiked": spiked_prf,
    "compact": CAMERA.prf_hdu,
    "sharp": replace(CAMERA, fwhm=1.1).prf_hdu,
    "winged": winged_prf,
    "zoned": lambda: [winged_prf((9, 8)), winged_prf((28, 8), 2.8), winged_prf((20, 23), 3.0)],
}


def response_of(prf, scale=0.5, side=130, seed=0, cell=None):
    exposure = list(CAMERA.observe(SKY, 2, dither=3, roll=180, mirror=True, seed=seed))[seed % 2]
    grid = Grid(SKY.wcs(scale, (side, side + 3)), (side, side + 3))
    return Response.between(stack_of([exposure], prf)[0], grid, cell), grid, exposure


@given(st.sampled_from(list(PRFS)), st.sampled_from([0.3, 0.5, 1.0, 3.7]), st.integers(1, 90), st.integers(0, 99))
def test_the_adjoint_is_exact(kind, scale, side, seed):
    response, grid, _ = response_of(PRFS[kind](), scale, side, seed)
    random = np.random.default_rng(seed)
    image, back = random.standard_normal(grid.shape, np.float32), np.zeros(grid.shape, np.float32)
    seen = response.observe(image)
    values = random.standard_normal(seen.shape, np.float32)
    response.add_adjoint(values, back)
    products = seen.astype(float) * values
    assert np.vdot(back.astype(float), image) == pytest.approx(products.sum(), abs=3e-6 * np.abs(products).sum())


@pytest.mark.parametrize("kind", PRFS)
@pytest.mark.parametrize("scale", [0.5, 1.0, 4.0])
def test_the_responses_of_a_pixel_sum_to_one(kind, scale):
    response, grid, _ = response_of(PRFS[kind](), scale, int(130 / scale))
    np.testing.assert_allclose(response.observe(np.ones(grid.shape, np.float32)), 1, atol=5e-3)


@given(st.sampled_from(list(PRFS)), st.integers(0, 150), st.integers(0, 150), st.integers(1, 50))
def test_a_tile_gets_what_the_whole_grid_gets_there(kind, top, left, side):
    whole, grid, exposure = response_of(PRFS[kind](), side=200)
    window = (slice(top, top + side), slice(left, left + side))
    part = Response.between(stack_of([exposure], PRFS[kind]())[0], grid.cut(window))
    values = np.random.default_rng(0).random(CAMERA.shape, np.float32)
    expected, found = np.zeros(grid.shape, np.float32), np.zeros((side, side), np.float32)
    whole.add_adjoint(values, expected)
    if part:
        part.add_adjoint(values[part.window].copy(), found)
    np.testing.assert_allclose(found, expected[window], atol=1e-5 * expected.max())


def test_a_point_source_is_observed_as_the_prf_in_the_detectors_own_axes():
    for seed in range(4):
        response, grid, exposure = response_of(CAMERA.prf_hdu(), seed=seed)
        image = np.zeros(grid.shape, np.float32)
        image[60, 70] = 1
        matrix, _ = responses(exposure.wcs, CAMERA.shape, grid.wcs, grid.shape, same_everywhere(CAMERA), 6)
        expected = (matrix @ image.ravel()).reshape(CAMERA.shape)
        np.testing.assert_allclose(response.observe(image), expected, atol=3e-3 * expected.max())


@pytest.mark.parametrize("squared", [False, True])
def test_a_nested_filter_gives_the_prf_as_truly_as_a_single_one_must(squared):
    prf = stack_of(CAMERA.observe(SKY, 1), spiked_prf())[0].prf
    taps = taps_of(prf, None).squares if squared else taps_of(prf, None)
    core, density, pixel = taps.zones[0].core, taps.layout.density, (slice(0, 1), slice(0, 1))
    assert isinstance(core, Nested)
    nodes, source = Patch.around(core.support(pixel)), Patch.around(pixel)
    source.values[0, 0] = 1
    core.spread(source, pixel, nodes)
    true = sample(prf.profiles[0], density)[::-1, ::-1] ** (1 + squared)
    made = convolve(np.pad(nodes.values, 100), np.outer([1, 4, 1], [1, 4, 1]) / 36)
    first = 100 - nodes.origin[0] - len(true) // 2
    errors = np.abs(made[first:, first:][: len(true), : len(true)] - true)
    assert errors.max() < 2e-3 * (1 + squared) * true.max()
    assert errors.sum() < 0.015 * true.sum()
    assert nodes.values.sum() == pytest.approx(true.sum(), rel=1e-5)


def test_a_smaller_cell_places_the_prf_more_exactly():
    camera, errors = replace(CAMERA, lopsided=0, wings=0), []
    for cell in (1, 0.5, 0.25):
        response, grid, exposure = response_of(camera.prf_hdu(), side=60, cell=cell)
        image = np.random.default_rng(0).standard_normal(grid.shape, np.float32)
        matrix, _ = responses(exposure.wcs, CAMERA.shape, grid.wcs, grid.shape, same_everywhere(camera), 6)
        errors.append(np.std(response.observe(image) - (matrix @ image.ravel()).reshape(CAMERA.shape)[response.window]))
    assert errors[0] > 5 * errors[1] > 10 * errors[2]


def test_a_sharper_prf_gets_a_smaller_cell_and_wide_wings_a_coarser_one():
    layouts = {kind: layout_of(stack_of(CAMERA.observe(SKY, 1), make())[0].prf, None) for kind, make in PRFS.items()}
    assert (layouts["compact"].density, layouts["sharp"].density) == (2, 4)
    assert (layouts["compact"].binning, layouts["winged"].binning) == (0, 2)


def test_a_frame_has_no_response_to_a_distant_tile():
    frame = stack_of(CAMERA.observe(SKY, 1), CAMERA.prf_hdu())[0]
    assert Response.between(frame, Grid(SKY.wcs(0.5, (9, 9)), (9, 9)).cut((slice(900, 964), slice(0, 64)))) is None

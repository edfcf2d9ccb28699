import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from awaic_stages.interpolators.area import Area
from reproject import reproject_exact
from resampling import SKY, combine, frame_of, grid_around, grid_of, impulses, pointing, random_frames
from scipy.ndimage import morphological_gradient
from support import ccd, plain_coadd

from awaic.plugin import Grid
from awaic.testing.simulator import Sky

WEIGHTS = ["uniform", "inverse-variance", "frame"]


def exact_coadd(images, wcs):
    """Intensity and coverage by reproject_exact, from pairs of data and WCS."""
    flux = coverage = 0
    for data, frame_wcs in images:
        good = np.isfinite(data)
        planes = np.array([np.where(good, data, 0), good], float)
        means, covered = reproject_exact((planes, frame_wcs), wcs, (2, *wcs.array_shape))
        sums = np.nan_to_num(means * covered)
        flux, coverage = flux + sums[0], coverage + sums[1]
    return flux / np.where(coverage > 0, coverage, np.nan), coverage


@pytest.mark.parametrize(("unit", "expected"), [(u.Jy / u.pixel, 100), (u.MJy / u.sr, 1)])
def test_flux_per_pixel_is_summed_and_surface_brightness_is_averaged(unit, expected):
    frame = ccd(np.ones((100, 100)), SKY.wcs(0.3, (100, 100)), unit=unit)
    result = plain_coadd([frame], grid=SKY.wcs(3.0, (10, 10)), interpolator="area")
    np.testing.assert_allclose(result["coadd-int"], expected, rtol=1e-5)
    np.testing.assert_array_equal(result["coadd-cov"], 1)


def test_a_shifted_frame_has_fractional_coverage_at_its_border():
    wcs = SKY.wcs(1.0, (64, 64))
    wcs.wcs.crpix -= (0.5, 0.33)
    result = plain_coadd([ccd(np.ones((64, 64)), wcs)], grid=SKY.wcs(1.0, (70, 70)), interpolator="area")
    along_x, along_y = np.zeros((2, 70))
    along_x[3:68], along_y[3:68] = [0.5, *[1] * 63, 0.5], [0.67, *[1] * 63, 0.33]
    np.testing.assert_allclose(result["coadd-cov"], np.outer(along_y, along_x), atol=1e-5)
    np.testing.assert_array_equal(np.isnan(result["coadd-int"]), result["coadd-cov"] == 0)
    assert np.nansum(result["coadd-int"] * result["coadd-cov"]) == pytest.approx(64 * 64, rel=1e-6)


@pytest.mark.parametrize("dtype", ["float64", "int16"])
@pytest.mark.parametrize("shift", [0, 1e-9, -1e-9])
def test_a_frame_on_its_own_grid_is_returned(dtype, shift):
    ramp, grid = np.arange(16, dtype=dtype).reshape(4, 4), SKY.wcs(1.0, (4, 4))
    grid.wcs.crpix += shift
    result = plain_coadd([ccd(ramp, SKY.wcs(1.0, (4, 4)))], grid=grid, interpolator="area")
    np.testing.assert_array_equal(result["coadd-int"], ramp)
    np.testing.assert_array_equal(result["coadd-cov"], 1)


def test_default_weights_do_not_bias_poisson_counts():
    counts, wcs = np.random.default_rng(0).poisson(20, (50, 64, 64)).astype(float), SKY.wcs(1.0, (64, 64))
    frames = [ccd(image, wcs, np.sqrt(image)) for image in counts]
    assert plain_coadd(frames, grid=wcs, interpolator="area")["coadd-int"].mean() == pytest.approx(20, abs=0.04)
    biased = plain_coadd(frames, grid=wcs, interpolator="area", weights="inverse-variance")
    assert biased["coadd-int"].mean() == pytest.approx(19, abs=0.1)


@pytest.mark.parametrize("weights", WEIGHTS)
def test_pixels_with_unusable_uncertainties_are_left_out(weights):
    sigmas, wcs = np.ones((3, 64, 64)), SKY.wcs(1.0, (64, 64))
    sigmas[1, 10, 20:24] = 0, np.nan, np.inf, -1
    frames = [ccd(np.full((64, 64), 5.0), wcs, sigma) for sigma in sigmas]
    result = plain_coadd(frames, grid=wcs, interpolator="area", weights=weights)
    np.testing.assert_allclose(result["coadd-int"], 5, rtol=1e-6)
    np.testing.assert_allclose(result["coadd-unc"], np.where(sigmas[1] == 1, 3**-0.5, 2**-0.5), rtol=1e-5)


@pytest.mark.parametrize("ratio", [0.1, 0.5, 0.7, 0.72, 1, 1.4, 2, 3.3, 10])
@pytest.mark.parametrize(
    ("roll", "mirrored", "distortion", "declination"),
    [(0, False, 0, 30), (90, True, 0, 30), (45, False, 0, 90), (0.001, True, 0, -90), (200, True, 0.3, 30)],
)
def test_it_equals_reproject_exact(ratio, roll, mirrored, distortion, declination):
    sky, shape = Sky(center=(10.0, declination)), (int(6 + 8 * ratio**0.5), int(8 + 8 * ratio**0.5))
    data = np.random.default_rng(1).normal(size=shape)
    data[3, 4] = np.nan
    wcs, grid = pointing(shape, 0.3, -0.2, roll, mirrored, distortion, sky), grid_around(1.4 * shape[1], ratio, sky)
    images = combine(Area(), [frame_of(data, wcs)], grid)
    intensity, coverage = exact_coadd([(data, wcs)], grid.wcs)
    # With distortion, the limit is the pixel mapping's, which is 0.005 output pixel or 0.001 frame pixel.
    tolerance = max(5e-3, 1e-3 / ratio) if distortion else 2e-4
    np.testing.assert_allclose(images.coverage, coverage, atol=tolerance)
    np.testing.assert_allclose(images.intensity[coverage > 0.3], intensity[coverage > 0.3], atol=2 * tolerance)
    assert np.isnan(images.scatter).all()
    assert images.uncertainty is None


@pytest.mark.parametrize("ratio", [0.99, 1, 1.01])
@pytest.mark.parametrize(
    ("roll", "mirrored"), [(0.1, False), (-0.6, True), (180.4, False), (90.3, False), (269.5, True)]
)
def test_a_slightly_turned_frame_equals_reproject_exact(ratio, roll, mirrored):
    data = np.random.default_rng(5).normal(size=(40, 50))
    data[13, 14] = np.nan
    wcs, grid = pointing(data.shape, 0.3, -0.2, roll, mirrored), grid_around(54, ratio)
    images = combine(Area(), [frame_of(data, wcs)], grid)
    intensity, coverage = exact_coadd([(data, wcs)], grid.wcs)
    np.testing.assert_allclose(images.coverage, np.where(coverage > 1e-4, coverage, 0), atol=2e-5)
    np.testing.assert_allclose(images.intensity[coverage > 0.3], intensity[coverage > 0.3], atol=1e-4)


def test_a_sheared_frame_with_oblong_pixels_equals_reproject_exact():
    data, wcs, grid = np.random.default_rng(2).normal(size=(16, 16)), pointing((16, 16)), grid_around(30, 0.4)
    wcs.wcs.cd = np.array([[-1.5, 0.7], [-0.9, 1.0]]) / 3600
    intensity, coverage = exact_coadd([(data, wcs)], grid.wcs)
    images = combine(Area(), [frame_of(data, wcs)], grid)
    np.testing.assert_allclose(images.intensity[coverage > 0.3], intensity[coverage > 0.3], atol=4e-4)


def test_a_frame_inside_one_output_pixel_gives_its_mean():
    data = np.random.default_rng(3).normal(5, 1, (30, 30))
    images = combine(Area(), [frame_of(data, pointing((30, 30), roll=20), sigma=1.0)], grid_of(300, (3, 3)))
    assert images.intensity[1, 1] == pytest.approx(data.mean(), rel=1e-5)
    assert images.uncertainty[1, 1] == pytest.approx(1 / 30, rel=1e-4)
    np.testing.assert_allclose(images.coverage, np.diag([0, 0.01, 0]), rtol=1e-4)


def test_precision_holds_far_along_a_large_frame():
    data = np.random.default_rng(4).normal(size=(4, 30000))
    wcs, grid = SKY.wcs(0.1, data.shape), SKY.wcs(0.1, data.shape)
    grid.wcs.crpix += (0.3, 0)
    images = combine(Area(), [frame_of(data, wcs)], Grid(grid, data.shape))
    np.testing.assert_allclose(images.intensity[:, 1:], 0.3 * data[:, :-1] + 0.7 * data[:, 1:], atol=1e-4)


@pytest.mark.parametrize("ratio", [0.5, 1, 2.5])
def test_a_bright_pixel_reaches_only_the_pixels_that_it_overlaps(ratio):
    data, wcs, grid = np.zeros((30, 30)), pointing((30, 30), roll=33), grid_around(16, ratio)
    data[::4, ::4] = 1e9
    exact, _ = exact_coadd([(data, wcs)], grid.wcs)
    assert not combine(Area(), [frame_of(data, wcs)], grid).intensity[exact == 0].any()


@pytest.mark.parametrize("ratio", [0.6, 1.1, 2.5])
@pytest.mark.parametrize("weights", WEIGHTS)
def test_intensity_and_uncertainty_are_the_papers_sums(ratio, weights):
    frames, grid = random_frames(5, shape=(6, 7), holes=0.1), grid_around(8, ratio)
    flux = total = variance = coverage = 0
    for frame in frames:
        means, covered = reproject_exact((impulses(frame.shape), frame.wcs), grid.wcs, (42, *grid.shape))
        data, sigma = frame.data.array.reshape(-1, 1, 1), frame.uncertainty.array.reshape(-1, 1, 1)
        areas = np.nan_to_num(means * covered) * np.isfinite(data)
        weight = areas * {"uniform": 1, "inverse-variance": sigma**-2, "frame": frame.noise**-2}[weights]
        flux, total = flux + np.nansum(weight * data, axis=0), total + weight.sum(axis=0)
        variance, coverage = variance + ((weight * sigma) ** 2).sum(axis=0), coverage + areas.sum(axis=0)
    images, deep = combine(Area(weights=weights), frames, grid), coverage > 0.3
    np.testing.assert_allclose(images.intensity[deep], flux[deep] / total[deep], rtol=2e-4)
    np.testing.assert_allclose(images.uncertainty[deep], np.sqrt(variance[deep]) / total[deep], rtol=5e-4)
    np.testing.assert_allclose(images.coverage, coverage, atol=2e-4)


def test_scatter_is_the_standard_error_even_on_a_high_background():
    cube, wcs = np.random.default_rng(6).normal(3e4, 1, (7, 16, 16)).astype(np.float32), SKY.wcs(1.0, (16, 16))
    cube[1:, 0], cube[2:, 1] = np.nan, np.nan
    scatter = combine(Area(), [frame_of(image, wcs) for image in cube], Grid(wcs, (16, 16))).scatter
    deep = cube[:, 1:].astype(float)
    expected = np.nanstd(deep, axis=0, ddof=1) / np.sqrt(np.isfinite(deep).sum(axis=0))
    np.testing.assert_allclose(scatter[1:], expected, atol=2e-3)
    assert np.isnan(scatter[0]).all()


@pytest.mark.parametrize("weights", ["inverse-variance", "frame"])
def test_scatter_is_unbiased_when_the_frames_differ_in_noise(weights):
    random, wcs = np.random.default_rng(7), SKY.wcs(1.0, (128, 128))
    frames = [frame_of(random.normal(0, sigma, (128, 128)), wcs, sigma, sigma) for sigma in (1.0, 3.0, 10.0, 10.0)]
    images = combine(Area(weights=weights), frames, Grid(wcs, (128, 128)))
    assert np.mean(images.scatter**2) == pytest.approx(images.intensity.var(), rel=0.04)


def test_scatter_matches_the_noise_of_a_resampled_stack():
    random, shape = np.random.default_rng(8), (160, 160)
    frames = [frame_of(random.normal(size=shape), pointing(shape, roll=roll)) for roll in (5, 40, 110, 170, 250)]
    images = combine(Area(), frames, grid_around(100, 0.5))
    assert np.mean(images.scatter**2) == pytest.approx(images.intensity.var(), rel=0.04)


def assert_equals_exact(hdus, wcs):
    """At every pixel: to 0.5% of the image's rms, and to 0.2% of the range of the values around it."""
    images = [(hdu.data, WCS(hdu.header)) for hdu in hdus]
    intensity, coverage = exact_coadd(images, wcs)
    found = combine(Area(), [frame_of(*image) for image in images], Grid(wcs, wcs.array_shape))
    covered = coverage > 0.1
    assert covered.mean() > 0.5
    error, filled = np.abs(found.intensity - intensity)[covered], np.where(covered, intensity, np.nanmedian(intensity))
    assert error.max() < 0.005 * intensity[covered].std()
    assert (error <= 0.002 * morphological_gradient(filled, 5)[covered]).all()
    np.testing.assert_allclose(found.coverage, coverage, atol=5e-3)


def north_up_at(hdu, x, y, pixel_scale, side):
    return Sky(center=tuple(WCS(hdu.header).all_pix2world([[x, y]], 0)[0])).wcs(pixel_scale, (side, side))


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
def test_real_wise_frames_equal_reproject_exact(real_data):
    for path in sorted((real_data / "neowise-l1b-w2").glob("*.fits")):
        # The first rows and columns, where the distortion is greatest. Cutting there leaves the WCS as it is.
        data, header = fits.getdata(path, header=True)
        hdu = fits.PrimaryHDU(data[:160, :160], header)
        assert_equals_exact([hdu], north_up_at(hdu, 60, 60, 1.375, 240))


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
def test_real_tpv_frames_equal_reproject_exact(real_data):
    hdus = [fits.ImageHDU(*fits.getdata(path, 1, header=True)) for path in (real_data / "decam-tpv").glob("*_ooi_*")]
    rows, columns = hdus[0].data.shape
    assert hdus[0].header["CTYPE1"].endswith("TPV")
    assert_equals_exact(hdus, north_up_at(hdus[0], columns / 2, rows / 2, 0.262, min(rows, columns)))


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
def test_it_is_as_near_the_original_awaic_as_an_exact_calculation_is(real_data):
    reference, header = fits.getdata(real_data / "irac-ch1-reference" / "area-int.fits", header=True)
    hdus = [fits.getdata(path, header=True) for path in sorted((real_data / "irac-ch1-dither").glob("*.fits"))]
    frames = [frame_of(data, WCS(cards)) for data, cards in hdus]
    images = combine(Area(), frames, Grid(WCS(header), reference.shape))
    both = np.isfinite(reference) & (images.coverage > 0.5)
    assert both.mean() > 0.5
    # reproject_exact differs from the reference by 2.2%.
    assert np.std((images.intensity - reference)[both]) < 0.025 * reference[both].std()

"""The PRF-weighted co-add on archive frames and published PRFs."""

from types import SimpleNamespace

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from brute_force import PaperSums, from_image
from support import ccd, plain_coadd

from awaic.testing import Sky

pytestmark = pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")


def test_it_agrees_with_the_original_engine(real_data):
    reference = real_data / "irac-ch1-reference"
    frames = sorted(real_data.glob("irac-ch1-dither/*.fits"))
    grid = fits.getheader(reference / "prf-int.fits")
    # The original converts no coordinates, so its grid is in the frames' system, though its header implies FK5.
    grid["RADESYS"] = WCS(fits.getheader(frames[0])).wcs.radesys
    result = plain_coadd(frames, prf=reference / "prf-round.fits", grid=grid, astrometry=None)
    inner = (slice(20, -20),) * 2
    theirs = fits.getdata(reference / "prf-int.fits")[inner]
    # The exact sums differ from the reference by 2.5%.
    assert np.std(result["coadd-int"][inner] - theirs) < 0.03 * theirs.std()
    depths = result["coadd-cov"][inner], fits.getdata(reference / "prf-cov.fits")[inner]
    assert np.median(depths[0] / depths[1]) == pytest.approx(1, abs=0.02)


def assert_equals_the_sums(result, sums):
    covered, intensity = sums.coverage > 0.5, sums.mean(sums.data)
    np.testing.assert_allclose(result["coadd-int"][covered], intensity[covered], atol=5e-3 * np.ptp(intensity[covered]))
    np.testing.assert_allclose(result["coadd-unc"][covered], sums.uncertainty()[covered], rtol=0.01)
    np.testing.assert_allclose(result["coadd-cov"][covered], sums.coverage[covered], rtol=0.01)
    assert np.isfinite(result["coadd-unc"][sums.coverage > 0.02]).all()


def test_the_irac_prf_gives_the_papers_sums_around_a_hole(real_data):
    data, header = fits.getdata(min(real_data.glob("irac-ch1-dither/*.fits")), header=True)
    data, wcs = data.astype(float), WCS(header)
    data[120:132, 120:134] = np.nan
    frame = SimpleNamespace(data=data, sigma=np.sqrt(4e-4 + 1e-3 * np.nan_to_num(data).clip(0)), wcs=wcs)
    grid = Sky(center=tuple(wcs.all_pix2world([[128, 128]], 0)[0])).wcs(0.61, (70, 70))
    path = real_data / "irac-prf/irac_ch1_flight.fits"
    result = plain_coadd([ccd(data, wcs, frame.sigma, "MJy/sr")], prf=path, grid=grid)
    oversampling = np.sqrt(abs(np.linalg.det(wcs.pixel_scale_matrix))) * 3600 / 0.30525
    assert_equals_the_sums(result, PaperSums([frame], grid, [from_image(fits.getdata(path), oversampling)], 11))


@pytest.mark.parametrize(("zone", "x", "y"), [("05x05", 500, 520), ("09x01", 1000, 40), ("01x09", 30, 990)])
def test_the_wise_psf_grid_gives_the_papers_sums_wings_and_all(real_data, zone, x, y):
    data, header = fits.getdata(real_data / "wise-l1b-w3/01772a127-w3-int-1b.fits.gz", header=True)
    data, wcs = data.astype(float), WCS(header)
    # The sky here is blank, so a source is added for the tolerance to be a share of.
    data += 3000 * 0.5 ** (((np.indices(data.shape).T - [y + 0.3, x - 0.4]) ** 2).sum(axis=2).T / 1.4)
    frame = SimpleNamespace(data=data, sigma=np.sqrt(np.nan_to_num(data).clip(100) / 4), wcs=wcs)
    grid = Sky(center=tuple(wcs.all_pix2world([[x, y]], 0)[0])).wcs(2.75, (22, 22))
    paths = sorted(real_data.glob("wise-psf/wise-w3-*.fits"))
    result = plain_coadd([ccd(data, wcs, frame.sigma)], prf=paths, grid=grid, surface_brightness=True)
    image = fits.getdata(real_data / f"wise-psf/wise-w3-psf-wpro-09x09-{zone}.fits")
    assert_equals_the_sums(result, PaperSums([frame], grid, [from_image(image, 8)], 41))

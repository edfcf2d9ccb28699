"""HiRes with default options on archive frames."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from benchmarks import hires_irac as irac
from benchmarks.hires_measures import aperture_flux, fitted_width, peaks
from support import plain_coadd

from awaic.testing import Sky

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")]

GRID = Sky(center=(63.8370, -9.6030)).wcs(irac.PIXEL, (210, 230))
EDGE_ON_GALAXY = (63.8320, -9.6163)


def test_irac_stars_get_sharp_with_no_ring_and_a_galaxy_stays_whole(real_data):
    before, after = (
        irac.run(real_data, grid=GRID, **each) for each in ({"interpolator": "area"}, {"deconvolver": "mcm"})
    )
    places = irac.stars(before)
    assert len(places) >= 3
    assert irac.width(before["coadd-int"], places) > 1.8
    assert irac.width(after["hires-int"], places) < 1.2
    assert irac.trough(after, places) < 0.5
    x, y = GRID.wcs_world2pix([EDGE_ON_GALAXY], 0)[0].astype(int)
    galaxy = after["hires-int"][y - 10 : y + 11, x - 10 : x + 11]
    assert len(peaks(galaxy, galaxy.max() / 20)) == 1


def test_the_peaks_from_half_the_irac_frames_are_in_the_other_half(real_data):
    found = irac.halves(real_data, GRID)
    assert len(found) > 80
    assert found[:, 0].mean() >= 0.95


def test_the_wise_psf_grid_sharpens_a_star_of_one_w3_frame(real_data):
    path = real_data / "wise-l1b-w3/01772a127-w3-int-1b.fits.gz"
    header = fits.getheader(path)
    grid = Sky(center=tuple(WCS(header).all_pix2world([(433.5, 779)], 0)[0])).wcs(1.375, (61, 61))
    options = {"prf": sorted(real_data.glob("wise-psf/wise-w3-*.fits")), "grid": grid}
    before, after = (
        plain_coadd([path], interpolator="area", **options),
        plain_coadd([path], deconvolver="mcm", **options),
    )
    images = before["coadd-int"], after["hires-int"]
    assert fitted_width(images[1], 30, 30, 8) < fitted_width(images[0], 30, 30, 8) / 2
    fluxes = [aperture_flux(image, 30, 30, 12, np.nanmedian(image)) for image in images]
    # HiRes also gathers the wings that lie outside the aperture.
    assert 1 < fluxes[1] / fluxes[0] < 1.5

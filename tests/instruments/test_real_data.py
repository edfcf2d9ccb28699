"""Every folder of archive images, with no option where the files allow it."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from fits_samples import frames_of
from scipy.ndimage import map_coordinates

import awaic
from awaic import InputError

pytestmark = pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")

# For each glob: the keywords, the profile, how many frames it holds, and the cards of the co-add.
RUNS = {
    "neowise-l1b-w2/*": ({}, "wise", 3, {"BAND": 2, "MAGZP": 19.5, "BUNIT": "DN"}),
    "wise-l1b-w3/*": ({}, "wise", 1, {"BAND": 3, "MAGZP": 18.0}),
    "wise-atlas/*": ({}, "wise", 1, {"BAND": 1, "MAGZP": 20.5}),
    "irac-ch1-dither/*": ({}, "irac", 10, {"BAND": "IRAC1", "BUNIT": "MJy/sr", "AREASCAL": False}),
    "irac-ch1-reference/area-*": ({}, None, 1, {}),
    "irac-cbcd/*_I1_*": ({}, "irac", 1, {"BAND": "IRAC1", "UNCSRC": "input"}),
    "irac-cbcd/*_I2_*": ({}, "irac", 1, {"BAND": "IRAC2", "UNCSRC": "input"}),
    "irac-subarray/*": ({}, "irac", 256, {"BITMASK": 32520, "UNCSRC": "input"}),
    "2mass-m101/*": ({}, "2mass", 10, {"BAND": "J", "BUNIT": "DN"}),
    "decam-tpv/c4d_17*": ({}, "decam", 2, {"BAND": "z", "MAGZP": 30.226, "UNCSRC": "input"}),
    "decam-tpv/*": ({"scaler": None}, "decam", 4, {"BAND": "z"}),
    "wircam-fz/*": ({}, "wircam", 2, {"BAND": "H2"}),
    "misc-wcs/M6707HH*": ({}, "generic", 1, {}),
    "misc-wcs/sip-wcs*": ({}, "generic", 1, {"BAND": "B", "BUNIT": "adu"}),
    "misc-wcs/spitzer*": ({}, "irac", 1, {"BAND": "IRAC2"}),
}


def as_astropy_sees_it(path, result, step):
    """A file's first image, sampled at every so many of the co-add's pixels."""
    with fits.open(path) as hdus:
        hdu = next(hdu for hdu in hdus if hdu.shape)
        data, wcs = hdu.data.astype(float), WCS(hdu.header, naxis=2)
    rows, columns = np.mgrid[: result.grid.shape[0] : step, : result.grid.shape[1] : step]
    x, y = wcs.world_to_pixel(result.grid.wcs.pixel_to_world(columns, rows))
    return map_coordinates(data if data.ndim == 2 else data.mean(axis=0), [y, x], order=1, cval=np.nan)


@pytest.mark.parametrize("pattern", RUNS)
def test_it_is_coadded(pattern, real_data):
    keywords, profile, count, cards = RUNS[pattern]
    result = awaic.coadd(str(real_data / pattern), **keywords)
    table, header = result.frames, result.header()
    assert len(table) == count
    assert profile is None or set(table["profile"]) == {profile}
    assert table["used"].mean() > 0.9
    assert {key: header[key] for key in cards} == pytest.approx(cards)
    step = max(result.grid.shape) // 400 + 1
    ours, theirs = result["coadd-int"][::step, ::step], as_astropy_sees_it(table["file"][count // 2], result, step)
    both = np.isfinite(ours) & np.isfinite(theirs) & (theirs > np.nanpercentile(theirs, 5))
    # The sources are where astropy puts them in one of the frames.
    assert np.corrcoef(ours[both], theirs[both])[0, 1] > 0.8


@pytest.mark.parametrize(
    ("folder", "message"),
    [
        ("irac-cbcd", r"band IRAC1: SPITZER_I1\S*\n  band IRAC2: SPITZER_I2"),
        ("misc-wcs", r"(?s)j8bt06nyq_sip_flt\.fits: it holds no image.*nrcb5_sip_wcs\.hdr: it is not a FITS file"),
    ],
)
def test_a_folder_that_is_not_one_stack_says_why(folder, message, real_data):
    with pytest.raises(InputError, match=message):
        awaic.coadd(str(real_data / folder / "*"))


@pytest.mark.parametrize("pattern", ["decam-tpv/*", "irac-subarray/*_46466816_0000_*"])
def test_the_uncertainties_are_of_the_size_of_the_noise(pattern, real_data):
    frames = frames_of(str(real_data / pattern))[:4]
    for frame in frames:
        pixels = frame.read()
        steps = pixels.data[:, 1:] - pixels.data[:, :-1]
        assert 1.4826 * np.nanmedian(np.abs(steps)) / np.sqrt(2) == pytest.approx(np.nanmedian(pixels.sigma), rel=0.25)


def magnitude(data, wcs, zero_point):
    """Of the brightest star in the DECam field, within 3.4 arcseconds."""
    rows, columns = np.indices(data.shape)
    distance = wcs.pixel_to_world(columns, rows).separation(SkyCoord(186.73554, 25.46477, unit="deg")).arcsec
    sky = np.nanmedian(data[(distance > 6.5) & (distance < 10.5)])
    # A flat-fielded value is that of the header's nominal pixel, and TPV makes the true one a little larger.
    middle, right, up = (wcs.pixel_to_world(x, y) for x, y in ((100, 100), (101, 100), (100, 101)))
    area = middle.separation(right).deg * middle.separation(up).deg / abs(np.linalg.det(wcs.pixel_scale_matrix))
    return zero_point - 2.5 * np.log10(area * (data - sky)[distance < 3.4].sum(dtype=float))


def test_a_decam_star_has_the_magnitude_that_it_has_in_the_frames(real_data):
    paths = sorted(real_data.glob("decam-tpv/c4d_17*ooi*"))
    own = [magnitude(fits.getdata(p), WCS(fits.getheader(p, 1)), fits.getval(p, "MAGZERO")) for p in paths]
    image = awaic.coadd(paths, qa=None).image
    assert magnitude(image.data, image.wcs, image.meta["MAGZP"]) == pytest.approx(np.mean(own), abs=0.005)


def test_a_real_hubble_header_gives_the_zero_point(real_data):
    with fits.open(real_data / "misc-wcs" / "j8bt06nyq_sip_flt.fits") as hdus:
        hdus["SCI"].data = np.ones((1024, 1024), np.float32)
        (frame,) = frames_of([hdus])
    assert (frame.profile, frame.band, frame.exposure) == ("hst", "F606W", 60)
    flux = 1.2781042e-19 * u.erg / u.s / u.cm**2 / u.AA
    per_second = flux.to_value(u.ABmag, u.spectral_density(5887.9316 * u.AA))
    # STScI's pixel area map is 1.12 in the middle of the HRC.
    assert frame.zero_point == pytest.approx(per_second + 2.5 * np.log10(60 / 1.12), abs=0.005)

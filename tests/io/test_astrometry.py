"""One solution, however a header spells it, puts the stars in one place."""

import pickle
from pathlib import Path

import astropy
import numpy as np
import pytest
from astropy.coordinates import FK4, FK5, Galactic, SkyCoord
from astropy.io import fits
from astropy.wcs import WCS, DistortionLookupTable
from fits_samples import frames_of, header, with_raw_cards, write
from support import plain_coadd, tan_wcs

from awaic import InputError
from awaic._model import wcs_cards

pytestmark = pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")

STARS = np.array([(12.3, 13.1), (50.6, 14.4), (31.2, 30.7), (13.9, 49.5), (49.1, 51.8)])
CENTER = SkyCoord(150, 30, unit="deg")
SCALE = 1 / 3600
GRID = tan_wcs((220, 220), 0.45)
ROWS, COLUMNS = np.indices((64, 64))
IMAGE = sum(np.exp(-((COLUMNS - x) ** 2 + (ROWS - y) ** 2) / 4.5) for x, y in STARS).astype(np.float32)
BASE = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150.0, "CRVAL2": 30.0, "CRPIX1": 32.5, "CRPIX2": 32.5}
NORTH_UP = {"CD1_1": -SCALE, "CD2_2": SCALE}
# x moves by A u**2, and y by B u v.
A, B = 2e-3, -1.5e-3
SIP = {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 2, "B_ORDER": 2, "A_2_0": A, "B_1_1": B}
PV = {"PV1_1": 1.0, "PV2_1": 1.0, "PV1_4": -A / SCALE, "PV1_5": 0.0, "PV2_5": -B / SCALE}
TPV = {"CTYPE1": "RA---TPV", "CTYPE2": "DEC--TPV"}
COS, SIN = np.cos(np.radians(25)), np.sin(np.radians(25))


def sky_of(offsets):
    """Where points are, given as arcseconds west and north of the centre."""
    return tan_wcs((1, 1)).pixel_to_world(*offsets)


def assert_stars_at(path, places):
    image = np.nan_to_num(plain_coadd(path, grid=GRID)["coadd-int"])
    rows, columns = np.indices(image.shape)
    for x, y in zip(*GRID.world_to_pixel(places), strict=True):
        light = image * (np.hypot(columns - x, rows - y) < 16)
        assert np.hypot((light * (columns - x)).sum(), (light * (rows - y)).sum()) / light.sum() * 0.45 < 0.02


def written(path, keywords):
    fits.writeto(path, IMAGE, fits.Header(BASE | keywords))
    return path


def with_tables(path):
    wcs, (v, u) = WCS(fits.Header(BASE | NORTH_UP)), np.mgrid[0:66, 0:66] - 32.5
    wcs.cpdis1, wcs.cpdis2 = (
        DistortionLookupTable(table.astype(np.float32), (1, 1), (0, 0), (1, 1)) for table in (A * u * u, B * u * v)
    )
    hdus = wcs.to_fits()
    hdus[0].data = IMAGE
    hdus.writeto(path)
    return path


DISTORTIONS = {
    "SIP": SIP,
    "SIP with wrong inverse terms": SIP | {"AP_ORDER": 2, "BP_ORDER": 2, "AP_2_0": 0.1},
    "TPV": TPV | PV,
    "TAN with PV, as old SCAMP wrote": PV,
    "SIP with the same in PV": SIP | PV,
    "TPV with the same in SIP": SIP | TPV | PV,
    "TAN with both": SIP | PV | {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"},
}


@pytest.mark.parametrize("form", [*DISTORTIONS, "tables"])
def test_one_distortion_in_any_form(form, tmp_path):
    path = tmp_path / "a.fits"
    path = with_tables(path) if form == "tables" else written(path, NORTH_UP | DISTORTIONS[form])
    u, v = (STARS - 31.5).T
    truth = sky_of((u + A * u * u, v + B * u * v))
    assert_stars_at(path, truth)
    kept = pickle.loads(pickle.dumps(frames_of(path)[0])).wcs
    assert kept.pixel_to_world(*STARS.T).separation(truth).arcsec.max() < 0.002


@pytest.mark.parametrize(
    "matrix",
    [
        {"CD1_1": -SCALE * COS, "CD1_2": -SCALE * SIN, "CD2_1": -SCALE * SIN, "CD2_2": SCALE * COS},
        {"CDELT1": -SCALE, "CDELT2": SCALE, "PC1_1": COS, "PC1_2": SIN, "PC2_1": -SIN, "PC2_2": COS},
        {"CDELT1": -SCALE, "CDELT2": SCALE, "PC001001": COS, "PC001002": SIN, "PC002001": -SIN, "PC002002": COS},
        {"CDELT1": -SCALE, "CDELT2": SCALE, "CROTA2": 25},
        {"CDELT1": str(-SCALE), "CDELT2": SCALE, "CROTA2": "25.", "CUNIT1": "degree", "CUNIT2": "Degree"},
    ],
)
def test_one_matrix_in_any_form(matrix, tmp_path):
    u, v = (STARS - 31.5).T
    assert_stars_at(written(tmp_path / "a.fits", matrix), sky_of((COS * u + SIN * v, COS * v - SIN * u)))


@pytest.mark.parametrize(
    ("frame", "keywords"),
    [
        (FK5(), {"RADESYS": "FK5", "EQUINOX": 2000.0}),
        (FK5(equinox="J1975"), {"RADECSYS": "FK5", "EQUINOX": 1975}),
        (FK4(), {"RADESYS": "FK4", "EQUINOX": 1950.0}),
        (FK4(), {"EQUINOX": "B1950"}),
        (FK4(), {"EPOCH": 1950.0}),
        (Galactic(), {"CTYPE1": "GLON-TAN", "CTYPE2": "GLAT-TAN"}),
    ],
)
def test_one_sky_in_any_celestial_frame(frame, keywords, tmp_path):
    center, north = CENTER.transform_to(frame), sky_of((0, 30)).transform_to(frame)
    place = {"CRVAL1": center.spherical.lon.deg, "CRVAL2": center.spherical.lat.deg}
    turn = {"CDELT1": -SCALE, "CDELT2": SCALE, "CROTA2": -center.position_angle(north).deg}
    assert_stars_at(written(tmp_path / "a.fits", keywords | place | turn), sky_of((STARS - 31.5).T))


def test_wcs_cards_that_break_the_standard_are_read_where_their_meaning_is_plain(tmp_path):
    keywords = {key: value for key, value in (BASE | NORTH_UP).items() if key not in ("CTYPE1", "CRVAL1", "CRVAL2")}
    fits.writeto(tmp_path / "a.fits", IMAGE, fits.Header(keywords | {f"SPARE{n}": 0 for n in range(3)}))
    path = with_raw_cards(tmp_path / "a.fits", "CTYPE1  = RA---TAN", "CRVAL1  =1.5d2 / \xb0", "crval2  = '+30'")
    assert_stars_at(path, sky_of((STARS - 31.5).T))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"CRVAL1": "10:00:00"}, "CRVAL1 = '10:00:00' is not a number"),
        ({"EQUINOX": "now"}, "EQUINOX = 'now' is not a number"),
        ({"CTYPE1": "FREQ", "CTYPE2": "LINEAR"}, "no celestial WCS"),
        ({"CTYPE1": "RA---XYZ", "CTYPE2": "DEC--XYZ"}, "unusable WCS"),
        ({"CDELT1": 0.0}, "unusable WCS|singular"),
        ({"A_ORDER": 2}, "B_ORDER is missing"),
        ({"CPDIS1": "Lookup"}, "unusable WCS"),
    ],
)
def test_a_solution_that_cannot_be_trusted_is_refused(keywords, message, tmp_path):
    with pytest.raises(InputError, match=f"a.fits: .*({message})"):
        frames_of(write(tmp_path / "a.fits", **keywords))


def test_a_pointing_without_a_scale_is_refused():
    bare = fits.Header({key: value for key, value in header().items() if not key.startswith("CDELT")})
    with pytest.raises(InputError, match="no pixel scale"):
        wcs_cards.parse_wcs(bare)


def assert_agrees_with_astropy(wcs, reference, shape):
    x, y = np.meshgrid(np.linspace(0, shape[1], 5), np.linspace(0, shape[0], 5))
    for ours in (wcs, wcs_cards.unpack_wcs(wcs_cards.pack_wcs(wcs))):
        assert ours.pixel_to_world(x, y).separation(reference.pixel_to_world(x, y)).arcsec.max() < 1e-5


def test_real_headers_are_read_as_astropy_reads_them(real_data):
    names = ["M6707HH.fits.gz", "sip-wcs.fit", "spitzer_example_image.fits"]
    headers = [fits.getheader(real_data / "misc-wcs" / name) for name in names]
    headers.append(fits.getheader(real_data / "misc-wcs" / "j8bt06nyq_sip_flt.fits", "SCI"))
    headers.append(fits.Header.fromtextfile(real_data / "misc-wcs" / "nrcb5_sip_wcs.hdr"))
    headers.append(fits.getheader(next(real_data.glob("decam-tpv/*ooi*")), 1))
    headers += [fits.getheader(next(real_data.glob(f"{folder}/*"))) for folder in ("2mass-m101", "neowise-l1b-w2")]
    for each in headers:
        assert_agrees_with_astropy(wcs_cards.parse_wcs(each), WCS(each), (1000, 1000))


def test_hubble_detector_tables_are_read_as_astropy_reads_them():
    path = Path(astropy.__file__).parent / "wcs" / "tests" / "data" / "ie6d07ujq_wcs.fits"
    if not path.exists():
        pytest.skip("this astropy was installed without its test data")
    with fits.open(path) as hdus:
        wcs = wcs_cards.parse_wcs(hdus[0].header, hdus)
        assert wcs.det2im1 is not None
        assert_agrees_with_astropy(wcs, WCS(hdus[0].header, hdus), (2051, 4096))

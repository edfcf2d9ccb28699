"""Each profile on files that are built to its instrument's documented layout, as a glob of the download finds them."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from fits_samples import (
    SHAPE,
    dropped_bits,
    filled,
    frames_of,
    gzipped,
    header,
    intake_of,
    noise,
    one_bit_each,
    write,
    write_bare,
    write_extensions,
)
from support import plain_coadd, tan_wcs

from awaic import InputError
from awaic._config.registry import installed
from awaic.testing import InstrumentProfileContract

SECOND = 1 / 86400


def everything(directory):
    return sorted(directory.iterdir())


def wise(folder):
    keywords = {"TELESCOP": "WISE", "BAND": 3, "BUNIT": "DN", "MAGZP": 17.8, "MJD_OBS": 55240.5, "EXPTIME": 8.8}
    write(folder / "01772a127-w3-int-1b.fits", **keywords)
    gzipped(write_bare(folder / "01772a127-w3-unc-1b.fits", filled(2)))
    gzipped(write_bare(folder / "01772a127-w3-msk-1b.fits", one_bit_each("i4", 31)))


def irac(folder, mask="bimsk"):
    keywords = {"TELESCOP": "Spitzer", "INSTRUME": "IRAC", "CHNLNUM": 2, "BUNIT": "MJy/sr", "MJD_OBS": 56000.0}
    stem = "SPITZER_I2_123_0001_0000_2"
    for form, sigma in (("b", 7), ("cb", 2)):
        write(folder / f"{stem}_{form}cd.fits", FRAMTIME=12, EXPTIME=10.4, **keywords)
        write_bare(folder / f"{stem}_{form}unc.fits", filled(sigma), **keywords)
    write_bare(folder / f"{stem}_{mask}.fits", one_bit_each("i2", 15))
    write_bare(folder / f"{stem}_brmsk.fits", filled(1, "u1"))
    write(folder / "SPITZER_I2_123_0000_2_E77_maic.fits", **keywords)


def mips(folder):
    keywords = {"TELESCOP": "Spitzer", "INSTRUME": "MIPS", "CHNLNUM": 1, "BUNIT": "MJy/sr"}
    write(folder / "SPITZER_M1_123_0000_0001_3_bcd.fits", MJD_OBS=54000.0, EXPTIME=4, **keywords)
    write(folder / "SPITZER_M1_123_0000_0001_3_bunc.fits", filled(2), **keywords)
    write_bare(folder / "SPITZER_M1_123_0000_0001_3_bbmsk.fits", one_bit_each("i2", 15))


def twomass(folder):
    write(folder / "ki0110244.fits", ORIGIN="2MASS", FILTER="k", MAGZP=19.9, UT_DATE="000301", UT="12:00:00.00")


def decam(folder, version="V4.8.2", **extra):
    keywords = {"INSTRUME": "DECam", "PLVER": version, "FILTER": "r DECam SDSS c0002", "MAGZERO": 30.1, **extra}
    codes = np.zeros(SHAPE, "i4")
    codes[0, :8] = np.arange(8)
    # The sidecars' chips are in another order.
    for kind, chips in (
        ("i", {"S1": noise(), "N4": noise()}),
        ("w", {"N4": filled(1 / 9), "S1": filled(1 / 4)}),
        ("d", {"N4": 0 * codes, "S1": codes}),
    ):
        hdus = [
            fits.CompImageHDU(data, header((70 * (name == "N4"), 0)), name, "GZIP_1", quantize_level=0)
            for name, data in chips.items()
        ]
        write_extensions(folder / f"c4d_1_2_oo{kind}_r_v1.fits.fz", *hdus, MJD__OBS=57000.0, EXPTIME=90, **keywords)


def imset(version, data, **keywords):
    return [
        fits.ImageHDU(data, header((70 * (version - 1), 0), **keywords), "SCI", ver=version),
        fits.ImageHDU(filled(1 + version), name="ERR", ver=version),
        fits.ImageHDU(one_bit_each("i2", 15), name="DQ", ver=version),
    ]


HUBBLE = {"TELESCOP": "HST", "EXPSTART": 53000.0, "EXPEND": 53000.01, "EXPTIME": 100.0}
# ACS/WFC F606W, from a real header. They give an AB zero point of 26.49.
PHOTOMETRY = {"PHOTFLAM": 7.9064521e-20, "PHOTPLAM": 5917.6797}


def acs(folder):
    keywords = {"INSTRUME": "ACS", "DETECTOR": "WFC", "FILTER1": "F606W", "FILTER2": "CLEAR2L", **HUBBLE}
    for name in ("j1q_flc", "j1q_flt", "j1q_raw", "j10_drc"):
        hdus = [hdu for version in (1, 2) for hdu in imset(version, noise(), BUNIT="ELECTRONS", **PHOTOMETRY)]
        write_extensions(folder / f"{name}.fits", *hdus, **keywords)
    write_extensions(folder / "j10_asn.fits", **keywords)


def wfc3(folder):
    hdus = imset(1, noise(), BUNIT="ELECTRONS/S", **PHOTOMETRY)
    hdus += [fits.ImageHDU(filled(9), name=name) for name in ("SAMP", "TIME")]
    write_extensions(folder / "i1q_flt.fits", *hdus, INSTRUME="WFC3", DETECTOR="IR", FILTER="F160W", **HUBBLE)


WEBB = {"TELESCOP": "JWST", "EXP_TYPE": "NRC_IMAGE", "FILTER": "F444W", "PUPIL": "F405N", "EXPMID": 60000.25}


def jwst(folder, planes=(), forms=("cal", "rate", "o001_crf", "i2d"), **keywords):
    for form in forms:
        hdus = [
            fits.ImageHDU(noise(shape=(*planes, *SHAPE)), header(BUNIT="MJy/sr"), "SCI"),
            fits.ImageHDU(filled(2, shape=(*planes, *SHAPE)), name="ERR"),
            fits.ImageHDU(np.broadcast_to(one_bit_each("u4", 32), (*planes, *SHAPE)).copy(), name="DQ"),
            *(fits.ImageHDU(filled(9), name=name) for name in ("AREA", "VAR_POISSON")),
        ]
        write_extensions(folder / f"jw01_02101_00001_nrcblong_{form}.fits", *hdus, **WEBB | keywords)


def ztf(folder):
    stem = "ztf_20190425187488_000600_zr_c01_o_q2"
    keywords = {"INSTRUME": "ZTF/MOSAIC", "FILTER": "ZTF r", "MAGZP": 26.2, "OBSMJD": 58598.0, "EXPTIME": 30}
    write(folder / f"{stem}_sciimg.fits", GAIN=6.2, READNOI=8.5, **keywords)
    write(folder / f"{stem}_scimrefdiffimg.fits", **keywords)
    write_bare(folder / f"{stem}_mskimg.fits", one_bit_each("i2", 13))
    write_bare(folder / f"{stem}_sciimgdaopsfcent.fits", filled(1, shape=(25, 25)))


def lco(folder, status=0):
    keywords = {"ORIGIN": "LCOGT", "FILTER": "rp", "L1ZP": 23.0, "EXPTIME": 100.0, "MJD__OBS": 59000.0}
    hdus = [
        fits.CompImageHDU(noise(), header(WCSERR=status, L1FWHM="NaN", **keywords), "SCI"),
        fits.BinTableHDU(np.zeros(3, [("x", "f8")]), name="CAT"),
        fits.CompImageHDU(one_bit_each("u1", 4), name="BPM"),
        fits.CompImageHDU(filled(2), name="ERR"),
    ]
    write_extensions(folder / "lsc1m005-fa15-20200531-0099-e91.fits.fz", *hdus)


def wircam(folder):
    data = noise(level=7000).astype("u2")
    data[0, :2] = 0, 65535
    keywords = {"INSTRUME": "WIRCam", "BDPIXVAL": 0, "SATPXVAL": 65535, "PHOT_C0": 20.5, "EXPTIME": 10, "FILTER": "J"}
    write_extensions(folder / "1p.fits.fz", fits.CompImageHDU(data, header(MJD__OBS=57000.0, **keywords)))


def amateur(folder):
    keywords = {"FILTER": "Ha", "DATE__OBS": "2020-05-31T00:00:00.000", "EXPOSURE": 300}
    write(folder / "Light_001.fit", noise().astype("u2"), **keywords)


def but(count, *kept):
    return [bit for bit in range(count) if bit not in kept]


# The profile, the frames, then of the first frame: sigma, fatal bits out of how many, unit, zero point, band, MJD.
LAYOUTS = {
    wise: ("wise", 1, 2, ([0, 1, 2, 3, 5, *range(10, 19), 21, 27, 28], 31), "DN", 17.8, 3, 55240.5),
    irac: ("irac", 1, 2, ([3, *range(8, 15)], 15), "MJy/sr", None, "IRAC2", 56000 + 6 * SECOND),
    mips: ("mips", 1, 2, ([13, 14], 15), "MJy/sr", None, "MIPS24", 54000 + 2 * SECOND),
    twomass: ("2mass", 1, None, ([], 8), "DN", 19.9, "Ks", 51604.5),
    decam: ("decam", 2, 2, (but(8, 0), 8), None, 30.1, "r", 57000 + 45 * SECOND),
    acs: ("hst", 2, 2, (but(15, 4, 6, 8), 15), "ELECTRONS", 26.49 + 5, "F606W", 53000.005),
    wfc3: ("hst", 1, 2, (but(15, 4, 9), 15), "ELECTRONS/S", 26.49, "F160W", 53000.005),
    jwst: ("jwst", 1, 2, ([0, 9], 32), "MJy/sr", None, "F405N", 60000.25),
    ztf: ("ztf", 1, None, (but(13, 1, 11), 13), "DN", 26.2, "ZTF_r", 58598 + 15 * SECOND),
    lco: ("lco", 1, 2, ([0, 1, 2, 3], 8), "electron", 28.0, "rp", 59000 + 50 * SECOND),
    wircam: ("wircam", 1, None, ([0, 1], 8), "adu", 23.0, "J", 57000 + 5 * SECOND),
    amateur: ("generic", 1, None, ([], 8), None, None, "Ha", 59000 + 150 * SECOND),
}
NEEDED = {mips: {"fatal_bits": [13, 14]}}


@pytest.mark.parametrize("layout", LAYOUTS, ids=lambda layout: layout.__name__)
def test_a_download_is_read_as_it_comes(layout, tmp_path):
    layout(tmp_path)
    profile, count, sigma, (fatal, bits), unit, zero_point, band, mjd = LAYOUTS[layout]
    frames = frames_of(everything(tmp_path), **NEEDED.get(layout, {}))
    frame, priors = frames[0], frames[0].read().sigma
    assert (frame.profile, len(frames), frame.unit, frame.band) == (profile, count, unit, band)
    assert (priors if priors is None else priors[9, 9]) == sigma
    assert dropped_bits(frame, bits) == fatal
    assert frame.zero_point == pytest.approx(zero_point, abs=0.005)
    assert frame.mjd == pytest.approx(mjd, abs=0.1 * SECOND, rel=0)


def contract_for(layout):
    def files(self, directory):
        layout(directory)
        return everything(directory)

    plugin = installed().find("instrument", LAYOUTS[layout][0]).load()()
    return type(
        "Test", (InstrumentProfileContract,), {"plugin": plugin, "files": files, "options": NEEDED.get(layout, {})}
    )


globals().update({f"Test_{layout.__name__}": contract_for(layout) for layout in LAYOUTS})


def test_every_profile_without_real_files_has_a_layout_here():
    built_in = {offer.name for offer in installed().offers["instrument"] if offer.package == "awaic"}
    assert built_in - {"community-pipeline", "panstarrs", "tess"} == {expected[0] for expected in LAYOUTS.values()}


@pytest.mark.parametrize(("layout", "names"), [(acs, ["[SCI,1]", "[SCI,2]"]), (decam, ["[S1]", "[N4]"])])
def test_each_chip_is_a_frame_with_its_own_place_and_uncertainty(layout, names, tmp_path):
    layout(tmp_path)
    result = plain_coadd(everything(tmp_path), grid=tan_wcs((64, 134), shift=(35, 0)))
    assert [name[name.index("[") :] for name in result.frames["name"]] == names
    np.testing.assert_allclose(result["coadd-unc"][30, [30, 100]], [3, 2], rtol=1e-3)


@pytest.mark.parametrize(
    ("layout", "used", "other"), [(irac, "_cbcd", "_bcd"), (acs, "_flc", "_flt"), (jwst, "_cal", "_crf")]
)
def test_the_best_form_of_an_exposure_is_used_and_another_only_if_it_is_asked_for(layout, used, other, tmp_path):
    layout(tmp_path)
    intake = intake_of(everything(tmp_path))
    assert used in intake.frames[0].name
    assert "other forms of the frames" in intake.notes[0]
    assert other in frames_of(str(tmp_path / f"*{other}.fits"))[0].name


def test_wise_frames_are_scaled_to_the_zero_point_of_the_atlas(tmp_path):
    wise(tmp_path)
    result = plain_coadd(everything(tmp_path))
    assert (result.header()["MAGZP"], result.header()["BITMASK"]) == (18.0, 405273647)
    assert result.frames["scale"][0] == pytest.approx(10**0.08)


def test_a_renamed_wise_frame_is_not_its_own_sidecar(tmp_path):
    write(tmp_path / "mine.fits.gz", TELESCOP="WISE", BAND="2")
    frame = frames_of(write(tmp_path / "mine.fits", TELESCOP="WISE", BAND="W2"))[0]
    assert (frame.uncertainty, frame.mask, frame.target_zero_point) == (None, None, 19.5)


def test_an_old_irac_dmask_has_other_bits(tmp_path):
    irac(tmp_path, mask="bdmsk")
    assert dropped_bits(frames_of(everything(tmp_path))[0], 15) == [5, *range(8, 15)]


def test_mips_masks_need_a_template_from_the_user(tmp_path):
    mips(tmp_path)
    with pytest.raises(
        InputError, match=r"mips profile does not know which mask bits are fatal: set input\.fatal_bits"
    ):
        frames_of(everything(tmp_path))


@pytest.mark.parametrize(("version", "dropped"), [("V4.8.2a", [1]), ("V3.1.2", [2, 3, 6, 7]), ("V10.0", [1])])
def test_decam_quality_is_codes_or_bits_by_the_version(version, dropped, tmp_path):
    decam(tmp_path, version)
    assert dropped_bits(frames_of(everything(tmp_path), fatal_bits=[1])[0], 8) == dropped


def test_hubble_stars_get_their_magnitudes_on_chips_with_pixels_of_any_area(tmp_path):
    hdus = []
    for version, scale in ((1, 0.05), (2, 0.0487)):
        # Flat-fielding divides by the pixel's area, in units of the reference pixel.
        data = filled(10)
        data[32, 32] += 5000 / (scale / 0.05) ** 2
        cards = {"IDCSCALE": 0.05, "A_ORDER": 2, "B_ORDER": 2, "BUNIT": "ELECTRONS", **PHOTOMETRY}
        hdus.append(fits.ImageHDU(data, header((70 * (version - 1), 0), scale, **cards), "SCI", ver=version))
    result = plain_coadd(write_extensions(tmp_path / "j_flt.fits", *hdus, INSTRUME="ACS", **HUBBLE))
    image = result["coadd-int"].astype(float)
    halves = np.array_split(image - np.nanmedian(image), 2, axis=1)
    magnitudes = [result.header()["MAGZP"] - 2.5 * np.log10(np.nansum(half)) for half in halves]
    np.testing.assert_allclose(magnitudes, 26.4865 - 2.5 * np.log10(5000 / 100), atol=0.002)


def test_each_integration_of_a_jwst_cube_is_a_frame(tmp_path):
    jwst(tmp_path, (4,), ["calints"], EXPSTART=60000.0, EXPEND=60000.8, NINTS=8, INTSTART=5)
    frames = frames_of(everything(tmp_path))
    np.testing.assert_allclose([frame.mjd - 60000 for frame in frames], [0.45, 0.55, 0.65, 0.75])
    assert dropped_bits(frames[3], 32) == [0, 9]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda folder: lco(folder, status=4), r"could not solve its astrometry \(WCSERR = 4\)"),
        (lambda folder: jwst(folder, EXP_TYPE="NRC_WFSS"), "not an image"),
        (lambda folder: write(folder / "a.fits", INSTRUME="WFC3", OBSTYPE="SPECTROSCOPIC", **HUBBLE), "spectra"),
    ],
)
def test_what_cannot_be_coadded_is_refused(make, message, tmp_path):
    make(tmp_path)
    with pytest.raises(InputError, match=message):
        frames_of(everything(tmp_path))


def test_a_profile_also_reads_its_files_from_memory(tmp_path):
    acs(tmp_path)
    path = tmp_path / "j1q_flc.fits"
    with fits.open(path) as hdus:
        opened = frames_of([hdus])
        assert [frame.read().sigma[9, 9] for frame in opened] == [2, 3]
    (single,) = frames_of([CCDData.read(path, unit="electron")])
    assert (single.profile, single.zero_point) == ("hst", opened[0].zero_point)

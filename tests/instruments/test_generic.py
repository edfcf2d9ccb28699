"""Files that no profile knows."""

import numpy as np
import pytest
from astropy.io import fits
from fits_samples import (
    SHAPE,
    coadd_in_place,
    dropped_bits,
    filled,
    frames_of,
    header,
    intake_of,
    noise,
    one_bit_each,
    write,
    write_bare,
    write_extensions,
)

from awaic import InputError, Pipeline, coadd

TOML = """
[input]
frames = "*.fits"
fatal_bits = [1]
[instrument]
image = "FLUX"
uncertainty = 3
uncertainty_kind = "weight"
mask = "QUAL"
unit = "adu"
zero_point = "ZP1S"
zero_point_per_second = true
exposure = "ITIME"
band = "WHEEL"
time = "JD"
valid_range = [0, 60000]
[grid]
pixel_scale = "1 arcsec"
[scaler]
target = 25
[background]
plugin = "none"
[outliers]
plugin = "none"
[qa]
plugin = "none"
"""


def test_a_simple_instrument_needs_only_toml_and_its_record_repeats_the_run(tmp_path):
    data = filled(50)
    data[9, 9:11] = 0, 60000
    images = {"PREVIEW": noise(), "FLUX": data, "W": filled(0.25), "QUAL": one_bit_each("u1", 3)}
    hdus = [fits.ImageHDU(pixels, header(), name) for name, pixels in images.items()]
    write_extensions(tmp_path / "a.fits", *hdus, ZP1S=20, ITIME=10, WHEEL="g", JD=2459000.5)
    (tmp_path / "stages.toml").write_text(TOML)
    result = Pipeline.from_toml(tmp_path / "stages.toml", {"output": {"directory": tmp_path / "out"}}).run()
    np.testing.assert_allclose([result["coadd-int"][30, 30], result["coadd-unc"][30, 30]], [500, 20], rtol=1e-5)
    assert np.argwhere(result["coadd-cov"] < 0.5).tolist() == [[0, 1], [9, 9], [9, 10]]
    assert (result.header()["BAND"], result.header()["BUNIT"]) == ("g", "adu")
    assert result.frames["mjd"][0] == pytest.approx(59000 + 5 / 86400, abs=1e-7, rel=0)
    np.testing.assert_array_equal(coadd(config=tmp_path / "out" / "stages.toml")["coadd-unc"], result["coadd-unc"])


@pytest.mark.parametrize(("name", "value"), [("ERR", 2), ("VARIANCE", 4), ("IVAR", 0.25)])
def test_common_extensions_are_found(name, value, tmp_path):
    hdus = [fits.ImageHDU(one_bit_each("i2", 3), header(), "DQ"), fits.ImageHDU(noise(), header(), "IMAGE")]
    path = write_extensions(tmp_path / "a.fits", *hdus, fits.ImageHDU(filled(value), header(), name))
    (frame,) = frames_of(path)
    assert (frame.read().sigma[9, 9], dropped_bits(frame, 8)) == (2, [0, 1, 2])
    (plain,) = frames_of(path, {"uncertainty": "none", "mask": "none"})
    assert (plain.uncertainty, plain.mask) == (None, None)


@pytest.mark.parametrize(
    ("image", "uncertainty", "value", "mask"),
    [
        ("f1-int-b.fits", "f1-unc-b.fits", 2, "f1-msk-b.fits"),
        ("m31.fits", "m31.weight.fits", 0.25, "m31.mask.fits"),
        ("a_sci.fit", "a_var.fit", 4, "a_sci_bpm.fit"),
    ],
)
def test_common_sidecars_are_found_and_are_not_frames(image, uncertainty, value, mask, tmp_path):
    write(tmp_path / image)
    write(tmp_path / uncertainty, filled(value))
    write_bare(tmp_path / mask, one_bit_each("u1", 2))
    (frame,) = frames_of(str(tmp_path / "*"))
    assert (frame.name, frame.read().sigma[9, 9], dropped_bits(frame, 8)) == (image, 2, [0, 1])


def test_a_name_alone_does_not_make_a_sidecar(tmp_path):
    assert len(frames_of([write(tmp_path / "var_star.fits"), write(tmp_path / "m31_exp.fits")])) == 2


def test_listed_uncertainties_may_be_of_another_kind(tmp_path):
    weights = write_bare(tmp_path / "w.fits", filled(0.25))
    (frame,) = frames_of(write(tmp_path / "a.fits"), {"uncertainty_kind": "weight"}, uncertainties=weights)
    assert frame.read().sigma[9, 9] == 2


def test_its_own_products_can_be_coadded_again(tmp_path):
    frames = [write(tmp_path / f"{n}.fits", noise(n)) for n in range(2)]
    first = coadd_in_place(frames, noise="background", output=tmp_path / "out")
    second = coadd_in_place(str(tmp_path / "out" / "*.fits"))
    for name in ("coadd-int", "coadd-unc"):
        np.testing.assert_allclose(second[name], first[name], rtol=1e-5)


def test_each_extension_with_a_wcs_of_its_own_is_a_frame(tmp_path):
    hdus = [fits.ImageHDU(noise(), header(shift)) for shift in ((0, 0), (70, 0), (0, 0))]
    intake = intake_of(write_extensions(tmp_path / "a.fits", *hdus, fits.ImageHDU(noise(), name="THUMB")))
    assert [frame.name for frame in intake.frames] == ["a.fits[1]", "a.fits[2]"]
    assert intake.warnings[0].startswith("a.fits: HDU 3 has the WCS of an earlier one")


@pytest.mark.parametrize(("keywords", "options"), [({"CTYPE3": "TIME"}, {}), ({}, {"cube": True})])
def test_a_cube_of_exposures_is_a_set_of_frames(keywords, options, tmp_path):
    cube = noise(shape=(5, *SHAPE))
    write_bare(tmp_path / "a_mask.fits", one_bit_each("u1", 1))
    result = coadd_in_place(write(tmp_path / "a.fits", cube, MJD__OBS=5e4, EXPTIME=864, **keywords), options)
    np.testing.assert_allclose(result["coadd-int"][1:], cube.mean(axis=0)[1:], rtol=1e-5)
    np.testing.assert_allclose(result.frames["mjd"] - 5e4, np.arange(5) / 100 + 0.005)
    assert np.isnan(result["coadd-int"][0, 0])


def test_a_mask_that_marks_sources_needs_a_template(tmp_path):
    flags = fits.ImageHDU(one_bit_each("i4", 8), fits.Header({"HIERARCH MP_DETECTED": 5}), "MASK")
    with pytest.raises(InputError, match=r"set input\.fatal_bits"):
        frames_of(write_extensions(tmp_path / "a.fits", fits.ImageHDU(noise(), header(), "IMAGE"), flags))


def test_a_colour_mosaic_gets_a_warning(tmp_path):
    assert "Debayer" in coadd_in_place(write(tmp_path / "a.fits", BAYERPAT="RGGB")).warnings[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"image": "SCI"}, r"a\.fits: it has no image in an HDU 'SCI'"),
        ({"mask": 4}, r"a\.fits: it has no image in an HDU 4"),
        ({"zero_point": "ZP"}, r"a\.fits: it has no keyword ZP"),
        ({"gain": "OBJECT"}, "keyword OBJECT = 'M31' is not a number"),
        ({"time": "OBJECT"}, "keyword OBJECT = 'M31' is not an MJD"),
        ({"zero_point": 20, "zero_point_per_second": True}, r"exposure time \(EXPTIME\) is unknown"),
        ({"valid_range": [5, 1]}, "lower value first"),
        ({"zeropoint": 20}, "Did you mean 'zero_point'"),
    ],
)
def test_an_option_that_does_not_fit_the_file_is_an_error(options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        frames_of(write(tmp_path / "a.fits", OBJECT="M31"), options)


def test_its_options_are_not_ignored_when_another_profile_reads_the_file(tmp_path):
    with pytest.raises(InputError, match=r"'wise'.*has no option instrument\.cube; input\.instrument"):
        frames_of(write(tmp_path / "a.fits", TELESCOP="WISE"), {"cube": True})

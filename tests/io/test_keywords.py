"""Units, zero points and other cards, as archives and people write them."""

import numpy as np
import pytest
from astropy.io import fits
from fits_samples import coadd_in_place, filled, frames_of, noise, with_raw_cards, write

from awaic import InputError
from awaic._io.fitsfile import FitsFile
from awaic._model.units import conversion, is_surface_brightness, parse_unit


@pytest.mark.parametrize(
    ("bunit", "unit"),
    [
        ("ELECTRONS", "electron"),
        ("ELECTRONS/S", "electron / s"),
        ("e-/s", "electron / s"),
        ("counts per second", "ct / s"),
        ("ADU", "adu"),
        ("DN", "DN"),
        ("counts", "ct"),
        ("MJY/SR", "MJy / sr"),
        ("JY/BEAM", "Jy / beam"),
        ("Data Value", "DN"),
        (None, ""),
    ],
)
def test_each_unit_loads(bunit, unit, tmp_path):
    path = write(tmp_path / "a.fits", filled(5), **({"BUNIT": bunit} if bunit else {}))
    image = coadd_in_place(path).image
    assert str(image.unit) == unit
    np.testing.assert_allclose(image.data, 5, rtol=1e-6)


@pytest.mark.parametrize("text", ["MJY/SR", "MJy/steradian", "Jy/arcsec^2", "mJy/beam", "K", "W m-2 sr-1", "mjy/sr"])
def test_surface_brightness_is_known_as_such(text):
    assert is_surface_brightness(text)


@pytest.mark.parametrize("text", [None, "DN", "Jy/pixel", "nanomaggies", "ELECTRONS/S", "mag(AB)", "dex(m)", "1", "?"])
def test_other_units_are_per_pixel_and_convert_to_themselves(text):
    assert not is_surface_brightness(text)
    assert conversion(text, text) == 1
    assert parse_unit(text) is not None


@pytest.mark.parametrize(
    "spellings",
    [{"MJY/SR": 2, "MJy/sr": 2, "Jy/sr": 2e6}, {"DN": 2, "ADU": 2, "counts": 2}, {"mJy": 2, "Jy/pixel": 2e-3}],
)
def test_convertible_units_are_converted(spellings, tmp_path):
    paths = [write(tmp_path / f"{n}.fits", filled(v), BUNIT=unit) for n, (unit, v) in enumerate(spellings.items())]
    result = coadd_in_place(paths)
    np.testing.assert_allclose(result["coadd-int"], spellings[result.header()["BUNIT"]], rtol=1e-6)
    assert np.nanmax(result["coadd-std"]) < 1e-3 * result["coadd-int"].max()


def test_a_change_of_unit_keeps_the_magnitudes(tmp_path):
    paths = [write(tmp_path / "a.fits", filled(2), BUNIT="Jy", MAGZP=8.9)]
    paths.append(write(tmp_path / "b.fits", filled(2000), BUNIT="mJy", MAGZP=16.4))
    result = coadd_in_place(paths)
    magnitude = result.header()["MAGZP"] - 2.5 * np.log10(result["coadd-int"][9, 9])
    assert magnitude == pytest.approx(8.9 - 2.5 * np.log10(2), abs=1e-5)


@pytest.mark.parametrize("other", ["ELECTRONS/S", "ADU", "MJY/SR", ""])
def test_other_units_in_one_stack_are_refused_by_name(other, tmp_path):
    paths = [write(tmp_path / "a.fits", BUNIT="ELECTRONS"), write(tmp_path / "b.fits", noise(1), BUNIT=other)]
    with pytest.raises(InputError, match=f"ELECTRONS: a.fits\n  {other or 'no unit'}: b.fits"):
        coadd_in_place(paths)


@pytest.mark.parametrize(
    ("card", "expected"),
    [
        ("MAGZP   = '20.5'", 20.5),
        ("MAGZP   = ' +2.05D1 ' / as text", 20.5),
        ("MAGZP   = 2.05e1", 20.5),
        ("MAGZP   =20.5", 20.5),
        ("magzp   = 20.5", 20.5),
        ("MAGZP   =                   20 / whole", 20),
        ("MAGZP   = 0.0", 0),
        ("MAGZP   =", None),
        ("MAGZP   = '   '", None),
        ("MAGZP   = -999", None),
        ("MAGZP   = -9999.9", None),
        ("MAGZP   = NaN", None),
        ("MAGZP   = 'N/A'", None),
    ],
)
def test_a_zero_point_is_read_where_its_meaning_is_plain(card, expected, tmp_path):
    assert frames_of(with_raw_cards(write(tmp_path / "a.fits", SPARE=0), card))[0].zero_point == expected


@pytest.mark.parametrize("card", ["MAGZP   = 'high'", "MAGZP   = 20,5", "MAGZP   = T", "MAGZP   = 20.5 +- 1"])
def test_any_other_is_an_error_that_names_the_file_and_the_keyword(card, tmp_path):
    with pytest.raises(InputError, match=r"a\.fits: keyword MAGZP = .* is not a number"):
        frames_of(with_raw_cards(write(tmp_path / "a.fits", SPARE=0), card))


def test_a_placeholder_among_real_zero_points_is_an_error(tmp_path):
    paths = [write(tmp_path / "a.fits", MAGZP=20), write(tmp_path / "b.fits", noise(1), MAGZP=-999)]
    with pytest.raises(InputError, match=r"no zero point \(MAGZP.*b\.fits"):
        coadd_in_place(paths)


def test_an_exposure_of_half_a_second_scales_as_such(tmp_path):
    paths = [write(tmp_path / f"{t}.fits", filled(8 * t), EXPTIME=t, MAGZP=20) for t in (0.5, 2)]
    result = coadd_in_place(paths, {"zero_point_per_second": True}, scaler={"target": 20})
    assert list(result.frames["exposure"]) == [0.5, 2]
    np.testing.assert_allclose(result["coadd-int"], 8, rtol=1e-6)


def test_cards_that_break_the_standard_do_not_stop_a_run(tmp_path):
    faulty = [
        "OBSERVER= 'Ren\xe9e",
        "FILTER  = V / no quotes",
        "bad key!= 1",
        "GAIN    = High",
        "\0\0\0",
        "TEMP    = 1.2.3",
    ]
    path = write(tmp_path / "a.fits", filled(5), **{f"SPARE{n}": 0 for n in range(len(faulty))})
    content = with_raw_cards(path, *faulty).read_bytes()
    result = coadd_in_place(path)
    assert result.header()["BAND"] == "V"
    np.testing.assert_allclose(result["coadd-int"], 5, rtol=1e-6)
    assert path.read_bytes() == content


@pytest.mark.filterwarnings("ignore::astropy.io.fits.verify.VerifyWarning")
def test_keywords_are_what_astropy_reads(tmp_path):
    values = {"LONG": "word " * 40 + "end", "ESO DET GAIN": 1.5, "QUOTE": "it's a/b", "FLAG": False, "N": 0, "M": -3}
    path = write(tmp_path / "a.fits", **values)
    with FitsFile(path) as stored, fits.open(path) as hdus:
        for file in (stored, FitsFile(hdus)):
            assert {key: file.keyword(key.lower()) for key in values} == values
            assert file.number("ABSENT", "HIERARCH ESO DET GAIN") == 1.5
            assert file.header()["N"] == 0

"""Files that once gave a wrong result in silence, each with the right one."""

import errno
import gzip
import os

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from fits_samples import coadd_in_place, filled, frames_of, header, noise, write, write_bare, write_extensions
from nights import CAMERA, GRID, SKY, aperture_sums, lone_stars
from photutils.aperture import CircularAperture
from support import command_line, plain_coadd, run_awaic, tan_wcs

import awaic
from awaic import InputError
from awaic.testing import Camera

ROWS, COLUMNS = np.indices((64, 64))


def write_night(folder, count=6, change=lambda n, data, cards: data, **effects):
    for n, exposure in enumerate(CAMERA.observe(SKY, count, **effects)):
        cards = exposure.wcs.to_header()
        fits.writeto(folder / f"f{n}.fits", change(n, exposure.data, cards), cards)
        yield exposure


def flux_ratios(result, least=5e4):
    """Over the truth, in an aperture that holds 98.4% of a star."""
    stars = lone_stars(SKY, GRID, least, apart=20, border=22)
    return aperture_sums(result["coadd-int"], stars, 8) / stars[:, 2] / 0.984


def position_error(path, true):
    x, y = np.meshgrid([0, 30, 63], [0, 40, 63])
    place = frames_of([path])[0].wcs.all_pix2world(x, y, 0)
    return np.abs(np.array(WCS(true).all_world2pix(*place, 0)) - (x, y)).max()


def cd_header(**more):
    cards = {
        "CTYPE1": "RA---TAN",
        "CTYPE2": "DEC--TAN",
        "CRVAL1": 150.0,
        "CRVAL2": 30.0,
        "CRPIX1": 32.5,
        "CRPIX2": 32.5,
    }
    cards |= {"CD1_1": -1 / 3600, "CD1_2": 0.0, "CD2_1": 0.0, "CD2_2": 1 / 3600} | more
    return fits.Header({key: value for key, value in cards.items() if value is not None})


@pytest.mark.parametrize("linear", [False, True])
def test_asinh_values_become_fluxes_once(tmp_path, linear):
    fluxes = 50 * (noise() - 100) + 1e5 * (ROWS == 30)
    stored = fluxes if linear else 2.5 / np.log(10) * np.arcsinh((fluxes - 2) / 160)
    result = coadd_in_place([write(tmp_path / "a.fits", stored.astype("f4"), BSOFTEN=80.0, BOFFSET=2.0)])
    np.testing.assert_allclose(result["coadd-int"], fluxes, rtol=1e-4, atol=0.05)


@pytest.mark.parametrize(
    ("ceiling", "kind", "keyword"), [(65535, "u2", False), (40000, "f4", True), (16383, "u2", False)]
)
def test_saturated_pixels_give_way_to_good_ones_and_are_marked(tmp_path, ceiling, kind, keyword):
    def expose(n, data, cards):
        gain = 16 if n < 5 else 0.4
        cards.update(MAGZP=25 + 2.5 * np.log10(gain), **{"SATURATE": ceiling} if keyword else {})
        return np.minimum(data * gain, ceiling).astype(kind)

    list(write_night(tmp_path, 8, expose))
    result = awaic.coadd(tmp_path, grid=GRID, scaler={"target": 25})
    np.testing.assert_allclose(flux_ratios(result), 1, atol=0.025)
    x, y, _ = np.rint(lone_stars(SKY, GRID, 1e5, border=22)).astype(int).T
    assert result["coadd-msk"][y, x].all()
    assert not result.warnings


def test_a_star_that_is_saturated_in_every_frame_keeps_its_flat_top(tmp_path):
    list(write_night(tmp_path, 4, lambda n, data, cards: np.minimum(data * 8, 65535).astype("u2")))
    result = plain_coadd(tmp_path.glob("*.fits"), grid=GRID)
    assert np.isfinite(result["coadd-int"]).all()
    assert result["coadd-int"][result["coadd-msk"] > 0].max() > 60000


def test_a_saturation_level_below_the_sky_is_not_believed(tmp_path):
    assert "coadd-msk" not in coadd_in_place([write(tmp_path / f"{n}.fits", noise(n), SATURATE=50) for n in range(2)])


@pytest.mark.parametrize("second", [6, 9])
def test_a_beam_is_carried_or_warned_of(tmp_path, second):
    paths = [
        write(tmp_path / f"{n}.fits", noise(n), BUNIT="JY/BEAM", BMAJ=b / 3600, BMIN=b / 3600)
        for n, b in enumerate((6, second))
    ]
    result = coadd_in_place(paths)
    assert result.header().get("BMAJ") == (pytest.approx(6 / 3600) if second == 6 else None)
    assert any("unlike beams" in warning for warning in result.warnings) == (second != 6)


@pytest.mark.parametrize(("fill", "level"), [(0, 100), (0, 0), (-9999, 100)])
def test_padding_is_no_data(tmp_path, fill, level):
    first, second = noise(0, level), noise(1, level)
    path = write(tmp_path / "a.fits", np.where(ROWS + COLUMNS < 30, np.float32(fill), first))
    result = coadd_in_place([path, write(tmp_path / "b.fits", second)])
    np.testing.assert_allclose(result["coadd-cov"], 2 - (ROWS + COLUMNS < 30))


@pytest.mark.parametrize("mean", [0.03, 0.5, 3])
def test_zero_counts_are_data_but_the_corners_around_them_are_not(tmp_path, mean):
    counts = np.random.default_rng(0).poisson(mean, (300, 300)).astype("f4")
    field = np.abs(np.indices(counts.shape) - 150).sum(axis=0) < 150
    for name, data, share in (("whole", counts, 1), ("turned", counts * field, 0.5)):
        image = plain_coadd([write(tmp_path / f"{name}.fits", data)], pixel_scale="1 px")["coadd-int"]
        assert np.isfinite(image).mean() == pytest.approx(share, abs=0.03)
        assert np.nanmean(image) == pytest.approx(mean, rel=0.08)


def test_a_drizzled_images_zero_weights_are_no_data(tmp_path):
    hdus = fits.ImageHDU(noise() * (COLUMNS > 1), header(), "SCI"), fits.ImageHDU(1.0 * (COLUMNS > 1), name="WHT")
    path = write_extensions(tmp_path / "a_drc.fits", *hdus, TELESCOP="HST", INSTRUME="ACS")
    result = coadd_in_place([path], {"valid_range": [-1e9, 105]})
    np.testing.assert_array_equal(np.isfinite(result["coadd-int"]), (COLUMNS > 1) & (noise() < 105))


@pytest.mark.parametrize(
    ("section", "dark", "blank"),
    [
        ("[9:64,1:60]", False, 8),
        ("[9:64,1:900]", True, 8),
        ("[9:72,1:64]", False, 0),
        ("[ 17: 528,  1: 520]", False, 0),
    ],
)
def test_overscan_is_left_out_but_a_cutouts_section_does_no_harm(tmp_path, section, dark, blank):
    image = coadd_in_place([write(tmp_path / "a.fits", noise() - 50 * dark * (COLUMNS < 8), TRIMSEC=section)])[
        "coadd-int"
    ]
    assert np.isnan(image[10]).sum() == blank
    assert np.isnan(image[10, :blank]).all()


@pytest.mark.parametrize("stated", ["FLXSCALE", "EXPTIME", "one zero point"])
def test_unequal_frames_are_scaled(tmp_path, stated):
    gains = (1, 1, 0.5, 1, 2, 0.7)

    def expose(n, data, cards):
        cards.update({"FLXSCALE": 1 / gains[n]} if stated == "FLXSCALE" else {"EXPTIME": 60 * gains[n]})
        cards.update({"MAGZP": 20.0} if stated == "one zero point" else {})
        return data * gains[n]

    list(write_night(tmp_path, 6, expose))
    result = awaic.coadd(tmp_path, grid=GRID)
    np.testing.assert_allclose(result.frames["scale"] * gains, 1, rtol=1e-6)
    assert bool(result.warnings) == (stated == "one zero point")
    if result.warnings:
        advised = awaic.coadd(tmp_path, grid=GRID, options={"instrument": {"zero_point_per_second": True}})
        assert not advised.warnings
        assert advised.header()["MAGZP"] == pytest.approx(result.header()["MAGZP"])


@pytest.mark.parametrize(
    ("cards", "begin"),
    [
        ({"MJD__OBS": 60000.0, "TIMESYS": "TT"}, "2023-02-24T23:58:50.816"),
        ({"MJD__OBS": 60000.0, "TIMESYS": "TAI"}, "2023-02-24T23:59:23.000"),
        ({"DATE__OBS": "2023-02-25", "TIME__OBS": "1:02:03"}, "2023-02-25T01:02:03.000"),
        ({"DATE__OBS": "05/04/87", "UT": "09:27:27"}, "1987-04-05T09:27:27.000"),
        ({"JD": 2460000.75}, "2023-02-25T06:00:00.000"),
    ],
)
def test_times_in_any_spelling_come_out_in_utc(tmp_path, cards, begin):
    assert coadd_in_place([write(tmp_path / "a.fits", XPOSURE=1.0, **cards)]).header()["DATE-BEG"] == begin


def test_odd_exposures_and_units(tmp_path):
    assert "exposure time of -1" in coadd_in_place([write(tmp_path / "a.fits", EXPTIME=-1)]).warnings[0]
    assert not coadd_in_place([write(tmp_path / "b.fits", BUNIT="Data Value")]).warnings
    assert coadd_in_place([write(tmp_path / "c.fits", BUNIT="MJy/str")]).header()["AREASCAL"] is False
    with pytest.raises(InputError, match="logarithmic"):
        coadd_in_place([write(tmp_path / "d.fits", BUNIT="mag/arcsec2")])


@pytest.mark.parametrize("key", ["FILTNAM", "WAVELNTH", "FILTER2"])
def test_bands_are_told_apart_under_any_keyword(tmp_path, key):
    with pytest.raises(InputError, match=r"2 bands.*--split band"):
        coadd_in_place([write(tmp_path / f"{band}.fits", noise(band), **{key: band}) for band in (350, 500)])


@pytest.mark.parametrize(("sigma", "side"), [(4, 128), (2, 64), (8, 256)])
def test_a_noiseless_model_keeps_its_flux(sigma, side):
    model = np.exp(-((np.indices((side, side)) - side / 2) ** 2).sum(axis=0) / (2 * sigma**2)).astype("f4")
    assert np.nansum(awaic.coadd((model, tan_wcs(model.shape)))["coadd-int"]) == pytest.approx(model.sum(), rel=1e-4)


def test_what_is_no_frame_is_left_out_and_inspect_says_what_it_is(tmp_path, monkeypatch, capsys):
    for n in range(3):
        write(tmp_path / f"sky{n}.FIT", noise(n), MJD__OBS=6e4 + n / 100)
    write(tmp_path / "field.bkg.fits", noise(5))
    write(tmp_path / "w.fits", noise(6), PRODTYPE="wtmap")
    write(tmp_path / "d.fts", noise(7), IMAGETYP="Dark Frame")
    write(tmp_path / "nameless.fits", (noise(8) > 106).astype("i2"))
    write(tmp_path / "deep.fits", noise(9), NCOMBINE=3)
    write(tmp_path / "sky0-reprocessed.fits", 1.01 * noise(0) + 0.1 * noise(4), shift=(0.3, 0), MJD__OBS=6e4)
    (tmp_path / "notes.txt").write_text("clear")
    table = awaic.coadd(tmp_path, qa=None).frames
    assert list(table["name"][table["used"]]) == ["sky0.FIT", "sky1.FIT", "sky2.FIT"]
    shown = command_line(monkeypatch, capsys, "inspect", tmp_path)[1]
    for what in (
        "a background map",
        "a weight map",
        "a calibration frame",
        "a mask",
        "a mosaic",
        "same exposure as sky0",
    ):
        assert what in shown


def test_spitzers_by_products_and_masks(tmp_path):
    cards = {"TELESCOP": "Spitzer", "INSTRUME": "MIPS", "CHNLNUM": 2, "BUNIT": "MJy/sr"}
    for n in range(3):
        planes = {"bcd": noise(n) + 1e4 * (ROWS == 9), "bunc": filled(3), "bmask": (ROWS == 9).astype("i2") << 14}
        for form, plane in (
            planes | {"slope": noise(n), "slunc": filled(3), "diff": noise(9 + n), "maics": noise(7)}
        ).items():
            write(tmp_path / f"SPITZER_M2_1_000{n}_0000_1_{form}.fits", plane, **cards)
    result = coadd_in_place(tmp_path.glob("*"), fatal_bits="14,13")
    assert (result.header()["NUMFRMS"], result.header()["UNCSRC"]) == (3, "input")
    assert np.nanmax(result["coadd-int"]) < 110


def test_the_community_pipelines_forms_of_one_exposure_count_once(tmp_path):
    for n, form in enumerate(("ooi_z_v1", "ooi_z_v2", "opi_z_v2")):
        write(tmp_path / f"c4d_170101_010101_{form}.fits", noise(n), INSTRUME="DECam", PLVER="V4.8")
    assert [frame.name for frame in frames_of(tmp_path)] == ["c4d_170101_010101_ooi_z_v2.fits"]


def test_a_hubble_ima_file_is_refused_with_the_file_to_use(tmp_path):
    with pytest.raises(InputError, match=r"use ib1_flt\.fits"):
        frames_of([write(tmp_path / "ib1_ima.fits", TELESCOP="HST", INSTRUME="WFC3")])


def test_head_files_give_the_wcs_and_the_scale(tmp_path):
    true = cd_header(CRVAL1=150.001, PV1_1=1.001, PV1_4=0.5, PV2_1=1.0, PV2_0=1e-4)
    path = write(tmp_path / "a.fits")
    (tmp_path / "a.head").write_text(
        true.tostring("\n", endcard=False, padding=False) + "\nFLXSCALE=  0.5 / scale\nEND\n"
    )
    true.update(CTYPE1="RA---TPV", CTYPE2="DEC--TPV")
    assert position_error(path, true) < 0.002
    assert frames_of([path])[0].flux_scale == 0.5
    assert any(".head" in note for note in plain_coadd([path]).notes)


TURNED = {"CD1_1": -0.8 / 3600, "CD1_2": 0.6 / 3600, "CD2_1": 0.6 / 3600, "CD2_2": 0.8 / 3600}
NO_CD = dict.fromkeys(TURNED)
TPV = {"CTYPE1": "RA---TPV", "CTYPE2": "DEC--TPV"}
LINEAR = {"PV1_0": 1e-4, "PV1_1": 1.003, "PV1_2": 2e-3, "PV2_0": -1e-4, "PV2_1": 0.998, "PV2_2": -2e-3}
SIP = {"A_ORDER": 2, "B_ORDER": 2, "A_2_0": 1e-3, "B_1_1": 5e-4}


def tnx():
    cards = {"CTYPE1": "RA---TNX", "CTYPE2": "DEC--TNX", "WAT0_001": "system=image"}
    for axis, name, terms in ((1, "ra lngcor", "0. 0. 4. 0. 0. 0."), (2, "dec latcor", "0. 0. 0. 0. 0. 3.")):
        text = f'wtype=tnx axtype={name} = "3. 3. 3. 2. -0.02 0.02 -0.02 0.02 {terms} "'
        cards |= {f"WAT{axis}_{at // 68 + 1:03}": text[at : at + 68] for at in range(0, len(text), 68)}
    return cards


@pytest.mark.parametrize(
    ("given", "meant", "warning"),
    [
        (
            NO_CD
            | {
                "CDELT1": -1 / 3600,
                "CDELT2": 1 / 3600,
                "PC01_01": 0.8,
                "PC01_02": -0.6,
                "PC02_01": 0.6,
                "PC02_02": 0.8,
            },
            TURNED,
            "",
        ),
        ({"CDELT1": "", "CDELT2": ""}, {}, ""),
        (TPV, {}, ""),
        (TPV | {"PV1_4": 2.0}, TPV | {"PV1_4": 2.0, "PV1_1": 1.0, "PV2_1": 1.0}, ""),
        (LINEAR, TPV | LINEAR, ""),
        (
            TPV | LINEAR | NO_CD | {"CDELT1": -1 / 3600, "CDELT2": 1 / 3600, "CROTA2": -36.8699},
            TPV | LINEAR | TURNED,
            "",
        ),
        (tnx(), TPV | {"PV1_1": 1.0, "PV2_1": 1.0, "PV1_4": 4.0, "PV2_6": 0.0, "PV2_4": 3.0}, ""),
        (SIP | {"NDRIZIM": 4}, {}, "were ignored"),
        (SIP, SIP | {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP"}, "were applied"),
        (TURNED | {"CDELT1": -2 / 3600, "CDELT2": 2 / 3600}, TURNED, "CD was taken"),
        (TURNED | {"PC1_1": 1.0, "PC2_2": 1.0}, TURNED, "CD was taken"),
    ],
)
def test_ambiguous_positions(tmp_path, given, meant, warning):
    fits.writeto(path := tmp_path / "a.fits", noise(), cd_header(**given))
    assert position_error(path, cd_header(**meant)) < 0.02
    assert [warning in each for each in plain_coadd([path]).warnings] == [True] * bool(warning)


def test_chips_inherit_the_rest_of_their_wcs(tmp_path):
    chips = [
        fits.ImageHDU(noise(n), fits.Header({"INHERIT": True, "CRPIX1": at, "CRPIX2": 32.5}))
        for n, at in enumerate((67.5, -2.5))
    ]
    fits.HDUList([fits.PrimaryHDU(header=cd_header(CRPIX1=None, CRPIX2=None)), *chips]).writeto(tmp_path / "a.fits")
    result = plain_coadd([tmp_path / "a.fits"], pixel_scale="1 arcsec/pixel")
    assert (result.grid.shape, result["coadd-cov"].max()) == ((64, 134), 1)


@pytest.mark.parametrize(("peak", "warned"), [(12, False), (11.5, False), (13, True)])
def test_an_even_sized_psf_is_centred_or_warned_of(tmp_path, peak, warned):
    psf = write_bare(tmp_path / "psf.fits", Camera().prf(*(np.indices((24, 24)) - peak)), OVERSAMP=1)
    star = write(tmp_path / "a.fits", 1e4 * Camera().prf(COLUMNS - 30, ROWS - 30))
    result = coadd_in_place([star], prf=psf)
    assert any("prf.center" in warning for warning in result.warnings) == warned
    assert (abs((result["coadd-int"] * ROWS).sum() / result["coadd-int"].sum() - 30) < 0.02) != warned


@pytest.mark.parametrize(("pixel", "value"), [(1.0, 180.0), (180.5, 0.0)])
def test_a_strip_round_the_whole_sky(tmp_path, pixel, value):
    cards = {
        "CTYPE1": "GLON-CAR",
        "CTYPE2": "GLAT-CAR",
        "CRVAL1": value,
        "CRVAL2": 0.0,
        "CRPIX1": pixel,
        "CRPIX2": 10.5,
    }
    strip = np.tile(2 + np.sin(np.radians(value - (np.arange(360) + 1 - pixel))), (20, 1))
    path = write_bare(tmp_path / "a.fits", strip, CDELT1=-1.0, CDELT2=1.0, BUNIT="K", **cards)
    result = plain_coadd([path], center="0 0", size="16 deg", options={"grid": {"frame": "Galactic"}})
    longitude = result.grid.wcs.wcs_pix2world(*np.indices(result.grid.shape)[::-1], 0)[0]
    np.testing.assert_allclose(result["coadd-int"], 2 + np.sin(np.radians(longitude)), atol=0.01)


def test_reproject_takes_ecliptic_axes(tmp_path):
    path, options = write(tmp_path / "a.fits", 1.0 * ROWS), {"grid": {"frame": "ecliptic"}}
    theirs, ours = (
        plain_coadd([path], size=40, interpolator=name, options=options) for name in ("reproject", "lanczos")
    )
    np.testing.assert_allclose(theirs["coadd-int"], ours["coadd-int"], atol=0.02)


def test_input_past_the_limits_is_refused(tmp_path):
    (tmp_path / "many.txt").write_text("a.fits\n" * 1_000_000)
    (tmp_path / "gone.txt").write_text("".join(f"{n}.fits\n" for n in range(90_000)))
    with (tmp_path / "big.toml").open("wb") as file:
        file.truncate(100_000_000)
    with pytest.raises(InputError, match="over 100,000 files"):
        awaic.coadd(f"@{tmp_path}/many.txt")
    with pytest.raises(InputError, match="none of the first 1,000"):
        awaic.coadd(f"@{tmp_path}/gone.txt")
    with pytest.raises(InputError, match="over 20 MB"):
        awaic.coadd(config=tmp_path / "big.toml")
    psf = write_bare(tmp_path / "psf.fits", np.ones((2500, 2500), "u1"), OVERSAMP=8)
    with pytest.raises(InputError, match=r"2500 x 2500 pixels, which need 300 MB of run\.memory"):
        awaic.coadd(write(tmp_path / "a.fits"), prf=psf, memory="600 MB")


def test_one_cause_is_one_line(tmp_path):
    for n in range(24):
        (tmp_path / f"{n}.fits").write_text("<html>")
    with pytest.raises(InputError, match=r"\(24 files\): it is a web page") as caught:
        awaic.coadd(tmp_path)
    assert len(str(caught.value).splitlines()) == 2


def test_only_what_the_headers_need_is_unpacked(tmp_path):
    class Measuring:
        def update(self, stack, job):
            self.size = stack[0].data.path.stat().st_size
            return awaic.plugin.FrameUpdates({})

    plain = write(tmp_path / "a.fits").read_bytes()
    (tmp_path / "b.fits.gz").write_bytes(gzip.compress(plain + bytes(30_000_000), 1))
    plain_coadd([tmp_path / "b.fits.gz"], selection=(stage := Measuring()))
    assert stage.size <= len(plain) + 2880


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_a_file_system_without_locks_gets_a_lock_file(tmp_path, monkeypatch, code):
    class Second:
        def update(self, stack, job):
            with pytest.raises(InputError, match=r"another awaic run.*delete"):
                plain_coadd([tmp_path / "a.fits"], output=tmp_path / "out")
            return awaic.plugin.FrameUpdates({})

    monkeypatch.setattr("fcntl.flock", lambda *_: (_ for _ in ()).throw(OSError(code, "no locks")))
    plain_coadd([write(tmp_path / "a.fits")], output=tmp_path / "out", selection=Second())
    assert not list((tmp_path / "out").glob(".*"))


def test_a_name_that_the_terminal_cannot_spell_is_escaped(tmp_path):
    done = run_awaic("inspect", write(tmp_path / "\u661f.fits"), env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert (done.returncode, "\\u661f.fits" in done.stdout) == (0, True)


@pytest.mark.parametrize(("gain", "origin"), [(100 / 9, "gain and background noise"), (139, "background noise")])
def test_uncertainties_come_from_a_gain_that_explains_the_sky(tmp_path, gain, origin):
    result = coadd_in_place([write(tmp_path / "a.fits", noise() + 800 * (ROWS == 9) * (COLUMNS == 9), GAIN=gain)])
    assert result.header()["UNCSRC"] == origin
    assert np.median(result["coadd-unc"]) == pytest.approx(3, rel=0.05)
    assert result["coadd-unc"][9, 9] == pytest.approx(9 if "gain" in origin else 3, rel=0.05)


def blank_aperture_ratio(result, radius):
    """The scatter of the differences of neighbouring apertures, over their stated error."""
    image, depth = result["coadd-int"], result["coadd-cov"]
    random = np.random.default_rng(0)
    y, x = (random.uniform(6 * radius, size - 6 * radius, 8000) for size in image.shape)
    circles = [CircularAperture(np.column_stack([x + side * 1.6 * radius, y]), radius) for side in (-1, 1)]
    first, second = (each.do_photometry(image)[0] for each in circles)
    steps = (first - second)[np.isfinite(first - second) & (np.abs(depth[y.astype(int), x.astype(int)] - 1) < 0.01)]
    return 1.4826 * np.median(np.abs(steps)) / 2**0.5 / result.aperture(radius)["error"]


@pytest.mark.parametrize("blur", [0, 0.7])
def test_aperture_errors_allow_for_frames_that_were_resampled(blur):
    from scipy.ndimage import gaussian_filter

    result = plain_coadd([(gaussian_filter(noise(shape=(400, 400)), blur), tan_wcs((400, 400)))])
    assert ("NOISCORR" in result.cards) == bool(blur)
    assert [blank_aperture_ratio(result, radius) for radius in (4, 10)] == pytest.approx([1, 1], abs=0.1)


def test_2mass_aperture_errors_agree_with_blank_apertures(real_data):
    result = plain_coadd(sorted((real_data / "2mass-m101").glob("*"))[:2])
    assert [blank_aperture_ratio(result, radius) for radius in (4, 8)] == pytest.approx([1, 1], abs=0.15)


def test_options_as_people_type_them(tmp_path, monkeypatch, capsys):
    path = write(tmp_path / "a.fits")
    typed = ("grid.frame=Galactic", "qa.plugin=None", "interpolator.weights=inverse_variance", "input.fatal_bits=1,2,3")
    options = (
        "--pixel-scale",
        "1 arcsec/pixel",
        "--prf",
        "2.5px",
        *(word for each in typed for word in ("--set", each)),
    )
    assert command_line(monkeypatch, capsys, "run", path, "-o", tmp_path / "out", *options)[0] == 0
    record = awaic.Result.read(tmp_path / "out").documents["stages.toml"]
    assert all(line in record for line in ("fatal_bits = 14", '"2.5 pix"', '"galactic"', '"inverse-variance"'))
    status, _, errors = command_line(monkeypatch, capsys, "run", path, "--prf", "2.5")
    assert (status, "with its unit" in errors) == (2, True)

"""Every way of storing one image gives the same co-add."""

import bz2
import gzip
import lzma
from time import sleep

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, InverseVariance, VarianceUncertainty
from fits_samples import SHAPE, coadd_in_place, frames_of, gzipped, header, noise, write, write_bare, write_extensions
from hypothesis import given
from hypothesis import strategies as st
from support import plain_coadd, tan_wcs

from awaic import InputError
from awaic._io import compressed
from awaic._io.fitsfile import FitsFile
from awaic._plan import first_look
from awaic.plugin import ArrayPlane

COUNTS = np.random.default_rng(0).integers(1, 60000, SHAPE).astype(np.uint16)
COUNTS[5, 7] = 0
IMAGE = np.where(COUNTS == 0, np.nan, COUNTS).astype(np.float32)
SHIFT = (0.3, -0.4)


def packed(suffix, compress):
    def make(path):
        target = path.with_name(path.name + suffix)
        target.write_bytes(compress(write(path, IMAGE, SHIFT).read_bytes()))
        return target

    return make


def unsigned(path):
    return write(path, COUNTS, SHIFT, BLANK=-32768)


def scaled(path):
    hdu = fits.PrimaryHDU((COUNTS.astype(np.int32) - 7) * 4, header(SHIFT, BLANK=-28))
    hdu.header.update(BSCALE=0.25, BZERO=7)
    hdu.writeto(path)
    return path


def tiled(data, blank=None, **options):
    keywords = {} if blank is None else {"BLANK": blank}
    return lambda path: write_extensions(path, fits.CompImageHDU(data, header(SHIFT, **keywords), **options))


FORMS = {
    "big-endian in memory": lambda path: fits.PrimaryHDU(IMAGE.astype(">f4"), header(SHIFT)),
    "little-endian in memory": lambda path: fits.PrimaryHDU(IMAGE.astype("<f4"), header(SHIFT)),
    "CCDData": lambda path: CCDData(IMAGE.astype(">f8"), wcs=tan_wcs(shift=SHIFT), unit=""),
    "float64": lambda path: write(path, IMAGE.astype(float), SHIFT),
    "uint16 with BZERO and BLANK": unsigned,
    "the same, opened": lambda path: fits.HDUList.fromstring(unsigned(path).read_bytes()),
    "int32 with BSCALE": scaled,
    "gz": packed(".gz", gzip.compress),
    "gz without the suffix": packed("", gzip.compress),
    "bz2": packed(".bz2", bz2.compress),
    "xz": packed(".xz", lzma.compress),
    "uint16 in gz": lambda path: gzipped(unsigned(path)),
    "fz of integers": tiled(COUNTS, blank=-32768, tile_shape=(10, 20)),
    "fz of floats": tiled(IMAGE, compression_type="GZIP_2", quantize_level=0),
    "fz in gz": lambda path: gzipped(tiled(COUNTS, blank=-32768)(path)),
    "fz with extra axes": tiled(COUNTS[None, None], blank=-32768),
    "behind an empty primary": lambda path: write_extensions(path, fits.ImageHDU(IMAGE, header(SHIFT))),
    "behind a table": lambda path: write_extensions(
        path, fits.BinTableHDU(np.zeros(999, [("a", "f8")])), fits.ImageHDU(IMAGE, header(SHIFT))
    ),
    "WCS in the primary": lambda path: write_extensions(path, fits.ImageHDU(IMAGE), **header(SHIFT)),
    "extra axes of length 1": lambda path: write(
        path, IMAGE[None, None], SHIFT, WCSAXES=4, CTYPE3="FREQ", CRVAL3=1e9, CTYPE4="STOKES"
    ),
}


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    return coadd_in_place(write(tmp_path_factory.mktemp("plain") / "a.fits", IMAGE, SHIFT))


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_coadd(form, expected, tmp_path):
    result = coadd_in_place([FORMS[form](tmp_path / "a.fits")])
    assert expected["coadd-cov"][5, 7] < 0.7
    for name in ("coadd-int", "coadd-cov"):
        np.testing.assert_allclose(result[name], expected[name], rtol=1e-6)


@pytest.fixture(scope="module")
def stored_forms(tmp_path_factory):
    folder = tmp_path_factory.mktemp("forms")
    names = ("float64", "int32 with BSCALE", "uint16 in gz", "fz of integers", "fz with extra axes", "behind a table")
    planes = []
    for number, name in enumerate(names):
        with FitsFile(FORMS[name](folder / f"{number}.fits")) as file:
            planes.append(file.plane())
    return planes


spans = st.tuples(st.integers(0, 63), st.integers(0, 63)).map(lambda ends: slice(min(ends), max(ends) + 1))


@given(spans, spans)
def test_any_window_is_that_part_of_the_image(stored_forms, rows, columns):
    for plane in stored_forms:
        np.testing.assert_array_equal(plane.read((rows, columns)), IMAGE[rows, columns])


@pytest.mark.parametrize("dtype", ["u1", "i1", "i2", "u2", "i4", "u4"])
@pytest.mark.parametrize("storage", ["plain", "gz", "fz"])
def test_masks_of_any_type_with_the_top_bit_set_mask_the_same_pixels(dtype, storage, tmp_path):
    top = 8 * np.dtype(dtype).itemsize - 1
    mask = np.zeros(SHAPE, f"u{dtype[1]}")
    mask[3, 4], mask[9, 9], mask[20, 30] = 1 << top, 1 << top | 1, 1
    path = tmp_path / "bits.fits"
    if storage == "fz":
        write_extensions(path, fits.CompImageHDU(mask.view(dtype), compression_type="GZIP_1"))
    else:
        path = write_bare(path, mask.view(dtype))
    keywords = {"masks": gzipped(path) if storage == "gz" else path}
    frame = write(tmp_path / "a.fits")
    for bits, masked in (([top], [[3, 4], [9, 9]]), ([0], [[9, 9], [20, 30]]), ([1, top - 1], [])):
        blank = np.isnan(coadd_in_place(frame, fatal_bits=bits, **keywords)["coadd-int"])
        assert np.argwhere(blank).tolist() == masked


def test_unpacking_in_strips_keeps_integers_until_a_blank_turns_up(tmp_path):
    bits = np.full(SHAPE, -32768, np.int16)
    assert first_look._spool(ArrayPlane(bits), tmp_path / "0", "mask", 640).dtype == bits.dtype
    late = np.where(np.arange(64)[:, None] == 50, 0, COUNTS + (COUNTS == 0)).astype(np.uint16)
    with FitsFile(tiled(late, blank=-32768)(tmp_path / "a.fits")) as file:
        spooled = first_look._spool(file.plane(), tmp_path / "0", "data", 640)
    np.testing.assert_array_equal(spooled.read((slice(0, 64), slice(0, 64))), np.where(late, late, np.nan))


def test_a_compressed_file_is_unpacked_once_whatever_its_planes_and_the_tiles(tmp_path, monkeypatch):
    opened, sections = [], []
    open_stream, read = compressed.open_stream, compressed.TiledPlane.read
    # The pause lets a second thread ask for the file while the first unpacks it.
    monkeypatch.setattr(compressed, "open_stream", lambda path: opened.append(path) or sleep(0.2) or open_stream(path))
    monkeypatch.setattr(compressed.TiledPlane, "read", lambda *given: sections.append(given) or read(*given))
    cube = gzipped(write(tmp_path / "a.fits", noise(shape=(6, *SHAPE)), CTYPE3="TIME"))
    result = plain_coadd([cube, tiled(COUNTS)(tmp_path / "b.fits")], pixel_scale="0.1 arcsec", threads=2)
    assert min(result.grid.shape) > 512
    assert result["coadd-cov"].max() == pytest.approx(7, rel=1e-4)
    assert (opened, len(sections)) == ([cube], 1)


def test_a_copy_that_an_earlier_run_left_is_not_taken_for_a_changed_file(tmp_path):
    for seed in (1, 2):
        with FitsFile(gzipped(write(tmp_path / "a.fits", noise(seed)))) as file:
            plane = file.plane().unpacked(tmp_path)
        np.testing.assert_array_equal(plane.read((slice(0, 64), slice(0, 64))), noise(seed))


@pytest.mark.parametrize("kind", [VarianceUncertainty, InverseVariance])
def test_ccddata_keeps_its_uncertainty_and_mask_through_a_file(kind, tmp_path):
    values = np.full(SHAPE, 4.0 if kind is VarianceUncertainty else 0.25)
    image = CCDData(noise(), unit="adu", wcs=tan_wcs(), uncertainty=kind(values), mask=COUNTS == 0)
    image.write(tmp_path / "a.fits")
    for frame in (*frames_of([image]), *frames_of(tmp_path / "a.fits")):
        assert (frame.read().sigma == 2).all()
        assert np.argwhere(np.isnan(frame.read().data)).tolist() == [[5, 7]]


def test_each_plane_of_a_cube_in_memory_has_its_own_uncertainty():
    variances = VarianceUncertainty(np.array([1.0, 4, 9])[:, None, None] * np.ones(SHAPE))
    cube = CCDData(noise(shape=(3, *SHAPE)), unit="adu", wcs=tan_wcs(), uncertainty=variances)
    assert [frame.read().sigma[0, 0] for frame in frames_of([cube], {"cube": True})] == [1, 2, 3]


@pytest.mark.parametrize(
    ("shape", "keywords", "message"),
    [
        ((4, 64, 64), {}, "third axis of 4 planes.*instrument.cube"),
        ((5, 64, 64), {"CTYPE3": "FREQ"}, "CTYPE3 = 'FREQ'"),
        ((2, 3, 64, 64), {"CTYPE3": "TIME"}, r"more than three axes \(64 x 64 x 3 x 2\)"),
    ],
)
def test_other_extra_axes_are_refused(shape, keywords, message, tmp_path):
    with pytest.raises(InputError, match=f"a.fits: .*{message}"):
        frames_of(write(tmp_path / "a.fits", noise(shape=shape), **keywords))

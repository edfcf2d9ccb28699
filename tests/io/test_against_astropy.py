"""The hand-written readers against astropy on generated files, and on damaged ones."""

import gzip
import io
import warnings

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from awaic_instruments.generic import Generic
from hypothesis import given, settings
from hypothesis import strategies as st

from awaic import InputError
from awaic.plugin import FitsFile

SHAPE = (23, 31)
MATRICES = ("CD", "PC", "PC001", "PC01", "CROTA")
DISTORTIONS = ("", "SIP", "TPV", "ZPN")


def made_file(random):
    """The bytes of a file in some mixture of the conventions."""
    pick = lambda choices: choices[random.integers(len(choices))]  # noqa: E731
    distortion, form, step = pick(DISTORTIONS), pick(MATRICES), 10 ** random.uniform(-5, -2)
    form = "CD" if distortion == "TPV" else form  # astropy misreads it with any other
    code = {"": pick(("TAN", "SIN", "ARC", "STG", "ZEA", "CAR", "AIT")), "SIP": "TAN-SIP"}.get(distortion, distortion)
    axes, turn = pick((("RA--", "DEC-"), ("GLON", "GLAT"))), random.uniform(0, 2 * np.pi)
    cards = {f"CTYPE{n}": f"{axis}-{code}" for n, axis in enumerate(axes, 1)}
    cards |= {"CRVAL1": random.uniform(0, 360), "CRVAL2": random.uniform(-89, 89)}
    cards |= {"CRPIX1": random.uniform(-50, 80), "CRPIX2": random.uniform(-50, 80)}
    steps, rotation = (
        np.array([pick((-1, 1)) * step, step]),
        np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]),
    )
    names = {"CD": "CD{}_{}", "PC": "PC{}_{}", "PC001": "PC00{}00{}", "PC01": "PC0{}_0{}"}
    if form != "CD":
        cards |= {"CDELT1": steps[0], "CDELT2": steps[1]}
    for j, i in np.ndindex(2, 2) if form != "CROTA" else ():
        cards[names[form].format(j + 1, i + 1)] = rotation[j, i] * (steps[j] if form == "CD" else 1)
    cards |= {"CROTA2": np.degrees(turn)} if form == "CROTA" else {}
    cards |= {
        "SIP": {"A_ORDER": 2, "B_ORDER": 3, "A_2_0": 1e-4, "A_0_0": 0.3, "B_1_2": -2e-6},
        "TPV": {"PV1_1": 1.001, "PV2_1": 0.999, "PV1_4": 1e-4 / step, "PV2_7": 1e-6 / step**2},
        "ZPN": {"PV2_1": 1.0, "PV2_3": 40.0},
    }.get(distortion, {})
    cards |= pick(({}, {"RADESYS": "FK5", "EQUINOX": 1975.0}, {"EQUINOX": 2000.0})) if axes[0] == "RA--" else {}
    data = (random.random(SHAPE) * 120).astype(pick(("u1", "i2", "u2", "i4", "u4", "i8", "f4", "f8")))
    kind = pick((fits.PrimaryHDU, fits.ImageHDU, *[fits.CompImageHDU] * (data.dtype.str[1:] in ("i2", "u2", "i4"))))
    image = kind(data, fits.Header(cards))
    if data.dtype.kind == "f" and random.random() < 0.4:
        image.scale("int16", bscale=0.01, bzero=30)
    table = fits.BinTableHDU.from_columns([fits.Column("a", "PJ()", array=[[1, 2], [3]])])
    hdus = fits.HDUList([image] if kind is fits.PrimaryHDU else [fits.PrimaryHDU(), table, image])
    hdus.writeto(buffer := io.BytesIO())
    return buffer.getvalue()


def test_pixels_and_positions_are_astropys(tmp_path):
    x, y = np.meshgrid([0, 15, 30], [0, 9, 22])
    for seed in range(150):
        content, path = made_file(np.random.default_rng(seed)), tmp_path / f"{seed}.fits"
        path.write_bytes(gzip.compress(content, 1) if seed % 5 == 0 else content)
        with FitsFile(path) as file, fits.open(path) as hdus, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            geometry, pixels = file.geometry(), file.plane().read((slice(0, SHAPE[0]), slice(0, SHAPE[1])))
            np.testing.assert_allclose(pixels, hdus[-1].data, rtol=1e-6, atol=1e-5, err_msg=str(seed))
            theirs = WCS(hdus[-1].header).pixel_to_world(x, y).icrs.cartesian.get_xyz(-1).value
        assert np.abs(geometry.to_pixels(theirs) - np.stack([x, y], axis=-1)).max() < 0.01, seed


@pytest.mark.parametrize(
    "matrix", [{"CROTA2": 30.0}, {"PC1_1": 0.75**0.5, "PC1_2": 0.5, "PC2_1": -0.5, "PC2_2": 0.75**0.5}]
)
def test_tpv_is_in_degrees_whatever_form_the_matrix_has(matrix):
    cards = {"CTYPE1": "RA---TPV", "CTYPE2": "DEC--TPV", "PV1_1": 1.0, "PV2_1": 1.0, "PV1_4": 0.1}
    cd = {"CD1_1": -0.01 * 0.75**0.5, "CD1_2": -0.005, "CD2_1": -0.005, "CD2_2": 0.01 * 0.75**0.5}
    image = fits.PrimaryHDU(np.zeros(SHAPE), fits.Header(cards | matrix | {"CDELT1": -0.01, "CDELT2": 0.01}))
    theirs = WCS(fits.Header(cards | cd)).pixel_to_world(30, 22).icrs.cartesian.xyz.value
    np.testing.assert_allclose(FitsFile(fits.HDUList([image])).geometry().to_pixels(theirs), (30, 22), atol=0.01)


def read_whole(content, path):
    """As a run does. Nothing but an InputError may come of it."""
    path.write_bytes(content)
    try:
        with FitsFile(path) as file:
            for frame in Generic().frames(file):
                frame.data.read(tuple(slice(0, min(size, 64)) for size in frame.shape))
    except InputError:
        pass


VALUES = st.sampled_from(
    ["", "''", "'", "T", "0", "-1", "1E308", "1E-320", "NAN", "(1,2)", "99999999999", "'A&'", "2.5", "3"]
)


@settings(max_examples=400)
@given(
    st.integers(0, 40),
    st.lists(st.tuples(st.integers(0, 10_000), VALUES | st.binary(max_size=12)), max_size=4),
    st.floats(0, 3),
)
def test_damaged_files_are_refused_cleanly(tmp_path_factory, seed, changes, kept):
    content = bytearray(made_file(np.random.default_rng(seed)))
    cards = [at for at in range(0, len(content), 80) if content[at + 8 : at + 10] == b"= "]
    for place, value in changes:
        at = cards[place % len(cards)]
        if isinstance(value, str):
            content[at + 10 : at + 80] = value.rjust(20).ljust(70).encode()
        else:
            content[at + place % 30 : at + place % 30 + len(value)] = value
    read_whole(bytes(content[: int(kept * len(content))]), tmp_path_factory.getbasetemp() / "damaged.fits")


def test_a_logical_value_is_no_size(tmp_path):
    content = made_file(np.random.default_rng(0))
    at = content.index(b"NAXIS1  =")
    (tmp_path / "a.fits").write_bytes(content[: at + 10] + b"T".rjust(20) + content[at + 30 :])
    with pytest.raises(InputError, match="NAXIS1"), FitsFile(tmp_path / "a.fits") as file:
        list(Generic().frames(file))

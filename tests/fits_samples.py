"""Small FITS files for the tests of reading, and the frames that a run makes of them."""

import gzip

import numpy as np
from astropy.io import fits
from support import plain_coadd, tan_wcs

from awaic._config.configuration import Configuration
from awaic._config.settings import Settings
from awaic._plan.reading import read_headers

SHAPE = (64, 64)


def noise(seed=0, level=100.0, shape=SHAPE):
    return np.random.default_rng(seed).normal(level, 3, shape).astype(np.float32)


def filled(value, dtype=np.float32, shape=SHAPE):
    return np.full(shape, value, dtype)


def one_bit_each(dtype, bits):
    """A mask whose first row has bit n in column n."""
    mask = np.zeros(SHAPE, f"u{np.dtype(dtype).itemsize}")
    mask[0, :bits] = 1 << np.arange(bits)
    return mask.view(dtype)


def dropped_bits(frame, bits):
    return np.flatnonzero(np.isnan(frame.read().data[0, :bits])).tolist()


def cards(keywords):
    return {key.replace("__", "-"): value for key, value in keywords.items()}


def header(shift=(0, 0), scale=1.0, **keywords):
    """A TAN header. Two underscores in a keyword stand for a hyphen."""
    made = tan_wcs(scale=scale, shift=shift).to_header()
    made.update(cards(keywords))
    return made


def write(path, data=None, shift=(0, 0), **keywords):
    fits.writeto(path, noise() if data is None else data, header(shift, **keywords))
    return path


def write_bare(path, data, **keywords):
    """With no WCS."""
    fits.writeto(path, data, fits.Header(cards(keywords)))
    return path


def write_extensions(path, *hdus, **keywords):
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(cards(keywords))), *hdus]).writeto(path)
    return path


def gzipped(path):
    packed = path.with_name(path.name + ".gz")
    packed.write_bytes(gzip.compress(path.read_bytes(), 1))
    path.unlink()
    return packed


def with_raw_cards(path, *texts):
    """Put cards that astropy would not write in place of the file's SPARE cards."""
    content = bytearray(path.read_bytes())
    for text in texts:
        at = content.index(b"SPARE")
        content[at : at + 80] = text.encode("latin-1").ljust(80)
    path.write_bytes(content)
    return path


def intake_of(paths, instrument=None, **keys):
    settings = Settings()
    settings.update({"input": {"frames": paths, **keys}, "instrument": instrument or {}})
    settings.update(dict.fromkeys(("background", "outliers", "qa")))
    intake = read_headers(Configuration(settings))
    intake.settle(skip_bad=False)
    return intake


def frames_of(paths, instrument=None, **keys):
    return intake_of(paths, instrument, **keys).frames


def coadd_in_place(frames, instrument=None, **keywords):
    """On the grid of `header()`."""
    return plain_coadd(frames, grid=tan_wcs(), options={"instrument": instrument or {}}, **keywords)

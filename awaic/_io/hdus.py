"""The HDUs of a file: where they are and what their cards say.

astropy takes several milliseconds to open a file with a long header, and decompresses all of a gzipped one to do so.
This reads no further than it is asked to, and leaves the values of the cards to astropy.
"""

import bz2
import gzip
import itertools
import lzma
import math
import zlib
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import IO, Any

import numpy as np
from astropy.io import fits

from awaic._errors import InputError
from awaic._model import wcs_cards

STORED_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError)
"""What the decompressors raise."""

_BLOCK = 2880
_MOST_BLOCKS = 10_000
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_ARCHIVES = (b"PK\x03\x04", b"\x1f\x9d")


class StoredHDU:
    """An HDU in a file. `offset` is that of its data, once the file is decompressed."""

    def __init__(self, text: str, offset: int) -> None:
        self.offset = offset
        self._cards = [text[start : start + 80] for start in range(0, len(text), 80)]
        keys = [card[:8].rstrip() for card in self._cards]
        for number in range(len(keys)) if "HIERARCH" in text else ():
            if keys[number] == "HIERARCH":
                keys[number] = " ".join(self._cards[number][8:].partition("=")[0].split())
        # Backwards, so that the first of two cards with one keyword holds.
        self._places = dict(zip(map(str.upper, reversed(keys)), range(len(keys) - 1, -1, -1), strict=True))
        self.tiled = self.value("ZIMAGE") is True
        prefix = "Z" * self.tiled
        self.bitpix = self._integer(f"{prefix}BITPIX")
        self.shape = self._axes(prefix)
        self.is_image = self.tiled or (self.value("XTENSION") in (None, "IMAGE") and self.value("GROUPS") is not True)
        if self.bitpix not in STORED_TYPES:
            raise InputError(f"it is damaged: BITPIX = {self.bitpix} is not a type of pixel")

    @property
    def name(self) -> str:
        return str(self.value("EXTNAME") or ("PRIMARY" if "SIMPLE" in self._places else ""))

    @property
    def version(self) -> Any:
        return self.value("EXTVER") or 1

    @property
    def end(self) -> int:
        """Where the next HDU starts."""
        axes = self._axes("") if self.tiled else self.shape
        count = math.prod(axes[:-1] if self.value("GROUPS") is True else axes) if axes else 0
        size = abs(self._integer("BITPIX")) // 8 * self._integer("GCOUNT", 1) * (count + self._integer("PCOUNT", 0))
        return self.offset + -(-size // _BLOCK) * _BLOCK

    def value(self, key: str) -> Any:
        key = key.upper().removeprefix("HIERARCH ")
        if (place := self._places.get(key)) is None:
            return None
        following = itertools.islice(self._cards, place + 1, None)
        text = self._cards[place] + "".join(itertools.takewhile(lambda card: card.startswith("CONTINUE"), following))
        if (plain := text[10:30].strip()).isdecimal() and text[8] == "=" and text[30] in " /":
            return int(plain)
        return _value_of(fits.Card.fromstring(text), text)

    def wcs_cards(self) -> list[str]:
        return self._cards

    def _axes(self, prefix: str) -> tuple[int, ...]:
        return tuple(self._integer(f"{prefix}NAXIS{n}") for n in range(self._integer(f"{prefix}NAXIS"), 0, -1))

    def _integer(self, key: str, default: int | None = None) -> int:
        value = self.value(key)
        value = default if value is None else value
        if not isinstance(value, int) or isinstance(value, bool) or (value < 0 and not key.endswith("BITPIX")):
            raise InputError(f"it is damaged: {key} is {'missing' if value is None else repr(value)}")
        return value


class HeldHDU:
    """An astropy HDU, or anything else with its `header`, `data` and `shape`."""

    def __init__(self, hdu: Any) -> None:
        self.hdu = hdu
        self.name, self.version, self.is_image = hdu.name, hdu.ver, hdu.is_image

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.hdu.shape) if self.is_image else ()

    def value(self, key: str) -> Any:
        header = self.hdu.header
        return _value_of(header.cards[key]) if key in header else None

    def wcs_cards(self) -> list[str]:
        with wcs_cards.quietly():
            return [card.image for card in self.hdu.header.cards if wcs_cards.is_wcs_keyword(card.rawkeyword)]

    def pixels(self) -> np.ndarray:
        try:
            with wcs_cards.quietly():
                return np.asarray(self.hdu.data)
        except (OSError, TypeError, ValueError) as error:
            raise InputError(f"its pixels cannot be read; is its file closed or truncated? ({error})") from error


def _value_of(card: fits.Card, text: str = "") -> Any:
    """None for a blank value, and the bare text of one that breaks the standard, such as a string without quotes."""
    with wcs_cards.quietly():
        try:
            value = card.rawvalue
        except (fits.VerifyError, ValueError):
            value = (text or card.image)[8:].split("/")[0].strip(" '=")
    if isinstance(value, str):
        # astropy leaves the equals sign in the value if no space follows it.
        return (value[1:].split("/")[0].strip(" '") if value.startswith("=") else value.strip()) or None
    return None if isinstance(value, fits.Undefined) else value


def open_stream(path: Path) -> tuple[IO[bytes], bool]:
    """The file's bytes, and whether they have to be decompressed as they are read."""
    try:
        file = path.open("rb")
        start = file.peek(8)
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror})") from error
    except UnicodeError as error:
        raise InputError("cannot be read (the locale's encoding cannot spell its name)") from error
    for magic, opener in _OPENERS.items():
        if start.startswith(magic):
            file.close()
            return opener(path, "rb"), True
    return file, False


def scan(stream: IO[bytes]) -> Iterator[StoredHDU]:
    """Each HDU in turn. Anything after the last one is ignored."""
    start = 0
    try:
        while True:
            stream.seek(start)
            block = stream.read(_BLOCK)
            if not block.startswith(b"XTENSION" if start else b"SIMPLE"):
                if start:
                    return
                raise InputError(_what_it_is(block))
            hdu = _read_header(stream, block, start)
            yield hdu
            start = hdu.end
    except (*DAMAGE, OverflowError) as error:
        raise InputError(f"it is truncated or damaged ({error})") from error


def _read_header(stream: IO[bytes], block: bytes, start: int) -> StoredHDU:
    blocks = [block]
    while not _holds_end(blocks[-1]):
        if len(blocks[-1]) < _BLOCK or len(blocks) > _MOST_BLOCKS:
            raise InputError("it is truncated or damaged: a header has no END")
        blocks.append(stream.read(_BLOCK))
    text = b"".join(blocks).replace(b"\0", b" ").decode("ascii", "replace").replace("\ufffd", "?")
    return StoredHDU(text.ljust(_BLOCK * len(blocks)), start + _BLOCK * len(blocks))


def _holds_end(block: bytes) -> bool:
    return b"END" in block and any(block[at : at + 8].rstrip(b" \0") == b"END" for at in range(0, len(block), 80))


def _what_it_is(start: bytes) -> str:
    if not start:
        return "the file is empty"
    if start.lstrip(b"\xef\xbb\xbf \r\n\t").startswith(b"<"):
        return "it is a web page, not a FITS file; download it again"
    if start.startswith(b"version https://git-lfs"):
        return "it is a Git LFS pointer, not a FITS file; fetch it with git lfs pull"
    if start.startswith(_ARCHIVES) or start[257:262] == b"ustar":
        return "it is an archive, not a FITS file; unpack it first"
    return "it is not a FITS file"

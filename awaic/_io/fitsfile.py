"""An input file as an instrument profile sees it: headers now, pixels later."""

import math
import os
import re
from collections.abc import Iterator, Set
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from awaic._errors import InputError
from awaic._io.compressed import StreamPlane, TiledPlane
from awaic._io.hdus import STORED_TYPES, HeldHDU, StoredHDU, open_stream, scan
from awaic._io.head_files import head_beside, read_head
from awaic._model import wcs_cards
from awaic._model.geometry import Geometry
from awaic._model.planes import ArrayPlane, Plane, RawPlane, physical

Extension = int | str | tuple[str, int]

_NO_VALUE = {"nan", "none", "null", "n/a", "na", "indef", "unknown", "undefined"}
_PLACEHOLDER = re.compile(r"-99+(\.(0|9+))?")
_COMPRESSED_SUFFIXES = (".gz", ".fz", ".bz2", ".xz")
# No general-purpose compressor does better than this on anything but a constant.
_BEST_COMPRESSION = 100_000
MOST_FRAMES, MOST_PIXELS = 100_000, 10**10


class FitsFile:
    """One input, on disk or in memory. It is open only while a profile looks at it, but its planes stay valid.

    An ``hdu`` argument is an index, an EXTNAME, or a pair of EXTNAME and EXTVER. None means the first image.
    Methods raise `InputError` with the cause alone: the pipeline adds the file's name.

    Attributes
    ----------
    name : str
        The file's name without its directory.
    path : `~pathlib.Path` or None
        None for an image in memory.
    inputs : set of str
        The names of all the files that the run was given, without ``.gz`` or ``.fz``. With it a profile can pass over
        a file that is an earlier form of another.
    """

    def __init__(self, source: Path | list[Any], name: str = "", wcs: WCS | None = None) -> None:
        self.path = source if isinstance(source, Path) else None
        self.name = name or (self.path.name if self.path else "image")
        self.inputs: Set[str] = frozenset()
        self._wcs = wcs
        self._sidecars: list[FitsFile] = []
        self._remarks: list[str] = []
        self._head_cards: list[list[str]] | None = None
        self._passed_over = ""
        self._chips: dict[Geometry, int] = {}
        self._why_unsolved = "no celestial WCS; solve its astrometry first"
        self._held = ExitStack()
        self._hdus: list[StoredHDU | HeldHDU] = []
        self._unread: Iterator[StoredHDU | HeldHDU]
        self._astropy = None if isinstance(source, Path) else source
        self._streamed = False
        if isinstance(source, Path):
            stream, self._streamed = open_stream(source)
            self._unread = scan(self._held.enter_context(stream))
        else:
            self._unread = map(HeldHDU, source)
        try:
            if self.find(0) is None:
                raise InputError("it holds no image")
        except BaseException:
            self._held.close()
            raise

    def __enter__(self) -> "FitsFile":
        return self

    def __exit__(self, *_: object) -> None:
        self._held.close()

    def images(self, name: str | None = None) -> list[int]:
        """The indices of the HDUs that hold an image: all of them, or those with this EXTNAME."""
        return [n for n, hdu in self._each() if _holds_image(hdu) and (not name or hdu.name.upper() == name.upper())]

    def find(self, hdu: Extension) -> int | None:
        """The index of an HDU, or None if the file has no such HDU."""
        if isinstance(hdu, int):
            return next((n for n, _ in self._each() if n == hdu), None)
        name, version = (hdu, None) if isinstance(hdu, str) else hdu
        named = ((n, each) for n, each in self._each() if each.name.upper() == name.upper())
        return next((n for n, each in named if version in (None, each.version)), None)

    def header(self, hdu: Extension | None = None) -> fits.Header:
        """The header of an HDU. It must not be changed. `keyword` is much quicker."""
        index = self._index(hdu)
        with wcs_cards.quietly():
            return self._opened()[index].header

    def keyword(self, *keys: str, hdu: Extension | None = None) -> Any:
        """The value of the first of `keys` that is in the HDU's header or else the primary one; None if none is.

        A blank value counts as none.
        """
        index = (self._first_image() or 0) if hdu is None else self._index(hdu)
        if "FLXSCALE" in keys and (cards := [card for card in self._head(index) if card.startswith("FLXSCALE")]):
            return cards[0][10:].partition("/")[0].strip()
        own = self._hdus[index]
        places = (own,) if own is self._hdus[0] else (own, self._hdus[0])
        values = (place.value(key) for key in keys for place in places)
        return next((value for value in values if value is not None), None)

    def number(self, *keys: str, hdu: Extension | None = None) -> float | None:
        """As `keyword`, for a number. It may be written as a string. NaN, -999 and the like count as none."""
        for key in keys:
            value = self.keyword(key, hdu=hdu)
            if value is None or str(value).lower() in _NO_VALUE:
                continue
            try:
                number = float(str(value).upper().replace("D", "E"))
            except ValueError:
                raise InputError(f"keyword {key} = {value!r} is not a number") from None
            if math.isfinite(number) and not _PLACEHOLDER.fullmatch(str(number)):
                return number
        return None

    def plane(self, hdu: Extension | None = None) -> Plane:
        """The pixels of a two-dimensional image. Extra axes of length 1 are ignored."""
        shape = self._image(hdu).shape
        if math.prod(shape[:-2]) != 1:
            raise InputError(f"it has more than two axes ({_spell(shape)}); extract the planes that you want")
        return self.planes(hdu)[0]

    def planes(self, hdu: Extension | None = None) -> list[Plane]:
        """The planes of a cube, or the one plane of an image."""
        image = self._image(hdu)
        if sum(size > 1 for size in image.shape[:-2]) > 1:
            raise InputError(f"it has more than three axes ({_spell(image.shape)}); extract the planes that you want")
        count, shape = math.prod(image.shape[:-2]), (image.shape[-2], image.shape[-1])
        if count > MOST_FRAMES or math.prod(shape) > MOST_PIXELS:
            raise InputError(
                f"its header claims {_spell(image.shape)} pixels, and the limits are {MOST_FRAMES:,} planes of "
                f"{MOST_PIXELS:,} pixels"
            )
        if isinstance(image, HeldHDU):
            return [ArrayPlane(array) for array in _without_blanks(image).reshape(count, *shape)]
        assert self.path
        stored, scaling = STORED_TYPES[image.bitpix], _scaling(image)
        size, held = math.prod(shape) * np.dtype(stored).itemsize, self.path.stat().st_size
        if image.tiled or self._streamed:
            _check_size(count * size, held * _BEST_COMPRESSION, held, image.shape)
        else:
            _check_size(image.offset + count * size, held, held, image.shape)
        if image.tiled:
            return [TiledPlane(self.path, self._index(hdu), n, shape, scaling) for n in range(count)]
        raw = [RawPlane(self.path, image.offset + n * size, shape, stored, *scaling) for n in range(count)]
        return [StreamPlane(self.path, plane) if self._streamed else plane for plane in raw]

    def geometry(self, hdu: Extension | None = None) -> Geometry:
        """The shape and astrometry of an image, with any distortion tables that the file holds.

        If the image has no WCS, the geometry is not ``solved``.
        """
        image = self._image(hdu)
        try:
            wcs = self._wcs or self._read_wcs(self._index(hdu))
        except wcs_cards.Unsolved as error:
            wcs, self._why_unsolved = None, str(error)
        geometry = Geometry(wcs, (image.shape[-2], image.shape[-1]))
        self._chips[geometry] = self._index(hdu)
        return geometry

    def hdu_of(self, geometry: Geometry) -> int | None:
        """The HDU from which `geometry` made this one; None if it did not."""
        return self._chips.get(geometry)

    def _read_wcs(self, index: int) -> WCS:
        image, primary = self._hdus[index], self._hdus[0]
        cards = image.wcs_cards()
        if image is not primary and (image.value("INHERIT") is True or image.value("CTYPE1") is None):
            cards = _overlaid(primary.wcs_cards(), cards)
        if solved := self._head(index):
            whole = any(card.startswith(("CD1_1", "PC1_1")) for card in solved)
            kept = (
                [card for card in cards if card.startswith(("CTYPE", "CUNIT", "RADE", "EQUINOX"))] if whole else cards
            )
            cards = _overlaid([card.replace("-SIP", "    ") if whole else card for card in kept], solved)
        resampled = "A_ORDER" in "".join(card[:8] for card in cards) and any(
            self.keyword(key, hdu=index) for key in ("NDRIZIM", "D001DATA", "RESAMPT1")
        )
        return wcs_cards.parse_cards(cards, self._tables, self._remarks, resampled)

    def _head(self, index: int) -> list[str]:
        """The cards that a .head file has for an image."""
        if self._head_path is None:
            return []
        if self._head_cards is None:
            self._head_cards = read_head(self._head_path)
        chips = self.images("SCI") if 0 < len(self.images("SCI")) == len(self._head_cards) else self.images()
        if index in chips[len(self._head_cards) :] and self._hdus[index].value("CTYPE1") is not None:
            raise InputError(f"{self._head_path.name} has {len(self._head_cards)} headers for its {len(chips)} images")
        return self._head_cards[chips.index(index)] if index in chips[: len(self._head_cards)] else []

    @cached_property
    def _head_path(self) -> Path | None:
        return self.path and head_beside(self.path)

    def sidecar(self, *names: str) -> "FitsFile | None":
        """The first of these files that lies beside this one, plain or compressed; None if none does."""
        if self.path is None:
            return None
        folder, own = os.path.dirname(self.path), plain_name(self.name)  # noqa: PTH120
        for name in (name for name in map(plain_name, names) if name != own):
            for path in (f"{folder}{os.sep}{name}{suffix}" for suffix in ("", *_COMPRESSED_SUFFIXES)):
                if os.access(path, os.F_OK):
                    with naming(f"its sidecar {Path(path).name}"):
                        self._sidecars.append(self._held.enter_context(_Sidecar(Path(path))))
                    return self._sidecars[-1]
        return None

    def warn(self, remark: str) -> None:
        """Tell the user something about this file. Files with the same remark are named together in the summary."""
        self._remarks.append(remark)

    def pass_over(self, reason: str) -> None:
        """Say what the file was taken for, if it gives no frame: "a weight map", for instance."""
        self._passed_over = reason

    def _each(self) -> Iterator[tuple[int, StoredHDU | HeldHDU]]:
        """The HDUs, read only as far as the caller goes."""
        index = 0
        while True:
            if index == len(self._hdus):
                if (hdu := next(self._unread, None)) is None:
                    return
                self._hdus.append(hdu)
            yield index, self._hdus[index]
            index += 1

    def _first_image(self) -> int | None:
        return next((n for n, hdu in self._each() if _holds_image(hdu)), None)

    def _index(self, hdu: Extension | None) -> int:
        index = self._first_image() if hdu is None else self.find(hdu)
        if index is None:
            raise InputError("it holds no image" if hdu is None else f"it has no HDU {hdu!r}")
        return index

    def _image(self, hdu: Extension | None) -> StoredHDU | HeldHDU:
        image = self._hdus[self._index(hdu)]
        if not _holds_image(image):
            raise InputError(f"HDU {hdu!r} holds no image")
        return image

    def _opened(self) -> Any:
        if self._astropy is None:
            try:
                with wcs_cards.quietly():
                    self._astropy = self._held.enter_context(fits.open(self.path, memmap=False))
            except Exception as error:  # astropy and the decompressors raise many kinds
                raise InputError(f"it is truncated or damaged ({error})") from error
        return self._astropy

    def _tables(self) -> fits.HDUList | None:
        return self._opened() if isinstance(self._opened(), fits.HDUList) else None


class _Sidecar(FitsFile):
    """Its faults are told as those of the frame, so they have to say which file is meant."""

    def plane(self, hdu: Extension | None = None) -> Plane:
        with naming(f"its sidecar {self.name}"):
            return super().plane(hdu)

    def planes(self, hdu: Extension | None = None) -> list[Plane]:
        with naming(f"its sidecar {self.name}"):
            return super().planes(hdu)


@contextmanager
def naming(what: str) -> Iterator[None]:
    """Turn whatever goes wrong in reading a file into an error that names it."""
    try:
        yield
    except InputError as error:
        raise InputError(str(error) if str(error).startswith(what) else f"{what}: {error}") from error


def _overlaid(under: list[str], over: list[str]) -> list[str]:
    """The cards of both, less those of the first that the second has too, or has in another form."""
    keys = {card[:8] for card in over}
    other_forms = ("PC", "CDELT", "CROTA") if "CD1_1   " in keys else ("CD1", "CD2") if "PC1_1   " in keys else ()
    return [card for card in under if card[:8] not in keys and not card.startswith(other_forms)] + over


def plain_name(name: str) -> str:
    """A file's name without the suffix of a compressor."""
    return name.rpartition(".")[0] if name.lower().endswith(_COMPRESSED_SUFFIXES) else name


def _holds_image(hdu: StoredHDU | HeldHDU) -> bool:
    return bool(hdu.is_image) and len(hdu.shape) > 1 and all(hdu.shape)


def _scaling(image: StoredHDU) -> tuple[float, float, int | None]:
    numbers = []
    for key, default in (("BSCALE", 1.0), ("BZERO", 0.0)):
        value = image.value(key)
        try:
            numbers.append(default if value is None else float(value))
        except (TypeError, ValueError):
            raise InputError(f"keyword {key} = {value!r} is not a number") from None
    blanks = [value for key in ("BLANK", "ZBLANK") if isinstance(value := image.value(key), int)]
    return numbers[0], numbers[1], blanks[0] if blanks else None


def _check_size(claimed: int, most: int, held: int, shape: tuple[int, ...]) -> None:
    if claimed > most:
        raise InputError(
            f"it is truncated: its header claims {_spell(shape)} pixels, which need {claimed:,} bytes, "
            f"but the file holds {held:,}"
        )


def _spell(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape[::-1]))


def _without_blanks(image: HeldHDU) -> np.ndarray:
    """astropy leaves BLANK pixels in integer data that it does not have to scale."""
    data, blank = image.pixels(), image.value("BLANK")
    if data.dtype.kind not in "iu" or not isinstance(blank, int):
        return data
    return physical(data, 1, 0, blank + (int(image.value("BZERO") or 0) if data.dtype.kind == "u" else 0))

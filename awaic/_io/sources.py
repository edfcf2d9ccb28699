"""Every way of naming or holding images, as one list of sources."""

import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.nddata import Cutout2D, NDData
from astropy.units import Quantity
from astropy.wcs import WCS

from awaic._errors import InputError
from awaic._io.file_lists import expand
from awaic._io.fitsfile import MOST_FRAMES, FitsFile
from awaic._model import wcs_cards, wcs_fitting
from awaic._model.frame import ALL_BITS, Frame
from awaic._model.planes import ArrayPlane

_UNCERTAINTY_KINDS = {"std": "sigma", "var": "variance", "ivar": "weight"}
_HDUS = (fits.PrimaryHDU, fits.ImageHDU, fits.CompImageHDU)


@dataclass(frozen=True, eq=False)
class Source:
    """A file, or an image in memory: an HDU, an HDUList, an NDData or an array."""

    item: Any
    label: str
    """For messages: the path, or the place in the argument."""

    @property
    def path(self) -> Path | None:
        return self.item if isinstance(self.item, Path) else None

    @property
    def identity(self) -> Any:
        """Equal for two mentions of one file, through any link."""
        if self.path is None:
            # One object twice is how a test or a script asks for two equal frames.
            return id(self)
        try:
            status = self.path.stat()
        except (OSError, ValueError):
            return self.path
        return (status.st_dev, status.st_ino) if status.st_ino else self.path.resolve()

    def open(self) -> FitsFile:
        item = self.item
        if isinstance(item, Path):
            return FitsFile(item)
        if isinstance(item, fits.HDUList | list):
            return FitsFile(item, self.label)
        if isinstance(item, _HDUS):
            return FitsFile([item], self.label)
        data = np.asarray(item if isinstance(item, np.ndarray) else item.data)
        if data.dtype.kind not in "biuf":
            raise InputError(f"its pixels are of type {data.dtype}, not real numbers")
        wcs = getattr(item, "wcs", None)
        if data.ndim < 2:
            raise InputError("it holds no image")
        return FitsFile([_ArrayHDU(data, _header_of(item))], self.label, fits_wcs(wcs, data.shape[-2:]))

    def complete(self, frame: Frame, plane: int) -> Frame:
        """Add what a CCDData holds beside its pixels and header. `plane` counts the frames of a cube."""
        if not _is_nddata(self.item):
            return frame
        uncertainty, mask = self.item.uncertainty, self.item.mask
        if uncertainty is not None:
            kind: Any = _UNCERTAINTY_KINDS.get(uncertainty.uncertainty_type)
            if kind is None:
                raise InputError("its uncertainty must be a standard deviation, a variance or an inverse variance")
            values = uncertainty.array
            wanted = self.item.unit and self.item.unit ** {"sigma": 1, "variance": 2, "weight": -2}[kind]
            if wanted and uncertainty.unit not in (None, wanted):
                values = uncertainty.quantity.to_value(wanted)
            frame = replace(frame, uncertainty=_spread(values, frame, plane), uncertainty_kind=kind)
        if mask is not None and np.ndim(mask) + bool(np.any(mask)):
            flags = _spread(np.asarray(mask, bool), frame, plane)
            frame = replace(frame, mask=flags, fatal_bits=ALL_BITS, saturation_bits=0)
        return frame


@dataclass(frozen=True)
class _ArrayHDU:
    """Stands in for an HDU. astropy's would refuse some types, and rewrite the header."""

    data: np.ndarray
    header: fits.Header
    name = "PRIMARY"
    ver = 1
    is_image = True

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape


def fits_wcs(wcs: Any, shape: tuple[int, ...]) -> WCS | None:
    """A copy of any kind of WCS. None if there is none, or if it is astropy's empty one."""
    if isinstance(wcs, WCS):
        return wcs.deepcopy() if wcs.has_celestial else None
    return None if wcs is None else wcs_fitting.from_any(wcs, (shape[0], shape[1]))


def _as_image(value: Any) -> Any:
    """One image in memory, however it is held, in a form that `Source` opens. None for anything else."""
    if isinstance(value, np.ma.MaskedArray | Quantity) and _is_image_array(value):
        return NDData(value)
    if isinstance(value, (fits.HDUList, *_HDUS)) or _is_nddata(value) or _is_image_array(value):
        return value
    if isinstance(value, Cutout2D):
        value = (value.data, value.wcs)
    if not (isinstance(value, tuple | list) and len(value) == 2 and isinstance(value[0], np.ndarray)):
        return None
    data, place = value
    if isinstance(place, fits.Header):
        return NDData(data, meta=place)
    is_wcs = hasattr(place, "pixel_to_world") or hasattr(place, "pixel_to_world_values")
    return NDData(data, wcs=place) if is_wcs or (place is None and isinstance(value, tuple)) else None


def _spread(values: np.ndarray, frame: Frame, plane: int) -> ArrayPlane:
    if np.ndim(values) > 2:
        values = values.reshape(-1, *values.shape[-2:])[plane]
    try:
        return ArrayPlane(np.broadcast_to(values, frame.shape))
    except ValueError:
        raise InputError(f"its mask or uncertainty has another shape, {np.shape(values)}, than its data") from None


def _is_nddata(item: Any) -> bool:
    return all(hasattr(item, name) for name in ("data", "wcs", "uncertainty", "mask", "meta"))


def _is_image_array(item: Any) -> bool:
    return isinstance(item, np.ndarray) and item.dtype.kind in "biuf" and item.ndim == 2


def _header_of(item: Any) -> fits.Header:
    meta = getattr(item, "meta", None) or {}
    with wcs_cards.quietly():
        header = meta.copy() if isinstance(meta, fits.Header) else fits.Header()
        for key, value in meta.items() if isinstance(meta, Mapping) and not len(header) else ():
            with suppress(ValueError, TypeError):
                header[key] = value
        header.remove("BLANK", ignore_missing=True)
        if getattr(item, "unit", None) is not None:
            header["BUNIT"] = item.unit.to_string()
    return header


def gather(value: Any, key: str, base: Path) -> list[Source]:
    """The sources that an option names: paths, globs, ``@list`` files, images in memory, or any sequence of them."""
    items = list(_flatten(value, key, base))
    if len(items) > MOST_FRAMES:
        raise InputError(f"{key}: there are {len(items):,} files, and the limit for a run is {MOST_FRAMES:,}")
    return [Source(item, str(item) if isinstance(item, Path) else f"{key}[{n}]") for n, item in enumerate(items)]


def _flatten(value: Any, key: str, base: Path) -> Iterable[Any]:
    if value is None:
        return
    if isinstance(value, str | os.PathLike):
        yield from expand(os.fspath(value), key, base)
    elif (image := _as_image(value)) is not None:
        yield image
    elif hasattr(value, "files_filtered"):  # ccdproc's ImageFileCollection, which is slow to import
        yield from (Path(name).absolute() for name in value.files_filtered(include_path=True))
    elif isinstance(value, Iterable) and not isinstance(value, Mapping | bytes) and getattr(value, "ndim", None) != 0:
        for each in value:
            yield from _flatten(each, key, base)
    else:
        raise InputError(
            f"{key}: needs paths, HDUs, CCDData or pairs of array and WCS, not {type(value).__name__} {value!r:.60}"
        )

"""A first look at each frame's pixels: unpack them if need be, and measure the level and the noise from a sample."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from awaic._config.registry import describe, installed
from awaic._errors import AwaicError, InputError
from awaic._io.compressed import StreamPlane
from awaic._model import robust
from awaic._model.cancel import raise_if_cancelled
from awaic._model.frame import Frame
from awaic._model.grid import Window, whole, window_shape
from awaic._model.planes import ArrayPlane, ModelledNoise, Plane, RawPlane
from awaic._model.raster import strips
from awaic._plan.padding import without_padding
from awaic._plan.sky_noise import between_stars, correlation, sky_noise

_BANDS = 8
_SAMPLE_PIXELS = 1 << 16
_SIGNATURE = 512
_UNPACKED_AT_ONCE = 1 << 23
MOST_BYTES = 16 * _UNPACKED_AT_ONCE
# ccdproc works on several float64 copies.
_DEVIATIONS_AT_ONCE = 1 << 17
_AGREEMENT = 1.25


@dataclass(frozen=True)
class Finding:
    frame: Frame
    """Ready for the stages."""
    why_empty: str = ""
    padded: bool = False
    """Whether pixels that only fill the image out were made blank."""
    signature: np.ndarray | None = None
    """Whether some pixels are above their neighbours, which copies of an exposure share."""
    few_values: bool = False


@dataclass(frozen=True)
class ConstantPlane:
    shape: tuple[int, int]
    value: float

    def read(self, window: Window, /) -> np.ndarray:
        return np.full(window_shape(window), self.value, np.float32)


@dataclass(frozen=True)
class _Deviation:
    """Photon and read noise, by ccdproc."""

    data: Plane
    gain: float
    read_noise: float

    @property
    def shape(self) -> tuple[int, int]:
        return self.data.shape

    def read(self, window: Window, /) -> np.ndarray:
        import astropy.units as u
        from astropy.nddata import CCDData
        from ccdproc import create_deviation

        counts = CCDData(self.data.read(window).astype(float).clip(0), unit=u.adu)
        gain, read_noise = self.gain * u.electron / u.adu, self.read_noise * u.electron
        # Without disregard_nan it complains to the root logger, even when no value is negative.
        made = create_deviation(counts, gain, read_noise, disregard_nan=True, add_keyword=False)
        return made.uncertainty.array.astype(np.float32)


def spooled_planes(frame: Frame, arrays_too: bool) -> dict[str, Plane]:
    """The planes that cannot be read a window at a time where the tasks run."""
    direct = (RawPlane, ConstantPlane) if arrays_too else (RawPlane, ConstantPlane, ArrayPlane)
    planes = {"data": frame.data, "uncertainty": frame.uncertainty, "mask": frame.mask}
    return {name: plane for name, plane in planes.items() if plane is not None and not isinstance(plane, direct)}


def look(frame: Frame, stem: Path, arrays_too: bool, noise: str) -> Finding:
    """Unpacked files start with `stem`."""
    for name, plane in spooled_planes(frame, arrays_too).items():
        with _blaming_profile(frame):
            plain = plane.unpacked(stem.parent) if isinstance(plane, StreamPlane) else _spool(plane, stem, name)
        frame = replace(frame, **{name: plain})  # type: ignore[arg-type]
    if frame.uncertainty is None and noise == "gain":
        frame = _with_detector_noise(frame, stem)
    sample, values = _sample(frame)
    if unpadded := values.size and without_padding(frame.data, sample, values):
        frame = replace(frame, data=_spool(unpadded, stem, "unpadded"))
        sample, values = _sample(frame)
    if not values.size:
        return Finding(frame, why_empty=_why_empty(frame))
    level, scatter = robust.median(values), sky_noise(sample, values)
    shares, unseen = correlation(sample) if scatter else ((), 1.0)
    if not scatter and abs(level) < 1e-8 * np.abs(values).max():
        level = 0.0
    if scatter and noise == "auto" and frame.uncertainty is None and not shares:
        scatter = between_stars(sample, scatter) if level - values.min() > 2.5 * scatter else scatter
    measured = replace(frame, raw_level=level, raw_noise=scatter * unseen, correlation=shares)
    flat, places = sample.ravel(), np.linspace(1, sample.size - 1, _SIGNATURE).astype(int) % sample.size
    signature = (flat[places] > flat[places - 1]).astype(np.int8) - (flat[places] < flat[places - 1])
    return Finding(measured, padded=bool(unpadded), signature=signature, few_values=len(np.unique(values[::7])) <= 16)


def _sample(frame: Frame) -> tuple[np.ndarray, np.ndarray]:
    """Some bands of rows, and their finite values."""
    rows, columns = frame.shape
    height = max(_SAMPLE_PIXELS // (_BANDS * columns), 1)
    starts = np.linspace(0, rows - height, 2 * _BANDS + 1)[1::2].astype(int).tolist()
    windows = [(slice(start, start + height), slice(0, columns)) for start in starts]
    windows = windows if height * _BANDS < rows else [whole(frame.shape)]
    sample = np.vstack([frame.read(window, sigma=False).data for window in windows])
    if np.isfinite(sample).sum() < min(sample.size, 2000) / 4:
        sample = _best_part(frame)
    return sample, sample[np.isfinite(sample)]


def with_modelled_noise(frame: Frame, use_gain: bool) -> Frame:
    """The gain serves only if it explains the noise of the sky. Headers often hold a camera's setting instead."""
    if not frame.raw_noise:
        raise InputError(f"{frame.name}: it has no uncertainties, and no background noise from which to make them")
    gain = frame.gain if use_gain and frame.gain and frame.gain > 0 and frame.raw_level > 0 else None
    if gain:
        expected = np.sqrt(frame.raw_level / gain + ((frame.read_noise or 0) / gain) ** 2)
        gain = gain if 1 / _AGREEMENT < frame.raw_noise / expected < _AGREEMENT else None
    priors = ModelledNoise(frame.data, frame.raw_level, frame.raw_noise, gain)
    origin = "gain and background noise" if gain else "background noise"
    return replace(frame, uncertainty=priors, uncertainty_kind="sigma", uncertainty_origin=origin)


def _with_detector_noise(frame: Frame, stem: Path) -> Frame:
    if not frame.gain or frame.gain < 0 or frame.read_noise is None or frame.read_noise < 0:
        raise InputError('input.noise = "gain" needs its gain and read noise: set them under [instrument]')
    priors = _spool(_Deviation(frame.data, frame.gain, frame.read_noise), stem, "noise", _DEVIATIONS_AT_ONCE)
    return replace(frame, uncertainty=priors, uncertainty_kind="sigma", uncertainty_origin="gain and read noise")


@contextmanager
def _blaming_profile(frame: Frame) -> Iterator[None]:
    """A profile may bring its own kind of plane."""
    try:
        yield
    except (AwaicError, OSError, MemoryError):
        raise
    except Exception as error:
        offers = [offer for offer in installed().offers["instrument"] if offer.name == frame.profile]
        profile = offers[0] if offers else f"the instrument plugin {frame.profile!r}"
        raise InputError(f"{profile} could not read its pixels ({describe(error)})") from error


def _spool(plane: Plane, stem: Path, name: str, at_once: int = _UNPACKED_AT_ONCE, kind: Any = None) -> RawPlane:
    path, (rows, columns) = stem.with_suffix(f".{name}"), plane.shape
    height = max(at_once // columns, 1)
    with path.open("wb") as file:
        for start in range(0, rows, height):
            raise_if_cancelled()
            window = (slice(start, min(start + height, rows)), slice(0, columns))
            part = np.ascontiguousarray(plane.read(window))
            if part.shape != window_shape(window):
                raise ValueError(f"it gave an array of shape {part.shape} for a window of shape {window_shape(window)}")
            kind = kind or part.dtype
            if not np.can_cast(part.dtype, kind):
                break
            file.write(part.astype(kind, copy=False).data)
        else:
            return RawPlane(path, 0, (rows, columns), np.dtype(kind).str)
    # BLANK turns only some parts of an integer image into floats.
    return _spool(plane, stem, name, at_once // 2, np.promote_types(kind, part.dtype))


def _best_part(frame: Frame) -> np.ndarray:
    """The strip with the most good pixels, of a frame that is nearly all blank."""
    parts = (frame.read(window, sigma=False).data for window, _ in strips(frame.data))
    return max(parts, key=lambda part: np.isfinite(part).sum())


def _why_empty(frame: Frame) -> str:
    if not any(np.isfinite(part).any() for _, part in strips(frame.data)):
        return "every pixel is NaN"
    if frame.mask is not None and np.isfinite(_best_part(replace(frame, mask=None))).any():
        return "every pixel is masked"
    return "no pixel has a usable uncertainty"

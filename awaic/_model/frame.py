"""A frame: metadata, lazy pixels, and the corrections that are applied as they are read."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from astropy.wcs import WCS

from awaic._model.cancel import raise_if_cancelled
from awaic._model.geometry import Geometry
from awaic._model.grid import Grid, Window, whole
from awaic._model.mapping import PixelMapping
from awaic._model.pixel_kernels import blank_flagged, correct, repair
from awaic._model.planes import ModelledNoise, Plane, RawPlane, as_float32
from awaic._model.prf import PRF
from awaic._model.stars import STARS

if TYPE_CHECKING:
    from astropy.nddata import CCDData

ALL_BITS = 0xFFFFFFFF
_NO_VALUES = np.empty((0, 0), np.float32)
_NO_BITS = np.empty((0, 0), np.uint32)
_NO_BACKGROUND = np.zeros((1, 1))


@dataclass(frozen=True)
class Pixels:
    """A window of a frame, corrected. The arrays are the caller's own.

    Attributes
    ----------
    data : float32 array
        In the units of the products. NaN where a pixel is blank, masked or flagged, or has an unusable uncertainty.
    sigma : float32 array or None
        1-sigma priors in the same units, meaningful where `data` is finite.
    """

    data: np.ndarray
    sigma: np.ndarray | None


@dataclass(frozen=True, eq=False)
class Frame:
    """One exposure of one detector: immutable, lazy and cheap to pickle.

    An `InstrumentProfile` gives the fields down to `prf`. The pipeline sets the others.
    """

    name: str
    """Unique in a run: the file's name, and the chip or plane where a file holds several."""
    data: Plane
    geometry: Geometry
    _: KW_ONLY
    uncertainty: Plane | None = None
    uncertainty_kind: Literal["sigma", "variance", "weight"] = "sigma"
    """What `uncertainty` holds. A weight is an inverse variance."""
    mask: Plane | None = None
    fatal_bits: int | None = ALL_BITS
    """Template of the mask bits that drop a pixel. None makes the user give one."""
    saturation_bits: int = 0
    """Template of the mask bits that mean saturation."""
    unit: str | None = None
    """BUNIT, as the file spells it."""
    zero_point: float | None = None
    """The magnitude of one unit of `data`, with any exposure time already in it."""
    zero_point_error: float | None = None
    target_zero_point: float | None = None
    """The zero point that this instrument's co-adds customarily have."""
    telescope: str | None = None
    band: str | int | None = None
    wavelength: float | None = None
    """In micrometres."""
    mjd: float | None = None
    """The middle of the exposure."""
    exposure: float | None = None
    """In seconds."""
    gain: float | None = None
    """Electrons per unit of `data`."""
    read_noise: float | None = None
    """In electrons."""
    saturation: float | None = None
    """The stored value from which a pixel is saturated, where no mask says so."""
    section: Window | None = None
    """The part that holds the sky. The rest, such as overscan, is blank."""
    cut_from: tuple[int, int, int, int] | None = None
    """For a cutout: the detector's x and y of its first pixel, and the detector's width and height. Zones need it."""
    combined: bool = False
    """Whether it is itself a stack or a mosaic."""
    flux_scale: float | None = None
    """A factor that puts `data` on the scale of the other frames, such as SCAMP's FLXSCALE."""
    beam: tuple[float, float, float] | None = None
    """BMAJ, BMIN and BPA of a radio map, in degrees."""
    nominal_prf: PRF | None = None
    """A model of the instrument's PRF, for HiRes when none is given and none can be measured."""
    prf: PRF | None = None

    profile: str = ""
    """The name of the instrument profile that read it."""
    files: tuple[str, ...] = ()
    """The paths of the image and of its sidecars; empty for an image in memory."""
    uncertainty_origin: str = ""
    """How the pipeline made the uncertainties, if it did."""
    keywords: Mapping[str, Any] = field(default_factory=dict)
    """The header values that the run's stages asked for in their attribute ``keywords``; None if there is none."""
    columns: Mapping[str, float] = field(default_factory=dict)
    """What earlier stages measured of it, for ``frames.ecsv``."""
    stars: Plane | None = None
    """Its catalogue on disk, if stars were looked for. See `read_stars`."""
    weight: float = 1.0
    """Multiplies its weight in the co-add."""
    sidereal: Geometry | None = None
    """Its place among the stars, if `geometry` follows a moving object."""
    raw_level: float = 0.0
    """The median of the uncorrected pixels, from a sample."""
    raw_noise: float = 0.0
    """The background noise of the uncorrected pixels, from a sample."""
    correlation: tuple[float, ...] = ()
    """If it was resampled before: how its noise correlates between pixels that are 1, 2 and more apart."""
    scale: float = 1.0
    """The photometric factor: the `Scaler`'s, and any change of unit."""
    area_factor: float = 1.0
    """Output pixel area / nominal frame pixel area for units per pixel; 1 for surface brightness."""
    background: np.ndarray | None = None
    """Subtracted after scaling. See `Backgrounds`."""
    flagged: Plane | None = None
    """One row of sorted flat indices: the pixels that an `OutlierFlagger` rejected."""
    repaired: Plane | None = None
    """The same for the pixels that take the mean of their good neighbours."""
    saturated: Plane | None = None
    """The same for the saturated pixels that are left out, because other frames have good ones there."""

    def __repr__(self) -> str:
        return f"<Frame {self.name}, {self.shape[1]} x {self.shape[0]}>"

    @property
    def shape(self) -> tuple[int, int]:
        return self.geometry.shape

    @property
    def wcs(self) -> WCS:
        """A new WCS object, the caller's own."""
        return self.geometry.wcs

    @property
    def factor(self) -> float:
        """What `read` multiplies the stored values by."""
        return self.scale * self.area_factor

    @property
    def noise(self) -> float:
        """The measured background noise per pixel, in the units of `read`. It is 0 for a noiseless frame."""
        return self.raw_noise * self.factor

    @property
    def level(self) -> float:
        """The median value in the units of `read`."""
        return self.raw_level * self.factor - (0.0 if self.background is None else float(self.background.mean()))

    def mapping(self, grid: Grid) -> PixelMapping:
        """The mapping between this frame's pixels and those of a grid or tile."""
        return PixelMapping(self.geometry, grid)

    def read(self, window: Window | None = None, *, sigma: bool = True) -> Pixels:
        """Read a window, or the whole frame, with every correction so far applied.

        With ``sigma=False`` the uncertainties are not returned; they still blank the pixels where they are unusable.
        """
        raise_if_cancelled()
        window = window or whole(self.shape)
        if self.repaired is not None:
            return self._read_repaired(self.repaired, window, sigma)
        data = self.data.read_floats(window) if isinstance(self.data, RawPlane) else as_float32(self.data.read(window))
        if isinstance(self.uncertainty, ModelledNoise):
            priors = self.uncertainty.of(data) if sigma else None
        else:
            priors = None if self.uncertainty is None else self._read_sigma(self.uncertainty, window)
        bits = self.read_mask(window) if self.fatal_bits else None
        correct(
            data,
            _NO_VALUES if priors is None else priors,
            _NO_BITS if bits is None else bits,
            np.uint32(self.fatal_bits or 0),
            np.float32(self.factor),
            _NO_BACKGROUND if self.background is None else self.background,
            (window[0].start, window[1].start),
            self.shape,
        )
        for view, span, part in zip((data, data.T), window, self.section or (), strict=False):
            view[: max(part.start - span.start, 0)] = view[max(part.stop - span.start, 0) :] = np.nan
        for listed in (self.flagged, self.saturated):
            if listed is not None:
                indices = listed.read(whole(listed.shape))[0].astype(np.int64, copy=False)
                blank_flagged(data, indices, window[0].start, window[1].start, self.shape[1])
        return Pixels(data, priors if sigma else None)

    def read_mask(self, window: Window | None = None) -> np.ndarray | None:
        """The input mask as uint32, or None if the frame has none."""
        if self.mask is None:
            return None
        values = self.mask.read(window or whole(self.shape))
        if values.dtype.kind == "f":
            values = np.where(np.isfinite(values), values, -1).astype(np.int64)
        if values.dtype.kind == "b":
            return values * np.uint32(ALL_BITS)
        # Through the unsigned type of the same size, so that a sign bit stays one bit.
        return values.view(f"u{values.itemsize}").astype(np.uint32, copy=False)

    def flagged_pixels(self) -> np.ndarray:
        """Sorted flat indices of the pixels that were flagged as outliers."""
        if self.flagged is None:
            return np.empty(0, np.int64)
        return self.flagged.read(whole(self.flagged.shape))[0].astype(np.int64, copy=False)

    def read_stars(self) -> np.ndarray:
        """Its stars, the brightest first, as a structured array. It is empty if none were looked for.

        Returns
        -------
        array
            ``x`` and ``y`` are zero-based. ``flux`` and ``flux_error`` are in the units of the stored pixels, in an
            aperture that scales with the seeing, and ``wide_flux`` and ``wide_flux_error`` in one that holds the
            wings too, or NaN. ``fwhm`` is in pixels, ``ellipticity`` is 1 - b / a, and ``angle`` is that of the long
            axis from x, in radians. ``flags`` is 0 for a good star, and else a sum of 1 (saturated), 2 (blended or
            cut by a mask or an edge), 4 (wider than a star) and 8 (sharper than a star).
        """
        if self.stars is None or not self.stars.shape[0]:
            return np.empty(0, STARS)
        return self.stars.read(whole(self.stars.shape)).view(STARS)[:, 0]

    def to_ccddata(self) -> "CCDData":
        """The whole frame with its corrections, in units per frame pixel."""
        from astropy.nddata import CCDData, StdDevUncertainty

        from awaic._model.units import parse_unit

        background = None if self.background is None else self.background / self.area_factor
        pixels = replace(self, area_factor=1.0, background=background).read()
        known = {"FRAME": self.name, "MAGZP": self.zero_point, "MJD-AVG": self.mjd, "BAND": self.band}
        meta = {key: value for key, value in known.items() if value is not None}
        uncertainty = None if pixels.sigma is None else StdDevUncertainty(pixels.sigma)
        unit = parse_unit(self.unit)
        wcs = self.wcs if self.geometry.on_sky else None
        return CCDData(pixels.data, unit=unit, wcs=wcs, mask=np.isnan(pixels.data), uncertainty=uncertainty, meta=meta)

    def _read_repaired(self, listed: Plane, window: Window, sigma: bool) -> Pixels:
        """With a margin, so that a pixel's value does not depend on the window."""
        rows, columns = (
            slice(max(s.start - 1, 0), min(s.stop + 1, n)) for s, n in zip(window, self.shape, strict=True)
        )
        pixels = replace(self, repaired=None).read((rows, columns), sigma=sigma)
        indices = listed.read(whole(listed.shape))[0].astype(np.int64, copy=False)
        own = tuple(
            slice(s.start - wide.start, s.stop - wide.start) for s, wide in zip(window, (rows, columns), strict=True)
        )
        planes = [plane for plane in (pixels.data, pixels.sigma) if plane is not None]
        for plane in planes:
            repair(plane, indices, rows.start, columns.start, self.shape[1])
        return Pixels(planes[0][own].copy(), planes[1][own].copy() if len(planes) > 1 else None)

    def _read_sigma(self, plane: Plane, window: Window) -> np.ndarray:
        values = plane.read(window)
        if self.uncertainty_kind != "sigma":
            with np.errstate(invalid="ignore", divide="ignore"):
                values = np.sqrt(values) if self.uncertainty_kind == "variance" else 1 / np.sqrt(values)
        return as_float32(values)

"""Point response functions, in detector pixels."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Literal, Protocol

import numpy as np

from awaic._errors import InputError
from awaic._model.grid import Window, whole
from awaic._model.planes import ArrayPlane, Plane

Shape = Literal["gaussian", "moffat", "airy"]
RADIUS_IN_WIDTHS = {"gaussian": 2.0, "moffat": 8.0, "airy": 8.0}


class Profile(Protocol):
    """A point source as the detector records it."""

    @property
    def radius(self) -> float:
        """The distance along x or y, in detector pixels, beyond which it is zero."""

    def sample(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Values, up to a constant factor, at each pair of offsets from the source: rows for `y`, columns for `x`."""


@dataclass(frozen=True)
class ImageProfile:
    """A PRF image, read when it is sampled. Negative and blank values count as zero."""

    plane: Plane
    oversampling: tuple[float, float]
    center: tuple[float, float]
    cut: float = np.inf

    @property
    def radius(self) -> float:
        sides = zip(self.center, self.plane.shape[::-1], self.oversampling, strict=True)
        return min(
            self.cut, max((max(center, size - 1 - center) + 0.5) / per_pixel for center, size, per_pixel in sides)
        )

    def sample(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        image = np.nan_to_num(self.plane.read(whole(self.plane.shape)).astype(float), posinf=0, neginf=0).clip(0)
        across = _resample(image.T, self.center[0] + x * self.oversampling[0], _step(x) * self.oversampling[0])
        values = _resample(across.T, self.center[1] + y * self.oversampling[1], _step(y) * self.oversampling[1])
        return np.where(np.hypot(x[None, :], y[:, None]) <= self.cut, values.clip(0), 0)


def _step(offsets: np.ndarray) -> float:
    return float(abs(offsets[1] - offsets[0])) if len(offsets) > 1 else 1.0


def _resample(image: np.ndarray, rows: np.ndarray, step: float) -> np.ndarray:
    """Cubic-spline values of an image at fractional rows, with zeros around it."""
    from scipy.ndimage import spline_filter1d

    border = 4
    nodes = spline_filter1d(np.pad(image, ((border, border), (0, 0)), mode="edge"), axis=0, mode="mirror")
    inside = np.clip(rows, -0.5, len(image) - 0.5)
    first = np.floor(inside).astype(int)
    t = (inside - first)[:, None]
    weights = ((1 - t) ** 3, 4 - 6 * t**2 + 3 * t**3, 1 + 3 * t * (1 + t - t**2), t**3)
    values = sum(weight * nodes[first + border - 1 + k] for k, weight in enumerate(weights)) / 6
    # A sample that straddles the image's edge counts in part, so that the flux does not depend on where samples fall.
    share = np.clip(np.minimum(rows + 0.5, len(image) - 0.5 - rows) / step + 0.5, 0, 1)
    return values * share[:, None]


@dataclass(frozen=True)
class AnalyticProfile:
    """A round profile on the sky, with its FWHM in detector pixels along x and y. The FWHM includes the pixel."""

    shape: Shape
    fwhm: tuple[float, float]
    beta: float
    radius: float

    def sample(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        half_widths = 2 * np.hypot(x[None, :] / self.fwhm[0], y[:, None] / self.fwhm[1])
        if self.shape == "gaussian":
            values = 0.5 ** (half_widths**2)
        elif self.shape == "moffat":
            values = (1 + (2 ** (1 / self.beta) - 1) * half_widths**2) ** -self.beta
        else:
            from scipy.special import j1

            phase = np.maximum(_AIRY_HALF_POWER * half_widths, 1e-9)
            values = (2 * j1(phase) / phase) ** 2
        return np.where(np.hypot(x[None, :], y[:, None]) <= self.radius, values, 0)

    def flux_beyond_radius(self) -> float:
        half_widths = 2 * self.radius / np.sqrt(self.fwhm[0] * self.fwhm[1])
        if self.shape == "gaussian":
            return float(0.5 ** (half_widths**2))
        if self.shape == "moffat":
            return float((1 + (2 ** (1 / self.beta) - 1) * half_widths**2) ** (1 - self.beta))
        from scipy.special import j0, j1

        phase = _AIRY_HALF_POWER * half_widths
        return float(j0(phase) ** 2 + j1(phase) ** 2)


_AIRY_HALF_POWER = 1.616339948


@dataclass(frozen=True, eq=False)
class PRF:
    """A frame's point response function: one profile, or one for each zone of the detector.

    A profile is the image of a point source as the detector records it, pixel included. Its ``sample(x, y)`` gives
    unnormalised values at offsets from the source in detector pixels, as rows for `y` and columns for `x`.
    Frames that have the same PRF share one object, and ``key`` is equal for its copies in other processes.
    """

    profiles: tuple[Profile, ...]
    key: str
    centers: tuple[tuple[float, float], ...] = ()
    """Zero-based x and y of each zone's centre. Empty for a single profile."""

    @classmethod
    def from_fwhm(cls, fwhm: float, profile: Shape = "gaussian", beta: float = 3.0) -> "PRF":
        """A round PRF.

        Parameters
        ----------
        fwhm : float
            In detector pixels, with the pixel included.
        profile : {"gaussian", "moffat", "airy"}
        beta : float
            The exponent of the Moffat profile.

        Examples
        --------
        >>> round(PRF.from_fwhm(2.5, "moffat").fwhm, 1)
        2.5
        """
        if not (0.5 <= fwhm <= 100 and beta > 1 and profile in RADIUS_IN_WIDTHS):
            raise InputError(
                f"a PRF needs a FWHM from 0.5 to 100 pixels, a beta over 1 and one of {', '.join(RADIUS_IN_WIDTHS)}, "
                f"not {fwhm}, {beta} and {profile!r}"
            )
        made = AnalyticProfile(profile, (float(fwhm),) * 2, float(beta), RADIUS_IN_WIDTHS[profile] * float(fwhm))
        return cls((made,), repr(made))

    @classmethod
    def from_array(
        cls,
        image: np.ndarray,
        oversampling: float = 1,
        center: tuple[float, float] | None = None,
        zones: Sequence[tuple[float, float]] = (),
    ) -> "PRF":
        """A PRF from the image of a point source, as the detector records it.

        Parameters
        ----------
        image : array
            It need not be normalised. With `zones`, a cube with an image for each.
        oversampling : float
            Its pixels for each detector pixel, along a side.
        center : pair of float, optional
            Zero-based x and y of the source in it. Default: the middle.
        zones : sequence of pairs
            The detector's x and y at the centre of each zone.

        Examples
        --------
        >>> y, x = np.mgrid[-20:21, -20:21] / 4
        >>> round(PRF.from_array(0.5 ** (x**2 + y**2), oversampling=4).fwhm, 1)
        2.0
        """
        images = np.array(image, np.float32, ndmin=3)
        if images.ndim != 3 or len(images) != max(len(zones), 1) or not oversampling > 0:
            raise InputError("a PRF needs one image, or one for each zone, and an oversampling over 0")
        if not (np.nan_to_num(images).max(axis=(1, 2)) > 0).all():
            raise InputError("a PRF's image needs positive pixels")
        x, y = ((images.shape[2] - 1) / 2, (images.shape[1] - 1) / 2) if center is None else map(float, center)
        ratio, centers = (float(oversampling),) * 2, tuple((float(a), float(b)) for a, b in zones)
        digest = hashlib.sha256(images.tobytes() + repr((images.shape, ratio, x, y, centers)).encode())
        profiles = tuple(ImageProfile(ArrayPlane(each), ratio, (x, y)) for each in images)
        return cls(profiles, digest.hexdigest()[:32], centers if len(centers) > 1 else ())

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PRF) and self.key == other.key

    @cached_property
    def radius(self) -> float:
        """The distance along x or y, in detector pixels, beyond which every profile is zero."""
        return max(profile.radius for profile in self.profiles)

    @cached_property
    def fwhm(self) -> float:
        """The least diameter, in detector pixels, of a circle with the area above half the peak of a profile."""
        return min(_half_power_width(profile) for profile in self.profiles)

    def zones(self, shape: tuple[int, int]) -> list[tuple[Window, int]]:
        """Rectangles that partition a detector, each with the index of the profile whose centre is nearest."""
        if len(self.profiles) == 1:
            return [(whole(shape), 0)]
        centers = np.array(self.centers)
        found = []
        for rows in _bands(centers[:, 1], shape[0]):
            for columns in _bands(centers[:, 0], shape[1]):
                middle = ((columns.start + columns.stop - 1) / 2, (rows.start + rows.stop - 1) / 2)
                found.append(((rows, columns), int(np.argmin(((centers - middle) ** 2).sum(axis=1)))))
        return found


def _bands(centers: np.ndarray, size: int) -> list[slice]:
    distinct = np.unique(centers)
    cuts = np.clip(np.floor((distinct[1:] + distinct[:-1]) / 2) + 1, 0, size).astype(int)
    edges = np.unique([0, *cuts, size]).tolist()
    return [slice(start, stop) for start, stop in pairwise(edges)]


def _half_power_width(profile: Profile) -> float:
    reach = profile.radius
    while True:
        offsets = np.linspace(-reach, reach, 161)
        values = profile.sample(offsets, offsets)
        width = float(2 * np.sqrt(np.count_nonzero(values >= values.max() / 2) / np.pi) * (offsets[1] - offsets[0]))
        if width > reach / 3 or values[80, 80] < values.max() / 2:
            return width
        reach = 2 * width

"""Where a frame's stars are on the sky, and the polynomial that corrects that.

Positions are complex numbers z, in frame pixels, on the plane that touches the sky at the frame's centre. The
correction adds the terms 1, u, u*, u^2, u u* and u*^2, where u is z over the frame's radius and u* is its conjugate.
So the first term is a shift, the second a turn and a change of scale, the third a shear, and the rest bend the field.
"""

from dataclasses import dataclass

import numpy as np

from awaic.plugin import Frame, Geometry
from awaic_stages.stars import flags

TERMS = 6
MODELS = (1, 2, 3, 6)
"""How many terms each model has."""
ARCSEC = np.pi / 648000
_LEAST_STARS = (1, 4, 10, 30)
# In pixels: what the best centroids are good to.
_FLOOR = 0.015


@dataclass(frozen=True)
class Tangent:
    """A plane that touches the sky. `axes` are its two directions and its centre; `unit` is in radians."""

    axes: np.ndarray
    unit: float

    @classmethod
    def at(cls, center: np.ndarray, unit: float, along: np.ndarray | None = None) -> "Tangent":
        along = np.eye(3)[np.argmin(np.abs(center))] if along is None else along
        first = along - center * (along @ center)
        a, b, c = first = first / np.sqrt(first @ first)
        x, y, z = center
        return cls(np.array([first, (y * c - z * b, z * a - x * c, x * b - y * a), center]), unit)

    def project(self, vectors: np.ndarray) -> np.ndarray:
        local = vectors @ self.axes.T
        return np.asarray((local[..., 0] + 1j * local[..., 1]) / (np.maximum(local[..., 2], 1e-9) * self.unit))

    def vectors(self, z: np.ndarray) -> np.ndarray:
        z = np.asarray(z * self.unit)[..., None]
        return np.asarray((z.real * self.axes[0] + z.imag * self.axes[1] + self.axes[2]) / np.sqrt(1 + np.abs(z) ** 2))

    def moved(self, shift: complex, factor: complex = 1) -> "Tangent":
        """Carried along the sphere to `shift`, then turned and scaled by `factor`."""
        along = factor.real * self.axes[0] + factor.imag * self.axes[1]
        return Tangent.at(self.vectors(np.array(shift)), self.unit * abs(factor), along)


class Pose:
    """A frame's stars, where its header puts them and where they are now believed to be.

    Attributes
    ----------
    ids : int array
        For each star, its number among all the stars of the frames that it was matched with.
    trusted : bool
        Whether the uncorrected position is that of a header, and so has a say in where the frames are on the sky.
    """

    def __init__(self, stars: np.ndarray, plane: Tangent, z: np.ndarray, radius: float) -> None:
        self.stars, self.base, self.z, self.radius = stars, plane, z, radius
        self.terms, self.ids, self.trusted = np.zeros(TERMS, complex), np.full(len(z), -1), True
        self.width = float(np.median(stars["fwhm"][:50])) if len(stars) else 2.0
        rough = np.where(stars["flags"] & (flags.SATURATED | flags.BLENDED | flags.WIDE), 0.03 * self.width, _FLOOR)
        self.errors = np.hypot(0.55 * stars["fwhm"] / np.maximum(flags.signal_to_noise(stars), 1), rough)

    @property
    def tolerance(self) -> float:
        """How far apart two sightings of one star may be."""
        return max(1.5, 0.4 * self.width)

    @property
    def plane(self) -> Tangent:
        return self.base.moved(self.terms[0]) if self.terms[0] else self.base

    def basis(self, z: np.ndarray) -> np.ndarray:
        u = z / self.radius
        return np.stack([np.ones_like(u), u, u.conj(), u * u, u * u.conj(), u.conj() ** 2], axis=-1)

    def corrected(self, z: np.ndarray | None = None) -> np.ndarray:
        """On `plane`, which has taken the shift."""
        z = self.z if z is None else z
        return z + self.basis(z)[..., 1:] @ self.terms[1:] if self.terms[1:].any() else z

    def vectors(self, z: np.ndarray | None = None) -> np.ndarray:
        return self.plane.vectors(self.corrected(z))

    def fit(self, z: np.ndarray, vectors: np.ndarray, weights: np.ndarray, count: int) -> None:
        """Set the first `count` terms so that these points come nearest to the vectors, and clear the others."""
        self.terms[count:] = 0
        root = np.sqrt(weights)
        design = self.basis(z)[:, :count] * root[:, None]
        for _ in range(3):
            step = np.linalg.lstsq(design, (self.plane.project(vectors) - self.corrected(z)) * root, rcond=1e-6)[0]
            self.terms[:count] += step
            if abs(step[0]) < 5:
                break


class FramePose(Pose):
    def __init__(self, frame: Frame, most: int | None = None) -> None:
        stars = frame.read_stars()
        self.frame, self.geometry = frame, frame.sidereal or frame.geometry
        # A plane cannot hold a map of much of the sky.
        stars = stars[(stars["flags"] & flags.SHARP == 0) & (self.geometry.radius < 0.6)][:most]
        plane = Tangent.at(self.geometry.center, self.geometry.pixel_scale * ARCSEC)
        super().__init__(stars, plane, np.empty(len(stars), complex), float(np.hypot(*frame.shape)) / 2)
        self.trusted = self.geometry.solved
        self.shape_like(self.geometry)

    def shape_like(self, geometry: Geometry, mirrored: bool = False) -> None:
        """Take the distortion of a geometry of the same shape, or of its mirror image."""
        self.geometry, self._mirrored = geometry, mirrored
        self._own = Tangent.at(geometry.center, geometry.pixel_scale * ARCSEC)
        self.z = self.place(self.stars["x"], self.stars["y"])

    def place(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The uncorrected z of pixel positions."""
        z = self._own.project(self.geometry.to_sky(x, y))
        return z.conj() if self._mirrored else z

    @property
    def lattice(self) -> np.ndarray:
        return self.place(*self.geometry.lattice(4)).ravel()

    def set_beside(self, other: Pose, factor: complex, shift: complex, mirrored: bool) -> None:
        """Start afresh where z, or its conjugate, times `factor` plus `shift` is the other's corrected z."""
        if mirrored:
            self.shape_like(self.geometry, not self._mirrored)
        self.base, self.trusted = other.plane.moved(shift, factor), False
        self.terms[:] = 0


def supported(u: np.ndarray) -> int:
    """The most terms that stars at these places can hold. Terms fitted in one corner run wild in the others."""
    if len(u) < _LEAST_STARS[1]:
        return min(len(u), 1)
    offsets = u - u.mean()
    mean, lopsided = float(np.mean(np.abs(offsets) ** 2)), abs(np.mean(offsets**2))
    long, short = np.sqrt((mean + lopsided) / 2), np.sqrt(max(mean - lopsided, 0) / 2)
    spread = (True, long > 0.12, short > 0.14, short > 0.22 and abs(u.mean()) < 0.25)
    return max(n for n, least, wide in zip(MODELS, _LEAST_STARS, spread, strict=True) if len(u) >= least and wide)


def robust_weights(residuals: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Inverse variances, which are lowered if all scatter more than they should, and fade for the strays."""
    scores = np.abs(residuals) / errors
    scale = max(float(np.median(scores)) / 1.177, 1.0)
    return np.asarray((errors * scale) ** -2 / (1 + (scores / (3 * scale)) ** 4))

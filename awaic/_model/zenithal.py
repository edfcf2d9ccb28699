"""The plain TAN and SIN projections, which nearly every grid has, without the cost of a call to wcslib."""

import math
from dataclasses import dataclass

import numpy as np
from astropy.wcs import WCS

from awaic._jit import kernel
from awaic._model import celestial

# In radians: where the axes are measured and checked, and the rounding that is allowed there.
_PROBE, _ROUNDING = 0.3, 1e-13


@dataclass(frozen=True)
class Zenithal:
    """A pixel at x, y from `reference` lies along x times the first of `axes`, y times the second, and the third."""

    tangent: bool
    reference: tuple[float, float]
    axes: np.ndarray
    inverse: np.ndarray

    @classmethod
    def of(cls, wcs: WCS) -> "Zenithal | None":
        """None unless it gives what wcslib gives."""
        code = wcs.wcs.ctype[0][5:]
        if code not in ("TAN", "SIN") or wcs.has_distortion or wcs.wcs.get_pv():
            return None
        left, bottom = (wcs.wcs.crpix - 1).tolist()
        step = math.degrees(_PROBE) / np.linalg.norm(wcs.pixel_scale_matrix)
        x, y = np.array([[1, 0, 0, -1, 0.4], [0, 1, 0, -0.7, -1]]) * step + [[left], [bottom]]
        true = celestial.pixels_to_vectors(wcs, x, y)
        heights = (true[:2] * true[2]).sum(axis=1, keepdims=True)
        sides = (true[:2] - heights * true[2]) / step / (heights if code == "TAN" else 1)
        axes = np.vstack([sides, true[2]])
        if not np.isfinite(axes).all() or not np.linalg.det(axes):
            return None
        made = cls(code == "TAN", (left, bottom), axes, np.linalg.inv(axes))
        return made if np.abs(made.to_sky(x, y) - true).max() < _ROUNDING else None

    def to_sky(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        vectors = np.empty((*np.shape(x), 3))
        vectors[..., 0], vectors[..., 1] = x - self.reference[0], y - self.reference[1]
        _to_sky(self.axes, self.tangent, vectors.reshape(-1, 3))
        return vectors

    def to_pixels(self, vectors: np.ndarray) -> np.ndarray:
        local = celestial.rotate(vectors, self.inverse)
        heights = np.where(local[..., 2:] > 0, local[..., 2:] if self.tangent else 1, np.nan)
        return np.asarray(local[..., :2] / heights + self.reference)


@kernel
def _to_sky(axes: np.ndarray, tangent: bool, points: np.ndarray) -> None:
    for n in range(len(points)):
        x, y, squared = points[n, 0], points[n, 1], 0.0
        for k in range(3):
            points[n, k] = x * axes[0, k] + y * axes[1, k]
            squared += points[n, k] * points[n, k]
        scale, height = (1 / np.sqrt(1 + squared), 1.0) if tangent else (1.0, np.sqrt(1 - squared))
        for k in range(3):
            points[n, k] = (points[n, k] + height * axes[2, k]) * scale

"""Where a frame's pixels are on the sky.

The true WCS is evaluated once, on a mesh, in a stereographic plane about the frame's centre. From then on cubic
interpolation gives the sky position of any pixel and Newton's method the pixel of any sky position, for every grid,
in any thread, with no inverse distortion terms.
"""

import logging
from typing import Any

import numpy as np
from astropy.wcs import WCS

from awaic._errors import InputError
from awaic._jit import inline, kernel
from awaic._model import celestial, wcs_cards, wcs_fitting
from awaic._model.grid import states_pixel_area

log = logging.getLogger("awaic")

# In pixels, for a mesh half as fine as the one that is kept.
_TOLERANCE = 0.004
_MOST_INTERVALS = 512


class Geometry:
    """A frame's shape and astrometry. Immutable, cheap to pickle, and safe to share between threads.

    Parameters
    ----------
    wcs : `~astropy.wcs.WCS` or None
        A two-dimensional celestial WCS, with any distortion that astropy knows. A frame that has none gets a stand-in
        on which a pixel is one arcsecond, and which no product shows.
    shape : tuple of int
        Rows and columns.

    Attributes
    ----------
    solved : bool
        Whether it has a WCS: its own, or one from aligning it with other frames.
    on_sky : bool
        Whether that WCS gives true positions on the sky, and not just positions relative to other frames.
    pixel_area : float
        The nominal area of a pixel in square arcseconds.
    pixel_scales : tuple of float
        The nominal size of a pixel along x and y in arcseconds.
    """

    def __init__(self, wcs: WCS | None, shape: tuple[int, int]) -> None:
        self.solved = wcs is not None
        wcs = celestial.stand_in_wcs(shape) if wcs is None else wcs
        if wcs.naxis != 2:
            wcs = wcs.celestial
        if not wcs.has_celestial:
            raise InputError("no celestial WCS; solve its astrometry first")
        self.on_sky = celestial.is_on_sky(wcs)
        self.shape = (int(shape[0]), int(shape[1]))
        self._packed = wcs_cards.pack_wcs(wcs)
        self._fit_mesh(wcs)
        self.pixel_scales, self.pixel_area = self._nominal_pixel(wcs)
        self._plans: dict[Any, Any] = {}

    @property
    def wcs(self) -> WCS:
        """A new WCS object, the caller's own."""
        wcs = wcs_cards.unpack_wcs(self._packed)
        wcs.array_shape = self.shape
        return wcs

    @property
    def pixel_scale(self) -> float:
        """The side in arcseconds of a square with the nominal pixel area."""
        return float(np.sqrt(self.pixel_area))

    @property
    def center(self) -> np.ndarray:
        """The ICRS unit vector of the frame's middle."""
        return self._axes[2]

    @property
    def outline(self) -> np.ndarray:
        """ICRS unit vectors of 64 points that go round the frame's edge."""
        x, y = (np.concatenate([a[0, :-1], a[:-1, -1], a[-1, :0:-1], a[:0:-1, 0]]) for a in self.lattice(16))
        return self.to_sky(x, y)

    def lattice(self, intervals: int) -> tuple[np.ndarray, np.ndarray]:
        """x and y of evenly spaced points from corner to corner."""
        x, y = np.empty((2, intervals + 1, intervals + 1))
        steps = np.arange(intervals + 1) / intervals
        x[:], y[:] = steps * self.shape[1] - 0.5, steps[:, None] * self.shape[0] - 0.5
        return x, y

    def to_sky(self, x: Any, y: Any) -> np.ndarray:
        """ICRS unit vectors, along a new last axis, of zero-based pixel positions."""
        plane = self._to_plane(self._nodes, x, y)
        vectors = np.empty((*plane.shape[:-1], 3))
        _unproject(plane.reshape(-1, 2), self._axes, vectors.reshape(-1, 3))
        return vectors

    def to_pixels(self, vectors: np.ndarray, within: float = np.pi) -> np.ndarray:
        """x and y, along the last axis, of ICRS unit vectors; NaN beyond `within` radians of the centre."""
        flat = np.ascontiguousarray(vectors, dtype=float).reshape(-1, 3)
        pixels = np.empty((len(flat), 2))
        _invert(self._nodes, *self.shape, self._axes, flat, 2 * np.tan(min(within, 3.0) / 2), pixels)
        return pixels.reshape(*vectors.shape[:-1], 2)

    def fitted_wcs(self, x: np.ndarray, y: np.ndarray, vectors: np.ndarray, degree: int = 1) -> WCS:
        """This WCS, changed so that some pixels fall on other places. It keeps its distortion.

        Parameters
        ----------
        x, y : array
            Zero-based pixel positions that span the frame, such as those of `lattice`.
        vectors : array
            The ICRS unit vectors that they are to have, along the last axis.
        degree : int
            Of the polynomial that may change, beside a turn of the sky. 0 moves the frame rigidly.
        """
        return wcs_fitting.refitted(self.wcs, np.ravel(x), np.ravel(y), np.reshape(vectors, (-1, 3)), degree)

    def _to_plane(self, nodes: np.ndarray, x: Any, y: Any) -> np.ndarray:
        points = np.empty((*np.broadcast(x, y).shape, 2))
        points[..., 0], points[..., 1] = x, y
        _forward(nodes, *self.shape, points.reshape(-1, 2))
        return points

    def _fit_mesh(self, wcs: WCS) -> None:
        intervals = 16
        while True:
            x, y = self.lattice(intervals)
            vectors = celestial.pixels_to_vectors(wcs, x, y)
            if not np.isfinite(vectors).all():
                raise InputError("its WCS puts part of the image off the sky; cut out the part that you need")
            center = vectors[intervals // 2, intervals // 2]
            self._axes = _axes_about(center)
            self.radius = float(celestial.separation(vectors, center).max())
            if not 0 < self.radius < 2.5:
                raise InputError(f"its WCS spans {np.degrees(2 * self.radius):.3g} degrees; cut out a smaller part")
            local = celestial.rotate(vectors, self._axes.T)
            self._nodes = np.ascontiguousarray(2 * local[..., :2] / (1 + local[..., 2:]))
            guess = self._to_plane(np.ascontiguousarray(self._nodes[::2, ::2]), x, y)
            error = np.abs(guess - self._nodes).max() / (2 * self.radius / np.hypot(*self.shape))
            if error < _TOLERANCE:
                return
            if intervals >= _MOST_INTERVALS:
                log.warning("A WCS is too rough to interpolate exactly: positions may be off by %.2g pixel.", error / 2)
                return
            intervals *= 2

    def _nominal_pixel(self, wcs: WCS) -> tuple[tuple[float, float], float]:
        x, y = (self.shape[1] - 1) / 2, (self.shape[0] - 1) / 2
        points = self._to_plane(self._nodes, [x, x + 1, x], [y, y, y + 1])
        measured = (points[1:] - points[0]).T / celestial.ARCSEC
        area = abs(np.linalg.det(measured))
        if not area > 0:
            raise InputError("its WCS matrix is singular")
        matrix = wcs.pixel_scale_matrix * 3600 if states_pixel_area(wcs, area) else measured
        along_x, along_y = np.hypot(*matrix)
        return (float(along_x), float(along_y)), float(abs(np.linalg.det(matrix)))


def _axes_about(center: np.ndarray) -> np.ndarray:
    helper = np.eye(3)[np.argmin(np.abs(center))]
    first = helper - center * (helper * center).sum()
    first /= np.sqrt((first**2).sum())
    return np.array([first, np.cross(center, first), center])


@inline
def _stencil(position: float, size: int, nodes: int) -> tuple[int, tuple[float, ...], tuple[float, ...], float]:
    """First node, cubic weights and their slopes along one axis, and how far `position` is beyond their reach."""
    # One interval past the edge, so that a quadratic across the edge meets no change of curvature.
    reach = size / (nodes - 1)
    inside = min(max(position, -0.5 - reach), size - 0.5 + reach)
    per_pixel = (nodes - 1) / size
    along = (inside + 0.5) * per_pixel
    first = min(max(int(along) - 1, 0), nodes - 4)
    a = along - first
    b, c, d = a - 1, a - 2, a - 3
    sixth = 1 / 6
    weights = (-b * c * d * sixth, a * c * d * 0.5, -a * b * d * 0.5, a * b * c * sixth)
    slopes = (
        -(b * c + b * d + c * d) * sixth * per_pixel,
        (a * c + a * d + c * d) * 0.5 * per_pixel,
        -(a * b + a * d + b * d) * 0.5 * per_pixel,
        (a * b + a * c + b * c) * sixth * per_pixel,
    )
    return first, weights, slopes, position - inside


@inline
def _evaluate(nodes: np.ndarray, rows: int, columns: int, x: float, y: float) -> tuple[float, ...]:
    """Plane position and its derivatives. Far outside it goes on linearly, where polynomials would run wild."""
    column, weight_x, slope_x, beyond_x = _stencil(x, columns, nodes.shape[1])
    row, weight_y, slope_y, beyond_y = _stencil(y, rows, nodes.shape[0])
    p = p_x = p_y = q = q_x = q_y = 0.0
    for j in range(4):
        row_p = row_px = row_q = row_qx = 0.0
        for i in range(4):
            node_p = nodes[np.uint64(row + j), np.uint64(column + i), 0]
            node_q = nodes[np.uint64(row + j), np.uint64(column + i), 1]
            row_p += weight_x[i] * node_p
            row_px += slope_x[i] * node_p
            row_q += weight_x[i] * node_q
            row_qx += slope_x[i] * node_q
        p += weight_y[j] * row_p
        p_x += weight_y[j] * row_px
        p_y += slope_y[j] * row_p
        q += weight_y[j] * row_q
        q_x += weight_y[j] * row_qx
        q_y += slope_y[j] * row_q
    return p + p_x * beyond_x + p_y * beyond_y, q + q_x * beyond_x + q_y * beyond_y, p_x, p_y, q_x, q_y


@kernel
def _forward(nodes: np.ndarray, rows: int, columns: int, points: np.ndarray) -> None:
    for n in range(len(points)):
        if np.isfinite(points[n, 0] + points[n, 1]):
            points[n, 0], points[n, 1], _, _, _, _ = _evaluate(nodes, rows, columns, points[n, 0], points[n, 1])
        else:
            points[n, 0] = points[n, 1] = np.nan


@kernel
def _unproject(plane: np.ndarray, axes: np.ndarray, vectors: np.ndarray) -> None:
    for n in range(len(plane)):
        p, q = plane[n, 0], plane[n, 1]
        squared = (p * p + q * q) / 4
        for k in range(3):
            vectors[n, k] = (p * axes[0, k] + q * axes[1, k] + (1 - squared) * axes[2, k]) / (1 + squared)


@kernel
def _invert(
    nodes: np.ndarray, rows: int, columns: int, axes: np.ndarray, vectors: np.ndarray, limit: float, pixels: np.ndarray
) -> None:
    middle_x, middle_y = (columns - 1) / 2, (rows - 1) / 2
    at_middle = _evaluate(nodes, rows, columns, middle_x, middle_y)
    for n in range(len(vectors)):
        a, b, c = vectors[n, 0], vectors[n, 1], vectors[n, 2]
        stretch = 2 / (1 + a * axes[2, 0] + b * axes[2, 1] + c * axes[2, 2])
        target_p = stretch * (a * axes[0, 0] + b * axes[0, 1] + c * axes[0, 2])
        target_q = stretch * (a * axes[1, 0] + b * axes[1, 1] + c * axes[1, 2])
        x = y = np.nan
        if target_p * target_p + target_q * target_q <= limit * limit and 0 < stretch < 1e6:
            x, y = middle_x, middle_y
            p, q, p_x, p_y, q_x, q_y = at_middle
            for _ in range(20):
                inverse = 1 / (p_x * q_y - p_y * q_x)
                step_x = (q_y * (target_p - p) - p_y * (target_q - q)) * inverse
                step_y = (p_x * (target_q - q) - q_x * (target_p - p)) * inverse
                x += step_x
                y += step_y
                # Convergence is quadratic, so the error left is far smaller than the last step.
                if not 0.01 < abs(step_x) + abs(step_y) < np.inf:
                    break
                p, q, p_x, p_y, q_x, q_y = _evaluate(nodes, rows, columns, x, y)
        pixels[n, 0], pixels[n, 1] = x, y

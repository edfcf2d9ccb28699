"""What stars show beyond their Moffat profile, as a smooth surface in units of their own width.

The surface is a cubic spline whose knots are never closer than the PRF can vary, so it cannot hold a chequerboard; a
few rings carry the far wings. Every frame has the same knots in units of its FWHM, so their equations can be added.
"""

from dataclasses import dataclass

import numpy as np

from awaic.plugin import inline, kernel
from awaic_stages.prf_building.samples import offsets
from awaic_stages.stars import moffat

# In FWHM.
_SPACING, _HALF = 1 / 3, 7
_RINGS = np.array([1.6, 2.2, 3.0, 4.0, 5.5])
_SIDE = 2 * _HALF + 1
SIZE = _SIDE**2 + len(_RINGS) - 2
_STRENGTHS = (0.0, 0.001, 0.002, 0.004, 0.008, 0.016, 0.032, 0.064)


@dataclass(frozen=True)
class Equations:
    """The normal equations of the surface's coefficients. Each star's flux, centre and sky are eliminated."""

    matrix: np.ndarray
    target: np.ndarray

    def __add__(self, other: "Equations") -> "Equations":
        return Equations(self.matrix + other.matrix, self.target + other.target)

    def refined(self, start: np.ndarray) -> tuple[np.ndarray, float]:
        """The coefficients, which leave `start` only as far as the stars prove, and the log of the odds that they do.

        The size of the departure is the one under which the stars are likeliest.
        """
        root = _PRIOR_ROOT
        values, vectors = np.linalg.eigh(root.T @ self.matrix @ root)
        values, pulls = values.clip(0), vectors.T @ (root.T @ (self.target - self.matrix @ start))
        variances = np.square(_STRENGTHS)[:, None]
        odds = 0.5 * (pulls**2 * variances / (1 + variances * values) - np.log1p(variances * values)).sum(axis=1)
        best = variances[odds.argmax()]
        return start + root @ (vectors @ (pulls * best / (1 + best * values))), float(odds.max())


def _prior_root() -> np.ndarray:
    """Departures are smooth, and fade outwards as a star's light does."""
    y, x = (np.mgrid[:_SIDE, :_SIDE].reshape(2, -1) - _HALF) * _SPACING
    apart = (x[:, None] - x) ** 2 + (y[:, None] - y) ** 2
    envelope = (1 + 2 * (x**2 + y**2)) ** -1.6 * (np.hypot(x, y) < _SPACING * (_HALF + 0.5))
    covariance = np.zeros((SIZE, SIZE))
    covariance[: len(x), : len(x)] = np.outer(envelope, envelope) * (np.exp(-apart / 0.4) + 0.5 * np.eye(len(x)))
    covariance[len(x) :, len(x) :] = np.diag((1 + 2 * _RINGS[1:-1] ** 2) ** -3.2)
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray((vectors * np.sqrt(values.clip(0)))[:, values > 1e-9])


_PRIOR_ROOT = _prior_root()


def equations_of(stamps: moffat.Stamps, shape: np.ndarray, coefficients: np.ndarray) -> Equations:
    """About the profile `shape` plus a surface. The stars' own figures are fitted again under that."""
    x, y = offsets(stamps)
    step, fwhm = 0.02, float(np.exp(shape[0]))
    plain, matrix, target = moffat.profile(shape, x, y), np.zeros((SIZE, SIZE)), np.zeros(SIZE)
    model = plain + surface(coefficients, x[:, 0] / fwhm, y[:, :, 0] / fwhm)
    slopes = [(plain - moffat.profile(shape, x + dx, y + dy)) / step for dx, dy in ((step, 0), (0, step))]
    own = np.stack([model, *slopes, np.ones_like(model)], axis=-1)
    weighted = (own * stamps.weights[..., None]).reshape(len(stamps), -1, 4).swapaxes(1, 2)
    inverse = np.linalg.inv(weighted @ own.reshape(len(stamps), -1, 4) + 1e-9 * np.eye(4))
    fitted = (inverse @ weighted @ stamps.values.reshape(len(stamps), -1, 1))[..., 0]
    residuals = stamps.values - np.einsum("nyxk,nk->nyx", own, fitted)
    # A star that fits much worse than the noise allows has a companion, or is no star.
    misfits = (stamps.weights * residuals**2 * plain).sum(axis=(1, 2)) / ((stamps.weights > 0) * plain).sum(axis=(1, 2))
    trust = 1 / np.maximum(misfits / max(2.5 * float(np.median(misfits)), 3), 1) ** 2
    weights, cross = stamps.weights * trust[:, None, None], np.zeros((len(stamps), SIZE, 4))
    _accumulate(
        x[:, 0] / fwhm, y[:, :, 0] / fwhm, fitted[:, 0].copy(), weights, residuals, own, _RINGS, matrix, target, cross
    )
    eliminated = (cross @ (inverse / trust[:, None, None])).swapaxes(0, 1).reshape(SIZE, -1)
    matrix -= eliminated @ cross.swapaxes(0, 1).reshape(SIZE, -1).T
    return Equations(matrix, target + matrix @ coefficients)


def surface(coefficients: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """On the lattice of these positions, in FWHM; along leading axes they may hold several."""

    def splines(at: np.ndarray) -> np.ndarray:
        distance = np.abs(at[..., None] / _SPACING + _HALF - np.arange(_SIDE))
        return np.asarray(((2 - distance).clip(0) ** 3 - 4 * (1 - distance).clip(0) ** 3) / 6)

    core = splines(y) @ coefficients[: _SIDE**2].reshape(_SIDE, _SIDE) @ splines(x).swapaxes(-1, -2)
    radii = np.hypot(x[..., None, :], y[..., :, None])
    return np.asarray(core + np.interp(radii, _RINGS, np.pad(coefficients[_SIDE**2 :], 1)))


@inline
def _spline(distance: float) -> float:
    return (max(2 - abs(distance), 0.0) ** 3 - 4 * max(1 - abs(distance), 0.0) ** 3) / 6


@kernel
def _accumulate(
    x: np.ndarray,
    y: np.ndarray,
    peaks: np.ndarray,
    weights: np.ndarray,
    residuals: np.ndarray,
    own: np.ndarray,
    rings: np.ndarray,
    matrix: np.ndarray,
    target: np.ndarray,
    cross: np.ndarray,
) -> None:
    places, terms = np.empty(18, np.uint64), np.empty(18)
    for n in range(len(peaks)):
        for j in range(y.shape[1]):
            for i in range(x.shape[1]):
                across, down, count = x[n, i] / _SPACING + _HALF, y[n, j] / _SPACING + _HALF, 0
                for row in range(max(int(np.floor(down)) - 1, 0), min(int(np.floor(down)) + 3, _SIDE)):
                    for column in range(max(int(np.floor(across)) - 1, 0), min(int(np.floor(across)) + 3, _SIDE)):
                        places[count], terms[count] = (
                            row * _SIDE + column,
                            _spline(down - row) * _spline(across - column),
                        )
                        count += 1
                radius = np.sqrt(x[n, i] ** 2 + y[n, j] ** 2)
                for k in range(1, len(rings) - 1):
                    if rings[k - 1] < radius < rings[k + 1]:
                        end = rings[k - 1] if radius < rings[k] else rings[k + 1]
                        places[count], terms[count] = _SIDE**2 + k - 1, (radius - end) / (rings[k] - end)
                        count += 1
                for a in range(count):
                    weighted = weights[n, j, i] * peaks[n] * terms[a]
                    target[places[a]] += weighted * residuals[n, j, i]
                    for k in range(4):
                        cross[n, places[a], k] += weighted * own[n, j, i, k]
                    for b in range(count):
                        matrix[places[a], places[b]] += weighted * peaks[n] * terms[b]

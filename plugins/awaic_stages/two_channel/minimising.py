"""Fitting the two channels of one block, with the frames as one convolution.

It minimises chi-square / 2 + the sum of stiffness * sqrt(uxx^2 + uyy^2 + 2 uxy^2 + e^2), where the extended light is
exp(u) less a pedestal. In the logarithm a sharp peak is cheap and a trough is dear, so there are no rings.
"""

from collections import deque
from collections.abc import Callable

import numpy as np

from awaic.plugin import kernel
from awaic_stages.two_channel.points import add_points, point_slopes
from awaic_stages.two_channel.setting import Setting
from awaic_stages.two_channel.transfer import Transfer

# For each square FWHM: the curvature of u below which the penalty is quadratic.
_GENTLE = 0.58
# The share of a star's light that its PRF may misplace, and the most that this stiffens the light under it.
_PRF_ERROR, _STIFFEST = 0.02, 200.0
_REMEMBERED = 5


class Fit:
    """A block's model, and the gradient of the chi-square that goes with it."""

    def __init__(
        self, transfer: Transfer, setting: Setting, extended: np.ndarray, points: np.ndarray, residual: np.ndarray
    ) -> None:
        self._transfer, self._setting = transfer, setting
        self.extended, self.points, self.residual = extended, points, residual
        self.gentle = np.float32(_GENTLE / transfer.fwhm**2)

    def model(self, extended: np.ndarray | None = None, points: np.ndarray | None = None) -> np.ndarray:
        image = np.array(self.extended if extended is None else extended, np.float32)
        add_points(image, self.points if points is None else points, self._setting.spread)
        return image

    def replace(self, extended: np.ndarray, points: np.ndarray) -> None:
        self.residual = self.residual - self._transfer.normal(self.model(extended, points) - self.model())
        self.extended, self.points = extended, points

    @property
    def logarithm(self) -> np.ndarray:
        pedestal = np.float32(self._setting.pedestal)
        return np.asarray(np.log(np.maximum(self.extended / pedestal + 1, np.float32(1e-3))))

    def stiffness(self) -> np.ndarray:
        """It is higher where the frames are noisier than their weights say, or a star's PRF may be wrong."""
        transfer = self._transfer
        stars = transfer.convolved(self.model(np.zeros_like(self.extended)), transfer.star)
        doubt = transfer.noisiness + transfer.weight * (np.float32(_PRF_ERROR) * stars) ** 2
        return np.asarray(np.float32(self._setting.stiffness) * np.minimum(doubt, _STIFFEST), np.float32)

    def improve(self, iterations: int) -> None:
        """In rounds, since the scale of each pixel's step follows its brightness."""
        for share in (0.25, 0.75) if iterations > 60 else (1,):
            self._round(round(share * iterations))

    def _round(self, iterations: int) -> None:
        transfer, spread, pedestal = self._transfer, self._setting.spread, np.float32(self._setting.pedestal)
        start, before, stiffness, size = self.logarithm, self.model(), self.stiffness(), self.extended.size
        sharpness, sloping = (float(np.mean(transfer.power * each)) for each in (1, 20 * transfer.frequencies**2))
        # A pixel moves with its neighbours, so the frames hold it more firmly than they would alone.
        firmness = transfer.weight * (pedestal * np.exp(start)) ** 2 * np.float32(3 * sharpness)
        scale = 1 / np.sqrt(firmness + 12 * stiffness / self.gentle)
        x, y = (np.rint(self.points[:, n]).astype(int).clip(0, start.shape[1 - n] - 1) for n in range(2))
        weights = np.maximum(transfer.weight[y, x], 1e-3 * transfer.weight.max())[:, None]
        fluxes = np.abs(self.points[:, 2:]) + 3 / np.sqrt(weights * sharpness)
        steps = 1 / np.sqrt(2 * weights * np.hstack([fluxes**2 * sloping] * 2 + [np.full_like(fluxes, sharpness)]))
        slopes, by_row = np.empty_like(self.points), np.empty(len(start))
        work = np.zeros((3, start.shape[0] + 2, start.shape[1] + 2), np.float32)

        def unpacked(vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            u = (start + scale * vector[:size].reshape(start.shape)).clip(-12, 40)
            return u, self.points + steps * vector[size:].reshape(-1, 3)

        def objective(vector: np.ndarray) -> tuple[float, np.ndarray]:
            u, points = unpacked(vector)
            light = np.exp(u)
            light *= pedestal
            change = light - pedestal
            add_points(change, points, spread)
            change -= before
            gradient = transfer.normal(change)
            gradient -= self.residual
            value = 0.5 * float(np.einsum("yx,yx->y", change, gradient - self.residual).sum(dtype=float))
            point_slopes(gradient, points, spread, slopes)
            gradient *= light
            _curvature(u, stiffness, self.gentle, work, gradient, by_row)
            gradient *= scale
            return value + float(by_row.sum()), np.concatenate(
                [gradient.ravel(), (slopes * steps).ravel().astype("f4")]
            )

        u, points = unpacked(_descend(objective, np.zeros(size + self.points.size, np.float32), iterations))
        self.replace(pedestal * np.expm1(u), points)


def _dot(first: np.ndarray, second: np.ndarray) -> float:
    # Not BLAS, whose threads fight the run's and change the rounding.
    return float(np.einsum("i,i->", first, second))


def _descend(
    objective: Callable[[np.ndarray], tuple[float, np.ndarray]], vector: np.ndarray, iterations: int
) -> np.ndarray:
    """L-BFGS in float32. scipy's works in float64, and takes longer over each step than the objective does."""
    history: deque[tuple[np.ndarray, np.ndarray, float]] = deque(maxlen=_REMEMBERED)
    value, gradient = objective(vector)
    for _ in range(iterations):
        direction, shares = -gradient, []
        for step, turn, product in reversed(history):
            shares.append(_dot(step, direction) / product)
            _add_scaled(direction, turn, np.float32(-shares[-1]))
        direction *= np.float32(history[-1][2] / _dot(history[-1][1], history[-1][1]) if history else 0.3)
        for (step, turn, product), share in zip(history, reversed(shares), strict=True):
            _add_scaled(direction, step, np.float32(share - _dot(turn, direction) / product))
        slope = _dot(gradient, direction)
        if not slope < 0:
            break
        for _ in range(12):
            with np.errstate(over="ignore", invalid="ignore"):
                new_value, new_gradient = objective(vector + direction)
                new_slope = _dot(new_gradient, direction)
            # Near the end the values differ by less than their rounding, and the slopes must decide.
            if new_value <= value + 1e-4 * slope or (
                abs(new_slope) < -0.8 * slope and new_value < value + 1e-6 * abs(value)
            ):
                break
            direction, slope = direction * np.float32(0.3), 0.3 * slope
        else:
            break
        if new_slope - slope > -1e-3 * slope:
            history.append((direction, new_gradient - gradient, new_slope - slope))
        vector, value, gradient = vector + direction, new_value, new_gradient
    return vector


@kernel
def _add_scaled(target: np.ndarray, values: np.ndarray, factor: np.float32) -> None:
    for n in range(len(target)):
        target[n] += factor * values[n]


@kernel
def _curvature(
    u: np.ndarray, stiffness: np.ndarray, gentle: np.float32, work: np.ndarray, gradient: np.ndarray, by_row: np.ndarray
) -> None:
    """The penalty of each row, and its gradient, which is added. `work` has a border of zeros."""
    rows, columns = u.shape
    two, count, line = np.float32(2), columns - 2, np.empty(columns, np.float32)
    by_row[:] = 0
    for row in range(1, rows - 1):
        above, below, below_right, stiff = u[row - 1, 1:], u[row + 1, 1:], u[row + 1, 2:], stiffness[row, 1:]
        left, here, right = u[row], u[row, 1:], u[row, 2:]
        across, down, mixed = work[0, row + 1, 2:], work[1, row + 1, 2:], work[2, row + 1, 2:]
        for n in range(count):
            across[n], down[n] = left[n] + right[n] - two * here[n], above[n] + below[n] - two * here[n]
        for n in range(count):
            mixed[n] = below_right[n] - below[n] - right[n] + here[n]
        for n in range(count):
            size = np.sqrt(across[n] * across[n] + down[n] * down[n] + two * mixed[n] * mixed[n] + gentle * gentle)
            share = stiff[n] / size
            line[n], across[n], down[n], mixed[n] = (
                stiff[n] * (size - gentle),
                share * across[n],
                share * down[n],
                two * share * mixed[n],
            )
        for n in range(0, count - 3, 4):
            by_row[row] += (line[n] + line[n + 1]) + (line[n + 2] + line[n + 3])
        for n in range(count - count % 4, count):
            by_row[row] += line[n]
    for row in range(rows):
        target, left, here, right = gradient[row], work[0, row + 1], work[0, row + 1, 1:], work[0, row + 1, 2:]
        for n in range(columns):
            target[n] += left[n] + right[n] - two * here[n]
        above, here, below = work[1, row, 1:], work[1, row + 1, 1:], work[1, row + 2, 1:]
        for n in range(columns):
            target[n] += above[n] + below[n] - two * here[n]
        corner, above, left, here = work[2, row], work[2, row, 1:], work[2, row + 1], work[2, row + 1, 1:]
        for n in range(columns):
            target[n] += corner[n] - above[n] - left[n] + here[n]

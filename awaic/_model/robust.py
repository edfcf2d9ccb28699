"""Statistics that sources and outliers hardly touch. Plugins get them as ``awaic.plugin.robust``."""

import numpy as np

__all__ = ["SIGMA_PER_MAD", "clipped", "median", "row_medians", "sigma", "weighted_median"]

SIGMA_PER_MAD = 1.4826
"""The standard deviation of a Gaussian over its median absolute deviation (MAD)."""

_CLIP = 3.0
# The standard deviation of a unit Gaussian that is cut off at _CLIP.
_CLIPPED_SIGMA = 0.98658
_ROUNDS = 3


def median(values: np.ndarray) -> float:
    """The median of values that hold no NaN, or NaN if there are none."""
    values = np.ravel(values)
    if not len(values):
        return np.nan
    # One selection, which takes a third of the time of numpy's median.
    half = len(values) // 2
    parted = np.partition(values, half)
    return (float(parted[half]) + float(parted[half] if len(values) % 2 else parted[:half].max())) / 2


def sigma(residuals: np.ndarray) -> float:
    """The Gaussian sigma of residuals about zero, from their median size. They must hold no NaN."""
    return SIGMA_PER_MAD * median(np.abs(residuals))


def row_medians(values: np.ndarray) -> np.ndarray:
    """Ignoring NaN, without the warnings and the slowness of `numpy.nanmedian`."""
    ordered, counts, rows = np.sort(values, axis=1), np.isfinite(values).sum(axis=1), np.arange(len(values))
    return (ordered[rows, (counts - 1) // 2] + ordered[rows, counts // 2]) / 2


def clipped(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the Gaussian sigma of each row, by clipping. Rows without enough finite values give NaN."""
    values = np.where(np.isfinite(values), values, np.nan).astype(float)
    middle = row_medians(values)[:, None]
    values -= middle
    sigma = SIGMA_PER_MAD * row_medians(np.abs(values))[:, None]
    # Counts with little noise are mostly equal, which leaves no median deviation.
    sigma = np.where(sigma > 0, sigma, np.inf)
    mean = np.zeros_like(sigma)
    with np.errstate(invalid="ignore", divide="ignore"):
        for _ in range(_ROUNDS):
            kept = np.abs(values - mean) <= _CLIP * sigma
            chosen, count = np.where(kept, values, 0), kept.sum(axis=1, keepdims=True)
            mean = chosen.sum(axis=1, keepdims=True) / count
            squares = np.einsum("rn,rn->r", chosen, chosen)[:, None] - count * mean**2
            sigma = np.where(count > 1, np.sqrt(squares.clip(0) / (count - 1)) / _CLIPPED_SIGMA, np.nan)
    return (middle + np.nan_to_num(mean))[:, 0], sigma[:, 0]


def weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    """NaN if there are no finite values."""
    known = np.isfinite(values) & (weights > 0)
    if not known.any():
        return np.nan
    order = np.argsort(values[known], kind="stable")
    values, weights = values[known][order], weights[known][order]
    return float(np.interp(weights.sum() / 2, weights.cumsum() - weights / 2, values))

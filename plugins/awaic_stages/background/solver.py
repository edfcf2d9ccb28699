"""Robust least squares for: a frame's mean in a cell = the sky in that cell + the frame's background there.

The sky is eliminated, which is the same as comparing every pair of frames in a cell, at the cost of one pass over the
samples for each step of conjugate gradients. No matrix of frames by frames is made.
"""

from dataclasses import dataclass

import numpy as np

from awaic.plugin import robust

_MOST_ROUNDS = 30
# Cauchy's weight at this many sigma is a half; that keeps 95% efficiency on Gaussian noise.
_CAUCHY = 2.385
# The fit has settled when no background moves by more than this share of a sample's scatter.
_SETTLED = 0.01
_ROUNDING = 1e-7
_FIRST_DAMPING, _LEAST_DAMPING = 1e-4, 1e-7


@dataclass(frozen=True)
class Samples:
    """Measurements in cells that two or more frames share, in the order of the frames."""

    frames: np.ndarray
    cells: np.ndarray
    """Numbered from 0 without gaps."""
    values: np.ndarray
    variances: np.ndarray
    """Only their ratios matter."""
    basis: np.ndarray
    """A column for each term of a background: 1, and for planes x and y, which run from -1 to 1 across the frame."""


def connected_groups(samples: Samples, count: int) -> np.ndarray:
    """For each of `count` frames, the number of the group of frames that overlaps join it to."""
    from scipy.sparse import coo_array, csgraph

    if not len(samples.cells):
        return np.arange(count)
    anchors = np.empty(samples.cells.max() + 1, samples.frames.dtype)
    anchors[samples.cells] = samples.frames
    links = coo_array((np.ones(len(samples.cells), bool), (samples.frames, anchors[samples.cells])), (count, count))
    return np.asarray(csgraph.connected_components(links, directed=False)[1])


def solve(samples: Samples, groups: np.ndarray) -> np.ndarray:
    """The terms of each frame's background, as rows. The median offset in each group is zero."""
    terms = np.zeros((len(groups), samples.basis.shape[1]))
    if not samples.values.any():
        return terms
    fit = _Fit(samples, len(groups))
    rounding = _ROUNDING * float(np.median(np.abs(samples.values[samples.values != 0])))
    sigmas = np.sqrt(samples.variances / np.median(samples.variances))
    fit.weigh(1 / sigmas**2)
    if np.abs(fit.residuals(terms)).max() <= rounding:
        return terms
    damping = np.zeros(terms.shape)
    damping[:, 1:] = _FIRST_DAMPING * fit.diagonal[:, :1]
    for round_number in range(_MOST_ROUNDS):
        before, terms = terms, _centred(terms + fit.step(terms, damping), groups)
        residuals = fit.residuals(terms) / sigmas
        scatter = max(robust.sigma(residuals), rounding)
        if np.abs(terms - before).max() <= max(_SETTLED * scatter, rounding) and round_number:
            break
        fit.weigh(1 / (sigmas**2 * (1 + (residuals / (_CAUCHY * scatter)) ** 2)))
        if terms.shape[1] > 1:
            # Slopes that the overlaps hardly fix are drawn to zero, by a prior as wide as the slopes that were found.
            prior = scatter**2 / max(float(np.mean(terms[:, 1:] ** 2)), (_SETTLED * scatter) ** 2)
            damping[:, 1:] = np.maximum(prior, _LEAST_DAMPING * fit.diagonal[:, :1])
    return terms


def _centred(terms: np.ndarray, groups: np.ndarray) -> np.ndarray:
    ordered = terms[np.lexsort((terms[:, 0], groups)), 0]
    sizes = np.bincount(groups)
    starts = np.cumsum(sizes) - sizes
    terms[:, 0] -= (ordered[starts + (sizes - 1) // 2] + ordered[starts + sizes // 2])[groups] / 2
    return terms


class _Fit:
    """One weighted least-squares problem at a time."""

    def __init__(self, samples: Samples, count: int) -> None:
        from scipy.sparse import csr_array

        self._samples = samples
        length, width = samples.basis.shape
        columns = samples.frames[:, None] * width + np.arange(width, dtype=samples.frames.dtype)
        starts = np.arange(0, length * width + 1, width, dtype=columns.dtype)
        self._design = csr_array((samples.basis.ravel(), columns.ravel(), starts), (length, count * width))
        self._count = count

    def weigh(self, weights: np.ndarray) -> None:
        cells, frames = self._samples.cells, self._samples.frames
        self._weights, self._totals = weights, np.bincount(cells, weights)
        own = weights * (1 - weights / self._totals[cells])
        self.diagonal = np.column_stack([np.bincount(frames, own * x**2, self._count) for x in self._samples.basis.T])

    def residuals(self, terms: np.ndarray) -> np.ndarray:
        return self._less_sky(self._samples.values - self._design @ terms.ravel())

    def step(self, terms: np.ndarray, damping: np.ndarray) -> np.ndarray:
        """The change that takes the terms to the least-squares solution."""
        from scipy.sparse.linalg import LinearOperator, cg

        diagonal, ridge = (self.diagonal + damping).ravel(), damping.ravel()
        # Scaled to a unit diagonal, so that a frame with a narrow overlap converges like the others.
        scale = np.divide(1, np.sqrt(diagonal), out=np.zeros(len(diagonal)), where=diagonal > 0)

        def normal(scaled: np.ndarray) -> np.ndarray:
            change = scale * scaled
            pull = self._design.T @ (self._weights * self._less_sky(self._design @ change))
            # A group's level is free. The last term keeps rounding from running away along it.
            return np.asarray(scale * (pull + ridge * change) + 1e-10 * scaled)

        target = scale * (self._design.T @ (self._weights * self.residuals(terms)) - ridge * terms.ravel())
        operator = LinearOperator((terms.size, terms.size), normal, dtype=float)
        return np.asarray(scale * cg(operator, target, rtol=1e-5, maxiter=2000)[0]).reshape(terms.shape)

    def _less_sky(self, values: np.ndarray) -> np.ndarray:
        cells = self._samples.cells
        return values - (np.bincount(cells, self._weights * values) / self._totals)[cells]

"""The cheapest filter that is true to a square of samples."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from awaic_stages.response.filters import Filter, Nested, refinement
from awaic_stages.response.layout import b_spline, on_both_axes, prefilter

# The share of the flux that the terms which are left out may hold. It is what counts for wide, faint wings.
_MISPLACED = 0.015
# Outer taps that hold less of a filter than this are folded into the others.
_NEGLIGIBLE = 2e-5
_NEGLIGIBLE_SQUARED = 2e-7
# Nodes past the last sample over which a spline's coefficients die away.
_RINGING = 4
# In products for each pixel: below this a filter is bound by memory. And the share of them that nesting may leave.
_COSTLY, _WORTH_NESTING = 700, 0.65
# These only put the trials in order, and limit their number.
_USUAL_WIDE_COST, _WIDEST_NARROW = 250, 6
# The variance just off a frame's edge is the tail of the square. Tails above this share are held to this error.
_LEAST_TAIL, _TAIL_ERROR = 1e-5, 0.02
# The variance inside a large hole comes from the wide part alone, so this share of that part may be out of place.
_MISPLACED_OUTSIDE = 0.15


@dataclass(frozen=True)
class Accuracy:
    """How true a filter must be, in the units of its samples."""

    tolerance: float
    """The greatest error at any point."""
    misplaced: float
    """The greatest sum of the errors' sizes."""
    negligible: float
    squared: bool

    @classmethod
    def of(cls, tolerance: float, flux: float, squared: bool) -> "Accuracy":
        """`flux` is the sum of the whole profile, of which the samples may be a part."""
        return cls(tolerance, _MISPLACED * flux, (_NEGLIGIBLE_SQUARED if squared else _NEGLIGIBLE) * flux, squared)

    def allows(self, errors: np.ndarray) -> bool:
        return bool(np.abs(errors).max() <= self.tolerance and np.abs(errors).sum() <= self.misplaced)


def fitted(samples: np.ndarray, factor: int, sharpenings: int, accuracy: Accuracy) -> Filter:
    """The filter that gives the coefficients of a spline through a square of samples, centred on its middle."""
    kept = _trimmed(samples)
    reach = len(kept) // 2
    half = -(-(reach + _RINGING) // factor)
    sides = np.array(_separate(kept, accuracy))
    sides = np.pad(sides, ((0, 0), (0, 0), (factor * half - reach, factor * (half + 1) - reach - 1)))
    for _ in range(sharpenings):
        sides = prefilter(sides)
    weights = np.abs(sides[0].T @ sides[1])
    by_pixel = (weights.sum(axis=0) + weights.sum(axis=1)).reshape(-1, factor).sum(axis=1)
    spare = factor * int(np.argmax(_outer_shares(by_pixel) > min(accuracy.negligible / samples.sum(), 1e-3)))
    down, across = sides[..., spare : sides.shape[-1] - spare]
    return Filter(down * (samples.sum() / (down.sum(axis=1) @ across.sum(axis=1))), across, factor)


def cheapest(samples: np.ndarray, factor: int, accuracy: Accuracy) -> Filter | Nested:
    """As `fitted`. A real PRF is sharp only near its centre, so the rest may do with fewer nodes."""
    single = fitted(samples, factor, 1, accuracy)
    if single.cost <= _COSTLY:
        return single
    samples, most = _trimmed(samples), _WORTH_NESTING * single.cost
    # The narrow part holds the fall of the wide one, which takes a few of its nodes.
    trials = sorted(
        ((factor * (2 * half + 1)) ** 2 + _USUAL_WIDE_COST * (factor // step) ** 2, step, half)
        for step in (factor, factor // 2)
        if step > 1
        for half in range(1 + 2 * step // factor, min(len(samples) // 2 // factor - 1, _WIDEST_NARROW + 1))
    )
    for _, step, half in (trial for trial in trials if trial[0] < most):
        if (nested := _nested(samples, factor, step, half, accuracy)) and nested.cost < most:
            return nested
    return single


def _nested(samples: np.ndarray, factor: int, step: int, half: int, accuracy: Accuracy) -> Nested | None:
    """With every `step`-th node beyond `half` pixels. None unless it is as true as a single filter has to be."""
    samples = np.pad(samples, 3 * step + -(len(samples) // 2) % step)
    offsets = np.arange(len(samples)) - len(samples) // 2
    inside = slice(len(samples) // 2 - factor * half, len(samples) // 2 + factor * (half + 1))
    coefficients, lost = _coarse_spline(samples, inside, step)
    outside = samples.sum() - samples[inside, inside].sum()
    most = min(accuracy.misplaced, _MISPLACED_OUTSIDE * outside if accuracy.squared else np.inf)
    if not (accuracy.allows(lost) and np.abs(lost).sum() < most and coefficients.sum() > 0):
        return None
    # Errors of two kinds add up nearly as their squares do.
    left = np.sqrt(most**2 - np.abs(lost).sum() ** 2) / step**2
    enough = Accuracy(np.inf, left, accuracy.negligible / step**2, False)
    wide = fitted(coefficients, factor // step, 0, enough)
    to_nodes = b_spline(offsets[:, None] / step - (np.arange(wide.sides[0].shape[1]) - wide.factor * wide.half))
    down, across = np.einsum("stn,yn->sty", np.array(wide.sides), to_nodes)
    rest = samples - np.einsum("ty,tx->yx", down, across)
    weights = _cut_out(prefilter(prefilter(rest).T).T, inside)
    made = np.pad(weights, (inside.start, len(samples) - inside.stop))
    for axis in range(2):
        made = (np.roll(made, 1, axis) + 4 * made + np.roll(made, -1, axis)) / 6
    true = accuracy.allows(rest - made) and (not accuracy.squared or _keeps_tails(samples, rest - made))
    return Nested(Filter(weights, None, factor), wide, refinement(step)) if true else None


def _coarse_spline(samples: np.ndarray, inside: slice, step: int) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients, at every `step`-th node, that best give the samples outside a square; and its errors there."""
    basis, projection = _spline_basis(len(samples), step)
    depth = np.arange(inside.stop - inside.start)
    fall = np.sin(np.pi / 2 * (np.minimum(depth, depth[::-1]) / (2 * step)).clip(0, 1)) ** 2
    outer = samples.copy()
    outer[inside, inside] = 0
    fixed, filling = on_both_axes(projection, outer), samples[inside, inside] * (1 - np.outer(fall, fall))
    # The narrow part will mend whatever is inside, so that may be what suits the outside best.
    for _ in range(4):
        coefficients = fixed + on_both_axes(projection[:, inside], filling)
        filling = on_both_axes(basis[inside], coefficients)
    errors = samples - on_both_axes(basis, coefficients)
    errors[inside, inside] = 0
    return coefficients, errors


@lru_cache(maxsize=8)
def _spline_basis(size: int, step: int) -> tuple[np.ndarray, np.ndarray]:
    """From coefficients to samples, and back by least squares."""
    basis = b_spline((np.arange(size)[:, None] - np.arange(0, size, step)) / step)
    return basis, np.einsum("ab,yb->ay", np.linalg.inv(np.einsum("ya,yb->ab", basis, basis)), basis)


def _cut_out(weights: np.ndarray, inside: slice) -> np.ndarray:
    """What is outside the square is shared among the nearest row and column, which keeps the sums along those."""
    kept, size = weights[inside, inside], inside.stop - inside.start
    nearest = (np.arange(len(weights)) - inside.start).clip(0, size - 1)
    columns, rows = (np.bincount(nearest, weights.sum(axis=axis)) - kept.sum(axis=axis) for axis in range(2))
    return np.asarray(kept + (rows[:, None] + columns - rows.mean()) / size)


def _keeps_tails(samples: np.ndarray, errors: np.ndarray) -> bool:
    true, wrong = (np.array([np.rot90(each, n).sum(axis=0).cumsum() for n in range(4)]) for each in (samples, errors))
    return bool((np.abs(wrong) <= _TAIL_ERROR * np.maximum(true, _LEAST_TAIL * samples.sum())).all())


def _trimmed(samples: np.ndarray) -> np.ndarray:
    border = int(np.argmax(_outer_shares(samples.sum(axis=0) + samples.sum(axis=1)) > 1e-9))
    return samples[border : len(samples) - border, border : len(samples) - border]


def _outer_shares(profile: np.ndarray) -> np.ndarray:
    """The share of the sum that is in the first and last 1, 2, 3, ... values."""
    return np.cumsum(profile + profile[::-1]) / profile.sum()


def _separate(samples: np.ndarray, accuracy: Accuracy) -> tuple[np.ndarray, np.ndarray]:
    """The fewest pairs of a column and a row whose products sum to the samples within the tolerance.

    The first pair is the sums along the rows and the columns. Any number of terms then has those sums exactly, and
    with them the flux, the centroid and the fall of coverage at a frame's edge. The others are singular vectors.
    """
    rows, columns = samples.sum(axis=1), samples.sum(axis=0) / samples.sum()
    rest = samples - np.outer(rows, columns)
    # Variances span many decades, so squares are fitted in proportion to their size, at the price of more terms.
    tall, wide = (sums.clip(1e-30 * sums.max()) ** (0.5 * accuracy.squared) for sums in (rows, columns))
    left, strengths, right = np.linalg.svd(rest / np.outer(tall, wide))
    down, across = left.T * tall * strengths[:, None], right * wide
    count = 0
    while count < len(down) and not accuracy.allows(rest):
        rest -= np.outer(down[count], across[count])
        count += 1
    return np.vstack([rows, down[:count]]), np.vstack([columns, across[:count]])

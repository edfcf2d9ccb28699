"""One pass over the frames: predict them from the model, and average the correction factors on the grid."""

from dataclasses import dataclass

import numpy as np

from awaic.plugin import kernel
from awaic_stages.hires.convergence import TALLY_SIZE, tally
from awaic_stages.hires.domain import Part
from awaic_stages.hires.invariants import Problem

# The operator's own errors can take a prediction to zero beside a very bright star.
_LARGEST_FACTOR = 1e4


@dataclass(frozen=True)
class Levels:
    """Constants in the units of the products, for the frames as `Problem.read` gives them."""

    sky: float
    """The flat model that is started from, and that stays wherever nothing is covered."""
    offset: float
    """Added to the model and the data, to make both positive."""
    pedestal: float
    """Added to the predictions and the data alone, so that noise about zero gives factors near 1."""


@dataclass(frozen=True)
class Corrections:
    """Images on a part's `corrected` region, and the tally of the detector pixels that belong to the part."""

    excess: np.ndarray
    """The mean correction factor C_j less 1, which keeps its precision in float32."""
    variance: np.ndarray | None
    totals: np.ndarray


def correct(problem: Problem, levels: Levels, part: Part, model: np.ndarray | None, with_variance: bool) -> Corrections:
    """The paper's equations 7, 8, 9 and 12, for a model on the part's `observed` region. None is the flat one."""
    # Observing only the departure from the flat model keeps a flat sky exactly flat.
    structure = model - np.float32(levels.sky) if model is not None and levels.sky else model
    excess = np.zeros(part.corrected.shape, np.float32)
    squares = np.zeros(part.corrected.shape, np.float32) if with_variance else None
    totals = np.zeros(TALLY_SIZE)
    for view in part.views(problem.cell):
        data, sigma, _ = problem.read(view)
        predicted = np.zeros_like(data) if structure is None else view.observed.observe(structure)
        factors = np.empty_like(data)
        _factors(data, predicted, np.array([levels.sky, levels.offset, levels.pedestal], np.float32), factors)
        totals += tally(view.owned, data, predicted, sigma, factors)
        weighted = factors
        if problem.weighting.weights == "inverse-variance":
            unit = np.float32(problem.facts.magnitude)
            weighted = factors * np.divide(unit, sigma, out=np.zeros_like(sigma), where=np.isfinite(data)) ** 2
        view.corrected.add_adjoint(weighted, excess, problem.frame_weight(view))
        if squares is not None:
            view.corrected.add_adjoint(weighted * factors, squares, problem.frame_weight(view))
    weights = problem.first_pass.weight.read(part.corrected)
    excess /= weights
    return Corrections(excess, None if squares is None else (squares / weights - excess**2).clip(0), totals)


@kernel
def _factors(data: np.ndarray, predicted: np.ndarray, levels: np.ndarray, factors: np.ndarray) -> None:
    """Equation 8, less 1, and 0 for bad pixels. `predicted` is above the flat sky; `data` becomes the residuals."""
    sky, offset, pedestal, zero = levels[0], levels[1], levels[2], np.float32(0)
    for row in range(len(data)):
        values, expected, out = data[row], predicted[row], factors[row]
        for n in range(len(values)):
            residual = (values[n] - sky) - expected[n]
            base = max(expected[n] + (sky + offset), zero) + pedestal
            factor = residual / max(base, abs(residual) * np.float32(1 / _LARGEST_FACTOR))
            out[n] = factor if factor == factor else zero
            values[n] = residual

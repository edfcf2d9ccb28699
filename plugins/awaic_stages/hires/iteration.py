"""One iteration on one part of the field: the paper's equation 10, damped and accelerated if that is asked."""

from dataclasses import dataclass

import numpy as np

from awaic_stages.hires.convergence import stacked_tally
from awaic_stages.hires.correction import Levels, correct
from awaic_stages.hires.domain import Part, Reach, Sheet, crop
from awaic_stages.hires.invariants import Problem

# Noise can take a mean correction factor below zero, and the model must stay positive.
_LEAST_FACTOR = 0.01
# The most by which extrapolation multiplies or divides a pixel.
_LONGEST_LEAP = 2.0
# In sigmas of the co-add. Suppression lets the model fall no further, so that it can rise again.
_FAINTEST = 1e-3
# In the same unit: what a pixel at or below the background grows from.
_SEED = 0.1


@dataclass(frozen=True, kw_only=True)
class Step:
    """What one iteration does."""

    model: Sheet | None
    """What is observed and corrected. None is the flat start."""
    previous: Sheet | None = None
    """The last iteration's result, if there is `momentum`."""
    momentum: float | None = None
    """The share of the latest change by which the next iteration's start runs ahead of this one's result."""
    damping: float = 0.0
    restoring: bool = False
    """Whether the corrections that damping holds back are added, to restore faint sources and the noise."""
    with_variance: bool = False
    with_correction: bool = False


def iterate(problem: Problem, levels: Levels, step: Step, part: Part) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Images on the part's area, by name, and the part's tally."""
    area, observed = part.area, None if step.model is None else step.model.read(part.observed)
    found = correct(problem, levels, part, observed, step.with_variance)
    gate: np.ndarray | float = 1.0
    if observed is None:
        # Equation 10 on a flat model, without the rounding of a division and a multiplication.
        modelled = problem.first_pass.coverage.read(area) > 0
        model = np.where(modelled, problem.first_pass.coadd.read(area), np.float32(levels.sky))
    elif problem.backgrounds is None:
        model = _multiplied(crop(observed, part.observed, area), crop(found.excess, part.corrected, area), levels)
    else:
        model, gate = _suppressed(problem, levels, step, part, crop(observed, part.observed, area), found.excess)
    images = {"model": model}
    if step.momentum is not None:
        images["ahead"] = model
        if step.previous and step.momentum:
            images["ahead"] = _extrapolated(model, step.previous.read(area), levels, step.momentum * gate)
    if found.variance is not None:
        images["variance"] = crop(found.variance, part.corrected, area)
    if step.with_correction:
        images["correction"] = 1 + crop(found.excess, part.corrected, area)
    first_pass, excess = problem.first_pass, crop(found.excess, part.corrected, part.tile)
    stacked = (excess, first_pass.coadd.read(part.tile), first_pass.noise.read(part.tile))
    return images, found.totals + stacked_tally(*stacked, levels.sky, levels.offset + levels.pedestal)


def _multiplied(model: np.ndarray, excess: np.ndarray, levels: Levels) -> np.ndarray:
    """The paper's equation 10, on the model with its offset."""
    result = model + np.float32(levels.offset)
    result.clip(0, out=result)
    result *= excess.clip(_LEAST_FACTOR - 1)
    result += model
    return result


def _suppressed(
    problem: Problem, levels: Levels, step: Step, part: Part, model: np.ndarray, excess: np.ndarray
) -> tuple[np.ndarray, np.ndarray | float]:
    """Multiply only what is above the background, so that no trough can be dug. Return the gate of damping too."""
    noise = problem.first_pass.noise.read(part.corrected)
    # The co-add of the residuals, since the predictions around a pixel average to about the co-add.
    residual = excess * (problem.first_pass.coadd.read(part.corrected).clip(0) + np.float32(levels.pedestal))
    gate: np.ndarray | float = 1.0
    if step.damping:
        misfit = crop(_local_rms(_in_sigmas(residual, noise), problem.reach), part.corrected, part.area)
        gate = _rise(misfit, step.damping / 2)
    excess, residual, noise = (crop(image, part.corrected, part.area) for image in (excess, residual, noise))
    growing = excess > 0
    change = (model - _FAINTEST * noise).clip(0) + _SEED * noise * growing
    change *= excess.clip(_LEAST_FACTOR - 1)
    if step.damping:
        # A bright star opens the gate far around it, where peaks of the noise would grow into false sources.
        significant = _rise(_in_sigmas(np.maximum(model, residual), noise), step.damping)
        change *= gate * np.maximum(significant, ~growing)
    if step.restoring:
        change += (1 - gate) * residual
    return model + change, gate


def _in_sigmas(image: np.ndarray, noise: np.ndarray) -> np.ndarray:
    return np.divide(image, noise, out=np.zeros_like(image), where=noise > 0).clip(-1e3, 1e3)


def _local_rms(image: np.ndarray, reach: Reach) -> np.ndarray:
    from scipy.ndimage import gaussian_filter

    return np.sqrt(gaussian_filter(image**2, reach.neighbourhood, radius=reach.damping_halo))


def _rise(values: np.ndarray, start: float) -> np.ndarray:
    """0 below `start`, rising smoothly to 1 at twice that."""
    share = (values / np.float32(start) - 1).clip(0, 1)
    return share * share * (3 - 2 * share)


def _extrapolated(model: np.ndarray, previous: np.ndarray, levels: Levels, momentum: np.ndarray | float) -> np.ndarray:
    """Nesterov's step, taken in the logarithm so that the model stays positive."""
    now, before = ((image + np.float32(levels.offset)).clip(0) for image in (model, previous))
    floor = np.float32(_FAINTEST * levels.pedestal)
    ratio = ((now + floor) / (before + floor)).clip(1 / _LONGEST_LEAP, _LONGEST_LEAP)
    return model + now * (ratio**momentum - 1)

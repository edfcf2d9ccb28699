"""How bright the stars are in each frame, relative to the other frames."""

from dataclasses import dataclass

import numpy as np

from awaic.plugin import Stack, robust
from awaic_stages.astrometry.islands import Island, find_islands
from awaic_stages.astrometry.pose import FramePose
from awaic_stages.solvers import conjugate_gradients
from awaic_stages.stars import flags
from awaic_stages.wording import names

# Three can outvote one that varies.
_LEAST_STARS = 3
_LEAST_SNR = 10
# In the logarithm: what flat fields and neighbours leave of even the best flux.
_FLOOR = 0.005
# The same for a star that is blended or cut.
_ROUGH = 0.1
# Wide over narrow flux, beyond which it is a neighbour's doing; and how far it can differ in the same seeing.
_WINGS, _SAME_WIDTH = (0.85, 1.8), 0.01
_MOST_SIGHTINGS, _MOST_INVERTED = 400_000, 300
# Survey zero points, and these fluxes of undersampled stars, are good to a few per cent.
_TOLERATED = 0.06


@dataclass(frozen=True)
class Brightness:
    """For each frame: the logarithm of its stars' flux in stored units, with its error. NaN where it is not known.

    Only frames of one `island` can be compared.
    """

    logs: np.ndarray
    errors: np.ndarray
    island: np.ndarray

    def beyond(self, factors: np.ndarray) -> np.ndarray:
        """What is left once the frames are multiplied by these: 0 for the typical frame of each island."""
        left = self.logs + np.log(factors)
        for number in np.unique(self.island[np.isfinite(left)]):
            own = self.island == number
            left[own] -= np.nanmedian(left[own])
        return np.asarray(left)


def islands_of(stack: Stack) -> list[Island]:
    """The frames that share stars, at or near the places that their WCS gives."""
    return find_islands([FramePose(frame, max(_MOST_SIGHTINGS // len(stack), 40)) for frame in stack], blind=False)


def brightness_of(stack: Stack, islands: list[Island] | None = None) -> Brightness:
    logs, errors, groups = np.full((3, len(stack)), np.nan)
    positions = {frame.name: n for n, frame in enumerate(stack)}
    for number, island in enumerate(islands_of(stack) if islands is None else islands):
        places = [positions[pose.frame.name] for pose in island.poses]
        if len(places) > 1:
            corrections, doubts = _aperture_corrections(island)
            found, spread = _solved(island)
            units = np.log([pose.frame.scale for pose in island.poses])
            logs[places], errors[places], groups[places] = found + corrections + units, np.hypot(spread, doubts), number
    return Brightness(logs, errors, groups)


def _aperture_corrections(island: Island) -> tuple[np.ndarray, np.ndarray]:
    """The log of wide over narrow flux. It is the same for all frames unless their stars prove that it is not."""
    values, variances = np.zeros(len(island.poses)), np.full(len(island.poses), np.inf)
    for n, pose in enumerate(island.poses):
        wide, narrow = pose.stars["wide_flux"], pose.stars["flux"]
        stars = pose.stars[flags.good(pose.stars) & (wide > _WINGS[0] * narrow) & (wide < _WINGS[1] * narrow)]
        if len(stars) > 1:
            ratios = np.log(stars["wide_flux"] / stars["flux"])
            own = np.hypot(stars["wide_flux_error"] / stars["flux"], _FLOOR)
            values[n] = robust.weighted_median(ratios, own**-2)
            weights = _trusted((ratios - values[n]) / own) / own**2
            values[n], variances[n] = np.average(ratios, weights=weights), (1 + 4 / len(stars) ** 2) / weights.sum()
    known = np.isfinite(variances)
    if known.sum() < 2:
        return np.zeros_like(values), np.zeros_like(values)
    common = robust.weighted_median(values[known], 1 / variances[known])
    usual = max(robust.sigma(values[known] - common) ** 2 - float(np.median(variances[known])), 0.0)
    # Stars of one width hardly differ in their wings, whatever their neighbours make of the wide fluxes.
    widths = np.log([pose.width for pose in island.poses])
    most = _SAME_WIDTH + np.abs(widths - np.median(widths)) + widths.std()
    real = np.minimum(np.maximum(usual, (values - common) ** 2 - 9 * variances), most**2)
    share = real / (real + variances)
    return share * (values - common), np.sqrt(real * (1 - share))


def _trusted(scores: np.ndarray) -> np.ndarray:
    """A factor for each weight, which allows for more scatter than was stated, and fades for strays."""
    scale = max(robust.sigma(scores), 1.0)
    return np.asarray(1 / (scale**2 * (1 + (scores / (2.5 * scale)) ** 4)))


def _solved(island: Island) -> tuple[np.ndarray, np.ndarray]:
    """Fit log flux = the frame's term + the star's, over all sightings."""
    count = len(island.poses)
    stars, ids = (np.concatenate([getattr(pose, key) for pose in island.poses]) for key in ("stars", "ids"))
    frames = np.repeat(np.arange(count), [len(pose.ids) for pose in island.poses])
    snr, seen = flags.signal_to_noise(stars), np.bincount(ids)
    # By the star and not by the sighting: a cut on each would keep those that noise has raised.
    mean_snr = np.exp(np.bincount(ids, np.log(snr.clip(1))) / seen)[ids]
    extended = (np.bincount(ids, stars["flags"] & flags.WIDE > 0) / seen)[ids] > 0.5
    usable = (mean_snr >= _LEAST_SNR) & (stars["flux"] > 0) & (stars["flags"] & flags.SATURATED == 0) & ~extended
    lone = usable & (stars["flags"] == 0)
    if np.median(np.bincount(frames[lone], minlength=count)) >= 2 * _LEAST_STARS:
        usable = lone
    usable &= np.bincount(ids, usable)[ids] > 1
    usable &= np.bincount(frames, usable)[frames] >= _LEAST_STARS
    usable &= np.bincount(ids, usable)[ids] > 1
    if not usable.any():
        return np.full(count, np.nan), np.full(count, np.nan)
    ids, frames, values = np.unique(ids[usable], return_inverse=True)[1], frames[usable], np.log(stars["flux"][usable])
    terms = _first_guess(values, ids, frames, count)
    # From the flux that a star is expected to have, so that the weights do not follow the noise.
    expected = (np.bincount(ids, values - terms[frames]) / np.bincount(ids))[ids] + terms[frames]
    errors = np.hypot(stars["flux_error"][usable] / np.exp(expected), np.where(stars["flags"][usable], _ROUGH, _FLOOR))
    weights = errors**-2
    for _ in range(4):
        residuals = _centred(values - terms[frames], ids, weights)
        # A star that varies strays in many frames, and is distrusted in all of them.
        unrest = np.bincount(ids, (residuals / errors) ** 2) / np.maximum(np.bincount(ids) - 1, 1)
        calm = np.minimum(3 * max(float(np.median(unrest)), 1) / np.maximum(unrest, 1e-9), 1) ** 2
        weights = _trusted(residuals / errors) * calm[ids] / errors**2
        terms = _least_squares(values, ids, frames, weights, terms)
    total = np.bincount(frames, weights, count)
    spread = 1 / np.sqrt(np.where(total > 0, total, np.nan))
    if count <= _MOST_INVERTED:
        spread = np.maximum(spread, _chained_errors(ids, frames, weights, count))
    # A few stars give a rough width too, and the aperture follows the width.
    return np.where(total > 0, terms, np.nan), spread * (1 + 4 / np.bincount(frames, minlength=count).clip(1))


def _chained_errors(ids: np.ndarray, frames: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Of each term about the mean. Along a mosaic they add up, and a part that shares no star is free."""
    normal, order = np.diag(np.bincount(frames, weights, count)), np.argsort(ids, kind="stable")
    for part in np.split(order, np.searchsorted(ids[order], np.arange(1000, ids.max() + 1, 1000))):
        shares = np.zeros((1000, count))
        shares[ids[part] % 1000, frames[part]] = weights[part]
        normal -= shares.T @ (shares / np.maximum(shares.sum(axis=1, keepdims=True), 1e-30))
    known = np.diag(normal) > 0
    centring = np.eye(count) - known / known.sum()
    return np.asarray(np.sqrt(np.diag(centring @ np.linalg.inv(normal + 1e-2 * np.eye(count)) @ centring.T).clip(0)))


def _first_guess(values: np.ndarray, ids: np.ndarray, frames: np.ndarray, count: int) -> np.ndarray:
    """By medians, frame after frame in the order in which they joined the island."""
    terms, fluxes, starts = np.zeros(count), np.full(ids.max() + 1, np.nan), np.searchsorted(frames, range(count + 1))
    for n in range(count):
        own = slice(starts[n], starts[n + 1])
        steps = values[own] - fluxes[ids[own]]
        terms[n] = np.nan_to_num(robust.median(steps[np.isfinite(steps)][:40]))
        fluxes[ids[own]] = np.where(np.isnan(steps), values[own] - terms[n], fluxes[ids[own]])
    return terms


def _centred(values: np.ndarray, ids: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.asarray(values - (np.bincount(ids, weights * values) / np.bincount(ids, weights))[ids])


def _least_squares(
    values: np.ndarray, ids: np.ndarray, frames: np.ndarray, weights: np.ndarray, start: np.ndarray
) -> np.ndarray:
    def back(each: np.ndarray) -> np.ndarray:
        return np.bincount(frames, weights * _centred(each, ids, weights), len(start))

    diagonal = np.bincount(frames, weights, len(start)) + 1
    return start + conjugate_gradients(
        lambda step: back(step[frames]) + 1e-3 * step, back(values - start[frames]), lambda each: each / diagonal, 1e-6
    )


def transparencies(brightness: Brightness, by_time: np.ndarray) -> np.ndarray:
    """Each frame's flux for its exposure, over that of the clearest frames of its island."""
    left = brightness.beyond(by_time)
    for number in np.unique(brightness.island[np.isfinite(left)]):
        own = (brightness.island == number) & np.isfinite(left)
        values, errors = left[own], brightness.errors[own]
        # The very highest is high partly by chance.
        top = (values - 2 * errors).max()
        left[own] -= np.median(values[values >= top - 0.01])
    return np.asarray(np.exp(left))


def mismatched(stack: Stack, brightness: Brightness, factors: np.ndarray, source: str) -> list[str]:
    """A warning that names the frames whose stars disagree with the others' after this scaling, if any do."""
    left = brightness.beyond(factors)
    wrong = np.flatnonzero(np.abs(left) > np.maximum(5 * brightness.errors, _TOLERATED))
    if not len(wrong):
        return []
    wrong = wrong[np.argsort(-np.abs(left[wrong]), kind="stable")]
    scaled = f"scaled by their {source}" if source else "as they were scaled"
    return [
        f"The stars of {len(wrong)} of {len(stack)} frames, {scaled}, differ in flux from the others' by up to "
        f'{np.abs(np.expm1(left[wrong])).max():.0%}: {names(stack, wrong.tolist())}. Set scaler.plugin = "stars".'
    ]

"""The keywords that sum up a co-add's pixels, under the names that the WISE Atlas gives them."""

import math

import numpy as np

from awaic._model import robust
from awaic._model.planes import Plane
from awaic._model.products import Cards

_ROWS, _PIXELS, _ENOUGH = 128, 200_000, 1000
_SHALLOW = {"LOWCOVPC": 4, "LOWCOPC": 6, "NOMCOVPC": 8}
# Of a frame: N clean frames give a depth of N, give or take rounding.
_MARGIN = 0.01


def pixel_cards(intensity: Plane, coverage: Plane, uncertainty: Plane | None, median_depth: float, lag: float) -> Cards:
    """From a sample of rows. Pixels that are `lag` apart have independent noise."""
    rows, every, depths = _sampled_coverage(coverage)
    cards: Cards = {
        key: (round(100 * float(np.mean(depths <= most + _MARGIN)), 2), f"[%] Area with a depth of at most {most}")
        for key, most in _SHALLOW.items()
    }
    values = _sample(intensity, rows, every).astype(float)
    good = np.isfinite(values) & (depths > 0)
    if not good.any():
        return cards
    cards["MEDINT"] = (_rounded(np.median(values[good])), "Median of the intensity image")
    distance = np.abs(depths - median_depth)
    typical = good & (distance <= max(0.25, 0.05 * median_depth, distance[good].min()))
    noise = _noise(np.where(typical, values, np.nan), math.ceil(lag / every))
    if noise is not None:
        cards["ROBSIG"] = (_rounded(noise), "Robust noise of its pixels, near MEDCOV")
    sigmas = np.empty(0) if uncertainty is None else _sample(uncertainty, rows, every)[typical]
    if (sigmas := sigmas[np.isfinite(sigmas) & (sigmas > 0)]).size:
        cards["MEDUNC"] = (_rounded(np.median(sigmas)), "Median of the uncertainty image, near MEDCOV")
        if noise is not None:
            cards["PIXCHIS1"] = (_rounded(noise / np.median(sigmas)), "ROBSIG / MEDUNC")
    return cards


def _sampled_coverage(coverage: Plane) -> tuple[range, int, np.ndarray]:
    """The rows, the step along them, and the depths. More rows are read if the grid is nearly empty."""
    step = max(coverage.shape[0] // _ROWS, 1)
    while True:
        rows = range(step // 2, coverage.shape[0], step)
        # Odd, so that it does not beat with the frames' pixels.
        every = min(len(rows) * coverage.shape[1] // _PIXELS, coverage.shape[1] // _ROWS) | 1
        depths = _sample(coverage, rows, every)
        if step == 1 or np.count_nonzero(depths) >= _ENOUGH:
            return rows, every, depths
        step = max(step // 8, 1)


def _sample(plane: Plane, rows: range, every: int) -> np.ndarray:
    columns = plane.shape[1]
    # Rows that are close together are quicker to read at once.
    at_once = max(_PIXELS // (columns * rows.step), 1) if rows.step <= 8 else 1
    parts = (rows[start : start + at_once] for start in range(0, len(rows), at_once))
    windows = ((slice(part[0], part[-1] + 1), slice(0, columns)) for part in parts)
    return np.concatenate([plane.read(window)[:: rows.step, ::every].copy() for window in windows])


def _noise(values: np.ndarray, lag: int) -> float | None:
    """From differences along rows, so that gradients and galaxies do not count."""
    steps = np.abs(values[:, lag:] - values[:, :-lag])
    steps = steps[np.isfinite(steps)]
    return robust.sigma(steps) / math.sqrt(2) if steps.size else None


def _rounded(value: float | np.floating) -> float:
    return float(f"{value:.7g}")

"""The stars, in a co-add that follows a moving object. Their wings are too faint to reject one pixel at a time."""

import math

import numpy as np

from awaic.plugin import Frame, robust
from awaic_stages.outliers.flags import grown
from awaic_stages.outliers.inspection import expected_blocks
from awaic_stages.outliers.reference import HEIGHT, MEDIAN, SIGMA, Reference

_OVER_PATTERN = 6


def stars_in(frame: Frame, among_stars: Frame, static: Reference, moving: Reference | None) -> np.ndarray:
    """Flat indices of the pixels on sources of the `static` sky, except where the followed object is brighter."""
    still, scatter = _heights(among_stars, static)
    followed = _heights(frame, moving)[0] if moving else np.zeros_like(still)
    reach = math.ceil(0.35 * frame.columns.get("fwhm", 3))
    # Without dithers the detector's own pattern is part of the static sky. A star stands well above it.
    cores = still > _OVER_PATTERN * scatter
    # The wings of a bright star are too broad to count as a source of the median image.
    stars = grown(cores, reach) | grown(still > 30 * max(frame.noise, scatter), 5 * reach)
    return np.flatnonzero(stars & ~grown((followed > 0) & (followed > 0.7 * still), 2 * reach))


def _heights(frame: Frame, reference: Reference) -> tuple[np.ndarray, float]:
    """The sources of the reference on the frame's pixels, and its scatter from place to place."""
    heights, steps = np.zeros(frame.shape, np.float32), [np.empty(0)]
    for part, _, inner, expected in expected_blocks(frame, reference):
        heights[part] = expected[HEIGHT][inner]
        sampled = np.where(expected[SIGMA] > 0, expected[MEDIAN], np.nan)[::4, ::4]
        steps.append(np.diff(sampled).ravel())
    known = (every := np.concatenate(steps))[np.isfinite(every)]
    return heights, robust.sigma(known) / math.sqrt(2) if known.size else 0.0

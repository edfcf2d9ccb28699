"""A detector so damaged that a large share of its pixels are warm, in frames that are not dithered.

No warm pixel then stands out alone. But a star raises all of its pixels, and so survives a grey opening.
"""

from itertools import pairwise

import numpy as np

from awaic.plugin import robust

# The pattern must be this many times the noise, and nearly as rough over one pixel as over two. Stars are smoother.
_DOMINANT, _WHITE = 2.0, 0.85
_SIGMAS, _CHANCE = 3.5, 6.0
# A star of FWHM 2 pixels stands this many times as high above its opening as that does above the sky.
_PEAK = 4.0


def warm_pixels(images: list[np.ndarray], median: np.ndarray) -> np.ndarray | None:
    """True where a pixel is warm; or None if the frames' pattern is not of this kind."""

    def roughness(image: np.ndarray, lag: int) -> float:
        steps = image[::4, lag:] - image[::4, :-lag]
        return robust.sigma(steps[np.isfinite(steps)]) / 2**0.5

    if not any(roughness(view, 1) > max(_WHITE * roughness(view, 2), 0.6) for view in (median, median.T)):
        return None
    noise = min(roughness(later - earlier, 1) for earlier, later in pairwise(images)) / 2**0.5
    if not roughness(median, 1) > _DOMINANT * noise > 0:
        return None
    from scipy import ndimage

    filled = np.where(np.isnan(median), np.inf, median)
    opened = ndimage.maximum_filter(ndimage.minimum_filter(filled, 3), 3)
    sky = ndimage.maximum_filter(ndimage.minimum_filter(opened, 15), 15)
    with np.errstate(invalid="ignore"):
        raised = ndimage.maximum_filter(opened, 3) - sky
        # Warm pixels that lie together by chance raise it a little everywhere.
        low, usual = np.percentile(raised[np.isfinite(raised)], [16, 50])
        source = (raised - usual - _CHANCE * (usual - low)).clip(0)
        return np.asarray(median - opened > _SIGMAS * noise + _PEAK * source)

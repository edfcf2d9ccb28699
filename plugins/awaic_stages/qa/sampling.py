"""Choosing the pixels and the frames to look at."""

import numpy as np


def grown(mask: np.ndarray, pixels: int) -> np.ndarray:
    """A mask with its neighbours along the last two axes."""
    mask = mask.copy()
    for view in (mask, mask.swapaxes(-1, -2)) * pixels:
        view[..., 1:] |= view[..., :-1].copy()
        view[..., :-1] |= view[..., 1:].copy()
    return mask


def spread(count: int, most: int) -> np.ndarray:
    """The positions of at most `most` items, evenly among `count`."""
    taken = min(count, most)
    return (2 * np.arange(taken) + 1) * count // max(2 * taken, 1)

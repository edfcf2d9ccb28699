"""The flags of `Frame.read_stars`, and the stars that each purpose can use."""

import numpy as np

SATURATED, BLENDED, WIDE, SHARP = 1, 2, 4, 8


def signal_to_noise(stars: np.ndarray) -> np.ndarray:
    return np.asarray(stars["flux"] / np.maximum(stars["flux_error"], 1e-300))


def good(stars: np.ndarray, least_snr: float = 0.0) -> np.ndarray:
    """True for lone, whole stars."""
    return np.asarray((stars["flags"] == 0) & (signal_to_noise(stars) >= least_snr))

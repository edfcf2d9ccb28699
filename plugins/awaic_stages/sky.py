"""Between directions on the sky, as unit vectors along the last axis, and their angles."""

from typing import Any

import numpy as np


def degrees_of(vectors: np.ndarray) -> tuple[Any, Any]:
    """The longitude, from 0 to 360, and the latitude."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def unit_vectors(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """From radians."""
    return np.stack([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)], -1)

"""A list of flat indices for each frame, one after another in a file."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from awaic._model.planes import RawPlane


def write_lists(lists: Iterable[np.ndarray], path: Path) -> np.ndarray:
    """Returns their lengths."""
    with path.open("wb") as file:
        return np.array([file.write(indices.astype("<i8").tobytes()) // 8 for indices in lists], np.int64)


def read_lists(counts: np.ndarray, path: Path) -> list[RawPlane | None]:
    places = zip((np.cumsum(counts) - counts).tolist(), counts.tolist(), strict=True)
    return [RawPlane(path, 8 * start, (1, count), "<i8") if count else None for start, count in places]

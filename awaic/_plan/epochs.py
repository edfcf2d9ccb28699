"""Cutting the frames' times into epochs."""

from bisect import bisect_left
from collections.abc import Sequence

import numpy as np

from awaic._errors import InputError, listing
from awaic._model.frame import Frame

# In days, as for unWISE's time-resolved co-adds (Meisner, Lang & Schlegel 2018).
_GAP, _LONGEST = 90.0, 180.0
# Within one season: a gap that is this many times the usual spacing, and at least a daytime.
_GAP_IN_SPACINGS, _LEAST_GAP = 10, 0.3


def require_times(frames: Sequence[Frame], purpose: str) -> None:
    if timeless := [frame.name for frame in frames if frame.mjd is None]:
        raise InputError(
            f"{purpose} needs each frame's time, and {len(timeless)} have none: {listing(timeless, 3)}. "
            "instrument.time names the keyword that holds it."
        )


class Epochs:
    """The epochs that all bands share."""

    def __init__(self, frames: Sequence[Frame], length: float | None) -> None:
        times = np.unique([frame.mjd or 0.0 for frame in frames])
        self._ends = _ends(times, _GAP, _LONGEST) if length is None else _ends(times, np.inf, length)
        if length is None and len(self._ends) == 1 and len(times) > 2:
            self._ends = _ends(times, max(_GAP_IN_SPACINGS * float(np.median(np.diff(times))), _LEAST_GAP), _LONGEST)

    def __len__(self) -> int:
        return len(self._ends)

    def number(self, frame: Frame) -> int:
        """From 1."""
        return min(bisect_left(self._ends, frame.mjd or 0.0), len(self._ends) - 1) + 1


def _ends(times: np.ndarray, gap: float, longest: float) -> list[float]:
    ends, start = [], times[0]
    for before, time in zip(times[:-1].tolist(), times[1:].tolist(), strict=True):
        if time - before >= gap or time - start >= longest:
            ends.append((before + time) / 2)
            start = time
    return [*ends, float(times[-1])]

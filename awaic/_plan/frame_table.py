"""The account of every input frame, for the table of frames."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from awaic._model import celestial
from awaic._model.frame import Frame

if TYPE_CHECKING:
    from astropy.table import Table

_COLUMNS = {
    "name": "The frame",
    "file": "Its file",
    "profile": "The instrument profile that read it",
    "used": "Whether it is in the co-add",
    "reason": "Why it is not",
    "ra": "ICRS right ascension of its centre, in degrees",
    "dec": "ICRS declination of its centre, in degrees",
    "mjd": "The middle of the exposure",
    "exposure": "In seconds",
    "zero_point": "Its own magnitude zero point",
    "scale": "The factor that its values were multiplied by, before any change of pixel area",
    "level": "Its median after scaling and before background matching, per frame pixel",
    "noise": "Its background noise after scaling, per frame pixel",
    "background_offset": "The mean of what background matching subtracted, in the same units",
    "outliers": "The number of its pixels that were flagged",
    "outlier_fraction": "Their share of its pixels",
}
_MEASURED = {
    "stars": "The number of good stars that were measured in it",
    "fwhm": "Their width, in its own pixels",
    "ellipticity": "1 - b / a of their shape",
    "shift": "How far aligning moved it, in its own pixels",
    "transparency": "The flux of its stars, over that in the clearest frames",
    "weight": "Its weight in the co-add, over the median one",
}
_BLANK: dict[str, Any] = dict.fromkeys(_COLUMNS, np.nan) | {"file": "", "profile": "", "outliers": 0}


STANDARD_COLUMNS = frozenset(_COLUMNS)
"""No stage may write these."""


class FrameTable:
    def __init__(self) -> None:
        self.frames: dict[str, Frame] = {}
        """The latest form of each frame, skipped ones included."""
        self.reasons: dict[str, str] = {}
        self._zero_points: dict[str, float | None] = {}

    def update(self, frames: Iterable[Frame]) -> None:
        for frame in frames:
            self.frames[frame.name] = frame
            self._zero_points.setdefault(frame.name, frame.zero_point)

    def part(self, names: Iterable[str]) -> "FrameTable":
        """The account of some of the inputs."""
        part, chosen = FrameTable(), set(names)
        part.frames = {name: frame for name, frame in self.frames.items() if name in chosen}
        part.reasons = {name: reason for name, reason in self.reasons.items() if name in chosen}
        part._zero_points = self._zero_points
        return part

    def table(self) -> "Table":
        from astropy.table import Table

        rows = [_BLANK | self._row(name) for name in dict.fromkeys([*self.frames, *self.reasons])]
        names = dict.fromkeys([*_COLUMNS, *_MEASURED, *(key for row in rows for key in row)])
        return Table({key: [row.get(key, np.nan) for row in rows] for key in names}, descriptions=_COLUMNS | _MEASURED)

    def _row(self, name: str) -> dict[str, Any]:
        row: dict[str, Any] = {
            "name": _text(name),
            "used": name not in self.reasons,
            "reason": _text(self.reasons.get(name, "")),
        }
        frame = self.frames.get(name)
        if frame is None:
            return row
        center = (frame.sidereal or frame.geometry).center
        ra, dec = celestial.degrees_of(center) if frame.geometry.on_sky else (np.nan, np.nan)
        flagged = frame.flagged.shape[1] if frame.flagged else 0
        known = {"mjd": frame.mjd, "exposure": frame.exposure, "zero_point": self._zero_points[name]}
        return row | {
            **frame.columns,
            "file": _text(frame.files[0]) if frame.files else "",
            "profile": frame.profile,
            "ra": ra,
            "dec": dec,
            **{key: float(value) for key, value in known.items() if value is not None},
            "scale": frame.scale,
            "level": frame.raw_level * frame.scale,
            "noise": frame.raw_noise * frame.scale,
            "background_offset": 0.0 if frame.background is None else frame.background.mean() / frame.area_factor,
            "outliers": flagged,
            "outlier_fraction": flagged / (frame.shape[0] * frame.shape[1]),
        }


def _text(value: str) -> str:
    """One line that ECSV does not take for a comment, whatever a file is called."""
    line = "".join(letter if letter.isprintable() else letter.encode("unicode_escape").decode() for letter in value)
    return f"./{line}" if line.lstrip().startswith("#") else line

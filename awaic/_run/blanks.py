"""The user's choice of which pixels are blank, and of the value that they have."""

from dataclasses import dataclass, replace

import numpy as np

from awaic._config.sections import OutputOptions
from awaic._model.grid import Window
from awaic._model.planes import Plane
from awaic._run.result import Result

# N clean frames give a depth of N, give or take this.
_ROUNDING = 0.01


@dataclass(frozen=True)
class _Blanked:
    pixels: Plane
    coverage: Plane
    least: float
    value: float

    @property
    def shape(self) -> tuple[int, int]:
        return self.pixels.shape

    def read(self, window: Window, /) -> np.ndarray:
        values = self.pixels.read(window)
        values[np.isnan(values) | (self.coverage.read(window) < self.least)] = self.value
        return values


def apply_blanks(result: Result, options: OutputOptions) -> None:
    """To the images that are in the co-add's unit. It comes last, so that no stage takes the value for data."""
    if options.blank is None and not options.min_depth:
        return
    coverage, value = result.images["coadd-cov"].pixels, np.nan if options.blank is None else options.blank
    for name, image in result.images.items():
        if image.calibrated and image.grid is None:
            result.images[name] = replace(
                image, pixels=_Blanked(image.pixels, coverage, options.min_depth - _ROUNDING, value)
            )
    if options.blank is not None:
        result.cards["BLANKVAL"] = (options.blank, "Value of the pixels that have no data")
    if options.min_depth:
        result.cards["MINDEPTH"] = (options.min_depth, "Pixels of less depth are blank")

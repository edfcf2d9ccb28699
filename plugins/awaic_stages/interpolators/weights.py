"""The weightings, which every interpolator shares."""

from typing import ClassVar, Literal

import numpy as np

from awaic import InputError
from awaic.plugin import Frame, Grid, Options, Stack


class Weighted(Options):
    """Base of the stages that average frames."""

    weights: Literal["uniform", "inverse-variance", "frame", "optimal"] = "uniform"
    """How pixels are weighted. "inverse-variance" biases fluxes low if the uncertainties include photon noise.
    "frame" gives each frame one weight, from its background noise after scaling, and has no such bias. "optimal" also
    counts its seeing, for the best signal-to-noise ratio on faint stars."""

    _filters_by_prf: ClassVar[bool] = False

    def needs_stars(self, stack: Stack) -> bool:
        return self.weights == "optimal" and not self._filters_by_prf

    def check(self, stack: Stack, grid: Grid) -> None:
        if self.weights == "inverse-variance" and not stack.has_uncertainty:
            raise InputError(
                'weights = "inverse-variance" needs uncertainties: give input.uncertainties, '
                'set input.noise to have them made, or use weights = "frame"'
            )

    def frame_weight(self, frame: Frame, stack: Stack) -> np.float32:
        """The weight of each of a frame's pixels, unless they have their own. It is near 1 in any unit."""
        by_noise = (stack.magnitude / frame.noise) ** 2 if self.weights in ("frame", "optimal") and frame.noise else 1
        # A matched filter already gives a wide PRF the little weight that it deserves.
        by_seeing = seeing_weight(frame, stack) if self.weights == "optimal" and not self._filters_by_prf else 1
        return np.float32(frame.weight * by_noise * by_seeing)


def seeing_weight(frame: Frame, stack: Stack) -> float:
    """The overlap of a frame's stars with typical ones, which is what a faint star's S/N in the mean gains from it."""
    if stack.fwhm:
        return 2 / (1 + (frame.columns.get("fwhm", 0) * frame.geometry.pixel_scale / stack.fwhm or 1) ** 2)
    return (2 / frame.prf.fwhm / frame.geometry.pixel_scale) if frame.prf else 1.0

"""What stays the same through the iterations, and the pass over the frames that finds it."""

from dataclasses import dataclass, fields

import numpy as np

from awaic.plugin import Grid, Pixels, Stack
from awaic_stages.hires.background import FrameBackgrounds
from awaic_stages.hires.domain import Field, Part, Reach, Sheet, crop
from awaic_stages.hires.mappings import View
from awaic_stages.interpolators.prf import Sums
from awaic_stages.interpolators.weights import Weighted
from awaic_stages.response import LEAST_COVERAGE

# In frames. The model reaches farther than the products, because the pixels at a frame's edge see that far.
_LEAST_MODELLED = 1e-3


@dataclass(frozen=True)
class FirstPass:
    """Images from the first pass. Those of the sky are zero where the model is not fitted."""

    weight: Sheet
    """The denominator of the paper's equation 9."""
    coverage: Sheet
    coadd: Sheet
    """Less the background."""
    noise: Sheet
    """The co-add's 1-sigma, from the priors or else from the noise that was measured in each frame."""
    background: Sheet
    """The co-add of the frames' backgrounds. Zero without ringing suppression."""

    @classmethod
    def reserve(cls, field: Field) -> "FirstPass":
        return cls(*(field.sheet(each.name) for each in fields(cls)))


@dataclass(frozen=True)
class Problem:
    """All that a task needs besides its part of the field and the model."""

    facts: Stack
    """A selection of no frames, for the run's `magnitude` and `has_uncertainty`."""
    weighting: Weighted
    cell: float | None
    reach: Reach
    first_pass: FirstPass
    backgrounds: FrameBackgrounds | None

    def read(self, view: View) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The view's pixels less their background, their priors or else the frame's noise, and that background."""
        frame, window = view.frame, view.corrected.window
        pixels = frame.read(window, sigma=self.facts.has_uncertainty)
        sigma = np.full_like(pixels.data, frame.noise) if pixels.sigma is None else pixels.sigma
        if self.backgrounds is None:
            return pixels.data, sigma, None
        background = self.backgrounds.read(frame, view.position, window)
        return np.subtract(pixels.data, background, out=pixels.data), sigma, background

    def frame_weight(self, view: View) -> float:
        return float(self.weighting.frame_weight(view.frame, self.facts))

    def product(self, model: np.ndarray, tile: Grid) -> np.ndarray:
        """The model with the background restored."""
        return self.blanked(model + self.first_pass.background.read(tile) if self.backgrounds else model, tile)

    def blanked(self, image: np.ndarray, tile: Grid) -> np.ndarray:
        return np.where(self.first_pass.coverage.read(tile) >= LEAST_COVERAGE, image, np.float32(np.nan))

    def take_first_pass(self, field: Field) -> float:
        """Make the first pass. Return the least value of its co-add where that is well covered, or 0 if higher."""
        lowest = 0.0
        for part, images in field.map(self._pass_over, label="HiRes co-add"):
            for name, image in images.items():
                getattr(self.first_pass, name).write(part.area, crop(image, part.corrected, part.area))
            coadd, coverage = (crop(images[name], part.corrected, part.tile) for name in ("coadd", "coverage"))
            lowest = float(coadd.min(where=coverage >= 0.5, initial=lowest))
        return lowest

    def _pass_over(self, part: Part) -> dict[str, np.ndarray]:
        sums = Sums(part.corrected, self.facts, self.weighting, with_variance=True)
        background = np.zeros(part.corrected.shape, np.float32)
        for view in part.views(self.cell):
            data, sigma, own_background = self.read(view)
            weights = sums.add(view.frame, view.corrected, Pixels(data, sigma))
            if own_background is not None:
                view.corrected.add_adjoint(weights * own_background, background, self.frame_weight(view))
        coadd = sums.finish(_LEAST_MODELLED)
        blank = coadd.coverage == 0
        sums.weight[blank] = np.inf
        sums.total[blank] = sums.variance[blank] = 0
        images = {"coadd": sums.total, "noise": sums.variance, "background": background / sums.weight}
        return {"weight": sums.weight, "coverage": coadd.coverage, **images}

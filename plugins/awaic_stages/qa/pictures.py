"""Arrays as PNG pictures that a page holds inline."""

import base64
import io
from dataclasses import dataclass

import numpy as np
from PIL import Image

PALETTES = {
    "sky": ("#04060d", "#1c2438", "#565c70", "#a79f98", "#e8d9bd", "#ffffff"),
    "depth": ("#f3f8e6", "#b5e0b8", "#54b6c2", "#2672b0", "#15276b"),
    "error": ("#fff6df", "#fbc873", "#ee7f45", "#b8335a", "#46125e"),
    "marks": ("#f7f7f4", "#ee9a72", "#c7352b", "#5c0a14"),
}
_BLANK = (205, 209, 216)
_TOP = 254
_SAMPLE = 60_000


@dataclass(frozen=True)
class Stretch:
    """Values from `low` to `high` become shades: linearly, or by the inverse sinh beyond `soft` above `low`."""

    low: float
    high: float
    soft: float | None = None

    @classmethod
    def linear(cls, image: np.ndarray, percentiles: tuple[float, float], low: float | None = None) -> "Stretch":
        least, most = np.percentile(_sample(image), percentiles).tolist()
        if low is not None:
            return cls(low, most if most > low else max(float(np.nanmax(image, initial=low)), low + 1))
        # A nearly flat image should look flat.
        spare = max(0.2 * abs(most) - (most - least), 0) / 2
        return cls(least - spare, most + spare)

    @classmethod
    def for_sky(cls, image: np.ndarray) -> "Stretch":
        """The noise is just visible, and bright sources keep their shape."""
        low, middle, high = np.percentile(_sample(image), [10, 45, 99.9]).tolist()
        noise = middle - low or (high - middle) / 100 or abs(middle) / 100 or 1.0
        return cls(middle - 2.5 * noise, max(high, middle + 40 * noise), 4 * noise)

    def shades(self, values: np.ndarray) -> np.ndarray:
        span = self.high - self.low or 1.0
        if self.soft is None:
            return (values - self.low) / span
        # The inverse sinh by a logarithm, which numpy has in vectors on more CPUs.
        ratios = (values - self.low) / self.soft
        sizes = np.minimum(np.abs(ratios), 1e18)
        return np.copysign(np.log(sizes + np.sqrt(sizes * sizes + 1)), ratios) / float(np.arcsinh(span / self.soft))

    def value(self, shade: float) -> float:
        span = self.high - self.low
        if self.soft is None:
            return self.low + shade * span
        return self.low + self.soft * float(np.sinh(shade * np.arcsinh(span / self.soft)))


def _sample(image: np.ndarray) -> np.ndarray:
    values = image.ravel()[:: image.size // _SAMPLE | 1]
    values = values[np.isfinite(values)]
    values = values if values.size else image[np.isfinite(image)]
    return values.astype(float) if values.size else np.zeros(1)


def png_address(image: np.ndarray, stretch: Stretch, palette: str) -> str:
    """The first row is at the bottom, as astronomers show images. Blanks are grey."""
    with np.errstate(over="ignore", invalid="ignore"):
        shades = stretch.shades(image[::-1])
    indices = np.where(np.isnan(shades), _TOP + 1, shades.clip(0, 1) * _TOP + 0.5).astype(np.uint8)
    stops = np.array([list(bytes.fromhex(colour[1:])) for colour in PALETTES[palette]])
    colours = [np.interp(np.linspace(0, len(stops) - 1, _TOP + 1), range(len(stops)), part) for part in stops.T]
    picture, file = Image.fromarray(indices), io.BytesIO()
    picture.putpalette(np.vstack([np.transpose(colours).round(), _BLANK]).astype(np.uint8).tobytes())
    picture.save(file, "PNG", compress_level=1)
    return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()

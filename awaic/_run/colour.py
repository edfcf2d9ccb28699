"""A colour picture of the bands of a split run."""

import io
import re
from collections.abc import Mapping

import numpy as np

from awaic._model import robust
from awaic._run.preview import reduced
from awaic._run.result import Result

_SIDE = 2048
# In micrometres. They only put the bands in order.
_WAVELENGTHS = {
    "fuv": 0.15, "nuv": 0.23, "u": 0.36, "b": 0.44, "blue": 0.44, "g": 0.48, "oiii": 0.5, "green": 0.53, "v": 0.55,
    "r": 0.63, "red": 0.64, "ha": 0.656, "halpha": 0.656, "sii": 0.672, "i": 0.77, "z": 0.9, "y": 1.0, "j": 1.24,
    "h": 1.66, "k": 2.16, "ks": 2.16,
}  # fmt: skip


def picture(groups: Mapping[str, Result]) -> tuple[bytes, str] | None:
    """The PNG and its caption, or None for one band. The epochs of a band are averaged."""
    from PIL import Image

    bands: dict[str, list[Result]] = {}
    for result in sorted(groups.values(), key=_wavelength):
        bands.setdefault(str(result.cards.get("BAND", ("unknown",))[0]), []).append(result)
    if len(bands) < 2:
        return None
    images = [_above_sky(results) for results in bands.values()]
    thirds = [[0], [0, 1], [1]] if len(images) == 2 else np.array_split(np.arange(len(images)), 3)
    colours = np.stack([np.mean([images[n] for n in third], axis=0) for third in thirds[::-1]], axis=-1)
    file = io.BytesIO()
    Image.fromarray(_stretched(colours)[::-1]).save(file, "PNG", compress_level=3)
    blue, green, red = (" + ".join(list(bands)[n] for n in third) for third in thirds)
    return file.getvalue(), f"Red is band {red}, green {green} and blue {blue}. Bright sources are white on average."


def _wavelength(result: Result) -> float:
    if "WAVELEN" in result.cards:
        return float(result.cards["WAVELEN"][0])
    band = str(result.cards.get("BAND", ("",))[0]).lower()
    words = [re.sub(r"\W|_", "", band), *re.findall(r"[a-z]+", band)[::-1], band[-1:]]
    number = re.search(r"[1-9]\d*", band)
    if number and re.fullmatch(r"[a-z]{0,4}\W?\d+[a-z]{0,2}", band):
        return float(number[0])
    return next((_WAVELENGTHS[word] for word in words if word in _WAVELENGTHS), np.inf)


def _above_sky(results: list[Result]) -> np.ndarray:
    """In units of its bright sources, so that every band counts alike."""
    total: np.ndarray = np.zeros(1, np.float32)
    count = total
    for result in results:
        image = reduced(result.images["coadd-int"].pixels, _SIDE).astype(np.float32)
        known = np.isfinite(image)
        total, count = total + np.where(known, image - np.percentile(image[known], 30), 0), count + known
    image = total / np.maximum(count, 1)
    values = image[count > 0]
    bright = values[values >= np.percentile(values, 99)]
    return np.asarray(image / (robust.median(bright) or 1))


def _stretched(colours: np.ndarray) -> np.ndarray:
    """One stretch for the three together, which keeps the hue of bright sources (Lupton et al. 2004)."""
    level = colours.mean(axis=-1)
    values = level[level != 0]
    noise = robust.sigma(values[values < 0]) if (values < 0).any() else 0.0
    top = max(float(np.percentile(values, 99.9)), 20 * noise) if values.size else 1.0
    soft = max(8 * noise, top / 300) or 1.0
    level = level.clip(soft * 1e-3)
    shades = colours * (np.arcsinh(level / soft) / np.arcsinh(abs(top) / soft or 1) / level)[..., None]
    shades = shades.clip(0) / shades.max(axis=-1, keepdims=True).clip(1)
    return np.asarray(255 * shades**0.85 + 0.5, np.uint8)

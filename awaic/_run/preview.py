"""How a `Result` shows itself in a notebook."""

import base64
import io
from html import escape
from typing import TYPE_CHECKING

import numpy as np

from awaic._model.planes import Plane

if TYPE_CHECKING:
    from awaic._run.result import Result

_SIDE = 400
_FACTS = {"NUMFRMS": "Frames", "MEDCOV": "Median depth", "BUNIT": "Unit", "MAGZP": "MAGZP", "PSFFWHM": 'FWHM (")'}


def preview(result: "Result") -> str:
    """A small picture of the co-add, with its main facts and warnings."""
    rows, columns = result.grid.shape
    facts = [("Grid", f'{columns} x {rows} pixels of {result.grid.pixel_scale:.4g}"')]
    facts += [(label, str(result.cards[key][0])) for key, label in _FACTS.items() if key in result.cards]
    facts.append(("Images", ", ".join(name for name in result.images if "/" not in name)))
    facts.append(("Tables", ", ".join(result.tables)))
    facts += [("Warning", warning) for warning in result.warnings]
    cells = "".join(
        f'<tr><th>{escape(label)}</th><td style="text-align:left">{escape(text)}</td></tr>' for label, text in facts
    )
    return (
        '<div style="display:flex;flex-wrap:wrap;gap:1em;align-items:flex-start">'
        f'<img alt="The co-add" style="width:{max(_SIDE * columns // max(rows, columns), 1)}px" '
        f'src="data:image/png;base64,{_png(reduced(result.images["coadd-int"].pixels, _SIDE))}">'
        f'<table style="max-width:36em">{cells}</table></div>'
    )


def reduced(plane: Plane, side: int) -> np.ndarray:
    """Means of squares of pixels, from one strip at a time."""
    rows, columns = plane.shape
    step = -(-max(rows, columns) // side)
    if step == 1:
        return plane.read((slice(0, rows), slice(0, columns)))
    lines = []
    for start in range(0, rows, step):
        strip = plane.read((slice(start, min(start + step, rows)), slice(0, columns)))
        good = np.isfinite(strip)
        total, count = (
            np.add.reduceat(values.sum(axis=0, dtype=float), np.arange(0, columns, step))
            for values in (np.where(good, strip, 0), good)
        )
        lines.append(total / np.where(count, count, np.nan))
    return np.array(lines)


def _png(image: np.ndarray) -> str:
    from PIL import Image

    values = image[np.isfinite(image)]
    low, middle, high = np.percentile(values, [1, 50, 99.8]) if values.size else (0, 0, 0)
    high = max(high, middle + 10 * (middle - low))
    soft = 2 * (middle - low) or (high - low) / 10 or 1
    shades = np.arcsinh((image - low) / soft) / (np.arcsinh((high - low) / soft) or 1)
    file = io.BytesIO()
    Image.fromarray((255 * np.nan_to_num(shades[::-1]).clip(0, 1)).astype(np.uint8)).save(file, "PNG")
    return base64.b64encode(file.getvalue()).decode()

"""The report's pictures of the sky."""

from dataclasses import dataclass, field

import numpy as np

from awaic import Result
from awaic.plugin import Grid, Stack
from awaic_stages.qa.charts import path_of, spell
from awaic_stages.qa.graticule import Graticule, graticule
from awaic_stages.qa.pictures import PALETTES, Stretch, png_address
from awaic_stages.qa.pixel_statistics import Maps, averaged
from awaic_stages.qa.sampling import spread

SIDE = 520
"""The longer side of a picture, in the units of its overlays."""

_SMALL = 512
_DETAIL = 160
_MOST_OUTLINES = 150
_NARROWEST = 12


@dataclass
class Panel:
    title: str
    caption: str
    size: tuple[float, float]
    address: str = ""
    sharp: bool = False
    """Whether its pixels are large enough to show as squares."""
    colours: tuple[str, ...] = ()
    scale: list[str] = field(default_factory=list)
    """The values at the ends and the middle of the colour bar."""
    graticule: Graticule | None = None
    outlines: list[str] = field(default_factory=list)


def mark_of(grid: Grid) -> str:
    """What follows a length: for frames with no WCS, an arcsecond stands for a pixel of the best of them."""
    return "\N{DOUBLE PRIME}" if grid.on_sky else " frame px"


def _size(shape: tuple[int, ...]) -> tuple[float, float]:
    width, height = (max(round(SIDE * side / max(shape), 1), _NARROWEST) for side in shape[::-1])
    return width, height


def _panel(title: str, caption: str, image: np.ndarray, stretch: Stretch, palette: str) -> Panel:
    values = [stretch.value(shade) for shade in (0, 0.5, 1)]
    digits = next((n for n in range(3, 7) if len({spell(value, n) for value in values}) == 3), 3)
    address, scale = png_address(image, stretch, palette), [spell(value, digits) for value in values]
    return Panel(title, caption, _size(image.shape), address, max(image.shape) < 100, PALETTES[palette], scale)


def _small(image: np.ndarray) -> np.ndarray:
    return averaged(image, -(-max(image.shape) // _SMALL))


def coadd(maps: Maps, grid: Grid, unit: str) -> Panel:
    image = maps.images["coadd-int"]
    binned = f", in means of {maps.step} \N{MULTIPLICATION SIGN} {maps.step} pixels" if maps.step > 1 else ""
    panel = _panel("Co-add", f"Intensity{unit}{binned}. Grey is blank.", image, Stretch.for_sky(image), "sky")
    panel.graticule = graticule(grid.wcs, grid.shape, panel.size) if grid.on_sky else Graticule()
    return panel


def beside_coadd(maps: Maps, stack: Stack, grid: Grid, unit: str) -> list[Panel]:
    """Coverage, uncertainty, outliers and the frames' footprints."""
    depth = _small(np.where(maps.images["coadd-cov"] > 0, maps.images["coadd-cov"], np.nan))
    panels = [_panel("Coverage", "Depth in frames.", depth, Stretch.linear(depth, (0, 99.9), low=0), "depth")]
    for name, source in (("coadd-unc", "the priors"), ("coadd-std", "the scatter")):
        if name in maps.images and np.isfinite(sigma := _small(maps.images[name])).any():
            caption = f"1\N{GREEK SMALL LETTER SIGMA}{unit}, from {source}."
            panels.append(_panel("Uncertainty", caption, sigma, Stretch.linear(sigma, (0.5, 98)), "error"))
    if len(panels) == 1:
        panels.append(Panel("Uncertainty", "This run made no uncertainty image.", panels[0].size))
    if "coadd-outliers" not in maps.images:
        panels.append(Panel("Outliers", "Outlier rejection was off.", panels[0].size))
    else:
        counts = np.where(np.isnan(depth), np.nan, _small(maps.images["coadd-outliers"]))
        caption = "Frames rejected at each pixel." if np.any(counts > 0) else "None were flagged."
        panels.append(_panel("Outliers", caption, counts, Stretch.linear(counts, (0, 99.8), low=0), "marks"))
    return [*panels, _footprints(stack, grid)]


def _footprints(stack: Stack, grid: Grid) -> Panel:
    shown = [stack[int(number)] for number in spread(len(stack), _MOST_OUTLINES)]
    corners = np.array([frame.geometry.outline[::4] for frame in shown])
    rows, columns = grid.shape
    own = np.array([(0, 0), (columns, 0), (columns, rows), (0, rows)], float)
    points = grid.to_pixels(corners) + 0.5
    # Frames are followed for at most two of the grid's widths beyond it.
    every = np.vstack([own, points[np.isfinite(points).all(axis=-1)]]).clip(-2 * own.max(), 3 * own.max())
    low, span = every.min(axis=0), np.ptp(every, axis=0)
    low, span = low - 0.02 * span, 1.04 * span
    size = _size(tuple(span[::-1]))

    def closed(outline: np.ndarray) -> str:
        x, y = ((np.vstack([outline, outline[:1]]) - low) / span).T
        return path_of(x * size[0], (1 - y) * size[1])

    which = "The frames" if len(shown) == len(stack) else f"{len(shown)} of the {len(stack):,} frames"
    return Panel("Footprints", f"{which}, and the grid in orange.", size, outlines=[*map(closed, points), closed(own)])


def psf(result: Result) -> Panel | None:
    if "coadd-psf" not in result:
        return None
    image, grid = result["coadd-psf"], result.images["coadd-psf"].grid or result.grid
    width = spell(image.shape[1] * grid.pixel_scale)
    caption = f"coadd-psf over its peak, {width}{mark_of(grid)} across, stretched to show the wings."
    return _panel("A star in the co-add", caption, image / (image.max() or 1), Stretch(0, 1, 0.002), "sky")


def hires(maps: Maps, result: Result, unit: str) -> list[Panel]:
    """Before and after on one stretch, in full and, on a large grid, around the brightest part."""
    if "hires-int" not in maps.images:
        return []
    before, after = maps.images["coadd-int"], maps.images["hires-int"]
    stretch = Stretch.for_sky(before)
    panels = [
        _panel("Before", f"The co-add{unit}.", _small(before), stretch, "sky"),
        _panel("After", "The HiRes model, on the same scale.", _small(after), stretch, "sky"),
    ]
    if "hires-cfv" in maps.images:
        cfv = _small(maps.images["hires-cfv"])
        caption = "The frames' relative scatter about the model. It is darkest where they fit worst."
        panels.append(_panel("Correction-factor variance", caption, cfv, Stretch.linear(cfv, (1, 99.5)), "error"))
    if max(result.grid.shape) > 1.5 * _DETAIL:
        cell = max(_DETAIL // 2 // maps.step, 1)
        busy = averaged(np.nan_to_num(stretch.shades(before).clip(0, 1)), cell)
        middle = (np.array(np.unravel_index(busy.argmax(), busy.shape)) + 0.5) * cell * maps.step
        starts = np.clip(middle - _DETAIL / 2, 0, np.maximum(np.subtract(result.grid.shape, _DETAIL), 0)).astype(int)
        rows, columns = (
            slice(int(a), min(int(a) + _DETAIL, n)) for a, n in zip(starts, result.grid.shape, strict=True)
        )
        caption = f"x {columns.start + 1} to {columns.stop}, y {rows.start + 1} to {rows.stop}."
        for title, name in (("Before, in detail", "coadd-int"), ("After, in detail", "hires-int")):
            panels.append(_panel(title, caption, result.images[name].pixels.read((rows, columns)), stretch, "sky"))
    return panels

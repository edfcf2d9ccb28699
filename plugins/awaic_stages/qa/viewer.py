"""What the report's viewer shows: the images at full resolution, and where on the sky each pixel is."""

import base64
import io
import math
from typing import Any

import numpy as np
from PIL import Image

from awaic import Result
from awaic.plugin import Grid, Job, Plane
from awaic_stages.qa.pictures import PALETTES, Stretch
from awaic_stages.qa.pixel_statistics import Maps, averaged

# A larger image is binned, and one above the second figure is compressed with loss. So the page stays a few MB.
_MOST_PIXELS, _MOST_EXACT = 4200**2, 1000**2
_JPEG_BYTES, _LONGEST_SIDE = 2.5e6, 16_000
_LAYERS = {"coadd-int": "Co-add", "hires-int": "HiRes", "hires-residual": "Residual", "coadd-cov": "Coverage"}
_STRIP_PIXELS = 1 << 18
_TOP = 255


def task_bytes(grid: Grid) -> float:
    return 1e7 + 3 * min(math.prod(grid.shape), _MOST_PIXELS)


def contents(result: Result, maps: Maps, job: Job) -> dict[str, Any]:
    """Plain values, for the page's script. In a picture 0 is blank, and the other bytes index the layer's `values`."""
    grid, sky = result.grid, Stretch.for_sky(maps.images["coadd-int"])
    # The small copies are binned, which lowers their noise and their peaks.
    noise = (sky.soft or 1) / 4 * math.sqrt(maps.step)
    middle = sky.low + 2.5 * (sky.soft or 1) / 4
    top = max(
        float(np.fmax.reduce(maps.images[n], axis=None, initial=sky.high))
        for n in _LAYERS
        if n in maps.images and "int" in n
    )
    bright = Stretch(middle - 4 * noise, middle + maps.step * max(top - middle, 50 * noise), 3 * noise)
    depth = float(maps.images["coadd-cov"].max()) or 1.0
    codes = {"hires-residual": Stretch(-8 * noise, 8 * noise), "coadd-cov": Stretch(0, depth)}
    names = [name for name in _LAYERS if name in result and not result.images[name].grid]
    tasks = [(result.images[n].pixels, codes.get(n, bright), 1 if "int" in n else 4) for n in names]
    layers = []
    for name, task, picture in zip(names, tasks, job.map(_picture, tasks, cost=task_bytes(grid)), strict=True):
        values = [float(f"{task[1].value(n / (_TOP - 1)):.6g}") for n in range(-1, _TOP)]
        palette = PALETTES["depth" if name == "coadd-cov" else "sky"]
        layers.append({"name": _LAYERS[name], "values": values, "sky": "int" in name, "palette": palette, **picture})
    stretches = {
        "Usual": (middle - 2.5 * noise, max(sky.high, middle + 40 * noise), 4 * noise),
        "Faint": (middle - 2 * noise, middle + 6 * noise, 0),
        "Bright": (middle - noise, bright.high, max(bright.high - middle, 0) / 1000 + noise),
        "Linear": (middle - noise, max(sky.high, middle + 40 * noise), 0),
    }
    return {"shape": grid.shape, "layers": layers, "stretches": list(stretches.items()), "mesh": _mesh(grid)}


def _picture(plane: Plane, code: Stretch, thrift: int) -> dict[str, Any]:
    rows, columns = plane.shape
    step = math.ceil(max(math.sqrt(rows * columns * thrift / _MOST_PIXELS), max(plane.shape) / _LONGEST_SIDE))
    height = max(_STRIP_PIXELS // (columns * step), 1) * step
    codes = np.empty((-(-rows // step), -(-columns // step)), np.uint8)
    for start in range(0, rows, height):
        strip = averaged(
            plane.read((slice(start, min(start + height, rows)), slice(0, columns))).astype("f4", copy=False), step
        )
        with np.errstate(over="ignore", invalid="ignore"):
            shades = code.shades(strip).clip(0, 1) * (_TOP - 1) + 1.5
        codes[start // step :][: len(strip)] = np.fmax(shades, 0)
    exact, picture, file = codes.size <= _MOST_EXACT, Image.fromarray(codes), io.BytesIO()
    if exact:
        picture.save(file, "PNG", compress_level=1)
    for quality in () if exact else (85, 60, 35, 15):
        picture.save(file := io.BytesIO(), "JPEG", quality=quality)
        if file.tell() < _JPEG_BYTES / thrift:
            break
    address = f"data:image/{'png' if exact else 'jpeg'};base64,{base64.b64encode(file.getvalue()).decode()}"
    return {"address": address, "step": step, "exact": exact}


def _mesh(grid: Grid) -> list[Any] | None:
    """ICRS unit vectors from corner to corner, between which the script interpolates."""
    if not grid.on_sky:
        return None
    count = 17 if max(grid.shape) * grid.pixel_scale < 36_000 else 49
    y, x = (np.linspace(-0.5, size - 0.5, count) for size in grid.shape)
    return list(np.nan_to_num(grid.to_sky(x[None], y[:, None])).round(11).tolist())

"""The exact residuals of a model: through every frame's own PRF, pixels and masks, and back onto the domain."""

import numpy as np

from awaic.plugin import Frame, Grid, Job, Raster, Stack, Window
from awaic_stages.response import Response, bytes_per_frame_pixel
from awaic_stages.two_channel.points import REACH, add_points
from awaic_stages.two_channel.setting import Domain, Setting, moved, within

_BATCH = 12


def task_bytes(stack: Stack, domain: Domain) -> float:
    rows, columns = (min(domain.side + 2 * _halo(domain), size) for size in domain.grid.shape)
    span = 1.42 * max(rows, columns) * domain.grid.pixel_scale / stack.finest_pixel_scale + 2 * domain.radius
    pixels = min(span, stack.largest_shape[0]) * min(span, stack.largest_shape[1])
    return 24 * rows * columns + (30 + bytes_per_frame_pixel(stack, None)) * pixels + 2e7


def _halo(domain: Domain) -> int:
    return 3 * domain.radius


def back_project(
    stack: Stack,
    job: Job,
    setting: Setting,
    model: tuple[Raster, np.ndarray] | None,
    targets: dict[str, Raster],
    label: str,
) -> float:
    """Fill the rasters, which are named as in `Sheets` or "scatter", and return the reduced chi-square."""
    domain, tasks, totals = setting.domain, [], np.zeros(2)
    for core, block in domain.blocks(_halo(domain)):
        near = stack.near(domain.grid.cut(core))
        own = model and (model[0], model[1][within(model[1], block, REACH)])
        tasks += [
            (near[start : start + _BATCH], setting, core, block, own, tuple(targets))
            for start in range(0, len(near) or 1, _BATCH)
        ]
    sums: dict[str, np.ndarray] = {}
    results = job.map(_batch, tasks, label=label, cost=task_bytes(stack, domain))
    for number, (images, tally) in enumerate(results):
        sums, totals = {name: image + sums.get(name, 0) for name, image in images.items()}, totals + tally
        if number + 1 == len(tasks) or tasks[number + 1][2] != tasks[number][2]:
            for name, raster in targets.items():
                raster.write(tasks[number][2], sums.pop(name))
    return float(totals[0] / max(totals[1], 1))


def _batch(
    stack: Stack,
    setting: Setting,
    core: Window,
    block: Window,
    model: tuple[Raster, np.ndarray] | None,
    names: tuple[str, ...],
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    tile, around = setting.domain.grid.cut(core), setting.domain.grid.cut(block)
    images, tally, image = {name: np.zeros(tile.shape, np.float32) for name in names}, np.zeros(2), None
    if model:
        image = model[0].read(block)
        add_points(image, moved(model[1], block, -1), setting.spread)
    for frame in stack:
        if not (response := Response.between(frame, tile)):
            continue
        pixels = frame.read(response.window, sigma="variance" in names)
        good, weight = np.isfinite(pixels.data), weight_of(frame, setting.unit)
        predicted = 0 if image is None else _observing(frame, around, response, core == block).observe(image)
        residuals = np.where(
            good, (pixels.data - np.float32(setting.sky)) * np.float32(1 / setting.unit) - predicted, 0
        )
        residuals = residuals.astype(np.float32, copy=False).clip(-1e15, 1e15)
        response.add_adjoint(residuals, images["residual"], weight)
        if "weight" in names:
            ratios = (
                good
                if pixels.sigma is None
                else np.where(good, pixels.sigma / np.float32(frame.noise), 0).clip(0, 1e4) ** 2
            )
            response.add_adjoint(good.astype(np.float32), images["weight"], weight)
            response.add_adjoint(ratios.astype(np.float32), images["variance"], weight * frame.weight)
        if "scatter" in names:
            factors = residuals / (np.maximum(predicted + setting.pedestal, 0.1 * setting.pedestal))
            response.add_adjoint(np.square(factors, dtype=np.float32), images["scatter"], weight)
        tally += _tally(frame, tile, response.window, residuals * (setting.unit / frame.noise), good)
    return images, tally


def weight_of(frame: Frame, unit: float) -> float:
    """One for the whole frame, so that it never follows the signal. Pixels that correlate count for less."""
    return frame.weight * (unit / frame.noise) ** 2 / (1 + 2 * sum(frame.correlation)) ** 2


def _observing(frame: Frame, around: Grid, response: Response, same: bool) -> Response:
    mesh = None if same else Response.between(frame, around)
    return response if mesh is None else Response(frame, around, mesh.mesh, None, response.window)


def _tally(frame: Frame, tile: Grid, window: Window, scores: np.ndarray, good: np.ndarray) -> np.ndarray:
    """The sum of squares and the count of a sample of the pixels that lie well on the tile."""
    step = max(max(scores.shape) // 48, 1)
    y, x = (np.arange(span.start, span.stop, step) for span in window)
    corners = frame.mapping(tile).to_grid(x[None, [0, -1]], y[[0, -1], None])
    along_x, along_y = (np.linspace([1, 0], [0, 1], len(each)) for each in (x, y))
    across, down = (along_y @ each @ along_x.T for each in corners)
    inside = (
        (across > 8) & (across < tile.shape[1] - 9) & (down > 8) & (down < tile.shape[0] - 9) & good[::step, ::step]
    )
    return step**2 * np.array([np.square(scores[::step, ::step][inside], dtype=float).sum(), inside.sum()])

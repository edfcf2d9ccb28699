"""Pixels that are hot or dead at one place on the detector, found in the median of the frames as they lie on it."""

import re
from dataclasses import dataclass, replace

import numpy as np

from awaic.plugin import Frame, Job, Stack, Window, robust
from awaic_stages.blocks import blocks
from awaic_stages.outliers.warm_pixels import warm_pixels

_LEAST_FRAMES, _MOST_FRAMES = 3, 9
_BLOCK, _MARGIN = 768, 3
_SIGMAS, _HARMFUL = 5.5, 5.0
# In pixels: frames that lie this near each other see the same sky in the same pixels.
_STILL = 1.5
# Without dithers only their shape tells hot pixels from stars, which must then be at least this wide.
_LEAST_FWHM = 1.8
TASK_BYTES = (8 * _MOST_FRAMES + 100) * (_BLOCK + 2 * _MARGIN) ** 2


@dataclass(frozen=True)
class Defects:
    indices: np.ndarray
    still: bool
    """Whether the frames are hardly dithered, so that no other frame can stand in for these pixels."""


def defects_of(stack: Stack, job: Job) -> list[Defects | None]:
    """For each frame. Those of one detector share one."""
    detectors: dict[tuple[object, ...], list[int]] = {}
    for n, frame in enumerate(stack):
        chip = re.search(r"\[(.*?)(,\d+)?\]$", frame.name if frame.files else frame.name.partition("]")[2])
        # A number alone may be a chip or the plane of a cube; the planes of a cube share their geometry.
        label = chip[1] if chip and not (len(stack) > 1 and _is_plane(stack, n)) else ""
        if frame.raw_noise and not frame.correlation:
            detectors.setdefault((frame.shape, frame.profile, frame.telescope, frame.cut_from, label), []).append(n)
    found: list[Defects | None] = [None] * len(stack)
    for members in (members for members in detectors.values() if len(members) >= _LEAST_FRAMES):
        frames = sorted((stack[n] for n in members), key=lambda f: (f.mjd or 0, f.raw_noise / f.scale, f.raw_level))
        frames = [
            frames[n] for n in np.linspace(0, len(frames) - 1, min(len(frames), _MOST_FRAMES)).round().astype(int)
        ]
        apart = _typical_dither(frames)
        widths = [frame.columns["fwhm"] for frame in frames if "fwhm" in frame.columns]
        if apart < 2 * _STILL and not (widths and np.median(widths) >= _LEAST_FWHM):
            continue
        parts = list(blocks(frames[0].shape, _BLOCK, _MARGIN))
        tasks = [(frames, *part, apart < _STILL) for part in parts]
        indices = np.sort(np.concatenate(list(job.map(_in_block, tasks, cost=TASK_BYTES))))
        for n in members if len(indices) else ():
            found[n] = Defects(indices, apart < _STILL)
    return found


def _is_plane(stack: Stack, n: int) -> bool:
    other = stack[n - 1 if n else 1]
    return other.files == stack[n].files and bool(np.allclose(other.geometry.center, stack[n].geometry.center, 0, 1e-6))


def _typical_dither(frames: list[Frame]) -> float:
    """How far, in pixels, a star moves between the frames that are nearest each other, for half of them."""
    rows, columns = frames[0].shape
    places = np.array(
        [frame.geometry.to_sky([0.3 * columns, 0.7 * columns], [0.4 * rows, 0.6 * rows]) for frame in frames]
    )
    apart = np.linalg.norm(places[:, None] - places, axis=-1).max(axis=-1) * 206265 / frames[0].geometry.pixel_scale
    return float(np.sort(apart, axis=1)[:, len(frames) // 2].min())


def _in_block(frames: list[Frame], core: Window, block: Window, still: bool) -> np.ndarray:
    cube = [
        (replace(frame, saturated=None).read(block, sigma=False).data - np.float32(frame.level))
        / np.float32(frame.noise)
        for frame in frames
    ]
    known, images = ~np.isnan(cube[0]), list(cube)
    for image in cube[1:]:
        known &= ~np.isnan(image)
    for last in range(len(cube) - 1, len(cube) // 2 - 2 + len(cube) % 2, -1):
        for n in range(last):
            cube[n], cube[n + 1] = np.fmin(cube[n], cube[n + 1]), np.fmax(cube[n], cube[n + 1])
    # Of an even number, the one of the middle two that is nearer to the sky.
    low, high = cube[(len(cube) - 1) // 2], cube[len(cube) // 2]
    median = np.where(known, np.where(low + high > 0, low, high), np.nan)
    if min(median.shape) < 8:
        return np.empty(0, np.int64)
    if still and (warm := warm_pixels(images, median)) is not None:
        rows, columns = np.nonzero(warm)
    else:
        rows, columns = _lone_pixels(images, median, still)
    rows, columns = rows + block[0].start, columns + block[1].start
    own = (rows >= core[0].start) & (rows < core[0].stop) & (columns >= core[1].start) & (columns < core[1].stop)
    return np.asarray(rows[own] * frames[0].shape[1] + columns[own])


def _lone_pixels(images: list[np.ndarray], median: np.ndarray, still: bool) -> tuple[np.ndarray, np.ndarray]:
    # Dithers spread a pixel that the test of single frames would let pass, until it is lost in the noise.
    bad, harmful = np.zeros(median.shape, bool), still | (np.abs(median) > _HARMFUL)
    # Where they are thick they hide each other, so the search is repeated without those that were found.
    for _ in range(5):
        rows, columns, values = _spikes(median, still, 1.2 / len(images) ** 0.5)
        bad[rows, columns], median[rows, columns] = True, values
        if len(rows) < 2e-3 * median.size:
            break
    rows, columns = np.divmod(np.flatnonzero(bad & harmful), len(bad[0]))
    steady = _in_nearly_all(images, rows, columns, bad)
    return rows[steady], columns[steady]


def _in_nearly_all(images: list[np.ndarray], rows: np.ndarray, columns: np.ndarray, bad: np.ndarray) -> np.ndarray:
    """Stars that happen to meet on the detector make spikes in the median too, but not in the single frames."""
    steps = np.array([(j, i) for j in (-1, 0, 1) for i in (-1, 0, 1) if i or j]).T
    y, x = (
        np.abs(at[:, None] + step).clip(max=n - 1)
        for at, step, n in zip((rows, columns), steps, bad.shape, strict=True)
    )
    heights, spreads, each = (
        np.zeros((len(images), len(rows))),
        np.zeros((len(images), len(rows))),
        np.arange(len(rows)),
    )
    for n, image in enumerate(images):
        around = np.sort(np.where(bad[y, x], np.nan, image[y, x]), axis=1)
        last = np.isfinite(around).sum(axis=1) - 1
        low, middle, high = (around[each, (share * last + 0.5).astype(int)] for share in (0.2, 0.5, 0.8))
        heights[n], spreads[n] = image[rows, columns] - np.nan_to_num(middle), np.fmax(high - low, 1)
    # On the edge a star's slope looks like a spike.
    edge = (rows % (len(bad) - 1) == 0) | (columns % (bad.shape[1] - 1) == 0)
    usual = np.median(heights, axis=0)
    votes = heights * np.sign(usual) > np.maximum(np.where(edge, 5, 1.5) * (spreads + edge), 0.2 * np.abs(usual))
    # Unlike a slope, or a star beyond the edge, a spike stands out from a pair of opposite neighbours.
    inside = np.logical_and.reduce(
        [(at[:, None] + step) == kept for at, step, kept in zip((rows, columns), steps, (y, x), strict=True)]
    )
    for n, image in enumerate(images):
        around = np.where(inside, image[y, x], np.nan)
        rises = (image[rows, columns, None] - (around[:, :4] + around[:, :3:-1]) / 2) * np.sign(usual)[:, None]
        votes[n] &= np.fmax.reduce(rises, axis=1) > 0.75 * np.abs(heights[n])
    return np.asarray(votes.sum(axis=0) >= max(0.74 * len(images), _LEAST_FRAMES))


def _spikes(median: np.ndarray, still: bool, least_noise: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows and columns of pixels that stand out alone, and the values that their neighbours suggest."""
    padded = np.pad(median, 2, "reflect")
    across, down = (padded[2:-2, 1:-3] + padded[2:-2, 3:-1]) / 2, (padded[1:-3, 2:-2] + padded[3:-1, 2:-2]) / 2
    sample = median[::3, ::3] - across[::3, ::3]
    sample = np.abs(sample[np.isfinite(sample)])
    # From the smallest steps, which are between pixels that are not hot.
    noise = max(float(np.quantile(sample, 0.2)) / 0.253 / 1.22, least_noise) if len(sample) > 30 else np.inf
    rough = np.fmax(np.abs(median - across), np.abs(median - down))
    rows, columns = np.nonzero(rough > 0.7 * _SIGMAS * noise)
    steps = np.array([(j, i) for j in range(5) for i in range(5) if abs(j - 2) + abs(i - 2) in (1, 2)]).T
    around = padded[rows[:, None] + steps[0], columns[:, None] + steps[1]]
    base = robust.row_medians(around) if len(rows) else np.empty(0)
    height = median[rows, columns] - base
    beside = np.fmin(*((each[rows, columns] - base) / np.where(height, height, 1) for each in (across, down)))
    # On a star the pixels around differ widely, and so must this one from them.
    ordered = np.sort(around, axis=1)
    spread = ordered[:, 5] - ordered[:, 1] if len(rows) else np.empty(0)
    alone = (np.abs(height) > np.maximum(_SIGMAS * 1.1 * noise, (2.5 if still else 1.5) * spread)) & (beside < 0.12)
    return rows[alone], columns[alone], base[alone]

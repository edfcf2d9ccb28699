"""One frame's outliers, found block by block so that a frame of any size fits the memory."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from awaic.plugin import Frame, Window
from awaic_stages.blocks import blocks, inner
from awaic_stages.outliers.blot import NODE_STEP, blot
from awaic_stages.outliers.flags import grown
from awaic_stages.outliers.near_stars import spikes_on_stars, testable_stars
from awaic_stages.outliers.reference import HEIGHT, SIGMA, SLACK, Reference
from awaic_stages.outliers.trail_profiles import is_passing
from awaic_stages.outliers.trails import Trail, binning_for, find_trails
from awaic_stages.outliers.verdicts import QUIET, SEEN, SUM, SUSPECTS_AT_ONCE, TESTED, Comparison, Limits

_BLOCK, _MARGIN = 512, NODE_STEP
_MOST_GRID_PIXELS = 1 << 20
_QUANTUM_SAMPLE, _LEAST_STEP_SHARE, _FEWEST_STEPS = 1 << 15, 0.004, 24
_FEWEST_SQUARES = 9
# A square with less quiet sky than this may show the seeing, not a glow.
_LEAST_QUIET = 0.9


@dataclass(frozen=True)
class Findings:
    """What the test says of one frame."""

    flagged: np.ndarray
    """Flat indices, grown."""
    struck: np.ndarray
    """Those that failed the test themselves."""
    outliers: int
    """Their number."""
    seen: int
    """The frame's good pixels on the grid."""
    tested: int
    glow: float
    """In sigma: half the range, from 5% to 95%, of the mean deviations in squares of the frame."""
    trails: list[Trail]


def working_bytes(shape: tuple[int, int], mismatch: float) -> float:
    """What `inspect` needs for a frame of this shape."""
    rows, columns = (min(size, _BLOCK + 2 * _MARGIN) for size in shape)
    grid_pixels = min((rows + columns + 4 * NODE_STEP) ** 2 / 2 * mismatch, _MOST_GRID_PIXELS)
    return (
        48 * rows * columns + 24 * grid_pixels + 400 * min(rows * columns, SUSPECTS_AT_ONCE) + 2 * shape[0] * shape[1]
    )


def inspect(frame: Frame, reference: Reference, limits: Limits, grow: int, neighbours: Sequence[Frame]) -> Findings:
    """Test every pixel of a frame. Its `neighbours` in time show which lines belong to the detector."""
    limits = replace(limits, noise=max(limits.noise, _quantum(frame)))
    rows, columns = (-(-size // NODE_STEP) for size in frame.shape)
    sums, flags = np.zeros((rows, columns, 4)), np.zeros(frame.shape, bool)
    stars = testable_stars(frame) if limits.near_stars else np.empty((0, 4))
    binning = binning_for(frame.shape)
    binned = np.zeros((2, rows * NODE_STEP // binning, columns * NODE_STEP // binning), np.float32)
    for part, whole, own, expected in expected_blocks(frame, reference):
        pixels = frame.read(whole)
        comparison = Comparison(pixels, expected, limits)
        outliers = comparison.outliers()
        if len(stars):
            comparison.confirm(spikes_on_stars(frame, stars, pixels, whole, max(limits.upper, limits.lower)), outliers)
        if limits.dimmest and not limits.sharp_only:
            comparison.add_missing_stars(outliers, frame.columns["fwhm"])
        if limits.trails:
            comparison.add_binned(own, binning, binned, (part[0].start // binning, part[1].start // binning))
        flags[part], sums[_squares(part)] = outliers[own], comparison.sums[_squares(own)]
    seen, tested = (int(sums[..., kind].sum()) for kind in (SEEN, TESTED))
    trails = find_trails(frame, *binned) if limits.trails and frame.raw_noise else []
    trails = [trail for trail in trails if is_passing(trail, frame, neighbours)]
    struck = np.flatnonzero(flags)
    flagged = np.flatnonzero(grown(flags, grow)) if grow else struck
    for trail in trails:
        flagged = np.union1d(flagged, masked := trail.pixels(frame.shape))
        # A trail is no glow.
        sums[masked // frame.shape[1] // NODE_STEP, masked % frame.shape[1] // NODE_STEP, QUIET] = 0
    return Findings(flagged, struck, len(struck), seen, tested, _glow(sums), trails)


def expected_blocks(frame: Frame, reference: Reference) -> Iterator[tuple[Window, Window, Window, np.ndarray]]:
    """Each block's own part, its whole window, the first within the second, and the reference as it sees that."""
    y, x = (np.arange(0, size + NODE_STEP, NODE_STEP) for size in frame.shape)
    nodes = np.stack(frame.mapping(reference.grid).to_grid(x, y[:, None]), axis=-1)
    wider, corner = round(frame.geometry.pixel_scale / reference.grid.pixel_scale / 2 - 0.2), (0, 0)
    for core, block in blocks(frame.shape, _BLOCK, _MARGIN):
        for part, whole, window in _fitting(core, block, nodes, reference.grid.shape):
            if (planes := reference.held.planes) is None or wider:
                planes, corner = reference.read(window), (window[1].start, window[0].start)
                _widen(planes, wider)
            expected = blot(planes, nodes[_squares(whole, 1)] - corner)
            yield part, whole, inner(part, whole), expected


def _quantum(frame: Frame) -> float:
    """The size of one count in a frame of few counts, whose scatter would make every photon an outlier. Otherwise 0."""
    rows, columns = frame.shape
    top, height = rows // 2, max(_QUANTUM_SAMPLE // columns // 2, 1)
    window = (slice(max(top - height, 0), min(top + height, rows)), slice(0, columns))
    with np.errstate(over="ignore"):
        steps = np.abs(np.diff(replace(frame, background=None).read(window, sigma=False).data))
    ties, steps = np.count_nonzero(steps == 0), steps[steps > 0]
    # With fewer steps than this they are spikes on a noiseless frame.
    common = len(steps) > max(_LEAST_STEP_SHARE * ties, _FEWEST_STEPS)
    return float(np.quantile(steps, 0.25, method="lower")) if common and 4 * ties > len(steps) else 0.0


def _squares(window: tuple[slice, ...], extra: int = 0) -> tuple[slice, ...]:
    """The squares between nodes that hold a window; with one `extra`, their nodes."""
    return tuple(slice(span.start // NODE_STEP, -(-span.stop // NODE_STEP) + extra) for span in window)


def _fitting(
    core: Window, block: Window, nodes: np.ndarray, shape: tuple[int, int]
) -> Iterator[tuple[Window, Window, Window]]:
    """The block with the window of the grid under it, or its quarters if that is too large."""
    places = nodes[_squares(block, 1)].reshape(-1, 2)[:, ::-1]
    places = places[np.isfinite(places).all(axis=1)]
    if not len(places):
        return
    low, high = (np.clip(at, 0, shape).astype(int).tolist() for at in (places.min(0) - 1, places.max(0) + 3))
    rows, columns = np.subtract(high, low)
    if min(rows, columns) < 2:
        return
    if rows * columns <= _MOST_GRID_PIXELS:
        yield core, block, (slice(low[0], high[0]), slice(low[1], high[1]))
    # A single square that is still too large straddles the seam of an all-sky grid, and is left untested.
    elif (side := max(span.stop - span.start for span in core)) > NODE_STEP:
        half = -(-side // (2 * NODE_STEP)) * NODE_STEP
        for quarter, padded in blocks((block[0].stop, block[1].stop), half, _MARGIN, core):
            yield from _fitting(quarter, padded, nodes, shape)


def _widen(planes: np.ndarray, reach: int) -> None:
    """A frame pixel that is larger than the grid's sees whatever lies within `reach` of its centre."""
    if reach:
        from scipy.ndimage import maximum_filter

        for plane in (SLACK, HEIGHT):
            planes[..., plane] = maximum_filter(np.nan_to_num(planes[..., plane]), 2 * reach + 1)
        sigma = planes[..., SIGMA]
        np.copyto(sigma, maximum_filter(sigma, 2 * reach + 1), where=sigma > 0)


def _glow(sums: np.ndarray) -> float:
    full = sums[sums[..., QUIET] >= np.maximum(NODE_STEP**2 / 4, _LEAST_QUIET * sums[..., TESTED])]
    if len(full) < _FEWEST_SQUARES:
        return np.nan
    low, high = np.quantile(full[:, SUM] / full[:, QUIET], [0.05, 0.95])
    return float(high - low) / 2

"""The noise of a frame's sky, from a sample of its rows."""

import numpy as np

from awaic._model import robust

# Pixels this far apart have independent noise even in resampled images, and still the same background.
_LAG = 3
_CLIP = 4.0
_BLOCK, _LEAST_BLOCKS = 8, 16
# The quietest blocks read low where the noise varies over a frame, so they only set a bound.
_LEEWAY = 1.1
_MEDIAN_PIXELS = 1 << 13
# A scatter under this share of the bright pixels is the far wings of a model, or rounding.
_NOISELESS = 1e-8
_EMPTY = 0.3
_LEAST_CORRELATION, _FAR = 0.15, 6


def sky_noise(sample: np.ndarray, values: np.ndarray) -> float:
    """`values` are the finite ones of the sample."""
    noise = _noise(sample, values)
    bright = np.partition(np.abs(values), -len(values) // 1000)[-len(values) // 1000]
    return noise if noise > _NOISELESS * bright else 0.0


def between_stars(sample: np.ndarray, noise: float) -> float:
    """The noise of the darker half of the frame, if the wings of stars have raised `noise` above that."""
    rows = sample[:: max(sample.size // 30_000, 1)]
    with np.errstate(over="ignore", invalid="ignore"):
        sums, steps = rows[:, _LAG:] + rows[:, :-_LAG], np.abs(rows[:, _LAG:] - rows[:, :-_LAG])
    if np.count_nonzero(known := np.isfinite(sums)) < 4000:
        return noise
    # The sum and the difference of two pixels are independent, so this choice does not favour small steps.
    steps = steps[sums < robust.median(sums[known])]
    dark = np.sqrt(np.square(steps[steps <= _CLIP * 2**0.5 * noise], dtype=float).sum() / max(len(steps), 1) / 2)
    return float(dark) if 0.7 * noise < dark < 0.96 * noise else noise


def correlation(sample: np.ndarray) -> tuple[tuple[float, ...], float]:
    """Of the noise, between pixels that are 1, 2 and more apart; and the whole noise over what `sky_noise` sees.

    It is empty unless the frame was resampled. Stars and nebulae correlate pixels too, but farther and only upwards.
    """
    rows = sample[:: max(sample.size // 20_000, 1)]
    if rows.shape[1] < 4 * _FAR:
        return (), 1.0

    # Most frames were never resampled, and a glance shows it.
    glance = rows[:: max(rows.size // 5000, 1)]
    with np.errstate(over="ignore", invalid="ignore"):
        near, apart = (np.abs(glance[:, lag:] - glance[:, :-lag]) for lag in (1, _FAR))
    if robust.median(near[np.isfinite(near)]) > 0.95 * robust.median(apart[np.isfinite(apart)]) > 0:
        return (), 1.0

    def variance(lag: int) -> float:
        steps = np.abs(rows[:, lag:] - rows[:, :-lag])
        steps = steps[np.isfinite(steps)].astype(float)
        return float(np.mean(steps[steps <= 3 * robust.sigma(steps)] ** 2)) if len(steps) > 1000 else np.nan

    far = variance(_FAR)
    if not variance(1) < (1 - _LEAST_CORRELATION) * far:
        return (), 1.0
    ordered = np.sort(rows[np.isfinite(rows)])
    low, middle, high = ordered[(np.array([0.16, 0.5, 0.84]) * len(ordered)).astype(int)]
    if high - middle > 1.3 * (middle - low):
        return (), 1.0
    shares = np.array([variance(lag) for lag in range(1, _FAR - 1)]) / far
    if shares[-1] < 0.88:
        return (), 1.0
    # What still grows beyond the kernel's reach is sky.
    shares = shares / shares[-1]
    return tuple((1 - shares[:-1]).clip(0).round(3).tolist()), float(min(shares[_LAG - 1], 1) ** -0.5)


def _noise(sample: np.ndarray, values: np.ndarray) -> float:
    """The clipped scatter of differences along rows, which stars and gradients hardly touch."""
    lag = min(_LAG, sample.shape[1] - 1)
    with np.errstate(over="ignore"):
        steps = sample[:, lag:] - sample[:, : sample.shape[1] - lag]
    variances = _block_variances(steps)
    most = _LEEWAY * _quietest(variances[variances > 0])
    steps = steps[np.isfinite(steps)]
    if not steps.size:
        return 0.0
    # The medians only set where to clip, so some of the steps will do. An odd stride visits every column.
    some = slice(None, None, len(steps) // _MEDIAN_PIXELS | 1)
    steps = np.abs(steps - np.float32(robust.median(steps[some])))
    width = robust.sigma(steps[some])
    if not width and len(np.unique(values[:_MEDIAN_PIXELS])) > 1 and (steps > 0).mean() > 0.1:
        width = robust.median(steps[steps > 0])  # integers with noise of under one count
    if width and len(variances) >= _LEAST_BLOCKS and np.count_nonzero(values == values.min()) > _EMPTY * len(values):
        # Most pixels hold no photon, so the median step says nothing. Unlike a model's, the blocks are all alike.
        low, middle = variances[len(variances) // 4], variances[len(variances) // 2]
        if low > 0.2 * middle:
            return float(np.sqrt(variances[variances < 5 * middle].mean()))
    return min(float(np.sqrt(np.square(steps[steps <= np.float64(_CLIP * width)], dtype=float).mean() / 2)), most)


def _block_variances(steps: np.ndarray) -> np.ndarray:
    rows, columns = (size // _BLOCK for size in steps.shape)
    blocks = steps[: rows * _BLOCK, : columns * _BLOCK].reshape(rows, _BLOCK, columns, _BLOCK).swapaxes(1, 2)
    with np.errstate(invalid="ignore"):
        variances = blocks.reshape(-1, _BLOCK**2).var(axis=1, ddof=1, dtype=float) / 2
    return np.sort(variances[np.isfinite(variances)])


def _quietest(variances: np.ndarray) -> float:
    """The noise in the blocks between the stars of a crowded field, or infinity if there are too few blocks."""
    if len(variances) < _LEAST_BLOCKS:
        return np.inf
    # The most blocks, up to half of them, of which none is beyond what the noise of them all explains.
    means = np.cumsum(variances) / np.arange(1, len(variances) + 1)
    count = np.flatnonzero((variances <= 2 * means)[: len(variances) // 2])[-1] + 1
    while (more := int(np.searchsorted(variances, 2 * means[count - 1]))) > count:
        count = more
    return float(np.sqrt(means[count - 1])) if count >= _LEAST_BLOCKS / 2 else np.inf

"""What is done to one block: a cycle of the fit, a trial with new noise, and the products."""

import math
from dataclasses import dataclass

import numpy as np

from awaic.plugin import Stack, Window
from awaic_stages.blocks import inner
from awaic_stages.stars.neighbours import has_neighbour
from awaic_stages.two_channel.minimising import Fit
from awaic_stages.two_channel.points import REACH, add_points, beams, shared_variances
from awaic_stages.two_channel.setting import Setting, Sheets, moved, within
from awaic_stages.two_channel.sources import Sources
from awaic_stages.two_channel.transfer import Transfer

_TRIAL_ITERATIONS = 40
# How much that raises the variance of a lone point's flux on blank sky.
_USUAL_TRADE = 1.5


@dataclass(frozen=True)
class Block:
    stack: Stack
    setting: Setting
    sheets: Sheets
    core: Window
    window: Window
    points: np.ndarray
    """Those in the window, on the domain's pixels."""

    def open(self) -> tuple[Transfer, Fit]:
        transfer = Transfer(self.stack, self.setting, self.sheets, self.window)
        extended, residual = (sheet.read(self.window) for sheet in (self.sheets.extended, self.sheets.residual))
        return transfer, Fit(transfer, self.setting, extended, moved(self.points, self.window, -1), residual)

    @property
    def own(self) -> Window:
        return inner(self.core, self.window)


def cycle(
    block: Block, iterations: int, usual: np.ndarray | None, in_blends: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The block's extended light, points and stars' shapes. Given the `usual` shape, it finds points anew."""
    transfer, fit = block.open()
    shapes = np.empty((0, 5))
    if not transfer.covered.any():
        return fit.extended[block.own], np.empty((0, 3)), shapes
    if usual is not None:
        image = transfer.ideal(fit.model(), fit.residual)
        found = Sources(transfer, image).find(usual, in_blends)
        points, shapes = found.points, found.shapes[within(found.shapes, block.own)]
        stars = np.zeros_like(image)
        add_points(stars, points, block.setting.spread)
        fit.replace(_smooth_start(transfer, image - transfer.convolved(stars, transfer.star), block.setting), points)
    # A point belongs to the block in which it starts, so that none is lost on the way to the next.
    owned = within(fit.points, block.own)
    fit.improve(iterations)
    kept = owned & (fit.points[:, 2] > 0) & within(fit.points, inner(block.window, block.window), REACH)
    return fit.extended[block.own], moved(fit.points[kept], block.window, 1), shapes


def _smooth_start(transfer: Transfer, image: np.ndarray, setting: Setting) -> np.ndarray:
    """The image, smoothed; beyond the frames it goes on at the level of their edge."""
    covered, result, known = transfer.covered.astype(np.float32), np.zeros_like(image), np.float32(0)
    for width in (0.5, 4):
        gaussian = _gaussian(transfer, width * transfer.fwhm)
        share = transfer.convolved(covered, gaussian)
        taken = (1 - known) * (5 * share).clip(0, 1)
        result += taken * transfer.convolved(image * covered, gaussian) / np.maximum(share, np.float32(1e-3))
        known = known + taken
    return np.asarray(np.maximum(result, np.float32(-0.7 * setting.pedestal)))


def _gaussian(transfer: Transfer, fwhm: float) -> np.ndarray:
    return np.asarray(np.exp(-((np.pi * fwhm * transfer.frequencies) ** 2) / np.float32(4 * math.log(2))), np.float32)


def _through_beam(transfer: Transfer, image: np.ndarray, beam: float, zoom: int) -> np.ndarray:
    """At the centres of the products' pixels."""
    down, across = np.fft.fftfreq(transfer.size[0])[:, None], np.fft.rfftfreq(transfer.size[1])
    shift = np.exp(1j * np.pi * (zoom - 1) * (down + across)).astype(np.complex64)
    return transfer.convolved(image, _gaussian(transfer, beam * zoom) * shift)[::zoom, ::zoom]


def _on_products(points: np.ndarray, zoom: int) -> np.ndarray:
    return np.asarray((points + np.array([0.5, 0.5, 0])) / [zoom, zoom, zoom**2] - [0.5, 0.5, 0])


def trial(block: Block, beam: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """How the extended light, through the beam, and the points move when the frames get new noise."""
    transfer, fit = block.open()
    random = np.random.default_rng([seed, block.core[0].start, block.core[1].start])
    white = random.standard_normal(fit.extended.shape, np.float32) * np.sqrt(transfer.noisiness)
    noise, ends = transfer.root * transfer.convolved(white, np.sqrt(transfer.power)), []
    # Half of it each way: what the fit would have done anyway then cancels.
    for way in (0.5, -0.5) if transfer.covered.any() else (0, 0):
        other = Fit(transfer, block.setting, fit.extended, fit.points, fit.residual + np.float32(way) * noise)
        other.improve(_TRIAL_ITERATIONS if way else 0)
        ends.append(other)
    zoom = block.setting.domain.zoom
    return _through_beam(transfer, ends[0].extended - ends[1].extended, beam, zoom), ends[0].points - ends[1].points


def products(
    block: Block, beam: float, variance: np.ndarray, wander: np.ndarray
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Images on the products' pixels over the block's window; and its own points with flux error and misfit.

    `variance` and `wander` are the mean squares of what the trials gave.
    """
    from scipy.ndimage import gaussian_filter

    transfer, fit = block.open()
    zoom, pedestal = block.setting.domain.zoom, np.float32(block.setting.pedestal)
    extended, points = _through_beam(transfer, fit.extended, beam, zoom), _on_products(fit.points, zoom)
    errors, whole, misfits = _point_errors(transfer, fit, wander)
    errors = errors / [zoom**2, zoom]
    # A few trials are too few for a pixel alone. The scatter follows the light, so it is averaged in proportion.
    light = np.sqrt(np.maximum(extended / pedestal + 1, 0.05))
    variance = gaussian_filter(variance / light, 0.8 * transfer.fwhm / zoom) * light
    images = {
        "extended": extended,
        "int": extended + beams(extended.shape, points, beam),
        "unc": np.sqrt(variance + beams(extended.shape, points, beam, errors)),
        "residual": _through_beam(transfer, transfer.mean(fit.residual), 0, zoom),
        "reach": _reach(transfer, fit, block.setting, beam * zoom)[zoom // 2 :: zoom, zoom // 2 :: zoom],
    }
    table = np.column_stack([_on_products(moved(fit.points, block.window, 1), zoom), whole / zoom**2, misfits])
    return images, table[within(fit.points, block.own)]


def _point_errors(transfer: Transfer, fit: Fit, wander: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each point: the errors of flux and place that the image has, the whole error of its flux, and its misfit.

    Flux that it trades with the extended light under it is in the second, and cancels in the image.
    """
    from scipy.ndimage import maximum_filter

    if not len(fit.points):
        return np.empty((0, 2)), np.empty(0), np.empty(0)
    x, y = (np.rint(fit.points[:, n]).astype(int).clip(0, fit.extended.shape[1 - n] - 1) for n in range(2))
    star = np.fft.irfft2(transfer.star, transfer.size)
    weight, errors = np.maximum(transfer.weight[y, x], 1e-30), []
    # Least squares for a lone point under the photons' noise, with the background free on larger scales.
    compact = np.fft.irfft2(transfer.star * (1 - _gaussian(transfer, 2.2 * transfer.fwhm)), transfer.size)
    slope = (np.roll(star, 1, 1) - np.roll(star, -1, 1)) / 2
    for used, response in ((compact, star), (slope, slope)):
        spread = transfer.convolved(transfer.noisiness, np.fft.rfft2(used**2).real.astype(np.float32))[y, x]
        errors.append(np.sqrt(spread.clip(0) / weight) / (used * response).sum())
    errors[1] = errors[1] / np.maximum(np.abs(fit.points[:, 2]), errors[0])
    # Neighbours share their light, and bright extended light is freer. The trials see both, but are few.
    measured = np.column_stack([wander[:, 2], wander[:, :2].mean(axis=1)]) / np.square(errors).T
    crowded = has_neighbour(fit.points[:, 0] + 1j * fit.points[:, 1], 1.2 * transfer.fwhm)
    factors = np.where(crowded[:, None] | (measured > 4), np.maximum(measured, 1), 1)
    residual = np.abs(transfer.ideal(np.zeros_like(fit.extended), fit.residual)) - 4 * np.sqrt(
        transfer.noisiness / np.maximum(transfer.weight, 1e-30)
    )
    worst = maximum_filter(residual.clip(0), 2 * round(transfer.fwhm) + 1)[y, x]
    pooled = np.append(measured[~crowded, 0].clip(1, 9), _USUAL_TRADE).mean()
    traded = np.maximum(
        np.where(crowded | (measured[:, 0] > 9), measured[:, 0], 0.2 * measured[:, 0] + 0.8 * pooled), 1
    )
    # A short trial does not get far in moving flux between neighbours.
    shared = shared_variances(fit.points, transfer.fwhm)
    traded = np.maximum(traded, np.where(shared > 1, pooled + shared - 1, 0))
    return (
        np.transpose(errors) * np.sqrt(factors),
        errors[0] * np.sqrt(traded),
        worst / np.maximum(fit.points[:, 2] * star.max(), 1e-30),
    )


def _reach(transfer: Transfer, fit: Fit, setting: Setting, beam: float) -> np.ndarray:
    """The share of a faint ripple on the beam's scale that the extended light takes up, against its stiffness."""
    from scipy.ndimage import gaussian_filter, laplace

    frequency = 0.44 / beam  # where the beam passes half
    passed = float(transfer.power[np.abs(transfer.frequencies - frequency) < 0.02].mean())
    bend = np.hypot(gaussian_filter(np.abs(laplace(fit.logarithm)), transfer.fwhm / 2), fit.gentle)
    pull = transfer.weight * (fit.extended + np.float32(setting.pedestal)) ** 2 * passed
    return np.asarray(pull / (pull + fit.stiffness() / bend * (2 * math.sin(math.pi * frequency)) ** 4), np.float32)

"""Which of the sources of a block are points.

Every peak is fitted with a profile that may stretch. It is a point if it is no wider than the stars, and two points if
it is as narrow as they are in one direction and two fit as well. What is not found in a blend either is left to the
extended light.
"""

import math
from dataclasses import dataclass

import numpy as np

from awaic.plugin import robust
from awaic_stages.stars.neighbours import pairs_within
from awaic_stages.two_channel.blends import Blends
from awaic_stages.two_channel.field import COMPANION, Field
from awaic_stages.two_channel.source_fits import CROSS, FLUX, PLUS, POINT, SIZE, STRETCHED, X, Y, draw
from awaic_stages.two_channel.transfer import Transfer

# In FWHM: the radius of a fit.
_WINDOW, _SMALL_WINDOW = 1.9, 1.15
_PEAK_SIGMAS, _POINT_SIGMAS = 4.5, 5.5
# As logarithms of widths: how far a PRF may be wrong for one star, and what makes a pair.
_WIDER, _NARROW_SIDE, _LONGER = 0.075, 0.04, 0.055
_PASSES = 3


@dataclass(frozen=True)
class Found:
    points: np.ndarray
    shapes: np.ndarray
    """Of the well-measured sources that may be stars: x, y and the three stretches."""


class Sources:
    def __init__(self, transfer: Transfer, image: np.ndarray) -> None:
        self._field, self._fwhm = Field(transfer, image), transfer.fwhm
        self.left, self.table = self._field.left, self._field.table
        # Below two frame pixels to the FWHM, a star's width also depends on where it falls in its pixel.
        self._wider = _WIDER * max(2 / transfer.sampling, 1)

    def find(self, usual: np.ndarray, in_blends: bool) -> Found:
        """`usual` holds the stretches that the stars have. Looking `in_blends` takes longer."""
        sources, image = np.empty((0, 6)), self.left.copy()
        for _ in range(_PASSES):
            new = self._peaks(image - self.left, sources)
            if not len(new):
                break
            draw(self.left, self.table, new, -1.0)
            sources = np.vstack([sources, new])
            sources = self._refitted(self._refitted(sources))
        points, others, shapes = [], [], []
        for source in sources:
            draw(self.left, self.table, source[None], 1.0)
            kept, shape = self._judged(source, usual)
            draw(self.left, self.table, kept if len(kept) else source[None], -1.0)
            points += kept.tolist()
            others += [] if len(kept) else [source]
            shapes += shape
        found = np.reshape(points, (-1, 6))
        if in_blends and len(sources):
            found = Blends(self._field, usual, found, np.reshape(others, (-1, 6))).points()
        return Found(found[:, :3].copy(), np.reshape(shapes, (-1, 5)))

    def _fitted(self, sources: np.ndarray, free: int, window: float = _WINDOW) -> tuple[np.ndarray, np.ndarray, float]:
        start = np.atleast_2d(sources)
        middle = complex(*start[:, :2].mean(axis=0))
        return self._field.fitted(start, np.full(len(start), free), middle, window, self._field.weights)

    def _peaks(self, drawn: np.ndarray, known: np.ndarray) -> np.ndarray:
        from scipy.ndimage import maximum_filter

        fluxes, scores = self._field.matched()
        self._scores = scores
        highest = fluxes == maximum_filter(fluxes, 2 * round(0.4 * self._fwhm) + 1)
        nearby = maximum_filter(drawn, 2 * round(self._fwhm) + 1)
        y, x = np.nonzero(highest & (scores > _PEAK_SIGMAS) & (fluxes * self.table.max() > COMPANION * nearby))
        new = np.column_stack([x, y, fluxes[y, x], np.zeros((len(x), 3))])
        beside = pairs_within(x + 1j * y, known[:, X] + 1j * known[:, Y], 0.75 * self._fwhm)[0]
        return np.delete(new, beside, axis=0)

    def _refitted(self, sources: np.ndarray) -> np.ndarray:
        """One after another, the brightest first, with the others taken off."""
        kept = []
        for source in sources[np.argsort(-sources[:, FLUX], kind="stable")]:
            draw(self.left, self.table, source[None], 1.0)
            for free in (STRETCHED, POINT):
                new, errors, _ = self._fitted(source * ([1] * free + [0] * (6 - free)), free)
                stayed = math.dist(new[0, :2], source[:2]) < 0.7 * self._fwhm
                if stayed and new[0, FLUX] > 3 * errors[0, FLUX] and new[0, SIZE] < 0.6:
                    draw(self.left, self.table, new, -1.0)
                    kept.append(new[0])
                    break
        return np.reshape(kept, (-1, 6))

    def _judged(self, source: np.ndarray, usual: np.ndarray) -> tuple[np.ndarray, list[list[float]]]:
        """The points that a source is, and its shape if that is well measured."""
        # Among structure, a peak must stand out further before it is taken for a star.
        clutter, shape = min(max(self._clutter(source), 1), 1.6), list[list[float]]()
        # On a galaxy only a small window has a quadratic background.
        for window in (_WINDOW, _SMALL_WINDOW):
            (point,), (point_errors,), _ = self._fitted(np.append(source[:3], usual), POINT, window)
            (free,), (errors,), misfit = self._fitted(source if window == _WINDOW else point, STRETCHED, window)
            # Structure that no source explains is noise to this test.
            roughness = math.sqrt(max(misfit / self._field.freedom(window, 3), 1))
            errors, snr = errors * roughness, point[FLUX] / (point_errors[FLUX] * roughness or math.inf)
            size, stretch = free[SIZE] - usual[0], complex(*(free[PLUS:] - usual[1:]))
            doubt = max(errors[PLUS], errors[CROSS])
            if window == _WINDOW and errors[SIZE] < 0.015 and free[SIZE] < 0.25 and abs(complex(*free[PLUS:])) < 0.12:
                shape = [[*free[:2], *free[SIZE:]]]
            if snr > _POINT_SIGMAS * clutter and math.dist(point[:2], source[:2]) < self._fwhm:
                long = abs(stretch) > max(_LONGER, 3.5 * doubt) and size - abs(stretch) < _NARROW_SIDE + errors[SIZE]
                long &= window == _WINDOW and snr > 20 * roughness**0.5
                if long and (pair := self._pair(free, stretch, usual, misfit)) is not None:
                    return pair, []
                if size < self._wider + min(1.5 * errors[SIZE], 0.3 / roughness**2) and abs(stretch) < 2 * (
                    _LONGER + doubt
                ):
                    return point[None], shape
            if roughness < 1.3:
                break
        return np.empty((0, 6)), shape

    def _clutter(self, source: np.ndarray) -> float:
        """The scatter of the matched filter around a source, over that on blank sky."""
        x, y, reach = round(source[X]), round(source[Y]), round(5 * self._fwhm)
        around = self._scores[max(y - reach, 0) : y + reach, max(x - reach, 0) : x + reach]
        return robust.sigma(around) if around.size else 1.0

    def _pair(self, source: np.ndarray, stretch: complex, usual: np.ndarray, misfit: float) -> np.ndarray | None:
        half = self._fwhm / 2.355 * math.sqrt(math.expm1(4 * abs(stretch))) * np.exp(0.5j * np.angle(stretch))
        start = [
            [source[X] + way * half.real, source[Y] + way * half.imag, source[FLUX] / 2, *usual] for way in (-1, 1)
        ]
        pair, _, chi_square = self._fitted(np.array(start), POINT)
        apart = math.dist(pair[0, :2], pair[1, :2]) / self._fwhm
        even = pair[:, FLUX].min() > COMPANION * pair[:, FLUX].max()
        return pair if even and 0.35 < apart < 2 and chi_square < 1.1 * misfit + 9 else None

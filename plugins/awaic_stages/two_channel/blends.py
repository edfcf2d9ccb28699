"""Points that hide in blends.

Judged alone, a star beside another looks stretched, and a faint one is lost in a bright one's fit. So each doubtful
source is fitted again together with its neighbours, as one, two or three points. They replace it only if they leave
little but noise, fit as well as it does when stretched, and gain nothing by stretching themselves.
"""

import math
from dataclasses import dataclass

import numpy as np

from awaic_stages.stars.neighbours import pairs_within
from awaic_stages.two_channel.field import COMPANION, Field
from awaic_stages.two_channel.source_fits import FLUX, POINT, STRETCHED, X, Y, draw

# In FWHM: the radius of a fit, and the least distance of two points.
_WINDOW, _CLOSEST = 2.1, 0.4
_MOST_NEIGHBOURS, _SWEEPS = 5, 2
# Fainter knots of a galaxy cannot be told from points.
_POINT_SIGMAS = 10.0
# The chi-square by which one, two and three points must beat the stretched source, and one more point the others.
_MARGINS, _GAIN = (-8.0, 4.0, 20.0), 25.0
_FAINTEST_COMPANION = 0.005


@dataclass(frozen=True)
class _Model:
    sources: np.ndarray
    free: np.ndarray
    errors: np.ndarray
    chi_square: float
    freedom: float

    @property
    def roughness(self) -> float:
        return max(self.chi_square / self.freedom, 1)

    def is_noise(self, sigmas: float, slack: float = 1) -> bool:
        return self.chi_square < slack * (self.freedom + sigmas * math.sqrt(2 * self.freedom))


class Blends:
    def __init__(self, field: Field, usual: np.ndarray, points: np.ndarray, others: np.ndarray) -> None:
        """Both kinds of source have been taken off the field."""
        self._field, self._usual, self._sources = field, usual, np.vstack([points, others])
        self._free = np.repeat([POINT, STRETCHED], [len(points), len(others)])
        self._companion = self._faintest_companion(points)
        drawn = np.zeros_like(field.left)
        draw(drawn, field.table, self._sources, 1.0)
        self._weights = field.weights / (1 + field.weights * (np.float32(self._companion / 3) * drawn) ** 2)

    def points(self) -> np.ndarray:
        changed = _places(self._sources)
        for _ in range(_SWEEPS):
            places = _places(self._sources)
            doubtful = (self._free == STRETCHED) | (self._most_near(self._field.matched()[1], self._sources) > 4)
            seeds = np.unique(pairs_within(places, changed, 3 * self._field.fwhm)[0])
            seeds = seeds[np.argsort(-self._sources[seeds, FLUX], kind="stable")]
            changed = places[[seed for seed in seeds if doubtful[seed] and self._parted(seed)]]
            if not len(changed):
                break
        return np.asarray(self._sources[self._free == POINT])

    def _most_near(self, image: np.ndarray, sources: np.ndarray) -> np.ndarray:
        from scipy.ndimage import maximum_filter

        x, y = (np.rint(sources[:, n]).astype(int).clip(0, image.shape[1 - n] - 1) for n in (X, Y))
        return np.asarray(maximum_filter(np.abs(image), 2 * round(1.5 * self._field.fwhm) + 1)[y, x])

    def _faintest_companion(self, points: np.ndarray) -> float:
        """As a share of its star. What most of the bright stars leave beside them is the PRF's error."""
        if len(points) < 5:
            return COMPANION
        bright = points[np.argsort(-points[:, FLUX], kind="stable")[:9]]
        shares = self._most_near(self._field.matched()[0], bright) / bright[:, FLUX]
        return float(np.clip(3 * np.percentile(shares, 30), _FAINTEST_COMPANION, COMPANION))

    def _parted(self, seed: int) -> bool:
        field, places = self._field, _places(self._sources)
        distances = np.abs(places - places[seed])
        near = np.flatnonzero((distances < _WINDOW * field.fwhm) & (np.arange(len(places)) != seed))
        group = np.append(near[np.argsort(distances[near], kind="stable")[:_MOST_NEIGHBOURS]], seed)
        draw(field.left, field.table, self._sources[group], 1.0)
        model = self._as_points(self._sources[group], self._free[group])
        draw(field.left, field.table, model.sources if model else self._sources[group], -1.0)
        if model:
            self._sources[group], self._free[group] = model.sources[: len(group)], model.free[: len(group)]
            self._sources = np.vstack([self._sources, model.sources[len(group) :]])
            self._free = np.append(self._free, model.free[len(group) :])
        return model is not None

    def _as_points(self, group: np.ndarray, free: np.ndarray) -> _Model | None:
        """The group with points for its last source, if that is new and true."""
        middle, neighbours = complex(_places(group)[-1]), free[:-1]
        stretched = self._fitted(group, np.append(neighbours, STRETCHED), middle)
        start = np.vstack([group[:-1], np.append(group[-1, :POINT], self._usual)])
        model, count = self._fitted(start, np.append(neighbours, POINT), middle), 1
        while count < len(_MARGINS) and not (model.is_noise(2) and model.chi_square < stretched.chi_square + 9):
            start = np.vstack([model.sources, self._missing(model, middle)])
            more = self._fitted(start, np.append(model.free, POINT), middle)
            if model.chi_square - more.chi_square < _GAIN * more.roughness or not self._is_sound(more, group):
                break
            model, count = more, count + 1
        if count == 1 and (free[-1] == POINT or not len(neighbours) or not self._is_sound(model, group)):
            return None
        if (
            not model.is_noise(3, 1.5)
            or stretched.chi_square - model.chi_square < _MARGINS[count - 1] * model.roughness
        ):
            return None
        if count == 1:
            return model
        freed = self._fitted(model.sources, np.append(neighbours, [STRETCHED] * count), middle)
        by_chance = 3 * count + 2.5 * math.sqrt(6 * count)
        return model if model.chi_square - freed.chi_square < by_chance * model.roughness else None

    def _fitted(self, start: np.ndarray, free: np.ndarray, middle: complex) -> _Model:
        sources, errors, chi_square = self._field.fitted(start, free, middle, _WINDOW, self._weights)
        return _Model(sources, free, errors, chi_square, self._field.freedom(_WINDOW, int(free.sum())))

    def _is_sound(self, model: _Model, group: np.ndarray) -> bool:
        """Whether the neighbours stayed, and the new points are in the window, apart and bright enough."""
        fwhm, old, first = self._field.fwhm, _places(group), len(group) - 1
        places, fluxes = _places(model.sources), model.sources[:, FLUX]
        apart = np.where(np.eye(len(places)), np.inf, np.abs(places[:, None] - places) / fwhm)[first:]
        return bool(
            (fluxes > 0).all()
            and (np.abs(places[:first] - old[:first]) < 0.7 * fwhm).all()
            and (np.abs(places[first:] - old[-1]) < _WINDOW * self._field.span).all()
            and apart.min() > _CLOSEST
            and (fluxes[first:] > _POINT_SIGMAS * model.errors[first:, FLUX]).all()
            and (fluxes[first:] > self._companion * (fluxes * (apart < 1.8)).max(axis=1)).all()
        )

    def _missing(self, model: _Model, middle: complex) -> np.ndarray:
        """A point with no flux yet, where the model leaves the most light."""
        from scipy.ndimage import gaussian_filter

        field, reach = self._field, math.ceil(_WINDOW * self._field.span)
        x, y = (
            min(max(round(at), 0), size - 1)
            for at, size in zip((middle.real, middle.imag), field.left.shape[::-1], strict=True)
        )
        left, top = max(x - reach, 0), max(y - reach, 0)
        window = np.s_[top : y + reach + 1, left : x + reach + 1]
        stamp = field.left[window].copy()
        draw(stamp, field.table, model.sources - [left, top, 0, 0, 0, 0], -1.0)
        scores = gaussian_filter(stamp, field.fwhm / 4) - gaussian_filter(stamp, field.fwhm)
        rows, columns = np.indices(stamp.shape)
        places = (columns + left + 1j * (rows + top)).ravel()
        scores = np.where(
            np.abs(places - middle) < 0.9 * reach, (scores * np.sqrt(self._weights[window])).ravel(), -np.inf
        )
        best = places[np.argmax(scores)]
        return np.array([best.real, best.imag, 0.0, *self._usual])


def _places(sources: np.ndarray) -> np.ndarray:
    return np.asarray(sources[:, X] + 1j * sources[:, Y])

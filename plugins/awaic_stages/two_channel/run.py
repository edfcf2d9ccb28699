"""The course of a fit: cycles between the frames and the blocks, their checkpoints, and the products."""

import math
from typing import Any

import numpy as np

from awaic import Result
from awaic.plugin import Image, Job, Products, Stack, Window, robust, strips
from awaic_stages.sky import degrees_of
from awaic_stages.stars.neighbours import has_neighbour, pairs_within
from awaic_stages.two_channel import tasks
from awaic_stages.two_channel.residuals import back_project
from awaic_stages.two_channel.setting import Domain, Setting, Sheets, within

ITERATIONS = (40, 120, 60, 40)
"""Of each cycle. The first two look for points."""
_TRIALS = 3
# In the noise of a patch one FWHM wide.
_PEDESTAL = 30.0
_STIFFNESS = 5.0
# The most by which stars may differ from the PRF and still set the width of points, and what is worth a warning.
_MOST_SIZE, _NOTABLE_SIZE, _NOTABLE_MISFIT = 0.08, 0.025, 0.04
# Of points with a close neighbour: from this share on, about a tenth of the bright stars are lost in blends.
_CROWDED, _FEWEST_CLOSE = 0.4, 20
_DESCRIPTIONS = {
    "int": "HiRes intensity image",
    "unc": "HiRes 1-sigma uncertainty image",
    "extended": "HiRes extended light",
    "residual": "co-add of the frames less the HiRes model",
    "cfv": "correction-factor variance image",
    "reach": "share of the beam's detail in extended light",
}


def block_bytes(domain: Domain) -> float:
    return 190.0 * math.prod(min(domain.side + 2 * domain.margin, size) for size in domain.grid.shape) + 2e7


class Run:
    def __init__(self, stack: Stack, coadd: Result, job: Job, beam: float, smoothing: float) -> None:
        """`beam` is in the pixels of the products."""
        self._stack, self._coadd, self._job, self._beam, self._smoothing = stack, coadd, job, beam, smoothing
        self._domain = Domain.over(stack, job.grid)
        self._state: dict[str, Any] = job.load() or {}

    def complete(self) -> Products:
        if not self._state:
            self._begin()
        while (done := len(self._state["history"]) - 1) < len(ITERATIONS):
            self._cycle(done)
        return self._products()

    def _sheets(self, cycle: int) -> Sheets:
        """A cycle never writes what it reads, so one that is cut short can be done again."""
        names = ("weight", "variance", f"residual-{cycle % 2}", f"light-{cycle % 2}")
        return Sheets(*(self._job.raster(name, self._domain.grid.shape) for name in names))

    @property
    def _setting(self) -> Setting:
        state, sigma = self._state, self._domain.fwhm / 2.355
        spread = math.expm1(2 * state["usual"][0]) * sigma**2
        return Setting(
            self._domain, self._stack.magnitude, state["sky"], state["pedestal"], _STIFFNESS * self._smoothing, spread
        )

    def _begin(self) -> None:
        pixels = self._coadd.images["coadd-int"].pixels
        step = max(math.isqrt(math.prod(pixels.shape) // 250_000), 1)
        values = np.concatenate(
            [strip[::step, ::step][np.isfinite(strip[::step, ::step])] for _, strip in strips(pixels)]
        )
        darkest, low, middle = np.percentile(values, [0.3, 16, 50]).tolist()
        sheets, setting = self._sheets(0), Setting(self._domain, self._stack.magnitude, low)
        targets = {name: getattr(sheets, name) for name in ("weight", "variance", "residual")}
        chi_square = back_project(self._stack, self._job, setting, None, targets, "HiRes: reading the frames")
        weights = np.concatenate([strip[::step, ::step].ravel() for _, strip in strips(sheets.weight)])
        noise = 1 / math.sqrt(np.median(weights[weights > 0.05 * weights.max()])) / self._domain.fwhm
        # Dark clouds are darker than the co-add shows them.
        pedestal = _PEDESTAL * noise + (1.5 * (low - darkest) + 0.3 * (middle - low)) / setting.unit
        history = [[chi_square, 0]]
        self._state = {
            "sky": low,
            "pedestal": pedestal,
            "usual": [0.0] * 3,
            "history": history,
            "points": np.empty((0, 3)),
        }
        self._job.save(self._state)

    def _blocks(self, cycle: int) -> list[tasks.Block]:
        points, setting, sheets = self._state["points"], self._setting, self._sheets(cycle)
        return [
            tasks.Block(near, setting, sheets, core, window, points[within(points, window)])
            for core, window in self._domain.blocks()
            if (near := self._stack.near(self._domain.grid.cut(window)))
        ]

    def _cycle(self, number: int) -> None:
        blocks, sheets, state = self._blocks(number), self._sheets(number + 1), self._state
        usual = np.array(state["usual"]) if number < 2 else None
        arguments = [(block, ITERATIONS[number], usual, number == 1) for block in blocks]
        results = self._job.map(
            tasks.cycle, arguments, label=f"HiRes cycle {number + 1}", cost=block_bytes(self._domain)
        )
        found, shapes = [], []
        for block, (extended, points, stars) in zip(blocks, results, strict=True):
            sheets.extended.write(block.core, extended)
            found.append(points)
            shapes.append(stars)
        state["points"] = _merged(np.concatenate(found), 0.25 * self._domain.fwhm)
        if not number:
            state["usual"], state["size"] = _usual_shape(np.concatenate(shapes)[:, 2:])
        targets = {"residual": sheets.residual}
        if number + 1 == len(ITERATIONS):
            targets["scatter"] = self._job.raster("scatter", self._domain.grid.shape)
        model, label = (sheets.extended, state["points"]), f"HiRes residuals {number + 1}"
        state["history"].append(
            [back_project(self._stack, self._job, self._setting, model, targets, label), len(state["points"])]
        )
        self._job.save(state)

    def _products(self) -> Products:
        blocks, job, setting, rows = self._blocks(len(ITERATIONS)), self._job, self._setting, []
        cost, blank = block_bytes(self._domain), np.float32(np.nan)
        for name in _DESCRIPTIONS:
            for window, strip in strips(job.raster(name)):
                job.raster(name).write(window, strip * blank)
        for start in range(0, len(blocks), 4):
            some = blocks[start : start + 4]
            trials = job.map(
                tasks.trial, [(b, self._beam, n) for b in some for n in range(_TRIALS)], label="HiRes errors", cost=cost
            )
            squares = [
                [np.mean(np.square(each), axis=0) for each in zip(*(next(trials) for _ in range(_TRIALS)), strict=True)]
                for _ in some
            ]
            results = job.map(
                tasks.products, [(b, self._beam, *each) for b, each in zip(some, squares, strict=True)], cost=cost
            )
            for block, (images, table) in zip(some, results, strict=True):
                self._write(block, images)
                rows.append(table)
        cards = {
            "BMAJ": (self._beam * job.grid.pixel_scale / 3600, "[deg] FWHM of the Gaussian beam"),
            "BMIN": (self._beam * job.grid.pixel_scale / 3600, "[deg] The beam is round"),
            "BPA": (0.0, "[deg] Its position angle"),
        }
        cards = (cards if job.grid.on_sky else {}) | {"BEAMPIX": (self._beam, "[pixel] FWHM of the Gaussian beam")}
        products = Products()
        for name, description in _DESCRIPTIONS.items():
            own = dict(cards) if name in ("int", "unc", "extended") else {}
            calibrated = name not in ("cfv", "reach")
            products.images[f"hires-{name}"] = Image(job.raster(name), description, calibrated=calibrated, cards=own)  # type: ignore[arg-type]
        self._describe(products, np.concatenate(rows), setting)
        return products

    def _write(self, block: tasks.Block, images: dict[str, np.ndarray]) -> None:
        zoom, border, setting = self._domain.zoom, self._domain.border, block.setting
        spans = zip(block.core, self._job.grid.shape, strict=True)
        rows, columns = (
            slice(max((s.start - border) // zoom, 0), min((s.stop - border) // zoom, size)) for s, size in spans
        )
        if rows.start >= rows.stop or columns.start >= columns.stop:
            return
        target: Window = (rows, columns)
        own = tuple(
            slice(t.start + (border - w.start) // zoom, t.stop + (border - w.start) // zoom)
            for t, w in zip(target, block.window, strict=True)
        )
        scatter, weight = (
            each.read(block.window)[::zoom, ::zoom]
            for each in (self._job.raster("scatter", self._domain.grid.shape), block.sheets.weight)
        )
        images["cfv"] = scatter.clip(0) / np.maximum(weight, np.float32(1e-30))
        covered = self._coadd.images["coadd-cov"].pixels.read(target) > 0.3
        # A hole that the frames surround, such as a saturated core, is filled by the model.
        covered |= weight[own] > 0.3 * np.percentile(weight, 95)
        per_beam = _per_beam(self._stack, self._beam * self._job.grid.pixel_scale)
        for name, image in images.items():
            values = image[own] if name in ("cfv", "reach") else image[own] * np.float32(setting.unit)
            values = values + np.float32(setting.sky) if name in ("int", "extended") else values
            values = values * np.float32(per_beam) if name in ("int", "unc", "extended") else values
            self._job.raster(name).write(target, np.where(covered, values, np.float32(np.nan)))

    def _describe(self, products: Products, rows: np.ndarray, setting: Setting) -> None:
        from astropy.table import Table

        grid, state = self._job.grid, self._state
        rows[:, :2] -= self._domain.border // self._domain.zoom
        rows = rows[within(rows, (slice(0, grid.shape[0]), slice(0, grid.shape[1])))]
        x, y, flux, error, misfit = rows[np.argsort(-rows[:, 2], kind="stable")].T
        ra, dec = degrees_of(grid.to_sky(x, y) if grid.on_sky and len(x) else np.full((len(x), 3), np.nan))
        unit = setting.unit * _per_beam(self._stack, self._beam * grid.pixel_scale)
        columns = {
            "x": (x, "Its column, counted from 0"),
            "y": (y, "Its row"),
            "ra": (ra, "ICRS right ascension, in degrees"),
            "dec": (dec, "ICRS declination, in degrees"),
            "flux": (flux * unit, "The sum of its pixels in hires-int"),
            "flux_error": (error * unit, "Its 1-sigma error"),
            "misfit": (misfit, "The worst residual near it beyond the noise, as a share of its peak"),
        }
        products.tables["hires-points"] = Table(
            {k: v[0] for k, v in columns.items()}, descriptions={k: v[1] for k, v in columns.items()}
        )
        chi_squares, counts = np.transpose(state["history"])
        products.tables["hires-history"] = Table(
            {"iteration": np.arange(len(counts)), "chi_square": chi_squares, "points": counts.astype(int)}
        )
        reached, known = np.sum(
            [((s > 0.5).sum(), np.isfinite(s).sum()) for _, s in strips(self._job.raster("reach"))], axis=0
        )
        share, width = reached / max(known, 1), self._beam * grid.pixel_scale
        beam = f'{width:.3g}"' if grid.on_sky else f"{self._beam:.3g} pixels"
        products.metrics.update(
            beam=width,
            points=len(x),
            chi_square=chi_squares[-1],
            reached_fraction=share,
            star_size=math.exp(state["size"]),
        )
        products.notes.append(
            f"HiRes has a beam of {beam} and {len(x):,} point sources. Extended light reaches that beam on "
            f"{share:.0%} of the field; where hires-reach is under 0.5 it is too faint to, and is shown smoother. "
            "Sources that could not be fitted as points, blends of stars among them, are in hires-extended."
        )
        close = has_neighbour((x + 1j * y) * self._domain.zoom, 2 * self._domain.fwhm)
        if close.sum() >= _FEWEST_CLOSE and close.mean() > _CROWDED:
            products.warnings.append(
                f"The field is crowded: {close.mean():.0%} of the points have another within two PRF widths. "
                "hires-points then misses some stars, and gives their light to their neighbours or to hires-extended."
            )
        bright = flux > 100 * error
        worst = robust.median(misfit[bright]) if bright.any() else 0
        if abs(state["size"]) > _NOTABLE_SIZE or worst > _NOTABLE_MISFIT:
            products.warnings.append(
                f"The PRF does not fit the stars well: they are {math.exp(state['size']):.2f} times as wide, and the "
                f"bright ones leave residuals of {worst:.1%} of their peak. See hires-residual."
                + " Try --prf stars."
                * ("prf_builder" not in self._coadd.metrics)
            )


def _per_beam(stack: Stack, fwhm: float) -> float:
    """A radio map's values are for each beam, and HiRes has a smaller one. `fwhm` is in arcseconds."""
    beam, unit = stack[0].beam, (stack[0].unit or "").lower()
    return (fwhm / 3600) ** 2 / (beam[0] * beam[1]) if beam and "beam" in unit else 1.0


def _merged(points: np.ndarray, reach: float) -> np.ndarray:
    """Points that have come together are one. So are two that blocks found on their common edge."""
    places, kept = points[:, 0] + 1j * points[:, 1], np.ones(len(points), bool)
    for first, second in zip(*pairs_within(places, places, reach), strict=True):
        if first < second and kept[first] and kept[second]:
            points[first, :2] = np.average(points[[first, second], :2], 0, points[[first, second], 2])
            points[first, 2], kept[second] = points[first, 2] + points[second, 2], False
    return points[kept]


def _usual_shape(shapes: np.ndarray) -> tuple[list[float], float]:
    """The stretches of the narrowest sources, if they are near enough to the PRF to be stars; and their size."""
    if not len(shapes):
        return [0.0] * 3, 0.0
    stars = shapes[shapes[:, 0] < np.percentile(shapes[:, 0], 25) + 0.04]
    usual = np.median(stars, axis=0)
    if usual[0] > _MOST_SIZE:
        return [0.0] * 3, 0.0
    # A size that the noise could have made is left at the PRF's.
    doubt = 0.01 / math.sqrt(len(stars))
    return (usual * (np.abs(usual) > 2 * doubt) * [1, len(stars) >= 3, len(stars) >= 3]).clip(
        -0.15, 0.15
    ).tolist(), float(usual[0])

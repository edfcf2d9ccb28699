"""The course of a run of MCM: its iterations, checkpoints and products."""

from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from awaic.plugin import Image, Products, Stack
from awaic_stages.hires import uncertainty
from awaic_stages.hires.convergence import TALLY_SIZE, History
from awaic_stages.hires.correction import Levels
from awaic_stages.hires.domain import Field, Part, Sheet, crop
from awaic_stages.hires.invariants import Problem
from awaic_stages.hires.iteration import Step, iterate
from awaic_stages.hires.start import Start

if TYPE_CHECKING:
    from awaic_stages.hires.mcm import MCM


# The paper's few last iterations, after the background is restored.
_RESTORING = 2
# In sigmas of a frame's noise: how far the offset lifts the sky above zero, and the pedestal under suppression.
_CLEARANCE, _PEDESTAL = 5.0, 3.0
# The pedestal without suppression, in the same unit: just enough that nothing is divided by zero.
_TINY = 1e-6
_LEAST_PIXELS_PER_FWHM = 2


@dataclass
class State:
    """The checkpoint. With the images of the last iteration, it is all that the next one needs."""

    levels: dict[str, float]
    last: int
    """The iteration that is to be the last."""
    verdict: str | None = None
    tallies: list[list[float]] = field(default_factory=list)


class Run:
    def __init__(self, options: "MCM", stack: Stack, field: Field, problem: Problem) -> None:
        self._options, self._stack, self._field, self._problem, self._job = options, stack, field, problem, field.job
        self._restoring = min(_RESTORING, options.iterations // 4) if options.suppress_ringing else 0

    def complete(self) -> Products:
        saved = self._job.load()
        state = State(**saved) if saved else self._begin()
        history = History(self._stack.has_uncertainty, state.tallies)
        while len(state.tallies) < state.last:
            number = len(state.tallies) + 1
            state.tallies.append(self._iterate(number, state).tolist())
            # Convergence is seen only after an iteration, and the last one must also gather the variance.
            ending = number + max(self._restoring, 1)
            if self._options.converge and not state.verdict and ending < state.last and (verdict := history.verdict()):
                state.verdict, state.last = verdict, ending
            self._job.save(asdict(state))
        return self._products(state, history)

    def _begin(self) -> State:
        levels = self._choose_levels(self._problem.take_first_pass(self._field))
        if self._options.start:
            start = Start.open(self._options.start, self._job.grid)
            for part, model in self._field.map(start.model, self._problem, levels):
                self._model(0).write(part.area, model)
        state = State(asdict(levels), self._options.iterations)
        self._job.save(asdict(state))
        return state

    def _choose_levels(self, lowest_coadd: float) -> Levels:
        noise = float(np.median([frame.noise for frame in self._stack]))
        if self._problem.backgrounds:
            return Levels(sky=0.0, offset=0.0, pedestal=_PEDESTAL * noise)
        lowest = min(1.5 * lowest_coadd, *(frame.level - _CLEARANCE * frame.noise for frame in self._stack))
        sky = float(np.median([frame.level for frame in self._stack]))
        return Levels(sky=sky, offset=abs(lowest), pedestal=_TINY * noise)

    def _model(self, number: int) -> Sheet:
        """An iteration never writes what it reads, so one that is cut short can be done again."""
        return self._field.sheet(f"model-{number % 2}")

    def _ahead(self, number: int) -> Sheet:
        return self._field.sheet(f"ahead-{number % 2}") if number and self._options.accelerate else self._model(number)

    def _step(self, number: int, last: int) -> Step:
        options = self._options
        restoring = number > last - self._restoring
        momentum = 0.0 if number >= last - self._restoring else max(number - 2, 0) / (number + 1)
        return Step(
            model=self._ahead(number - 1) if number > 1 or options.start else None,
            previous=self._model(number - 1),
            momentum=momentum if options.accelerate else None,
            damping=options.damping if options.suppress_ringing else 0.0,
            restoring=restoring,
            with_variance=number == last,
            with_correction=number in options.keep,
        )

    def _iterate(self, number: int, state: State) -> np.ndarray:
        step, problem, totals = self._step(number, state.last), self._problem, np.zeros(TALLY_SIZE)
        sheets = {"model": self._model(number), "ahead": self._ahead(number), "variance": self._field.sheet("variance")}
        label = f"HiRes iteration {number}"
        for part, (images, tally) in self._field.map(iterate, problem, Levels(**state.levels), step, label=label):
            totals += tally
            for name in sheets.keys() & images.keys():
                sheets[name].write(part.area, images[name])
            if step.with_correction:
                model, correction = (crop(images[name], part.area, part.tile) for name in ("model", "correction"))
                self._job.raster(f"int-{number:03}").write(part.tile.window, problem.product(model, part.tile))
                self._job.raster(f"cor-{number:03}").write(part.tile.window, problem.blanked(correction, part.tile))
        return totals

    def _products(self, state: State, history: History) -> Products:
        options, count, levels = self._options, state.last, Levels(**state.levels)
        final = (self._problem, levels, self._model(count), self._field.sheet("variance"))
        factor, method = uncertainty.calibrate(*final, self._field)
        for part, finished in self._field.map(_finish, *final, factor, options.cfv_threshold):
            for name, pixels in finished.items():
                self._job.raster(name).write(part.tile.window, pixels)
        stopped = f"Stopped after {count} iteration{'s' * (count > 1)}: {self._reason(state)}."
        metrics = {"iterations": count, "stopped": stopped, "converged": bool(state.verdict or history.verdict())}
        metrics |= {"offset": levels.offset, "uncertainty_factor": factor, "uncertainty_method": method}
        products = Products(images=self._images(count, factor, method), metrics=metrics, notes=[f"HiRes. {stopped}"])
        products.tables["hires-history"] = history.table()
        if missed := sorted(number for number in set(options.keep) if number > count):
            products.warnings.append(
                f"HiRes stopped at iteration {count}, so it did not keep {', '.join(map(str, missed))}. "
                "Set deconvolver.converge = false to run all the iterations."
            )
        if self._field.reach.fwhm < _LEAST_PIXELS_PER_FWHM:
            finer = self._field.reach.fwhm * self._job.grid.pixel_scale / 4
            products.warnings.append(f'The grid is too coarse for HiRes to gain much: try pixels of {finer:.2g}".')
        return products

    def _reason(self, state: State) -> str:
        if state.verdict:
            return state.verdict
        return "that is the limit, deconvolver.iterations" if self._options.converge else "that many were asked for"

    def _images(self, count: int, factor: float, method: str) -> dict[str, Image]:
        def image(name: str, description: str, number: int = count, calibrated: bool = False, **more: Any) -> None:
            cards = {
                "MCMITER": (number, "MCM iterations"),
                "MCMACCEL": (self._options.accelerate, "MCM was accelerated"),
                "MCMRING": (self._options.suppress_ringing, "MCM suppressed ringing"),
                **more,
            }
            images[f"hires-{name}"] = Image(self._job.raster(name), description, calibrated=calibrated, cards=cards)

        images: dict[str, Image] = {}
        image("int", "HiRes intensity image", calibrated=True)
        calibration = {"MCMCFACT": (factor, "factor c of the uncertainty"), "MCMCMETH": (method, "how c was found")}
        image("unc", "HiRes 1-sigma uncertainty image", count, True, **calibration)
        image("cfv", "correction-factor variance image")
        if self._options.cfv_threshold is not None:
            image("mask", "HiRes mask image", MCMCFVTH=(self._options.cfv_threshold, "1 where the CFV is above this"))
        for number in sorted(number for number in set(self._options.keep) if number <= count):
            image(f"int-{number:03}", "HiRes intensity image", number, calibrated=True)
            image(f"cor-{number:03}", "mean correction-factor image", number)
        return images


def _finish(
    problem: Problem, levels: Levels, model: Sheet, variance: Sheet, factor: float, threshold: float | None, part: Part
) -> dict[str, np.ndarray]:
    tile = part.tile
    sigma = np.float32(factor) * uncertainty.uncalibrated(problem, levels, model, variance, tile)
    images = {"int": problem.product(model.read(tile), tile), "unc": problem.blanked(sigma, tile)}
    images["cfv"] = problem.blanked(variance.read(tile), tile)
    if threshold is not None:
        images["mask"] = (images["cfv"] > threshold).astype(np.float32)
    return images

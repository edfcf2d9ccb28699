"""One co-add, from the lay-out on: its stages in their order."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from awaic._config.configuration import Choice
from awaic._config.stage_kinds import KINDS, StageKind, in_phase
from awaic._engine.job import Job
from awaic._engine.workspace import Folder
from awaic._errors import InputError, listing
from awaic._model.products import Products
from awaic._model.stack import Stack
from awaic._photometry import measure
from awaic._plan.plan import Plan
from awaic._run import coaddition, mask_images, saturation
from awaic._run.blanks import apply_blanks
from awaic._run.corrections import BY_RESULT
from awaic._run.frame_cards import frame_cards
from awaic._run.result import Result
from awaic._run.steps import State, Steps, checked


class Execution:
    def __init__(self, plan: Plan, steps: Steps) -> None:
        self.plan, self.steps, self._config = plan, steps, steps.config
        self.stack, self._desaturated = plan.stack, False
        self._result, self._added = Result(plan.grid), 0
        self._result.timings = steps.timings

    @property
    def result(self) -> Result:
        """With all that the steps have produced so far."""
        for section, products in self.steps.products[self._added :]:
            self._result._add(section, products)
        self._added = len(self.steps.products)
        return self._result

    def correct(self, kinds: Iterable[StageKind]) -> None:
        for kind in kinds:
            # Each epoch has its own unsaturated frames.
            if not kind.across_epochs and not self._desaturated:
                self._leave_out_saturated()
            if choice := self._config.stages[kind.section]:
                self._correct(kind, choice)

    def complete(self, record: dict[str, str]) -> Result:
        """Make the products. `record` holds the documents that repeat the run."""
        config = self._config
        self._account()
        self._produce("interpolator", lambda job: coaddition.coadd(config.interpolator, self.stack, job))
        self._produce("masks", self._masks)
        depth = self.result.metrics["interpolator"]["median_depth"]
        self._produce("photometry", lambda job: measure(self.stack, self.result.images, depth, job))
        self.result.documents.update(record)
        for kind in in_phase("products"):
            if choice := config.stages[kind.section]:
                self._add_products(kind, choice)
        apply_blanks(self.result, config.output)
        return self.result

    def _leave_out_saturated(self) -> None:
        self._desaturated, stack = True, self.stack
        if any(frame.saturation is not None for frame in stack):
            state = self.steps.run(
                "saturation", self.plan.grid, lambda job, folder: saturation.find(stack, job, folder)
            )
            self.stack = Stack(saturation.apply(stack, state, self.steps.folder("saturation")))

    def _correct(self, kind: StageKind, choice: Choice) -> None:
        store, apply = BY_RESULT[kind.returns]

        def work(job: Job, folder: Folder) -> tuple[Products, State]:
            with choice.blamed():
                value = getattr(choice.plugin, kind.methods[0])(self.stack, job)
                products, state = store(choice, value, self.stack, folder)
            return checked(choice, products, self.plan.grid), state

        state = self.steps.run(kind.section, self.plan.grid, work)
        frames = apply(self.stack, state, self.steps.folder(kind.section))
        dropped = {frames[position].name: reason for position, reason in state.get("dropped", ())}
        self.plan.frame_table.update(frames)
        self.plan.frame_table.reasons.update(dropped)
        if len(dropped) == len(frames):
            raise InputError(f"{choice.offer} dropped every frame: {listing(set(dropped.values()), 3)}")
        if kind.returns == "Outliers" and self._config.output.masks:
            self.result.images.update(mask_images.frame_masks(frames, set(dropped), self._config.output.outlier_bit))
        self.stack = Stack(frame for frame in frames if frame.name not in dropped)

    def _account(self) -> None:
        cards = frame_cards(self.stack, self.plan.averaged, self.plan.zero_point_shift)
        for section, choice in self._config.stages.items():
            if key := KINDS[section].keyword:
                cards[key] = (choice.offer.name if choice else "none", f"The {section} plugin")
        interpolator = self._config.interpolator
        if weighting := interpolator.options.get("weights"):
            cards["WEIGHTS"] = (str(weighting), "Weighting of the frames")
        weigh = getattr(interpolator.plugin, "frame_weight", lambda frame, _: frame.weight)
        with interpolator.blamed():
            weights = np.array([weigh(frame, self.stack) for frame in self.stack], float)
        pairs = zip(self.stack, weights / np.median(weights), strict=True)
        self.plan.frame_table.update(replace(f, columns={**f.columns, "weight": weight}) for f, weight in pairs)
        products = Products(tables={"frames": self.plan.frame_table.table()}, cards=cards)
        if "MAGZP" not in cards and any(frame.zero_point is not None for frame in self.stack):
            products.warnings.append("The frames' zero points differ and were not scaled, so the co-add has no MAGZP.")
        self.steps.tell("input", products)

    def _masks(self, job: Job) -> Products:
        products = mask_images.saturation_mask(self.stack, job, "saturation" in self.result.metrics)
        if self._config.stages["outliers"]:
            products.images["coadd-outliers"] = mask_images.outlier_map(self.stack, job)
        return products

    def _add_products(self, kind: StageKind, choice: Choice) -> None:
        def work(job: Job) -> Products:
            with choice.blamed():
                value = getattr(choice.plugin, kind.methods[0])(self.stack, self.result, job)
            products = checked(choice, value, self.plan.grid)
            if kind.section == "deconvolver" and "hires-int" not in products.images:
                raise choice.broke("returned no image hires-int")
            return products

        self._produce(kind.section, work)

    def _produce(self, step: str, work: Callable[[Job], Products]) -> None:
        self.steps.run(step, self.plan.grid, lambda job, _: (work(job), {}))

"""The stages that run before there is a grid: they measure the frames, and change their WCS, PRF or weight."""

from typing import Any

from awaic._config.configuration import Choice, Configuration
from awaic._config.stage_kinds import STAGES, StageKind, in_phase
from awaic._engine.job import Job
from awaic._engine.workspace import Folder
from awaic._errors import AwaicError, InputError, listing
from awaic._model.frame import Frame
from awaic._model.products import Products
from awaic._model.stack import Stack
from awaic._model.updates import FrameUpdate, FrameUpdates
from awaic._plan import limits
from awaic._plan.bands import by_band
from awaic._plan.plan import Inputs, give_prfs
from awaic._run import frame_updates
from awaic._run.steps import State, Steps, checked

# For each kind that runs on demand: the attribute by which a later stage asks for it.
_DEMANDS = {"stars": "needs_stars", "prf_builder": "needs_prf"}


class FramePhase:
    """Runs the stages on `inputs`, which it changes.

    Attributes
    ----------
    bands : dict
        In a run that is split by band: each band's own steps.
    failures : dict
        The bands on which a stage failed, each with its error.
    """

    def __init__(self, inputs: Inputs, steps: Steps) -> None:
        self._inputs, self._steps, self._config = inputs, steps, steps.config
        bands = by_band(inputs.frames) if self._config.output.by_band else {}
        self.bands = {band: steps.branch(f"band{number}") for number, band in enumerate(bands)}
        self.least_memory = 0.0
        self.failures: dict[str | None, AwaicError] = {}

    def run(self) -> None:
        stack = Stack(self._inputs.frames)
        chosen = [
            (kind, choice) for kind in in_phase("frames") if (choice := _wanted(kind.section, self._config, stack))
        ]
        for _, choice in chosen:
            with choice.blamed():
                if hasattr(choice.plugin, "check"):
                    choice.plugin.check(stack, None)
                least = limits.least_for_frames(limits.footprint_of(choice.plugin, stack, None), stack)
            # For small frames the refusal waits for the lay-out, whose figure covers all the stages.
            if least > limits.SMALL_RUN:
                limits.require_memory(self._config.run.memory, least)
            self.least_memory = max(self.least_memory, least)
        for kind, choice in chosen:
            if kind.across_bands or not self.bands:
                self._run(kind, choice, self._inputs.frames, self._steps)
                for own in self.bands.values():
                    own.products.append(self._steps.products[-1])
            else:
                self._run_by_band(kind, choice)
            if kind.section == "astrometry":
                self._settle_places()
        if self.failures and not self._inputs.frames:
            raise next(iter(self.failures.values()))

    def _run_by_band(self, kind: StageKind, choice: Choice) -> None:
        for band, frames in by_band(self._inputs.frames).items():
            try:
                self._run(kind, choice, frames, self.bands[band])
            except AwaicError as error:
                self.failures[band] = error
                self._inputs.drop({frame.name: f"its band failed: {error}" for frame in frames})

    def _run(self, kind: StageKind, choice: Choice, frames: list[Frame], steps: Steps) -> None:
        stack = Stack(frames)

        def work(job: Job, folder: Folder) -> tuple[Products, State]:
            with choice.blamed():
                try:
                    found = choice.plugin.update(stack, job)
                except InputError as error:
                    if not (kind.section == "prf_builder" and choice.on_demand):
                        raise
                    found = _nominal_prfs(stack, error)
                state = frame_updates.store(choice, found, stack, folder)
            return checked(choice, found.products, None), state

        state = steps.run(kind.section, None, work)
        try:
            changed, dropped = frame_updates.apply(stack, state, steps.folder(kind.section), kind.leaves_the_sky)
        except InputError as error:
            raise choice.broke(f"gave a WCS that cannot be used: {error}") from error
        if len(dropped) == len(stack):
            raise InputError(f"{choice.offer} dropped every frame: {listing(dict.fromkeys(dropped.values()), 3)}")
        self._inputs.replace(changed)
        self._inputs.drop(dropped)

    def _settle_places(self) -> None:
        """From here on every frame has a WCS, and so a pixel scale for the PRF that was given."""
        inputs, told, warned = self._inputs, len(self._inputs.notes), len(self._inputs.warnings)
        on_sky = any(frame.geometry.on_sky for frame in inputs.frames)
        lost = [f.name for f in inputs.frames if not f.geometry.solved or (on_sky and not f.geometry.on_sky)]
        if len(lost) == len(inputs.frames):
            raise InputError(f"no frame has a WCS, and the astrometry stage gave none: {listing(lost, 3)}")
        inputs.drop(dict.fromkeys(lost, "it has no WCS"))
        give_prfs(self._config, inputs)
        for steps in (self._steps, *self.bands.values()):
            steps.products.append(("input", Products(notes=inputs.notes[told:], warnings=inputs.warnings[warned:])))


def _wanted(section: str, config: Configuration, stack: Stack) -> Choice | None:
    choice = config.stages[section]
    if choice is None or not choice.on_demand:
        return choice
    if section == "prf_builder" and (config.has_prf or all(frame.prf for frame in stack)):
        return None
    later = (_wanted(each, config, stack) for each in STAGES[STAGES.index(section) + 1 :])
    return choice if any(_asks(each, _DEMANDS[section], stack) for each in later if each) else None


def _asks(choice: Choice, attribute: str, stack: Stack) -> bool:
    answer: Any = getattr(choice.plugin, attribute, False)
    with choice.blamed():
        return bool(answer(stack) if callable(answer) else answer)


def _nominal_prfs(stack: Stack, error: InputError) -> FrameUpdates:
    if not all(frame.nominal_prf for frame in stack):
        raise InputError(
            f"HiRes needs a PRF. None was given, the instrument profile has no model, and {error}"
        ) from error
    warning = (
        f"The PRF is the {stack[0].profile} profile's round model, so HiRes is less exact near bright stars. It could "
        f"not be measured: {error}"
    )
    updates = {frame.name: FrameUpdate(prf=frame.nominal_prf) for frame in stack}
    return FrameUpdates(updates, products=Products(warnings=[warning]))

"""The course of a run: what it holds while it lasts, and the order of its phases."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from awaic._config.configuration import Configuration
from awaic._config.stage_kinds import in_phase
from awaic._engine import checkpoints, forks
from awaic._engine.executors import Executor, Threads, usable_cores
from awaic._engine.workspace import Folder
from awaic._errors import AwaicError
from awaic._io.directory import OutputDirectory
from awaic._io.sources import gather
from awaic._model.frame import Frame
from awaic._model.grid import Grid
from awaic._model.products import Products
from awaic._plan import limits
from awaic._plan.bands import by_band
from awaic._plan.frame_table import FrameTable
from awaic._plan.plan import Inputs, Plan, choose_grid, input_files, lay_out, load_frames
from awaic._plan.reading import read_headers
from awaic._run import record
from awaic._run.execution import Execution
from awaic._run.frame_phase import FramePhase
from awaic._run.result import Result
from awaic._run.steps import Steps, timed

log = logging.getLogger("awaic")


@dataclass
class Course:
    """A run that has passed its checks and its frame phase, and is laid out."""

    config: Configuration
    inputs: Inputs
    grid: Grid
    steps: Steps
    threads: Executor
    files: list[Path]
    bands: dict[str | None, Execution | AwaicError]
    """One co-add, unless the run is split by band."""
    needs: limits.Needs

    @property
    def only(self) -> Execution:
        (execution,) = self.bands.values()
        assert isinstance(execution, Execution)
        return execution

    def coadd(self) -> Result:
        self.only.correct(in_phase("corrections"))
        return self.finish(self.only)

    def finish(self, execution: Execution) -> Result:
        return self.adopt(execution.complete(record.documents(self.config, self.inputs, self.grid)))

    def adopt(self, result: Result) -> Result:
        result._inputs, result._home = [*self.files, *self.config.settings.files], self.config.output.directory
        return result


@contextmanager
def started(
    config: Configuration, work: Path, directory: OutputDirectory | None = None, *, looking: bool = False
) -> Iterator[Course]:
    """Check all that can be checked. A run that is only `looking` has no cluster, and is not refused for its size."""
    count, timings = config.run.threads or usable_cores(), dict[str, float]()
    with ExitStack() as held:
        processes = forks.workers_within(config.run.memory, count)
        threads: Executor = held.enter_context(closing(Threads(count, processes)))
        with timed(timings, "input"):
            intake = read_headers(config, processes)
            files = list(input_files(config, intake, gather(config.input.prf, "prf", config.base("input", "prf"))))
            if directory:
                directory.protect(files)
                directory.check()
            originals = intake.frames
            inputs = load_frames(config, threads, Folder(work / "spool", False).path, intake)
        executor = threads
        if config.run.scheduler != "threads" and not looking:
            from awaic._engine.cluster import Cluster

            executor = held.enter_context(closing(Cluster(config, work, files)))
        memory = limits.working_memory(config.run.memory, len(inputs.frames))
        steps = Steps(config, executor, Folder(work / "steps", durable=directory is not None), memory, timings=timings)
        with ExitStack() as checking:
            if directory:
                known = inputs.frame_table.frames
                frames = [replace(frame, prf=known.get(frame.name, frame).prf) for frame in originals]
                marks = checkpoints.fingerprint(record.options_as_run(config), files, frames)
                checking.enter_context(checkpoints.beginning(steps.root, marks, config.defaults(), config.run.resume))
            steps.tell("input", Products(notes=list(inputs.notes), warnings=list(inputs.warnings)))
            phase = FramePhase(inputs, steps)
            phase.run()
            with timed(timings, "input"):
                grid = choose_grid(config, inputs.frames, dict(steps.products).get("motion", Products()).metrics)
                checkpoints.fix_grid(steps.root, grid)
                bands = _laid_out(inputs, grid, phase, steps)
                plans = [each.plan for each in bands.values() if isinstance(each, Execution)]
                needs = limits.together([limits.needs(config, plan.stack, grid, count) for plan in plans])
                needs = replace(needs, least_memory=max(needs.least_memory, phase.least_memory))
            if not looking:
                limits.require_memory(config.run.memory, needs.least_memory)
                limits.require_disk(work, needs.disk - steps.root.size(), "the products and their working copies")
        used = sum(len(plan.stack) for plan in plans)
        size = f' of {grid.pixel_scale:.4g}"' if grid.on_sky else ""
        log.info("%d frames onto %d x %d pixels%s.", used, grid.shape[1], grid.shape[0], size)
        yield Course(config, inputs, grid, steps, threads, files, bands, needs)


def _laid_out(inputs: Inputs, grid: Grid, phase: FramePhase, steps: Steps) -> dict[str | None, Execution | AwaicError]:
    def execution(frames: list[Frame], table: FrameTable, own: Steps) -> Execution:
        plan: Plan = lay_out(steps.config, frames, table, grid)
        own.memory = limits.working_memory(steps.config.run.memory, len(inputs.frames if phase.bands else plan.stack))
        own.tell("input", Products(notes=plan.notes, warnings=plan.warnings))
        return Execution(plan, own)

    if not phase.bands:
        return {None: execution(inputs.frames, inputs.frame_table, steps)}
    bands: dict[str | None, Execution | AwaicError] = dict(phase.failures)
    everyone = by_band(list(inputs.frame_table.frames.values()))
    for band, frames in by_band(inputs.frames).items():
        try:
            table = inputs.frame_table.part(frame.name for frame in everyone[band])
            bands[band] = execution(frames, table, phase.bands[band])
        except AwaicError as error:
            bands[band] = error
    failures = [each for each in bands.values() if isinstance(each, AwaicError)]
    if len(failures) == len(bands):
        raise failures[0]
    return bands

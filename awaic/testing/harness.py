"""What a test needs in order to call a stage directly: frames, and a job."""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from awaic._config.configuration import Configuration
from awaic._config.settings import Settings
from awaic._config.stage_kinds import STAGES
from awaic._engine.executors import Threads
from awaic._engine.job import Job
from awaic._engine.workspace import Folder
from awaic._model.grid import Grid
from awaic._model.stack import Stack
from awaic._plan.plan import choose_grid, lay_out, load_frames
from awaic.testing.simulator import Exposure


def _configured(options: dict[str, Any]) -> Configuration:
    settings = Settings()
    settings.update({section: None for section in STAGES if section != "interpolator"})
    settings.update(options)
    return Configuration(settings)


def stack_of(exposures: Iterable[Any], prf: Any = None) -> Stack:
    """The frames that a stage gets, with their noise measured and no change of pixel area.

    Parameters
    ----------
    exposures : iterable
        Of `Exposure`, or of anything that `awaic.coadd` takes.
    prf : optional
        As for `awaic.coadd`.
    """
    images = [each.to_ccddata() if isinstance(each, Exposure) else each for each in exposures]
    config = _configured({"input": {"frames": images, "prf": prf, "surface_brightness": True}, "interpolator": "area"})
    with tempfile.TemporaryDirectory() as spool, closing(Threads(1)) as threads:
        inputs = load_frames(config, threads, Path(spool))
    if not all(frame.geometry.solved for frame in inputs.frames):
        return Stack(inputs.frames)
    return lay_out(config, inputs.frames, inputs.frame_table, choose_grid(config, inputs.frames)).stack


@contextmanager
def job_for(grid: Grid | None = None, *, memory: float = 1e9, threads: int = 1) -> Iterator[Job]:
    """A job with the ``area`` interpolator. Its scratch images last until the block ends.

    Parameters
    ----------
    grid : Grid, optional
        None for a stage of the frame phase.
    memory : float
        In bytes.
    threads : int
    """
    interpolator = _configured({}).interpolator.plugin
    with tempfile.TemporaryDirectory() as scratch, closing(Threads(threads)) as executor:
        yield Job(grid, memory, interpolator, executor, Folder(Path(scratch), durable=True))

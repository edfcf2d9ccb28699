"""Running one step of the work, or taking it from the checkpoint of a stopped run."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from awaic._config.configuration import Choice, Configuration
from awaic._engine import checkpoints
from awaic._engine.executors import Executor
from awaic._engine.job import Job
from awaic._engine.workspace import Folder
from awaic._io.directory import is_plain
from awaic._io.json_ecsv import json_value
from awaic._model.grid import Grid
from awaic._model.products import Image, Products

log = logging.getLogger("awaic")

State = dict[str, Any]
"""What a step found, as a checkpoint can hold it."""


@contextmanager
def timed(timings: dict[str, float], step: str) -> Iterator[None]:
    started = time.perf_counter()
    yield
    timings[step] = round(timings.get(step, 0) + time.perf_counter() - started, 3)


@dataclass
class Steps:
    """The steps of a run, or of one of its groups, and all that they have produced so far."""

    config: Configuration
    executor: Executor
    root: Folder
    memory: float
    group: str = ""
    timings: dict[str, float] = field(default_factory=dict)
    products: list[tuple[str, Products]] = field(default_factory=list)

    def branch(self, group: str) -> "Steps":
        """For a group, which starts with what the whole has produced."""
        return Steps(self.config, self.executor, self.root, self.memory, group, dict(self.timings), list(self.products))

    def folder(self, step: str) -> Folder:
        return self.root.child(f"{self.group}+{step}" if self.group else step)

    def run(self, step: str, grid: Grid | None, work: Callable[[Job, Folder], tuple[Products, State]]) -> State:
        folder = self.folder(step)
        with timed(self.timings, step):
            outcome = checkpoints.finished(folder)
            if outcome:
                log.info("The step %s was finished before.", step)
            else:
                outcome = work(Job(grid, self.memory, self.config.interpolator.plugin, self.executor, folder), folder)
                checkpoints.finish(folder, *outcome)
        self.tell(step, outcome[0])
        return outcome[1]

    def tell(self, section: str, products: Products) -> None:
        self.products.append((section, products))
        for level, sentences in ((logging.INFO, products.notes), (logging.WARNING, products.warnings)):
            for sentence in sentences:
                log.log(level, "%s", sentence, extra={"in_summary": True})


def checked(choice: Choice, products: Any, grid: Grid | None) -> Products:
    if not isinstance(products, Products):
        raise choice.broke(f"returned {type(products).__name__}, not Products")
    for name in (*products.images, *products.tables, *products.documents):
        if not is_plain(name):
            raise choice.broke(f"named a product {name!r}, which is not a plain file name")
    for name, image in products.images.items():
        if not isinstance(image, Image) or not hasattr(image.pixels, "read"):
            raise choice.broke(f"returned {name} as something other than an Image of a Raster or an ArrayPlane")
        own = image.grid or grid
        if own is None:
            raise choice.broke(f"returned {name} without a grid of its own, before the run has one")
        if tuple(image.pixels.shape) != own.shape:
            raise choice.broke(f"returned {name} of shape {tuple(image.pixels.shape)} for a grid of shape {own.shape}")
    with choice.blamed():
        json_value([products.metrics, products.cards])
    return products
